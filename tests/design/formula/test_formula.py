"""The formula language: what it means, what it refuses, and that it never runs code."""

import numpy as np
import pandas as pd
import pytest

import bayes_jmcm as bj
from bayes_jmcm.design.terms.splines import SplineBasis
from tests import dense


@pytest.fixture(scope="module")
def frame():
    return dense.ragged_study(0, subjects=30).sort_values(["id", "time"], ignore_index=True)


def matrix(frame, mean="1", dependence="1", part="beta", **options):
    model = bj.JointModel(f"y | id | time ~ {mean} | 1 | {dependence}", frame, **options)
    return model.design_matrices()[part]


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(x^2)", lambda f: f.x**2),
        ("I(-x^2 + 1)", lambda f: 1 - f.x**2),
        ("I(2^x^2)", lambda f: 2 ** (f.x**2)),
        ("sqrt(abs(x))", lambda f: np.sqrt(abs(f.x))),
        ("log(exp(x) + time)", lambda f: np.log(np.exp(f.x) + f.time)),
        ("I(x > 0 & time <= 1 | arm == 1)", lambda f: (f.x > 0) & (f.time <= 1) | (f.arm == 1)),
        ("factor(arm)", lambda f: f.arm),
        ("C(arm, ref=1)", lambda f: 1 - f.arm),
        ("cut(time, c(1.5))", lambda f: f.time > 1.5),
        ("x:time", lambda f: f.x * f.time),
    ],
)
def test_terms_mean_what_they_mean_in_r(frame, term, expected):
    np.testing.assert_allclose(matrix(frame, term).iloc[:, 1], expected(frame).astype(float))


def test_coefficients_run_intercept_powers_then_the_other_terms(frame):
    design = matrix(frame, "C(arm) * x", degrees=(2, 0, 0))
    assert list(design) == ["Intercept", "time", "time^2", "C(arm)[T.1]", "x", "C(arm)[T.1]:x"]
    fit = bj.JointModel("y | id | time ~ C(arm) * x", frame, degrees=(2, 0, 0)).fit_mle()
    np.testing.assert_allclose(frame["y"] - fit.residuals(), design @ fit.params["beta"])


def test_odd_column_names(frame):
    odd = frame.rename(columns={"y": "yield", "x": "dose | mg (~)", "time": "Sepal.Length"})
    fit = bj.JointModel("yield | id | Sepal.Length ~ `dose | mg (~)`", odd).fit_mle()
    assert fit.loglik == pytest.approx(bj.JointModel("y | id | time ~ x", frame).fit_mle().loglik)


def test_the_dependence_part_has_a_row_for_each_pair(frame):
    design = matrix(frame, dependence="lag + earlier(x) + later(x) + arm", part="gamma")
    pairs = frame.merge(frame, on=["id", "arm"]).query("time_x < time_y")
    pairs = pairs.sort_values(["id", "time_y", "time_x"])
    expected = [pairs.time_y - pairs.time_x, pairs.x_x, pairs.x_y, pairs.arm]
    np.testing.assert_allclose(design.iloc[:, 1:], np.column_stack(expected), atol=1e-12)


@pytest.mark.parametrize(
    ("options", "at", "columns"),
    [
        (
            {"natural": True, "df": 3},
            [-1, 3.5, 12],
            [
                [0.09399624, 0.05923659, -0.71300448],
                [-0.26632267, 0.56033535, 0.52017937],
                [0.17232644, -0.36048103, 1.19282511],
            ],
        ),
        (
            {"natural": False, "df": 5},
            [1.5, 8],
            [
                [0.60864258, 0],
                [0.28652344, 0.02727273],
                [0.02109375, 0.27644628],
                [0, 0.57128099],
                [0, 0.125],
            ],
        ),
    ],
    ids=["ns", "bs"],
)
def test_splines_have_the_columns_of_r(options, at, columns):
    """From R's predict(ns(x, df = 3), at), and the same for bs."""
    basis = SplineBasis.learn(np.array([0, 1, 2.5, 3, 4, 7, 9, 10]), knots=None, **options)
    np.testing.assert_allclose(basis(np.array(at, float)).T, columns, atol=1e-8)


