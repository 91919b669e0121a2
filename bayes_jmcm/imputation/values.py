"""The imputed values: the conditional means or random draws of the missing responses."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_jmcm.arrays import Bools, Floats, Ints
from bayes_jmcm.core.joint_core import JointCore
from bayes_jmcm.covariance.serial import stable_cholesky
from bayes_jmcm.design.columns.table import as_keys
from bayes_jmcm.design.grid.weights import group_numbers
from bayes_jmcm.errors import DataError, listing
from bayes_jmcm.imputation.events import Events
from bayes_jmcm.imputation.planned import PlannedVisits
from bayes_jmcm.imputation.strategies import Moments, combined
from bayes_jmcm.likelihood.process import Process
from bayes_jmcm.results.uncertainty import estimable


@dataclass(frozen=True)
class InArms:
    """The model at every planned visit, with each subject put in some arm.

    `pattern` numbers the subjects, so that those with the same number have the same covariance.
    """

    process: Process
    pattern: Ints

    @classmethod
    def of(cls, core: JointCore, planned: PlannedVisits, arm: Ints) -> "InArms":
        formula, visits = core.study.formula, planned.as_visits(planned.in_arms(arm))
        try:
            process = core.process.moved_to(core.design, visits, np.ones(len(visits), bool))
        except DataError as error:
            raise DataError(
                f"The model has no distribution at some visit to impute. {error} Responses after "
                "an event are not in the fit, and nor are subjects with no response."
            ) from None
        if not (is_estimable := estimable.at_visits(core, process)).all():
            first = planned.describe_visit(*divmod(int(is_estimable.argmin()), len(planned.times)))
            raise DataError(f"Nothing can be imputed for {first}: {estimable.REASON}.")
        names = [*formula.covariance_columns, *filter(None, [formula.weights])]
        keys = [as_keys(visits.table.columns[name]).reshape(len(arm), -1) for name in names]
        return cls(
            process, group_numbers(pd.DataFrame(np.hstack([np.zeros((len(arm), 1)), *keys])))
        )

    def moments(self, points: Floats, subjects: Ints) -> Moments:
        """Return the moments of some subjects who share a `pattern`."""
        count = self.process.pairs.visits.sizes[0]
        means = self.process.mean(points, (subjects[:, None] * count + np.arange(count)).ravel())
        covariance = self.process.scale(points, int(subjects[0]))
        return Moments(means.reshape(len(points), len(subjects), count), covariance)


def own_and_reference(
    core: JointCore, planned: PlannedVisits, references: Ints
) -> tuple[InArms, InArms]:
    """Return the model with the subjects in their own arms, and in their reference arms."""
    if not set(planned.set_by_arm) & set(core.study.formula.parts["mean"].columns):
        raise DataError(
            f"The model's mean does not depend on {planned.arms.name!r}, so imputing from it would "
            f"pull the arms together. Its columns are {listing(core.mean.coder.terms.columns, 12)}."
        )
    return InArms.of(core, planned, planned.arm), InArms.of(core, planned, references[planned.arm])


def imputed_values(
    core: JointCore,
    planned: PlannedVisits,
    events: Events,
    in_arms: tuple[InArms, InArms],
    points: Floats,
    rng: np.random.Generator | None,
) -> Floats:
    """Return a value for each missing response at each of the parameter `points`.

    It is a random draw given the subject's responses, or with no `rng` the conditional mean. The
    shape is (points, missing responses), in order of subject and then visit.
    """
    own, reference = in_arms
    is_missing, strategy = np.isnan(planned.response), events.strategy
    places = (np.cumsum(is_missing) - 1).reshape(is_missing.shape)
    values = np.empty((len(points), is_missing.sum()))
    keys = pd.DataFrame(np.column_stack([own.pattern, reference.pattern, events.first_affected]))
    keys = keys.assign(strategy=strategy, gaps=group_numbers(pd.DataFrame(is_missing)))
    if rng is not None:
        # The random numbers go by cell, so that two strategies differ by no Monte Carlo error.
        noise = np.asarray(rng.standard_normal(values.shape))
        nu = core.layout.nu(points)[:, None]
        df = nu + np.sum(~is_missing, axis=1)
        scales = None if np.isinf(nu).all() else np.asarray(rng.chisquare(df))
    for subjects in keys.groupby(list(keys)).indices.values():
        first, gaps = subjects[0], is_missing[subjects[0]]
        if not gaps.any():
            continue
        moments = combined(
            strategy[first],
            events.first_affected[first],
            own.moments(points, subjects),
            reference.moments(points, subjects),
        )
        location, root, distance = _conditional(moments, planned.response[subjects], gaps)
        cells = places[subjects][:, gaps]
        if rng is not None:
            deviations = noise[:, cells] @ root.mT
            if scales is not None:
                # A t's conditional has more degrees of freedom, and is wider for an outlying past.
                deviations *= np.sqrt((nu + distance) / scales[:, subjects])[..., None]
            location += deviations
        values[:, cells] = location
    return values


def _conditional(moments: Moments, response: Floats, gaps: Bools) -> tuple[Floats, Floats, Floats]:
    """Return the normal distribution of the responses at the `gaps`, given the others.

    The three arrays are its means, the Cholesky factor of its covariance, and the other responses'
    squared Mahalanobis distances. All three are read off one factor with the gaps ordered last.
    """
    order, seen = np.argsort(gaps, kind="stable"), np.count_nonzero(~gaps)
    factor = stable_cholesky(moments.covariance[:, order][:, :, order], "imputation model's")
    residuals = response[:, ~gaps] - moments.mean[..., ~gaps]
    whitened = np.linalg.solve(factor[:, :seen, :seen], residuals.mT)
    location = moments.mean[..., gaps] + (factor[:, seen:, :seen] @ whitened).mT
    return location, factor[:, seen:, seen:], np.sum(whitened**2, axis=1)
