"""Process-wide settings, used so that threads which fit models at once don't upset each other."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from functools import cache
from typing import Literal

from threadpoolctl import ThreadpoolController

# PyTensor changes its global settings while it compiles, and a compiled function keeps its inputs
# in itself. So both are done under this lock.
PYTENSOR = threading.RLock()

type _Action = Literal["error", "ignore"]


class _Rules(threading.local):
    """This thread's warning filters, outermost first."""

    def __init__(self) -> None:
        self.filters: list[tuple[_Action, str, type[Warning]]] = []


_RULES = _Rules()


@contextmanager
def handling(category: type[Warning], action: _Action, message: str = "") -> Iterator[None]:
    """``warnings.catch_warnings`` for the current thread alone."""

    class InThisThread(type):
        def __subclasscheck__(cls, raised: type) -> bool:
            return rule in _RULES.filters and issubclass(raised, category)

    own: type[Warning] = InThisThread(category.__name__, (Warning,), {})  # type: ignore[assignment]
    rule = (action, message, own)
    _RULES.filters.append(rule)
    warnings.filterwarnings(*rule)
    try:
        yield
    finally:
        _RULES.filters.pop()
        for entry in [entry for entry in warnings.filters if entry[2] is own]:
            with suppress(ValueError):
                warnings.filters.remove(entry)  # type: ignore[attr-defined]


def restore_filters() -> None:
    """A library's ``catch_warnings`` in another thread puts back a list that may lack ours."""
    present = {entry[2] for entry in warnings.filters}
    if any(own not in present for _, _, own in _RULES.filters):
        for rule in _RULES.filters:
            warnings.filterwarnings(*rule)


def keeping_filters() -> AbstractContextManager[object]:
    """Around work in threads, where libraries' ``catch_warnings`` can leave filters behind."""
    is_main = threading.current_thread() is threading.main_thread()
    return warnings.catch_warnings() if is_main else nullcontext()


class _BlasLimit:
    """One BLAS thread, from the first thread's entry to the last one's exit."""

    def __init__(self) -> None:
        self._lock, self._users, self._undo = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                self._undo.enter_context(_controller().limit(limits=1))
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._undo.close()


ONE_BLAS_THREAD = _BlasLimit()


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()
