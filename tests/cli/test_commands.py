import io
import json
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest

import bayes_jmcm as bj
from bayes_jmcm.cli import main

GROWTH = "distance | Subject | age ~ Sex * age | C(age) | pair"
WHEEZE = "resp | id | age ~ age * smoke"


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(*arguments, status=0):
        assert main([str(argument) for argument in arguments]) == status, capsys.readouterr().err
        return capsys.readouterr()

    return run


def test_a_point_fit_as_json_and_as_text(run):
    output = json.loads(run("fit", "orthodont", GROWTH, "--method", "mle", "--json").out)
    assert (output["n_subjects"], output["n_observations"]) == (27, 108)
    assert -2 * output["loglik"] == pytest.approx(419.4770, abs=1e-3)
    assert output["jmcm_loglik"] - output["loglik"] == pytest.approx(54 * np.log(2 * np.pi))
    assert (
        f"{output['params']['beta']['age']:.4f}"
        in run("fit", "orthodont", GROWTH, "--method", "mle").out
    )


def test_a_posterior_is_saved_and_forecasts(run, orthodont):
    formula = "distance | Subject | age ~ Sex"
    arguments = [
        "fit",
        "orthodont",
        formula,
        "--degrees",
        1,
        1,
        1,
        "--seed",
        3,
        "--json",
        "--save",
        "fit.nc",
    ]
    expected = bj.JointModel(formula, orthodont, degrees=(1, 1, 1)).sample(
        random_seed=3, progressbar=False
    )
    assert json.loads(run(*arguments).out)["params"]["gamma"] == expected.params["gamma"].to_dict()
    new, past = orthodont.query("age == 14"), orthodont.query("age < 14")
    new.to_csv("new.csv", index=False)
    past.to_excel("past.xlsx", index=False)
    table = pd.read_csv(
        io.StringIO(run("predict", "fit.nc", "new.csv", "--history", "past.xlsx").out)
    )
    np.testing.assert_allclose(table.iloc[:, -4:], expected.predict(new, history=past))
    assert table["Subject"].tolist() == new["Subject"].tolist()


@pytest.mark.slow
def test_the_demo(run, tmp_path):
    text = run("demo", "--report", "report.html").out
    assert "79 subjects, 1,337 responses" in text
    for words in ("The largest difference is lupins - barley:", "That model gives"):
        assert float(text.split(words)[1].split()[0]) == pytest.approx(-0.2, abs=0.05)
    assert "show no problem" in text
    assert (tmp_path / "report.html").read_text().count("<img") >= 4


def test_select(run, orthodont):
    formula = "distance | Subject | age ~ Sex"
    rows = json.loads(run("select", "orthodont", formula, "--max-degrees", 2, 2, 2, "--json").out)
    pd.testing.assert_frame_equal(
        pd.DataFrame(rows), bj.select_degrees(formula, orthodont, max_degrees=(2, 2, 2))
    )


def test_lorelogram(run, ohio):
    assert json.loads(run("lorelogram", "ohio", WHEEZE, "--json").out)["curve"][0][
        "estimate"
    ] == pytest.approx(2.04047, abs=1e-5)
    crude = pd.read_csv(
        io.StringIO(run("lorelogram", "ohio", WHEEZE, "--method", "empirical").out), index_col="lag"
    )
    pd.testing.assert_frame_equal(crude, bj.Lorelogram(WHEEZE, ohio).empirical())


def test_a_wide_file_gets_a_hint_and_then_the_long_files_fit(run, orthodont):
    wide = orthodont.pivot(index=["Subject", "Sex"], columns="age", values="distance").add_prefix(
        "d"
    )
    wide.to_csv("wide.csv", sep=";", decimal=",", encoding="utf-16")
    arguments = ["fit", "wide.csv", GROWTH, "--method", "mle", "--json"]
    assert "--wide" in run(*arguments, status=2).err
    assert -2 * json.loads(run(*arguments, "--wide").out)["loglik"] == pytest.approx(
        419.4770, abs=1e-3
    )


