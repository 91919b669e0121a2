"""Whether two likelihoods can be compared, and whether one model is a special case of another."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_jmcm.arrays import Bools, Floats, Ints, ranges
from bayes_jmcm.core.joint_core import JointCore
from bayes_jmcm.covariance.base import band_positions
from bayes_jmcm.design.study.study import Study
from bayes_jmcm.design.terms.indexed_rows import IndexedRows
from bayes_jmcm.design.terms.linear_predictor import Part
from bayes_jmcm.errors import DataError
from bayes_jmcm.families.beta_binomial import BetaBinomial
from bayes_jmcm.families.binomial import Binomial
from bayes_jmcm.families.negative_binomial import NegativeBinomial
from bayes_jmcm.families.poisson import Poisson
from bayes_jmcm.results.optimum import Optimum

# Nesting is checked at a point about this far from the smaller model's estimate, so that it does
# not hold merely because some coefficient is zero.
_NUDGE = 0.02


@dataclass(frozen=True)
class NotNested:
    """Why a smaller model is not accepted as a special case of a larger one.

    `reason` is a clause about the smaller model. `is_proven` is false if the two covariances could
    not be compared, so that the models may be nested after all.
    """

    reason: str
    is_proven: bool = True


def refuse_other_responses(models: Sequence[JointCore]) -> None:
    """Raise unless all the models are of the same responses, and all or none are discrete."""
    first = models[0]
    for model in models[1:]:
        if model.family.is_discrete != first.family.is_discrete:
            raise ValueError(
                "A discrete family gives probabilities and a continuous one densities, so their "
                "likelihoods can't be compared."
            )
        same_rows = np.array_equal(model.study.response_counts, first.study.response_counts)
        responses = model.design.response, first.design.response
        if not same_rows or not np.allclose(*responses, rtol=1e-10, atol=0):
            raise ValueError(
                "These models were fitted to different responses or rows, so their likelihoods "
                "can't be compared. Fit them to the same rows, with the same response."
            )


def comparable_logliks(fits: Sequence[Optimum]) -> list[float]:
    """Return the fits' log-likelihoods on one scale, or raise if they can't be compared.

    Restricted likelihoods are comparable only if the mean parts span the same space. Even then,
    rescaling a covariate or changing a factor's contrasts adds a constant, so each is converted to
    the first fit's coding of the mean.
    """
    refuse_other_responses([fit.core for fit in fits])
    if all(fit.method != "reml" for fit in fits):
        return [fit.criteria.loglik for fit in fits]
    means = [fit.core.mean for fit in fits]
    is_same_mean = (mean.size == means[0].size and _contains(mean, means[0]) for mean in means)
    if any(fit.method != "reml" for fit in fits) or not all(is_same_mean):
        raise ValueError(
            "REML fits compare only with REML fits that have the same mean part. Use reml=False."
        )
    # The constant is the log determinant of the map from the coordinates to the coefficients.
    log_dets = [np.linalg.slogdet(mean.to_terms)[1] for mean in means]
    return [fit.criteria.loglik - d + log_dets[0] for fit, d in zip(fits, log_dets, strict=True)]


def why_not_nested(smaller: Optimum, larger: JointCore) -> NotNested | None:
    """Return why the smaller model is not a special case of the larger, or None if it is one.

    The check is numerical. The smaller model is evaluated at a random point near its estimate, its
    covariance is rewritten in the larger model's parametrization, and each of the three linear
    predictors (mean, log variance and dependence) must then lie in the span of the larger model's
    basis. Correlation structures, and discrete models whose parametrizations differ, are compared
    by their design matrices instead.
    """
    model = smaller.core
    is_same_kind = type(model.family) is type(larger.family) or gains_dispersion(model, larger)
    # The larger model must estimate nu, which None means, or fix it at the same value.
    if not is_same_kind or larger.family.nu not in (None, model.family.nu):
        return NotNested(f"its family, {model.family}, is no case of the other's, {larger.family}")
    if reason := _why_counts_differ(model, larger):
        return reason
    nudge = np.random.default_rng(0).normal(size=len(smaller.estimate.parameters))
    point = smaller.estimate.parameters + _NUDGE * nudge / np.sqrt(len(nudge))
    if not _contains_mean(model, larger, point):
        linked = "" if model.link == larger.link else ", under the other's link"
        return NotNested(f"its mean is not among the other's{linked}")
    are_alike = _are_alike(model.parametrization, larger.parametrization)
    if model.family.is_discrete and not are_alike:
        return _why_latent_differs(model, larger)
    is_absorbed = _is_absorbed(model, larger)
    if not is_absorbed:
        # Match the weights, nugget and random effects first, which leaves the serial covariance.
        if reason := _why_components_differ(model, larger):
            return reason
        if any(core.parametrization.is_structure for core in (model, larger)):
            return _why_structures_differ(model, larger)
    visits, larger_visits = _relevant_visits(model), _relevant_visits(larger)
    if not np.array_equal(model.study.observed[visits], larger.study.observed[larger_visits]):
        return NotNested("they treat missed visits differently")
    try:
        log_variance, pairs, dependence = _as_predictors(model, larger, point, visits, is_absorbed)
    except (NotImplementedError, DataError):
        return _undecided("covariance", larger)
    # The models may differ in max_lag, so align the smaller model's dependence with the larger's
    # pairs of visits. A pair that the smaller leaves out has the value that means independence.
    is_relevant_pair, larger_pairs = _pair_numbers(larger.study, larger_visits)
    independence = larger.parametrization.independence
    aligned = np.full(len(larger_pairs), independence)
    is_in_larger = np.isin(pairs, larger_pairs)
    aligned[np.searchsorted(larger_pairs, pairs[is_in_larger])] = dependence[is_in_larger]
    terms = "" if are_alike else f"in {larger.parametrization.name}'s terms, "
    if not _spans(larger.design.variance.basis[larger_visits], log_variance):
        return NotNested(f"{terms}its variance is not among the other's")
    if not np.allclose(dependence[~is_in_larger], independence, rtol=0, atol=1e-7):
        return NotNested(f"{terms}its dependence goes on past the other's max_lag")
    if not _spans_pairs(larger.design.dependence.indexed_basis.select(is_relevant_pair), aligned):
        return NotNested(f"{terms}its dependence is not among the other's")
    return None


def _undecided(what: str, larger: JointCore) -> NotNested:
    """Return the verdict for models that may be nested, but whose `what` can't be compared."""
    reason = f"its {what} can't be put in {larger.parametrization.name}'s terms for a comparison"
    return NotNested(reason, is_proven=False)


