"""A trial's usual tables: means and differences by visit, and the type III tests."""

import textwrap
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_jmcm.errors import DataWarning, check_choice, listing, warn
from bayes_jmcm.results.base import PAGE_WIDTH, Result, as_page, as_text
from bayes_jmcm.results.fit import Fit
from bayes_jmcm.results.means.marginal import Query
from bayes_jmcm.results.means.questions import Question
from bayes_jmcm.results.uncertainty.base import Draws

_ADJUSTMENTS = {
    None: "They are not adjusted for multiplicity.",
    "holm": "Over all of them, p-values are Holm's and intervals are Bonferroni's.",
    "simultaneous": "Their intervals and p-values hold for all at once, by the multivariate t.",
}
_JOINT_BAND = "Their intervals hold for all at once, as a joint band of the draws."
# What the exponential of a difference is a ratio of, on each link's scale.
_RATIOS = {"logit": "odds ratio", "cloglog": "hazard ratio"}


@dataclass(frozen=True, repr=False)
class TrialTables:
    """From `trial_tables`. Printing it gives the tables as text.

    Attributes
    ----------
    fit : Fit, Bootstrap or Posterior
        The result that the tables are from.
    means, differences : DataFrame
        As `Fit.marginal_means` and `Fit.contrast` give them, with the visits in order of time.
        With `ratio`, `differences` holds the ratios.
    tests : DataFrame or None
        As `Fit.anova` gives them. Only a joint model's `Fit` has them.
    prob, adjust, scale, ratio, null, alternative, weights
        The arguments of `trial_tables`.
    cautions : list of str
        The warnings that were given about how the arm and the visit enter the model.
    """

    fit: Result
    means: pd.DataFrame
    differences: pd.DataFrame
    tests: pd.DataFrame | None
    prob: float
    adjust: str | None
    scale: str
    cautions: list[str]
    ratio: bool = False
    null: float | None = None
    alternative: str = "two-sided"
    weights: str = "equal"

    @property
    def quantity(self) -> str:
        """A label for the means, such as "mean y" or "log of mean y"."""
        core = self.fit.core
        is_mean_itself = self.scale == "response" or core.link == "identity"
        return core.mean_label if is_mean_itself else f"{core.link} of {core.mean_label}"

    @property
    def comparison(self) -> str:
        """A label for the contrasts, such as "difference" or "odds ratio"."""
        if not self.ratio:
            return "difference"
        core = self.fit.core
        if self.scale == "link" and core.link == "cloglog" and "cutpoints" in core.layout.spans:
            # The link is of P(Y > c), where the usual proportional-hazards model has P(Y <= c).
            return "hazard ratio, counting back from the last level"
        if self.scale == "link" and core.link != "identity":
            return _RATIOS.get(core.link, "ratio")
        if core.link in ("logit", "probit", "cloglog"):
            return "risk ratio"
        is_of_logs = core.usual_scale == "response" and core.study.formula.response.log_base
        return "ratio of geometric means" if is_of_logs else "ratio"

    @property
    def notes(self) -> list[str]:
        tables = [table for _, table in self.captioned().values()]
        of_tables = [note for table in tables for note in table.attrs.get("notes", [])]
        # The fit and several tables can have the same note.
        return list(dict.fromkeys([*self.fit.notes, *of_tables, *self.cautions]))

    def captioned(self) -> dict[str, tuple[str, pd.DataFrame]]:
        """Return each table beside its caption, by the table's title.

        Returns
        -------
        dict
            For each title, a caption and a DataFrame of numbers.
        """
        if self.weights == "equal":
            held = f"Covariates are at their means{self._held()}"
            averaged = f"{held}, and other factors' levels count equally."
        else:
            averaged = f"They average over the other columns with {self.weights} weights."
        if self.fit.core.link != "identity":
            averaged = f"They are the {self.quantity}. {averaged}"
        tables = {
            "Least-squares means": (averaged, self.means),
            "Ratios" if self.ratio else "Differences": (self._caption(), self.differences),
        }
        if self.tests is not None:
            tables["Type III tests"] = ("Each term is tested beside all the others.", self.tests)
        return tables

    def as_text(self) -> dict[str, tuple[str, pd.DataFrame]]:
        """Return each table's caption and formatted cells, by the table's title.

        Returns
        -------
        dict
            For each title, a caption and a DataFrame of text.
        """
        names = {"sd": "stderr"} if "p_value" in self.differences else {}
        return {
            title: (text, as_text(table.rename(columns=names), self.prob))
            for title, (text, table) in self.captioned().items()
        }

    def _held(self) -> str:
        """Return the values at which the covariates are held, in brackets, or else no text."""
        by = list(map(str, self.means.index.names[:2]))
        grid = Query.of(by, None, self.weights).grid(self.fit.core)
        columns = {name: grid.rows.columns[name] for name in grid.shown if name not in by}
        held = [
            f"{name} = {column[0]:.4g}"
            for name, column in columns.items()
            if not isinstance(column, pd.Categorical) and np.ptp(column) == 0
        ]
        return f" ({listing(held, 8)})" if held else ""

    def _caption(self) -> str:
        """Return the sentences that say what the contrasts are, and what is asked of them."""
        question = Question(self.prob, self.adjust, self.null, self.alternative, self.ratio)
        side = f"{'below' if self.alternative == 'less' else 'above'} {question.margin:g}"
        sentences = [f"Each is the {self.comparison}."] * (self.comparison.count(" ") > 0)
        if "p_value" not in self.differences:
            column = "prob_positive" if question.is_plain else "probability"
            sentences.append(
                f"The column {column} is the posterior probability that each is {side}."
            )
        elif self.alternative != "two-sided":
            sentences.append(f"Each p-value is one-sided, for the alternative that it is {side}.")
        elif self.null is not None:
            sentences.append(f"Each p-value is two-sided, against {self.null:g}.")
        is_band = self.adjust == "simultaneous" and isinstance(self.fit.uncertainty, Draws)
        return " ".join([*sentences, _JOINT_BAND if is_band else _ADJUSTMENTS[self.adjust]])

    def report(self, path: str | PathLike[str]) -> None:
        """Write the fit's report, with these tables and their plot at its head.

        Parameters
        ----------
        path : str or path
            The file to write. One that exists is replaced.
        """
        from bayes_jmcm.report import write_report

        write_report(self.fit, Path(path), self)

    def __repr__(self) -> str:
        tables = {
            textwrap.fill(f"{title}. {text}", PAGE_WIDTH): table
            for title, (text, table) in self.as_text().items()
        }
        return as_page(self.fit, tables, self.notes)


