"""How a model reads its responses, in the fitted data and in any history."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_jmcm import limits
from bayes_jmcm.arrays import Bools, Floats
from bayes_jmcm.design.columns.levels import level_name, spelled_numbers
from bayes_jmcm.design.columns.table import codes_in, with_used_levels
from bayes_jmcm.design.formula.expression import Expression
from bayes_jmcm.design.study.study import Study
from bayes_jmcm.design.study.visits import Rows
from bayes_jmcm.design.terms.evaluation import Evaluator, text_as_numbers
from bayes_jmcm.errors import DataError, FormulaError, listing

_MOST_LEVELS = 20
# Of two unordered text labels, one of these is taken as the event (coded 1).
_EVENTS = {"yes", "y", "true", "t", "present", "positive", "pos", "event", "success"}


@dataclass(frozen=True)
class Response:
    """Reads a continuous response. Calling it on some rows returns one number for each."""

    expression: Expression

    @property
    def columns(self) -> list[str]:
        """The columns that reading a response needs."""
        return self.expression.columns

    @property
    def mean_label(self) -> str:
        """What the mean part models before its link, such as ``mean y``."""
        return f"mean {self.expression.text}"

    def trials(self, rows: Rows) -> Floats:
        """Return each row's number of trials, which is 1 unless the response is binomial."""
        return np.ones(len(rows))

    def __call__(self, rows: Rows) -> Floats:
        evaluator = Evaluator(self.expression)
        value = evaluator(rows)
        if isinstance(value, pd.Categorical):
            labels = with_used_levels(value).categories
            if 1 < len(labels) <= _MOST_LEVELS and np.isnan(spelled_numbers(labels)).all():
                raise DataError(
                    f"{self.expression.text!r} needs numbers, but has the text "
                    f"{listing(map(repr, labels), most=3)}. If those are its levels, use the "
                    f"{'bernoulli' if len(labels) == 2 else 'ordinal'} family, or a lorelogram."
                )
        return evaluator.as_vector(value, rows)

    def as_given(self, values: Floats) -> np.ndarray:
        """Convert coded responses back to the values that the user gave, keeping NaN."""
        return values


@dataclass(frozen=True)
class WholeNumbers(Response):
    """Reads a count response, and refuses negative or fractional values."""

    def __call__(self, rows: Rows) -> Floats:
        values, name = super().__call__(rows), self.expression.text
        if (bad := (values < 0) | ~_is_whole(values)).any():
            raise DataError(
                f"Counts are whole numbers, 0 or more, and {name!r} is not in {rows.where(bad)}. "
                "For a rate, model the count with offset(log(exposure))."
            )
        advice = "For such counts, model their log with the normal family."
        largest = int(values.max(initial=0))
        limits.check(largest, limits.COUNT, f"Too large a count in {name!r}", advice)
        return values.round()


@dataclass(frozen=True)
class OutOfTrials(Response):
    """Reads a number of successes, out of the trials in the column `trials_name`."""

    trials_name: str

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys([*self.expression.columns, self.trials_name]))

    @property
    def mean_label(self) -> str:
        return f"mean {self.expression.text} / {self.trials_name}"

    def trials(self, rows: Rows) -> Floats:
        name, column = self.trials_name, rows.lookup(self.trials_name)
        is_text = isinstance(column, pd.Categorical)
        trials = (
            text_as_numbers(pd.Categorical(column), name, rows) if is_text else np.array(column)
        )
        if (trials == 0).any():
            raise DataError(
                f"{name!r} is zero in {rows.where(trials == 0)}, and a visit with no trials has no "
                f"response. Drop such rows, or set {self.expression.text!r} to missing in them, "
                "which makes them missed visits."
            )
        if (bad := ~(_is_whole(trials) & (trials > 0))).any():
            raise DataError(
                f"Numbers of trials are whole numbers, 1 or more, and {name!r} is not in "
                f"{rows.where(bad)}."
            )
        advice = "For so many, model the logit of the proportion with the normal family."
        limits.check(
            int(trials.max(initial=0)), limits.COUNT, f"Too many trials in {name!r}", advice
        )
        return trials.round()

    def __call__(self, rows: Rows) -> Floats:
        values, trials, name = super().__call__(rows), self.trials(rows), self.expression.text
        if (bad := (values < 0) | ~_is_whole(values)).any():
            advice = ""
            if np.all((values >= 0) & (values <= 1)):
                successes = f"I({name} * {self.trials_name})"
                advice = f" These look like proportions. If they are exact, write {successes}."
            raise DataError(
                f"The response is the number of successes, which is whole and not negative, and "
                f"{name!r} is not in {rows.where(bad)}.{advice}"
            )
        if (bad := values.round() > trials).any():
            raise DataError(
                f"{name!r} is more than the trials, {self.trials_name!r}, in {rows.where(bad)}. "
                "The trials are the successes and the failures together."
            )
        return values.round()