def gains_dispersion(model: JointCore, larger: JointCore) -> bool:
    """Whether the family of `model` is the limit of the `larger`'s as its dispersion vanishes."""
    kinds = type(model.family), type(larger.family)
    return kinds in ((Poisson, NegativeBinomial), (Binomial, BetaBinomial))


def vanishing_blocks(model: JointCore, larger: JointCore) -> list[str]:
    """Name the `larger` model's blocks whose predictors are minus infinity in `model`."""
    gains_zeros = model.design.zeros is None and larger.design.zeros is not None
    return ["lambda"] * gains_dispersion(model, larger) + ["zeros"] * gains_zeros


def _why_counts_differ(model: JointCore, larger: JointCore) -> NotNested | None:
    """Check that the larger model has the smaller's trials and its extra zeros."""
    if not np.array_equal(model.design.trials, larger.design.trials):
        return NotNested("its trials are not the other's")
    zeros, larger_zeros = model.design.zeros, larger.design.zeros
    if zeros is not None and (larger_zeros is None or not _contains(larger_zeros, zeros)):
        return NotNested("its extra zeros are not among the other's")
    return None


def _why_latent_differs(model: JointCore, larger: JointCore) -> NotNested | None:
    """Check the nesting of two discrete models whose latent correlations differ in parametrization.

    Only two cases are known to nest: the smaller model has no serial dependence, or the larger one
    has an unstructured correlation, with a parameter for every pair of times.
    """
    study = larger.study
    is_unstructured = study.formula.has_pair_factor and study.pairs.max_lag is None
    columns = set(model.study.formula.pair_columns)
    columns.update(*(effect.part.coder.terms.columns for effect in model.design.effects))
    # An unstructured correlation is one matrix for all subjects, so the smaller model's must be
    # too. Its dependence and random effects may then use no covariate but time. And no subject may
    # have a missed visit dropped, since the visits on either side would be treated as consecutive.
    uses_only_time = columns <= set(study.formula.time.columns)
    has_no_gaps = study.keeps_missed_visits or not study.schedule.skipped
    if not (is_unstructured and uses_only_time and has_no_gaps):
        if model.design.dependence.size:
            return _undecided("correlation", larger)
        if reason := _why_components_differ(model, larger):
            return reason
    if not _contains_variance(model, larger):
        return NotNested("its dispersion is not among the other's")
    return None


def _is_absorbed(model: JointCore, larger: JointCore) -> bool:
    """Whether the larger model's parametrization alone must match the smaller's whole covariance.

    That is so when the smaller model has random effects, a nugget or a correlation structure, and
    the larger one has none of those to match them with, as when a random intercept is tested
    against an unstructured covariance.

    The components are still matched one by one if the family is discrete, or if the smaller model
    has independent responses, weights, or random effects of a grouping other than the subject.
    """
    design = model.design
    is_independent = not (design.dependence.size or design.effects or design.has_nugget)
    return (
        model.process.is_mixed
        and not (larger.process.is_mixed or larger.family.is_discrete)
        and not (is_independent or design.other_groupings or model.options.weights)
    )


