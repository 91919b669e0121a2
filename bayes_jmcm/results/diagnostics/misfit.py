"""Gross misfits, which leave a converged result with wrong means or wrong errors."""

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtr

from bayes_jmcm.arrays import Floats
from bayes_jmcm.core.joint_core import JointCore
from bayes_jmcm.results.diagnostics import spread
from bayes_jmcm.results.uncertainty.base import Uncertainty

# The mean residual in a stretch of time must be significant at this level, after Bonferroni's
# adjustment for the number of stretches, and also exceed this many of the subjects' sds.
_LEVEL, _FAR_IN_SDS = 0.02, 0.5
# Time is cut into at most this many stretches, with about equal numbers of responses. A stretch
# needs this many subjects to be reported.
_STRETCHES, _FEWEST_SUBJECTS = 20, 5
# A covariance parameter is taken to need a subject, or this many responses.
_RESPONSES_A_PARAMETER = 10


def find(core: JointCore, uncertainty: Uncertainty, checks_spread: bool) -> list[str]:
    """Return a message for each misfit of the mean and, if `checks_spread`, the covariance."""
    # The checks treat subjects as independent, which those who share a site's effect are not.
    if not core.clusters.are_subjects:
        return []
    if core.family.is_discrete:
        return spread.misfits_of_discrete(core, uncertainty) if checks_spread else []
    mean = core.process.mean(uncertainty.centre)
    of_spread = spread.misfits(core, uncertainty, mean) if checks_spread else []
    return _mean_misses(core, mean) + of_spread


def too_rich(core: JointCore, edf: pd.Series) -> list[str]:
    """Return a message if the covariance has too many effective parameters for the data.

    Learned smoothness can follow a few subjects' noise, and the errors at a mode don't allow for
    it.
    """
    count = edf[edf.index.get_level_values("parameter").isin(["lambda", "gamma"])].sum()
    if count <= max(core.n_subjects, len(core.design.response) / _RESPONSES_A_PARAMETER):
        return []
    return [
        f"The variance and dependence have {count:.0f} effective parameters for {core.n_subjects} "
        "subjects, so they may be overfitted, and then the mean's estimates and standard errors "
        "are wrong too. Compare the fit with sample(), or with simpler parts."
    ]


def _mean_misses(core: JointCore, mean: Floats) -> list[str]:
    """Return a message if the residuals in some stretch of time are far from zero on average.

    A flexible covariance can explain a wrong mean as a large error that all subjects share.
    """
    study = core.study
    time = study.visits.time[study.observed]
    rows = pd.DataFrame({"time": time, "residual": core.design.response - mean})
    rows["stretch"] = np.searchsorted(np.sort(time), time) * _STRETCHES // len(time)
    rows["subject"] = np.repeat(np.arange(core.n_subjects), study.response_counts)
    # Averaging each subject's residuals within a stretch gives independent values for a t test.
    by_subject = rows.groupby(["stretch", "subject"])["residual"].mean()
    table = by_subject.groupby("stretch").agg(["mean", "std", "size"])
    in_sds = table["mean"].abs() / table["std"]
    times, last_times = rows.groupby("stretch")["time"], rows.groupby("subject")["time"].max()
    # This is the share of subjects who had not dropped out when each stretch began.
    stayed = 1 - np.searchsorted(np.sort(last_times), times.min()) / core.n_subjects
    excess = in_sds - _largest_dropout_bias(stayed)
    p_values = 2 * stdtr(table["size"] - 1, -excess * np.sqrt(table["size"]))
    is_significant = p_values < _LEVEL / len(table)
    missed = table[is_significant & (excess > _FAR_IN_SDS) & (table["size"] >= _FEWEST_SUBJECTS)]
    if missed.empty:
        return []
    stretch = missed["mean"].abs().idxmax()
    worst = missed.loc[stretch]
    return [
        f"The fitted mean misses the data around time {times.median()[stretch]:g}: the residuals "
        f"there average {worst['mean']:.3g}, with an sd of {worst['std']:.3g}. Try another mean "
        "part, or a simpler variance and dependence."
    ]


def _largest_dropout_bias(stayed: Floats) -> Floats:
    """Return the ratio of the residuals' mean to their sd that dropout alone could explain.

    It is that of a truncated normal distribution, as if the share of subjects that `stayed` were
    those with the highest residuals.
    """
    cut = -ndtri(np.minimum(stayed, 1 - 1e-12))
    # This is the mean of a standard normal above `cut`. Its variance is under the root below.
    mean = np.exp(-(cut**2) / 2) / np.sqrt(2 * np.pi) / stayed
    return mean / np.sqrt(1 + cut * mean - mean**2)
