"""What is generated. Each record says one thing twice: as a user might, and in R's plain form."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd


@dataclass(frozen=True)
class Variable:
    """A column that a query can name.

    Attributes
    ----------
    column, plain : str
        Its name in our data, and the column that it sets in R's.
    values, plain_values : tuple
        A factor's levels in the fit's order, or some values of a covariate.
    is_factor : bool
        Whether it has levels, so that `by` needs no `at`.
    is_labelled : bool
        Whether tables label it by `values`. The labels of bins and dates are left open.
    needs_setting : bool
        Whether every query must name it, as it has no plain default.
    bins : str or None
        The term that makes bins of it, which names them all where `at` gives no values.
    """

    column: str
    plain: str
    values: tuple[Any, ...]
    plain_values: tuple[Any, ...]
    is_factor: bool
    is_labelled: bool = True
    needs_setting: bool = False
    bins: str | None = None


@dataclass(frozen=True)
class Term:
    """A term of the mean, and the plain columns that it uses."""

    text: str
    plain: str
    uses: frozenset[str]

    def times(self, other: "Term") -> "Term":
        return Term(
            f"{self.text}:{other.text}", f"{self.plain}:{other.plain}", self.uses | other.uses
        )


@dataclass(frozen=True)
class Model:
    """One model, less its data.

    Attributes
    ----------
    time, visit : str
        How the formula writes the time, and the factor with a level for each visit.
    terms : tuple of Term
        Main effects come first, which is the order in which R numbers them.
    powers : str or None
        R's term for what `degree` adds to the mean.
    """

    time: str
    visit: str
    terms: tuple[Term, ...]
    degree: int
    powers: str | None
    structure: str
    covariance: str
    missing: str
    reml: bool


@dataclass(frozen=True)
class Study:
    """Every scheduled visit of every subject, missed or not, by subject and then by time.

    Attributes
    ----------
    table, plain : DataFrame
        The same rows as we and as R get them. `plain` has ``seen``, true if there is a response.
    data : DataFrame
        What we fit: `table` with its missed visits emptied or left out, perhaps shuffled.
    variables : tuple of Variable
        Two with the same `plain` are two names for one thing, such as a visit's label and week.
    follows : dict
        For each plain covariate that a factor of the mean fixes, that factor.
    """

    table: pd.DataFrame
    plain: pd.DataFrame
    data: pd.DataFrame
    variables: tuple[Variable, ...]
    follows: dict[str, str]
    description: str


@dataclass(frozen=True)
class Query:
    """One question about a fit.

    Attributes
    ----------
    method : str
        The key of the function that answers it, on both sides.
    kind : str
        The row of the report under which it is counted.
    arguments, plain : dict
        What our function gets, and what R's gets.
    labels : list of tuple, optional
        The index that our table must have. None stands for any label.
    """

    method: str
    kind: str
    arguments: dict[str, Any] = field(default_factory=dict)
    plain: dict[str, Any] = field(default_factory=dict)
    labels: list[tuple[str | None, ...]] | None = None


@dataclass(frozen=True)
class Case:
    """A model with its data and queries. `smaller` is nested in it, for a likelihood ratio."""

    index: int
    study: Study
    model: Model
    smaller: Model | None
    queries: tuple[Query, ...]


def label(value: Any) -> str:
    """A level as a contrast's name has it: ``2`` for 2.0."""
    return f"{value:.12g}" if isinstance(value, float) else str(value)
