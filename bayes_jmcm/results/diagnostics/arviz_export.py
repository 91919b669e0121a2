"""A posterior laid out for ArviZ's checks, and the three that the report shows."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_jmcm.arrays import Floats
from bayes_jmcm.core.joint_core import JointCore
from bayes_jmcm.core.refusals import refuse_across_groups
from bayes_jmcm.design.model.groupings import Clusters
from bayes_jmcm.design.study.study import ROW
from bayes_jmcm.errors import DataWarning, listing, warn
from bayes_jmcm.priors.learned import PENALTY
from bayes_jmcm.priors.marginal import DefaultNu, NamedMarginal
from bayes_jmcm.results.prediction.conditionals import Conditionals
from bayes_jmcm.threads import handling

if TYPE_CHECKING:
    import xarray as xr
    from arviz_stats.utils import ELPDData

_SAMPLE = ("chain", "draw")
# Draws times responses. Several arrays of this size are held at once.
_MOST_VALUES = 40_000_000


def data_tree(
    core: JointCore, idata: "xr.DataTree", points: Floats, unit: str, rng: np.random.Generator
) -> "xr.DataTree":
    """Return the ArviZ groups, except the prior's draws, all thinned to the same draws.

    `points` has the parameter vector of each draw in `idata`. `unit` is what LOO leaves out, as in
    `Posterior.to_arviz`.
    """
    import xarray as xr

    tree, points = _thinned(idata, points, _MOST_VALUES // len(core.design.response))
    posterior, rows = tree["posterior"], _row_labels(core)
    if posterior.sizes["draw"] < idata["posterior"].sizes["draw"]:
        warn(
            f"To save memory, {posterior.sizes['draw']:,} of each chain's "
            f"{idata['posterior'].sizes['draw']:,} draws are kept.",
            DataWarning,
        )

    def by_row(values: Floats) -> xr.Dataset:
        """Turn values of shape (draws, responses) into a group, in the input's order of rows."""
        shape = posterior.sizes["chain"], -1, values.shape[1]
        values = values[:, core.study.input_order].reshape(shape)
        coords = {name: posterior[name].to_numpy() for name in _SAMPLE} | rows
        return xr.Dataset({"response": ((*_SAMPLE, ROW), values)}, coords)

    observed = core.design.response[core.study.input_order]
    tree["observed_data"] = xr.Dataset({"response": (ROW, observed)}, rows)
    if unit == "visit":
        conditionals = Conditionals.at(core, points)
        tree["log_likelihood"] = by_row(conditionals.log_density())
        tree["posterior_predictive"] = by_row(conditionals.draw(rng))
    else:
        draws = [core.process.draw(rng, *core.layout.arguments(point)) for point in points]
        tree["posterior_predictive"] = by_row(np.array(draws))
        # If these groups had a different dimension from the log-likelihood's, loo_expectations and
        # loo_metrics would silently broadcast subjects against rows. With the same one, they raise.
        for group in ("observed_data", "posterior_predictive"):
            tree[group] = tree[group].to_dataset().swap_dims({ROW: "subject"})
    # If groups tie subjects together, their log-likelihoods are conditional and don't sum to the
    # whole, as psense assumes. Leaving out log_prior stops it from running.
    if (log_prior := _log_prior(core, tree, points)).data_vars and core.clusters.are_subjects:
        tree["log_prior"] = log_prior
    return tree


def add_prior(tree: "xr.DataTree", drawn: "xr.DataTree") -> None:
    """Add the ``prior`` and ``prior_predictive`` groups of `drawn` to `tree`, in its layout."""
    tree["prior"] = drawn["prior"].to_dataset()[list(tree["posterior"].data_vars)]
    observed = tree["observed_data"]["response"]
    responses = drawn["prior_predictive"].to_dataset()[["response"]]
    responses = responses.drop_vars(ROW).swap_dims({ROW: observed.dims[0]})
    tree["prior_predictive"] = responses.assign_coords(observed.coords)


def strength_draws(idata: "xr.DataTree") -> dict[str, Floats]:
    """Each learned strength, with shape (chains, draws).

    The keys name what is shrunk, such as ``gamma`` or ``beta[s(time)]``. A strength is stored
    either as a variable of its own, or as an entry of ``penalty_strength``.
    """
    strengths: dict[str, Floats] = {}
    for name, draws in idata["posterior"].data_vars.items():
        if PENALTY in draws.dims and name == "penalty_strength":
            for penalty in draws[PENALTY].values:
                strengths[str(penalty)] = draws.sel({PENALTY: penalty}).to_numpy()
        elif str(name).endswith("_strength") and draws.ndim == 2:
            strengths[str(name).removesuffix("_strength")] = draws.to_numpy()
    return strengths


def loo(idata: "xr.DataTree") -> "ELPDData":
    """Return ArviZ's pointwise LOO, without its Pareto k warning, as callers give their own."""
    import arviz as az

    with handling(UserWarning, "ignore", "Estimated shape parameter"):
        return az.loo(idata, pointwise=True)


def instead_of_loo(clusters: Clusters, is_extended: bool) -> str:
    """Return advice on a high Pareto k, naming only the remedies that this model allows.

    `is_extended` says that the user added to the PyMC model, which rules out a refit.
    """
    if is_extended or not clusters.can_be_left_out:
        return "Check those subjects' data, and don't rely on a small difference in elpd."
    if clusters.are_subjects:
        return 'In compare, use refit=True to refit without each, or method="kfold".'
    groupings = listing(clusters.groupings)
    return f'In compare, use method="kfold", which leaves out whole groups ({groupings}).'


