"""The reference grid: the rows over which a marginal mean averages, by the rules of emmeans.

Factors are crossed and covariates stand at their means. In addition, a column that is determined by
another takes its value from that column (it "follows" it), so the grid holds no row that
contradicts the design, such as visit 1 in week 12.

A *cell* is a combination of the ``by`` columns, and a *bin* is a level of a factor that ``cut`` or
a comparison makes from numbers.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from bayes_jmcm import limits
from bayes_jmcm.arrays import At, Bools, Floats, Ints
from bayes_jmcm.design.columns.levels import classes, level_name, match_levels, matching_error
from bayes_jmcm.design.columns.table import Column, Table, as_keys, as_numbers, pick
from bayes_jmcm.design.grid import weights as grid_weights
from bayes_jmcm.design.grid.variables import Predictors
from bayes_jmcm.design.study.study import Study
from bayes_jmcm.design.study.visits import Rows, times_of
from bayes_jmcm.design.terms.linear_predictor import Part
from bayes_jmcm.errors import DataError, check_choice, listing

WEIGHTS = ("equal", "proportional", "outer", "counterfactual")
# An axis of the grid is named by its column. This names the axis of the subjects' covariate values.
_SUBJECTS = -1
_MOST_CELLS = limits.DESIGN_CELLS // 5


@dataclass(frozen=True)
class ReferenceGrid:
    """The rows at which the mean is predicted, and the weights that average them by cell.

    Attributes
    ----------
    cells : DataFrame
        The combinations of ``by`` that the design has, each of which gets a mean.
    rows : Table
        The covariates of each row of the grid.
    time, cell, weight : shape (rows,)
        Rows are in order of cell, and their weights sum to 1 in each.
    shown : list of str
        The columns that identify a row. The others only hold an example value from a bin.
    idle : list of str
        The columns of ``by`` and ``at`` that the mean does not depend on, even indirectly.
    cautions : list of str
        A warning for each column of ``by`` that has values which never occur with those of ``at``,
        and for a time in ``by`` that the mean does not follow.
    """

    cells: pd.DataFrame
    rows: Table
    time: Floats
    cell: Ints
    weight: Floats
    shown: list[str]
    idle: list[str]
    cautions: list[str]

    @classmethod
    def build(
        cls, study: Study, part: Part, by: Sequence[str], at: At, weights: str
    ) -> "ReferenceGrid":
        """Build the grid for the marginal means of the mean `part`.

        Parameters
        ----------
        by : list of str
            The columns whose combinations each get a mean.
        at : dict
            The values to use for some columns, in place of their levels or their mean.
        weights : str
            One of `WEIGHTS`. The first three weigh the factors' levels, as `weights.weights`
            describes. "counterfactual" averages over the subjects' observed covariates.
        """
        check_choice("weights", weights, WEIGHTS)
        predictors, chosen = Predictors.of(study, part), study.read_at(at)
        for name in by:
            check_choice("by", name, list(predictors.columns))
        if len(set(by)) < len(by):
            raise ValueError(f"A column is named twice: {list(by)}")
        layout = _Layout(predictors, list(dict.fromkeys([*by, *chosen])))
        unbinned = [name for name in layout.named if name not in predictors.bins]
        predictors.refuse_time_by_proxy(unbinned)
        for name in layout.named:
            values = chosen[name] if name in chosen else predictors.levels(name)
            predictors.refuse_unseen(name, values)
            layout.cross(name, {name: values})
        layout.add_followers()
        if weights == "counterfactual":
            layout.cross_with_subjects()
        else:
            layout.cross_with_factors()
        layout.drop_contradictions()
        layout.add_covariates()

        positions = layout.positions[list(by)]
        cell = grid_weights.group_numbers(positions)
        first = np.unique(cell, return_index=True)[1]
        cell_values = {name: np.asarray(layout.columns[name][first]) for name in by}
        cells = pd.DataFrame(cell_values, range(len(first)))
        layout.refuse_lost(chosen)
        weight = layout.weights(weights, cell)
        totals = np.bincount(cell, weight)
        if np.any(totals == 0):
            raise DataError(
                f"No response has the values asked for, so there are no {weights} weights. Use "
                'weights="equal".'
            )
        rows = study.visits.table.made_up(layout.columns, len(cell))
        shown = [name for name in layout.columns if name not in layout.examples]
        idle = [name for name in layout.named if name not in layout.active]
        cautions = layout.describe_lost([name for name in by if name not in chosen], list(chosen))
        if idle_times := [
            name for name in by if name in idle and name in study.formula.time.columns
        ]:
            cautions += _describe_held(study, layout, idle_times[0])
        weight = weight / totals[cell]
        return cls(cells, rows, layout.time(rows), cell, weight, shown, idle, cautions)

    def basis_and_offset(self, part: Part) -> tuple[Floats, Floats]:
        """Return the mean `part`'s basis at each row of the grid, and its offset there."""
        rows = Rows(self.rows)
        return part.basis_at(rows, self.time), part.coder.offset(rows)


