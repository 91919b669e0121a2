"""Fitting a covariance and a family to a design, and refusing what has no statistical meaning."""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from bayes_jmcm.covariance.serial import SerialCovariance
from bayes_jmcm.design.model.flexible_terms import with_flexible_terms
from bayes_jmcm.design.model.joint_design import JointDesign
from bayes_jmcm.errors import DataError, FormulaError, listing
from bayes_jmcm.families.base import Family
from bayes_jmcm.parameters.layout import MEAN_BLOCKS


def combine(
    design: JointDesign,
    serial: SerialCovariance,
    nugget: object,
    family: Family,
    link: str,
    shrunk: Collection[str] = (),
) -> tuple[JointDesign, SerialCovariance]:
    """Return the design and the serial covariance, each adapted to the other and to the family.

    `shrunk` has the variance part's terms that have a shrinkage prior of their own.
    """
    if not isinstance(nugget, bool | np.bool_):
        raise ValueError(f"nugget must be True or False: {nugget!r}")
    design, study = replace(design, has_nugget=bool(nugget)), design.study
    if serial.has_implied_terms:
        design = with_flexible_terms(design, family.is_discrete, shrunk)
    _refuse_effects_that_are_fixed_too(design)
    if serial.is_structure:
        most_visits = int(study.visits.sizes.max())
        serial = serial.suited_to(study.pairs.lag, most_visits, study.pairs.max_lag)
        if serial.has_dependence:
            _refuse_dependence_by_pair(design, serial.name)
        elif design.dependence.terms != ["Intercept"]:
            raise FormulaError("Independent errors have no dependence part. Leave it out.")
        else:
            design = design.without_dependence()
    if design.other_groupings and (obstacle := family.why_groupings_stay(link)):
        design = design.with_groupings_in_mean(obstacle)
    family.refuse_combination(design, serial, link)
    return family.adapted(design), serial


def _refuse_dependence_by_pair(design: JointDesign, structure: str) -> None:
    """Raise an error if the dependence part varies within a subject, as a structure's can't."""
    part, pairs = design.dependence, design.study.pairs
    first_of_subject = pairs.starts[pairs.visits.subject[pairs.later]]
    names_pairs = part.powers.degree or {"lag", "pair"} & set(part.coder.terms.columns)
    columns = map(part.indexed_basis.expand, part.indexed_basis.distinct.T)
    if names_pairs or any(np.abs(x - x[first_of_subject]).max() > 1e-9 for x in columns):
        raise FormulaError(
            f"Under {structure} the dependence part is one number for each subject, so it can't "
            "have lag, pair, powers, or anything else that changes between a subject's pairs."
        )


def _refuse_effects_that_are_fixed_too(design: JointDesign) -> None:
    """Raise an error if the mean's columns span the level indicators of a random intercept."""
    observed, basis = design.study.observed, design.mean.basis[:, design.mean.is_seen]
    for effect in design.effects:
        if len(effect.levels) <= basis.shape[1] and "Intercept" in effect.terms:
            indicators = np.eye(len(effect.levels))[effect.level[observed]]
            if np.allclose(basis @ (basis.T @ indicators) / len(basis), indicators, atol=1e-8):
                raise FormulaError(
                    f"The mean part gives each level of {effect.group} a mean of its own, which "
                    "leaves nothing for a random intercept. Make it fixed or random, and not both."
                )


def refuse_flat_covariance(priors: Mapping[str, object]) -> None:
    """Refuse a flat prior on the flexible covariance, whose posterior would then be improper."""
    flat = [name for name, prior in priors.items() if prior == "flat"]
    if of_covariance := [name for name in flat if name not in (*MEAN_BLOCKS, "nu")]:
        raise ValueError(
            f'covariance="flexible" needs proper priors, so that of {listing(of_covariance)} '
            'can\'t be "flat". For the mean alone, give priors={"beta": "flat"}.'
        )


def refuse_across_groups(design: JointDesign, job: str, instead: str = "") -> None:
    """Refuse a `job` that needs independent subjects, if random effects tie them together."""
    if groupings := design.clusters.groupings:
        raise DataError(
            f"{job} takes the subjects to be independent, and the random effects of "
            f"{groupings[0]} tie them together. {instead}".strip()
        )


def refuse_without_clusters(design: JointDesign, job: str, instead: str) -> None:
    """Refuse a `job` that compares the likelihoods of independent clusters, if there are none."""
    if design.effects_in_mean:
        raise ValueError(
            f"{job} can't go with the effects of {design.effects_in_mean[0].group} under this "
            "family and link. Each group's effect is fitted to its own data, which would hide how "
            f"much the groups differ. {instead}"
        )
    if design.clusters.count < 2:
        raise DataError(
            f"{job} needs independent groups of subjects, and the random effects of "
            f"{listing(design.clusters.groupings)} tie all the subjects together. {instead}"
        )
