"""What every result shares: named estimates, a printed form, a report and a file."""

import textwrap
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import pandas as pd

from bayes_jmcm.arrays import At, Floats
from bayes_jmcm.core.base import Core
from bayes_jmcm.parameters.components import Components
from bayes_jmcm.parameters.layout import labels
from bayes_jmcm.priors.quantities import Quantity
from bayes_jmcm.priors.specs import PriorSpec
from bayes_jmcm.results.means import contrasts, derived, marginal, stated
from bayes_jmcm.results.means.marginal import Query
from bayes_jmcm.results.means.questions import Question
from bayes_jmcm.results.summaries import variance_components
from bayes_jmcm.results.uncertainty import effective_parameters, estimable
from bayes_jmcm.results.uncertainty.base import Uncertainty

if TYPE_CHECKING:
    from bayes_jmcm.lorelogram.model import Lorelogram
    from bayes_jmcm.model import JointModel

PAGE_WIDTH = 100


class Result(ABC):
    """Estimates of a model's coefficients, with their uncertainty.

    Attributes
    ----------
    model
        The `JointModel` or `Lorelogram` that was fitted.
    """

    model: "JointModel | Lorelogram"
    core: Core

    def __init__(self, model: "JointModel | Lorelogram", uncertainty: Uncertainty) -> None:
        self.model, self.core = model, model.core
        self.uncertainty = uncertainty

    @property
    def n_subjects(self) -> int:
        return self.core.n_subjects

    @property
    @abstractmethod
    def title(self) -> str: ...

    @property
    def facts(self) -> dict[str, str]:
        """The model and the fit, as labelled lines."""
        return {
            "Formula": self.core.study.formula.text,
            "Model": self.core.description,
            "Data": str(self.core.study),
        }

    @property
    def headings(self) -> dict[str, str]:
        """What each group of parameters describes."""
        return {block.name: block.heading for block in self.core.layout}

    @property
    def problems(self) -> list[str]:
        """Reasons to distrust this result. Each was also given as a warning."""
        return []

    @property
    def notes(self) -> list[str]:
        """What was dropped, recoded or corrected on the way to this result."""
        return [*self.core.study.notes, *self.core.aliasing]

    @property
    def params(self) -> dict[str, Any]:
        """Each group of coefficients as a Series by term. A posterior gives its means.

        Where terms are aliased, these are one of the many sets of values that fit equally well.
        """
        # Only the estimates are used, so the intervals' level does not matter.
        return self._by_group(self._estimates(0.95)["estimate"])

    @property
    def edf(self) -> pd.Series:
        """The effective number of parameters, by part and term. With no prior, that is the count.

        It is the term's share of the trace of the covariance times the information. A part whose
        default prior takes away less than half a parameter counts whole.
        """
        return effective_parameters.counts(self.core)

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """Tabulate the estimates with their uncertainty.

        A coefficient that the data don't determine is left blank.

        Parameters
        ----------
        prob : float
            The probability that each interval covers.

        Returns
        -------
        DataFrame
            It is indexed by ``parameter`` and ``term``, and has ``estimate``, its standard error or
            posterior sd ``sd``, and the limits ``lower`` and ``upper``.
        """
        table = self._estimates(prob)
        if aliased := estimable.aliased_coefficients(self.core):
            table.loc[table.index.isin(aliased)] = np.nan
        return table

    def _estimates(self, prob: float) -> pd.DataFrame:
        """Return the table of `summary`, before aliased coefficients are blanked."""
        layout, uncertainty = self.core.layout, self.uncertainty
        blocks = [block for block in layout if block.terms and block.is_summarised]
        tables = []
        for block in blocks:
            if isinstance(block, Components):
                tables.append(variance_components.summarise(block, layout, uncertainty, prob))
                continue
            # Intervals are formed on the linked scale, such as the log, and then transformed back.
            linked = layout.linked(block, uncertainty.points)
            tables.append(uncertainty.summarise(linked, prob, block.natural))
            # A parameter that must be positive, such as nu, gets no test against zero.
            if not block.is_positive:
                tables[-1] = tables[-1].assign(**uncertainty.evidence(linked))
        return pd.concat(tables).set_axis(labels(blocks))

    def vcov(self) -> pd.DataFrame:
        """Return the covariance matrix of the coefficients, without variance components or nu.

        Returns
        -------
        DataFrame
            A square matrix, labelled by ``parameter`` and ``term``.
        """
        layout = self.core.layout
        linear = [b for b in layout if b.terms and b.is_summarised and not b.is_positive]
        index, root = layout.reported(linear, self.uncertainty.spread.T)
        root[:, index.isin(estimable.aliased_coefficients(self.core))] = np.nan
        return pd.DataFrame(root.T @ root, index, index)

    def marginal_means(
        self,
        by: str | Sequence[str] = (),
        *,
        at: At | None = None,
        weights: str = "equal",
        scale: str | None = None,
        prob: float = 0.95,
    ) -> pd.DataFrame:
        """Estimate the mean response in groups. These are least-squares means, as in emmeans.

        Parameters
        ----------
        by : str or list of str
            The columns whose combinations each get a mean. A term such as ``"cut(age, [40, 60])"``
            gives a mean for each of its bins.
        at : dict, optional
            A value, or a list of values, for any column. Other covariates are held at their means,
            and other factors are averaged over. A number with two values counts as a factor. A
            column that is only in ``offset()`` is at its mean in every row.
        weights : {"equal", "proportional", "outer", "counterfactual"}
            How the levels of those other factors count, as in emmeans: equally, as often as their
            combinations occur, or by the product of their own frequencies. ``"counterfactual"``
            averages over the subjects, with all their other columns as they are.
        scale : {"link", "response"}, optional
            The scale on which means are averaged and reported. By default it is the response's for
            continuous responses, and otherwise the link's. An ordinal response has a mean for each
            cutpoint: the probability of lying above it.
        prob : float
            The probability that each interval covers.

        Returns
        -------
        DataFrame
            It has a row for each combination of `by`, with ``estimate``, its standard error or
            posterior sd ``sd``, and the limits ``lower`` and ``upper``. A small-sample correction
            adds ``df``.

        Examples
        --------
        >>> children = bj.datasets.load("orthodont")
        >>> formula = "distance | Subject | age ~ Sex * age + (1 + age | Subject)"
        >>> model = bj.JointModel(formula, children, covariance="independent")
        >>> fit = model.fit_mle(reml=True)
        >>> fit.marginal_means("Sex", at={"age": 14})["estimate"].round(1).to_dict()
        {'Female': 24.1, 'Male': 27.3}
        """
        query = Query.of(by, at, weights, scale)
        return marginal.marginal_means(self.core, self.uncertainty, query, prob)

    def reference_grid(
        self,
        by: str | Sequence[str] = (),
        *,
        at: At | None = None,
        weights: str = "equal",
    ) -> pd.Series:
        """Show the rows that `marginal_means` averages, and their weights.

        Parameters
        ----------
        by : str or list of str
            The columns whose combinations each get a mean, as in `marginal_means`.
        at : dict, optional
            A value, or a list of values, for any column, as in `marginal_means`.
        weights : {"equal", "proportional", "outer", "counterfactual"}
            How the levels of the other factors are averaged, as in `marginal_means`.

        Returns
        -------
        Series
            The weights, indexed by the values of the mean's columns in each row.
        """
        return marginal.reference_grid(self.core, Query.of(by, at, weights))

    def contrast(
        self,
        factor: str,
        by: str | Sequence[str] = (),
        *,
        reference: object = None,
        pairwise: bool = False,
        at: At | None = None,
        weights: str = "equal",
        scale: str | None = None,
        prob: float = 0.95,
        adjust: str | None = None,
        ratio: bool = False,
        null: float | None = None,
        alternative: str = "two-sided",
    ) -> pd.DataFrame:
        """Compare the marginal means between the values of a column, by differences or ratios.

        Parameters
        ----------
        factor : str
            The column whose values are compared, such as the arm. For a numeric column, list its
            values in `at`.
        by : str or list of str
            The columns within whose combinations the comparison is made, such as the visit.
        reference : optional
            The value that each other value is compared with. By default it is the first level.
        pairwise : bool
            Whether to compare every value with every other.
        at : dict, optional
            A value, or a list of values, for any column, as in `marginal_means`.
        weights : {"equal", "proportional", "outer", "counterfactual"}
            How the levels of the other factors are averaged, as in `marginal_means`.
        scale : {"link", "response"}, optional
            The scale on which the means are averaged and reported, as in `marginal_means`.
        prob : float
            The probability that each interval covers.
        adjust : {"holm", "simultaneous"}, optional
            An adjustment for multiplicity, over all the rows of the table. Holm's p-values come
            with Bonferroni's intervals. Simultaneous intervals are from the multivariate t, or are
            a joint band of the draws.
        ratio : bool
            Whether to divide the means on the response's scale, which gives risk and rate ratios.
            A response ``log(y)`` gives ratios of geometric means, and ``scale="link"`` with the
            logit gives odds ratios. A fit's interval is symmetric in the log.
        null : float, optional
            The value that is tested, such as a non-inferiority margin. It is 0 by default, or 1 for
            a ratio.
        alternative : {"two-sided", "greater", "less"}
            The side of `null` that the test looks for. Intervals are always two-sided.

        Returns
        -------
        DataFrame
            It has a row for each contrast within each combination of `by`, with ``estimate``, its
            standard error or posterior sd ``sd``, and the limits ``lower`` and ``upper``. A fit or
            a bootstrap adds ``p_value``, and a small-sample correction adds ``df``. A posterior
            adds ``prob_positive`` for a difference. With `ratio`, `null` or `alternative`, it adds
            the ``probability`` that the contrast is above `null`, or below it for ``"less"``.

        Examples
        --------
        >>> children = bj.datasets.load("orthodont")
        >>> fit = bj.JointModel("distance | Subject | age ~ Sex * C(age)", children).fit_mle()
        >>> fit.contrast("Sex", by="age")["estimate"].round(2).tolist()
        [1.69, 1.59, 2.63, 3.38]
        """
        query = Query.of(by, at, weights, scale)
        question = Question(prob, adjust, null, alternative, is_ratio=ratio)
        table, hypotheses = contrasts.contrast(
            self.core, self.uncertainty, query, question, factor, reference, pairwise
        )
        return self._judged(table, hypotheses)

    def derived(
        self,
        function: Callable[[pd.Series], Any],
        by: str | Sequence[str] = (),
        *,
        at: At | None = None,
        weights: str = "equal",
        scale: str | None = None,
        prob: float = 0.95,
        null: float | None = None,
        alternative: str = "two-sided",
        adjust: str | None = None,
    ) -> pd.DataFrame:
        """Estimate any function of the marginal means, such as a difference of differences.

        A fit uses the delta method. A bootstrap or a posterior applies the function to each of its
        refits or draws.

        Parameters
        ----------
        function : callable
            It takes a Series of means that is indexed as ``marginal_means(by)`` is, and returns a
            number or a Series.
        by : str or list of str
            The columns whose combinations each get a mean, as in `marginal_means`.
        at : dict, optional
            A value, or a list of values, for any column, as in `marginal_means`.
        weights : {"equal", "proportional", "outer", "counterfactual"}
            How the levels of the other factors are averaged, as in `marginal_means`.
        scale : {"link", "response"}, optional
            The scale on which the means are averaged and reported, as in `marginal_means`.
        prob : float
            The probability that each interval covers.
        null : float, optional
            The value that is tested, such as a non-inferiority margin. It is 0 by default.
        alternative : {"two-sided", "greater", "less"}
            The side of `null` that the test looks for. Intervals are always two-sided.
        adjust : {"holm", "simultaneous"}, optional
            An adjustment for multiplicity, as in `contrast`.

        Returns
        -------
        DataFrame
            It has a row for each value that the function returns, with ``estimate``, ``sd``,
            ``lower`` and ``upper``. As in `contrast`, a fit adds ``p_value`` and any ``df``, and a
            posterior adds its probabilities.

        Examples
        --------
        >>> children = bj.datasets.load("orthodont")
        >>> fit = bj.JointModel("distance | Subject | age ~ Sex * C(age)", children).fit_mle()
        >>> growth = fit.derived(lambda mean: 100 * (mean[14] / mean[8] - 1), ["age", "Sex"])
        >>> growth["estimate"].round(1).to_dict()
        {'Female': 13.7, 'Male': 20.1}
        """
        query = Query.of(by, at, weights, scale)
        question = Question(prob, adjust, null, alternative)
        table, gradients = derived.derived(self.core, self.uncertainty, query, question, function)
        return self._judged(table, gradients)

    def _judged(self, table: pd.DataFrame, hypotheses: Floats) -> pd.DataFrame:
        """Return a table of contrasts with any cautions from `_judge_contrasts` in its notes."""
        if cautions := self._judge_contrasts(hypotheses):
            table.attrs["notes"] = [*table.attrs.get("notes", []), *cautions]
        return table

    def _judge_contrasts(self, rows: Floats) -> list[str]:
        """Return cautions about contrasts, each a row of weights on the mean's coordinates.

        `Fit` overrides this, to say when a contrast rests on too few groups.
        """
        return []

    @cached_property
    def stated_priors(self) -> list[Quantity]:
        # These are the marginal means and contrasts whose priors this result has used.
        return self.core.quantities(self._priors_used)

    @property
    def _priors_used(self) -> Mapping[str, PriorSpec]:
        """The priors that the user gave, if this kind of result depends on them."""
        return {}

    def priors_on_means(self, prob: float = 0.95) -> pd.DataFrame:
        """Set each prior of `OnMean` and `OnContrast` beside its posterior, on the link's scale.

        Parameters
        ----------
        prob : float
            The probability that each interval covers.

        Returns
        -------
        DataFrame
            It has a row for each quantity. The columns are ``prior_median``, ``prior_lower`` and
            ``prior_upper``, and then ``estimate``, ``sd``, ``lower`` and ``upper``.
        """
        return stated.table(self.core, self.uncertainty, self.stated_priors, prob)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the result to one netCDF file, which `load` reads back.

        The file holds the columns of data that the model uses, so share it as you would share the
        data.

        Parameters
        ----------
        path : str or path
            The file to write. One that exists is replaced.
        """
        from bayes_jmcm.storage import save

        save(self, Path(path))

    def report(self, path: str | PathLike[str]) -> None:
        """Write a self-contained HTML page with the model, estimates, plots and diagnostics.

        Parameters
        ----------
        path : str or path
            The file to write. One that exists is replaced.
        """
        from bayes_jmcm.report import write_report

        write_report(self, Path(path))

    def tables(self) -> dict[str, pd.DataFrame]:
        """Return the tables of the printed result.

        Returns
        -------
        dict of DataFrame
            The formatted cells of each table, under its heading.
        """
        shown = as_text(self.summary())
        hidden = self._hidden_coefficients()
        shown = shown[~shown.index.isin(hidden)]
        tables = {
            f"{self.headings[group]} ({group})": shown.xs(group).rename_axis(None)
            for group in shown.index.unique("parameter")
        }
        if hidden:
            parts = self.core.parts.items()
            names = {(name, c.name): f"{name}: {c.name}" for name, p in parts for c in p.curves}
            names |= {(b.name, ""): b.curve_label for b in self.core.layout if b.curve_label}
            edf = self.edf[list(names)].map("{:.1f}".format).set_axis(list(names.values()))
            tables["Smooth terms"] = edf.to_frame("effective parameters")
        if self.stated_priors:
            short = {"prior_median": "prior", "prior_lower": "from", "prior_upper": "to"}
            beside = self.priors_on_means().drop(columns="sd").rename(columns=short)
            tables["Priors on means (median and 95% range)"] = as_text(beside.rename_axis(None))
        return tables

    def _hidden_coefficients(self) -> list[tuple[str, str]]:
        """Return the labels that are not printed: a smooth's coefficients mean nothing singly."""
        parts = self.core.parts.items()
        # A part's `curves` are its penalised splines, which a formula writes as s().
        smooths = [
            (name, column) for name, part in parts for c in part.curves for column in c.columns
        ]
        return smooths + list(labels([b for b in self.core.layout if b.curve_label]))

    def __repr__(self) -> str:
        return as_page(self, self.tables(), self.notes)

    def _repr_html_(self) -> str:
        from bayes_jmcm.report import render_summary

        return render_summary(self)

    def _by_group(self, column: pd.Series) -> dict[str, Any]:
        """Split a summary's column into a Series for each parameter, or a float for a scalar."""
        groups = {name: column.xs(name).rename(name) for name in column.index.unique("parameter")}
        # An ordinal response's mean part may have no slopes.
        return {"beta": pd.Series(name="beta", dtype=float)} | {
            name: float(group.iloc[0]) if list(group.index) == [""] else group
            for name, group in groups.items()
        }


