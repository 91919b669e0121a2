"""A report's pictures, each with a sentence on how to read it."""

from functools import partial
from itertools import batched

import pandas as pd

from bayes_jmcm import plots
from bayes_jmcm.design.model.response import Ranks
from bayes_jmcm.plots.priors import prior_and_posterior
from bayes_jmcm.plots.style import GROUP_COLOURS
from bayes_jmcm.report.loo import loo_sections
from bayes_jmcm.report.section import Drawer, Section, drawn
from bayes_jmcm.results.base import Result
from bayes_jmcm.results.joint_result import JointResult
from bayes_jmcm.results.posterior import Posterior, Sampled

# The largest total number of entries in the subjects' covariance matrices for which the report runs
# model checks. These factor every matrix, and simulate whole data sets.
_MOST_WORK_FOR_CHECKS = 5_000_000


def reading_guide(result: Result) -> str:
    """Return the sentences that say how to read the table of estimates."""
    if isinstance(result, Sampled):
        return (
            "Each estimate is a posterior mean, beside its sd and a 95% interval. The draws can be "
            "trusted if R-hat is under 1.01, the effective sample sizes (ESS) are in the hundreds "
            "or more, and there are no divergences."
        )
    return (
        "Each estimate stands beside its standard error, a 95% interval, and the p-value for "
        "its being zero."
    )


def sections(result: Result, arm: str | None = None) -> list[Section]:
    """Return a report's pictures and checks, in their order. A trial's `arm` sets the colours."""
    pictures = _joint_pictures(result, arm) if isinstance(result, JointResult) else [_LORELOGRAM]
    pictures = _prior_pictures(result) + pictures
    if isinstance(result, Sampled):
        text = (
            "These are the chains of the parameter that mixed worst. They should overlap, with "
            "no drift."
        )
        pictures.append(("Sampling", text, [(plots.chains, 2)]))
    report = [drawn(result, *picture) for picture in pictures]
    if isinstance(result, Posterior) and not _is_too_large(result):
        report += loo_sections(result)
    return report


# A section's title, its text and its plots.
type _Picture = tuple[str, str, list[Drawer]]


_REGRESSOGRAMS: _Picture = (
    "Regressograms",
    "The points pool all subjects, and assume no shape for the variance or the dependence. A "
    "pattern in them that the fit misses calls for more terms.",
    [(plots.regressogram, 2)],
)
_SOURCES: _Picture = (
    "Sources of variance",
    "The bands split the variance among its sources. The variogram starts at the measurement "
    "error, and climbs through the serial variance as visits drift apart. Points should follow it.",
    [(plots.variogram, 1)],
)
_PREDICTIVE_CHECK: _Picture = (
    "Predictive check",
    "The variogram shows how a subject's responses drift apart with lag. The data's should lie "
    "among those of data simulated from the model.",
    [(partial(plots.variogram_check, random_seed=0), 1)],
)
_IMPLIED: _Picture = (
    "The lorelogram",
    "The curve is the log odds ratio between two responses that the model implies. It is for the "
    "times of the subject with the most visits, with each factor at its first level. The crude "
    "points pool all subjects and assume no model. The curve should lie near them. It can be a "
    "little off if the probabilities differ much between subjects.",
    [(plots.lorelogram, 1)],
)
_LATENT: _Picture = (
    "Latent values",
    "On the left are the latent correlations of the subject with the most visits. On the right, "
    "randomised quantile residuals, with that correlation taken out, should follow the line.",
    [(plots.correlation_map, 1), (plots.residual_qq, 1)],
)
_CORRELATIONS: _Picture = (
    "Correlations",
    "On the left, fitted and sample correlations agree if the points follow the line. On "
    "the right are the fitted correlations of the subject with the most visits.",
    [(plots.correlations, 1), (plots.correlation_map, 1)],
)
_RESIDUALS: _Picture = (
    "Residuals",
    "Single responses (left) and whole subjects (right) should follow the line. Points "
    "that bend away at the ends mean heavier tails than the family allows.",
    [(plots.residual_qq, 1), (plots.mahalanobis_qq, 1)],
)
_LORELOGRAM: _Picture = (
    "The lorelogram",
    "On the left is the log odds ratio between two of a subject's responses, by lag, with "
    "a 95% pointwise band. Decay to zero marks a passing state, and a plateau a lasting "
    "trait. The crude points don't adjust for the mean. On the right is the fit for each "
    "pair of times, which is even along each diagonal if it depends on lag alone.",
    [(plots.lorelogram, 1), (plots.lorelogram_surface, 1)],
)


def _prior_pictures(result: Result) -> list[_Picture]:
    """Return the pictures of the priors on means, two in each row."""
    text = (
        "Each prior is drawn over its posterior, on the link's scale. A posterior that lies in "
        "its prior's tail shows a conflict with the data."
    )
    drawers: list[Drawer] = [
        (partial(prior_and_posterior, quantity=quantity), 1) for quantity in result.stated_priors
    ]
    return [("Priors on means", text, list(row)) for row in batched(drawers, 2)]


def _is_too_large(result: Result) -> bool:
    """Whether the subjects' covariance matrices are too large for the report's checks."""
    return int((result.core.study.visits.sizes**2).sum()) > _MOST_WORK_FOR_CHECKS


def _grouping(result: JointResult, arm: str | None) -> str | None:
    """Return the `arm`, or else the first covariate that sorts subjects into a few groups."""
    study = result.model.study
    subject = study.visits.subject[study.observed]
    for name in study.formula.covariates if arm is None else [arm]:
        values = pd.Series(study.observed_rows.lookup(name))
        is_few = 2 <= values.nunique() <= len(GROUP_COLOURS)
        if is_few and values.groupby(subject).nunique().max() == 1:
            return name
    return None


def _joint_pictures(result: JointResult, arm: str | None) -> list[_Picture]:
    """Return the pictures that suit a joint model's family, covariance and size."""
    by = _grouping(result, arm)
    split = "" if by is None else f" Colours follow {by}, and a curve that all share is grey."
    pictures: list[_Picture] = [
        (
            "The data",
            "Each line is one subject's responses over time.",
            [(partial(plots.profiles, by=by), 1)],
        ),
        (
            "Observed and fitted means",
            "The points are the data's means, and the lines are the fit's for the same rows. If "
            "many bars miss their line, the mean part needs more terms, unless dropout has left a "
            "selected group.",
            [(partial(plots.observed_means, by=by), 1)],
        ),
        (
            "Fitted curves",
            f"The fitted functions, with 95% pointwise bands.{split} Any other factor is at its "
            "first level, and any other covariate at its median. One that follows the time, such "
            "as an age, moves with it.",
            [(partial(plots.curves, by=by), 3)],
        ),
    ]
    has_levels = isinstance(result.core.design.coding, Ranks)
    if has_levels:
        # A binary or ordinal response gets no plot of the subjects' series.
        del pictures[0]
    if _is_too_large(result):
        text = "These data are too large to check here. See bayes_jmcm.plots."
        return [*pictures, ("Checks", text, [])]
    if result.core.family.is_discrete:
        return [*pictures, *[_IMPLIED] * has_levels, _LATENT, _PREDICTIVE_CHECK]
    # Random effects, a nugget, weights or a structure get a variogram in place of regressograms.
    covariance = _SOURCES if result.core.process.is_mixed else _REGRESSOGRAMS
    return [*pictures, covariance, _CORRELATIONS, _RESIDUALS, _PREDICTIVE_CHECK]
