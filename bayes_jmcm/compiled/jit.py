"""Compile kernels once for each version of their source."""

import hashlib
import inspect
import logging
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numba
from numba.extending import intrinsic, register_jitable

_logger = logging.getLogger("bayes_jmcm")

# A line search may divide by zero, and must then see infinity or NaN. So division does not raise,
# and no fast-math flag assumes finite values.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}}

# A piece of a kernel, compiled into whatever calls it. Pieces allocate nothing, which spares them
# numba's reference counting on every slice.
piece = register_jitable(**_OPTIONS, _nrt=False, forceinline=True)
# The same for a sum, which vectorises only if its terms may be reordered.
reduction = register_jitable(
    **{**_OPTIONS, "fastmath": {"contract", "reassoc"}}, _nrt=False, forceinline=True
)


@intrinsic
def use_widest_vectors(_: Any) -> Any:
    """Let the calling piece use 512-bit vectors where there are any. LLVM stops at 256 unasked."""

    def mark(_: Any, builder: Any, *__: Any) -> None:
        # llvmlite's own `add` knows only the attributes that have no value.
        set.add(builder.function.attributes, '"prefer-vector-width"="512"')

    return numba.void(), mark


def fingerprint(functions: Iterable[Callable[..., Any]]) -> str:
    """A hash of some functions' names, their source files, and the code in this folder."""
    functions = list(functions)
    files = {Path(inspect.getfile(function)) for function in functions}
    files |= set(Path(__file__).parent.glob("*.py"))
    digest = hashlib.sha256(repr([function.__qualname__ for function in functions]).encode())
    for source in sorted(file.read_bytes() for file in files):
        digest.update(source)
    return digest.hexdigest()[:16]


def compile_cached(function: Callable[..., Any], key: str) -> Any:
    """Compile on first call, cache on disk under `key`, and release the GIL while running.

    numba notices edits only to the file that defines `function`. With a fingerprint in the name,
    an edit to any piece gives a new cache entry.
    """
    function.__qualname__ = f"{function.__name__}_{key}"
    try:
        compiled = numba.njit(cache=True, nogil=True, **_OPTIONS)(function)
    except RuntimeError:
        _logger.warning(
            "No folder for compiled code is writable, so it is compiled in every run. Set "
            "NUMBA_CACHE_DIR to keep it."
        )
        compiled = numba.njit(nogil=True, **_OPTIONS)(function)
    return compiled
