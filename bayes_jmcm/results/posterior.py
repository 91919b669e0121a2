"""Posteriors from NUTS."""

import json
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd

from bayes_jmcm.arrays import At, Floats, Seed
from bayes_jmcm.core.joint_core import JointCore
from bayes_jmcm.errors import ConvergenceWarning, check_choice, listing, warn
from bayes_jmcm.inference.conflict import MISSED_MODE
from bayes_jmcm.inference.diagnostics import Diagnostics
from bayes_jmcm.likelihood.engine import Engine
from bayes_jmcm.priors.learned import is_plain_shrinkage
from bayes_jmcm.priors.specs import PriorSpec, describe_priors
from bayes_jmcm.results.base import Result
from bayes_jmcm.results.diagnostics import misfit
from bayes_jmcm.results.diagnostics.arviz_export import strength_draws
from bayes_jmcm.results.joint_result import JointResult
from bayes_jmcm.results.means import marginal, stated
from bayes_jmcm.results.means.marginal import Query
from bayes_jmcm.results.uncertainty.base import Draws
from bayes_jmcm.results.uncertainty.effective_parameters import effective_in_joint

if TYPE_CHECKING:
    import xarray as xr

    from bayes_jmcm.lorelogram.model import Lorelogram
    from bayes_jmcm.model import JointModel

# The log-likelihood has a value for each subject and draw. Past this many, draws are thinned.
_MOST_LOG_LIKELIHOODS = 40_000_000
# The attribute of the posterior group that lists what the user added to the PyMC model.
_ADDITIONS = "added_to_pymc_model"
# The most draws from the prior that `to_arviz` adds.
_PRIOR_DRAWS = 500
# The effective sample size needed to measure the priors' influence.
_FEWEST_FOR_INFLUENCE = 100


