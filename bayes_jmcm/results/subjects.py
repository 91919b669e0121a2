"""What a joint model says about the subjects it was fitted to."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.linalg import solve_triangular
from scipy.special import chdtrc, fdtrc

from bayes_jmcm.arrays import Floats, offsets
from bayes_jmcm.errors import check_choice
from bayes_jmcm.likelihood.family import subject_weights

if TYPE_CHECKING:
    from bayes_jmcm.results.joint import JointResult


@dataclass(frozen=True)
class Components:
    """One subject's share of a fit, labelled by time.

    Attributes
    ----------
    response, mean, log_variance : Series
    dependence : Series
        The dependence predictor of each pair of visits.
    mean_design, variance_design, dependence_design : DataFrame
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


def components(result: "JointResult", subject: Any) -> Components:
    model, centre, i = result.model, result.uncertainty.centre, _locate(result, subject)
    responses = slice(*offsets(model.study.response_counts)[i : i + 2])
    rows, pairs = model.study.visits.rows_of(i), model.study.pairs.of(i)
    x, z, w = (
        matrix.iloc[own].droplevel("subject")
        for matrix, own in zip(
            model.design_matrices().values(), (responses, rows, pairs), strict=True
        )
    )
    return Components(
        pd.Series(model.design.response[responses], x.index),
        pd.Series(model.process.mean(centre, responses), x.index),
        pd.Series(model.process.log_variance(centre, rows), z.index),
        pd.Series(model.process.dependence(centre, pairs), w.index),
        x,
        z,
        w,
        pd.DataFrame(model.process.factor(centre[None], i)[0], z.index, z.index),
    )


def average_matrix(result: "JointResult", subject: Any, standardise: bool) -> pd.DataFrame:
    visits, i = result.model.study.visits, _locate(result, subject)
    points = result.uncertainty.for_size(visits.sizes[i] ** 2, most=4000).typical
    matrices = result.model.process.scale(points, i)
    times = pd.Index(visits.time[visits.rows_of(i)], name="time")
    return pd.DataFrame(
        (correlations(matrices) if standardise else matrices).mean(axis=0), times, times
    )


def correlations(covariance: Floats) -> Floats:
    """Shape (..., m, m) in and out."""
    sd = np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1))
    return covariance / sd[..., None] / sd[..., None, :]


def residuals(result: "JointResult", kind: str) -> pd.Series:
    check_choice("kind", kind, ("raw", "pearson", "whitened"))
    model, centre = result.model, result.uncertainty.centre
    values = model.design.response - model.process.mean(centre)
    starts = offsets(model.study.response_counts)
    for i in range(len(starts) - 1 if kind != "raw" else 0):
        own = slice(*starts[i : i + 2])
        observed = model.study.observed[model.study.visits.rows_of(i)]
        factor = model.process.factor(centre[None], i)[0, observed]
        if kind == "pearson":
            values[own] /= np.linalg.norm(factor, axis=1)
        else:
            factor = factor if observed.all() else np.linalg.cholesky(factor @ factor.T)
            values[own] = solve_triangular(factor, values[own], lower=True, check_finite=False)
    return model.study.in_input_order(values).rename(kind)


def weights(result: "JointResult") -> pd.DataFrame:
    model, sizes = result.model, result.model.study.response_counts
    points = result.uncertainty.for_size(len(sizes)).typical
    nu = np.exp(points[:, -1:])
    distance = np.array(
        [model.engine.by_subject(point[:-1], np.exp(-point[-1]))[1] for point in points]
    )
    tail = chdtrc(sizes, distance) if np.isinf(nu).all() else fdtrc(sizes, nu, distance / sizes)
    columns = {
        "distance": distance,
        "p_value": tail,
        "weight": subject_weights(distance, sizes, 1 / nu),
    }
    averages = {name: values.mean(axis=0) for name, values in columns.items()}
    return pd.DataFrame({"responses": sizes, **averages}, model.study.subject_index)


def _locate(result: "JointResult", subject: Any) -> int:
    study = result.model.study
    return study.reference_subject if subject is None else study.visits.locate(subject)
