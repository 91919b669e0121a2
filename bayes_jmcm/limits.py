"""Limits on the size of the input, checked before any memory or time is spent on it."""

from numbers import Integral

from bayes_jmcm.errors import DataError

FILE_BYTES = 4_000_000_000
FILE_CELLS = 500_000_000
FILE_COLUMNS = 100_000
ROWS = 50_000_000
PAIRS = 100_000_000
DESIGN_COLUMNS = 2_000
DESIGN_CELLS = 500_000_000
FORMULA_CHARACTERS = 10_000
# Crossed groupings tie effects to each other in a dense matrix. Nested ones have no limit.
GROUP_EFFECTS = 2_000
# Where groups' effects are parameters, each step of the sampler costs the cube of their number.
EFFECTS_IN_MEAN = 500
# The most visits per subject when random effects, a nugget or a correlation function make the
# covariance matrix dense.
DENSE_VISITS = 1_000
# The most visits per subject for a discrete family, whose integral has a dimension for each visit.
COPULA_VISITS = 100
INTEGRATION_POINTS = 2**16
# The largest count response, since its distribution function is summed term by term.
COUNT = 100_000
EXPRESSION_DEPTH = 100
POLYNOMIAL_DEGREE = 30
CHAINS = 1_000
DRAWS = 10_000_000
DRAWN_VALUES = 500_000_000
REPLICATES = 1_000_000

# One stray cell can make a table huge and nearly empty. These two limits define that case.
_SMALL_GRID = 5_000_000
_MOST_CELLS_FOR_EACH_FILLED = 100


def check(size: int, limit: int, what: str, advice: str) -> None:
    """Raise a `DataError` that states the size, the limit and the way out."""
    if size > limit:
        raise DataError(f"{what}: {size:,}, and the limit is {limit:,}. {advice}")


def check_count(name: str, value: object, most: int, least: int = 1) -> None:
    """Refuse an argument that is not a whole number in its range."""
    if not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number, {least} or more: {value!r}")
    if int(value) > most:
        raise ValueError(f"{name} is {value:,}, and the limit is {most:,}.")


def check_table(name: str, rows: int, columns: int) -> None:
    """Refuse a file's table by the size that it declares."""
    fewer_columns = "Save only the columns that you need."
    check(rows, ROWS, f"Too many rows in {name}", "Save a sample of the subjects.")
    check(columns, FILE_COLUMNS, f"Too many columns in {name}", fewer_columns)
    check(rows * columns, FILE_CELLS, f"Too many cells in {name}", fewer_columns)


def is_nearly_empty(rows: int, columns: int, filled: int) -> bool:
    """Whether a table is both huge and almost blank, when it has this many `filled` cells."""
    return rows * columns > max(_SMALL_GRID, _MOST_CELLS_FOR_EACH_FILLED * filled)
