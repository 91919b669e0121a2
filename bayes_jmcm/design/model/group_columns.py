"""Random effects as columns of the mean, with a coefficient for each group.

The effects of sites integrate out exactly only from normal responses with a linear mean. In any
other model they stay parameters. A forecast for a known site needs them as parameters too.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayes_jmcm import limits
from bayes_jmcm.arrays import Bools, Floats, Ints
from bayes_jmcm.design.model.random_effects import Effect
from bayes_jmcm.errors import FormulaError


@dataclass(frozen=True)
class GroupColumns:
    """A sparse matrix Z with `size` columns, which turns the groups' effects into a predictor.

    Attributes
    ----------
    values, places : shape (rows, effects of one row)
        The entries of Z that are not zero, and their columns. A row has one for each column of
        each random term.
    """

    values: Floats
    places: Ints
    size: int

    @classmethod
    def of(
        cls, effects: Sequence[Effect], bases: Sequence[Floats], levels: Sequence[Ints], rows: Bools
    ) -> "GroupColumns":
        """Return Z at the marked `rows`, given each term's basis and fitted level at all rows.

        The effects are in order of term, then of the term's column, and then of level.
        """
        count = int(rows.sum())
        values, places, size = [np.zeros((count, 0))], [np.zeros((count, 0), np.int64)], 0
        for effect, basis, level in zip(effects, bases, levels, strict=True):
            values.append(basis[rows])
            places.append(size + len(effect.levels) * np.arange(effect.size) + level[rows, None])
            size += len(effect.levels) * effect.size
        return cls(np.hstack(values), np.hstack(places), size)

    @classmethod
    def fitted(cls, effects: Sequence[Effect], observed: Bools) -> "GroupColumns":
        """Return Z at the fitted responses."""
        return cls.of(effects, [e.basis for e in effects], [e.level for e in effects], observed)

    def at_zero(self, rows: int) -> "GroupColumns":
        """Return the Z of some rows whose groups have effects of zero."""
        return GroupColumns(np.zeros((rows, 0)), np.zeros((rows, 0), np.int64), self.size)

    def predictor(self, effects: Floats, rows: slice | Ints) -> Floats:
        """Return some rows of Z times the `effects`, which have shape (..., size)."""
        return np.sum(effects[..., self.places[rows]] * self.values[rows], axis=-1)

    def dense(self) -> Floats:
        matrix = np.zeros((len(self.values), self.size))
        np.put_along_axis(matrix, self.places, self.values, axis=1)
        return matrix


def check_as_columns(effects: Sequence[Effect], model: str) -> None:
    """Refuse random terms that can't be columns of the mean. `model` names the family or link."""
    for effect in effects:
        if effect.is_correlated and effect.size > 1:
            raise FormulaError(
                f"Under {model}, the random effects of {effect.group} can't be correlated with "
                f"each other, since each has a learned scale of its own. Write || in place of |. "
                f"For a factor such as an arm, write (1 | {effect.group}) + "
                f"(1 | {effect.group}:arm)."
            )
    limits.check(
        sum(effect.size * len(effect.levels) for effect in effects),
        limits.EFFECTS_IN_MEAN,
        f"Too many random effects of groups other than the subject for {model}",
        "Use a coarser grouping, or the normal family.",
    )
