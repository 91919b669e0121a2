"""Variance components with their intervals, and what to say when one is zero or unknown."""

from statistics import NormalDist

import numpy as np
import pandas as pd

from bayes_jmcm.arrays import Floats
from bayes_jmcm.core.joint_core import JointCore
from bayes_jmcm.covariance.structure import Structure
from bayes_jmcm.errors import listing
from bayes_jmcm.inference.point import Estimate
from bayes_jmcm.parameters.components import Components
from bayes_jmcm.parameters.layout import Layout, labels
from bayes_jmcm.results.uncertainty.base import NormalApproximation, Uncertainty

type _Label = tuple[str, str]

# The finite-difference step in `unidentified`, as a share of each direction.
_STEP = 1e-4
# A value is identified if the likelihood's flat directions move it by at most this share of its
# standard error.
_UNMOVED = 0.05
# Under this share of the least-squares variance, the structured variance is on its way to zero.
_VANISHING = 1e-3


def summarise(
    block: Components, layout: Layout, uncertainty: Uncertainty, prob: float
) -> pd.DataFrame:
    """Return the estimates and intervals of one block's sds and correlations.

    A point fit's intervals are symmetric in the log of an sd, and in Fisher's z of a correlation.
    Draws and refits give quantiles.
    """
    coordinates = layout.of(block.name, uncertainty.points)
    if not isinstance(uncertainty, NormalApproximation):
        return uncertainty.summarise(block.reported(coordinates), prob)
    with np.errstate(all="ignore"):
        table = uncertainty.summarise(block.linked(coordinates), prob, block.natural)
    centre = block.reported(coordinates[0])
    # A correlation of 1 or -1, or an undefined one, has no interval.
    table.loc[~block.is_sd & ~(np.abs(centre) < 1 - 1e-12), ["sd", "lower", "upper"]] = np.nan
    # About zero the likelihood is quadratic in the sd itself, which gives an upper limit.
    is_zero = block.is_sd & (centre == 0)
    stderr = np.linalg.norm(block.reported(layout.of(block.name, uncertainty.root.T)), axis=0)
    table.loc[is_zero, ["sd", "lower"]] = [np.nan, 0.0]
    table.loc[is_zero, "upper"] = NormalDist().inv_cdf(0.5 + prob / 2) * stderr[is_zero]
    return table


def table(
    core: JointCore,
    uncertainty: Uncertainty,
    unknown: pd.Index,
    of_groups: pd.DataFrame | None,
    prob: float,
) -> pd.DataFrame:
    """Return the table of `JointResult.variance_components`.

    `unknown` has the summary's labels of the unidentified parameters, which get no interval.
    `of_groups` has the rows of any groups whose effects are parameters.
    """
    layout, structure = core.layout, core.parametrization
    pieces = []

    def add(rows: pd.DataFrame, names: list[_Label], sources: list[_Label]) -> None:
        """Add rows under `names`, with no interval where their label in `sources` is unknown."""
        is_unknown = pd.MultiIndex.from_tuples(sources).isin(unknown)
        rows.loc[is_unknown, ["sd", "lower", "upper"]] = np.nan
        pieces.append(rows.set_axis(pd.MultiIndex.from_tuples(names, names=["group", "component"])))

    for block in layout.blocks:
        if isinstance(block, Components):
            add(summarise(block, layout, uncertainty, prob), block.labels, list(labels([block])))
    if of_groups is not None:
        pieces.append(of_groups)
    if _has_one_sd(core):
        values = core.process.log_variance(uncertainty.points, slice(1)) / 2
        rows = uncertainty.summarise(values, prob, np.exp)
        add(rows, [("residual", "sd")], [("lambda", "Intercept")])
    if isinstance(structure, Structure) and _has_one_dependence(core):
        values = core.process.dependence(uncertainty.points, slice(1))
        rows = uncertainty.summarise(values, prob, structure.natural)
        add(rows, [("residual", structure.quantity)], [("gamma", "Intercept")])
    if structure.proportions:
        serial = next(block for block in layout.blocks if block.name == "serial")
        rows = uncertainty.summarise(
            layout.linked(serial, uncertainty.points), prob, serial.natural
        )
        add(rows, [("residual", term) for term in serial.terms], list(labels([serial])))
        pieces.append(_shares(core, uncertainty, prob))
    if not pieces:
        raise ValueError(
            "This model has no random effect, no nugget and no constant variance. Its variances "
            "and correlations are in covariance(), correlation() and curves()."
        )
    return pd.concat(pieces)


def has_plain_residual(core: JointCore) -> bool:
    """Whether a correlation structure leaves the residual with one sd, or with one dependence."""
    structure = core.parametrization
    is_plain = structure.is_structure and not structure.has_implied_terms
    return is_plain and (_has_one_sd(core) or _has_one_dependence(core))


