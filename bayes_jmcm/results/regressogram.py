"""Sample values of the log variance and the dependence, free of the fitted curves' shapes."""

import warnings
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_jmcm.arrays import Floats
from bayes_jmcm.covariance.base import below_diagonal
from bayes_jmcm.design.levels import bin_values
from bayes_jmcm.design.schedule import IRREGULAR
from bayes_jmcm.errors import ConvergenceWarning, DataError, DataWarning

if TYPE_CHECKING:
    from bayes_jmcm.results.joint import JointResult

_USUAL_BINS = 10


def regressogram(result: "JointResult", bins: int | None) -> pd.DataFrame:
    study = result.model.study
    visits, size = study.visits, study.visits.sizes[0]
    residual = np.full(len(visits), np.nan)
    residual[study.observed] = result.model.design.response - result.model.process.mean(
        result.uncertainty.centre
    )
    is_balanced = (
        study.observed.all()
        and np.all(visits.sizes == size)
        and len(visits.subjects) > size + 1
        and np.all(visits.time.reshape(-1, size) == visits.time[:size])
    )
    values = (
        _decomposed(result, residual)
        if is_balanced and bins is None
        else _stepped(result, residual, bins)
    )
    frames = [
        pd.DataFrame({"curve": name, "x": x, "value": value})
        for name, (x, value) in zip(("log_variance", "dependence"), values, strict=True)
    ]
    return pd.concat(frames, ignore_index=True)


def _decomposed(result: "JointResult", residual: Floats) -> list[tuple[Floats, Floats]]:
    study = result.model.study
    time = study.visits.time[study.visits.rows_of(0)]
    covariance = np.cov(residual.reshape(-1, len(time)), rowvar=False, bias=True)
    # Under the t family, the curves describe the scale matrix.
    if result.nu < np.inf:
        weights = result.subject_weights()["weight"]
        covariance = np.cov(
            residual.reshape(-1, len(time)), rowvar=False, bias=True, aweights=weights
        )
    log_variance, dependence = result.model.parametrization.decompose(covariance)
    lag = below_diagonal(time[:, None] - time)
    modelled = lag <= study.pairs.lag.max()
    return [(time, log_variance), (lag[modelled], dependence[modelled])]


def _stepped(
    result: "JointResult", residual: Floats, bins: int | None
) -> list[tuple[Floats, Floats]]:
    """The dependence of a pair is defined given the subject's other visits, so it takes a fit."""
    model, visits = result.model, result.model.study.visits
    steps, centres = [], []
    for name, values in (
        ("time", visits.time[model.study.observed]),
        ("lag", model.study.pairs.rounded_lag[model.study.observed_pairs]),
    ):
        codes, means = bin_values(values, bins, _USUAL_BINS)
        extent = pd.Series(values).groupby(codes).agg(["min", "max"]).to_numpy()
        breaks = (extent[:-1, 1] + extent[1:, 0]) / 2
        steps.append(f"0 + cut({name}, {breaks.tolist()})" if len(breaks) else "1")
        centres.append(means)
    data = pd.DataFrame({"residual": residual, "id": visits.subject, "time": visits.time})
    # Every visit of the fit has a row here, so none is to be added.
    options = model.options | {"degrees": None, "priors": None, "link": "identity"}
    options["schedule"] = IRREGULAR
    with warnings.catch_warnings():
        # What goes wrong in this fit is not a fault of the user's own.
        warnings.simplefilter("ignore", DataWarning)
        warnings.simplefilter("ignore", ConvergenceWarning)
        formula = f"residual | id | time ~ 1 | {' | '.join(steps)}"
        fit = type(model)(formula, data, **options).fit_map()
    if not fit.converged:
        raise DataError("There are too few subjects for a regressogram. Try fewer bins.")
    return [
        (x, fit.params[name].to_numpy())
        for x, name in zip(centres, ("lambda", "gamma"), strict=True)
    ]
