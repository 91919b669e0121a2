"""`JointModel`, the front door for models with a full likelihood."""

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from bayes_jmcm import limits
from bayes_jmcm.arrays import Data, Floats, Seed
from bayes_jmcm.core.additions import InPyMC, refuse_additions
from bayes_jmcm.core.joint_core import JointCore, Options
from bayes_jmcm.covariance import DEFAULT_COVARIANCE, Covariance
from bayes_jmcm.data.frames import as_frame
from bayes_jmcm.design.formula.parser import Formula
from bayes_jmcm.design.model import checks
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

    Building a model checks the formula and the data. `fit_mle`, `fit_map` and `sample` then fit it.

    Parameters
    ----------
    formula : str
        ``response | subject | time ~ mean | variance | dependence``. A part that is left out is
        ``1``, a constant. The mean may have random effects as in lme4, such as ``(1 + time | id)``.
    data : DataFrame
        The data in long form, with one row for each visit, in any order.
    degrees : (int, int, int), optional
        Adds powers of time to the mean and the log variance, and powers of lag to the dependence.
    covariance : str or Parametrization
        How the variance and dependence parts make a covariance matrix. ``"flexible"`` needs only a
        mean in the formula, and is the one to start with. The correlation structures are
        ``"independent"``, ``"cs"`` (compound symmetry), ``"exponential"`` and ``"gaussian"``. The
        parametrizations are ``"hpc"`` (hyperspherical angles, the default), ``"pac"`` (partial
        autocorrelations), and ``"mcd"``, ``"acd"`` and ``"mac"`` (the modified, alternative and
        moving-average Cholesky factors).
    family : str or family
        The distribution of the responses: ``"normal"``, ``"t"``, ``"bernoulli"``, ``"ordinal"``,
        ``"poisson"`` or ``"negative_binomial"``. An object such as ``bj.Binomial(trials="n")`` or
        ``bj.Poisson(zero_inflated=True)`` gives further choices. Discrete responses have a marginal
        mean, and their dependence is that of a Gaussian copula.
    link : str, optional
        The link of the mean. Normal and t responses take ``"identity"`` or ``"log"``. Binary,
        ordinal and binomial ones take ``"logit"``, ``"probit"`` or ``"cloglog"``, and counts take
        ``"log"``. The first is the default.
    priors : None, "flat" or dict
        The default priors are weak, and do not depend on units. A dict has any of the keys
        ``"beta"``, ``"lambda"``, ``"gamma"``, ``"zeros"`` and ``"nu"``. Each holds ``"flat"``, a
        `Prior`, a `Shrinkage`, or a dict of those by term. Under ``"random"`` and ``"nugget"``, a
        `Prior` is on each standard deviation. ``"means"`` holds a list of `OnMean` and
        `OnContrast`, which are priors on marginal means and their differences.
    max_lag : float, optional
        For visits further apart than this, the dependence parameter is fixed at the value that
        means no dependence. That makes long series quick to fit.
    missing : {"drop", "marginalize"}
        Whether each subject's covariance is built on the visits that they attended, or on the whole
        schedule with their missed visits integrated out, as SAS and mmrm do. A missed visit needs
        no row.
    schedule : list or "irregular", optional
        The planned times. By default they are inferred if the subjects share their times.
    engine : {"compiled", "graph"}
        Whether the likelihood is computed by compiled code, or by a PyTensor graph, which is slower
        but runs under JAX. A parametrization of your own always uses the graph.
    nugget : bool
        Whether each response also has an independent measurement error.
    weights : str, optional
        A column w of precision weights. The errors' covariance of two visits is divided by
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
        covariance: Covariance = DEFAULT_COVARIANCE,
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
        # Someone who writes lme4's formula, and names no covariance, expects lme4's model.
        if covariance is DEFAULT_COVARIANCE and core.design.effects:
            for caution in checks.describe_one_angle(core.design):
                warn(caution, DataWarning)

    def fit_mle(
        self,
        reml: bool = False,
        *,
        start: Mapping[str, object] | None = None,
        starts: int | None = None,
    ) -> Fit:
        """Fit by maximum likelihood or by REML. Priors are ignored.

        Parameters
        ----------
        reml : bool
            Whether to maximise the restricted likelihood, as lme4, nlme and mmrm do by default. It
            needs the normal family and the identity link.
        start : dict, optional
            Starting values, shaped like a fit's `params`. A part that is left out takes its default
            start.
        starts : int, optional
            The number of extra starts, which are the same on every call. The fit is the highest
            maximum, and a note lists any others. By default a study of up to 100 subjects and
            20,000 pairs of visits gets 8. A larger study gets none, and nor does a discrete family
            or a fit with `start`.

        Returns
        -------
        Fit
            The estimates, with standard errors from the observed information.

        Examples
        --------
        >>> children = bj.datasets.load("orthodont")
        >>> formula = "distance | Subject | age ~ Sex * age + (1 + age | Subject)"
        >>> model = bj.JointModel(formula, children, covariance="independent")
        >>> model.fit_mle(reml=True).params["beta"]["age"].round(2).item()
        0.48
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
        """Find the posterior mode under the model's priors.

        This is far quicker than `sample`, but its intervals take the covariance as known. A learned
        scale, such as a smooth term's, is set to the mode of its marginal posterior by Laplace's
        approximation. The coefficients are then at their mode given that scale.

        Parameters
        ----------
        start : dict, optional
            Starting values, shaped like a fit's `params`. A part that is left out takes its default
            start.
        starts : int, optional
            The number of extra starts, as in `fit_mle`.

        Returns
        -------
        Fit
            The estimates, with a normal approximation to the posterior.

        Examples
        --------
        >>> children = bj.datasets.load("orthodont")
        >>> model = bj.JointModel("distance | Subject | age ~ Sex + s(age)", children)
        >>> model.fit_map().contrast("Sex")["estimate"].round(1).tolist()
        [2.2]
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
        """Sample the posterior by NUTS, and warn if the draws can't be trusted.

        A model with smooths, learned shrinkage or random effects starts with short pilot runs,
        which choose the sampler's step size and thinning. Ctrl-C returns the draws so far.

        Parameters
        ----------
        draws : int
            The number of draws that each chain keeps.
        tune : int
            The number of warm-up steps in each chain, which are not kept.
        chains : int
            The number of chains.
        cores : int, optional
            The number of chains that run at once. It does not change the draws.
        random_seed : int or numpy.random.Generator, optional
            The same seed gives the same draws, unless rounding differs. Rounding can differ between
            machines, and between the run that compiles a model and later runs.
        progressbar : bool
            Whether to show progress on standard error.
        thin : int, optional
            The number of transitions that a chain makes for each draw that it keeps. By default the
            pilot runs choose it.
        **pymc_options
            Further options of ``pm.sample``. ``target_accept`` and ``max_treedepth`` cost nothing.
            Any other, such as ``var_names``, makes PyMC compile and sample `pymc_model`, which is
            slower.

        Returns
        -------
        Posterior
            The draws, with their diagnostics. Its `idata` is for ArviZ.

        Examples
        --------
        >>> children = bj.datasets.load("orthodont")
        >>> formula = "distance | Subject | age ~ Sex * age + (1 + age | Subject)"
        >>> model = bj.JointModel(formula, children, covariance="independent")
        >>> posterior = model.sample(random_seed=1, progressbar=False)
        >>> posterior.contrast("Sex", at={"age": 14})["estimate"].round().tolist()
        [3.0]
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
        """Draw parameters and responses from the priors, none of which may be flat.

        Parameters
        ----------
        draws : int
            The number of draws.
        random_seed : int or numpy.random.Generator, optional
            The same seed gives the same result.

        Returns
        -------
        xarray.DataTree
            It has the groups ``prior`` and ``prior_predictive``, for ArviZ.
        """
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
        """Return the design matrices that the reported coefficients multiply.

        Returns
        -------
        dict of DataFrame
            The keys are ``"beta"``, ``"lambda"``, ``"gamma"`` and any ``"zeros"``. Each has a
            column for each term. The rows are labelled by subject and time, and those of
            ``"gamma"`` by subject and the two times of a pair of visits.
        """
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
