"""The columns behind a mean part, sorted into factors and covariates as emmeans sorts them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_jmcm.arrays import Floats, Ints
from bayes_jmcm.design.columns.levels import classes, level_name, match_levels, match_numbers
from bayes_jmcm.design.columns.table import Column, Table, as_keys, as_numbers, pick, unseen_levels
from bayes_jmcm.design.study.derived_columns import Tie
from bayes_jmcm.design.study.study import Study
from bayes_jmcm.design.study.visits import Rows
from bayes_jmcm.design.terms.coding import Sorter
from bayes_jmcm.design.terms.linear_predictor import Part
from bayes_jmcm.errors import DataError


@dataclass(frozen=True)
class Bins:
    """The factor that ``cut`` or comparisons make of numbers that enter in no other way.

    `members` names those numeric columns, and `sorters` holds the calls that classify them. A bin
    is one combination of the sorters' classes.
    """

    members: list[str]
    sorters: list[Sorter]

    @property
    def name(self) -> str:
        return ":".join(sorter.text for sorter in self.sorters)

    def labels(self, table: Table) -> pd.Categorical:
        """Return each row's bin, as a factor whose levels are in order."""
        values = [pd.Categorical(sorter(Rows(table))) for sorter in self.sorters]
        codes = np.column_stack([value.codes for value in values])
        _, first, bin_code = np.unique(codes, axis=0, return_index=True, return_inverse=True)
        names = [":".join(level_name(value[row]) for value in values) for row in first]
        return pd.Categorical.from_codes(bin_code.ravel(), pd.Index(names))