class Sampled(Result):
    """What posteriors share.

    Attributes
    ----------
    idata : xarray.DataTree
        The draws and the sampler's statistics, for ArviZ.
    """

    def __init__(
        self,
        model: "JointModel | Lorelogram",
        idata: "xr.DataTree",
        draws: Floats,
        priors: dict[str, PriorSpec],
    ) -> None:
        # `draws` has a parameter vector in each row, with one chain after another.
        super().__init__(model, Draws(draws, middle=model.core.layout.typical(draws)))
        self.idata, self.priors = idata, priors

    @property
    def additions(self) -> list[str]:
        """The variables and potentials that had been added to ``pymc_model``."""
        return json.loads(self.idata["posterior"].attrs.get(_ADDITIONS, "[]"))

    @cached_property
    def diagnostics(self) -> Diagnostics:
        """R-hat, effective sample sizes and divergences, from ArviZ."""
        posterior = self.idata["posterior"]
        layout = self.core.layout
        index, values = layout.reported(layout.estimated, self.uncertainty.points)
        # Besides the reported parameters, check the shrinkage strengths, the user's own variables
        # and the means with priors. Each gets a (parameter, term) label that locates it in `idata`.
        added = [name for name in self.additions if name in posterior.data_vars]
        strengths = strength_draws(self.idata)
        others = [*strengths.values(), *(posterior[name].to_numpy() for name in added)]
        others += [posterior["means"].to_numpy()] if self.stated_priors else []
        values = np.column_stack([values, *(draws.reshape(len(values), -1) for draws in others)])
        labels = list(index)
        for name in strengths:
            variable = f"{name}_strength"
            labels.append((variable, "") if variable in posterior else ("penalty_strength", name))
        for name in added:
            positions = np.ndindex(posterior[name].shape[2:])
            labels += [(name, ", ".join(map(str, position))) for position in positions]
        labels += [("means", quantity.label) for quantity in self.stated_priors]
        index = pd.MultiIndex.from_tuples(labels, names=index.names)
        by_chain = values.reshape(posterior.sizes["chain"], -1, len(index))
        return Diagnostics.of(by_chain, index, self.idata["sample_stats"])

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """Tabulate the posterior means, sds and intervals, with ArviZ's diagnostics.

        Parameters
        ----------
        prob : float
            The probability that each interval covers.

        Returns
        -------
        DataFrame
            It is indexed by ``parameter`` and ``term``. It has the posterior mean ``estimate``,
            ``sd``, the equal-tailed limits ``lower`` and ``upper``, the effective sample sizes
            ``ess_bulk`` and ``ess_tail``, and ``r_hat``.
        """
        table = super().summary(prob).drop(columns="prob_positive")
        checks = self.diagnostics.table
        if (block := self.core.layout.group_effects) is not None:
            # The diagnostics use ranks, so those of a strength are those of its sd.
            sds = {("penalty_strength", c.penalty): ("random", c.label) for c in block.columns}
            labels = [sds.get(label, label) for label in checks.index]
            checks = checks.set_axis(pd.MultiIndex.from_tuples(labels, names=checks.index.names))
        return table.join(checks)

    def marginal_draws(
        self,
        by: str | Sequence[str] = (),
        *,
        at: At | None = None,
        weights: str = "equal",
        scale: str | None = None,
    ) -> "xr.DataArray":
        """Return the posterior draws of the marginal means, for ArviZ.

        Parameters
        ----------
        by : str or list of str
            The columns whose combinations each get a mean, as in `marginal_means`.
        at : dict, optional
            A value, or a list of values, for any column, as in `marginal_means`.
        weights : {"equal", "proportional", "outer", "counterfactual"}
            How the levels of the other factors are averaged, as in `marginal_means`.
        scale : {"link", "response"}, optional
            The scale on which the means are averaged and reported, as in `marginal_means`.

        Returns
        -------
        xarray.DataArray
            It has the dimensions ``chain`` and ``draw``, and one for each of `by`. An ordinal
            response adds ``cutpoint``. A combination that the design does not have is NaN.
        """
        query, posterior = Query.of(by, at, weights, scale), self.idata["posterior"]
        labels = {name: posterior[name].to_numpy() for name in ("chain", "draw")}
        return marginal.marginal_draws(self.core, self.uncertainty, query, labels)

    def mixture_weights(self) -> pd.Series:
        """The posterior weight of each component of each ``NormalMixture`` prior.

        For a robust prior, the first component's weight says how far the historical data are still
        believed.

        Returns
        -------
        Series
            It is indexed by ``quantity`` and ``component``, which counts from 0 in the order of
            ``w``. Each quantity's weights sum to 1.
        """
        return stated.mixture_weights(self.core, self.uncertainty, self.stated_priors)

    @property
    def _priors_used(self) -> dict[str, PriorSpec]:
        return self.priors

    @property
    def strengths(self) -> dict[str, float]:
        """The posterior median of each learned shrinkage strength."""
        return {name: float(np.median(x)) for name, x in strength_draws(self.idata).items()}

    @property
    def facts(self) -> dict[str, str]:
        priors = describe_priors(self.priors)
        return super().facts | {"Priors": priors, "Sampling": str(self.diagnostics)}

    @property
    def notes(self) -> list[str]:
        learned = [
            f"The shrinkage strength of {part} has posterior median {value:.4g}."
            for part, value in self.strengths.items()
            if is_plain_shrinkage(part)
        ]
        learned += stated.describe_weights(self.core, self.uncertainty, self.stated_priors)
        if self.additions:
            learned.append(
                f"The PyMC model was extended with {listing(map(repr, self.additions))}. The draws "
                "reflect that, but a saved file holds no code, so its model is the formula's alone."
            )
        return super().notes + learned

    @property
    def problems(self) -> list[str]:
        return self._sampler_problems + super().problems

    @property
    def _sampler_problems(self) -> list[str]:
        missed = self.idata["posterior"].attrs.get(MISSED_MODE)
        return self.diagnostics.problems() + ([missed] if missed else [])

    def announced(self) -> Self:
        # Warn of the sampler's own problems. Those of the model are for the caller to report.
        for problem in self._sampler_problems:
            warn(problem, ConvergenceWarning)
        return self


