"""`JointModel`, the front door for continuous responses."""

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_jmcm import limits
from bayes_jmcm.arrays import Floats, Seed
from bayes_jmcm.compiled.notice import explaining_compilation
from bayes_jmcm.covariance import as_parametrization
from bayes_jmcm.design import cautions
from bayes_jmcm.design.formula import Formula
from bayes_jmcm.design.joint import JointDesign
from bayes_jmcm.design.part import term_maps
from bayes_jmcm.errors import check_choice
from bayes_jmcm.inference import point
from bayes_jmcm.inference.restarts import Restarts, count_starts
from bayes_jmcm.inference.start import Start
from bayes_jmcm.likelihood import choose_engine
from bayes_jmcm.likelihood.family import as_family
from bayes_jmcm.likelihood.process import Process
from bayes_jmcm.priors.joint import JointPrior, by_name, nu_prior
from bayes_jmcm.priors.marginal import FlatNu, Marginal
from bayes_jmcm.results.fit import Fit

if TYPE_CHECKING:
    import pymc as pm
    import xarray as xr

    from bayes_jmcm.results.posterior import Posterior


class JointModel:
    """Regressions for the mean, the variance and the dependence of repeated measurements.

    Parameters
    ----------
    formula : str
        ``response | subject | time ~ mean | variance | dependence``. A part left out is ``1``.
    data : DataFrame
        One row for each visit, in any order.
    degrees : (int, int, int), optional
        Adds powers of time to the mean and the log variance, and powers of lag to the dependence.
    covariance : {"hpc", "pac", "mcd", "acd", "mac"} or a parametrization object
    family : {"normal", "t"} or StudentT
    link : {"identity", "log"}
        The link of the mean.
    priors : None, "flat" or dict
        By default weakly informative and free of units. A dict over ``"beta"``, ``"lambda"``,
        ``"gamma"`` and ``"nu"`` holds ``"flat"``, a `Prior`, a `Shrinkage`, or a dict by term.
    max_lag : float, optional
        Visits further apart than this take the no-dependence value, and cost nothing.
    missing : {"drop", "marginalize"}
        Whether a missed visit is left out, or is integrated out. On a schedule it needs no row.
    schedule : list or "irregular", optional
        The planned times. By default they are inferred if the subjects share their times.
    engine : {"compiled", "graph"}
        The fused kernel, or the PyTensor transform alone. A parametrization with no kernel always
        uses the graph.

    Examples
    --------
    >>> children = bj.datasets.load("orthodont")
    >>> model = bj.JointModel("distance | Subject | age ~ Sex * age | C(age) | pair", children)
    >>> round(-2 * model.fit_mle().loglik, 3)
    419.477
    """

    def __init__(
        self,
        formula: str | Formula,
        data: Any,
        *,
        degrees: tuple[int, int, int] | None = None,
        covariance: Any = "hpc",
        family: Any = "normal",
        link: str = "identity",
        priors: Any = None,
        max_lag: float | None = None,
        missing: str = "drop",
        schedule: Any = None,
        engine: str = "compiled",
    ) -> None:
        check_choice("link", link, ("identity", "log"))
        check_choice("missing", missing, ("drop", "marginalize"))
        self.link, self.missing = link, missing
        self.parametrization, self.family = as_parametrization(covariance), as_family(family)
        self.priors = by_name(
            priors, ["beta", "lambda", "gamma"] + ["nu"] * (self.family.nu is None)
        )
        self.design = JointDesign.build(
            formula, data, degrees, max_lag, missing == "marginalize", schedule
        )
        self.study, self.parts = self.design.study, self.design.parts
        self.formula, self._infers_schedule = self.study.formula.text, schedule is None
        cautions.report_schedule(self.design, self._infers_schedule)

        shape = (self.design, self.parametrization, link == "log")
        self.process, self.start = Process.fitted(*shape), Start.of(*shape)
        cautions.check_variation(self.design)
        self.engine = choose_engine(engine, *shape, self.family.is_normal)
        self._engine_name = engine
        self._prior = JointPrior.resolve(self.priors, self.parts, self.start.plausible)
        self._nu: float | Marginal = (
            nu_prior(self.priors.get("nu")) if self.family.nu is None else float(self.family.nu)
        )

    def fit_mle(
        self,
        reml: bool = False,
        *,
        start: Mapping[str, Any] | None = None,
        starts: int | None = None,
    ) -> Fit:
        """The maximum-likelihood fit, which is the mode under flat priors.

        With `reml`, the mean's coefficients are integrated out. That needs the normal family and
        the identity link.

        Parameters
        ----------
        start : dict, optional
            Starting values, shaped like a fit's `params`. A part left out takes its default start.
        starts : int, optional
            The number of extra starts, which are the same on every call. The fit is the highest
            maximum, and a note lists any others. By default a study of up to 100 subjects and
            20,000 pairs of visits gets 8. A larger one gets none, and nor does a fit with `start`.
        """
        if reml and not (self.family.is_normal and self.link == "identity"):
            raise ValueError("REML needs the normal family and the identity link.")
        return Fit.announce(self, "reml" if reml else "mle", start, starts)

    def fit_map(self, *, start: Mapping[str, Any] | None = None, starts: int | None = None) -> Fit:
        """The posterior mode under the model's priors.

        A learned shrinkage strength is set to the mode of its marginal posterior (by Laplace's
        approximation), and the coefficients to their mode given that strength. `start` and
        `starts` are as in `fit_mle`.
        """
        return Fit.announce(self, "map", start, starts)

    def sample(
        self,
        draws: int = 1000,
        *,
        tune: int = 400,
        chains: int = 4,
        cores: int | None = None,
        random_seed: Seed = None,
        progressbar: bool = True,
        **pymc_options: Any,
    ) -> "Posterior":
        """Sample `pymc_model` by NUTS.

        The same `random_seed` gives the same draws on any number of `cores`. Ctrl-C returns the
        draws so far. ``target_accept``, ``max_treedepth`` and ``var_names`` (more variables to
        keep) stay on the fast path; any other option hands the job to ``pm.sample``.
        """
        from bayes_jmcm.inference.nuts import sample_nuts, target_accept
        from bayes_jmcm.results.posterior import Posterior

        pymc_options.setdefault("target_accept", target_accept(self._prior))
        settings: dict[str, Any] = {"draws": draws, "tune": tune, "chains": chains, "cores": cores}
        idata = sample_nuts(
            self._pymc[0],
            self._pymc[1],
            random_seed=random_seed,
            progressbar=progressbar,
            **settings,
            **pymc_options,
        )
        return Posterior.announce(self, idata, self._prior.to_coordinates)

    def sample_prior(self, draws: int = 500, *, random_seed: Seed = None) -> "xr.DataTree":
        """Draws of the parameters and the responses from the priors, which must be proper."""
        import pymc as pm

        if isinstance(self._nu, FlatNu) or not self._prior.is_proper:
            raise ValueError(JointPrior.IMPROPER)
        limits.check_count("draws", draws, limits.DRAWS)
        values = int(draws) * len(self.design.response)
        limits.check(values, limits.DRAWN_VALUES, "Too many drawn responses", "Lower draws.")
        return pm.sample_prior_predictive(draws, model=self.pymc_model, random_seed=random_seed)

    @property
    def pymc_model(self) -> "pm.Model":
        """The model in PyMC, for ``pm.sample``, ``pm.find_MAP`` and the predictive samplers.

        ``beta``, ``lambda`` and ``gamma`` are deterministic functions of the free vector
        ``coordinates``. ``covariance`` (``scale_matrix`` under the t family) and ``correlation``
        are those of the first subject who has the most visits. ``response`` is observed.
        """
        return self._pymc[0]

    @property
    def schedule(self) -> Floats | None:
        """The planned times, or None if times are irregular."""
        times = self.study.schedule.times
        return None if times is None else times.copy()

    def design_matrices(self) -> dict[str, pd.DataFrame]:
        """The matrices that ``beta``, ``lambda`` and ``gamma`` multiply, by subject and time."""
        return self.design.as_written()

    @cached_property
    def term_maps(self) -> dict[str, pd.DataFrame]:
        """The matrices that turn the design's coordinates into the reported coefficients."""
        return term_maps(self.parts)

    @property
    def options(self) -> dict[str, Any]:
        """The keyword arguments that would build this model again."""
        return {
            "degrees": self.design.degrees,
            "covariance": self.parametrization,
            "family": self.family,
            "link": self.link,
            "priors": self.priors,
            "max_lag": self.study.pairs.max_lag,
            "missing": self.missing,
            "schedule": None if self._infers_schedule else self.study.schedule.argument,
            "engine": self._engine_name,
        }

    @explaining_compilation()
    def estimate(
        self,
        method: str,
        weights: Floats | None = None,
        near: Floats | None = None,
        *,
        start: Mapping[str, Any] | None = None,
        starts: int | None = None,
    ) -> point.Estimate:
        """The bare optimum by one of `Fit`'s methods, counting each subject `weights` times.

        `near` is a start in coordinates, which log nu may follow.
        """
        first, size = self.start, len(self.start.coordinates)
        if start is not None:
            first = first.given(start, self.design, not self.family.is_normal)
        elif near is not None:
            first = first.at(near[:size], *np.exp(near[size:]))
        count = count_starts(starts, self.design, has_start=first.is_close)
        restarts = Restarts(count, self.start, tries_centre=first.is_close)
        total = self.engine.total(weights)
        if method == "reml":
            log_det = np.linalg.slogdet(self.design.mean.to_terms)[1]
            return point.estimate_by_reml(total, first, log_det, restarts)
        if method == "map":
            return point.estimate(total, self._prior, self._nu, first, restarts)
        nu = self._nu if isinstance(self._nu, float) else FlatNu()
        return point.estimate(total, JointPrior.flat(size), nu, first, restarts)

    @property
    def description(self) -> str:
        settings = [f"{self.parametrization.name} covariance", str(self.family)]
        settings += [f"degrees {self.design.degrees}"] * any(self.design.degrees)
        settings += ["log link"] * (self.link == "log")
        return ", ".join(settings) + self.study.pairs.band_description

    def __repr__(self) -> str:
        return f"<JointModel {self.formula!r}: {self.description}; {self.study}>"

    @cached_property
    @explaining_compilation()
    def _pymc(self) -> tuple["pm.Model", dict[str, Floats]]:
        from bayes_jmcm.pymc_models.joint import build

        restarts = Restarts(count_starts(None, self.design), self.start)
        mode = point.sampling_mode(self.engine.total(), self._prior, self._nu, restarts)
        return build(self.engine, self.process, self._prior, self._nu, mode)

    def __getstate__(self) -> dict[str, Any]:
        # Workers need the arrays, and can build the PyMC model again if they sample.
        return {name: value for name, value in vars(self).items() if name != "_pymc"}