def loo_pit(core: JointCore, idata: "xr.DataTree", points: Floats, most_draws: int) -> Floats:
    """Return the leave-one-visit-out distribution function at each response (LOO-PIT).

    It is the average of the exact conditional probabilities over about `most_draws` draws, with
    Pareto-smoothed importance weights. That leaves less noise than ranking among draws would.
    """
    from arviz_stats.base import array_stats

    conditionals = Conditionals.at(core, _thinned(idata, points, most_draws)[1])
    with handling(UserWarning, "ignore"), np.errstate(all="ignore"):
        # This psislw takes log-likelihoods, and negates them itself.
        log_weights, _ = array_stats.psislw(conditionals.log_density().T, axis=-1)
    weights = np.exp(log_weights - log_weights.max(axis=1, keepdims=True))
    return np.average(conditionals.cdf().T, axis=1, weights=weights)


def prior_sensitivity(core: JointCore, idata: "xr.DataTree", points: Floats) -> pd.DataFrame | None:
    """How far each parameter's posterior moves as the ``prior`` or the ``likelihood`` is scaled.

    This is ArviZ's power-scaling sensitivity, which raises either one to a power near 1. The result
    is None if all priors are flat.
    """
    import arviz as az
    import xarray as xr

    refuse_across_groups(core.design, "Power-scaling by subject")
    tree, points = _thinned(idata, points, len(points))
    if not (log_prior := _log_prior(core, tree, points)).data_vars:
        return None
    index, values = core.layout.reported(core.layout.estimated, points)
    values = values.reshape(tree["posterior"].sizes["chain"], -1, len(index))
    tree["posterior"] = xr.Dataset({"all": ((*_SAMPLE, "parameter"), values)}, log_prior.coords)
    tree["log_prior"] = log_prior
    # ArviZ uses a name that xarray has deprecated, which no user can mend.
    with handling(FutureWarning, "ignore", "DataTree.ds is deprecated"):
        columns = {group: az.psense(tree, group=group)["all"] for group in ("prior", "likelihood")}
    return pd.DataFrame({group: column.to_numpy() for group, column in columns.items()}, index)


def _thinned(idata: "xr.DataTree", points: Floats, most: int) -> tuple["xr.DataTree", Floats]:
    """Return `idata` and `points` at about `most` of the draws that have a log-likelihood."""
    posterior, draws = idata["posterior"], idata["log_likelihood"]["draw"].to_numpy()
    chains = posterior.sizes["chain"]
    draws = draws[:: -(-chains * len(draws) // max(most, chains))]
    kept = np.isin(posterior["draw"], draws)
    tree = idata.copy(deep=True)
    for name, group in idata.children.items():
        if name.startswith("prior"):
            del tree[name]
        elif "draw" in group.dims and not name.startswith("warmup"):
            tree[name] = tree[name].to_dataset().isel(draw=np.isin(group["draw"], draws))
    by_chain = points.reshape(chains, -1, points.shape[1])
    return tree, by_chain[:, kept].reshape(-1, points.shape[1])


def _row_labels(core: JointCore) -> dict[str, object]:
    """Return the coordinates that label the responses: their input row, subject and time."""
    visits = core.study.visits
    rows = np.flatnonzero(core.study.observed)[core.study.input_order]
    return {
        ROW: visits.position[rows],
        "subject": (ROW, np.array(visits.subject_names)[visits.subject[rows]]),
        "time": (ROW, visits.time[rows]),
    }


def _log_prior(core: JointCore, tree: "xr.DataTree", points: Floats) -> "xr.Dataset":
    """Return the log density of the top level of each block's prior, unless that is flat.

    Under learned shrinkage that is the prior of the scale, and not of the coefficients given it,
    which would count twice if both were scaled (Kallioinen and others 2023).
    """
    import xarray as xr

    posterior, prior = tree["posterior"], core.prior
    # The stored prior coordinates are not used, since the signs of their axes can differ on the
    # machine that loads a saved file.
    values = np.linalg.solve(prior.to_coordinates, core.layout.coordinates(points).T).T
    values = values.reshape(posterior["coordinates"].shape)
    is_normal, terms = prior.precision > 0, np.zeros(values.shape)
    precision = prior.precision[is_normal]
    deviations = (values - prior.mean)[..., is_normal]
    terms[..., is_normal] = (np.log(precision / (2 * np.pi)) - precision * deviations**2) / 2
    # A group's joint log density goes in its first entry, since each block is summed below.
    for indices, marginal in prior.marginals:
        terms[..., indices[0]] = marginal.log_densities(values[..., indices])
    for group in prior.learned:
        # The scale has a standard half-normal prior, and the strength is 1 / (unit * scale)^2.
        squared_scale = 1 / (strength_draws(tree)[group.part] * group.unit**2)
        terms[..., group.indices[0]] = (np.log(2 / np.pi) - squared_scale) / 2
    places = prior.stated_means()[0]
    of_means, terms[..., places] = terms[..., places].sum(-1), 0
    spans = core.layout.spans
    parts = {block.name: terms[..., spans[block.name]].sum(-1) for block in core.layout.blocks}
    parts["means"] = of_means
    if isinstance(core.nu, DefaultNu | NamedMarginal):
        parts["nu"] = core.nu.log_densities(posterior["nu"].to_numpy()[..., None])
    variables = {name: (_SAMPLE, part) for name, part in parts.items() if np.any(part)}
    return xr.Dataset(variables, {name: posterior[name].to_numpy() for name in _SAMPLE})
