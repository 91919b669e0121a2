"""How a model writes its time, and how its mean changes over the visits."""

from dataclasses import dataclass, replace

import numpy as np

from benchmarks.differential import spellings
from benchmarks.differential.records import Term, Variable
from benchmarks.differential.spellings import Spelling
from benchmarks.differential.trials import Trial, pick

_LABELS = ("screening", "day 8", "day 15", "month 2", "follow-up", "end")


@dataclass(frozen=True)
class Timing:
    """The columns that say when a visit is.

    Attributes
    ----------
    time : str
        The formula's time.
    visit : Spelling
        A factor with a level for each visit.
    columns : list of Spelling
        Every column that is needed, `visit` among them.
    term : Term or None
        The mean's term in time. With `degree` there is none, and R gets `powers`.
    variables : list of Variable
        The names by which a query can ask for a time.
    """

    time: str
    visit: Spelling
    columns: list[Spelling]
    term: Term | None
    variables: list[Variable]
    degree: int = 0
    powers: str | None = None

    @property
    def is_by_visit(self) -> bool:
        return self.term == self.visit.term


def draw(rng: np.random.Generator, trial: Trial, unit_steps: bool, has_visit: bool) -> Timing:
    """`unit_steps` asks for times 1, 2, .... `has_visit` says that the variance uses `visit`."""
    counted = ["number", "ordered", "ordered levels"]
    way = pick(rng, counted if unit_steps else [*counted, "week", "week", "date", "date"])
    shape = pick(rng, ["visits", "visits", "curve", "degrees"])
    time_is_label = way.startswith("ordered")
    clock = _clock(trial, "number" if time_is_label else way)
    visit = _visit(rng, trial, way, clock, in_mean=shape == "visits")
    time = visit.term.text if time_is_label else clock.term.text
    columns = [clock, _clock(trial, "week"), visit]

    if shape == "visits":
        variables = [visit.variable]
        if not time_is_label and visit.variable.column != clock.variable.column:
            levels = tuple(map(spellings.plain_level, range(len(trial.weeks))))
            scheduled = _scheduled(clock)
            variables.append(replace(scheduled, plain="visit", plain_values=levels, is_factor=True))
        return Timing(time, visit, columns, visit.term, variables)

    if shape == "curve":
        name = "date" if way == "date" and rng.random() < 0.7 else "week"
        forms = ["{}", "poly({}, 2)", "ns({}, 2)"]
        clock = _clock(trial, name, pick(rng, forms if name == "date" else [*forms, "log({})"]))
    variables = [clock.variable]
    if visit.variable.column == "visit" and (time_is_label or has_visit):
        variables.append(_by_label(visit, clock))
    if shape == "curve":
        return Timing(time, visit, columns, clock.term, variables)
    if time_is_label:
        # Powers of a label could as well be averaged over the visits as taken at their mean.
        variables = [replace(variables[1], needs_setting=True)]
    degree = int(rng.integers(1, min(len(trial.weeks), 4)))
    powers = f"poly({clock.variable.plain}, {degree}, raw = TRUE)"
    return Timing(time, visit, columns, None, variables, degree, powers)


def _clock(trial: Trial, name: str, form: str = "{}") -> Spelling:
    """A numeric time. Its values are the scheduled ones, then one that is off the schedule."""
    rows, weeks = trial.rows, [*map(float, trial.weeks), trial.weeks[-1] - 0.5]
    if name == "date":
        return spellings.dates(rows["week"], weeks, form)
    if name == "week":
        return spellings.covariate(name, rows["week"], weeks, form)
    return spellings.covariate(name, rows["visit"] + 1, [*range(1, len(weeks)), 1.5], form)


def _scheduled(clock: Spelling) -> Variable:
    variable = clock.variable
    return replace(variable, values=variable.values[:-1], plain_values=variable.plain_values[:-1])


def _visit(
    rng: np.random.Generator, trial: Trial, way: str, clock: Spelling, in_mean: bool
) -> Spelling:
    codes, labels = trial.rows["visit"], _LABELS[: len(trial.weeks)]
    if way.startswith("ordered"):
        return spellings.labelled(rng, "visit", codes, labels, way)
    if way != "date" and rng.random() < 0.4:
        return spellings.coded(way, "visit", codes, _scheduled(clock).values)
    # Outside the mean, only the column itself can say in which order a table has the labels.
    label_way = pick(rng, spellings.LABELLED) if in_mean else "ordered"
    return spellings.labelled(rng, "visit", codes, labels, label_way)


def _by_label(visit: Spelling, clock: Spelling) -> Variable:
    """The visit's label as another name for the number that the mean uses."""
    scheduled = _scheduled(clock)
    return replace(visit.variable, plain=scheduled.plain, plain_values=scheduled.plain_values)
