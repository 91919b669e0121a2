"""Data from known parameters, and studies that repeat a simulation."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_jmcm.arrays import Data, Seed
from bayes_jmcm.core.refusals import combine
from bayes_jmcm.covariance import Covariance, as_parametrization
from bayes_jmcm.data.frames import as_frame
from bayes_jmcm.design.formula.parser import parse_formula, with_pi_settled
from bayes_jmcm.design.model.joint_design import PART_NAMES, JointDesign
from bayes_jmcm.errors import ConvergenceWarning, FormulaError, check_choice
from bayes_jmcm.families import as_family
from bayes_jmcm.families.base import Family
from bayes_jmcm.families.student_t import StudentT
from bayes_jmcm.parallel import run_tasks, spawn_seeds
from bayes_jmcm.parameters.layout import Layout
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
    family: str | Family | None = None,
    link: str | None = None,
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
        An ordinal `family` needs ``"cutpoints"``, and its levels are 0, 1 and so on. A
        zero-inflated one needs ``"zeros"``, and a binomial one needs its trials in the `schedule`.
    schedule : DataFrame, optional
        The ids, times and covariates. Each subject's covariance is built on just their rows, so
        take missed visits out afterwards.
    subjects : int, optional
        The number of subjects, if there is no `schedule`.
    times : list of float, optional
        The times that those subjects share.
    degrees, covariance, family, link, max_lag, weights
        As for `JointModel`.
    random_seed : int or numpy.random.Generator, optional
        The same seed gives the same result.

    Returns
    -------
    DataFrame
        The schedule, in its original row order, with the simulated response as a column.

    Examples
    --------
    >>> truth = {"beta": [10, 2], "lambda": [0], "gamma": [0.8]}
    >>> bj.simulate("y | id | week ~ week", truth, subjects=50, times=[0, 2, 6]).shape
    (150, 3)
    """
    # The normal family is the t with infinite nu, so `params` alone chooses between the two.
    distribution: Family = StudentT(params.get("nu", math.inf) or math.inf)
    if family is not None and (named := as_family(family)).is_discrete:
        distribution = named
    elif isinstance(family, Family):
        raise ValueError('For the t family, give family="t" and put "nu" in params.')
    elif family is not None and (family == "t") != ("nu" in params):
        raise ValueError('params must have "nu" if the family is "t", and only then.')
    check_choice("link", link := link or distribution.links[0], distribution.links)
    parsed = distribution.completed(parse_formula(formula, PART_NAMES))
    response = parsed.response.text.strip("`")
    if parsed.response.columns != [response]:
        raise FormulaError(
            f"To simulate, the response must be a column name, not {parsed.response.text!r}."
        )
    if schedule is None and subjects is not None and times is not None:
        grid = pd.MultiIndex.from_product([range(1, subjects + 1), times])
        [time, *_] = with_pi_settled(parsed, {}).time.columns
        schedule = grid.to_frame(index=False, name=[parsed.subject[-1], time])
    elif schedule is None or subjects is not None or times is not None:
        raise ValueError("Give either a schedule, or both subjects and times.")
    frame = as_frame(schedule)
    # A design needs a response that is not constant, so give it a placeholder. A discrete one
    # cycles through the levels, because an ordinal family learns its levels from the response.
    levels = len(params.get("cutpoints", [0])) + 1 if distribution.is_discrete else len(frame)
    stand_in = frame.assign(**{response: np.arange(len(frame)) % levels})
    design = JointDesign.build(
        parsed,
        stand_in,
        degrees,
        max_lag,
        marginalize=False,
        weights=weights,
        read=distribution.response,
    )
    serial = as_parametrization(covariance)
    design, parametrization = combine(design, serial, "nugget" in params, distribution, link)
    if not distribution.is_discrete:
        # `blocks` computes starting values from the response. It refuses an exact fit, which 0, 1,
        # 2, ... could be, and under the log link it refuses a mean that is not positive.
        design = replace(design, response=1 + np.random.default_rng(0).random(len(design.response)))
    layout = Layout(tuple(distribution.blocks(design, parametrization, link)))
    blocks = [block for block in layout if block.terms and block.is_summarised]
    rng, coordinates = np.random.default_rng(random_seed), np.zeros(layout.size)
    if (effects := layout.group_effects) is not None:
        params, sds = effects.split_sds(params, layout.random_terms, "params")
        counts = [len(column.levels) for column in effects.columns]
        coordinates[layout.spans[effects.name]] = rng.normal(0, np.repeat(sds, counts))
    for name in params:
        check_choice(
            "each key of params",
            name,
            [block.name for block in blocks] + ["nu"] * (not distribution.is_discrete),
        )
    # `params` is on the scale that a fit reports, but `draw` takes unconstrained coordinates.
    for block in blocks:
        given, label = params.get(block.name, []), f"params[{block.name!r}]"
        coordinates = layout.with_values(coordinates, block, given, label)
    if "cutpoints" in params and np.any(np.diff(layout.term_maps["cutpoints"] @ coordinates) <= 0):
        raise ValueError("params['cutpoints'] must rise.")
    process = distribution.process(design, parametrization, link)
    values = process.draw(rng, coordinates, 1 / (distribution.nu or math.inf))
    return frame.assign(**{response: design.study.in_input_order(values).to_numpy()})


def replicate(
    function: Callable[[np.random.Generator], Mapping[Any, Any]],
    n: int,
    *,
    random_seed: Seed = None,
    n_jobs: int | None = None,
    progressbar: bool = True,
) -> pd.DataFrame:
    """Run a simulation study, by calling a function with many independent random generators.

    A call that raises a ``ValueError`` or gives a `ConvergenceWarning` is left out, and counted.

    Parameters
    ----------
    function : callable
        It takes a ``numpy.random.Generator``, and returns a dict of results.
    n : int
        The number of replicates.
    random_seed : int or numpy.random.Generator, optional
        The same seed gives the same result.
    n_jobs : int, optional
        The number of worker processes, as in joblib. It does not change the result.
    progressbar : bool
        Whether to show progress on standard error.

    Returns
    -------
    DataFrame
        It has a row for each replicate that succeeded, and a column for each key.
        ``attrs["n_failed"]`` counts the others.

    Examples
    --------
    >>> study = bj.replicate(lambda rng: {"z": rng.normal()}, 5, n_jobs=1, progressbar=False)
    >>> study.shape
    (5, 1)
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