class Described(Protocol):
    """Anything that has the head and the foot of a printed page."""

    @property
    def title(self) -> str: ...

    @property
    def facts(self) -> dict[str, str]: ...

    @property
    def problems(self) -> list[str]: ...


def as_page(result: Described, tables: dict[str, pd.DataFrame], notes: list[str]) -> str:
    """Return the printed form of a result: its title and facts, `tables`, `notes` and problems."""
    width = max(map(len, result.facts)) + 2
    lines = [result.title, *(f"  {label:<{width}}{text}" for label, text in result.facts.items())]
    for heading, table in tables.items():
        filled = table.loc[:, (table != "").any()]
        lines += ["", heading, textwrap.indent(filled.to_string(col_space=9), "  ")]
    for label, sentences in (("Note", notes), ("Warning", result.problems)):
        if sentences:
            lines.append("")
        for sentence in sentences:
            lines.append(textwrap.fill(f"{label}: {sentence}", PAGE_WIDTH, subsequent_indent="  "))
    return "\n".join(lines)


def as_text(table: pd.DataFrame, prob: float = 0.95) -> pd.DataFrame:
    """Format a table's numbers as strings, and head its interval limits with their percentages."""
    cells = {name: [_cell(str(name), x) for x in table[name]] for name in table}
    limits = {"lower": f"{50 - 50 * prob:g}%", "upper": f"{50 + 50 * prob:g}%"}
    return pd.DataFrame(cells, table.index).rename(columns=limits)


def _cell(column: str, value: float) -> str:
    """Format one number, with the precision that suits its `column`. NaN is left blank."""
    if np.isnan(value):
        return ""
    if column == "p_value":
        return "<0.0001" if value < 1e-4 else f"{value:.4f}"
    if column in ("r_hat", "prob_positive", "probability"):
        return f"{value:.3f}"
    if column in ("df", "den_df"):
        return f"{value:.1f}"
    if column.startswith(("ess", "num_df")) or 1e3 <= abs(value) < 1e7:
        return f"{value:.0f}"
    return f"{value:#.4g}"
