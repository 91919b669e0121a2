"""Compile kernels once for each version of their source."""

import hashlib
import inspect
import logging
import uuid
from collections.abc import Callable, Iterable
from functools import cache, partial
from importlib.metadata import version
from pathlib import Path
from types import FunctionType
from typing import Any

import numba
from numba.core.bytecode import FunctionIdentity
from numba.extending import intrinsic, register_jitable

_logger = logging.getLogger("bayes_jmcm")

# numba tells functions of one name apart by a count that restarts in each process. Two closures
# that were cached by different processes can so share a symbol, and one then runs in the other's
# place with no error (numba's issue 10486).
FunctionIdentity._unique_ids = iter(lambda: uuid.uuid4().int, None)

# A line search may divide by zero, and must then see infinity or NaN. So division does not raise,
# and no fast-math flag assumes finite values.
# Nothing uses the C entry point, which numba would otherwise compile beside every function.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True}

# A piece of a kernel, compiled into whatever calls it. Pieces allocate nothing, which spares them
# numba's reference counting on every slice.
piece = register_jitable(**_OPTIONS, _nrt=False, forceinline=True)
# One that is called from many places, and so is compiled once and not into each.
routine = register_jitable(**_OPTIONS, _nrt=False)
# A piece that is a sum, which vectorises only if its terms may be reordered.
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
    """A hash of some functions' names and source files, and of all else that a kernel can hold."""
    functions = list(functions)
    digest = hashlib.sha256(repr([function.__qualname__ for function in functions]).encode())
    digest.update(_package_digest())
    for source in sorted({Path(inspect.getfile(function)).read_bytes() for function in functions}):
        digest.update(source)
    return digest.hexdigest()[:16]


@cache
def _package_digest() -> bytes:
    """Whole folders, since a constant from any of their modules may be compiled in."""
    digest, package = hashlib.sha256(version("bayes-jmcm").encode()), Path(__file__).parents[1]
    for folder in ("compiled", "covariance", "likelihood"):
        for file in sorted((package / folder).rglob("*.py")):
            digest.update(file.read_bytes())
    return digest.digest()


def with_globals(function: Callable[..., Any], **names: Any) -> Callable[..., Any]:
    """A copy that sees other values for some global names.

    numba pickles a closure's cells into its cache key, and closures pickle differently each time.
    """
    return FunctionType(function.__code__, function.__globals__ | names, function.__name__)


def compile_cached(function: Callable[..., Any], key: str) -> Any:
    """Compile on first call, cache on disk under `key`, and release the GIL while running.

    numba notices edits only to the file that defines `function`. With a fingerprint in the name,
    an edit to any piece gives a new cache entry.
    """
    return _cached(partial(numba.njit, nogil=True, **_OPTIONS), function, key)


def compile_callback(function: Callable[..., Any], signature: Any, key: str) -> Any:
    """The same for a C function, which is compiled at once."""
    options = _OPTIONS | {"no_cfunc_wrapper": False}
    return _cached(partial(numba.cfunc, signature, **options), function, key)


def _cached(decorator: Callable[..., Any], function: Callable[..., Any], key: str) -> Any:
    function.__qualname__ = f"{function.__name__}_{key}"
    try:
        return decorator(cache=True)(function)
    except RuntimeError:
        _logger.warning(
            "No folder for compiled code is writable, so it is compiled in every run. Set "
            "NUMBA_CACHE_DIR to keep it."
        )
        return decorator()(function)
