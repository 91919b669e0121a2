"""NUTS on a PyMC model, by nutpie."""

import sys
import time
from collections.abc import Collection
from typing import Any

import arviz as az
import joblib
import numpy as np
import nutpie
import pymc as pm
import xarray as xr
from pymc.backends.arviz import patch_nutpie_idata

from bayes_jmcm import limits
from bayes_jmcm.arrays import Floats, Seed
from bayes_jmcm.compiled.notice import explaining_compilation
from bayes_jmcm.errors import ConvergenceWarning, warn
from bayes_jmcm.inference.callback import FlatModel
from bayes_jmcm.priors.joint import JointPrior

_OUR_OPTIONS = {"target_accept", "max_treedepth", "var_names"}
# Results compute these for any subject, so they are stored with each draw only on request.
_MATRICES = ("covariance", "scale_matrix", "correlation")


def target_accept(prior: JointPrior) -> float:
    """A learned scale with few terms has a skewed posterior, which needs shorter steps."""
    return 0.95 if prior.learned else 0.85


@explaining_compilation()
def sample_nuts(
    model: pm.Model,
    start: dict[str, Floats],
    reported: Collection[str],
    *,
    draws: int,
    tune: int,
    chains: int,
    cores: int | None,
    random_seed: Seed,
    progressbar: bool,
    **options: Any,
) -> xr.DataTree:
    """Sample a model whose value variables are roughly standard normal about `start`.

    An option that only ``pm.sample`` knows sends the whole job there.
    """
    _check_effort(draws, tune, chains, cores, sum(np.size(value) for value in start.values()))
    if not 0 < options["target_accept"] < 1:
        raise ValueError(f"target_accept must lie between 0 and 1: {options['target_accept']!r}")
    # The reported coefficients come first, as ArviZ lists variables in this order.
    variables = [*model.deterministics, *reversed(model.free_RVs)]
    names = sorted(
        (variable.name for variable in variables if variable.name not in _MATRICES),
        key=lambda name: name not in reported,
    )
    options["var_names"] = list(dict.fromkeys([*names, *options.get("var_names", ())]))
    settings = {
        "draws": int(draws),
        "tune": int(tune),
        "chains": int(chains),
        "cores": int(min(cores or joblib.cpu_count(), chains)),
    }
    seed = int(np.random.default_rng(random_seed).integers(2**63))
    if set(options) - _OUR_OPTIONS:
        options.setdefault("compute_convergence_checks", False)
        return pm.sample(
            model=model, random_seed=seed, progressbar=progressbar, **settings, **options
        )

    flat = FlatModel(model, start)
    compiled, began = flat.for_nutpie(), time.perf_counter()
    trace = nutpie.sample(
        compiled,
        seed=seed,
        save_warmup=False,
        progress_bar=bool(progressbar),
        target_accept=options["target_accept"],
        maxdepth=options.get("max_treedepth", 10),
        **settings,
    )
    seconds = time.perf_counter() - began
    idata = _with_variables(_finished_draws(trace, chains, draws), flat, options["var_names"])
    patch_nutpie_idata(idata, model, sampling_time=seconds)
    return idata


def _check_effort(draws: int, tune: int, chains: int, cores: int | None, size: int) -> None:
    limits.check_count("draws", draws, limits.DRAWS)
    limits.check_count("tune", tune, limits.DRAWS)
    limits.check_count("chains", chains, limits.CHAINS)
    limits.check_count("cores", cores or 1, sys.maxsize)
    steps = int(chains) * (int(draws) + int(tune))
    advice = "Ask for fewer draws or chains."
    limits.check(steps, limits.DRAWS, "Too many draws over all chains, with tuning", advice)
    limits.check(
        steps * size, limits.DRAWN_VALUES, f"Too many drawn values of {size:,} parameters", advice
    )


def _finished_draws(trace: xr.DataTree, chains: int, draws: int) -> xr.DataTree:
    """After Ctrl-C, keep the largest block of chains and draws that has no gaps."""
    if "posterior" not in trace.children or not trace["posterior"].sizes.get("draw"):
        raise KeyboardInterrupt(
            "Sampling was stopped during tuning, so there are no draws to keep."
        )
    lengths = np.isfinite(trace["sample_stats"]["logp"].to_numpy()).sum(axis=1)
    if len(lengths) == chains and lengths.min() == draws:
        return trace
    length = max(lengths, key=lambda candidate: candidate * np.sum(lengths >= candidate))
    kept = np.flatnonzero(lengths >= length)
    warn(
        f"Sampling was stopped early. Keeping {len(kept)} of the chains, with {length} draws each.",
        ConvergenceWarning,
    )
    return trace.isel(chain=kept, draw=slice(length)).map_over_datasets(
        lambda group: (
            group.assign_coords(chain=np.arange(len(kept))) if "chain" in group.dims else group
        )
    )


def _with_variables(trace: xr.DataTree, flat: FlatModel, names: list[str]) -> xr.DataTree:
    """The model's named variables at each sampled point, beside the sampler's statistics."""
    points, evaluate = trace["posterior"]["point"].to_numpy(), flat.variables(names)
    columns = zip(*map(evaluate, points.reshape(-1, points.shape[-1])), strict=True)
    values = {
        name: np.reshape(column, (*points.shape[:2], *column[0].shape))
        for name, column in zip(names, columns, strict=True)
    }
    coords = {
        name: list(labels) for name, labels in flat.model.coords.items() if labels is not None
    }
    dims = {name: list(dims) for name, dims in flat.model.named_vars_to_dims.items()}
    statistics = trace["sample_stats"].to_dataset()
    # The text of a divergence's message has gaps, which netCDF can't store.
    statistics = statistics.drop_vars(
        [name for name in statistics if statistics[name].dtype == object]
    )
    posterior = az.dict_to_dataset(values, coords=coords, dims=dims)
    return xr.DataTree.from_dict({"posterior": posterior, "sample_stats": statistics})