def _describe_held(study: Study, layout: "_Layout", time: str) -> list[str]:
    """Return a caution if the mean lacks the `time`, and has in its place a column that is held."""
    held = [
        name
        for name in layout.active
        if name not in layout.named
        and name in layout.columns
        and len(pd.unique(layout.columns[name])) == 1
        and not study.ties.is_of_subject(name)
    ]
    if not held:
        return []
    return [
        f"The mean part does not have {time}, and {listing(held)} is held at one value, so every "
        f"{time} gets the same result. To follow the mean over time, give values in at=."
    ]


def reference_position(study: Study, factor: str, reference: object, levels: pd.Index) -> int:
    """Return the position of the reference among the levels, which by default is the first."""
    position = 0
    if reference is not None:
        position = match_levels(pd.Index([reference]), levels)[0]
    if position < 0 and not isinstance(reference, int | float | np.number):
        # A value such as a date is matched by the number that the fit coded it as.
        coded = study.read_at({factor: reference})[factor]
        position = match_levels(pd.Index(np.asarray(coded)), levels)[0]
    if position < 0 or len(levels) < 2:
        name = level_name(levels[0] if reference is None else reference)
        raise DataError(
            f"A contrast needs the level {name!r} of {factor!r} and one more. Its levels are "
            f"{listing(map(level_name, levels), 12)}."
        )
    return int(position)


