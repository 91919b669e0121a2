"""`Lorelogram`, the public model class for binary and ordinal responses."""

from collections.abc import Callable, Sequence
from functools import wraps
from typing import TYPE_CHECKING, Any

import pandas as pd

from bayes_jmcm.arrays import Data, Seed
from bayes_jmcm.core.additions import InPyMC
from bayes_jmcm.design.formula.parser import Formula
from bayes_jmcm.errors import DataWarning, check_choice, listing, warn
from bayes_jmcm.lorelogram import regularised, smoothing
from bayes_jmcm.lorelogram.core import LorelogramCore, event
from bayes_jmcm.lorelogram.empirical import empirical
from bayes_jmcm.lorelogram.results import LorelogramFit, LorelogramPosterior, SmoothLorelogram
from bayes_jmcm.priors.joint_prior import by_name
from bayes_jmcm.priors.specs import Priors, PriorSpec, Shrinkage
from bayes_jmcm.threads import handling

if TYPE_CHECKING:
    import pymc as pm

# A lone positional integer this large was probably meant as a number of draws.
_FEWEST_LIKELY_DRAWS = 50
_LEARNED = Shrinkage()


def _warn_if_draws_meant[**Options, Sampled](
    sample: Callable[Options, Sampled],
) -> Callable[Options, Sampled]:
    """Decorate `sample` to warn that ``sample(1000)`` sets the shrinkage, and not the draws."""

    @wraps(sample)
    def checked(*arguments: Options.args, **options: Options.kwargs) -> Sampled:
        value = arguments[1] if len(arguments) == 2 else None  # arguments[0] is the model
        if isinstance(value, int) and value >= _FEWEST_LIKELY_DRAWS and "draws" not in options:
            warn(
                f"sample({value}) sets the strength of the shrinkage, and not the number of "
                f"draws. Write shrinkage={value} or draws={value}.",
                UserWarning,
            )
        return sample(*arguments, **options)

    return checked