def _why_components_differ(model: JointCore, larger: JointCore) -> NotNested | None:
    """Check that the larger model has the smaller's weights, nugget and random effects."""
    scales = [core.design.error_scale[core.study.observed] for core in (model, larger)]
    # Weights that differ only by a constant factor count as the same.
    if np.ptp(np.log(scales[0]) - np.log(scales[1])) > 1e-9:
        return NotNested("its weights are not the other's")
    if model.design.has_nugget and not larger.design.has_nugget:
        return NotNested("it has a nugget, which the other lacks")
    larger_sets = _correlated_sets(larger)
    for group, level, basis in _correlated_sets(model):
        if not any(np.array_equal(level, ids) and _spans(z, basis) for _, ids, z in larger_sets):
            return NotNested(f"its random effects of {group} are not among the other's")
    return None


def _correlated_sets(core: JointCore) -> list[tuple[str, Ints, Floats]]:
    """Return the grouping, levels and columns of each set of freely correlated random effects."""
    is_observed = core.study.observed
    sets = []
    for effect in core.design.effects:
        level = pd.factorize(effect.level[is_observed])[0]
        bases = np.hsplit(effect.basis[is_observed], 1 if effect.is_correlated else effect.size)
        sets += [(effect.group, level, basis) for basis in bases]
    return sets


def _why_structures_differ(model: JointCore, larger: JointCore) -> NotNested | None:
    """Check the variance and dependence parts when either model has a correlation structure.

    The structures must be of one type, unless the smaller model is independent. Independence is a
    special case of every covariance, or a limit of it.
    """
    structure, larger_structure = model.parametrization, larger.parametrization
    is_independent = not structure.has_dependence
    if type(structure) is not type(larger_structure) and not is_independent:
        return _undecided("covariance", larger)
    if not _contains_variance(model, larger):
        return NotNested("its variance is not among the other's")
    basis = larger.design.dependence.indexed_basis.select(larger.study.observed_pairs)
    smaller_basis = model.design.dependence.indexed_basis.select(model.study.observed_pairs)
    columns: Iterable[Floats] = map(smaller_basis.expand, smaller_basis.distinct.T)
    if is_independent:
        # Independence is a constant predictor. Unless that is 0, the basis must span a constant.
        columns = [np.full(len(basis), float(larger_structure.independence != 0))]
    if basis.distinct.size and not all(_spans_pairs(basis, column) for column in columns):
        return NotNested("its dependence is not among the other's")
    return None


def variances_at_zero(smaller: JointCore, larger: JointCore) -> int:
    """Count the larger model's variances and the like that the smaller fixes at zero.

    Ranges, dispersions and shares of extra zeros count too. All these lie on the boundary of the
    larger model's parameter space under the null.
    """

    def count(core: JointCore) -> int:
        # A correlation that decays with lag is independent only as its log range goes to -inf.
        decays = np.isinf(core.parametrization.independence)
        effects = sum(effect.size for effect in core.design.effects)
        return effects + core.design.has_nugget + int(decays)

    vanishing = sum(larger.parts[name].size for name in vanishing_blocks(smaller, larger))
    return max(count(larger) + vanishing - count(smaller), 0)


def added_directions(smaller: Part, larger: Part) -> Floats:
    """Return the contrasts of the larger part's coordinates that the smaller part fixes at zero.

    If S and L are the two bases, the contrasts are orthonormal rows d with S'L d = 0, so that the
    predictor L d is orthogonal to every column of S. They are the last right singular vectors of
    S'L, with shape (larger.size - smaller.size, larger.size).
    """
    return np.linalg.svd(smaller.basis.T @ larger.basis).Vh[smaller.size :]


def _contains_mean(model: JointCore, larger: JointCore, point: Floats) -> bool:
    """Whether the larger model can reproduce the smaller's mean, under the same link or another."""
    if model.link == larger.link:
        return _contains(larger.mean, model.mean)
    if model.family.is_discrete:
        return False
    mean = model.process.mean(point)
    if larger.link == "log" and mean.min() <= 0:
        return False
    predictor = np.log(mean) if larger.link == "log" else mean
    return _spans(larger.mean.basis, predictor - larger.mean.offset)


def _contains_variance(model: JointCore, larger: JointCore) -> bool:
    """Whether the larger model's variance basis spans the smaller's, at the observed visits."""
    return _spans(*(core.design.variance.basis[core.study.observed] for core in (larger, model)))


