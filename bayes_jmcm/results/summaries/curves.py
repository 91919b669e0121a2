"""A joint model's fitted functions of time and lag."""

from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np
import pandas as pd

from bayes_jmcm.arrays import At, Floats
from bayes_jmcm.core.joint_core import JointCore
from bayes_jmcm.covariance.subject import correlations
from bayes_jmcm.design.new_data import reference_subject
from bayes_jmcm.design.study.visits import Rows
from bayes_jmcm.design.terms.evaluation import Scope
from bayes_jmcm.design.terms.linear_predictor import Part
from bayes_jmcm.errors import DataError
from bayes_jmcm.likelihood.process import Process
from bayes_jmcm.links import LINKS
from bayes_jmcm.results.means.exposures import unequal_exposures
from bayes_jmcm.results.means.marginal import with_cautions
from bayes_jmcm.results.uncertainty.base import Uncertainty
from bayes_jmcm.results.uncertainty.estimable import at_visits, left_blank


def curves(core: JointCore, uncertainty: Uncertainty, at: At, prob: float) -> pd.DataFrame:
    """Return the table of `JointResult.curves`."""
    design, points = core.design, uncertainty.points
    tables = {}
    cautions: list[str] = []
    over_lag = [(pairs, pairs.lag) for pairs in reference_subject.lag_grids(core.study, at)]
    wanted: list[tuple[str, str, Sequence[tuple[Scope, Floats]]]] = [
        ("mean", "beta", _over_time(core, design.mean, at)),
        ("log_variance", "lambda", _over_time(core, design.variance, at)),
        ("dependence", "gamma", over_lag),
    ]
    if design.zeros is not None:
        wanted.append(("zeros", "zeros", _over_time(core, design.zeros, at)))
    inverse_links = {"mean": LINKS[core.link].inverse, "zeros": LINKS["logit"].inverse}
    for name, parameter, grids in wanted:
        if design.parts[parameter].size == 0:
            continue
        scope, x, basis = _on_finest_grid(design.parts[parameter], grids)
        offset = design.parts[parameter].coder.offset(scope)
        if name == "mean":
            cautions = unequal_exposures(core, offset, offset[:1], "points of the mean curve")
        elif name == "log_variance":
            # A weight divides the variance.
            offset = offset - np.log(_weight(core, at))
        values = core.layout.of(parameter, points) @ basis.T + offset
        table = uncertainty.summarise(values, prob, inverse_links.get(name))
        is_estimable = core.estimability[parameter].of_rows(basis)
        tables[name] = left_blank(table, is_estimable, f"points of the {name} curve").assign(x=x)

    process = typical_course(core, at, has_mean=False)
    visits = process.pairs.visits
    thinned = uncertainty.for_size(len(visits) ** 2)
    scale = process.scale(thinned.points, 0)
    correlation = correlations(scale)[:, 0, 1:]
    # Intervals are formed on Fisher's z scale, so that they stay between -1 and 1.
    fisher_z = np.arctanh(np.clip(correlation, -1 + 1e-15, 1 - 1e-15))
    # A correlation with the first visit can depend on every visit up to the later one.
    is_estimable = np.logical_and.accumulate(at_visits(core, process))[1:]
    table = thinned.summarise(fisher_z, prob, np.tanh)
    table = left_blank(table, is_estimable, "points of the correlation curve")
    tables["correlation"] = table.assign(x=visits.time[1:] - visits.time[0])
    table = pd.concat(tables, names=["curve", None]).reset_index("curve").reset_index(drop=True)
    return with_cautions(table[["curve", "x", "estimate", "lower", "upper"]], cautions)


def mean_offsets(core: JointCore, at: At) -> Floats:
    """Return the offset at each point of the mean curve."""
    scope = _on_finest_grid(core.mean, _over_time(core, core.mean, at))[0]
    return core.mean.coder.offset(scope)


def _over_time(core: JointCore, part: Part, at: At) -> list[tuple[Rows, Floats]]:
    """Return a typical subject's rows and times on each grid, from fine to coarse."""
    grids = reference_subject.time_grids(core.study, part, at)
    return [(Rows(visits.table), visits.time) for visits in grids]


def _weight(core: JointCore, at: At) -> float:
    """Return the weight at which the variance curve is drawn: that in `at`, or the median."""
    name = core.study.formula.weights
    if name is None or name not in at:
        return core.design.typical_weight
    row = core.study.visits.table.made_up(core.study.read_at(at), 1)
    return float(core.design.weights_in(row)[0])


def typical_course(core: JointCore, at: At, has_mean: bool) -> Process:
    """Return the model at the visits of a typical subject, with the covariates in `at`.

    A correlation depends on the visits in between, so it needs a realistic schedule and not a grid.
    `has_mean` says whether to build the mean's design there too.
    """
    return _first_accepted(
        lambda visits: core.process.moved_to(core.design, visits, np.full(len(visits), has_mean)),
        list(reference_subject.courses(core.study, at)),
    )


def _on_finest_grid(
    part: Part, grids: Sequence[tuple[Scope, Floats]]
) -> tuple[Scope, Floats, Floats]:
    """The grid's rows, its times or lags, and the part's basis there.

    `grids` run from fine to coarse. A term such as ``C(time)`` has no value between its levels, and
    so refuses a fine one.
    """
    return _first_accepted(lambda grid: (*grid, part.basis_at(*grid)), grids)


def _first_accepted[Grid, Value](function: Callable[[Grid], Value], grids: Sequence[Grid]) -> Value:
    """Return the function's value on the first grid for which it raises no `DataError`."""
    for grid in grids[:-1]:
        with suppress(DataError):
            return function(grid)
    return function(grids[-1])
