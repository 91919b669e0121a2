"""The antidepressant trial, against rbmi."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayes_jmcm as bj
from bayes_jmcm.cli import main

CASES = json.loads(Path(__file__).with_name("rbmi.json").read_text(encoding="utf-8"))["cases"]
MEAN = "CHANGE | PATIENT | VISIT ~ (BASVAL + THERAPY) * C(VISIT)"
COVARIANCES = {"common": "C(VISIT) | pair", "by_arm": "THERAPY * C(VISIT) | THERAPY * pair"}
TERMS = "THERAPY + BASVAL"


@cache
def imputed(path, covariance, method):
    model = bj.JointModel(
        f"{MEAN} | {COVARIANCES[covariance]}", pd.read_csv(path), missing="marginalize"
    )
    options = {"method": method, "draws": 2000, "random_seed": 0, "progressbar": False}
    return bj.impute(model, "THERAPY", reference="PLACEBO", **options)


@pytest.mark.parametrize("case", CASES, ids="{0[covariance]}-{0[strategy]}-{0[delta]}".format)
def test_conditional_means_and_the_jackknife(reference_file, case):
    imputation = imputed(
        reference_file("antidepressant.csv"), case["covariance"], "conditional_mean"
    )
    imputation, delta = imputation.under(case["strategy"]), {"DRUG": case["delta"]}
    means = imputation.means(TERMS, delta=delta)
    tables = {f"lsmean_{arm}": means.xs(arm, level="THERAPY") for arm in ("DRUG", "PLACEBO")}
    tables["difference"] = imputation.analyse(TERMS, delta=delta)
    for name, table in tables.items():
        assert table[["estimate", "sd"]].to_numpy() == pytest.approx(np.array(case[name]), abs=1e-3)


@pytest.mark.parametrize(
    ("strategy", "estimate", "sd"),
    [("MAR", -2.806, 1.116), ("JR", -2.129, 1.128), ("CR", -2.376, 1.108), ("CIR", -2.454, 1.107)],
)
def test_rubins_rules(reference_file, strategy, estimate, sd):
    imputation = imputed(reference_file("antidepressant.csv"), "common", "bayes").under(strategy)
    last = imputation.analyse(TERMS).iloc[-1]
    assert last["estimate"] == pytest.approx(estimate, abs=3 * last["mcse_estimate"])
    assert last["sd"] == pytest.approx(sd, abs=3 * last["mcse_sd"])
    assert last["mcse_estimate"] < 0.015


@pytest.mark.slow
def test_one_command_gives_the_sensitivity_analysis(reference_file, tmp_path, capsys):
    path = reference_file("antidepressant.csv")
    last_visits = pd.read_csv(path).groupby("PATIENT", as_index=False)["VISIT"].max()
    events = last_visits.query("VISIT < 7").eval("VISIT = VISIT + 1")
    events.to_csv(tmp_path / "events.csv", index=False)
    command = ["trial", str(path), MEAN, "--arm", "THERAPY", "--reference", "PLACEBO"]
    command += ["--strategy", "jr", "MAR", "--events", str(tmp_path / "events.csv")]
    command += ["--imputation", "conditional_mean", "--delta", "DRUG=1"]
    command += ["--tipping-point", "DRUG=0,2,4", "--report", str(tmp_path / "report.html")]
    assert main([*command, "--json", "--datasets", str(tmp_path / "completed.csv")]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["analysis"] == TERMS
    expected = {
        (x["strategy"], x["delta"]): x["difference"][-1]
        for x in CASES
        if x["covariance"] == "common"
    }
    found = {(x["strategy"], 1): x for x in printed["sensitivity"] if x["VISIT"] == 7}
    found |= {("JR", x["DRUG"]): x for x in printed["tipping_point"]}
    assert len(found) == 5
    for key, row in found.items():
        assert [row["estimate"], row["sd"]] == pytest.approx(expected[key], abs=1e-3)
    assert [x["imputed_after_event"] for x in printed["dropout"] if x["VISIT"] == 7] == [20, 23]
    assert pd.read_csv(tmp_path / "completed.csv")["imputed"].value_counts().tolist() == [608, 80]
    assert main(command) == 0
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "could not be drawn" not in page
    for text in (page, capsys.readouterr().out):
        assert all(part in text for part in ("Dropout by arm", "-2.802", "-2.560", "Tipping point"))
    for wrong, message in [
        (["--delta", "DRUG"], "takes each arm once"),
        (["--imputations", "5"], "does not go with"),
        (["--seed", "1"], "needs --method nuts, or Bayesian imputation"),
        (["--datasets", str(tmp_path / "events.csv")], "different files"),
    ]:
        assert main([*command, *wrong]) == 2
        assert message in capsys.readouterr().err
