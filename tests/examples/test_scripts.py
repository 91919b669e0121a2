"""The scripts in models/, run as a user runs them, with their printed tables read back."""

import io
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

pytestmark = pytest.mark.examples

MODELS = Path(__file__).parents[2] / "models"


class Output:
    def __init__(self, script):
        command = [sys.executable, MODELS / script, "--quick", "--cores", "1"]
        done = subprocess.run(command, capture_output=True, text=True, timeout=600, check=False)
        assert done.returncode == 0, done.stderr
        assert "Warning" not in done.stderr
        self.text = done.stdout

    def table(self, title, index=None):
        (block,) = [block for block in self.text.split("\n\n") if block.startswith(title)]
        return pd.read_csv(io.StringIO(block), sep=r"\s+", skiprows=1, index_col=index)

    def posterior(self):
        assert re.search(r"R-hat 1\.0[01]\d;.*; 0 divergences", self.text)
        return self.table("Posterior", ["parameter", "term"])


def check_pan_and_pan(output, title, reference):
    keys = ["covariance", "p", "d", "q"]
    maxima, reference = output.table(title, keys), reference.set_index(keys)
    assert len(maxima) == 6
    assert_allclose(maxima["loglik"], reference.loc[maxima.index, "best_known"], 0, 1e-3)
    assert_allclose(maxima["bic"], reference.loc[maxima.index, "published_bic"], 0, 1.5e-4)
    coefficients = output.table("Coefficients")
    assert set(coefficients["covariance"]) == {"mcd", "acd", "hpc"}
    # The least precise of the printed values have three digits.
    assert_allclose(coefficients["estimate"], coefficients["published"], rtol=5e-3)


def test_cattle(papers_data, published):
    output = Output("cattle.py")
    check_pan_and_pan(output, "Table 1", published("pan_pan_2017.csv").query("data == 'cattle'"))
    best = output.table("Lowest BIC").iloc[0]
    assert best[["p", "d", "q", "jmcm_bic"]].tolist() == [8, 1, 2, 51.4834]
    partial = output.table("Partial autocorrelations", "parameter")
    assert "(-752.3779)" in output.text
    variance = partial.loc["lambda"]
    assert_allclose(variance["least_squares"], variance["published"], 0, 1e-3)
    assert_allclose(
        partial.loc["gamma", "mle"], [4.4493, -3.7508, 1.0481, -0.1194, 0.0048], 0, 2e-4
    )
    posterior = output.posterior()
    assert (abs(posterior["mean"] - posterior["fit"]) < 0.5 * posterior["sd"]).all()


def test_cd4(papers_data, published):
    output = Output("cd4.py")
    check_pan_and_pan(output, "Table 2", published("pan_pan_2017.csv").query("data == 'cd4'"))
    errors = output.table("Standard errors")
    # A standard error from 100 resamples is itself uncertain by 7%.
    assert_allclose(errors["bootstrap"], errors["sandwich"], rtol=0.25)
    # From Stan, under flat priors. Each sampler's means are good to about 0.03 sd.
    posterior = output.posterior().iloc[[0, 1, -4, -3, -2, -1]]
    mean = np.array([29.038, -4.157, 3.6465, 0.0330, 1.0684, 0.0545])
    sd = np.array([0.297, 0.256, 0.0432, 0.0167, 0.0177, 0.0080])
    assert (abs(posterior["mean"] - mean) < 0.2 * sd).all()
    assert_allclose(posterior["sd"], sd, rtol=0.15)


def test_tumour(papers_data):
    output = Output("tumour.py")
    maxima = output.table("Table 4")
    assert_allclose(maxima["loglik"], [-7.911, -2.415, 10.42, 16.81], 0, 5e-3)
    assert_allclose(maxima["bic_per_mouse"], [3.810, 3.732, 2.284, 2.125], 0, 5e-4)
    coefficients = output.table("Table 5")
    assert len(coefficients) == 48
    assert_allclose(coefficients["estimate"], coefficients["published"], 0, 1.5e-4)
    assert output.table("Mice")["id"].tolist()[:2] == [18, 9]
    nu = output.posterior().iloc[-1]
    assert 2 < nu["lower"] < 3.6626 < nu["upper"] < 15


def test_madras(papers_data):
    output = Output("madras.py")
    # From a separate implementation of the paired estimating equations.
    assert_allclose(output.table("Table 1")["estimate"], [0.32058, -0.67361], 0, 1e-4)
    curve = [3.108, 2.153, 1.677, 1.532, 1.411, 1.101, 0.770, 0.677, 1.011, 1.678, 2.511]
    table = output.table("Log odds ratio", "lag")
    assert_allclose(table["spline"], curve, 0, 1.5e-3)
    assert table.loc[11, "shrunk_sd"] < 0.7 * table.loc[11, "spline_sd"]
    for name in ("smooth", "posterior"):
        assert (abs(table[name] - curve) < table["spline_sd"]).all()
    posterior = output.posterior()
    assert (abs(posterior["mean"] - posterior["fit"]) < posterior["sd"]).all()
    implied = output.table("The log odds ratio that it implies", "lag")
    assert implied["crude"].between(implied["lower"], implied["upper"]).all()


def test_hierarchical():
    output = Output("hierarchical.py")
    table = output.table("Partial autocorrelations", ["term", "diet"])
    assert "79 cows, with 11 missed weeks" in output.text
    assert len(table) == 9
    assert (abs(table["mean"] - table["pooled"]) < table["sd"]).all()
    # Partial pooling keeps the order of the diets where they differ most, and narrows their range.
    longer = table.loc["longer"]
    assert longer["mean"].rank().tolist() == longer["separate"].rank().tolist()
    assert np.ptp(longer["mean"]) < 0.6 * np.ptp(longer["separate"])
    assert (output.table("On Fisher's z scale")["r_hat"] < 1.03).all()


def test_gompertz(papers_data):
    output = Output("gompertz.py")
    assert (output.table("Posterior")["r_hat"] < 1.02).all()
    curve = output.table("Log volume by day")
    assert (abs(curve["mean"] - curve["median"]) < 0.35).all()
