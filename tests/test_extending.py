"""A new family with a block of its own, added as ``docs/developers/architecture.md`` says."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

import bayes_jmcm as bj
from bayes_jmcm import families
from bayes_jmcm.cli import main
from bayes_jmcm.likelihood.graph import GraphEngine
from bayes_jmcm.likelihood.process import Process
from bayes_jmcm.parameters.block import Block

FORMULA = "distance | Subject | age ~ Sex * age | Sex | lag"
# The built-in model that the new family equals, in other parameters.
SAME = "distance | Subject | age ~ Sex * age | Sex + age | lag"


class SpreadingEngine(GraphEngine):
    def predictors(self, coordinates):
        mean, log_variance, dependence = super().predictors(coordinates)
        return [mean, log_variance + coordinates[-1] * self.design.study.visits.time, dependence]


class SpreadingProcess(Process):
    def log_variance(self, coordinates, rows=slice(None)):
        rate = self.further(coordinates)[..., :1]
        return super().log_variance(coordinates, rows) + rate * self.pairs.visits.time[rows]


@dataclass(frozen=True)
class Spreading(bj.StudentT):
    """The variance is multiplied by `growth` in each unit of time."""

    def __str__(self):
        return "spreading normal"

    def blocks(self, design, parametrization, link):
        growth = Block(
            name="growth",
            heading="Growth of the variance",
            terms=["age"],
            guess=np.zeros(1),
            spread=0.01,
            unit=0.1,
            is_positive=True,
        )
        return [*super().blocks(design, parametrization, link), growth]

    def engine(self, name, design, parametrization, link):
        return SpreadingEngine(design, parametrization, link == "log", self.is_normal)

    def process(self, design, parametrization, link):
        return SpreadingProcess.fitted(design, parametrization, link == "log")


@pytest.fixture
def fits(monkeypatch, orthodont, interpreted):
    monkeypatch.setitem(families.REGISTRY, "spreading", Spreading(np.inf))
    new = bj.JointModel(FORMULA, orthodont, covariance="mcd", family="spreading")
    return new.fit_mle(starts=0), bj.JointModel(SAME, orthodont, covariance="mcd").fit_mle()


@pytest.mark.slow
def test_a_registered_family_gets_the_whole_workflow(fits, orthodont, tmp_path, capsys):
    new, same = fits
    assert (new.loglik, new.bic) == pytest.approx((same.loglik, same.bic), abs=1e-6)
    limits = ["estimate", "lower", "upper"]
    np.testing.assert_allclose(
        np.log(new.summary().loc[("growth", "age"), limits].to_numpy(float)),
        same.summary().loc[("lambda", "age"), limits].to_numpy(float),
        atol=1e-4,
    )
    new.save(tmp_path / "fit.nc")
    boy = orthodont[:4]
    for ask in (
        lambda fit: fit.covariance(),
        lambda fit: fit.contrast("Sex", by="age"),
        lambda fit: fit.predict(boy[3:], history=boy[:1], parameter_uncertainty=False),
        lambda fit: fit.residuals("whitened").to_frame(),
        lambda fit: fit.curves().query("curve == 'correlation'"),
    ):
        pd.testing.assert_frame_equal(ask(bj.load(tmp_path / "fit.nc")), ask(same), atol=2e-3)

    new.report(tmp_path / "report.html")
    assert "Growth of the variance" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "growth" in new.model.pymc_model
    main(["fit", "orthodont", FORMULA, "--family", "spreading", "--method", "map"])
    assert "Growth of the variance (growth)" in capsys.readouterr().out
