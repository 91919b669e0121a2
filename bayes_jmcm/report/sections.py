"""A report's pictures, each with a sentence on how to read it."""

import base64
import io
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import pandas as pd
from matplotlib.figure import Figure

from bayes_jmcm import plots
from bayes_jmcm.plots.style import GROUP_COLOURS, PANEL_SIZE
from bayes_jmcm.results.base import Result
from bayes_jmcm.results.joint import JointResult
from bayes_jmcm.results.posterior import Sampled

# Checks factor every subject's matrix and simulate whole data sets.
_MOST_WORK_FOR_CHECKS = 5_000_000


@dataclass(frozen=True)
class Section:
    """`image` is a PNG in base 64. Without one, `text` says why."""

    title: str
    text: str
    image: str | None = None
    panels: int = 1


def reading_guide(result: Result) -> str:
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


def sections(result: Result) -> list[Section]:
    pictures = (
        _joint_pictures(result) if isinstance(result, JointResult) else _lorelogram_pictures()
    )
    if isinstance(result, Sampled):
        text = (
            "These are the chains of the parameter that mixed worst. They should overlap, with "
            "no drift."
        )
        pictures.append(("Sampling", text, [(plots.chains, 2)]))
    return [_draw(result, *picture) for picture in pictures]


type _Picture = tuple[str, str, list[tuple[Callable[..., object], int]]]


def _grouping(result: JointResult) -> str | None:
    """The model's first column that sorts whole subjects into a few groups, such as an arm."""
    study = result.model.study
    subject = study.visits.subject[study.observed]
    for name in study.formula.covariates:
        values = pd.Series(study.observed_rows.lookup(name))
        is_few = 2 <= values.nunique() <= len(GROUP_COLOURS)
        if is_few and values.groupby(subject).nunique().max() == 1:
            return name
    return None


def _joint_pictures(result: JointResult) -> list[_Picture]:
    by = _grouping(result)
    split = "" if by is None else f" Colours follow {by}, and a curve that all share is grey."
    pictures: list[_Picture] = [
        (
            "The data",
            "Each line is one subject's responses over time.",
            [(partial(plots.profiles, by=by), 1)],
        ),
        (
            "Fitted curves",
            f"The three regressions, with 95% pointwise bands.{split} Any other factor is at its "
            "first level, and any other covariate at its median.",
            [(partial(plots.curves, by=by), 3)],
        ),
    ]
    if (result.model.study.visits.sizes**2).sum() > _MOST_WORK_FOR_CHECKS:
        return [
            *pictures,
            ("Checks", "These data are too large to check here. See bayes_jmcm.plots.", []),
        ]
    return [
        *pictures,
        (
            "Regressograms",
            "The points pool all subjects, and assume no shape for the variance or the dependence. "
            "A pattern in them that the fit misses calls for more terms.",
            [(plots.regressogram, 2)],
        ),
        (
            "Correlations",
            "On the left, fitted and sample correlations agree if the points follow the line. On "
            "the right are the fitted correlations of the subject with the most visits.",
            [(plots.correlations, 1), (plots.correlation_map, 1)],
        ),
        (
            "Residuals",
            "Single responses (left) and whole subjects (right) should follow the line. Points "
            "that bend away at the ends mean heavier tails than the family allows.",
            [(plots.residual_qq, 1), (plots.mahalanobis_qq, 1)],
        ),
        (
            "Predictive check",
            "The variogram shows how a subject's responses drift apart with lag. The data's should "
            "lie among those of data simulated from the model.",
            [(partial(plots.variogram_check, random_seed=0), 1)],
        ),
    ]


def _lorelogram_pictures() -> list[_Picture]:
    return [
        (
            "The lorelogram",
            "On the left is the log odds ratio between two of a subject's responses, by lag, with "
            "a 95% pointwise band. Decay to zero marks a passing state, and a plateau a lasting "
            "trait. The crude points don't adjust for the mean. On the right is the fit for each "
            "pair of times, which is even along each diagonal if it depends on lag alone.",
            [(plots.lorelogram, 1), (plots.lorelogram_surface, 1)],
        ),
    ]


def _draw(
    result: Result, title: str, text: str, drawers: list[tuple[Callable[..., object], int]]
) -> Section:
    count = sum(panels for _, panels in drawers)
    if count == 0:
        return Section(title, text)
    # The page is two panels wide, so three are drawn narrower to keep their text legible.
    figure = Figure((PANEL_SIZE[0] * min(count, 2.3), PANEL_SIZE[1]), layout="constrained")
    axes = list(figure.subplots(1, count, squeeze=False, gridspec_kw={"wspace": 0.06})[0])
    try:
        for draw, panels in drawers:
            own, axes = axes[:panels], axes[panels:]
            draw(result, **({"axes": own} if panels > 1 else {"ax": own[0]}))
    except (ValueError, NotImplementedError) as error:
        return Section(title, f"This could not be drawn: {error}")
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=130, metadata={"Software": None})
    return Section(title, text, base64.b64encode(buffer.getvalue()).decode(), count)
