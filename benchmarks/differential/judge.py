"""Hand cases to R, and read its answers."""

import json
import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from benchmarks.differential import models, ours
from benchmarks.differential.records import Case

_PACKAGES = ("nlme", "emmeans", "clubSandwich", "jsonlite")


class RError(RuntimeError):
    """R is not there, lacks a package, or stopped."""


def check_installed(packages: Sequence[str] = _PACKAGES) -> None:
    if shutil.which("Rscript") is None:
        raise RError(f"This needs Rscript on the PATH, with the packages {', '.join(packages)}.")
    absent = "cat(Filter(function(p) !nzchar(system.file(package = p)), commandArgs(TRUE)))"
    if names := _rscript("-e", absent, *packages).split():
        raise RError(f"R lacks {', '.join(names)}. Install with install.packages().")


def answer(
    cases: Sequence[Case], answers: Sequence[ours.Answers | ours.Failure], loglik_tolerance: float
) -> list[dict[str, Any]]:
    """For each case a ``status``, with ``answers`` if it is "fitted" and a ``message`` if not."""
    plain = [_plain(case, own) for case, own in zip(cases, answers, strict=True)]
    return through("judge.R", plain, Path(__file__).parent, loglik_tolerance)


def through(script: str, cases: Sequence[dict[str, Any]], *more: object) -> list[dict[str, Any]]:
    """What a script writes, given a file of cases, one for its answers, and `more` arguments."""
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "cases.jsonl"), Path(folder, "answers.jsonl")
        source.write_text("".join(json.dumps(case) + "\n" for case in cases))
        _rscript(*map(str, (Path(__file__).with_name(script), source, target, *more)))
        return [json.loads(line) for line in target.read_text().splitlines()]


def _plain(case: Case, own: ours.Answers | ours.Failure) -> dict[str, Any]:
    table = case.study.plain
    fits = [
        {"formula": models.plain_formula(model), "structure": model.structure, "reml": model.reml}
        for model in (case.model, case.smaller)
        if model is not None
    ]
    if isinstance(own, ours.Answers):
        fits = [fit | {"claim": claim} for fit, claim in zip(fits, own.maxima, strict=True)]
    return {
        "columns": {name: table[name].tolist() for name in table},
        "levels": {n: table[n].cat.categories.tolist() for n in table.select_dtypes("category")},
        "follows": case.study.follows,
        "fits": fits,
        "queries": [{"method": query.method, **query.plain} for query in case.queries],
    }


def _rscript(*arguments: str) -> str:
    done = subprocess.run(["Rscript", *arguments], capture_output=True, text=True, check=False)
    if done.returncode:
        raise RError(f"R stopped:\n{done.stderr}")
    return done.stdout
