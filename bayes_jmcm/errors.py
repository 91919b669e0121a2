"""The package's errors and warnings, and the wording that they share."""

import difflib
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path

from bayes_jmcm.threads import settled_action


class DataError(ValueError):
    """The data can't be read, or can't support the model."""


class FormulaError(ValueError):
    """The formula is malformed, or names something that does not exist."""


class DataWarning(UserWarning):
    """Rows were dropped or recoded, or the data are not what the model takes them for."""


class SmallSampleWarning(DataWarning):
    """There are too few subjects for a sandwich error or a chi-squared test to be trusted."""


class PriorWarning(DataWarning):
    """A default prior changes the estimates noticeably, so it is not weak for these data."""


class ConvergenceWarning(UserWarning):
    """An optimiser or the sampler gave a result that should not be trusted as it stands."""


def warn(message: str, category: type[Warning]) -> None:
    """Issue a warning that points at the user's line of code, outside this package."""
    if (action := settled_action(category)) == "error":
        raise category(message)
    if action == "ignore":
        return
    warnings.warn(message, category, skip_file_prefixes=(str(Path(__file__).parent),), stacklevel=2)


def listing(items: Iterable[object], most: int = 5) -> str:
    """Join the first few items for a message, and count the rest."""
    words = [str(item) for item in items]
    if len(words) == most + 1:
        # The last item takes no more room than "and 1 more".
        most += 1
    rest = f" and {len(words) - most:,} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest


def counted(number: int, noun: str) -> str:
    """Return a number with its noun, such as ``"1 row"`` or ``"1,200 rows"``."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def suggestion(name: str, known: Sequence[str]) -> str:
    """Return a sentence that suggests the known names nearest to a misspelt one."""
    by_lower_case = {candidate.lower(): candidate for candidate in known}
    nearest = difflib.get_close_matches(name.lower(), by_lower_case, n=3, cutoff=0.6)
    if nearest:
        return f"Did you mean {' or '.join(repr(by_lower_case[match]) for match in nearest)}?"
    return f"Choose from {listing(map(repr, known), most=12)}."


def check_choice(argument: str, value: object, choices: Sequence[str], advice: str = "") -> None:
    """Refuse a value that is not one of an argument's named choices, with any `advice`."""
    if not isinstance(value, str) or value not in choices:
        refusal = f"{argument} must be one of {listing(map(repr, choices), 12)}: {value!r}"
        raise ValueError(f"{refusal}. {advice}" if advice else refusal)
