"""Any compiled density as a model that nutpie samples, with the one variable ``point``.

nutpie is a NUTS sampler that calls C functions. It usually compiles them from a PyMC model, which
is slow. This module fills in nutpie's private class for that result with a density that is already
compiled.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import xarray as xr
from numba import types

from bayes_jmcm.arrays import Floats, Ints
from bayes_jmcm.compiled.internals import call_internal, importing_internals
from bayes_jmcm.compiled.jit import compile_callback, fingerprint
from bayes_jmcm.errors import DataError
from bayes_jmcm.inference.tuning import Run

_NO_START = (
    "The sampler can't start, because the search for the posterior's mode ended at a singular "
    "covariance matrix. The data can't support this many variance and dependence parameters. Try "
    'fewer, or covariance="flexible".'
)


def run_nutpie(run: Run, chains: int, cores: int, seed: int, progressbar: bool) -> xr.DataTree:
    """Make one run of nutpie, and return its trace before any thinning."""
    import nutpie

    callback, bound = run.direct.callback()

    def sample(start: Callable[[int], Floats], **options: Any) -> Any:
        model = _as_model(callback, bound.table, bound, len(run.direct.start), start)
        try:
            return nutpie.sample(model, seed=seed, chains=chains, save_warmup=False, **options)
        except RuntimeError as error:
            if "initialization points failed" not in str(error):
                raise
            raise DataError(_NO_START) from None

    start = run.direct.scattered_start
    if (starts := run.starts) is not None:
        # nutpie names a chain to `start` only by its seed, so a run of one step collects the seeds.
        # Each chain must go on from its own place, or one that found another mode could be lost.
        seeds: list[int] = []

        def first_start(chain_seed: int) -> Floats:
            seeds.append(chain_seed)
            return starts[0]

        sample(
            first_start,
            tune=1,
            draws=1,
            maxdepth=1,
            cores=1,
            progress_bar=False,
            return_raw_trace=True,
        )
        by_seed = dict(zip(sorted(seeds), starts, strict=False))

        def start(seed: int) -> Floats:
            return by_seed[seed] if seed in by_seed else run.direct.scattered_start(seed)

    return sample(
        start,
        tune=run.tune,
        draws=run.draws * run.thin,
        cores=cores,
        progress_bar=bool(progressbar),
        target_accept=run.target_accept,
        maxdepth=run.max_treedepth,
        extra_doublings=run.extra_doublings,
    )


def _as_model(
    callback: Any, table: Ints, kept: Any, size: int, start: Callable[[int], Floats]
) -> Any:
    """Wrap a C log density as a nutpie model, for ``nutpie.sample``.

    Raise `InternalsChanged` if nutpie's private class is gone or takes other arguments.

    Parameters
    ----------
    callback : numba cfunc
        The function that writes out the log density and its gradient, from `Direct.callback`.
    table : int array
        The `Bound.table` that locates the density and its data. nutpie passes its address to
        `callback` as the last argument.
    kept : object
        The owner of the memory that `table` points to. The model holds on to it, so that the memory
        is not freed during sampling.
    size : int
        The number of parameters.
    start : callable
        Takes the seed that nutpie gives a chain, and returns that chain's first point.
    """
    with importing_internals():
        from nutpie.compile_pymc import CompiledPyMCModel

    return call_internal(
        CompiledPyMCModel,
        dims={},
        compiled_logp_func=callback,
        compiled_expand_func=_copying(),
        initial_point_func=start,
        shared_data={"kept": kept},
        shared_var_keys={},
        user_data=table,
        n_expanded=size,
        # These are the stored variables' names, their slices of the output, and their shapes.
        shape_info=(["point"], [slice(size)], [(size,)]),
        logp_func=None,
        expand_func=None,
        _n_dim=size,
        _shapes={"point": (size,)},
        _coords={},
    )


@cache
def _copying() -> Any:
    """Return `_copy` as a C function, with the signature of nutpie's "expand" callback.

    nutpie calls it to turn each draw into the variables that it stores. Here the draw is stored as
    it is, and `Direct.variables` transforms it after sampling.
    """
    doubles = types.CPointer(types.double)
    signature = types.int64(types.uint64, types.uint64, doubles, doubles, types.voidptr)
    return compile_callback(_copy, signature, fingerprint([_copy]))


def _copy(size: int, _expanded_size: int, point: Any, expanded: Any, _user_data: Any) -> int:
    """Copy `point` to `expanded`, and return 0, which tells nutpie that the call succeeded."""
    for i in range(size):
        expanded[i] = point[i]
    return 0
