"""Which functions of a part's coefficients the data determine.

Without smooths or shrinkage, aliased columns are refused, and everything is estimable. A smooth or
a shrunk term may repeat what other terms span, and the prior then fixes the repeated direction at
zero. That choice is arbitrary, so nothing that depends on it may be reported.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import orth

from bayes_jmcm.arrays import Bools, Floats, Ints
from bayes_jmcm.design.columns.table import Column, Table
from bayes_jmcm.design.formula.parser import PAIR_NAMES
from bayes_jmcm.design.study.study import Study
from bayes_jmcm.design.study.visits import Rows
from bayes_jmcm.design.terms.evaluation import Scope
from bayes_jmcm.design.terms.linear_predictor import Part
from bayes_jmcm.errors import DataError, listing

# A unit direction counts as undetermined if it changes the fitted values by less than this (RMS).
UNSEEN = 1e-6
# The share of its length that an estimable row may have along such a direction, from rounding.
_ROUNDING = 1e-5
_MOST_SHUFFLED_ROWS = 5_000
# A condition number that leaves no more than two correct digits in double precision.
_SINGULAR = 1e14


@dataclass(frozen=True)
class Estimability:
    """The directions of one part's coordinates that change none of its fitted values.

    Attributes
    ----------
    undetermined : shape (coordinates, directions)
        A basis of the directions that neither the data nor a roughness penalty determines.
    aliased : shape (coordinates, directions)
        The undetermined directions that come from collinear data, as in
        ``s(time) + s(age) + baseline_age``. The others come from the formula itself, as in
        ``time + s(time)``, and leave each coefficient a meaning: the smooth or shrunk term is
        what it adds to the other terms.
    """

    undetermined: Floats
    aliased: Floats

    @classmethod
    def of(cls, study: Study, part: Part) -> "Estimability":
        undetermined = _undetermined(part)
        return cls(undetermined, _aliased(study, part, undetermined))

    def of_rows(self, rows: Floats) -> Bools:
        """Return whether the predictor is estimable at each row of the basis, or sum of rows."""
        return is_orthogonal(rows, self.undetermined)

    def of_coefficients(self, rows: Floats) -> Bools:
        """Return whether each linear combination of coefficients is estimable.

        Each of `rows` gives a combination as weights on the coordinates.
        """
        return is_orthogonal(rows, self.aliased)

    def describe(self, part: Part) -> list[str]:
        """Return a list with one note that names the aliased terms, or [] if there are none."""
        is_aliased = ~self.of_coefficients(part.to_terms)
        aliased = [term for term, columns in part.by_term.items() if is_aliased[columns].any()]
        terms = [term for term in aliased if term != "Intercept"]
        if not terms:
            return []
        return [
            f"The data can't tell the terms {listing(terms, 8)} of the {part.name} part apart. "
            "Coefficients, means, contrasts and curves that depend on how the fit is shared among "
            "them are left blank, and such forecasts are refused. Drop one of these terms, or "
            "merge levels if a group is seen at too few values."
        ]


def refuse_singular(study: Study, parts: Iterable[Part]) -> None:
    """Raise `DataError` if a part with smooths is numerically singular.

    With more smooth columns than rows, rounding error can be mistaken for a direction that the data
    determine.
    """
    for part in [] if study.formula.is_from_file else parts:
        if part.curves and not part.is_seen.all():
            columns = part.term_columns / np.linalg.norm(part.term_columns, axis=0)
            if np.linalg.cond(columns) > _SINGULAR:
                raise DataError(
                    f"The {part.name} part has {part.size:,} columns, which are too many for the "
                    "data to tell apart, even with the smooths' penalties. Use fewer s() terms, "
                    "or ns() with a small df."
                )


def is_orthogonal(rows: Floats, directions: Floats) -> Bools:
    """Return whether each row is orthogonal, up to rounding, to every column of `directions`."""
    if directions.shape[1] == 0:
        return np.ones(len(rows), dtype=bool)
    along = np.linalg.norm(rows @ directions, axis=1)
    # The addition is for a difference of two rows that are equal but for rounding.
    return along <= _ROUNDING * np.linalg.norm(rows, axis=1) + 1e-12


def _undetermined(part: Part) -> Floats:
    """Return a basis of the null space of the columns that have no roughness penalty.

    A smooth's penalised columns are included if the data determine none of them, since then nothing
    says how rough the curve is.
    """
    if not part.curves and part.is_seen.all() and part.informative_root is None:
        return np.zeros((part.size, 0))
    in_curves = [column for curve in part.curves for column in part.by_term[curve.name]]
    splits = [part.line_and_wiggles(curve) for curve in part.curves]
    parametric = np.delete(part.term_columns, in_curves, axis=1)
    unpenalised = np.hstack([parametric, *(line for line, _ in splits)])
    null_spaces = [_null_directions(unpenalised, part)]
    for _, wiggles in splits:
        with_wiggles = _null_directions(np.hstack([unpenalised, wiggles]), part)
        # The null space grows by a direction for each penalised column only if the data see none.
        if with_wiggles.shape[1] == null_spaces[0].shape[1] + wiggles.shape[1]:
            null_spaces.append(with_wiggles)
    directions = np.hstack(null_spaces)
    return orth(directions, UNSEEN) if directions.size else directions


def _null_directions(columns: Floats, part: Part) -> Floats:
    """Return an orthonormal basis of the combinations of `columns` that are zero in the data.

    `columns` holds coordinates. The root mean square of the fitted values is the length of the seen
    coordinates, so the other coordinates are masked. Missed visits are rows of the variance and
    dependence parts too, but they are no data, so the part's `informative_root` leaves them out.
    """
    span, root = np.linalg.qr(columns).Q, part.informative_root
    fitted = span * part.is_seen[:, None] if root is None else root @ span
    _, singular_values, axes = np.linalg.svd(fitted, full_matrices=False)
    return span @ axes[singular_values < UNSEEN].T


def _aliased(study: Study, part: Part, undetermined: Floats) -> Floats:
    """Return the undetermined directions that change the predictor on shuffled covariates.

    Shuffling breaks a collinearity in the data, but not one that is built into the formula.
    """
    if undetermined.shape[1] == 0:
        return undetermined
    follow_time = {*PAIR_NAMES, *study.formula.time.columns}
    covariates = [name for name in part.coder.terms.columns if name not in follow_time]
    # Functions of time are not shuffled, so a collinearity among them counts as the formula's.
    free = [name for name in covariates if not study.ties.to_time(name)]
    if not free:
        return undetermined[:, :0]
    scope: Scope = study.pairs
    if part.name in ("mean", "zeros"):
        scope, x = study.observed_rows, study.visits.time[study.observed]
    elif part.name == "variance":
        scope, x = Rows(study.visits.table), study.visits.time
    else:
        x = study.pairs.lag
    rows = np.random.default_rng(0).integers(len(scope), size=_MOST_SHUFFLED_ROWS)
    try:
        basis = part.basis_at(_Shuffled(scope, rows, free), x[rows])
    except DataError:
        # An expression such as log(a - b) has no value there, so nothing can be ruled out.
        return undetermined
    _, singular_values, axes = np.linalg.svd(basis @ undetermined, full_matrices=False)
    # A singular value over sqrt(rows) is the root mean square change in the predictor.
    return undetermined @ axes[singular_values > _ROUNDING * np.sqrt(len(rows))].T


@dataclass(frozen=True)
class _Shuffled:
    """A sample of a scope's rows, with each of the `free` columns permuted differently.

    It is itself a `Scope`, and so are the visits behind ``earlier()`` and ``later()``.
    """

    scope: Scope
    rows: Ints
    free: list[str]

    @property
    def table(self) -> Table:
        return self.scope.table

    def __len__(self) -> int:
        return len(self.rows)

    def lookup(self, name: str) -> Column:
        # The rows are in random order, so a shift of them is a shuffle.
        shift = 1 + self.free.index(name) if name in self.free else 0
        return self.scope.lookup(name)[np.roll(self.rows, shift)]

    def member(self, which: str) -> tuple[Scope, Ints]:
        visits, positions = self.scope.member(which)
        return _Shuffled(visits, positions[self.rows], self.free), np.arange(len(self))

    def where(self, rows: Bools) -> str:
        return "shuffled rows"
