"""What to write here for the covariances that mmrm, SAS, nlme and geepack know by other names."""

_IN_ORDER = 'covariance="pac" and missing="marginalize", and the visits 1, 2, ... as the time'
_UNSTRUCTURED = (
    "end the formula with | C(visit) | pair, or with | 1 | pair if the response is discrete, and "
    'give missing="marginalize"'
)
_ADVICE = {
    "us": _UNSTRUCTURED,
    "un": _UNSTRUCTURED,
    "unstructured": _UNSTRUCTURED,
    "ar1": 'give covariance="exponential", with the visits 1, 2, ... as the time',
    "ar1h": 'end the formula with | C(visit), and give covariance="exponential", with the visits '
    "1, 2, ... as the time",
    "ad": f"end the formula with | 1 | pair, and give max_lag=1, {_IN_ORDER}",
    "adh": f"end the formula with | C(visit) | pair, and give max_lag=1, {_IN_ORDER}",
    "toep": f"end the formula with | 1 | C(lag), and give {_IN_ORDER}",
    "toeph": f"end the formula with | C(visit) | C(lag), and give {_IN_ORDER}",
    "cs": 'give covariance="cs"',
    "csh": 'end the formula with | C(visit), and give covariance="cs"',
    "exchangeable": 'give covariance="cs"',
    "independence": 'give covariance="independent"',
    "sp_exp": 'give covariance="exponential"',
}


def translation(name: object) -> str:
    """Return a sentence on how to get the covariance of this name, or no text if there is none."""
    advice = _ADVICE.get(str(name).lower())
    return f"For {name}, {advice}." if advice else ""