@dataclass(frozen=True)
class Predictors:
    """The variables of a mean part, classified for building a reference grid.

    Attributes
    ----------
    columns : dict
        Every covariate of the model and each of the `bins`, at the rows that have a response.
    in_mean : list of str
        The names of the columns that the mean depends on.
    factors : list of str
        The mean's categorical columns: text, a number inside ``C()`` or with two values, and bins.
    exposures : list of str
        The columns that are only in the offset. Means are compared at one value of each.
    ranks_time : bool
        Whether the mean has powers of a time that is the rank of some labels.
    """

    study: Study
    part: Part
    columns: dict[str, Column]
    in_mean: list[str]
    factors: list[str]
    bins: dict[str, Bins]
    exposures: list[str]
    ranks_time: bool

    @classmethod
    def of(cls, study: Study, part: Part) -> "Predictors":
        """Sort the columns of the mean `part` into factors, bins, exposures and covariates."""
        rows, time = study.observed_rows, study.formula.time
        columns = {name: rows.table.columns[name] for name in study.formula.covariates}
        # These columns enter by their values, and not only through a factor, cut or comparison.
        measured = {name for term in part.coder.terms.expressions for name in term.measured_columns}
        ranks_time = part.powers.degree > 0 and isinstance(study.time(rows), pd.Categorical)
        in_mean, exposures = part.coder.terms.columns, study.formula.exposures
        if part.powers.degree > 0:
            in_mean = list(dict.fromkeys([*in_mean, *time.columns]))
            measured |= set(time.columns)
            exposures = [name for name in exposures if name not in time.columns]
        sorters = part.coder.sorters()
        measured |= set(exposures)
        in_terms = [name for name in in_mean if name not in exposures]
        factors = [name for name in in_terms if _is_factor(rows, name, sorters)]
        # Text has no mean, so an offset that is computed from labels is averaged over them.
        factors += [name for name in exposures if np.isnan(as_numbers(columns[name])).any()]
        binned = [name for name in in_mean if name not in factors and name not in measured]
        bins = {group.name: group for group in _bins(binned, sorters)}
        columns |= {name: group.labels(rows.table) for name, group in bins.items()}
        in_mean, factors = [*in_mean, *bins], [*factors, *bins]
        return cls(study, part, columns, in_mean, factors, bins, exposures, ranks_time)

    @property
    def subject(self) -> Ints:
        """The position of each response's subject."""
        return self.study.visits.subject[self.study.observed]

    @property
    def time(self) -> Floats:
        """The time of each response."""
        return self.study.visits.time[self.study.observed]

    def levels(self, name: str) -> Column:
        """Return a column's distinct values, in the order that the fit gives them."""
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
        """Return each value's rank among the column's observed values, or -1 if it is not one."""
        column = self.columns[name]
        as_floats = as_keys if isinstance(values, pd.Categorical) else as_numbers
        return match_numbers(as_floats(values), as_floats(column[classes(as_keys(column))[1]]))

    def follow(self, key: str, values: Column, name: str) -> Column | None:
        """Return the column `name` at some values of `key`, or None if `key` does not fix it.

        This is `Ties.follow`, extended to bins. An exposure follows nothing, and leads only if it
        is also a column of the time.
        """
        is_time = key in self.study.formula.time.columns
        if name in self.exposures or (key in self.exposures and not is_time):
            return None
        is_factor = key in self.factors or isinstance(values, pd.Categorical)
        if key not in self.bins and name not in self.bins:
            are_rivals = key in self.in_mean and name in self.in_mean
            return self.study.ties.follow(key, values, name, is_factor, are_rivals)
        tie = Tie.find(as_keys(self.columns[key]), self.columns[name]) if is_factor else None
        return None if tie is None else pick(tie.values, self.level_of(key, values))

    def refuse_unseen(self, name: str, values: Column) -> None:
        """Refuse values that a text factor never has. Numeric columns are not checked here."""
        is_text = isinstance(self.columns[name], pd.Categorical)
        if is_text and name in self.factors and np.any(unseen := self.level_of(name, values) < 0):
            levels = pd.Index(np.asarray(self.levels(name)))
            raise unseen_levels(repr(name), pd.Index(np.asarray(values[unseen])).unique(), levels)

    def refuse_time_by_proxy(self, named: list[str]) -> None:
        """Refuse means by time if the mean depends on time only through a column such as age.

        Subjects differ in age at any one time, so the time alone does not determine a mean.

        `named` holds the columns that the user named in ``by`` or ``at``.
        """
        ties = self.study.ties
        times = [name for name in named if ties.to_time(name)]
        if not times or any(ties.to_time(name) for name in self.in_mean if name not in self.bins):
            return
        for name in self.in_mean:
            if name not in named and name not in self.bins and ties.pace(name):
                raise DataError(
                    f"The mean changes with {times[0]!r} only through {name!r}, whose starting "
                    f"value differs between subjects. Ask for values of {name!r}."
                )

    def _is_time_without_terms(self, name: str) -> bool:
        """Return whether `name` is the time's column, and its levels should be in time order.

        That is so if the formula states the time's order, or no term of the mean uses the column.
        """
        time = self.study.formula.time
        if time.columns != [name]:
            return False
        value = self.study.time.ranked(Rows(self.study.visits.table))
        is_stated = bool(time.steps) and isinstance(value, pd.Categorical) and value.ordered
        return is_stated or name not in self.part.coder.terms.columns


def _is_factor(rows: Rows, name: str, sorters: list[Sorter]) -> bool:
    """Return whether a column has two values, or a term treats it as a factor.

    A numeric column is treated as one if a sorter gives each of its values a class of its own, as
    ``C(x)`` does.
    """
    column = rows.lookup(name)
    on_column = [sorter for sorter in sorters if sorter.columns == [name]]
    if isinstance(column, pd.Categorical) and on_column:
        return True
    count = len(classes(as_keys(column))[1])
    return count == 2 or any(
        len(classes(as_keys(sorter(rows)))[1]) == count for sorter in on_column
    )


def _bins(names: list[str], sorters: list[Sorter]) -> list[Bins]:
    """Group the columns that share a ``cut`` or a comparison into one `Bins` each."""
    groups: list[Bins] = []
    for sorter in {sorter.text: sorter for sorter in sorters}.values():
        if set(sorter.columns) <= set(names):
            joined = [group for group in groups if set(group.members) & set(sorter.columns)]
            members = {*sorter.columns, *(name for group in joined for name in group.members)}
            earlier = [other for group in joined for other in group.sorters]
            groups = [group for group in groups if not set(group.members) & members]
            groups.append(Bins([name for name in names if name in members], [*earlier, sorter]))
    return groups