def trial_tables(
    fit: Result,
    arm: str,
    visit: str | None = None,
    *,
    reference: object = None,
    adjust: str | None = None,
    scale: str = "response",
    prob: float = 0.95,
    ratio: bool = False,
    null: float | None = None,
    alternative: str = "two-sided",
    weights: str = "equal",
) -> TrialTables:
    """Tabulate a trial's least-squares means and differences by visit, and its type III tests.

    The tables have the standard errors and degrees of freedom of `fit`, so pass
    ``fit.kenward_roger()``. A posterior gives probabilities in place of p-values, and no type III
    tests.

    Parameters
    ----------
    fit : Fit, Bootstrap or Posterior
        The result to tabulate.
    arm : str
        The column that holds the arms.
    visit : str, optional
        The column of the formula that labels the visits. By default it is the time.
    reference : optional
        The arm that the others are compared with. By default it is the first.
    adjust : {"holm", "simultaneous"}, optional
        An adjustment for multiplicity, over all arms and visits, as in `Fit.contrast`.
    scale : {"response", "link"}
        The scale of the means and their contrasts.
    prob : float
        The probability that each interval covers.
    ratio : bool
        Whether to give ratios in place of differences, as in `Fit.contrast`.
    null : float, optional
        The value that is tested, such as a non-inferiority margin. It is 0 by default, or 1 for a
        ratio.
    alternative : {"two-sided", "greater", "less"}
        The side of `null` that the test looks for. Intervals are always two-sided.
    weights : {"equal", "proportional", "outer", "counterfactual"}
        How the levels of other factors are averaged, as in `Fit.marginal_means`.

    Returns
    -------
    TrialTables
        Print it, draw it with `plots.trial`, or take its ``means``, ``differences`` and ``tests``.

    Examples
    --------
    >>> children = bj.datasets.load("orthodont")
    >>> formula = "distance | Subject | age ~ Sex * C(age) | C(age) | pair"
    >>> fit = bj.JointModel(formula, children).fit_mle(reml=True).kenward_roger()
    >>> bj.trial_tables(fit, "Sex").differences["p_value"].round(3).tolist()
    [0.075, 0.059, 0.014, 0.001]
    """
    if not isinstance(fit, Result):
        raise ValueError(
            f"trial_tables takes a result, such as that of fit_mle or sample: {type(fit).__name__}"
        )
    study = fit.core.study
    arm = _column(fit, "arm", arm)
    visit = _column(fit, "visit", visit or study.formula.time.columns[0])
    for caution in (cautions := _cautions(fit, arm, visit)):
        warn(caution, DataWarning)
    times = pd.Series(study.visits.time[study.observed])
    mean_time = times.groupby(np.asarray(study.observed_rows.lookup(visit))).mean()

    def in_order(table: pd.DataFrame) -> pd.DataFrame:
        """Sort the rows by their visit's mean time, since labels may sort in another order."""
        row_times = mean_time.reindex(table.index.get_level_values(visit))
        return table.iloc[np.argsort(row_times.to_numpy(), kind="stable")]

    # The tables name what their means are of, so a transformed response needs no caution.
    override = None if scale == fit.core.usual_scale else scale
    question: dict[str, Any] = {"ratio": ratio, "null": null, "alternative": alternative}
    question["weights"] = weights
    differences = fit.contrast(
        arm,
        visit,
        reference=reference,
        adjust=adjust,
        scale=scale if ratio else override,
        prob=prob,
        **question,
    )
    means = fit.marginal_means([visit, arm], weights=weights, scale=override, prob=prob)
    means, differences = in_order(means), in_order(differences)
    tests = fit.anova() if isinstance(fit, Fit) else None
    return TrialTables(fit, means, differences, tests, prob, adjust, scale, cautions, **question)