def _contains(larger: Part, smaller: Part) -> bool:
    """Whether the larger part's basis spans the smaller's, and the difference of their offsets."""
    shift = smaller.offset - larger.offset
    return _spans(larger.basis, smaller.basis) and _spans(larger.basis, shift)


def _are_alike(one: object, other: object) -> bool:
    """Whether two parametrizations are the same.

    A user's class may not define equality, so two of its instances also count as the same if their
    attributes are equal.
    """
    # A user's own parametrization may be wrapped, and is then the wrapper's `transform`.
    one, other = (getattr(each, "transform", each) for each in (one, other))
    if one == other or type(one) is not type(other):
        return one == other
    state, other_state = (getattr(each, "__dict__", None) for each in (one, other))
    if state is None or other_state is None or state.keys() != other_state.keys():
        return False
    return all(np.array_equal(state[name], other_state[name]) for name in state)


def _relevant_visits(model: JointCore) -> Bools:
    """Mark the visits that affect the likelihood.

    If later visits can't change the covariance of earlier ones, those after a subject's last
    response are left out.
    """
    study = model.study
    if not model.parametrization.is_nested:
        return np.ones(len(study.visits), dtype=bool)
    row = np.arange(len(study.visits))
    last = np.maximum.reduceat(np.where(study.observed, row, -1), study.visits.starts[:-1])
    return row <= last[study.visits.subject]


def _pair_numbers(study: Study, is_relevant: Bools) -> tuple[Bools, Ints]:
    """Return which modelled pairs belong to the relevant visits, and a number for each of those.

    A pair's number is its position among all pairs of relevant visits, listed subject by subject in
    ``tril_indices`` order. Pairs beyond `max_lag` are counted too, so the numbers agree between
    models with different `max_lag`.
    """
    visits = study.visits
    widths = study.pairs.widths  # the number of earlier visits that each visit is paired with
    sizes = np.bincount(visits.subject[is_relevant])
    pair_counts = sizes * (sizes - 1) // 2
    visit_number = ranges(0 * sizes, sizes)  # 0, 1, ... within each subject
    first_pair = np.cumsum(pair_counts) - pair_counts
    subject_start = np.repeat(first_pair[visits.subject[is_relevant]], widths[is_relevant])
    numbers = subject_start + band_positions(visit_number, widths[is_relevant])
    return np.repeat(is_relevant, widths), numbers


def _as_predictors(
    model: JointCore, larger: JointCore, point: Floats, is_relevant: Bools, is_absorbed: bool
) -> tuple[Floats, Ints, Floats]:
    """The smaller model's log variances, pairs and dependence, in the larger's parametrization.

    They are taken at `point`, for the visits that `is_relevant` marks. The pairs are numbered as in
    `_pair_numbers`. If `is_absorbed`, the whole covariance is rewritten, and otherwise only its
    serial part.
    """
    process, study = model.process, model.study
    if _are_alike(model.parametrization, larger.parametrization) and not is_absorbed:
        kept, pairs = _pair_numbers(study, is_relevant)
        return process.log_variance(point)[is_relevant], pairs, process.dependence(point)[kept]
    if not is_absorbed:
        # The random effects, the nugget and the weights have been matched already.
        process = process.serial_part()
    pieces, decomposed = [], {}
    for subject, size in enumerate(np.bincount(study.visits.subject[is_relevant])):
        scale = process.scale(point[None], subject)[0, :size, :size]
        if (key := scale.tobytes()) not in decomposed:
            decomposed[key] = larger.parametrization.decompose(scale)
        pieces.append(decomposed[key])
    log_variance, dependence = (np.concatenate(values) for values in zip(*pieces, strict=True))
    return log_variance, np.arange(len(dependence)), dependence


def _spans_pairs(basis: IndexedRows, values: Floats) -> bool:
    """Whether `values`, one for each pair of visits, lie in the column space of `basis`.

    This is `_spans` without forming the full matrix. Least squares on repeated rows equals weighted
    least squares of each distinct row's mean value, with its count as the weight.
    """
    weighted_means = basis.totals(values) / np.sqrt(np.maximum(basis.counts, 1))
    residual = values - basis @ np.linalg.lstsq(basis.weighted, weighted_means)[0]
    return bool(np.abs(residual).max(initial=0) <= 1e-7 * np.abs(values).max(initial=1))


def _spans(basis: Floats, values: Floats) -> bool:
    """Whether `values` lie in the column space of `basis`, up to rounding."""
    residual = values - basis @ np.linalg.lstsq(basis, values)[0]
    return bool(np.abs(residual).max(initial=0) <= 1e-7 * np.abs(values).max(initial=1))
