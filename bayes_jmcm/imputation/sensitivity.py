"""A trial's main analysis and its sensitivity analyses, as one page."""

import textwrap
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_jmcm.design.columns.levels import level_name
from bayes_jmcm.errors import listing
from bayes_jmcm.imputation.result import Delta, Imputation
from bayes_jmcm.imputation.strategies import STRATEGIES
from bayes_jmcm.imputation.tipping import format_delta
from bayes_jmcm.results.base import PAGE_WIDTH, as_page, as_text
from bayes_jmcm.results.trial import TrialTables

_VARIANCES = {
    "bayes": "Under a reference-based strategy, Rubin's variance is larger than the estimate's "
    "own. It keeps about the information that missing at random would have.",
    "conditional_mean": "The jackknife gives the estimate's own variance, which under a "
    "reference-based strategy is smaller than Rubin's.",
}


@dataclass(frozen=True, repr=False)
class SensitivityTables:
    """From `sensitivity_tables`. Printing it gives the trial's tables, and then these.

    Attributes
    ----------
    trial : TrialTables
        The main analysis.
    imputations : list of Imputation
        One for each strategy.
    differences : DataFrame
        The tables of `Imputation.analyse`, one under another, by ``strategy``.
    tipping_point : DataFrame or None
        That of the first imputation.
    terms, delta
        The arguments of `sensitivity_tables`.
    """

    trial: TrialTables
    imputations: list[Imputation]
    differences: pd.DataFrame
    tipping_point: pd.DataFrame | None
    terms: str
    delta: Delta

    @property
    def notes(self) -> list[str]:
        of_imputations = [note for each in self.imputations for note in each.notes]
        counts = self.trial.fit.n_subjects, self.imputations[0].n_subjects
        if counts[0] != counts[1]:
            of_imputations.append(
                "The main analysis has {:,} subjects, and the imputation has {:,}.".format(*counts)
            )
        return list(dict.fromkeys([*self.trial.notes, *of_imputations]))

    @property
    def problems(self) -> list[str]:
        """Reasons to distrust an imputation, which the main analysis does not have too."""
        found = dict.fromkeys(problem for each in self.imputations for problem in each.problems)
        return [f"In the imputation: {x}" for x in found if x not in self.trial.fit.problems]

    def as_text(self) -> dict[str, tuple[str, pd.DataFrame]]:
        """Return each table's caption and formatted cells, by the table's title.

        Returns
        -------
        dict
            For each title, a caption and a DataFrame of text.
        """
        first = self.imputations[0]
        used = " ".join(each.strategy for each in self.imputations).split()
        names = [f"{name} is {meaning}." for name, meaning in STRATEGIES.items() if name in used]
        analysis = [
            f"The last visit is analysed by least squares on {self.terms}, after imputation by "
            f"{first.facts['Method']}.",
            *names,
            *(
                f"Imputed values in {arm} get a delta of {x}."
                for arm, x in (self.delta or {}).items()
            ),
            _VARIANCES[first.method],
        ]
        events = f"The events of the first imputation, by strategy, are: {first.facts['Events']}."
        tables = {
            "Dropout by arm": (
                "These are counts of responses. Each is in one column: the first two are before "
                f"the subject's event, if any, and the last two are from it on. {events}",
                first.pattern.astype(str),
            ),
            "Sensitivity to dropout": (" ".join(analysis), self._formatted(self._beside_main())),
        }
        if (tipping := self.tipping_point) is not None:
            arms = list(tipping.columns[: tipping.columns.get_loc("estimate")])
            by_delta = tipping.loc[:, :"p_value"].drop(columns="df").droplevel(0)
            by_delta = by_delta.set_index(arms, append=True)
            by_delta = by_delta.rename_axis(["contrast", *(f"delta of {arm}" for arm in arms)])
            text = (
                f"Under {first.strategy}, each delta is added to the values imputed after an event."
            )
            for contrast, tips in tipping.attrs.get("tips_at", {}).items():
                where = (
                    f"at {listing(map(format_delta, tips))}" if tips else "nowhere in this range"
                )
                text += f" The conclusion for {contrast} changes {where}."
            tables["Tipping point"] = (
                text,
                self._formatted(by_delta.sort_index(level=0, sort_remaining=False, kind="stable")),
            )
        return tables

    def report(self, path: str | PathLike[str]) -> None:
        """Write the trial's report, with the sensitivity analysis after the main one.

        Parameters
        ----------
        path : str or path
            The file to write. One that exists is replaced.
        """
        from bayes_jmcm.report import write_report

        write_report(self.trial.fit, Path(path), self.trial, self)

    def __repr__(self) -> str:
        both = self.trial.as_text() | self.as_text()
        tables = {
            textwrap.fill(f"{title}. {text}", PAGE_WIDTH): table
            for title, (text, table) in both.items()
        }
        warnings = (textwrap.fill(f"Warning: {problem}", PAGE_WIDTH) for problem in self.problems)
        return "\n".join([as_page(self.trial.fit, tables, self.notes), *warnings])

    def _beside_main(self) -> pd.DataFrame:
        """Return each analysis's rows for the last visit, with the main analysis's first."""
        main, imputed = self.trial.differences, self.differences
        rows = {"main": main.xs(main.index[-1][0])}
        at_last = imputed.xs(imputed.index[-1][1], level=1)
        rows |= {name: at_last.xs(name) for name in at_last.index.unique(0)}
        table = pd.concat(rows, names=["analysis"])
        return table[list(dict.fromkeys([*imputed.columns, *main.columns]))]

    def _formatted(self, table: pd.DataFrame) -> pd.DataFrame:
        table = table.drop(columns="mcse_sd", errors="ignore").replace({"df": {np.inf: np.nan}})
        return as_text(table.dropna(axis=1, how="all"), self.trial.prob).rename(level_name)


