"""What a joint model says about the subjects it was fitted to."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.linalg import solve_triangular
from scipy.special import chdtrc, fdtrc

from bayes_jmcm.arrays import offsets
from bayes_jmcm.core.joint_core import JointCore
from bayes_jmcm.covariance.subject import correlations
from bayes_jmcm.design.columns.levels import level_name
from bayes_jmcm.errors import DataError, DataWarning, listing, warn
from bayes_jmcm.likelihood.student_t import subject_weights
from bayes_jmcm.results.uncertainty import estimable
from bayes_jmcm.results.uncertainty.base import Uncertainty


@dataclass(frozen=True)
class Components:
    """One subject's design matrices, predictors and Cholesky factor, labelled by time.

    Attributes
    ----------
    response, mean, log_variance : Series
        The response, its fitted mean and the variance part's predictor at each visit.
    dependence : Series
        The dependence predictor of each pair of visits.
    mean_design, variance_design, dependence_design : DataFrame
        The subject's rows of the three design matrices.
    cholesky : DataFrame
        The lower Cholesky factor of the covariance (of the scale matrix, under the t family).
    """

    response: pd.Series
    mean: pd.Series
    log_variance: pd.Series
    dependence: pd.Series
    mean_design: pd.DataFrame
    variance_design: pd.DataFrame
    dependence_design: pd.DataFrame
    cholesky: pd.DataFrame


def components(core: JointCore, uncertainty: Uncertainty, subject: object) -> Components:
    """Return what `JointResult.components` gives for one subject."""
    centre, i = uncertainty.centre, _locate(core, subject)
    # A stand-in is a neighbouring visit's value of a covariate, held by a missed visit.
    if core.study.has_stand_ins[core.study.visits.rows_of(i)].any():
        raise DataError(
            f"A covariate of the covariance is unknown at a visit that subject "
            f"{core.study.visits.subject_names[i]} missed, so that subject has no whole Cholesky "
            "factor. Use covariance(), or give the missed visit a row with that value."
        )
    responses = slice(*offsets(core.study.response_counts)[i : i + 2])
    rows, pairs = core.study.visits.rows_of(i), core.study.pairs.of(i)
    designs = zip(core.design.as_written().values(), (responses, rows, pairs), strict=True)
    x, z, w = (matrix.iloc[span].droplevel("subject") for matrix, span in designs)
    return Components(
        pd.Series(core.design.response[responses], x.index),
        pd.Series(core.process.mean(centre, responses), x.index),
        pd.Series(core.process.log_variance(centre, rows), z.index),
        pd.Series(core.process.dependence(centre, pairs), w.index),
        x,
        z,
        w,
        pd.DataFrame(core.process.factor(centre[None], i)[0], z.index, z.index),
    )


def average_matrix(
    core: JointCore, uncertainty: Uncertainty, subject: object, standardise: bool
) -> pd.DataFrame:
    """Return one subject's scale or correlation matrix, averaged over any posterior draws."""
    visits, i = core.study.visits, _locate(core, subject)
    points = uncertainty.for_size(visits.sizes[i] ** 2, most=4000).typical
    matrices = core.process.scale(points, i)
    times = pd.Index(visits.time[visits.rows_of(i)], name="time")
    matrix = (correlations(matrices) if standardise else matrices).mean(axis=0)
    is_serial_alone = core.parametrization.has_marginal_variances and not core.design.has_components
    needs_variances = not (standardise and is_serial_alone)
    is_estimable = estimable.at_missed_visits(core, i, needs_variances)
    if not is_estimable.all():
        missed = listing(map(level_name, times[~is_estimable]))
        warn(f"The missed visits at {missed} are left blank: {estimable.REASON}.", DataWarning)
    is_unknown = core.study.has_stand_ins[visits.rows_of(i)] | ~is_estimable
    matrix[is_unknown] = matrix[:, is_unknown] = np.nan
    return pd.DataFrame(matrix, times, times)


def residuals(core: JointCore, uncertainty: Uncertainty, kind: str) -> pd.Series:
    """Return the raw, Pearson or whitened residuals of a continuous family."""
    centre = uncertainty.centre
    values = core.design.response - core.process.mean(centre)
    if kind == "raw":
        return core.study.in_input_order(values).rename(kind)
    starts = offsets(core.study.response_counts)
    for i in range(len(starts) - 1):
        rows = slice(*starts[i : i + 2])
        observed = core.study.observed[core.study.visits.rows_of(i)]
        [factor] = core.process.factor(centre[None], i, observed)
        if kind == "pearson":
            # The length of a row of the Cholesky factor is that visit's sd, or its scale under t.
            values[rows] /= np.linalg.norm(factor, axis=1)
        else:
            values[rows] = solve_triangular(factor, values[rows], lower=True, check_finite=False)
    return core.study.in_input_order(values).rename(kind)


def weights(core: JointCore, uncertainty: Uncertainty) -> pd.DataFrame:
    """Return the table of `JointResult.subject_weights`."""
    sizes = core.study.response_counts
    points = uncertainty.for_size(len(sizes)).typical
    nu = core.layout.nu(points)[:, None]
    arguments = map(core.layout.arguments, points)
    distance = np.array([core.engine.by_subject(*each)[1] for each in arguments])
    # With m responses, the squared distance is chi-squared on m df under the normal family. Under
    # the t family it is m times an F on m and nu df.
    tail = chdtrc(sizes, distance) if np.isinf(nu).all() else fdtrc(sizes, nu, distance / sizes)
    weight = subject_weights(distance, sizes, 1 / nu)
    columns = {"distance": distance, "p_value": tail, "weight": weight}
    averages = {name: values.mean(axis=0) for name, values in columns.items()}
    return pd.DataFrame({"responses": sizes, **averages}, core.study.subject_index)


def _locate(core: JointCore, subject: object) -> int:
    """Return the position of a subject's id. None means the first subject with the most visits."""
    study = core.study
    return study.reference_subject if subject is None else study.visits.locate(subject)
