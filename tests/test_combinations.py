"""Every pair of features works or is refused, as the manual's table says."""

from itertools import combinations
from pathlib import Path

import numpy as np
import pytest

import bayes_jmcm as bj
from tests import mixed

PAGE = Path(__file__).parents[1] / "docs" / "reference" / "combinations.md"


class OwnMCD:
    def cholesky(self, log_variance, dependence):
        return bj.MCD().cholesky(log_variance, dependence)


# Each feature's keyword arguments. A "term" is added to the mean.
FEATURES = {
    "The flexible covariance": {"covariance": "flexible"},
    "A structure": {"covariance": "exponential"},
    "Your own parametrization": {"covariance": OwnMCD()},
    "The subject's random effects": {"term": "(1 | id)"},
    "Effects of other groupings": {"term": "(1 | site)"},
    "A nugget": {"nugget": True},
    "Weights": {"weights": "w"},
    "An offset": {"term": "offset(w / 9)"},
    "Missed visits": {"missing": "marginalize"},
    "Smooth terms": {"term": "s(time)"},
    "Graph engine": {"engine": "graph"},
    "REML": {"reml": True},
    "t family": {"family": "t"},
    "Log link": {"link": "log"},
    "Discrete family": {"family": "poisson"},
    "`max_lag`": {"max_lag": 2.0},
}
# These are two values of one argument, or the log link that counts have anyway.
NO_PAIRS = [
    {"A structure", "Your own parametrization"},
    {"The flexible covariance", "Your own parametrization"},
    {"The flexible covariance", "A structure"},
    {"t family", "Discrete family"},
    {"Log link", "Discrete family"},
]


def refused_by_the_manual():
    table = PAGE.read_text(encoding="utf-8").split("\n\n")[2].splitlines()
    header, _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in table)
    assert {*header[1:], *(row[0] for row in rows)} == set(FEATURES)
    cells = [
        ({row[0], column}, cell) for row in rows for column, cell in zip(header, row, strict=True)
    ]
    # The text under the table adds the last pairs.
    return [pair for pair, cell in cells if cell.startswith("No")] + [
        {"Your own parametrization", "Effects of other groupings"},
        {"The flexible covariance", "The subject's random effects"},
    ]


def log_likelihood(names):
    data = mixed.study(subjects=12).eval("w = 1 + x ** 2")
    data["y"] = np.round(2 * data["y"] + 12)
    options = {key: value for name in names for key, value in FEATURES[name].items()}
    terms = [FEATURES[name]["term"] for name in names if "term" in FEATURES[name]]
    options.pop("term", None)
    is_reml = options.pop("reml", False)
    model = bj.JointModel(f"y | id | time ~ {' + '.join(['x', *terms])}", data, **options)
    if is_reml:
        return model.estimate("reml", starts=0).loglik
    value, gradient = model.engine.total()(model.start.coordinates, 1 / (model.family.nu or 5))
    return value + 0 * gradient.sum()


@pytest.mark.filterwarnings("ignore::bayes_jmcm.DataWarning")
@pytest.mark.parametrize(
    "pair",
    [pair for pair in combinations(FEATURES, 2) if set(pair) not in NO_PAIRS],
    ids=" + ".join,
)
def test_a_pair_works_unless_the_table_refuses_it(pair, interpreted):
    if set(pair) in refused_by_the_manual():
        with pytest.raises(
            ValueError, match=r"can't|needs|not a valid|ignores|not the subject's|already"
        ):
            log_likelihood(pair)
    else:
        assert np.isfinite(log_likelihood(pair))


def test_a_discrete_family_refuses_a_nugget_beside_independent_errors(ohio):
    options = {"family": "bernoulli", "covariance": "independent", "nugget": True}
    with pytest.raises(ValueError, match="not identified"):
        bj.JointModel("resp | id | age ~ age", ohio, **options)