class Lorelogram:
    """Regressions for the mean and the pairwise log odds ratio of a binary or ordinal series.

    This is a model of the kind that estimating equations (GEE) fit. It has no full likelihood.

    Parameters
    ----------
    formula : str
        ``response | subject | time ~ mean | association``. The association has a row for each pair
        of a subject's visits, and can use ``lag``, ``pair``, ``earlier()`` and ``later()``.
    data : DataFrame
        The data in long form, with one row for each visit, in any order.
    link : {"logit", "probit", "cloglog"}
        The link of P(Y = 1), or for an ordinal response of P(Y > c).
    max_lag : float, optional
        Visits further apart than this are left unpaired.

    Examples
    --------
    >>> lor = bj.Lorelogram("resp | id | age ~ age * smoke | 1", bj.datasets.load("ohio"))
    >>> round(float(lor.fit().params["alpha"]["Intercept"]), 3)
    2.04
    """

    _last_built: InPyMC | None = None

    def __init__(
        self,
        formula: str | Formula,
        data: Data,
        *,
        link: str = "logit",
        max_lag: float | None = None,
    ) -> None:
        self.core = core = LorelogramCore.build(formula, data, link, max_lag)
        self.formula, self.link, self.description = core.study.formula.text, link, core.description
        self.design, self.study, self.parts = core.design, core.study, core.parts
        self.term_maps = core.layout.term_maps

    def empirical(
        self,
        correction: float = 0.5,
        *,
        by: str = "lag",
        bins: int | Sequence[float] | None = None,
        prob: float = 0.95,
    ) -> pd.DataFrame:
        """Tabulate crude log odds ratios, with intervals that allow for clustering by subject.

        Parameters
        ----------
        correction : float
            The number that is added to each cell of each 2 x 2 table.
        by : {"lag", "pair"}
            One table for each lag, or for each pair of times. Neither adjusts for the mean part.
        bins : int or list of float, optional
            A number of bins of lag or time, or their edges. By default irregular values get 12.
        prob : float
            The probability that each interval covers.

        Returns
        -------
        DataFrame
            It is indexed by ``lag``, or by ``earlier`` and ``later``. It has ``estimate``,
            ``lower``, ``upper`` and ``stderr``, the number of ``pairs``, and the cells ``n00``,
            ``n01``, ``n10`` and ``n11`` of the 2 x 2 table.

        Examples
        --------
        >>> model = bj.Lorelogram("resp | id | age ~ age + smoke | lag", bj.datasets.load("ohio"))
        >>> model.empirical()["estimate"].round(1).tolist()
        [2.2, 1.8, 2.0]
        """
        table = empirical(self.design, correction, by, bins, prob)
        for problem in self.core.dropout:
            warn(problem, DataWarning)
        return table

    def fit(
        self, shrinkage: float | str | Shrinkage = 0.0, *, working: str = "lorelogram"
    ) -> LorelogramFit:
        """Solve the estimating equations for the mean and the odds ratios.

        Parameters
        ----------
        shrinkage : float or "mse"
            The strength of the penalty toward a constant log odds ratio, as in `Shrinkage`.
            ``"mse"`` minimises the largest eigenvalue of the approximate mean squared error.
        working : {"lorelogram", "independence"}
            The working covariance of the mean's estimating equation: the one that the fitted odds
            ratios imply, or none.

        Returns
        -------
        LorelogramFit
            The estimates, with sandwich standard errors.

        Examples
        --------
        >>> model = bj.Lorelogram("resp | id | age ~ age + smoke | lag", bj.datasets.load("ohio"))
        >>> model.fit().params["beta"]["smoke"].round(2).item()
        0.26
        """
        self.core.check_parametric()
        check_choice("working", working, ("lorelogram", "independence"))
        if isinstance(shrinkage, str):
            check_choice("shrinkage", shrinkage, ["mse"])
            strength: float | str | None = shrinkage
        else:
            given = shrinkage if isinstance(shrinkage, Shrinkage) else Shrinkage(shrinkage)
            strength = given.strength
        if strength is None:
            raise ValueError('fit needs a strength, or shrinkage="mse". sample() can learn one.')
        solution = regularised.fit(self.design, self.link, strength, working)
        self.core.announce()
        return LorelogramFit(self, solution)

    def fit_smooth(
        self,
        df: float | Sequence[float] | str = 5,
        *,
        working: str = "lorelogram",
        jackknife: str | None = None,
        n_jobs: int | None = None,
        progressbar: bool = True,
    ) -> SmoothLorelogram:
        """Fit smoothing splines by local scoring, with jackknife bands.

        Each ``s(x)`` term of the association is smoothed. If there is none, ``s(lag)`` takes the
        place of the terms in lag alone, and the others stay.

        Parameters
        ----------
        df : float, list of float or "cv"
            The trace of each smoother: 2 is a line. ``"cv"`` chooses it by leaving out subjects.
        working : {"lorelogram", "independence"}
            The working covariance of the mean's estimating equation: the one that the fitted odds
            ratios imply, or none.
        jackknife : {"exact", "one-step"}, optional
            Each subject is left out by a full refit, or by one scoring step from the estimate,
            which understates an influential subject. By default it is exact unless that is slow.
        n_jobs : int, optional
            The number of worker processes, as in joblib. It does not change the result.
        progressbar : bool
            Whether to show progress on standard error.

        Returns
        -------
        SmoothLorelogram
            The estimates, with jackknife standard errors.
        """
        check_choice("working", working, ("lorelogram", "independence"))
        check_choice("jackknife", jackknife or "exact", ("one-step", "exact"))
        if isinstance(df, str):
            check_choice("df", df, ["cv"])
        with handling(DataWarning, "ignore"):
            formula = smoothing.smooth_formula(self.study.formula)
            model = Lorelogram(formula, self.study.frame, **self.options)
        model.study.notes[:] = self.study.notes
        solution = smoothing.fit(
            model.design, self.link, df, working, jackknife, n_jobs, progressbar
        )
        model.core.announce()
        return SmoothLorelogram(model, solution)

    @_warn_if_draws_meant
    def sample(
        self,
        shrinkage: Shrinkage | float | None = _LEARNED,
        draws: int = 1000,
        *,
        priors: Priors | None = None,
        tune: int = 400,
        chains: int = 4,
        cores: int | None = None,
        random_seed: Seed = None,
        progressbar: bool = True,
        **pymc_options: Any,
    ) -> LorelogramPosterior:
        """Sample a quasi-posterior by NUTS.

        Margins and odds ratios don't define a likelihood. The pairwise likelihood is used
        instead, widened so that its curvature is the sandwich information. The intervals are
        calibrated in large samples, but there is no LOO and no predictive distribution.

        Parameters
        ----------
        shrinkage : Shrinkage, float or None
            The prior on the association. By default it is ``Shrinkage()``, which learns its
            strength, unless the association has an ``s()`` term. A number is a fixed strength, and
            None gives a weak prior with no shrinkage.
        draws : int
            The number of draws that each chain keeps.
        priors : dict, optional
            Priors for ``"beta"``, ``"alpha"`` and ``"means"``, as in `JointModel`. One for
            ``"alpha"`` takes the place of `shrinkage`.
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
        **pymc_options
            Further options of ``pm.sample``, as in `JointModel.sample`.

        Returns
        -------
        LorelogramPosterior
            The draws, with their diagnostics.
        """
        from bayes_jmcm.inference.nuts import sample_nuts

        if self._last_built and (additions := self._last_built.additions):
            warn(
                "sample builds its own PyMC model, and ignores what was added to pymc_model "
                f"({listing(map(repr, additions))}). Keep that model, and give it to pm.sample.",
                UserWarning,
            )
        specs = self._prior_specs(shrinkage, priors)
        settings: dict[str, Any] = {"draws": draws, "tune": tune, "chains": chains, "cores": cores}
        target = self.core.target(specs)
        idata = sample_nuts(
            target, random_seed=random_seed, progressbar=progressbar, **settings, **pymc_options
        )
        coordinates = idata["posterior"]["coordinates"].to_numpy().reshape(-1, self.design.size)
        self.core.announce()
        points = coordinates @ target.prior.to_coordinates.T
        return LorelogramPosterior(self, idata, points, specs).announced()

    @property
    def pymc_model(self) -> "pm.Model":
        """A new copy of the default PyMC model of `sample`, to extend and pass to pm.sample."""
        model, start = self.core.target(self._prior_specs(_LEARNED, None)).in_pymc()
        self._last_built = InPyMC(model, start, frozenset(model.named_vars))
        return model

    def __getstate__(self) -> dict[str, Any]:
        """Leave the last PyMC model out of a pickle. It is kept only to warn of additions."""
        return {name: value for name, value in vars(self).items() if name != "_last_built"}

    @property
    def options(self) -> dict[str, Any]:
        """The keyword arguments that would build this model again."""
        return {"link": self.link, "max_lag": self.study.pairs.max_lag}

    @property
    def event(self) -> str:
        """The probability that the mean part models."""
        return event(self.design)

    def __repr__(self) -> str:
        return f"<Lorelogram {self.formula!r}: {self.description}; {self.study}>"

    @property
    def problems(self) -> list[str]:
        """Reasons to distrust any fit of this model to these data."""
        return [*self.core.too_few, *self.core.dropout]

    def _prior_specs(
        self, shrinkage: Shrinkage | float | None, priors: Priors | None
    ) -> dict[str, PriorSpec]:
        """Merge the `shrinkage` and `priors` arguments. A prior for "alpha" takes precedence."""
        given = by_name(priors, ["beta", "alpha"])
        # An s() term already has a smoothing prior, so it gets no shrinkage by default.
        if shrinkage is None or (shrinkage is _LEARNED and self.design.association.curves):
            return given
        prior = shrinkage if isinstance(shrinkage, Shrinkage) else Shrinkage(shrinkage)
        return {"alpha": prior} | given
