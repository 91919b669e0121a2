"""Whether the default prior leaves an unstructured model's intervals as wide as the exact ones."""

import numpy as np
import pandas as pd
from scipy import stats

import bayes_jmcm as bj
from studies import dense
from studies.running import Report, Settings, tolerating_warnings

SUBJECTS, TIMES = 25, np.arange(8.0)
KINDS = ("hpc", "pac", "mcd", "acd", "mac")


def one_replicate(rng: np.random.Generator) -> dict[tuple[str, str], float]:
    """Growth data, in which subjects differ 16 times as much as a subject's visits do."""
    mean = 100 + 3 * TIMES
    level, slope = rng.normal(0, 8, (SUBJECTS, 1)), rng.normal(0, 0.4, (SUBJECTS, 1))
    y = mean + level + slope * TIMES + rng.normal(0, 0.5, (SUBJECTS, len(TIMES)))
    exact = 2 * stats.t.ppf(0.975, SUBJECTS - 1) * stats.sem(y)
    row = {("Student's t", "coverage"): np.mean(2 * np.abs(y.mean(axis=0) - mean) < exact)}
    data = dense.long_table([TIMES] * SUBJECTS, y)
    for kind in KINDS:
        model = bj.JointModel("y | id | time ~ C(time) | C(time) | pair", data, covariance=kind)
        with tolerating_warnings():
            posterior = model.sample(600, tune=200, chains=1, random_seed=rng, progressbar=False)
        means, name = posterior.marginal_means("time"), kind.upper()
        row[name, "coverage"] = np.mean((means["lower"] < mean) & (mean < means["upper"]))
        row[name, "width / exact"] = np.mean((means["upper"] - means["lower"]) / exact)
        row[name, "prior warned"] = any("default prior" in text for text in posterior.problems)
    return row


def run(settings: Settings) -> Report:
    replicates = settings.replicate("default prior", one_replicate, full=200, quick=2).astype(float)
    replicates.columns = pd.MultiIndex.from_tuples(replicates.columns)
    table = replicates.mean().unstack(sort=False)
    table.insert(1, "error", replicates.sem().xs("coverage", level=1))
    return Report({"The default prior": table.rename_axis("interval")}, {"all": replicates})