class Posterior(Sampled, JointResult):
    """The posterior of a joint model.

    ``idata`` has the groups ``posterior``, ``sample_stats``, ``observed_data``, and
    ``log_likelihood`` with one value for each subject, so that LOO leaves out whole subjects.
    """

    @classmethod
    def announce(
        cls, model: "JointModel", idata: "xr.DataTree", additions: Sequence[str] = ()
    ) -> "Posterior":
        """Add the log-likelihood to a sampler's output, and warn of any problem.

        `additions` names the variables and potentials that were added to ``pymc_model``.
        """
        core, sampled = model.core, idata["posterior"]
        # The sampler stores the coordinates in which the prior is stated, and not the design's.
        coordinates = sampled["coordinates"].to_numpy() @ core.prior.to_coordinates.T
        nu = core.nu if isinstance(core.nu, float) else sampled["nu"].to_numpy()
        as_drawn = core.layout.joined(coordinates, nu)
        draws = core.layout.canonical(as_drawn)
        # Each column of a random term's Cholesky factor gives the same model with either sign.
        # Chains may settle on different signs, so the stored draws are given the canonical one.
        flips = core.layout.coordinates(draws != as_drawn)
        sampled["coordinates"] = sampled["coordinates"] * np.where(flips, -1, 1)
        for block in core.layout.blocks:
            # A linear block's reported values change sign too, which sds and correlations don't.
            if block.is_linear and core.layout.of(block.name, flips).any():
                values = block.natural(core.layout.linked(block, draws))
                sampled[block.name] = sampled.to_dataset()[block.name].copy(data=values)
        idata["log_likelihood"] = _log_likelihood(core, draws, sampled)
        if additions:
            sampled.attrs[_ADDITIONS] = json.dumps(list(additions))
        posterior = cls(model, idata, draws.reshape(-1, draws.shape[-1]), core.priors).announced()
        posterior._warn_of_problems()
        return posterior

    @cached_property
    def edf(self) -> pd.Series:
        """The effective number of parameters, by part and term, as a `Fit` has."""
        return effective_in_joint(self.core, self.uncertainty.centre, self.uncertainty.spread)

    @property
    def _strength_draws(self) -> dict[str, Floats]:
        return strength_draws(self.idata)

    @property
    def _engine(self) -> Engine:
        return self.core.engine.for_sampling

    @cached_property
    def _misfits(self) -> list[str]:
        return misfit.find(self.core, self.uncertainty, checks_spread=True)

    @property
    def _uses_priors(self) -> bool:
        # The covariance of too few draws is mostly noise.
        return not self.additions and self.diagnostics.ess > _FEWEST_FOR_INFLUENCE

    def to_arviz(self, unit: str = "subject", *, random_seed: Seed = None) -> "xr.DataTree":
        """Return a copy of `idata` with the groups that ArviZ's checks need.

        Predictive checks, LOO and power-scaling then run on it as it stands.

        Parameters
        ----------
        unit : {"subject", "visit"}
            What LOO leaves out. By visit, each response's log-likelihood and predictive draws are
            conditional on the subject's other responses, which ``loo_pit``, ``loo_r2`` and
            ``loo_expectations`` need. ``psense`` needs the likelihood itself, which is by subject.
        random_seed : int or numpy.random.Generator, optional
            The same seed gives the same result.

        Returns
        -------
        xarray.DataTree
            It adds ``posterior_predictive`` and ``log_prior``, and if no prior is flat, ``prior``
            and ``prior_predictive``. Responses are in the order of the data's rows.
        """
        from bayes_jmcm.results.diagnostics import arviz_export

        check_choice("unit", unit, ("subject", "visit"))
        rng = np.random.default_rng(random_seed)
        tree = arviz_export.data_tree(self.core, self.idata, self.uncertainty.points, unit, rng)
        if self.additions:
            warn(
                f"What was added to pymc_model ({listing(map(repr, self.additions))}) is in no "
                "group but the posterior, so the prior's groups are left out.",
                UserWarning,
            )
            return tree.drop_nodes("log_prior", errors="ignore")
        if self.core.has_proper_prior:
            draws = min(_PRIOR_DRAWS, tree["posterior"].sizes["draw"])
            arviz_export.add_prior(tree, self.model.sample_prior(draws, random_seed=rng))
        return tree

    @property
    def title(self) -> str:
        return "Joint mean-covariance model: posterior by NUTS"

    @property
    def notes(self) -> list[str]:
        kept, drawn = (self.idata[group].sizes["draw"] for group in ("log_likelihood", "posterior"))
        thinned = (
            f"To save memory, the log-likelihood is kept for {kept} of each chain's {drawn} draws."
        )
        return [*super().notes, thinned] if kept < drawn else super().notes


def _log_likelihood(
    core: JointCore, draws: Floats, sampled: "xr.DataTree | xr.DataArray"
) -> "xr.Dataset":
    """Return each subject's log-likelihood at each draw, thinning the draws to save memory.

    `draws` has shape (chains, draws, parameters). `sampled` is the posterior group, which supplies
    the labels of the chains and draws.
    """
    import xarray as xr

    names = core.study.visits.subject_names
    stride = -(-draws.shape[0] * draws.shape[1] * len(names) // _MOST_LOG_LIKELIHOODS)
    draws = draws[:, ::stride]
    values = np.empty((*draws.shape[:2], len(names)))
    for index in np.ndindex(draws.shape[:2]):
        values[index] = core.engine.for_sampling.log_densities(*core.layout.arguments(draws[index]))
    chain, draw = sampled["chain"].to_numpy(), sampled["draw"].to_numpy()
    coords = {"chain": chain, "draw": draw[::stride], "subject": names}
    return xr.Dataset({"response": (list(coords), values)}, coords)
