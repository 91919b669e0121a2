"""When there are too few subjects for a sandwich, or for the chi-squared distribution.

A Wald statistic whose covariance is estimated on nu degrees of freedom behaves as Hotelling's does.
Here nu is matched to the variance of that estimate, as Pustejovsky and Tipton (2018) do. The sizes
that follow are rough, and serve only to decide what to tell the user.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import sparse
from scipy.special import chdtrc, chdtri, fdtrc

from bayes_jmcm.arrays import Floats, Ints
from bayes_jmcm.core.base import Core
from bayes_jmcm.design.model.groupings import Clusters
from bayes_jmcm.design.study.study import Study
from bayes_jmcm.design.terms.indexed_rows import IndexedRows
from bayes_jmcm.design.terms.linear_predictor import Part
from bayes_jmcm.errors import listing
from bayes_jmcm.likelihood.engine import Total

# The nominal level. A test's *size* is the share of true nulls that it really rejects.
LEVEL = 0.05
# The true sizes of a 5% test past which it gets a note, and a warning.
LOOSE, MISLEADING = 0.075, 0.125
# A coefficient that rests on fewer clusters than this gets a warning.
_FEWEST_FOR_A_SANDWICH = 10
# A lone subject's residuals are zero, which no adjustment or degrees of freedom can make up for.
_FEWEST_FOR_CR2 = 3


@dataclass(frozen=True, order=True)
class Size:
    """The rough share of true nulls that a 5% test rejects, and the `units` that limit it."""

    rate: float
    units: str = ""


def sandwich_problems(core: Core, advice: str, is_cr2: bool = False) -> list[str]:
    """Return a message if some coefficients rest on too few clusters for a sandwich.

    `advice` ends the message. `is_cr2` lowers the number that the mean needs, since CR2 allows for
    few clusters.
    """
    study, clusters = core.study, core.clusters
    fewest_for_mean = _FEWEST_FOR_CR2 if is_cr2 else _FEWEST_FOR_A_SANDWICH
    if not clusters.are_subjects and clusters.count < fewest_for_mean:
        return [
            f"There are only {clusters.in_words()}. Sandwich and bootstrap standard errors come "
            f"from the spread between them, and so can be far too small. {advice}"
        ]
    thin: dict[str, float] = {}
    for name, part in core.parts.items():
        # A smooth's coefficients are each local, and its penalty ties them together.
        if part.size == 0 or part.curves or not part.is_seen.all():
            continue
        basis, cluster = _informative(study, clusters, part)
        # Each column has the weights of the rows in one coefficient's least-squares estimate.
        weights = basis.distinct @ np.linalg.lstsq(_gram(basis), part.to_terms.T)[0]
        shares = _by_cluster(basis, cluster) @ (weights / np.abs(weights).max(axis=0)) ** 2
        # Kish's effective number of clusters, from their shares of each coefficient's variance.
        effective = shares.sum(axis=0) ** 2 / np.sum(shares**2, axis=0)
        thin |= {
            f"{name}[{term}]": count
            for term, count in zip(part.terms, effective, strict=True)
            if count < (fewest_for_mean if name == "beta" else _FEWEST_FOR_A_SANDWICH) - 0.5
        }
    if not thin:
        return []
    thinnest = sorted(thin, key=lambda name: thin[name])
    fewest = clusters.in_words(max(round(min(thin.values())), 1))
    units = "subjects" if clusters.are_subjects else "groups"
    return [
        f"Too few {units} inform {listing(thinnest, 3)}: in effect as few as {fewest}. Sandwich "
        f"and bootstrap standard errors come from the spread between {units}, and so can be far "
        f"too small. {advice}"
    ]


def between_cluster_share(
    study: Study, clusters: Clusters, mean: Part, edf: Mapping[str, float] | None = None
) -> float:
    """The share of the clusters' degrees of freedom that the mean uses up.

    `edf` has the effective number of coefficients of each smooth, which otherwise counts whole.

    A column that is constant within clusters uses one degree of freedom, and one that averages zero
    in every cluster uses none. The share stands for the downward bias of variances that ignore the
    fitting of the mean, as p / n does in ordinary regression.
    """
    basis, cluster = _informative(study, clusters, mean)
    sums, counts = _by_cluster(basis, cluster) @ basis.distinct, np.bincount(cluster)
    between = sums / np.sqrt(counts[:, None] * len(basis))
    used, size = np.sum(between**2), float(mean.size)
    for name, effective in (edf or {}).items():
        directions = np.linalg.qr(mean.term_columns[:, mean.by_term[name]]).Q
        penalised_away = directions.shape[1] - effective
        used -= np.sum((between @ directions) ** 2) * penalised_away / directions.shape[1]
        size -= penalised_away
    # Each coefficient counts at least as much as one response of the largest cluster. The cap keeps
    # 1 - share, which scales the degrees of freedom, away from zero.
    return min(max(used, size / counts.max()) / len(counts), 0.9)


def sandwich_df(study: Study, clusters: Clusters, part: Part, directions: Floats) -> float:
    """The degrees of freedom of the sandwich along orthonormal `directions`, from the design.

    They are those of least squares with independent errors of equal variance, ignoring leverage.
    Let W have q orthonormal columns that span the rows' weights in the estimates, and let A_i =
    W_i' W_i for cluster i. The df are q (q + 1) over the sum of tr(A_i)^2 + tr(A_i A_i).
    """
    basis, cluster = _informative(study, clusters, part)
    weights = basis.distinct @ np.linalg.lstsq(_gram(basis), directions.T)[0]
    # Make the weights orthonormal over all the rows, counting each distinct row as it repeats.
    weights = np.linalg.qr(IndexedRows(weights, basis.index).weighted).Q
    weights /= np.sqrt(np.maximum(basis.counts, 1))[:, None]
    summing, count = _by_cluster(basis, cluster), len(directions)
    variance = np.sum((summing @ np.sum(weights**2, axis=1)) ** 2)
    if len(weights) < 4 * count:
        # With few distinct rows, it is quicker to get the sum below from their inner products.
        counts = summing.toarray()
        variance += np.sum((counts.T @ counts) * (weights @ weights.T) ** 2)
    else:
        products = (summing @ (weights * column[:, None]) for column in weights.T)
        variance += sum(np.sum(product**2) for product in products)
    return count * (count + 1) / variance


def model_df(
    total: Total, coordinates: Floats, inverse_nu: float, root: Floats, directions: Floats
) -> float:
    """Return the degrees of freedom of the model-based covariance, along `directions` in the mean.

    They are q (q + 1) over the summed variances of the entries of the q directions' standardised
    information, which varies because the covariance parameters are estimated. Those variances come
    from the delta method, with the third derivatives of the log-likelihood taken by differences.

    `total` gives the log-likelihood and its gradient. `coordinates` and `inverse_nu` are the
    estimate, and ``root @ root.T`` is its covariance.
    """
    count, size = directions.shape
    # Find q uncorrelated steps in the mean, each of one standard error, for the hypothesis.
    whitened = np.linalg.qr((directions @ root[:size]).T).Q
    steps = np.pad((root[:size] @ whitened).T, ((0, 0), (0, len(coordinates) - size)))

    def score(step: Floats) -> Floats:
        """Return the covariance parameters' score, per standard error, after a step in the mean."""
        return total(coordinates + step, inverse_nu)[1][size:] @ root[size:]

    def second_difference(step: Floats) -> Floats:
        """Return how the information along `step` changes with the covariance parameters."""
        return score(step) + score(-step) - 2 * at_estimate

    at_estimate = score(0 * steps[0])
    diagonal = [second_difference(step) for step in steps]
    # The mixed second differences, which are the off-diagonal entries, come by polarisation.
    variance = sum(np.sum(entry**2) for entry in diagonal)
    for a, b in combinations(range(count), 2):
        mixed = second_difference(steps[a] + steps[b]) - diagonal[a] - diagonal[b]
        variance += np.sum(mixed**2) / 2
    return count * (count + 1) / max(variance, 1e-12)


