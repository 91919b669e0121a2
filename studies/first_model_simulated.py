"""The flexible covariance on simulated data: its calibration, and truths that lack a source."""

from functools import cache

import numpy as np
import pandas as pd

import bayes_jmcm as bj
from bayes_jmcm.arrays import Floats
from studies import calibration, dense
from studies.first_model import at_defaults
from studies.running import Report, Settings

TIMES = np.array([0.0, 1, 2, 4, 7])
CALIBRATION_SUBJECTS = 16
TRUTHS = {
    "independent errors": np.eye(len(TIMES)),
    "a random intercept alone": np.eye(len(TIMES)) + 1,
    "AR(1) alone": 0.7 ** np.abs(TIMES[:, None] - TIMES),
}


def _model(y: Floats) -> bj.JointModel:
    data = dense.long_table([TIMES] * len(y), y)
    return bj.JointModel("y | id | time ~ s(time)", data, covariance="flexible")


def _with_truth(name: str, subjects: int) -> dict[str, object]:
    errors = dense.errors(np.random.default_rng(subjects), TRUTHS[name], subjects)
    return at_defaults(_model(np.sin(TIMES / 3) + errors), seed=1)


def run_sources(settings: Settings) -> Report:
    sizes = [20] if settings.quick else [1000, 20]
    runs = settings.for_each(_with_truth, [(name, size) for size in sizes for name in TRUTHS])
    table = pd.DataFrame(
        list(runs.values()), pd.MultiIndex.from_tuples(runs, names=["truth", "subjects"])
    )
    return Report({"Truths that lack a source": table.drop(columns="said")}, {"runs": table})


@cache
def _template() -> bj.JointModel:
    """The default prior takes its scale from the responses, so one set of those fixes it."""
    return _model(np.random.default_rng(0).standard_normal((CALIBRATION_SUBJECTS, len(TIMES))))


def _responses(point: Floats, truth: pd.Series, rng: np.random.Generator) -> Floats:
    """Draw a data set from the manual's definition. Only the bases come from the package."""
    model, visits = _template(), slice(len(TIMES))
    matrices, layout = model.design_matrices(), model.core.layout
    mean, log_variance = (
        matrices[name].to_numpy()[visits] @ truth[name] for name in ("beta", "lambda")
    )
    share, power = truth["serial"]
    scaled_lag = np.abs(TIMES[:, None] - TIMES) / np.exp(truth["gamma"].item())
    correlation = (1 - share) * np.exp(-(scaled_lag**power)) + share * np.eye(len(TIMES))
    level, tilt, slope = layout.of("random", point)
    factor = np.vstack([[level, 0], [tilt, slope], layout.of("curvature", point).reshape(2, -1).T])
    loadings = model.design.effects[0].basis[visits] @ factor
    residuals = np.exp(log_variance / 2) * dense.errors(rng, correlation, CALIBRATION_SUBJECTS)
    return mean + rng.standard_normal((CALIBRATION_SUBJECTS, 2)) @ loadings.T + residuals


def ranks(rng: np.random.Generator) -> dict[str, float]:
    point, truth = calibration.from_the_prior(core := _template().core, rng)
    return calibration.ranks_under(core, _model(_responses(point, truth, rng)), point, rng)


def run_calibration(settings: Settings) -> Report:
    ranked = {"flexible": settings.replicate("flexible", ranks, full=100, quick=2)}
    return Report(calibration.summarise(ranked).tables, ranked)
