"""A design laid out for the copula's kernel. Subjects who are alike in every way count once.

A subject's likelihood is the probability that a latent normal vector lies in a rectangle. The
kernel estimates it by the GHK (Geweke-Hajivassiliou-Keane) recursion, which draws one latent value
after another from truncated normals, at quasi-random Sobol' points.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayes_jmcm import limits
from bayes_jmcm.arrays import Floats, Ints, offsets, ranges
from bayes_jmcm.covariance.serial import SerialCovariance
from bayes_jmcm.design.model.joint_design import JointDesign
from bayes_jmcm.likelihood.copula.rectangles import BITS, even_points
from bayes_jmcm.likelihood.patterns import (
    covariance_signatures,
    pair_arrays,
    pattern_layout,
    signatures,
)

# The entries of `Arrays.settings`.
STRUCTURE_SETTING, PROPORTIONS, HAS_NUGGET, LINK = range(4)


class Arrays(NamedTuple):
    """The data of the distinct subjects, as the kernel reads them.

    Subjects share a *pattern* if they agree in all that their latent correlation depends on, and
    they are sorted by it. Each subject's responses are in the order in which they are integrated.

    Attributes
    ----------
    weights, points : shape (subjects,)
        How many times each subject counts, and at how many points their likelihood is integrated.
    starts : shape (subjects + 1,)
        Where each subject's responses start.
    response, offset, trials : shape (responses,)
    mean_basis, dispersion_basis, zeros_basis : shape (responses, columns)
        The bases of the mean, the variance part and the share of extra zeros. The last two have no
        columns in a family that lacks them.
    visit : shape (responses,)
        The response's position among the pattern's visits, including any that were missed.
    tilts : shape (responses,)
        The mean of the normal from which the response's standardised latent value is drawn. This
        importance sampling changes the variance of the estimated probability, but not its mean.
    shifts : shape (responses,)
        The random bits that scramble the response's `sobol` points, by exclusive or.
    sobol : shape (most responses, most points)
        The points, as integers of `BITS` bits. Row j serves each subject's j-th response.
    patterns : shape (patterns + 1, 3)
        Where each pattern's subjects, visits and pairs start. The arrays below are by pattern.
    widths : shape (visits,)
        The number of earlier visits that each visit is paired with.
    effects : shape (visits, random effects)
        The design matrix of the subject's random effects, which is lme4's Z.
    lag, pair_basis, distinct_basis, distinct_row
        The pairs' `kernel_lags`, and the dependence as `pair_arrays` gives it.
    entries : shape (parameters of the random effects, 2)
        Each parameter's row and column in the Cholesky factor of the random effects' covariance.
        All patterns share these and the `settings`.
    settings : shape (4,)
        The `common_settings`, and the link's position among its family's `links`.
    """

    weights: Floats
    response: Floats
    points: Ints
    starts: Ints
    mean_basis: Floats
    offset: Floats
    trials: Floats
    dispersion_basis: Floats
    zeros_basis: Floats
    visit: Ints
    tilts: Floats
    shifts: Ints
    sobol: Ints
    patterns: Ints
    widths: Ints
    effects: Floats
    lag: Floats
    pair_basis: Floats
    distinct_basis: Floats
    distinct_row: Ints
    entries: Ints
    settings: Floats


@dataclass(frozen=True)
class DistinctSubjects:
    """The groups of subjects who have the same design and the same responses.

    Attributes
    ----------
    examples, pattern : shape (distinct subjects,)
        One of the design's subjects from each group, and a hash of that subject's pattern.
    places : shape (subjects,)
        Each subject's position among the `examples`.
    """

    design: JointDesign
    examples: Ints
    pattern: np.ndarray
    places: Ints

    @classmethod
    def of(cls, design: JointDesign) -> "DistinctSubjects":
        """Group the subjects whose likelihoods are the same, so that each is integrated once.

        The groups of one pattern stand together, so that the kernel builds its serial covariance
        once.
        """
        study = design.study
        limits.check(
            int(study.visits.sizes.max()),
            limits.COPULA_VISITS,
            "Too many visits of one subject for a discrete family",
            "For a long binary or ordinal series, use Lorelogram with max_lag.",
        )
        pattern = covariance_signatures(design)
        columns = [design.response, design.mean.offset, *design.mean.basis.T]
        columns += [_visit_numbers(design), *design.variance.basis[study.observed].T]
        columns += [design.trials, *design.zeros_basis.T]
        # The sum of two hashes is a hash of the pattern and the responses' rows together.
        subject_hash = pattern + signatures(columns, offsets(study.response_counts))
        _, first_of_group, group = np.unique(subject_hash, return_index=True, return_inverse=True)
        _, first_of_pattern, pattern_code = np.unique(
            pattern, return_index=True, return_inverse=True
        )
        # Sort the groups by their pattern's first appearance, and then by their own, because the
        # order of the hashes would depend on rounding. `np.argsort(order)` is each group's rank.
        order = np.lexsort((first_of_group, first_of_pattern[pattern_code[first_of_group]]))
        return cls(
            design, first_of_group[order], pattern[first_of_group[order]], np.argsort(order)[group]
        )

    @property
    def sizes(self) -> Ints:
        """The examples' numbers of responses."""
        return self.design.study.response_counts[self.examples]

    @property
    def responses(self) -> Ints:
        """The positions of the examples' responses among the design's."""
        return ranges(offsets(self.design.study.response_counts)[self.examples], self.sizes)

    def pack(
        self, responses: Ints, tilts: Floats, serial: SerialCovariance, settings: list[float]
    ) -> Arrays:
        """Return the kernel's arrays, with `points`, `shifts` and `sobol` left for `with_points`.

        `responses` holds the positions in `self.responses`, with each subject's put in their order
        of integration. `tilts` is in the same order. It and `settings` are as in `Arrays`.
        """
        design, study, not_yet = self.design, self.design.study, np.zeros(0, np.int64)
        patterns, rows, pairs = pattern_layout(design, self.examples, self.pattern)
        arrays = Arrays(
            np.bincount(self.places).astype(float),
            design.response[responses],
            not_yet,
            offsets(self.sizes),
            design.mean.basis[responses],
            design.mean.offset[responses],
            design.trials[responses],
            design.variance.basis[study.observed][responses],
            design.zeros_basis[responses],
            _visit_numbers(design)[responses],
            tilts,
            not_yet,
            not_yet,
            patterns,
            study.pairs.widths[rows],
            design.subject_effects[rows],
            serial.kernel_lags(study.pairs.lag[pairs]),
            *pair_arrays(design.dependence.indexed_basis, pairs),
            design.factor_entries,
            np.array(settings, dtype=float),
        )
        # numba compiles again for each memory layout, so every array is copied into C order.
        return Arrays._make(np.array(array, order="C") for array in arrays)


def with_points(arrays: Arrays, points: Ints, seed: int) -> Arrays:
    """Return the arrays with Sobol' points added, of which subject i uses the first ``points[i]``.

    All subjects share one sequence, but each response scrambles it with its own random shift. So
    the subjects' errors of integration are independent, and tend to cancel in the log-likelihood.
    """
    sobol = even_points(int(np.diff(arrays.starts).max()), int(points.max()))
    shifts = np.random.default_rng(seed).integers(2**BITS, size=len(arrays.response))
    return arrays._replace(points=points, shifts=shifts, sobol=np.array(sobol.T, order="C"))


def _visit_numbers(design: JointDesign) -> Ints:
    """Return each response's position among its subject's visits, counting the missed ones."""
    visits, rows = design.study.visits, np.flatnonzero(design.study.observed)
    return rows - visits.starts[visits.subject[rows]]
