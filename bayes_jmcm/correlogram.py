"""The empirical variogram and correlogram of a continuous response (Heagerty and Zeger, 2.1)."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_jmcm.arrays import Data, Floats, Ints
from bayes_jmcm.design.columns.levels import bin_values
from bayes_jmcm.design.model.joint_design import JointDesign
from bayes_jmcm.design.study.pairs import Pairs
from bayes_jmcm.design.study.study import Study

# `beyond_max_lag` keeps every pair if there are this few, and else those within 3 times max_lag.
_FEW_PAIRS, _TIMES_MAX_LAG = 2_000_000, 3


def variogram(
    formula: str,
    data: Data,
    *,
    bins: int | Sequence[float] | None = None,
    max_lag: float | None = None,
) -> pd.DataFrame:
    """Estimate the variogram: half the mean squared difference of a subject's residuals, by lag.

    Parameters
    ----------
    formula : str
        ``response | subject | time ~ mean``. The mean is removed by least squares, and should be
        flexible, since a trend that is left in looks like dependence.
    data : DataFrame
        The data in long form, with one row for each visit, in any order.
    bins : int or list of float, optional
        A number of bins of lag, or their edges. By default irregular lags get 12.
    max_lag : float, optional
        Visits that are further apart than this are not paired.

    Returns
    -------
    DataFrame
        Indexed by lag: ``variogram``, ``correlogram`` (1 minus the variogram over the residual
        variance, which is in ``attrs["variance"]``) and the number of ``pairs``.

    Examples
    --------
    >>> table = bj.variogram("protein | Cow | Time ~ C(Time)", bj.datasets.load("milk"))
    >>> table["correlogram"].head(3).round(2).tolist()
    [0.66, 0.58, 0.52]
    """
    design = JointDesign.build(formula, data, None, max_lag, marginalize=False)
    basis, y = design.mean.basis, design.response - design.mean.offset
    # The basis has B' B = n I, so this is the least-squares residual.
    residual = y - basis @ (basis.T @ y) / len(basis)
    lags, values, counts = half_squared_differences(design.study, [residual], bins)
    variance = float(np.mean(residual**2))
    columns = {"variogram": values[0], "correlogram": 1 - values[0] / variance, "pairs": counts}
    table = pd.DataFrame(columns, pd.Index(lags, name="lag"))
    table.attrs = {"variance": variance, "notes": design.study.notes}
    return table


def beyond_max_lag(study: Study) -> Study:
    """Return the study with pairs beyond its `max_lag` added.

    Only those pairs can show that the cut-off is wrong. The result has every pair, or for long
    series the pairs within a few times `max_lag`.
    """
    if (max_lag := study.pairs.max_lag) is None:
        return study
    sizes = study.visits.sizes
    new_max_lag = None if sizes @ (sizes - 1) / 2 <= _FEW_PAIRS else _TIMES_MAX_LAG * max_lag
    return replace(study, pairs=Pairs.within(study.visits, new_max_lag))


def half_squared_differences(
    study: Study, residuals: Iterable[Floats], bins: int | Sequence[float] | None
) -> tuple[Floats, Floats, Ints]:
    """Return the bins' lags, a variogram for each vector of residuals, and the counts of pairs."""
    observed = study.observed_pairs
    response = np.cumsum(study.observed) - 1  # each visit's position among the responses
    group, lags = bin_values(study.pairs.rounded_lag[observed], bins)
    earlier = response[study.pairs.earlier[observed]][group >= 0]
    later = response[study.pairs.later[observed]][group >= 0]
    group = group[group >= 0]
    counts = np.bincount(group)
    sums = np.array([np.bincount(group, (row[later] - row[earlier]) ** 2) for row in residuals])
    return lags, sums / (2 * counts), counts