def _has_one_sd(core: JointCore) -> bool:
    """Whether the variance part is constant and is the marginal variance, not the innovation's."""
    is_constant = core.design.variance.terms == ["Intercept"] and not core.family.is_discrete
    return is_constant and core.parametrization.has_marginal_variances


def _has_one_dependence(core: JointCore) -> bool:
    return core.design.dependence.terms == ["Intercept"]


def _shares(core: JointCore, uncertainty: Uncertainty, prob: float) -> pd.DataFrame:
    """Return each source's share of a response's variance, averaged over the responses.

    Averaging the variances instead would let the visits with the largest ones decide.
    """
    rows = np.flatnonzero(core.study.observed)
    uncertainty = uncertainty.for_size(len(rows) * core.design.subject_effects.shape[1], most=4000)
    variances = core.process.variances(uncertainty.points, rows)
    total = sum(variances.values())
    shares = np.column_stack([np.mean(variance / total, axis=1) for variance in variances.values()])
    # A point fit's interval is symmetric in the angle whose squared sine is the share. Unlike the
    # logit, that is finite for a source that is estimated at zero.
    angles = np.arcsin(np.sqrt(np.clip(shares, 0, 1)))
    table = uncertainty.summarise(
        angles, prob, lambda angle: np.sin(np.clip(angle, 0, np.pi / 2)) ** 2
    )
    names = [("share of variance", source) for source in variances]
    return table.set_axis(pd.MultiIndex.from_tuples(names, names=["group", "component"]))


def unidentified(layout: Layout, estimate: Estimate) -> pd.Index:
    """Return the labels of the values that change along directions of flat likelihood."""
    blocks = [block for block in layout.blocks if block.terms]
    centre, flat = estimate.parameters, estimate.flat
    if flat is None:
        return labels(blocks)[:0]

    def change(directions: Floats) -> Floats:
        """Return how far each reported value moves, over all the columns of `directions`."""
        above = layout.reported(blocks, centre + _STEP * directions.T)[1]
        below = layout.reported(blocks, centre - _STEP * directions.T)[1]
        return np.linalg.norm(above - below, axis=0)

    with np.errstate(all="ignore"):
        at_centre = layout.reported(blocks, centre[None])[1][0]
        # A value of exactly zero is on the boundary, and is not counted as unidentified.
        return labels(blocks)[(change(flat) > _UNMOVED * change(estimate.root)) & (at_centre != 0)]


def describe_boundaries(core: JointCore, centre: Floats, unknown: pd.Index) -> list[str]:
    """Return notes on zero variances, perfect correlations and unidentified components."""
    notes = []
    for block in core.layout.blocks:
        if not isinstance(block, Components):
            continue
        coordinates = core.layout.of(block.name, centre)
        values = block.reported(coordinates)
        is_zero = block.is_sd & (values == 0)
        if zeros := [": ".join(block.labels[i]) for i in np.flatnonzero(is_zero)]:
            notes.append(
                f"The estimate of {listing(zeros)} is exactly zero. That is a valid maximum, "
                "which lme4 calls a singular fit. The model without it fits equally well."
            )
        # A zero on the Cholesky factor's diagonal, for an effect whose sd is positive, makes that
        # effect a linear combination of the earlier ones.
        singular = np.flatnonzero(block.is_sd & (coordinates == 0) & (values > 0))
        if groups := dict.fromkeys(block.labels[i][0] for i in singular):
            notes.append(
                f"The random effects of {listing(groups)} are perfectly correlated at the "
                "maximum. That is a valid maximum, which lme4 calls a singular fit. The data "
                "are too few to estimate how the effects vary apart from each other."
            )
    names = listing((f"{name}[{term}]" for name, term in unknown), 8)
    if len(unknown) and core.family.is_discrete and not core.design.has_components:
        notes.append(
            f"The likelihood is flat in {names}, as when a dispersion or a share of zeros is next "
            "to zero. These get no interval."
        )
    elif len(unknown):
        # The first coordinate of the start is its average log variance.
        initial = core.layout.of("lambda", core.start.coordinates)[:1]
        is_vanishing = not core.family.is_discrete and (
            core.process.log_variance(centre).min() < initial[0] + np.log(_VANISHING)
        )
        cause = (
            "The variance part ends at zero, at some visits or all, so the data don't determine"
            if is_vanishing
            else "The data can't tell some variance components apart: other values fit as well for"
        )
        notes.append(
            f"{cause} {names}. These get no interval. The likelihood, the mean and the covariance "
            "of the responses are not in doubt, but AIC and BIC count too many parameters."
        )
    return notes