def wald_size(count: int, df: float, bias: float) -> float:
    """The size of a 5% Wald test of `count` values, with variances short by the share `bias`.

    The statistic is taken to be Hotelling's T^2 on ``df * (1 - bias)`` degrees of freedom, divided
    by 1 - `bias`. The size is its chance of exceeding the chi-squared critical value, or 1 if there
    are too few degrees of freedom for T^2 to exist.
    """
    df *= 1 - bias
    if df <= count - 1:
        return 1.0
    critical = chdtri(count, LEVEL) * (1 - bias) * (df - count + 1) / (df * count)
    return float(fdtrc(count, df - count + 1, critical))


def likelihood_ratio_size(
    in_mean: int, df: float, others: int, subjects: int, bias: float
) -> float:
    """Return the size of a 5% likelihood-ratio test.

    The test is of `in_mean` coefficients of the mean, whose covariance has `df` degrees of freedom,
    and of `others` parameters of the covariance. `bias` is as in `wald_size`.

    The statistic is taken to be chi-squared once it is multiplied by a Bartlett factor. That
    combines the leading terms of the factors for Hotelling's test and for the test of a whole
    covariance matrix, which has about sqrt(2 * others) rows.
    """
    factor = 1 - bias - in_mean / (2 * df) - math.sqrt(2 * others) / (3 * subjects)
    return float(chdtrc(in_mean + others, max(factor, 0) * chdtri(in_mean + others, LEVEL)))


def _informative(study: Study, clusters: Clusters, part: Part) -> tuple[IndexedRows, Ints]:
    """The rows of a part's basis that have responses, and their clusters."""
    cluster = clusters.of_subject[study.visits.subject]
    is_observed, basis = study.observed, part.indexed_basis
    if part.name in ("mean", "zeros"):
        return basis, cluster[is_observed]
    # The other parts have a row for each pair of visits.
    if part.name != "variance":
        cluster, is_observed = cluster[study.pairs.later], study.observed_pairs
    return basis if is_observed.all() else basis.select(is_observed), cluster[is_observed]


def _gram(basis: IndexedRows) -> Floats:
    """Return X'X for the whole basis, in which each distinct row counts as often as it occurs."""
    weighted = basis.weighted
    return weighted.T @ weighted


def _by_cluster(basis: IndexedRows, cluster: Ints) -> sparse.csr_array:
    """The matrix that sums by cluster, from values for the distinct rows."""
    return basis.totals_by(cluster, np.ones(len(cluster)), int(cluster.max()) + 1)
