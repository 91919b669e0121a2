"""Slow references, from the papers' definitions, and a small ragged study to try them on."""

import numpy as np
import pandas as pd
from scipy import stats

import bayes_jmcm as bj

PARAMETRIZATIONS = {
    "hpc": bj.HPC(),
    "hpc-arctan": bj.HPC(link="arctan"),
    "pac": bj.PAC(),
    "mcd": bj.MCD(),
    "acd": bj.ACD(),
    "mac": bj.MAC(),
}
FORMULA = "y | id | time ~ time + x | time + arm | lag + arm"


def covariance(name, log_variance, dependence):
    size = len(log_variance)
    a, sd, identity = np.zeros((size, size)), np.diag(np.exp(log_variance / 2)), np.eye(size)
    a[np.tril_indices(size, -1)] = dependence
    if name == "pac":
        return sd @ _from_partial_autocorrelations(np.tanh(a)) @ sd
    if name.startswith("hpc"):
        angle = a if name == "hpc" else np.pi / 2 + np.arctan(a)
        unit = np.zeros((size, size))
        for j in range(size):
            for k in range(j + 1):
                unit[j, k] = np.prod(np.sin(angle[j, :k])) * (np.cos(angle[j, k]) if k < j else 1)
        factor = sd @ unit
    else:
        forms = {"mcd": np.linalg.inv(identity - a) @ sd, "acd": sd @ (identity + a)}
        factor = forms.get(name, (identity + a) @ sd)
    return factor @ factor.T


def _from_partial_autocorrelations(partial):
    """Equations 2.3 and 2.4 of Zhang, Liu and Li (2015)."""
    r = np.eye(len(partial))
    for lag in range(1, len(r)):
        for k in range(len(r) - lag):
            j, between = k + lag, slice(k + 1, k + lag)
            inverse = np.linalg.inv(r[between, between])
            first = r[k, between]
            second = r[j, between]
            left_over = (1 - first @ inverse @ first) * (1 - second @ inverse @ second)
            r[j, k] = r[k, j] = first @ inverse @ second + np.sqrt(left_over) * partial[j, k]
    return r


def ragged_study(seed, subjects=12, missed=0.0):
    """Irregular times, and from one to six visits for each subject, in shuffled rows."""
    rng = np.random.default_rng(seed)
    ids = np.repeat(np.arange(subjects), 1 + np.arange(subjects) % 6)
    frame = pd.DataFrame({"id": ids, "time": rng.uniform(0, 3, len(ids)), "arm": ids // 2 % 2})
    frame["x"] = rng.normal(size=len(ids))
    frame["y"] = 2 + rng.normal(size=subjects)[ids] + rng.normal(size=len(ids))
    frame.loc[(rng.random(len(ids)) < missed) & frame["id"].duplicated(), "y"] = np.nan
    return frame.sample(frac=1, random_state=seed, ignore_index=True)


def moments(name, params, rows, max_lag=None, link="identity"):
    """The mean and scale matrix under FORMULA, for one subject's rows in order of time."""
    time, arm = rows["time"].to_numpy(), rows["arm"].iloc[0]
    beta, lam, gamma = (np.asarray(params[key]) for key in ("beta", "lambda", "gamma"))
    mean = beta[0] + beta[1] * time + beta[2] * rows["x"].to_numpy()
    lag = (time[:, None] - time)[np.tril_indices(len(time), -1)]
    dependence = gamma[0] + gamma[1] * lag + gamma[2] * arm
    dependence[lag > (max_lag or np.inf)] = np.pi / 2 if name == "hpc" else 0
    scale = covariance(name, lam[0] + lam[1] * time + lam[2] * arm, dependence)
    return np.exp(mean) if link == "log" else mean, scale


def log_densities(name, params, frame, **options):
    """Each subject's, with rows that have no response integrated out."""
    values = []
    for _, rows in frame.sort_values("time").groupby("id"):
        mean, scale = moments(name, params, rows, **options)
        seen, nu = rows["y"].notna().to_numpy(), params.get("nu", np.inf)
        law = stats.multivariate_t(mean[seen], scale[np.ix_(seen, seen)], df=nu)
        values.append(float(law.logpdf(rows["y"][seen].to_numpy())))
    return np.array(values)


def gradient(function, point, step=1e-6):
    shifts = step * np.eye(len(point))
    return np.array([(function(point + h) - function(point - h)) / (2 * step) for h in shifts])


def plackett(u, v, psi):
    """P(1, 1) from the margins and the odds ratio, in the textbook's form."""
    s = 1 + (psi - 1) * (u + v)
    return (s - np.sqrt(s**2 - 4 * psi * (psi - 1) * u * v)) / (2 * (psi - 1))
