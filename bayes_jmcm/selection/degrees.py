"""The search for the polynomial degrees with the lowest BIC."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from bayes_jmcm.arrays import Data, Floats
from bayes_jmcm.covariance import Covariance, as_parametrization
from bayes_jmcm.design.model.joint_design import PART_NAMES
from bayes_jmcm.design.terms.linear_predictor import DegreeError, Part, check_degrees
from bayes_jmcm.errors import ConvergenceWarning, DataWarning, check_choice, listing, warn
from bayes_jmcm.families import as_family
from bayes_jmcm.families.copula import Copula
from bayes_jmcm.inference import point
from bayes_jmcm.inference.optimise import climb, is_level
from bayes_jmcm.inference.restarts import count_starts
from bayes_jmcm.inference.start import Start
from bayes_jmcm.likelihood.engine import Total
from bayes_jmcm.model import JointModel
from bayes_jmcm.parallel import run_tasks
from bayes_jmcm.priors.joint_prior import JointPrior
from bayes_jmcm.priors.marginal import FlatNu
from bayes_jmcm.results.criteria import Criteria

type Degrees = tuple[int, ...]

# How many of the best-ranked models get the extra starts that `fit_mle` would give them.
_LEADERS = 20


def select_degrees(
    formula: str,
    data: Data,
    *,
    covariance: Covariance = "hpc",
    max_degrees: tuple[int, int, int] = (10, 10, 10),
    min_degrees: tuple[int, int, int] = (1, 1, 1),
    search: str = "exhaustive",
    n_jobs: int | None = None,
    progressbar: bool = True,
    **model_options: Any,
) -> pd.DataFrame:
    """Fit many triples of degrees by maximum likelihood, and rank them by BIC.

    A triple (p, d, q) has the degrees of the polynomials in time for the mean and the log variance,
    and in lag for the dependence.

    Each model is fitted from one start. In a study small enough for `JointModel.fit_mle` to try
    extra starts, they go to the best 20 models, and to any that a higher maximum could make the
    best.

    Parameters
    ----------
    formula : str
        The formula, as for `JointModel`, without the powers.
    data : DataFrame
        The data in long form, with one row for each visit, in any order.
    covariance : str or Parametrization
        The covariance, as for `JointModel`.
    max_degrees : (int, int, int)
        The highest degrees to try. One that the data's times can't support is lowered, with a
        warning.
    min_degrees : (int, int, int)
        The lowest degrees to try.
    search : {"exhaustive", "profile"}
        ``"profile"`` is the thrifty search of Zhang, Leng and Tang: each degree is chosen with the
        other two at their highest, and the three choices are then fitted together.
    n_jobs : int, optional
        The number of worker processes, as in joblib. It does not change the result.
    progressbar : bool
        Whether to show progress on standard error.
    **model_options
        Other arguments of `JointModel`, such as ``family``.

    Returns
    -------
    DataFrame
        ``p``, ``d``, ``q``, ``loglik``, ``bic``, ``jmcm_loglik`` and ``jmcm_bic``, best first. A
        fit that failed comes last, with NaN. ``attrs["n_failed"]`` counts those.

    Examples
    --------
    >>> children = bj.datasets.load("orthodont")
    >>> table = bj.select_degrees("distance | Subject | age ~ Sex", children, max_degrees=(2, 2, 2))
    >>> table.loc[0, ["p", "d", "q"]].astype(int).tolist()
    [1, 1, 2]
    """
    check_choice("search", search, ("exhaustive", "profile"))
    if "priors" in model_options:
        raise ValueError("select_degrees ranks maximum-likelihood fits, so it takes no priors.")
    lowest, highest = check_degrees(min_degrees, 3), check_degrees(max_degrees, 3)
    # A correlation structure takes no powers of lag, and a discrete family with no dispersion has
    # no variance part. Those degrees are held at 0.
    if as_parametrization(covariance).is_structure:
        lowest, highest = (*lowest[:2], 0), (*highest[:2], 0)
    family = as_family(model_options.get("family", "normal"))
    if isinstance(family, Copula) and not family.has_dispersion:
        lowest, highest = (lowest[0], 0, lowest[2]), (highest[0], 0, highest[2])
    if any(low > high for low, high in zip(lowest, highest, strict=True)):
        raise ValueError(f"min_degrees {lowest} exceeds max_degrees {highest}.")
    options = {"covariance": covariance, **model_options}
    model = _largest_model(formula, data, lowest, highest, options)
    highest = model.design.degrees
    ranges = [range(low, high + 1) for low, high in zip(lowest, highest, strict=True)]
    largest_count = sum(block.size for block in model.core.layout.estimated)
    fitter = _NestedFits.of(model, ranges)
    logliks: dict[Degrees, float] = {}
    restarted: set[Degrees] = set()

    def fit(triples: Sequence[Degrees]) -> None:
        """Add the triples that are new to `logliks`, with NaN for a fit that fails."""
        new = [triple for triple in dict.fromkeys(triples) if triple not in logliks]
        values = run_tasks(fitter, new, "Fits", n_jobs, progressbar).values
        logliks.update({triple: values.get(i, math.nan) for i, triple in enumerate(new)})
        if count_starts(None, model.design, model.family.is_discrete):
            restart_contenders()

    def criteria(triple: Degrees, loglik: float) -> Criteria:
        # Each degree below the highest removes one coefficient.
        count = largest_count - sum(highest) + sum(triple)
        return Criteria(loglik, count, model.core.normal_constants, model.core.n_subjects)

    def rank(triple: Degrees) -> float:
        """Return the key that sorts the models: the BIC, or infinity for a fit that failed."""
        return np.nan_to_num(criteria(triple, logliks[triple]).bic, nan=math.inf)

    def contenders() -> list[Degrees]:
        """Return the best models, and any other that a higher maximum could make the best."""
        ranked = sorted((triple for triple in logliks if np.isfinite(logliks[triple])), key=rank)
        leaders, rest = ranked[:_LEADERS], ranked[_LEADERS:]
        bound = {triple: criteria(triple, _loglik_bound(triple, logliks)).bic for triple in rest}
        return leaders + [triple for triple in rest if bound[triple] < rank(ranked[0])]

    def restart_contenders() -> None:
        """Refit the contenders with extra starts, until the new ranking brings in no others."""
        refit = partial(_with_extra_starts, formula, model.study.frame, model.options)
        while new := [triple for triple in contenders() if triple not in restarted]:
            restarted.update(new)
            for i, loglik in run_tasks(refit, new, "Restarts", n_jobs, progressbar).values.items():
                logliks[new[i]] = max(logliks[new[i]], loglik)

    if search == "exhaustive":
        fit(list(product(*ranges)))
    else:
        profiles = [[_with_degree(highest, i, degree) for degree in ranges[i]] for i in range(3)]
        fit([triple for profile in profiles for triple in profile])
        fit([tuple(min(profile, key=rank)[i] for i, profile in enumerate(profiles))])
    columns = ["loglik", "bic", "jmcm_loglik", "jmcm_bic"]
    rows = [
        [*triple, *(getattr(criteria(triple, logliks[triple]), name) for name in columns)]
        for triple in sorted(logliks, key=rank)
    ]
    table = pd.DataFrame(rows, columns=["p", "d", "q", *columns])
    notes, best = list(model.study.notes), table.iloc[0]
    bounds = zip("pdq", lowest, highest, max_degrees, strict=True)
    # A degree that was fixed, or lowered to what the data support, gets no such note.
    if at_top := [name for name, low, high, asked in bounds if low < high == asked == best[name]]:
        notes.append(f"The best model has the highest {listing(at_top)} tried. Try higher ones.")
    table.attrs = {"n_failed": int(table["loglik"].isna().sum()), "notes": notes}
    return table


def _with_degree(degrees: Degrees, part: int, degree: int) -> Degrees:
    return (*degrees[:part], degree, *degrees[part + 1 :])


def _loglik_bound(degrees: Degrees, logliks: dict[Degrees, float]) -> float:
    """Return an upper bound on a model's log-likelihood, from the models with one more degree.

    A larger model whose log-likelihood is below this one's has missed its own maximum, and so sets
    no bound.
    """
    larger = [_with_degree(degrees, i, degree + 1) for i, degree in enumerate(degrees)]
    bounds = [logliks.get(triple, math.nan) for triple in larger]
    return min((bound for bound in bounds if bound >= logliks[degrees]), default=math.inf)


def _with_extra_starts(
    formula: str, data: pd.DataFrame, options: dict[str, Any], degrees: Degrees
) -> float:
    """Return the log-likelihood that `fit_mle` would find, or -inf if the fit fails.

    The extra starts depend on the basis, so the model is built with its own design.
    """
    estimate = JointModel(formula, data, **(options | {"degrees": degrees})).estimate("mle")
    return -math.inf if estimate.failure else estimate.loglik


def _largest_model(
    formula: str, data: Data, lowest: Degrees, highest: Degrees, options: dict[str, Any]
) -> JointModel:
    """Build the model with the `highest` degrees, lowering any that the data can't support."""
    try:
        return JointModel(formula, data, degrees=highest, **options)  # type: ignore[arg-type]
    except DegreeError as error:
        i = PART_NAMES.index(error.part)
        if error.most < lowest[i]:
            raise
        message = f"The data support a degree of at most {error.most} in the {error.part} part."
        warn(message, DataWarning)
        return _largest_model(formula, data, lowest, _with_degree(highest, i, error.most), options)


