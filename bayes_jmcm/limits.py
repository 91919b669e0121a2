"""Sizes past which input is refused, before the memory for it is taken."""

from bayes_jmcm.errors import DataError

FILE_BYTES = 4_000_000_000
FILE_CELLS = 500_000_000
ROWS = 50_000_000
PAIRS = 100_000_000
DESIGN_COLUMNS = 2_000
DESIGN_CELLS = 500_000_000
FORMULA_CHARACTERS = 10_000
POLYNOMIAL_DEGREE = 30


def check(size: int, limit: int, what: str, advice: str) -> None:
    """Raise a `DataError` that states the size, the limit and the way out."""
    if size > limit:
        raise DataError(f"{what}: {size:,}, and the limit is {limit:,}. {advice}")