def sensitivity_tables(
    trial: TrialTables,
    imputations: Imputation | Sequence[Imputation],
    terms: str,
    *,
    delta: Delta = None,
    deltas: Mapping[Any, Iterable[float]] | None = None,
) -> SensitivityTables:
    """Set the analyses of imputed data beside a trial's main analysis, to print or to report.

    Parameters
    ----------
    trial : TrialTables
        The main analysis, from `trial_tables`. Its `prob`, `null` and `alternative` are used for
        all, but not its adjustment for multiplicity.
    imputations : Imputation or list of them
        One for each strategy, by one method. `Imputation.under` makes them without a refit.
    terms : str
        The arm and any covariates, such as ``"arm + baseline"``, as in `Imputation.analyse`.
    delta : dict, optional
        Amounts to add to the imputed values, by arm, as in `Imputation.analyse`.
    deltas : dict, optional
        A grid for the first imputation's `Imputation.tipping_point`, in place of `delta`.

    Returns
    -------
    SensitivityTables
        Print it, or write it to a page with its ``report``.
    """
    listed = [imputations] if isinstance(imputations, Imputation) else list(imputations)
    if (
        len({each.strategy for each in listed}) < len(listed)
        or len({x.method for x in listed}) != 1
    ):
        raise ValueError(
            "Give one imputation for each strategy, and use one method for all. These are "
            f"{listing(f'{each.strategy} by {each.method}' for each in listed)}. A strategy in the "
            "table of events overrides the one that is asked for."
        )
    main_study = trial.fit.core.study
    for each in listed:
        texts = [study.formula.response.text for study in (main_study, each.fit.core.study)]
        if "".join(texts[0].split()) != "".join(texts[1].split()):
            raise ValueError(
                f"The main analysis is of {texts[0]}, and an imputation of {texts[1]}."
            )
    if trial.ratio or (trial.scale == "link" and trial.fit.core.link != "identity"):
        raise ValueError(
            "Imputed data are analysed as differences on the response's scale, so the main "
            "analysis must be too: ask it for no ratio. If the response is a log, the exponential "
            "of each difference and of its limits is a ratio of geometric means."
        )
    asked: dict[str, Any] = {
        "prob": trial.prob,
        "null": trial.null,
        "alternative": trial.alternative,
    }
    tables = {each.strategy: each.analyse(terms, delta=delta, **asked) for each in listed}
    main = set(trial.differences.index.unique(-1))
    if any(set(table.index.unique(-1)) != main for table in tables.values()):
        raise ValueError("The main analysis and the imputations must have the same reference arm.")
    tipping = None if deltas is None else listed[0].tipping_point(terms, deltas, **asked)
    differences = pd.concat(tables, names=["strategy"])
    return SensitivityTables(trial, listed, differences, tipping, terms, delta)
