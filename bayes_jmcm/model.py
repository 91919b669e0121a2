"""`JointModel`, the front door for models with a full likelihood."""

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from bayes_jmcm import limits
from bayes_jmcm.arrays import Data, Floats, Seed
from bayes_jmcm.core.additions import InPyMC, refuse_additions
from bayes_jmcm.core.joint_core import JointCore, Options
from bayes_jmcm.covariance import Covariance
from bayes_jmcm.data.frames import as_frame
from bayes_jmcm.design.formula.parser import Formula
from bayes_jmcm.design.study.schedule import Times
from bayes_jmcm.errors import DataWarning, listing, warn
from bayes_jmcm.families.base import Family
from bayes_jmcm.likelihood.kernel_engine import KernelEngine
from bayes_jmcm.priors.joint_prior import JointPrior
from bayes_jmcm.priors.specs import Priors
from bayes_jmcm.results.fit import Fit
from bayes_jmcm.threads import PYTENSOR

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
        The mean may have random effects, as in lme4: ``(1 + time | id)``.
    data : DataFrame
        One row for each visit, in any order.
    degrees : (int, int, int), optional
        Adds powers of time to the mean and the log variance, and powers of lag to the dependence.
    covariance : {"hpc", "pac", "mcd", "acd", "mac"} or a parametrization object
        Or ``"flexible"``, which needs only a mean in the formula, and is the one to start with.
        Or a structure: ``"independent"``, ``"cs"``, ``"exponential"`` or ``"gaussian"``.
    family : {"normal", "t", "bernoulli", "ordinal", "poisson", "negative_binomial"} or a family
        The last four have a marginal mean, and the dependence is that of a Gaussian copula. So do
        `Binomial` and `BetaBinomial`, and `Poisson` and `NegativeBinomial` with extra zeros.
    link : str, optional
        The link of the mean. The default is the first of ``"identity"`` and ``"log"``; for levels
        and successes, of ``"logit"``, ``"probit"`` and ``"cloglog"``; and ``"log"`` for counts.
    priors : None, "flat" or dict
        By default weakly informative and free of units. A dict over ``"beta"``, ``"lambda"``,
        ``"gamma"`` and ``"nu"`` holds ``"flat"``, a `Prior`, a `Shrinkage`, or a dict by term.
        Under ``"random"`` and ``"nugget"`` a `Prior` is on each sd. ``"means"`` holds a list of
        `OnMean` and `OnContrast`, which are priors on marginal means and their differences.
    max_lag : float, optional
        Visits further apart than this take the no-dependence value, and cost nothing.
    missing : {"drop", "marginalize"}
        Whether a missed visit is left out, or is integrated out. On a schedule it needs no row.
    schedule : list or "irregular", optional
        The planned times. By default they are inferred if the subjects share their times.
    engine : {"compiled", "graph"}
        The fused kernel, or the PyTensor transform alone. A parametrization with no kernel always
        uses the graph.
    nugget : bool
        Whether each response has an independent measurement error on top.
    weights : str, optional
        A column w of positive numbers. The errors' covariance of two visits is divided by
        ``sqrt(w_j w_k)``, as in SAS. Random effects are not weighted.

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
        data: Data,
        *,
        degrees: tuple[int, int, int] | None = None,
        covariance: Covariance = "hpc",
        family: str | Family = "normal",
        link: str | None = None,
        priors: Priors | None = None,
        max_lag: float | None = None,
        missing: str = "drop",
        schedule: Times | None = None,
        engine: str = "compiled",
        nugget: bool = False,
        weights: str | None = None,
    ) -> None:
        options = Options(
            degrees=degrees,
            covariance=covariance,
            family=family,
            link=link,
            priors=priors,
            max_lag=max_lag,
            missing=missing,
            schedule=schedule,
            engine=engine,
            nugget=nugget,
            weights=weights,
        )
        # A shallow copy costs nothing, and pandas keeps the user's later changes out of it.
        self.data = as_frame(data).copy(deep=False)
        self.core = core = JointCore.build(formula, self.data, options)
        self.formula, self.link, self.missing = core.study.formula.text, core.link, missing
        self.parametrization, self.family = core.parametrization, core.family
        self.design, self.study, self.parts = core.design, core.study, core.parts
        self.process, self.engine, self.start = core.process, core.engine, core.start
        self.priors, self.estimate, self.description = core.priors, core.estimate, core.description
        for caution in core.aliasing:
            warn(caution, DataWarning)

    def fit_mle(
        self,
        reml: bool = False,
        *,
        start: Mapping[str, object] | None = None,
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
            20,000 pairs of visits gets 8. A larger one gets none, and nor does a fit with `start`
            or a discrete family.
        """
        if self._additions:
            warn(
                "fit_mle maximises the formula's likelihood, and ignores what was added to "
                f"pymc_model ({listing(map(repr, self._additions))}).",
                UserWarning,
            )
        return Fit.announce(self, "reml" if reml else "mle", start, starts)

    def fit_map(
        self, *, start: Mapping[str, object] | None = None, starts: int | None = None
    ) -> Fit:
        """The posterior mode under the model's priors.

        A learned shrinkage strength is set to the mode of its marginal posterior (by Laplace's
        approximation), and the coefficients to their mode given that strength. `start` and
        `starts` are as in `fit_mle`.
        """
        refuse_additions(self._additions, "fit_map")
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
        thin: int | None = None,
        **pymc_options: Any,
    ) -> "Posterior":
        """Sample `pymc_model` by NUTS.

        The same `random_seed` gives the same draws on any number of `cores`. Ctrl-C returns the
        draws so far. ``target_accept`` and ``max_treedepth`` stay on the fast path. Any other
        option, such as ``var_names`` (more variables to keep), hands the job to ``pm.sample``.

        A model with learned scales or variance components starts with trial runs, which choose the
        ``target_accept`` and the `thin` that you leave out. Each chain makes `thin` transitions for
        each of its `draws`.
        """
        from bayes_jmcm.inference.nuts import sample_nuts
        from bayes_jmcm.results.posterior import Posterior

        sampler = pymc_options.get("nuts_sampler")
        if sampler in ("numpyro", "blackjax") and isinstance(self.engine, KernelEngine):
            way_out = 'Use engine="graph".'
            if self.family.is_discrete or self.design.other_groupings:
                way_out = "This model has no other form, so leave nuts_sampler out."
            raise ValueError(f"{sampler} runs under JAX, which has no compiled kernel. {way_out}")
        settings: dict[str, Any] = {"draws": draws, "tune": tune, "chains": chains, "cores": cores}
        idata = sample_nuts(
            self.core.target(lambda: self._pymc, self._is_extended),
            random_seed=random_seed,
            progressbar=progressbar,
            thin=thin,
            **settings,
            **pymc_options,
        )
        return Posterior.announce(self, idata, self._additions)

    def sample_prior(self, draws: int = 500, *, random_seed: Seed = None) -> "xr.DataTree":
        """Draws of the parameters and the responses from the priors, which must be proper."""
        import pymc as pm

        if not self.core.has_proper_prior:
            raise ValueError(JointPrior.IMPROPER)
        limits.check_count("draws", draws, limits.DRAWS)
        values = int(draws) * len(self.design.response)
        limits.check(values, limits.DRAWN_VALUES, "Too many drawn responses", "Lower draws.")
        model = self.pymc_model
        with PYTENSOR:
            # The draws come from NumPy, so compiling the few steps around them would gain nothing.
            return pm.sample_prior_predictive(
                draws, model=model, random_seed=random_seed, compile_kwargs={"mode": "FAST_COMPILE"}
            )

    @property
    def pymc_model(self) -> "pm.Model":
        """The model in PyMC, for ``pm.sample``, ``pm.find_MAP`` and the predictive samplers.

        ``beta``, ``lambda`` and ``gamma`` are deterministic functions of the free vector
        ``coordinates``, and the observed ``response`` depends on them, so ``pm.do`` acts on it.
        ``covariance`` (``scale_matrix`` under the t family) and ``correlation`` are those of the
        first subject who has the most visits. `sample` honours whatever is added to this model.
        """
        return self._pymc.model

    @property
    def schedule(self) -> Floats | None:
        """The planned times, or None if times are irregular."""
        times = self.study.schedule.times
        return None if times is None else times.copy()

    def design_matrices(self) -> dict[str, pd.DataFrame]:
        """The matrices that ``beta``, ``lambda`` and ``gamma`` multiply, by subject and time."""
        return self.design.as_written()

    @property
    def term_maps(self) -> dict[str, pd.DataFrame]:
        """The matrices that turn the design's coordinates into the reported coefficients."""
        return self.core.layout.term_maps

    @property
    def options(self) -> dict[str, Any]:
        """The keyword arguments that would build this model again."""
        return dict(vars(self.core.options))

    def __repr__(self) -> str:
        return f"<JointModel {self.formula!r}: {self.description}; {self.study}>"

    @cached_property
    def _pymc(self) -> InPyMC:
        return self.core.in_pymc()

    @property
    def _is_extended(self) -> bool:
        """Whether the user has added to `pymc_model`. Asking does not build that model."""
        return "_pymc" in vars(self) and self._pymc.is_extended

    @property
    def _additions(self) -> list[str]:
        """The names of the user's additions that change the posterior."""
        return self._pymc.additions if "_pymc" in vars(self) else []

    def __getstate__(self) -> dict[str, Any]:
        # Like a saved file, a pickle holds only the columns that the model uses.
        state = vars(self) | {"data": self.study.frame}
        # Workers need the arrays, and can build the PyMC model again unless it was extended.
        if not self._is_extended:
            state.pop("_pymc", None)
        return state
