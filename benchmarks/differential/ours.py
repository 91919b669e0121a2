"""The package's answers, through its public interface."""

import warnings
from collections.abc import Callable
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import bayes_jmcm as bj
from benchmarks.differential import models
from benchmarks.differential.records import Case, Model

type Answer = dict[str, Any]


@dataclass(frozen=True)
class Failure:
    """An exception, or a warning other than those about the data."""

    message: str


@dataclass(frozen=True)
class Answers:
    """`maxima` has the ``loglik`` and ``covariance`` of the model, and of any smaller one."""

    maxima: list[Answer]
    answers: list[Answer | Failure]


@dataclass(frozen=True)
class _Fitted:
    fit: Any
    smaller: Any
    table: pd.DataFrame


def answer(case: Case) -> Answers | Failure:
    return _guarded(partial(_answer, case))


def _answer(case: Case) -> Answers:
    fit = _fit(case.model, case.study.data)
    smaller = _fit(case.smaller, case.study.data) if case.smaller else None
    fitted = _Fitted(fit, smaller, case.study.table)
    maxima = [
        {"loglik": one.loglik, "covariance": one.covariance().to_numpy().tolist()}
        for one in (fit, smaller)
        if one is not None
    ]
    calls = [partial(_METHODS[q.method], fitted, **q.arguments) for q in case.queries]
    return Answers(maxima, [_guarded(call) for call in calls])


def _guarded[T](call: Callable[[], T]) -> T | Failure:
    """Every query has an answer, so a refusal is a finding, and must not end the run."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", bj.DataWarning)
        try:
            return call()
        except Exception as error:
            return Failure(f"{type(error).__name__}: {error}")


def _fit(model: Model, data: pd.DataFrame) -> Any:
    return bj.JointModel(data=data, **models.arguments(model)).fit_mle(reml=model.reml)


def _loglik(fitted: _Fitted) -> Answer:
    return {"loglik": fitted.fit.loglik}


def _covariance(fitted: _Fitted) -> Answer:
    return {"covariance": fitted.fit.covariance().to_numpy().ravel()}


def _marginal_means(fitted: _Fitted, **arguments: Any) -> Answer:
    return _columns(fitted.fit.marginal_means(**arguments))


def _contrast(fitted: _Fitted, sandwich: bool = False, **arguments: Any) -> Answer:
    fit = fitted.fit.robust() if sandwich else fitted.fit
    return _columns(fit.contrast(**arguments))


def _wald_test(fitted: _Fitted, **arguments: Any) -> Answer:
    return asdict(fitted.fit.wald_test(**arguments))


def _lr_test(fitted: _Fitted) -> Answer:
    return asdict(fitted.fit.lr_test(fitted.smaller))


def _predict(
    fitted: _Fitted,
    new: list[int],
    history: list[int],
    empty: list[int],
    as_text: bool,
    with_id: bool,
) -> Answer:
    table = fitted.table
    if as_text:
        # Rows typed by hand have lost their categories, which the fit must remember.
        table = table.astype(dict.fromkeys(table.select_dtypes("category").columns, str))
    rows = table.iloc[new].drop(columns=["y"] if with_id else ["y", "id"])
    past = _with_empty_rows(table, history, empty) if history else None
    return _columns(fitted.fit.predict(rows, history=past, parameter_uncertainty=False))


def _log_density(fitted: _Fitted, rows: list[int], empty: list[int]) -> Answer:
    densities = fitted.fit.log_density(_with_empty_rows(fitted.table, rows, empty))
    return _columns(densities.to_frame("log_density"))


def _with_empty_rows(table: pd.DataFrame, rows: list[int], empty: list[int]) -> pd.DataFrame:
    chosen = table.iloc[sorted(rows + empty)].copy()
    chosen.loc[empty, "y"] = np.nan
    return chosen


def _columns(table: pd.DataFrame) -> Answer:
    labels = [key if isinstance(key, tuple) else (key,) for key in table.index]
    return {name: table[name].to_numpy() for name in table} | {"labels": labels}


_METHODS: dict[str, Callable[..., Answer]] = {
    "loglik": _loglik,
    "covariance": _covariance,
    "marginal_means": _marginal_means,
    "contrast": _contrast,
    "wald_test": _wald_test,
    "lr_test": _lr_test,
    "predict": _predict,
    "log_density": _log_density,
}