@dataclass
class _Layout:
    """A grid under construction.

    Attributes
    ----------
    named : list of str
        The columns that the user named in ``by`` or ``at``.
    positions : DataFrame
        For each axis that was crossed, each row's position among the values of that axis.
    columns : dict
        The value in each row of every column that has been set so far.
    keys : list of str
        The columns that were crossed, which others may follow.
    leaders : dict
        Maps each column that follows another to the column that determines it.
    examples : list of str
        The columns that only hold an example value from a bin.
    active : set of str
        The columns that the mean depends on, directly or through another column.
    shares : shape (subjects' distinct rows,), optional
        The counterfactual weight of each distinct row of the subjects' covariates.
    """

    predictors: Predictors
    named: list[str]
    positions: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(index=range(1)))
    columns: dict[str, Column] = field(default_factory=dict)
    keys: list[str] = field(default_factory=list)
    leaders: dict[str, str] = field(default_factory=dict)
    examples: list[str] = field(default_factory=list)
    active: set[str] = field(default_factory=set)
    shares: Floats | None = None

    def __post_init__(self) -> None:
        self.active |= set(self.predictors.in_mean)

    def cross(self, axis: str | int, values: Mapping[str, Column]) -> None:
        """Repeat each row for each of the values, which may be of several columns at once.

        `axis` is the column of `positions` that records which value each row got.
        """
        count, size = len(self.positions), len(next(iter(values.values())))
        width = max(self.predictors.part.size, 20)
        advice = "Choose values with at={...}."
        limits.check(count * size, _MOST_CELLS // width, "Too many combinations", advice)
        self._take(np.repeat(np.arange(count), size))
        self.positions[axis] = position = np.tile(np.arange(size), count)
        self.columns |= {name: column[position] for name, column in values.items()}
        if isinstance(axis, str):
            self.keys.append(axis)

    def add_followers(self) -> None:
        """Fill in each unset column of the mean that one of the `keys` determines."""
        self._fill_bins()
        for name in self._unset_columns():
            follow = self.predictors.follow
            tied = {key: follow(key, self.columns[key], name) for key in self.keys}
            implied = {key: values for key, values in tied.items() if values is not None}
            if not implied or name in self.columns:
                continue
            self.active |= set(implied)
            # Of the keys that determine the column, follow the one with the fewest unknown values.
            key = min(implied, key=lambda key: pd.isna(implied[key]).sum())
            if (unknown := pd.isna(implied[key])).any():
                raise DataError(
                    f"{name!r} is determined by {key!r}, and the data don't say what it is at "
                    f"{key} = {level_name(self.columns[key][np.argmax(unknown)])}, so the mean "
                    f"there can't be estimated. Choose values of {key!r} that occur, or give "
                    f"{name!r} too."
                )
            self.columns[name], self.leaders[name] = implied[key], key
            self._fill_bins()

    def cross_with_factors(self) -> None:
        """Cross the grid with the levels of each factor that has no value yet."""
        predictors = self.predictors
        # The finest come first, so that a coarser factor follows one that is nested in it.
        for name in sorted(predictors.factors, key=lambda name: -len(predictors.levels(name))):
            if name not in self.columns:
                self.cross(name, {name: predictors.levels(name)})
                self.add_followers()

    def cross_with_subjects(self) -> None:
        """Cross the grid with the unset columns' observed values. Each subject counts once."""
        predictors, names = self.predictors, self._unset_columns()
        if not names:
            return
        covariates = pd.DataFrame({name: as_keys(predictors.columns[name]) for name in names})
        pattern = grid_weights.group_numbers(covariates)
        examples = np.unique(pattern, return_index=True)[1]
        # Each response counts as 1 over its subject's number of responses.
        self.shares = np.bincount(pattern, 1 / np.bincount(predictors.subject)[predictors.subject])
        self.cross(_SUBJECTS, {name: predictors.columns[name][examples] for name in names})
        self.keys += [name for name in names if name in predictors.factors]

    def drop_contradictions(self) -> None:
        """Drop the rows in which a column differs from the value that a key implies for it."""
        in_mean, keep = self.predictors.in_mean, np.ones(len(self.positions), dtype=bool)
        for key in self.keys:
            for name in [*self.named, *self.leaders]:
                if name == key or self.leaders.get(name) == key or key in self.predictors.exposures:
                    continue
                # A covariate and a column that it fixes each have coefficients of their own, so
                # the model has a mean for any values of the two.
                if key in in_mean and name in in_mean and key not in self.predictors.factors:
                    continue
                tied = self.predictors.follow(key, self.columns[key], name)
                if tied is not None:
                    keep &= pd.isna(tied) | _agree(tied, self.columns[name])
                    if key in in_mean or name in in_mean:
                        self.active |= {key, name}
        if not keep.any():
            raise DataError(
                "The values asked for never occur together in this design, so their mean can't be "
                "estimated."
            )
        self._take(np.flatnonzero(keep))

    def add_covariates(self) -> None:
        """Set the remaining columns to their means over the responses.

        A time that is the rank of labels has no mean label. Unless a term uses its column, that
        stays unset, and `time` uses the mean rank.
        """
        predictors, time = self.predictors, self.predictors.study.formula.time.columns
        for name in self._unset_columns():
            is_ranked_time = predictors.ranks_time and name in time
            if not is_ranked_time or name in predictors.part.coder.terms.columns:
                mean = as_numbers(predictors.columns[name]).mean()
                self.columns[name] = np.full(len(self.positions), mean)

    def refuse_lost(self, chosen: Mapping[str, Column]) -> None:
        """Raise `DataError` if a value given in ``at`` is in none of the remaining rows."""
        for name, values in chosen.items():
            lost = np.setdiff1d(np.arange(len(values)), self.positions[name])
            if len(lost):
                raise DataError(
                    f"{name} = {level_name(values[lost[0]])} never occurs in this design with the "
                    "other values asked for, so its mean can't be estimated."
                )

    def describe_lost(self, names: list[str], chosen: list[str]) -> list[str]:
        """Return a warning for each of `names` with levels that the `chosen` values rule out."""
        sentences = []
        for name in names if chosen else ():
            levels = self.predictors.levels(name)
            lost = np.setdiff1d(np.arange(len(levels)), self.positions[name])
            if len(lost):
                sentences.append(
                    f"{name} = {listing(map(level_name, levels[lost]))} never occurs with the "
                    f"values asked for of {listing(chosen)}, so it has no row. To leave it out on "
                    f"purpose, list the values of {name!r} in at."
                )
        return sentences

    def time(self, rows: Table) -> Floats:
        """Return each row's time for the polynomial in the mean, or zeros if it has none."""
        predictors = self.predictors
        if predictors.part.powers.degree == 0:
            return np.zeros(len(rows.index))
        if self.columns.keys() >= set(predictors.study.formula.time.columns):
            return times_of(predictors.study.time, rows)
        return np.full(len(rows.index), predictors.time.mean())

    def weights(self, kind: str, cell: Ints) -> Floats:
        """Return each row's weight, up to a constant for each cell."""
        if kind == "counterfactual":
            if self.shares is None:
                return np.ones(len(cell))
            return self.shares[self.positions[_SUBJECTS]]
        predictors = self.predictors
        in_grid, in_data = {}, {}
        for name in predictors.factors:
            level = predictors.level_of(name, self.columns[name])
            # An indicator that is held between its two values is a covariate for now.
            if np.all(level >= 0):
                in_grid[name], in_data[name] = level, classes(as_keys(predictors.columns[name]))[0]
        listed = [name for name, key in self.leaders.items() if key not in predictors.factors]
        grid = pd.DataFrame(in_grid, range(len(cell)))
        data = pd.DataFrame(in_data, range(len(predictors.subject)))
        return grid_weights.weights(kind, cell, grid, data, listed)

    def _unset_columns(self) -> list[str]:
        return [name for name in self.predictors.in_mean if name not in self.columns]

    def _fill_bins(self) -> None:
        """Where a bin is set, give its columns example values. Where a column is, set its bin."""
        predictors, count = self.predictors, len(self.positions)
        for name, bins in predictors.bins.items():
            lacking = [member for member in bins.members if member not in self.columns]
            observed_bins = predictors.columns[name]
            if name in self.columns:
                # The example is the first response that lies in each row's bin.
                first = classes(as_keys(observed_bins))[1][
                    predictors.level_of(name, self.columns[name])
                ]
                self.columns |= {member: predictors.columns[member][first] for member in lacking}
                self.examples += lacking
            elif len(lacking) < len(bins.members):
                for member in lacking:
                    self.columns[member] = np.full(count, predictors.columns[member].mean())
                labels = bins.labels(predictors.study.visits.table.made_up(self.columns, count))
                self.columns[name] = labels.set_categories(pd.Categorical(observed_bins).categories)
                setter = next(member for member in bins.members if member not in lacking)
                self.leaders[name] = self.leaders.get(setter, setter)
                self.keys.append(name)

    def _take(self, rows: Ints) -> None:
        self.positions = self.positions.iloc[rows].reset_index(drop=True)
        self.columns = {name: pick(column, rows) for name, column in self.columns.items()}


def _agree(one: Column, other: Column) -> Bools:
    """Return where two columns are equal: by level for two factors, or else up to rounding."""
    if isinstance(one, pd.Categorical) and isinstance(other, pd.Categorical):
        return one.codes == other.codes
    numbers = as_numbers(other)
    return np.abs(as_numbers(one) - numbers) <= matching_error(numbers)
