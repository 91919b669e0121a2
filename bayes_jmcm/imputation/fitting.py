"""The parameters that values are imputed from: posterior draws, or a fit and its jackknife."""

import math
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from bayes_jmcm.arrays import Bools, Floats
from bayes_jmcm.core.additions import refuse_additions
from bayes_jmcm.core.joint_core import JointCore
from bayes_jmcm.design.study.visits import subject_name
from bayes_jmcm.errors import ConvergenceWarning, DataError, DataWarning, listing
from bayes_jmcm.imputation.planned import PlannedVisits
from bayes_jmcm.inference import reml
from bayes_jmcm.model import JointModel
from bayes_jmcm.parallel import run_tasks
from bayes_jmcm.results.fit import Fit
from bayes_jmcm.threads import handling

if TYPE_CHECKING:
    from bayes_jmcm.results.posterior import Posterior

# Chains shorter than the sampler's usual ones would fail its check of R-hat by chance.
_SHORTEST_CHAIN = 1_000


@dataclass(frozen=True, eq=False)
class Fitted:
    """The imputation model's `result`, and the parameter vector of each completed data set.

    Attributes
    ----------
    points : shape (data sets, parameters)
        Evenly spaced posterior draws, or the estimate followed by its refit without each subject.
    is_left_out : bool array, shape (subjects, visits)
        The responses that the fit did not use, because they came after an event.
    """

    result: "Fit | Posterior"
    points: Floats
    is_left_out: Bools


def imputation_model(model: JointModel, planned: PlannedVisits, is_left_out: Bools) -> JointModel:
    """Return the model without some responses, and with its missed visits integrated out.

    Values are imputed from a covariance on the whole schedule, so that is the one to be fitted.
    """
    study, formula = model.study, model.study.formula
    if not is_left_out.any() and (
        study.keeps_missed_visits or not np.isnan(planned.response).any()
    ):
        return model
    refuse_additions(model._additions, 'Imputing from other responses or with missing="drop"')
    is_blanked = np.isin(np.arange(len(study.frame)), planned.source[is_left_out])
    measured = [name for name in formula.response.columns if name not in formula.covariates]
    frame = study.frame.assign(**{name: study.frame[name].mask(is_blanked) for name in measured})
    options = model.options | {"missing": "marginalize", "schedule": study.schedule.argument}
    # The user's model has given these warnings, and the imputation's notes say what has changed.
    with handling(DataWarning, "ignore"):
        try:
            return JointModel(formula, frame, **options)
        except DataError as error:
            if not is_left_out.any():
                raise
            raise DataError(
                f"The responses after events are left out of the fit. {error}"
            ) from None


def sampled(model: JointModel, is_left_out: Bools, count: int, options: dict[str, Any]) -> Fitted:
    """Sample the posterior with the `options` of `JointModel.sample`, and keep `count` draws."""
    for_each_chain = math.ceil(count / max(options.get("chains", 4), 1))
    posterior = model.sample(max(for_each_chain, _SHORTEST_CHAIN), **options)
    points = posterior.uncertainty.points
    if len(points) < count:
        raise KeyboardInterrupt(
            "Sampling was stopped before there were enough draws to impute from."
        )
    return Fitted(posterior, points[np.arange(count) * len(points) // count], is_left_out)


def jackknifed(
    model: JointModel,
    planned: PlannedVisits,
    is_left_out: Bools,
    n_jobs: int | None,
    progressbar: bool,
) -> Fitted:
    """Fit the model to all the subjects, and again without each one.

    The fit is by REML, or by maximum likelihood under the t family or the log link.
    """
    core = model.core
    refuse_additions(model._additions, 'method="conditional_mean"')
    if core.needs_priors:
        raise ValueError(
            'method="conditional_mean" maximises the likelihood, but this model relies on priors '
            'for its smooths, shrunk terms or flexible covariance. Use method="bayes".'
        )
    _refuse_indispensable(core)
    fit = model.fit_mle(reml=core.has_reml)
    if not fit.converged:
        raise DataError(f"There is no model to impute from. {fit.problems[0]}")
    refit = partial(_without_subject, core, fit.method, fit.estimate.parameters, fit.estimate.root)
    with handling(ConvergenceWarning, "ignore"):
        outcomes = run_tasks(refit, range(core.n_subjects), "Jackknife", n_jobs, progressbar)
    names = core.study.visits.subject_names
    if outcomes.failures:
        raise DataError(
            f"The jackknife needs every refit, and {len(outcomes.failures)} "
            f"failed: without subject {listing(names[i] for i in outcomes.failures)}. In the "
            f"first, {next(iter(outcomes.failures.values()))}. Use a simpler covariance, or "
            'method="bayes".'
        )
    # Leaving out a subject who has no response in the fit changes nothing.
    points = np.tile(fit.estimate.parameters, (1 + len(planned.subjects), 1))
    is_fitted = np.any(~np.isnan(planned.response) & ~is_left_out, axis=1)
    position = {name: i for i, name in enumerate(names)}
    for subject in np.flatnonzero(is_fitted):
        points[1 + subject] = outcomes.values[position[subject_name(planned.subjects[subject])]]
    return Fitted(fit, points, is_left_out)


def _refuse_indispensable(core: JointCore) -> None:
    """Refuse a mean in which some coefficient rests on one subject, whose leverage is then 1."""
    basis, counts = core.mean.basis, core.study.response_counts
    leverages = [np.linalg.norm(rows, 2) ** 2 for rows in np.split(basis, np.cumsum(counts)[:-1])]
    if (is_needed := np.array(leverages) > (1 - 1e-8) * len(basis)).any():
        names = np.array(core.study.visits.subject_names)[is_needed]
        raise DataError(
            f"The jackknife can't refit the model without subject {listing(names)}, who alone "
            'determines one of the mean\'s coefficients. Merge small levels, or use method="bayes".'
        )


def _without_subject(
    core: JointCore, method: str, estimate: Floats, root: Floats, subject: int
) -> Floats:
    """Return the parameters without one subject. `root` is that of the `estimate`'s covariance."""
    weights = 1.0 * (np.arange(core.n_subjects) != subject)
    # A variance component at zero is a stationary point, which only a full search would leave.
    if method == "reml" and core.start.loose is None:
        restricted = core.engine.restricted(weights)
        if (
            restricted
            and (nearby := reml.nearby(restricted, estimate, root, core.mean.size)) is not None
        ):
            return nearby
    with np.errstate(all="ignore"):
        refit = core.estimate(method, weights, estimate)
    if refit.failure:
        raise ConvergenceWarning(refit.failure)
    return refit.parameters
