"""Which rules turn a formula and a table into a model."""

from enum import IntEnum


class Edition(IntEnum):
    """A saved file holds a formula and data, so it must be read by the rules that it was fitted by.

    Under `FIRST`, a visit with no row is not integrated out, each column of dates keeps its own
    day 0 in arithmetic, local dates are counted in UTC, ``factor(text)`` is ordered by spelling,
    ``cut(x, 3)`` has one break, labels that look the same may differ, and neither a misspelt level,
    text among dates nor a constant visit is refused.
    """

    FIRST = 1
    CURRENT = 2
