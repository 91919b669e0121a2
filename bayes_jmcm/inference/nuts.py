"""NUTS, by nutpie on the compiled density if the model has one, and otherwise by ``pm.sample``."""

import sys
import time
from collections.abc import Collection
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import arviz as az
import joblib
import numpy as np
import xarray as xr

from bayes_jmcm import limits
from bayes_jmcm.arrays import Seed
from bayes_jmcm.compiled.internals import InternalsChanged
from bayes_jmcm.compiled.notice import explaining_compilation
from bayes_jmcm.errors import check_choice, listing, warn
from bayes_jmcm.inference import conflict, traces
from bayes_jmcm.inference.direct import Variable
from bayes_jmcm.inference.direct_mixture import Compiled
from bayes_jmcm.inference.nutpie_adapter import run_nutpie
from bayes_jmcm.inference.target import Target
from bayes_jmcm.inference.tuning import FEWEST_TUNING_STEPS, Run, tuned
from bayes_jmcm.threads import PYTENSOR

if TYPE_CHECKING:
    import pymc as pm

_NUTS_OPTIONS = ("target_accept", "max_treedepth")
# Results compute these for any subject, so they are stored with each draw only on request.
_MATRICES = ("covariance", "scale_matrix", "correlation")


def _target_accept(target: Target) -> float:
    """Return the acceptance rate that NUTS tunes its step size for, if no pilot run chooses one.

    Learned scales and variance components have skewed posteriors, which need shorter steps, and so
    a higher rate.
    """
    return 0.95 if target.needs_pilot_runs else 0.85


@explaining_compilation()
def sample_nuts(
    target: Target,
    /,
    *,
    draws: int,
    tune: int,
    chains: int,
    cores: int | None,
    random_seed: Seed,
    progressbar: bool,
    thin: int | None = None,
    **options: Any,
) -> xr.DataTree:
    """Sample the target. Any option but those of NUTS itself sends the job to ``pm.sample``.

    One draw is kept from each `thin`. If that is None, pilot runs may choose it.
    """
    _check_effort(draws, tune, chains, cores, thin, len(target.prior.mean))
    options = _with_nuts_options(options)
    settings = {
        "draws": int(draws),
        "tune": int(tune),
        "chains": int(chains),
        "cores": int(min(cores or joblib.cpu_count(), chains)),
    }
    seed = int(np.random.default_rng(random_seed).integers(2**63))
    is_plain = set(options) <= {"nuts", "var_names"} and set(options["nuts"]) <= set(_NUTS_OPTIONS)
    if is_plain and not options.get("var_names"):
        try:
            if (direct := target.direct(seed)) is not None:
                idata = _sample_direct(
                    target, direct, seed, progressbar, settings, thin, options["nuts"]
                )
                return _with_modes_checked(target, idata, has_weighed_mixtures=True)
        except InternalsChanged as error:
            warn(
                "This version of PyMC, PyTensor, numba or nutpie lacks something that the fast "
                f"sampler uses ({error}), so pm.sample runs instead. The posterior is the same, "
                "and takes longer. The tested versions are in constraints.txt.",
                RuntimeWarning,
            )
            options["nuts_sampler"] = "pymc"

    import pymc as pm

    model, start = target.in_pymc()
    _check_effort(draws, tune, chains, cores, thin, sum(np.size(value) for value in start.values()))
    names = _names_to_keep(model, target.names, options.pop("var_names", None))
    _check_initial_values(model, options.get("initvals"))
    # Given the scales and nu, the coefficients' own starting point is their mode.
    options.setdefault("initvals", {k: v for k, v in start.items() if "whitened" not in k} or None)
    options.setdefault("compute_convergence_checks", False)
    options.setdefault("quiet", not progressbar)
    if "step" in options:
        options = _without_nuts_options(options)
    else:
        options["nuts"].setdefault("target_accept", _target_accept(target))
    settings["draws"] *= thin or 1
    with PYTENSOR:
        idata = pm.sample(
            model=model,
            var_names=names,
            random_seed=seed,
            progressbar=progressbar,
            **settings,
            **options,
        )
    if idata["posterior"].attrs.get("inference_library") == "nutpie":
        idata = traces.finished_draws(idata, settings["chains"], settings["draws"])
    idata["posterior"] = idata["posterior"].to_dataset()[names]
    idata["sample_stats"] = traces.numeric_statistics(idata)
    return _with_modes_checked(target, traces.thinned(idata, thin or 1), has_weighed_mixtures=False)


def _with_modes_checked(
    target: Target, idata: xr.DataTree, has_weighed_mixtures: bool
) -> xr.DataTree:
    """Record it among the draws' attributes if they miss a mode that priors on means have made.

    The compiled sampler weighs a mixture's modes exactly, so those need no check.
    """
    prior = target.prior
    if conflict.may_have_modes(prior.without_mixtures() if has_weighed_mixtures else prior):
        summits = conflict.summits(conflict.find_modes(prior, target.mode(), target.mode_near))
        draws = idata["posterior"]["means"].to_numpy().reshape(-1, len(prior.quantities))
        if problem := conflict.describe_missed(summits, prior, draws):
            idata["posterior"].attrs[conflict.MISSED_MODE] = problem
    return idata


