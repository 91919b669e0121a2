"""The interval and the test of any quantity, written once for every kind of result."""

import math
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd

from bayes_jmcm.arrays import Bools, Floats
from bayes_jmcm.errors import check_choice
from bayes_jmcm.results.uncertainty.base import Draws, Uncertainty, check_probability
from bayes_jmcm.results.uncertainty.multiplicity import check_enough_draws, holm

ALTERNATIVES = ("two-sided", "greater", "less")
# The columns in which a table says how strong the evidence is.
EVIDENCE = ["p_value", "prob_positive", "probability"]


@dataclass(frozen=True)
class Estimands:
    """Some quantities at each of a result's points, on the scale on which they are tested.

    Attributes
    ----------
    values : shape (points, quantities)
        A column of NaN stands for a quantity that has no value. Its row of the table is blank.
    is_logged : bool, or shape (quantities,)
        Whether a column holds the log of the quantity that is reported.
    """

    values: Floats
    is_logged: Bools | bool = False

    def reported(self, values: Floats) -> Floats:
        """Convert values from the scale of the tests to the scale that is reported."""
        with np.errstate(over="ignore"):
            return np.where(self.is_logged, np.exp(values), values)

    def only(self, is_kept: Bools) -> "Estimands":
        is_logged = np.broadcast_to(self.is_logged, len(is_kept))
        return Estimands(self.values[:, is_kept], is_logged[is_kept])


@dataclass(frozen=True)
class Question:
    """The arguments of `Result.contrast` that say which interval and which test are wanted."""

    prob: float
    adjust: str | None
    null: float | None
    alternative: str
    is_ratio: bool = False

    def __post_init__(self) -> None:
        check_probability(self.prob)
        check_choice("alternative", self.alternative, ALTERNATIVES)
        if self.adjust is not None:
            check_choice("adjust", self.adjust, ("holm", "simultaneous"))
        if not isinstance(self.is_ratio, bool | np.bool_):
            raise ValueError(f"ratio must be True or False: {self.is_ratio!r}")
        if self.null is None:
            return
        if not isinstance(self.null, Real) or not math.isfinite(self.null):
            raise ValueError(f"null must be one finite number: {self.null!r}")
        if self.is_ratio and self.null <= 0:
            raise ValueError(f"A ratio's null must be positive, such as 1 or 0.8: {self.null!r}")

    @property
    def margin(self) -> float:
        """The value that is tested: `null`, or else the one that means no effect."""
        return float(self.is_ratio if self.null is None else self.null)

    @property
    def is_plain(self) -> bool:
        """Whether this is only the usual question, of a difference from zero on either side."""
        return self.null is None and self.alternative == "two-sided" and not self.is_ratio

    def answer(
        self, uncertainty: Uncertainty, estimands: Estimands, is_tested: Bools
    ) -> pd.DataFrame:
        """Return each quantity's estimate, limits and evidence.

        Only the quantities marked by `is_tested` count toward an adjustment for multiplicity.
        """
        has_value = ~np.isnan(estimands.values).all(axis=0)
        table = self._table(uncertainty, estimands, adjust=None)
        if self.adjust and (is_tested := is_tested & has_value).any():
            adjusted = self._table(uncertainty, estimands.only(is_tested), self.adjust)
            table.loc[is_tested, adjusted.columns] = adjusted.set_axis(np.flatnonzero(is_tested))
        table.loc[~has_value] = np.nan
        return table

    def _table(
        self, uncertainty: Uncertainty, estimands: Estimands, adjust: str | None
    ) -> pd.DataFrame:
        """Return the table for all of the `estimands`, with any multiplicity adjustment."""
        values, is_one_sided = estimands.values, self.alternative != "two-sided"
        null = np.where(
            estimands.is_logged, np.log(self.margin if self.is_ratio else 1), self.margin
        )
        # A one-sided test looks for a positive excess, so "less" changes the sign.
        sign = -1 if self.alternative == "less" else 1
        excess = sign * (values - null)
        table = uncertainty.summarise(values, self.prob, estimands.reported)
        evidence = uncertainty.evidence(excess, is_one_sided)
        if "prob_positive" in evidence and not self.is_plain:
            # Every ratio is positive, so that probability is given only for other quantities.
            positive = {} if self.is_ratio else uncertainty.evidence(values)
            evidence = positive | {"probability": evidence["prob_positive"]}
        table = table.assign(**evidence)
        if adjust is None:
            return table
        if adjust == "holm" and "p_value" not in table:
            raise ValueError(
                "Holm's method adjusts p-values, and a posterior has none. Use "
                'adjust="simultaneous".'
            )
        if isinstance(uncertainty, Draws):
            check_enough_draws(len(uncertainty.draws), len(table), self.prob)
        if adjust == "holm":
            # Holm's method has no simple intervals of its own, so these are Bonferroni's.
            lower, upper = uncertainty.limits(values, 1 - (1 - self.prob) / len(table))
            table["p_value"] = holm(table["p_value"].to_numpy())
        else:
            joint = uncertainty.simultaneous(excess, self.prob, is_one_sided)
            lower, upper = np.sort([null + sign * joint.pop(end) for end in ("lower", "upper")], 0)
            table = table.assign(**joint)
        return table.assign(lower=estimands.reported(lower), upper=estimands.reported(upper))