@dataclass(frozen=True)
class _NestedFits:
    """Fits a smaller model as a subspace of the largest one's coordinates, sharing its design.

    Attributes
    ----------
    total, start
        The largest model's log-likelihood with its gradient, and its starting values.
    nu : float or FlatNu
        The t family's fixed degrees of freedom, or a flat prior if they are estimated.
    subspaces : list of dict
        For each part, the `_subspace` of each degree.
    largest : Estimate
        The largest model's maximum-likelihood fit.
    """

    total: Total
    start: Start
    nu: float | FlatNu
    subspaces: list[dict[int, Floats]]
    largest: point.Estimate

    @classmethod
    def of(cls, model: JointModel, ranges: list[range]) -> "_NestedFits":
        subspaces = [
            {degree: _subspace(part, degree) for degree in degrees}
            for part, degrees in zip(model.parts.values(), ranges, strict=False)
        ]
        nu = FlatNu() if model.family.nu is None else float(model.family.nu)
        return cls(model.engine.total(), model.start, nu, subspaces, model.estimate("mle"))

    def __call__(self, degrees: Degrees) -> float:
        """Return the maximised log-likelihood of the model with these degrees."""
        blocks = [spaces[degree] for spaces, degree in zip(self.subspaces, degrees, strict=True)]
        # Blocks after the three parts, such as random effects, are kept whole. The embedding maps
        # the smaller model's coordinates to the largest's.
        blocks += [np.eye(size) for size in self.start.sizes[len(blocks) :]]
        embedding = block_diag(*blocks)

        def total(coordinates: Floats, inverse_nu: float) -> tuple[float, Floats]:
            value, gradient = self.total(embedding @ coordinates, inverse_nu)
            return value, np.append(gradient[:-1] @ embedding, gradient[-1])

        # Project the start on the subspace. A new coordinate's rough scales are averages of the old
        # ones, whose weights are the squared entries of the embedding.
        start = replace(
            self.start,
            coordinates=self.start.coordinates @ embedding,
            spread=self.start.spread @ embedding**2,
            in_range=lambda coordinates: self.start.in_range(embedding @ coordinates),
            loose=None if self.start.loose is None else self.start.loose @ embedding**2,
            sizes=tuple(block.shape[1] for block in blocks),
        )
        if (loglik := self._from_largest(total, embedding, start)) is not None:
            return loglik
        estimate = point.estimate(total, JointPrior.flat(embedding.shape[1]), self.nu, start)
        if estimate.failure:
            raise ConvergenceWarning(f"degrees {degrees} did not converge, as {estimate.failure}.")
        return estimate.loglik

    def _from_largest(self, total: Total, embedding: Floats, start: Start) -> float | None:
        """The maximum, if a short climb from the largest model's normal approximation reaches it.

        That approximation gives a close start and the curvature there, which saves most of a fit.
        `total` and `start` are the smaller model's. None means that a full fit is needed.
        """
        if self.largest.failure or not isinstance(nu := self.nu, float):
            return None
        # Maximising the normal approximation over the subspace is a least-squares problem. The last
        # column of its QR factor gives the solution and the residual sum of squares.
        targets = np.column_stack([embedding, self.largest.parameters[: len(embedding)]])
        whitened = np.linalg.solve(self.largest.root[: len(embedding)], targets)
        triangle = np.linalg.qr(whitened, mode="r")
        # That sum is the Wald statistic for the dropped powers. If it exceeds the number of
        # subjects, the models are far apart. There can then be several maxima, and the search
        # should report the one that fit_mle finds.
        if np.sum(triangle[embedding.shape[1] :, -1] ** 2) > start.subjects:
            return None
        preconditioner = np.linalg.inv(triangle[: embedding.shape[1], :-1])
        objective = point.given_nu(total, nu)
        initial = preconditioner @ triangle[: embedding.shape[1], -1]
        maximum, preconditioner = climb(objective, initial, preconditioner)
        value, gradient = objective(maximum)
        return value if is_level(gradient @ preconditioner) and start.in_range(maximum) else None


def _subspace(part: Part, degree: int) -> Floats:
    """Return an orthonormal basis of the part without its powers above `degree`.

    The basis is written in the part's own coordinates, with shape (coordinates, kept terms).
    """
    dropped = np.arange(part.powers.intercept + degree, len(part.powers.names))
    return np.linalg.qr(np.delete(part.term_columns, dropped, axis=1)).Q