@pytest.mark.parametrize("term", ["poly(x, 2)", "ns(x, df=3)", "bs(x, df=5)", "C(arm)"])
def test_one_new_row_uses_the_fitted_basis(frame, term):
    fit = bj.JointModel(f"y | id | time ~ {term}", frame).fit_mle()
    assert fit.predict(frame.loc[[7]])["mean"].item() == pytest.approx(
        frame["y"][7] - fit.residuals()[7]
    )


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x", "three parts to the left"),
        ("y | id | time", "exactly one '~'"),
        ("y | id | time ~ 1 | 1 | 1 | 1", "too many parts"),
        ("y | id | time ~ x | | lag", "variance part is empty"),
        ("y | id | time ~ log(x", "brackets"),
        ("y | id | time ~ x | (1 | id)", "where none is allowed"),
        ("y | id | time ~ 0", "no terms"),
        ("y | id | time ~ 2 * x", "bare number|not a valid"),
        ("y | id | time ~ earlier(x)", "only the last part"),
        ("y | id | time ~ ns(x, df=2.5)", "whole number"),
        ("y | id | time ~ ns(x, knots=[99])", "strictly between"),
        ("y | log(id) | time ~ 1", "must be a column"),
        (f"y | id | time ~ ({' + '.join(f'x{i}' for i in range(30))})^30", "too many terms"),
        ("y | id | time ~ I(" + "-" * 500 + "x)", "nested|not a valid"),
        ("y | id | time ~ " + "x + " * 3000 + "1", "limit is 10,000"),
    ],
    ids=lambda value: value[:40],
)
def test_a_bad_formula_names_its_fault(frame, formula, message):
    with pytest.raises(bj.FormulaError, match=message):
        bj.JointModel(formula, frame)


@pytest.mark.parametrize("model", [bj.JointModel, bj.Lorelogram])
@pytest.mark.parametrize(
    "code",
    [
        "open('{path}', 'w')",
        "I(open('{path}', 'w'))",
        "__import__('pathlib').Path('{path}').touch()",
        "x.to_csv('{path}')",
        "I(x).tofile('{path}')",
        "{{open('{path}', 'w')}}",
        "`open`('{path}', 'w')",
        "I([open('{path}', 'w') for _ in x])",
        "I((lambda: open('{path}', 'w'))())",
    ],
)
def test_a_formula_runs_no_code(ohio, model, code, tmp_path):
    code, data = code.format(path=tmp_path / "ran"), ohio.assign(x=1.0)
    for formula in (f"resp | id | age ~ {code}", f"{code} | id | age ~ 1"):
        with pytest.raises(bj.FormulaError):
            model(formula, data)
    assert not (tmp_path / "ran").exists()


@pytest.mark.slow
def test_any_formula_builds_or_raises_our_own_error(frame):
    words = [
        *[
            "x",
            "time",
            "arm",
            "lag",
            "pair",
            "label",
            "`x`",
            "nope",
            "1",
            "0",
            "2",
            "1e999",
            "'a'",
            "TRUE",
        ]
        * 2,
        *[*"+++-*:/^|~(),=>&[].`\\é", "=="],
        *[
            "I(",
            "C(",
            "ns(",
            "bs(",
            "poly(",
            "cut(",
            "log(",
            "c(",
            "earlier(",
            "df=",
            "knots=",
            "ref=",
        ],
    ]
    rng, built = np.random.default_rng(0), 0
    data = frame.assign(label=pd.Series(["a", "b"] * len(frame))[: len(frame)])
    for _ in range(3000):
        text = " ".join(rng.choice(words, rng.integers(1, 7)))
        text += ")" * (text.count("(") - text.count(")"))
        layout = rng.choice(
            [
                "y | id | time ~ {}",
                "y | id | time ~ 1 | 1 | {}",
                "{} | id | time ~ 1",
                "y | id | {} ~ 1",
            ]
        )
        try:
            bj.JointModel(layout.format(text), data)
            built += 1
        except (bj.FormulaError, bj.DataError):
            pass
    assert 50 < built < 1000
