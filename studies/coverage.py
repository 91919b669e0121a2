"""Coverage of the lorelogram's 95% bands, on the process of Heagerty and Zeger's Figure 1c.

A response is 1 when a latent Gaussian process plus standard normal noise is above a threshold, so
each cell of a pair's 2 x 2 table is a bivariate normal probability.
"""

import numpy as np
import pandas as pd
from scipy.special import ndtr, owens_t

import bayes_jmcm as bj
from bayes_jmcm.arrays import Floats
from studies import dense
from studies.running import Report, Settings, tolerating_warnings

SUBJECTS = 200
TIMES = np.arange(12.0)
LAGS = TIMES[1:]
PROBIT_MEAN = 0.5
# Of the latent process plus its noise.
CORRELATION = dense.correlation(1.5 + 2.5 * 0.5 ** dense.lags(TIMES) + np.eye(len(TIMES)))
FORMULA = "y | id | time ~ time | ns(lag, knots=[2, 5, 8])"


def true_lorelogram() -> Floats:
    """With equal thresholds, each discordant cell is twice Owen's T."""
    rho = CORRELATION[0, 1:]
    discordant = 2 * owens_t(PROBIT_MEAN, np.sqrt((1 - rho) / (1 + rho)))
    ones, zeros = ndtr(PROBIT_MEAN) - discordant, ndtr(-PROBIT_MEAN) - discordant
    return np.log(ones * zeros / discordant**2)


def draw_data(rng: np.random.Generator, subjects: int = SUBJECTS) -> pd.DataFrame:
    y = PROBIT_MEAN + dense.errors(rng, CORRELATION, subjects) > 0
    return dense.long_table([TIMES] * subjects, y.astype(float))


def one_replicate(rng: np.random.Generator) -> dict[tuple[str, str, int], float]:
    model = bj.Lorelogram(FORMULA, draw_data(rng), link="probit")
    with tolerating_warnings():
        posterior = model.sample(tune=200, chains=1, cores=1, random_seed=rng, progressbar=False)
    results = {
        "sandwich": model.fit(),
        "jackknife": model.fit_smooth(jackknife="exact", n_jobs=1, progressbar=False),
        "one-step jackknife": model.fit_smooth(jackknife="one-step"),
        "posterior": posterior,
    }
    row = {
        (band, str(column), int(lag)): value
        for band, result in results.items()
        for (lag, column), value in result.curve(LAGS).stack().items()
    }
    return row | {(band, "warned", 0): bool(result.problems) for band, result in results.items()}


def summarise(replicates: pd.DataFrame) -> Report:
    columns = pd.MultiIndex.from_tuples(replicates.columns)
    table, truth = replicates.set_axis(columns, axis=1).dropna().astype(float), true_lorelogram()
    overall, by_lag, bias = {}, {"truth": pd.Series(truth, LAGS.astype(int))}, {}
    for band in columns.unique(0):
        own = table[band]
        covered = (own["lower"] <= truth) & (own["upper"] >= truth)
        spread = own["estimate"].std()
        by_lag[band], bias[band] = covered.mean(), (own["estimate"].mean() - truth) / spread
        overall[band] = {
            "replicates": len(replicates),
            "failed": len(replicates) - len(table),
            "warned": int(own["warned"].to_numpy().sum()),
            "coverage": covered.to_numpy().mean(),
            # A data set's lags tend to miss together, so the data set is the unit.
            "error": covered.mean(axis=1).sem(),
            "mean width": (own["upper"] - own["lower"]).to_numpy().mean(),
            "reported / actual sd": (own["sd"].mean() / spread).mean(),
        }
    tables = {
        "Coverage over all lags": pd.DataFrame.from_dict(overall, "index").rename_axis("band"),
        "Coverage by lag": pd.DataFrame(by_lag).rename_axis("lag"),
        "Bias over the estimate's sd": pd.DataFrame(bias).rename_axis("lag"),
    }
    return Report(tables, {"bands": replicates})


def run(settings: Settings) -> Report:
    return summarise(settings.replicate("coverage", one_replicate, full=200, quick=8))
