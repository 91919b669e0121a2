"""Read the flags that put priors on means and contrasts."""

import ast
from argparse import Namespace

from bayes_jmcm.priors.specs import OnContrast, OnMean, Prior, PriorSpec


def priors_on_means(arguments: Namespace) -> dict[str, PriorSpec]:
    """Return the entry of ``priors`` that --on-mean and --on-contrast ask for, if they do."""
    weights = arguments.grid_weights
    stated: list[OnMean | OnContrast] = []
    for prior, *settings in arguments.on_mean:
        distribution = _distribution(prior)
        stated.append(OnMean(_values(settings), distribution, weights=weights))
    for prior, *words in arguments.on_contrast:
        if len(words) < 3:
            raise ValueError("--on-contrast takes a prior, a factor, a level and its reference.")
        factor, level, reference, *settings = words
        distribution, at = _distribution(prior), _values(settings)
        stated.append(
            OnContrast(factor, level, distribution, reference=reference, at=at, weights=weights)
        )
    if stated and arguments.method in ("mle", "reml"):
        raise ValueError(f"--method {arguments.method} ignores priors. Use --method nuts.")
    return {"means": stated} if stated else {}


def _distribution(text: str) -> Prior:
    """Read a call such as ``Normal(mu=0, sigma=2)``. Nothing in it is run."""
    try:
        match ast.parse(text.strip(), mode="eval").body:
            case ast.Call(ast.Name(name), [], keywords):
                parameters = {str(each.arg): ast.literal_eval(each.value) for each in keywords}
            case _:
                raise SyntaxError
    except (SyntaxError, ValueError, TypeError, RecursionError, MemoryError):
        raise ValueError(
            f"A prior comes first, and is written like 'Normal(mu=0, sigma=2)': {text!r}"
        ) from None
    return Prior(name, **parameters)


def _values(settings: list[str]) -> dict[str, str | list[str]]:
    """Read words such as ``visit=4``. A column that is named twice is averaged over its values."""
    values: dict[str, list[str]] = {}
    for setting in settings:
        column, _, value = setting.partition("=")
        if not column or not value:
            raise ValueError(f"{setting!r} must be a column, = and a value, such as visit=4.")
        values.setdefault(column, []).append(value)
    return {column: given[0] if len(given) == 1 else given for column, given in values.items()}
