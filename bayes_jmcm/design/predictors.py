"""The columns behind a mean part, sorted into factors and covariates as emmeans sorts them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_jmcm.arrays import Floats, Ints
from bayes_jmcm.design.columns import Column, as_keys, as_numbers, unseen_levels
from bayes_jmcm.design.levels import classes, match_levels, match_numbers
from bayes_jmcm.design.part import Part
from bayes_jmcm.design.study import Study
from bayes_jmcm.design.visits import Rows


@dataclass(frozen=True)
class Bins:
    """Numeric columns that the mean sees only through ``cut`` or comparisons.

    Attributes
    ----------
    of_row : int array, shape (responses,)
        The class of each response's row.
    examples : int array, shape (classes,)
        A row of each class.
    """

    names: list[str]
    of_row: Ints
    examples: Ints


@dataclass(frozen=True)
class Predictors:
    """
    Attributes
    ----------
    columns : dict
        Every covariate of the model, at the rows that have a response.
    in_mean : list of str
        Those that the mean depends on.
    factors : list of str
        Of those, the ones with levels: text, a number inside ``C()``, or one with two values.
    ranks_time : bool
        Whether the mean has powers of a time that is the rank of some labels.
    """

    study: Study
    part: Part
    columns: dict[str, Column]
    in_mean: list[str]
    factors: list[str]
    bins: list[Bins]
    ranks_time: bool

    @classmethod
    def of(cls, study: Study, part: Part) -> "Predictors":
        rows, time = study.observed_rows, study.formula.time
        columns = {name: rows.table.columns[name] for name in study.formula.covariates}
        measured = {name for term in part.coder.terms.factors for name in term.measured_columns}
        ranks_time = part.powers.degree > 0 and isinstance(study.time(rows), pd.Categorical)
        in_mean = part.coder.terms.columns
        if part.powers.degree > 0:
            in_mean = list(dict.fromkeys([*in_mean, *time.columns]))
            measured |= set(time.columns)
        sorters = part.coder.classes(rows)
        factors = [name for name in in_mean if _is_factor(columns[name], name, sorters)]
        binned = [name for name in in_mean if name not in factors and name not in measured]
        return cls(study, part, columns, in_mean, factors, _bins(binned, sorters), ranks_time)

    @property
    def subject(self) -> Ints:
        return self.study.visits.subject[self.study.observed]

    @property
    def time(self) -> Floats:
        return self.study.visits.time[self.study.observed]

    def levels(self, name: str) -> Column:
        """A column's distinct values, in the fit's order."""
        column = self.columns[name]
        first = classes(as_keys(column))[1]
        stated = self.part.coder.stated_order(name)
        if stated is not None:
            rank = match_levels(pd.Index(np.asarray(column[first])), stated)
            first = first[np.argsort(rank)]
        elif isinstance(column, pd.Categorical) and self._is_time_without_terms(name):
            first = first[np.argsort(self.time[first], kind="stable")]
        return column[first]

    def level_of(self, name: str, values: Column) -> Ints:
        """Each value's rank among the column's own, or -1 for one that no response has."""
        column = self.columns[name]
        as_floats = as_keys if isinstance(values, pd.Categorical) else as_numbers
        return match_numbers(as_floats(values), as_floats(column[classes(as_keys(column))[1]]))

    def refuse_unseen(self, name: str, values: Column) -> None:
        """A number between a factor's levels has no mean, unless the factor is an indicator."""
        is_text = isinstance(self.columns[name], pd.Categorical)
        if is_text and name in self.factors and np.any(unseen := self.level_of(name, values) < 0):
            levels = pd.Index(np.asarray(self.levels(name)))
            raise unseen_levels(repr(name), pd.Index(np.asarray(values[unseen])).unique(), levels)

    def _is_time_without_terms(self, name: str) -> bool:
        """Whether the time's order is the only one that the fit gave this column, or a stated one."""
        time = self.study.formula.time
        if time.columns != [name]:
            return False
        value = self.study.time.ranked(Rows(self.study.visits.table))
        is_stated = bool(time.steps) and isinstance(value, pd.Categorical) and value.ordered
        return is_stated or name not in self.part.coder.terms.columns


def _is_factor(column: Column, name: str, sorters: list[tuple[list[str], Column]]) -> bool:
    own = [value for names, value in sorters if names == [name]]
    count = len(classes(as_keys(column))[1])
    if isinstance(column, pd.Categorical) and own:
        return True
    return count == 2 or any(len(classes(as_keys(value))[1]) == count for value in own)


def _bins(names: list[str], sorters: list[tuple[list[str], Column]]) -> list[Bins]:
    """Columns that meet in a comparison are binned together. The others stay at their means."""
    groups: list[tuple[set[str], list[Column]]] = []
    for columns, value in sorters:
        if set(columns) <= set(names):
            joined = [group for group in groups if group[0] & set(columns)]
            groups = [group for group in groups if not group[0] & set(columns)]
            values = [value, *(other for _, others in joined for other in others)]
            groups.append((set(columns).union(*(group[0] for group in joined)), values))
    found = []
    for members, values in groups:
        keys = np.column_stack([classes(as_keys(value))[0] for value in values])
        _, examples, of_row = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        found.append(Bins([name for name in names if name in members], of_row.ravel(), examples))
    return found
