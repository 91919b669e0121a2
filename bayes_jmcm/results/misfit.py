"""Gross misfits, which leave a converged result with wrong means or wrong errors."""

import numpy as np
import pandas as pd
from scipy.special import chdtr, chdtrc, ndtri, stdtr

from bayes_jmcm.arrays import Floats, offsets
from bayes_jmcm.core.joint import JointCore

# A misfit must be both sure and large.
_SURE = 1e-4
_HIGHEST_RATIO, _LOWEST_RATIO = 1.5, 0.5
_FAR_IN_SDS = 2.0
_STRETCHES, _FEWEST_SUBJECTS = 20, 5
# These keep the check of the spread quick in a large study.
_MOST_SUBJECTS, _MOST_VISITS = 300, 200
_RESPONSES_A_PARAMETER = 10


def find(core: JointCore, centre: Floats, checks_spread: bool) -> list[str]:
    """A sentence for each misfit at the parameters `centre`."""
    if core.family.is_discrete:
        return []
    residuals = core.design.response - core.process.mean(centre)
    found = _mean_misses(core, residuals)
    return found + (_spread_between_subjects(core, centre, residuals) if checks_spread else [])


def too_rich(core: JointCore, edf: pd.Series) -> list[str]:
    """Learned smoothness can chase a few subjects' noise, and a mode then shows no doubt of it."""
    count = edf[edf.index.get_level_values("parameter").isin(["lambda", "gamma"])].sum()
    if count <= max(core.n_subjects, len(core.design.response) / _RESPONSES_A_PARAMETER):
        return []
    return [
        f"The variance and dependence have {count:.0f} effective parameters for "
        f"{core.n_subjects} subjects, so they may be overfitted, and then the mean's estimates "
        "and errors are wrong too. Compare the fit with sample(), or with simpler parts."
    ]


def _mean_misses(core: JointCore, residuals: Floats) -> list[str]:
    """A flexible covariance can explain a wrong mean as a large error that all subjects share."""
    study = core.study
    time = study.visits.time[study.observed]
    rows = pd.DataFrame(
        {
            "stretch": np.searchsorted(np.sort(time), time) * _STRETCHES // len(time),
            "subject": np.repeat(np.arange(core.n_subjects), study.response_counts),
            "residual": residuals,
        }
    )
    by_subject = rows.groupby(["stretch", "subject"])["residual"].mean()
    table = by_subject.groupby("stretch").agg(["mean", "std", "size"])
    far = table["mean"].abs() / table["std"]
    is_sure = 2 * stdtr(table["size"] - 1, -far * np.sqrt(table["size"])) < _SURE
    far = far[is_sure & (far > _FAR_IN_SDS) & (table["size"] >= _FEWEST_SUBJECTS)]
    if far.empty:
        return []
    stretch = table["mean"].abs()[far.index].idxmax()
    worst, middle = table.loc[stretch], np.median(time[rows["stretch"] == stretch])
    return [
        f"The fitted mean misses the data around time {middle:g}: the residuals there average "
        f"{worst['mean']:.3g}, with an sd of {worst['std']:.3g}. Try another mean part, or a "
        "simpler variance and dependence."
    ]


def _spread_between_subjects(core: JointCore, centre: Floats, residuals: Floats) -> list[str]:
    """A subject's average residual is what an effect between subjects is measured against."""
    study = core.study
    if core.design.other_groupings or study.visits.sizes.max() > _MOST_VISITS:
        return []
    starts, scores = offsets(study.response_counts), []
    for i in np.linspace(0, core.n_subjects - 1, min(core.n_subjects, _MOST_SUBJECTS), dtype=int):
        factor = core.process.factor(centre[None], i)[0, study.observed[study.visits.rows_of(i)]]
        sd = np.linalg.norm(factor, axis=1)
        total = np.sum(residuals[starts[i] : starts[i + 1]] / sd)
        scores.append(total / np.linalg.norm(np.sum(factor / sd[:, None], axis=0)))
    square = np.sum(ndtri(stdtr(float(core.layout.nu(centre)), -np.abs(scores))) ** 2)
    ratio, tail = square / len(scores), min(f(len(scores), square) for f in (chdtr, chdtrc))
    if not (tail < _SURE and (ratio > _HIGHEST_RATIO or ratio < _LOWEST_RATIO)):
        return []
    return [
        f"Subjects' average residuals have {ratio:.2g} times the variance that this covariance "
        "gives them, so intervals for effects between subjects, and forecasts, are too "
        f"{'narrow' if ratio > 1 else 'wide'}. Try random effects or another covariance, or a "
        "point fit's robust()."
    ]
