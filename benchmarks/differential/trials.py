"""Simulated trials, before any column is given a spelling."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

FACTORS = ("arm", "site", "stage")
_FEWEST_IN_A_LEVEL = 4


@dataclass(frozen=True)
class Trial:
    """`rows` has every scheduled visit. Its factors, and ``visit``, are codes from 0."""

    rows: pd.DataFrame
    weeks: tuple[int, ...]
    pattern: str


def pick[T](rng: np.random.Generator, options: Sequence[T]) -> T:
    """One option, with its own type, which `rng.choice` would turn into NumPy's."""
    return options[rng.integers(len(options))]


def some[T](rng: np.random.Generator, options: Sequence[T], fewest: int, most: int) -> list[T]:
    """A subset, in its original order."""
    count = rng.integers(fewest, min(most, len(options)) + 1)
    return [options[i] for i in np.sort(rng.permutation(len(options))[:count])]


def simulate(rng: np.random.Generator) -> Trial:
    # gls takes seconds over an unstructured matrix of six visits, so those are the rarest.
    visits = int(rng.choice([3, 4, 5, 6], p=[0.35, 0.35, 0.2, 0.1]))
    count = int(rng.integers(25, 81))
    weeks = np.cumsum(rng.permutation([1, 1, 2, 3, 4, 6])[:visits])
    subjects = _subjects(rng, count)
    rows = subjects.loc[subjects.index.repeat(visits)].reset_index(drop=True)
    rows["visit"] = np.tile(np.arange(visits), count)
    rows["week"] = weeks[rows["visit"]].astype(float)
    rows["load"] = (0.2 * rows["week"] + rows["arm"] + rng.normal(size=len(rows))).round(3)
    rows["y"] = _response(rng, rows, weeks)
    pattern = pick(rng, ["complete", "dropout", "gaps", "gaps"])
    rows["seen"] = _attendance(rng, count, visits, pattern).ravel()
    return Trial(rows, tuple(weeks.tolist()), pattern)


def _subjects(rng: np.random.Generator, count: int) -> pd.DataFrame:
    """One hidden trait drives every column, since weightings differ only if factors correlate."""
    trait = rng.normal(size=count)
    columns = {"id": [f"s{i:02}" for i in range(count)]}
    for name in FACTORS:
        levels = pick(rng, [2, 2, 3, 4])
        spare = count - _FEWEST_IN_A_LEVEL * levels
        sizes = _FEWEST_IN_A_LEVEL + rng.multinomial(spare, rng.dirichlet(np.full(levels, 2.0)))
        ranks = (trait + 1.2 * rng.normal(size=count)).argsort().argsort()
        columns[name] = np.repeat(np.arange(levels), sizes)[ranks]
    columns["baseline"] = np.exp(2 + 0.2 * trait + 0.3 * rng.normal(size=count)).round(3)
    columns["score"] = rng.binomial(6, 1 / (1 + np.exp(-0.5 * trait)))
    return pd.DataFrame(columns)


def _response(rng: np.random.Generator, rows: pd.DataFrame, weeks: np.ndarray) -> np.ndarray:
    mean = 0.3 * rows["baseline"] + 0.3 * rows["score"] + 0.5 * rows["load"]
    for name in FACTORS:
        effects = rng.normal(size=4)[rows[name]]
        mean += effects * (1 + rng.normal() * np.log(rows["week"]) / 2)
    shared, decay = rng.uniform(0, 0.5), rng.uniform(0.3, 0.85)
    correlation = shared + (1 - shared) * decay ** np.abs(np.subtract.outer(weeks, weeks))
    factor = np.exp(rng.normal(0.5, 0.25, len(weeks)))[:, None] * np.linalg.cholesky(correlation)
    errors = rng.normal(size=(len(rows) // len(weeks), len(weeks))) @ factor.T
    return ((mean.to_numpy() + errors.ravel()) * pick(rng, [0.1, 1, 1, 30])).round(5)


def _attendance(rng: np.random.Generator, count: int, visits: int, pattern: str) -> np.ndarray:
    """Shape (subjects, visits). Everyone has a response, and the first subject has them all."""
    seen = np.ones((count, visits), dtype=bool)
    if pattern == "dropout":
        seen[1:, 1:] = np.cumprod(rng.random((count - 1, visits - 1)) > 0.3 / visits, axis=1)
    elif pattern == "gaps":
        seen[1:] = rng.random((count - 1, visits)) > 0.15
        seen[~seen.any(axis=1), 0] = True
    return seen
