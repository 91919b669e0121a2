"""Whether a discrete family's likelihood rises without end along some direction of the mean."""

import numpy as np

from bayes_jmcm.arrays import Floats
from bayes_jmcm.design.model.joint_design import JointDesign
from bayes_jmcm.errors import DataError, listing
from bayes_jmcm.families.copula import Copula


def refuse_separation(design: JointDesign, family: Copula, weights: Floats | None) -> None:
    """Raise an error if the responses of the subjects with positive weight are separated.

    Konis's (2007) linear programme maximises sum(A d) subject to A d >= 0, for the family's matrix
    A. A positive maximum gives a direction d along which the likelihood rises for ever.
    """
    from scipy.optimize import linprog

    subject = design.study.visits.subject[design.study.observed]
    is_counted = subject >= 0 if weights is None else weights[subject] > 0
    rows = np.unique(family.separation_matrix(design, is_counted).round(10), axis=0)
    result = linprog(-rows.sum(axis=0), -rows, np.zeros(len(rows)), bounds=(-1, 1))
    if result.x is None or np.max(rows @ result.x) < 1e-4:
        return
    mean = design.mean
    # Each term's share of the direction, in the predictor's own units.
    shares = np.linalg.solve(mean.term_columns, result.x[: mean.size])
    shares = np.abs(shares) * np.linalg.norm(mean.term_columns, axis=0)
    terms = [mean.terms[j] for j in np.flatnonzero(shares > 1e-3 * shares.max())]
    named = listing([term for term in terms if term != "Intercept"] or terms)
    raise DataError(
        f"The responses are separated by {named}: in some group they are all at the lowest or the "
        "highest value, so the likelihood has no maximum at finite coefficients. Use fit_map or "
        "sample with the default priors, or merge levels."
    )
