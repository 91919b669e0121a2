"""A joint model's fitted functions of time and lag."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_jmcm.arrays import Floats
from bayes_jmcm.design import reference
from bayes_jmcm.design.pairs import Pairs
from bayes_jmcm.design.part import Part
from bayes_jmcm.design.visits import Rows, Visits
from bayes_jmcm.errors import DataError
from bayes_jmcm.results.subjects import correlations

if TYPE_CHECKING:
    from bayes_jmcm.results.joint import JointResult


def curves(result: "JointResult", at: Mapping[str, Any], prob: float) -> pd.DataFrame:
    model, design = result.model, result.model.design
    points, lags = result.uncertainty.points, model.study.pairs.lag

    def over_time(part: Part, visits: Visits) -> tuple[Floats, Floats]:
        return visits.time, part.basis_at(Rows(visits.table), visits.time)

    def over_lag(part: Part, visits: Visits) -> tuple[Floats, Floats]:
        pairs = Pairs.within(visits, model.study.pairs.max_lag)
        # A polynomial means nothing at lags shorter or longer than any that were seen.
        shown = (
            (pairs.earlier == 0)
            & (pairs.lag >= lags.min() * (1 - 1e-9))
            & (pairs.lag <= lags.max() * (1 + 1e-9))
        )
        if not shown.any():
            raise DataError("No schedule has a pair of visits at a lag that was seen.")
        return pairs.lag[shown], part.basis_at(pairs, pairs.lag)[shown]

    def on_finest_schedule(
        build: Callable[[Part, Visits], tuple[Floats, Floats]], part: Part
    ) -> tuple[Floats, Floats]:
        *finer, coarsest = reference.schedules(model.study, at)
        for visits in finer:
            with suppress(DataError):
                return build(part, visits)
        return build(part, coarsest)

    tables = {}
    for name, parameter, build in (
        ("mean", "beta", over_time),
        ("log_variance", "lambda", over_time),
        ("dependence", "gamma", over_lag),
    ):
        x, basis = on_finest_schedule(build, design.parts[parameter])
        inverse_link = np.exp if name == "mean" and model.link == "log" else None
        values = points[:, design.spans[parameter]] @ basis.T
        tables[name] = result.uncertainty.summarise(values, prob, inverse_link).assign(x=x)

    # A correlation depends on the visits in between, so it needs a real schedule and not a grid.
    visits = reference.reference_schedule(model.study, at)
    fewer = result.uncertainty.for_size(len(visits) ** 2)
    correlation = correlations(model.process.moved_to(design, visits).scale(fewer.points, 0))[
        :, 0, 1:
    ]
    fisher_z = np.arctanh(np.clip(correlation, -1 + 1e-15, 1 - 1e-15))
    tables["correlation"] = fewer.summarise(fisher_z, prob, np.tanh).assign(
        x=visits.time[1:] - visits.time[0]
    )
    table = pd.concat(tables, names=["curve", None]).reset_index("curve").reset_index(drop=True)
    return table[["curve", "x", "estimate", "lower", "upper"]]
