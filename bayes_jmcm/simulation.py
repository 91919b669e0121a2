"""Data from known parameters, and studies that repeat a simulation."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_jmcm.arrays import Data, Seed
from bayes_jmcm.core.mixed import adapted
from bayes_jmcm.covariance import Covariance, as_parametrization
from bayes_jmcm.data.frames import as_frame
from bayes_jmcm.design.formula import parse_formula
from bayes_jmcm.design.joint import PART_NAMES, JointDesign
from bayes_jmcm.errors import ConvergenceWarning, FormulaError, check_choice
from bayes_jmcm.families.components import component_blocks
from bayes_jmcm.families.student_t import StudentT
from bayes_jmcm.parallel import run_tasks, spawn_seeds
from bayes_jmcm.parameters.block import by_term
from bayes_jmcm.threads import handling


def simulate(
    formula: str,
    params: Mapping[str, Any],
    schedule: Data = None,
    *,
    subjects: int | None = None,
    times: Sequence[float] | None = None,
    degrees: tuple[int, int, int] | None = None,
    covariance: Covariance = "hpc",
    link: str = "identity",
    max_lag: float | None = None,
    weights: str | None = None,
    random_seed: Seed = None,
) -> pd.DataFrame:
    """Draw a data set from given parameters.

    Parameters
    ----------
    formula : str
        As for `JointModel`. The response must be a plain column name.
    params : dict
        ``"beta"``, ``"lambda"`` and ``"gamma"``, in the terms' order or as Series by term. With
        ``"nu"`` the errors are multivariate t. Random effects need their sds and correlations as
        ``"random"``, in a fit's order, and ``"nugget"`` is the sd of a measurement error.
    schedule : DataFrame, optional
        The ids, times and covariates. Or give a number of `subjects` and their common `times`. Each
        subject's covariance is built on just their rows, so take missed visits out afterwards.

    Examples
    --------
    >>> truth = {"beta": [10, 2], "lambda": [0], "gamma": [0.8]}
    >>> bj.simulate("y | id | week ~ week", truth, subjects=50, times=[0, 2, 6]).shape
    (150, 3)
    """
    check_choice("link", link, ("identity", "log"))
    parsed = parse_formula(formula, PART_NAMES)
    response = parsed.response.text.strip("`")
    if parsed.response.columns != [response]:
        raise FormulaError(
            f"To simulate, the response must be a column name, not {parsed.response.text!r}."
        )
    if schedule is None and subjects is not None and times is not None:
        grid = pd.MultiIndex.from_product([range(1, subjects + 1), times])
        schedule = grid.to_frame(index=False, name=[parsed.subject[-1], parsed.time.columns[0]])
    elif schedule is None or subjects is not None or times is not None:
        raise ValueError("Give either a schedule, or both subjects and times.")
    frame = as_frame(schedule)
    # A design is built around a response, so give it a stand-in.
    design = JointDesign.build(
        formula,
        frame.assign(**{response: np.arange(len(frame))}),
        degrees,
        max_lag,
        False,
        weights=weights,
    )
    design, parametrization = adapted(design, as_parametrization(covariance), "nugget" in params)
    family = StudentT(params.get("nu", math.inf) or math.inf)
    family.refuse_unmixable("compiled", design, parametrization, link)
    further = component_blocks(design, 0.0, 0.0)
    names = [name for name, part in design.parts.items() if part.size]
    for name in params:
        check_choice("each key of params", name, [*names, *(block.name for block in further), "nu"])
    coordinates = np.concatenate(
        [
            part.from_terms @ by_term(part.terms, params.get(name, []), f"params[{name!r}]")
            for name, part in design.parts.items()
        ]
        + [
            block.coordinates_of(params.get(block.name, []), f"params[{block.name!r}]")
            for block in further
        ]
    )
    process, nu = family.process(design, parametrization, link), family.nu or math.inf
    values = process.draw(np.random.default_rng(random_seed), coordinates, 1 / nu)
    return frame.assign(**{response: design.study.in_input_order(values).to_numpy()})


def replicate(
    function: Callable[[np.random.Generator], Mapping[Any, Any]],
    n: int,
    *,
    random_seed: Seed = None,
    n_jobs: int | None = None,
    progressbar: bool = True,
) -> pd.DataFrame:
    """Run a simulation study: call `function` with `n` independent random generators.

    Each call returns a dict of results, which becomes a row. A call that raises a ``ValueError`` or
    gives a `ConvergenceWarning` is left out, and counted in ``attrs["n_failed"]``.
    """

    def seeded(seed: int) -> Mapping[Any, Any]:
        with handling(ConvergenceWarning, "error"):
            return function(np.random.default_rng(seed))

    outcomes = run_tasks(seeded, spawn_seeds(random_seed, n), "Replicates", n_jobs, progressbar)
    table = pd.DataFrame(list(outcomes.values.values()), list(outcomes.values)).rename_axis(
        "replicate"
    )
    table.attrs["n_failed"] = len(outcomes.failures)
    return table
