"""What the scripts share: their options, their printing, and Pan and Pan's two kinds of table."""

from argparse import ArgumentParser
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

import bayes_jmcm as bj

PUBLISHED = Path(__file__).parent / "published"


@dataclass(frozen=True)
class Options:
    quick: bool
    cores: int | None

    @classmethod
    def parse(cls, description: str | None) -> "Options":
        parser = ArgumentParser(description=description)
        parser.add_argument("--quick", action="store_true", help="a shorter run, for testing")
        parser.add_argument("--cores", type=int, help="chains to run at once (default: all)")
        return cls(**vars(parser.parse_args()))

    @property
    def sampling(self) -> dict[str, Any]:
        # Quick mode keeps all the draws: they take seconds, and fewer make R-hat too noisy to read.
        return {"cores": self.cores, "random_seed": 1, "progressbar": False}


def show(title: str, table: pd.DataFrame, digits: str = ".4f") -> None:
    """Print a title, then a table with no blank line or cell, so that a program can read it."""
    table = table if table.index.names == [None] else table.reset_index()
    text = table.to_string(index=False, float_format=lambda x: f"{x:z{digits}}", na_rep="NA")
    print(f"{title}\n{text}\n", flush=True)


def pan_pan_maxima(name: str, formula: str, data: pd.DataFrame, quick: bool) -> pd.DataFrame:
    """Refit the rows of Pan and Pan's Table 1 or 2: in quick mode, the first two triples."""
    table = pd.read_csv(PUBLISHED / "pan_pan_2017.csv")
    table = table[table["data"] == name].iloc[: 6 if quick else None]
    fits = [
        bj.JointModel(formula, data, degrees=(p, d, q), covariance=covariance).fit_mle()
        for covariance, p, d, q in table[["covariance", "p", "d", "q"]].itertuples(index=False)
    ]
    table = table.assign(
        loglik=[fit.jmcm_loglik for fit in fits], bic=[fit.jmcm_bic for fit in fits]
    )
    table["difference"] = table["loglik"] - table["published"]
    columns = ["published", "loglik", "difference", "published_bic", "bic"]
    return table.set_index(["covariance", "p", "d", "q"])[columns]


def pan_pan_coefficients(name: str, formula: str, data: pd.DataFrame) -> pd.DataFrame:
    """The coefficients that Pan and Pan's section 3 prints, beside ours."""
    printed = pd.read_csv(PUBLISHED / "pan_pan_2017_coefficients.csv")
    tables = []
    for (covariance, p, d, q), own in printed[printed["data"] == name].groupby(
        ["covariance", "p", "d", "q"], sort=False
    ):
        fit = bj.JointModel(formula, data, degrees=(p, d, q), covariance=covariance).fit_mle()
        places = list(zip(own["parameter"], own["power"], strict=True))
        estimates, errors = fit.params, fit.stderr()
        tables.append(
            own.drop(columns="data").assign(
                estimate=[estimates[part].iloc[power] for part, power in places],
                stderr=[errors[part].iloc[power] for part, power in places],
            )
        )
    return pd.concat(tables)


def beside_fit(posterior: Any, fit: Any) -> pd.DataFrame:
    """A posterior's summary, with a point fit's estimates and errors on its left."""
    point = fit.summary()[["estimate", "stderr"]].rename(columns={"estimate": "fit"})
    table = point.join(posterior.summary().rename(columns={"estimate": "mean"}))
    table["ess_bulk"] = table["ess_bulk"].round().astype(int)
    # With no spaces and no blanks in the labels, every printed row has the same number of words.
    table = table.rename(index=lambda term: term.replace(" ", "") or "-", level="term")
    return table.drop(columns="ess_tail")