def _column(fit: Result, role: str, name: str) -> str:
    """Return the formula's column called `name`, ignoring case if only one column then matches.

    `role` is "arm" or "visit", for the error message.
    """
    covariates = fit.core.study.formula.covariates
    in_other_case = [column for column in covariates if column.lower() == str(name).lower()]
    if name not in covariates and len(in_other_case) == 1:
        return in_other_case[0]
    check_choice(f"{role}, which the formula must have,", name, covariates)
    return name


def _cautions(fit: Result, arm: str, visit: str) -> list[str]:
    """Return cautions if the arm is fitted as a number, or the visit does not fix the time."""
    study, terms = fit.core.study, fit.core.mean.coder.terms
    cautions = []
    values = study.observed_rows.lookup(arm)
    # An arm with two numeric values needs no caution, since a line fits any two means.
    is_slope = any(arm in term.measured_columns for term in terms.factors)
    if is_slope and not isinstance(values, pd.Categorical) and len(np.unique(values)) > 2:
        cautions.append(
            f"{arm} is a number in the mean, so its arms lie on one line or curve. For a mean in "
            f"each arm, as SAS's CLASS gives, write C({arm})."
        )
    # A time column with one value in the reference grid is held at its mean at every visit.
    grid = fit.reference_grid(visit).index.to_frame()
    for name in study.formula.time.columns:
        is_in_a_term = fit.core.mean.powers.degree > 0 or name not in study.formula.exposures
        if name != visit and is_in_a_term and name in grid and grid[name].nunique() == 1:
            cautions.append(
                f"{visit} does not determine {name}, so every visit is taken at {name} = "
                f"{grid[name].iloc[0]:.4g}, its mean. For means over time, leave visit out."
            )
    return cautions