def _sample_direct(
    target: Target,
    direct: Compiled,
    seed: int,
    progressbar: bool,
    settings: dict[str, int],
    thin: int | None,
    nuts: dict[str, Any],
) -> xr.DataTree:
    """Run nutpie on the compiled density, and lay its draws out as ``pm.sample`` would."""
    import nutpie

    chains, cores, began = settings["chains"], settings["cores"], time.perf_counter()
    target_accept = nuts.get("target_accept", _target_accept(target))
    run = Run(
        direct, settings["tune"], settings["draws"], target_accept, nuts.get("max_treedepth", 10)
    )
    pilot_seeds = np.random.default_rng(seed)

    def try_out(pilot: Run) -> xr.DataTree:
        trace = run_nutpie(
            pilot, chains, cores, int(pilot_seeds.integers(2**63)), progressbar=False
        )
        if not traces.is_complete(trace, chains, pilot.draws):
            raise KeyboardInterrupt(traces.STOPPED_IN_TUNING)
        return trace

    if target.needs_pilot_runs and run.tune >= FEWEST_TUNING_STEPS:
        if progressbar:
            print("Short pilot runs are tuning the sampler for this posterior.", file=sys.stderr)
        run = tuned(target, run, "target_accept" not in nuts, try_out)
    run = replace(run, thin=int(thin or run.thin))
    trace = run_nutpie(run, chains, cores, seed, progressbar)
    attributes = {
        "sampling_time": time.perf_counter() - began,
        "tuning_steps": run.tune,
        "inference_library": "nutpie",
        "inference_library_version": nutpie.__version__,
    }
    trace = traces.finished_draws(trace, chains, run.draws * run.thin)
    used = {"target_accept": run.target_accept, "thin": run.thin}
    trace["sample_stats"] = traces.numeric_statistics(trace).assign_attrs(used)
    trace = traces.thinned(trace, run.thin)
    variables = run.direct.variables(trace["posterior"]["point"].to_numpy())
    reported = target.reported(variables["coordinates"].values @ target.prior.to_coordinates.T)
    reported |= {name: variables[name] for name in target.names if name in variables}
    groups = {
        "posterior": _dataset(reported | variables, attrs=attributes),
        "sample_stats": trace["sample_stats"].to_dataset(),
        "constant_data": _dataset({}),
        "observed_data": _dataset(target.observed, sample_dims=[]),
    }
    return xr.DataTree.from_dict(groups)


def _dataset(variables: dict[str, Variable], **options: Any) -> xr.Dataset:
    """Return the variables as an ArviZ data set, with each vector's dimension and labels."""
    vectors = {name: variable for name, variable in variables.items() if variable.dimension}
    return az.dict_to_dataset(
        {name: variable.values for name, variable in variables.items()},
        dims={name: [vector.dimension] for name, vector in vectors.items()},
        coords={vector.dimension: list(vector.labels) for vector in vectors.values()},
        **options,
    )


def _with_nuts_options(options: dict[str, Any]) -> dict[str, Any]:
    """Gather the options of NUTS under the key ``"nuts"``, where every sampler takes them."""
    options = dict(options)
    if options.pop("return_inferencedata", True) is not True:
        raise ValueError(
            "sample returns a result, whose idata has the draws, so return_inferencedata must be "
            "True. For a MultiTrace, call pm.sample on pymc_model."
        )
    nuts = dict(options.pop("nuts", None) or options.pop("nuts_sampler_kwargs", None) or {})
    for name in _NUTS_OPTIONS:
        if name in options:
            if name in nuts:
                raise ValueError(f"{name} is given twice: by itself, and in nuts.")
            nuts[name] = options.pop(name)
    if "target_accept" in nuts and not 0 < nuts["target_accept"] < 1:
        raise ValueError(f"target_accept must lie between 0 and 1: {nuts['target_accept']!r}")
    return options | {"nuts": nuts}


def _without_nuts_options(options: dict[str, Any]) -> dict[str, Any]:
    """Drop the options of NUTS for a user's own `step` method, and refuse any that the user set."""
    if options["nuts"]:
        raise ValueError(f"Give {listing(options['nuts'])} to the step method, and not to sample.")
    return {name: value for name, value in options.items() if name != "nuts"}


def _check_initial_values(model: "pm.Model", initvals: object) -> None:
    """Refuse a start for a deterministic such as ``beta``, which PyMC would ignore in silence."""
    computed = {variable.name for variable in model.deterministics}
    for start in initvals if isinstance(initvals, list | tuple) else [initvals]:
        if isinstance(start, dict) and (named := computed & {getattr(k, "name", k) for k in start}):
            raise ValueError(
                f"initvals takes only free variables, and not {listing(sorted(named))}. Chains "
                "start around the posterior's mode."
            )


def _names_to_keep(
    model: "pm.Model", reported: Collection[str], asked: str | Collection[str] | None
) -> list[str]:
    """Return the variables to store, with the coefficients first, as ArviZ will list them."""
    known = [variable.name for variable in (*model.deterministics, *reversed(model.free_RVs))]
    asked = [asked] if isinstance(asked, str) else list(asked or ())
    for name in asked:
        check_choice("each of var_names", name, known)
    usual = sorted(
        (name for name in known if name not in _MATRICES), key=lambda name: name not in reported
    )
    return list(dict.fromkeys([*usual, *asked]))


def _check_effort(
    draws: int, tune: int, chains: int, cores: int | None, thin: int | None, size: int
) -> None:
    """Refuse invalid settings, or a run with too many draws of `size` parameters to hold."""
    limits.check_count("draws", draws, limits.DRAWS)
    limits.check_count("tune", tune, limits.DRAWS)
    limits.check_count("chains", chains, limits.CHAINS)
    limits.check_count("cores", cores or 1, sys.maxsize)
    limits.check_count("thin", 1 if thin is None else thin, limits.DRAWS)
    steps = int(chains) * (int(draws) * int(thin or 1) + int(tune))
    advice = "Ask for fewer draws or chains."
    limits.check(steps, limits.DRAWS, "Too many draws over all chains, with tuning", advice)
    limits.check(
        steps * size, limits.DRAWN_VALUES, f"Too many drawn values of {size:,} parameters", advice
    )