@dataclass(frozen=True)
class Ranks(Response):
    """Reads a binary or ordinal response as its position, from 0, among ordered `levels`."""

    levels: pd.Index
    evaluator: Evaluator

    @classmethod
    def of(cls, study: Study) -> "Ranks":
        evaluator = Evaluator(study.formula.response)
        return cls(study.formula.response, _ordered_levels(study, evaluator), evaluator)

    @property
    def names(self) -> list[str]:
        return [level_name(level) for level in self.levels]

    @property
    def event(self) -> str:
        """The probability that the mean part models, as text such as ``P(y = yes)``."""
        text = self.expression.text
        return f"P({text} = {self.names[1]})" if len(self.levels) == 2 else f"P({text} > c)"

    @property
    def mean_label(self) -> str:
        return self.event

    def __call__(self, rows: Rows) -> Floats:
        if len(rows) == 0:
            return np.zeros(0)
        return codes_in(self.evaluator(rows), self.levels, self.expression.text).astype(float)

    def as_given(self, values: Floats) -> np.ndarray:
        ranks = np.nan_to_num(values).astype(int)
        return np.where(np.isnan(values), np.nan, self.levels.to_numpy()[ranks])


def _is_whole(values: Floats) -> Bools:
    """Return whether each value is a whole number, up to rounding. NaN and infinity are not."""
    with np.errstate(invalid="ignore"):
        return np.abs(values - values.round()) <= 1e-8


def _ordered_levels(study: Study, evaluator: Evaluator) -> pd.Index:
    """Return the response's observed levels in order, and note any level that is unused."""
    name, rows = study.formula.response.text, study.observed_rows
    value = evaluator.ranked(rows)
    if not isinstance(value, pd.Categorical):
        value = pd.Categorical(evaluator.numbers(rows))
    elif not value.ordered:
        value = _give_order(with_used_levels(value), name, rows)
    levels = with_used_levels(value).categories
    if len(levels) < 2:
        raise DataError(
            f"Every response is {level_name(levels[0])}, so neither a probability nor an odds "
            "ratio can be estimated."
        )
    if len(levels) > _MOST_LEVELS:
        raise DataError(
            f"{name!r} has {len(levels):,} distinct values, and an ordinal response may have "
            f"{_MOST_LEVELS}. For a continuous one, use JointModel's normal family, or variogram."
        )
    unused = [level for level in value.categories if level not in levels]
    if len(levels) > 2 and pd.api.types.is_float_dtype(levels) and np.all(levels % 1 == 0):
        # Whole-number scores imply the levels in between, as 1, 2 and 4 imply 3.
        span = np.arange(levels[0], min(levels[-1], levels[0] + _MOST_LEVELS))
        unused = list(np.setdiff1d(span, levels))
    if unused:
        study.notes.append(
            f"No response has the level {listing(map(level_name, unused))}, so it has no cutpoint."
        )
    if len(levels) > 2 and not study.formula.parts["mean"].intercept:
        raise FormulaError(
            "An ordinal response has cutpoints in place of the intercept, so the mean part "
            "can't drop it."
        )
    return levels


def _give_order(factor: pd.Categorical, name: str, rows: Rows) -> pd.Categorical:
    """Order text labels by their numeric values or, if there are just two, with the event last."""
    if np.mean(~np.isnan(spelled_numbers(factor.categories))) > 0.5:
        return pd.Categorical(text_as_numbers(factor, name, rows))
    if len(factor.categories) > 2:
        raise DataError(
            f"{name!r} holds labels ({listing(map(repr, factor.categories))}), and text has no "
            "reliable order. List every level, as in C(y, levels=['low', 'middle', 'high'])."
        )
    event_last = sorted(factor.categories, key=lambda level: str(level).lower() in _EVENTS)
    return factor.reorder_categories(event_last)
