"""NUTS on a PyMC model, by nutpie, without nutpie's own compilation.

``nutpie.compile_pymc_model`` builds a C callback that can't be cached, which costs several seconds
in every process. PyTensor's compiled functions are cached on disk, so nutpie is handed those. They
release the GIL, so chains still run in parallel, as threads.
"""

import itertools
import time
from collections.abc import Callable, Sequence
from typing import Any

import joblib
import numpy as np
import nutpie
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from nutpie.compiled_pyfunc import from_pyfunc
from pymc.backends.arviz import patch_nutpie_idata
from pymc.pytensorf import compile, rewrite_pregrad
from pytensor.graph import graph_replace

from bayes_jmcm.arrays import Floats, Seed, Tensor
from bayes_jmcm.errors import ConvergenceWarning, warn

_OUR_OPTIONS = {"target_accept", "max_treedepth", "var_names"}
_LARGE = ("covariance", "scale_matrix", "correlation")


def sample_nuts(
    model: pm.Model,
    start: dict[str, Floats],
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
    for name, value in {
        "draws": draws,
        "tune": tune,
        "chains": chains,
        "cores": cores or 1,
    }.items():
        if not isinstance(value, int | np.integer) or value < 1:
            raise ValueError(f"{name} must be a whole number, 1 or more: {value!r}")
    if not 0 < options["target_accept"] < 1:
        raise ValueError(f"target_accept must lie between 0 and 1: {options['target_accept']!r}")
    names = [v.name for v in model.unobserved_RVs if v.name not in _LARGE]
    options["var_names"] = list(dict.fromkeys([*names, *options.get("var_names", ())]))
    cores = min(cores or joblib.cpu_count(), chains)
    seed = int(np.random.default_rng(random_seed).integers(2**63))
    if set(options) - _OUR_OPTIONS:
        settings = {"tune": tune, "chains": chains, "cores": cores, "progressbar": progressbar}
        options = {"compute_convergence_checks": False, **settings, **options}
        return pm.sample(draws, model=model, random_seed=seed, **options)

    compiled = _compile(model, start, options["var_names"])
    began = time.perf_counter()
    idata = nutpie.sample(
        compiled,
        draws=int(draws),
        tune=int(tune),
        chains=int(chains),
        cores=int(cores),
        seed=seed,
        save_warmup=False,
        progress_bar=bool(progressbar),
        target_accept=options["target_accept"],
        maxdepth=options.get("max_treedepth", 10),
    )
    seconds = time.perf_counter() - began
    idata = _finished_draws(idata, chains, draws)
    statistics = idata["sample_stats"].to_dataset()
    # The text of a divergence's message has gaps, which netCDF can't store.
    idata["sample_stats"] = statistics.drop_vars(
        [name for name in statistics if statistics[name].dtype == object]
    )
    patch_nutpie_idata(idata, model, sampling_time=seconds)
    return idata


class FlatModel:
    """A PyMC model's graphs as functions of one vector that joins its value variables."""

    def __init__(self, model: pm.Model, start: dict[str, Floats]) -> None:
        if any(variable.name not in start for variable in model.value_vars):
            start = model.initial_point() | start
        values = [start[variable.name] for variable in model.value_vars]
        self.model, self.vector = model, pt.dvector("parameters")
        self.start = np.concatenate([np.ravel(value) for value in values]).astype(np.float64)
        # Shared bounds leave the sizes out of the graph, so its compiled code serves any size.
        bounds = [pytensor.shared(bound) for bound in np.cumsum([0, *map(np.size, values)])]
        self._pieces = {}
        for variable, value, (low, high) in zip(
            model.value_vars, values, itertools.pairwise(bounds), strict=True
        ):
            piece = self.vector[low:high] if np.ndim(value) else self.vector[low]
            piece = piece.reshape(value.shape) if np.ndim(value) > 1 else piece
            self._pieces[variable] = variable.type.filter_variable(piece)

    def log_density_and_gradient(self) -> Callable[[Floats], Any]:
        log_density = rewrite_pregrad(self._of_vector([self.model.logp()])[0])
        return self._compile([log_density, pytensor.grad(log_density, self.vector)])

    def variables(self, names: Sequence[str]) -> Callable[[Floats], Any]:
        graphs = self.model.replace_rvs_by_values([self.model[name] for name in names])
        return self._compile(self._of_vector(graphs))

    def _of_vector(self, graphs: list[Tensor]) -> list[Tensor]:
        return graph_replace(graphs, self._pieces, strict=False)

    def _compile(self, outputs: list[Tensor]) -> Callable[[Floats], Any]:
        function = compile([self.vector], outputs, mode="NUMBA", on_unused_input="ignore")
        # The numba function keeps no state, so threads can share it. PyTensor's wrapper does.
        jitted = function.vm.jit_fn
        jitted.targetoptions["nogil"] = True
        shared = [variable.get_value(borrow=True) for variable in function.get_shared()]
        jitted(self.start, *shared)
        return lambda vector: jitted(vector, *shared)


def _compile(model: pm.Model, start: dict[str, Floats], names: list[str]) -> Any:
    flat = FlatModel(model, start)
    log_density, variables = flat.log_density_and_gradient(), flat.variables(names)

    def evaluate(vector: Floats) -> tuple[float, Floats]:
        value, gradient = log_density(vector)
        return float(value), gradient

    def expand(vector: Floats) -> dict[str, Floats]:
        values = (np.asarray(value, dtype=np.float64, order="C") for value in variables(vector))
        return dict(zip(names, values, strict=True))

    def jittered(seed: int) -> Floats:
        return flat.start + np.random.default_rng(seed).uniform(-1, 1, len(flat.start))

    dims = {name: dims for name, dims in model.named_vars_to_dims.items() if name in names}
    return from_pyfunc(
        len(flat.start),
        lambda: evaluate,
        lambda *seeds: expand,
        [np.dtype("float64")] * len(names),
        [value.shape for value in expand(flat.start).values()],
        names,
        coords={dim: pd.Index(model.coords[dim]) for used in dims.values() for dim in used},
        dims=dims,
        make_initial_point_fn=jittered,
    )


def _finished_draws(idata: xr.DataTree, chains: int, draws: int) -> xr.DataTree:
    """After Ctrl-C, keep the largest block of chains and draws that has no gaps."""
    if "posterior" not in idata.children or not idata["posterior"].sizes.get("draw"):
        raise KeyboardInterrupt(
            "Sampling was stopped during tuning, so there are no draws to keep."
        )
    lengths = np.isfinite(idata["sample_stats"]["logp"]).sum("draw").to_numpy()
    if len(lengths) == chains and lengths.min() == draws:
        return idata
    length = max(lengths, key=lambda candidate: candidate * np.sum(lengths >= candidate))
    kept = np.flatnonzero(lengths >= length)
    warn(
        f"Sampling was stopped early. Keeping {len(kept)} chains of {length} draws.",
        ConvergenceWarning,
    )
    return idata.isel(chain=kept, draw=slice(length))
