"""Process-wide settings, used so that threads which fit models at once don't upset each other."""

import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any, Literal

from threadpoolctl import ThreadpoolController

# PyTensor changes its global settings while it compiles, and a compiled function keeps its inputs
# in itself. So both are done under this lock.
PYTENSOR = threading.RLock()

type _Action = Literal["error", "ignore"]


class _Rules(threading.local):
    """This thread's calls of `handling`, outermost first."""

    def __init__(self) -> None:
        self.stack: list[tuple[type[Warning], _Action, str]] = []

    def action_for(self, raised: type) -> _Action | None:
        general = (rule for rule in reversed(self.stack) if not rule[2])
        return next((action for kind, action, _ in general if issubclass(raised, kind)), None)


_RULES = _Rules()


@contextmanager
def handling(category: type[Warning], action: _Action, message: str = "") -> Iterator[None]:
    """``warnings.catch_warnings`` for the current thread alone."""
    rule = (category, action, message)
    own = _category(
        lambda raised: issubclass(raised, category) and any(rule is r for r in _RULES.stack)
    )
    _RULES.stack.append(rule)
    warnings.filterwarnings(action, message, own)
    try:
        yield
    finally:
        _RULES.stack.pop()
        filters: Any = warnings.filters
        for entry in [entry for entry in filters if entry[2] is own]:
            filters.remove(entry)


class _Working:
    """The settings under which tasks run, from the first thread's entry to the last one's exit."""

    def __init__(self) -> None:
        self._lock, self._threads, self._undo = threading.Lock(), 0, ExitStack()
        self.is_shared = False

    def __enter__(self) -> None:
        with self._lock:
            if self._threads == 0:
                self._first = threading.get_ident()
                # A BLAS sums in another order on more threads, and workers get fewer.
                self._undo.enter_context(_blas().limit(limits=1))
                # A library's catch_warnings in one thread can drop the filter that `handling` gave
                # another. These two were there before any thread began, so they stay.
                self._undo.enter_context(warnings.catch_warnings())
                warnings.simplefilter("error", _category(lambda c: _RULES.action_for(c) == "error"))
                warnings.simplefilter(
                    "ignore", _category(lambda c: _RULES.action_for(c) == "ignore")
                )
            self._threads += 1
            self.is_shared |= threading.get_ident() != self._first

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._threads -= 1
            if self._threads == 0:
                self._undo.close()
                self.is_shared = False


WORKING = _Working()


def settled_action(category: type[Warning]) -> _Action | None:
    """What `handling` asked for, if the filters can't be trusted to do it.

    They can't beside other threads, where pandas and ArviZ ignore all warnings for a moment.
    """
    return _RULES.action_for(category) if WORKING.is_shared else None


def _category(matches: Callable[[type], bool]) -> type[Warning]:
    """A category for a filter, which decides for itself which warnings belong to it."""

    class Deciding(type):
        def __subclasscheck__(cls, raised: type) -> bool:
            return matches(raised)

    class InThisThread(Warning, metaclass=Deciding):
        pass

    return InThisThread


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController()
