"""Real data sets as tables of ``y``, ``id`` and ``t``, and their held-out density."""

import io
import shutil
import subprocess
import zlib
from typing import Any

import numpy as np
import pandas as pd

import bayes_jmcm as bj


def load(name: str, columns: list[str], folds: int) -> pd.DataFrame:
    """Return one of our data sets, or R's ``package::name``, with a random ``fold`` by subject.

    `columns` names the response, the subject and the time. The subject may join columns by ":".
    """
    if "::" in name:
        package, _, table_name = name.partition("::")
        command = f'data({table_name}, package="{package}"); write.csv({table_name})'
        table = pd.read_csv(io.StringIO(rscript("-e", command)))
    else:
        table = bj.datasets.load(name)
    response, ids, time = columns
    subject = pd.factorize(table[ids.split(":")].astype(str).agg(":".join, axis=1))[0]
    order = np.random.default_rng(zlib.crc32(name.encode())).permutation(subject.max() + 1)
    y = np.sqrt(table[response]) if name == "cd4" else table[response]
    values = {"y": y, "id": subject + 1, "t": table[time], "fold": order[subject] % folds}
    return pd.DataFrame(values).dropna()


def held_out(
    data: pd.DataFrame, method: str, formula: str, options: dict[str, Any], sampling: dict[str, Any]
) -> pd.Series:
    """Return each subject's log density under a fit to the other folds.

    `sampling` has the arguments of ``sample``. A fit that fails or does not converge gives NaN.
    """
    pieces = []
    for fold, left_out in data.groupby("fold"):
        model = bj.JointModel(formula, data[data["fold"] != fold], **options)
        try:
            result = getattr(model, method)(**(sampling if method == "sample" else {}))
        except bj.DataError:
            result = None
        if result is not None and getattr(result, "converged", True):
            pieces.append(result.log_density(left_out))
        else:
            pieces.append(pd.Series(np.nan, left_out["id"].unique()))
    return pd.concat(pieces)


def rscript(*arguments: str) -> str:
    if shutil.which("Rscript") is None:
        raise RuntimeError("This study needs Rscript, with nlme, lme4, MASS and geepack.")
    return subprocess.run(
        ["Rscript", *arguments], capture_output=True, text=True, check=True
    ).stdout