def test_columns_in_a_parquet_files_index_are_fitted_predicted_and_reshaped(run, orthodont):
    orthodont.set_index(["Subject", "age"]).to_parquet("long.parquet")
    orthodont.pivot(index=["Subject", "Sex"], columns="age", values="distance").add_prefix(
        "distance"
    ).to_parquet("wide.parquet")
    for file, *flags in (["wide.parquet", "--wide"], ["long.parquet", "--save", "fit.nc"]):
        output = json.loads(run("fit", file, GROWTH, "--method", "mle", "--json", *flags).out)
        assert -2 * output["loglik"] == pytest.approx(419.4770, abs=1e-3)
    for arguments in (
        ["predict", "fit.nc", "long.parquet"],
        ["reshape", "wide.parquet", "--id", "Subject", "--time", "age"],
    ):
        table = pd.read_csv(io.StringIO(run(*arguments).out))
        assert sorted(table[list(orthodont)].values.tolist()) == sorted(orthodont.values.tolist())


def test_text_written_to_csv_stays_text(run):
    pd.DataFrame({"id": ["=1+1", "@a"], "y1": [-1, 2], "y2": [3, 4]}).to_csv(
        "wide.csv", index=False
    )
    done = run("reshape", "wide.csv")
    assert done.out.splitlines() == ["id,time,y", "'=1+1,1,-1", "'=1+1,2,3", "'@a,1,2", "'@a,2,4"]
    assert "leading '" in done.err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "absent.csv", GROWTH], "no file 'absent.csv'"),
        (["fit", "orthodont", "distance ~ age"], "three parts"),
        (["fit", "orthodont", GROWTH, "--covariance", "ar1"], "must be one of 'hpc'"),
        (["fit", "orthodont", GROWTH, "--save", "nowhere/fit.nc"], "there is no folder"),
        (["fit", "orthodont", GROWTH, "--save", "x", "--report", "x"], "different files"),
        (["fit", "orthodont", GROWTH, "--sandwich"], "does not go with"),
        (["fit", "orthodont", GROWTH, "--draws", 0], "draws must be"),
        (["lorelogram", "orthodont", "distance | Subject | age ~ 1"], "use JointModel"),
        (["predict", __file__, "orthodont"], "not a file that bayes_jmcm saved"),
    ],
)
def test_bad_input_ends_with_status_two_and_a_message(run, arguments, message):
    done = run(*arguments, status=2)
    assert (done.out, message in done.err) == ("", True), done.err


@pytest.mark.slow_after(1)
@pytest.mark.parametrize(
    ("arguments", "spared"),
    [(["--help"], "numpy"), (["fit", "orthodont", GROWTH, "--method", "map"], "pytensor")],
)
def test_quick_commands_import_nothing_heavy(arguments, spared):
    command = [sys.executable, "-X", "importtime", "-m", "bayes_jmcm", *arguments]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "bayes_jmcm.cli" in imported
    assert not {spared, "pymc"} & imported


def test_advice_in_pythons_terms_names_the_flags_that_follow_it(run, orthodont):
    smooth = ["fit", "orthodont", "distance | Subject | age ~ s(age)", "--method"]
    said = run(*smooth, "mle", status=2).err
    assert "sample is --method nuts, and fit_map is --method map" in said
    run(*smooth, "map")
    advice = run("trial", *smooth[1:3], "--arm", "Sex", status=2).err
    assert "--method nuts" in advice
    assert "--method map" not in advice

    orthodont.drop([1, 6, 10]).to_csv("gaps.csv")
    gaps = ["fit", "gaps.csv", GROWTH, "--method", "reml"]
    with warnings.catch_warnings(action="always"):
        assert 'missing="marginalize" is --missing marginalize' in run(*gaps).err
        assert "Warning" not in run(*gaps, "--missing", "marginalize").err
