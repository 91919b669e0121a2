"""A data set of the kind that both Zhang papers simulate, and how far a fit is from its truth."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

import bayes_jmcm as bj
from bayes_jmcm.arrays import Floats
from studies import dense
from studies.running import converged_fit

BETA = np.array([1.0, -0.5, 0.5])
FORMULA = "y | id | time ~ x1 + x2"


@dataclass(frozen=True)
class Sample:
    """The data, with each subject's mean design and true covariance."""

    data: pd.DataFrame
    designs: list[Floats]
    covariances: list[Floats]

    @classmethod
    def draw(
        cls,
        rng: np.random.Generator,
        times: Sequence[Floats],
        covariance: Callable[[Floats, Floats], Floats],
    ) -> "Sample":
        """`covariance` takes one subject's times and mean design."""
        covariates = np.array([[1, 0.5], [0.5, 1]])
        designs = [np.insert(dense.errors(rng, covariates, len(own)), 0, 1, 1) for own in times]
        covariances = list(map(covariance, times, designs))
        y = [
            design @ BETA + dense.errors(rng, matrix, 1)[0]
            for design, matrix in zip(designs, covariances, strict=True)
        ]
        _, x1, x2 = np.concatenate(designs).T
        return cls(dense.long_table(times, y).assign(x1=x1, x2=x2), designs, covariances)

    def distances(
        self, covariance: str, variance_degree: int, dependence_degree: int
    ) -> dict[str, float]:
        """Fit, and average over subjects: Euclidean and Frobenius norms, and KL(truth || fit)."""
        degrees = (0, variance_degree, dependence_degree)
        fit = converged_fit(
            bj.JointModel(FORMULA, self.data, degrees=degrees, covariance=covariance)
        )
        names = ("mean", "covariance", "correlation", "KL")
        if fit is None:
            return dict.fromkeys(names, np.nan)
        beta, rows = fit.params["beta"].to_numpy(), []
        for subject, (design, truth) in enumerate(zip(self.designs, self.covariances, strict=True)):
            fitted = fit.covariance(subject).to_numpy()
            rows.append(
                [
                    np.linalg.norm(design @ (beta - BETA)),
                    np.linalg.norm(fitted - truth),
                    np.linalg.norm(dense.correlation(fitted) - dense.correlation(truth)),
                    bj.kl_divergence(design @ BETA, truth, design @ beta, fitted),
                ]
            )
        return dict(zip(names, np.mean(rows, axis=0), strict=True))


def neither_model(times: Floats, _design: Floats) -> Floats:
    """Case III of both papers: variance exp(t) / 2, and correlation 0.85 * 0.6^lag."""
    correlation = 0.85 * 0.6 ** dense.lags(times) + 0.15 * np.eye(len(times))
    return correlation * np.exp(np.add.outer(times, times) / 2) / 2


def estimation_errors(
    model: bj.JointModel, truth: Mapping[str, Floats], units: Mapping[str, float]
) -> dict[tuple[str, str], float]:
    """Each coefficient's error and standard error, times its part's entry in `units`."""
    fit = model.fit_mle()
    estimate, stderr = fit.params, fit.stderr()
    return {
        (f"{part}{k}", measure): units[part] * value
        for part, true in truth.items()
        for measure, values in (("error", estimate[part] - true), ("stderr", stderr[part]))
        for k, value in enumerate(values)
    }
