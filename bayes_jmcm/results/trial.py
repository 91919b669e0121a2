"""A trial's usual tables: means and differences by visit, and the type III tests."""

from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd

from bayes_jmcm.errors import DataWarning, check_choice, warn
from bayes_jmcm.results.base import as_page, as_text
from bayes_jmcm.results.fit import Fit

_ADJUSTMENTS = {
    None: "They are not adjusted for multiplicity.",
    "holm": "Over all of them, p-values are Holm's and intervals are Bonferroni's.",
    "simultaneous": "Their intervals and p-values hold for all at once, by the multivariate t.",
}


@dataclass(frozen=True, repr=False)
class TrialTables:
    """From `trial_tables`. Printing it gives the three tables as text.

    Attributes
    ----------
    means, differences : DataFrame
        As `Fit.marginal_means` and `Fit.contrast` give them, with the visits in order of time.
    tests : DataFrame
        As `Fit.anova` gives them.
    """

    fit: Fit
    means: pd.DataFrame
    differences: pd.DataFrame
    tests: pd.DataFrame
    prob: float
    adjust: str | None
    scale: str
    cautions: list[str]

    @property
    def quantity(self) -> str:
        """What the means are of."""
        core = self.fit.core
        mean = getattr(core.design.coding, "event", f"mean {core.study.formula.response.text}")
        return (
            mean
            if self.scale == "response" or core.link == "identity"
            else f"{core.link} of {mean}"
        )

    @property
    def notes(self) -> list[str]:
        return [*self.fit.notes, *self.tests.attrs["notes"], *self.cautions]

    def as_text(self) -> dict[str, tuple[str, pd.DataFrame]]:
        """Under each table's title, a sentence on it and its cells."""
        averaged = "Covariates are at their means, and other factors' levels count equally."
        if self.fit.core.link != "identity":
            averaged = f"They are the {self.quantity}. {averaged}"
        tables = {
            "Least-squares means": (averaged, self.means),
            "Differences": (_ADJUSTMENTS[self.adjust], self.differences),
            "Type III tests": ("Each term is tested beside all the others.", self.tests),
        }
        return {
            title: (text, as_text(table.rename(columns={"sd": "stderr"}), self.prob))
            for title, (text, table) in tables.items()
        }

    def report(self, path: str | PathLike[str]) -> None:
        """Write the fit's report, with these tables and their plot at its head."""
        from bayes_jmcm.report import write_report

        write_report(self.fit, Path(path), self)

    def __repr__(self) -> str:
        tables = {f"{title}. {text}": table for title, (text, table) in self.as_text().items()}
        return as_page(self.fit, tables, self.notes)


def trial_tables(
    fit: Fit,
    arm: str,
    visit: str | None = None,
    *,
    reference: object = None,
    adjust: str | None = None,
    scale: str = "response",
    prob: float = 0.95,
) -> TrialTables:
    """Least-squares means and differences of the arms at each visit, and type III tests.

    They have the fit's errors and degrees of freedom, so pass ``fit.kenward_roger()``. `visit` is a
    column of the formula, by default the time. Other arguments are as in `Fit.contrast`.
    """
    if not isinstance(fit, Fit):
        raise ValueError("trial_tables takes a fit from fit_mle, as it has type III tests.")
    study = fit.core.study
    arm, visit = (
        _column(fit, "arm", arm),
        _column(fit, "visit", visit or study.formula.time.columns[0]),
    )
    for caution in (cautions := _cautions(fit, arm, visit)):
        warn(caution, DataWarning)
    times = pd.Series(study.visits.time[study.observed])
    usual_time = times.groupby(np.asarray(study.observed_rows.lookup(visit))).mean()

    def in_order(table: pd.DataFrame) -> pd.DataFrame:
        own = usual_time.reindex(table.index.get_level_values(visit))
        return table.iloc[np.argsort(own.to_numpy(), kind="stable")]

    differences = fit.contrast(
        arm, visit, reference=reference, adjust=adjust, scale=scale, prob=prob
    )
    means = fit.marginal_means([visit, arm], scale=scale, prob=prob)
    return TrialTables(
        fit, in_order(means), in_order(differences), fit.anova(), prob, adjust, scale, cautions
    )


def _column(fit: Fit, role: str, name: str) -> str:
    known = fit.core.study.formula.covariates
    in_other_case = [own for own in known if own.lower() == str(name).lower()]
    if name not in known and len(in_other_case) == 1:
        return in_other_case[0]
    check_choice(f"{role}, which the formula must have,", name, known)
    return name


def _cautions(fit: Fit, arm: str, visit: str) -> list[str]:
    study, terms, found = fit.core.study, fit.core.mean.coder.terms, []
    values = study.observed_rows.lookup(arm)
    is_slope = any(arm in term.measured_columns for term in terms.factors)
    if is_slope and not isinstance(values, pd.Categorical) and len(np.unique(values)) > 2:
        found.append(
            f"{arm} is a number in the mean, so its arms lie on one line or curve. For a mean in "
            f"each arm, as SAS's CLASS gives, write C({arm})."
        )
    grid = fit.reference_grid(visit).index.to_frame()
    for name in study.formula.time.columns:
        if name != visit and name in grid and grid[name].nunique() == 1:
            found.append(
                f"{visit} does not fix {name}, so every visit is taken at {name} = "
                f"{grid[name].iloc[0]:.4g}, its mean. For means over time, leave visit out."
            )
    return found
