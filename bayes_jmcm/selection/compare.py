"""Rank fits by BIC, and posteriors by how well they predict a subject that was left out."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_jmcm.arrays import Bools, Floats, Seed
from bayes_jmcm.core.additions import refuse_additions
from bayes_jmcm.core.refusals import refuse_across_groups
from bayes_jmcm.errors import (
    ConvergenceWarning,
    DataError,
    DataWarning,
    check_choice,
    counted,
    warn,
)
from bayes_jmcm.parallel import run_tasks, spawn_seeds
from bayes_jmcm.results.diagnostics import arviz_export
from bayes_jmcm.results.fit import OVERCOUNTED, Fit
from bayes_jmcm.results.joint_result import JointResult
from bayes_jmcm.results.posterior import Posterior
from bayes_jmcm.results.testing.nesting import comparable_logliks, refuse_other_responses
from bayes_jmcm.selection.refits import common_clusters, held_out_densities, partition


def compare(
    results: Mapping[str, Any],
    *,
    method: str | None = None,
    refit: bool = False,
    folds: int | None = None,
    random_seed: Seed = None,
    n_jobs: int | None = None,
    progressbar: bool = True,
) -> pd.DataFrame:
    """Rank joint models of the same responses, best first.

    Parameters
    ----------
    results : dict
        `Fit` or `Posterior` objects, by name.
    method : {"bic", "aic", "loo", "kfold"}, optional
        By default BIC for fits, and Pareto-smoothed leave-one-subject-out for posteriors.
        ``"kfold"`` refits each model `folds` times, and suits either. For BIC or AIC, REML fits
        need the same mean, and their likelihoods are put in the first one's coding of it.
    refit : bool
        With LOO, sample again without each subject whose Pareto k is too high to trust. If there
        is such a subject in a model whose random effects tie subjects together, it is refused.
    folds : int, optional
        By default 10, or fewer if there are fewer units. If the random effects of any model tie
        subjects together, as those of sites do, a fold holds whole groups. Each subject is then
        scored as one of a new group, and the standard errors are between groups.
    random_seed : int or numpy.random.Generator, optional
        The same seed gives the same result.
    n_jobs : int, optional
        The number of worker processes, as in joblib. It does not change the result.
    progressbar : bool
        Whether to show progress on standard error.

    Returns
    -------
    DataFrame
        It has a row for each model, with the best first. For AIC or BIC the columns are ``loglik``,
        ``n_parameters``, ``aic``, ``bic``, the ``difference`` from the best, and ``converged``.
        Otherwise they are ``elpd`` (higher is better), its ``se``, the ``difference`` from the best
        with its ``difference_se``, and the number of ``unreliable`` subjects: those with a high
        Pareto k or a failed refit. The elpd is the sum of the subjects' log predictive densities,
        each from a fit without that subject.

    Examples
    --------
    >>> children = bj.datasets.load("orthodont")
    >>> formula = "distance | Subject | age ~ Sex * age"
    >>> names = ["independent", "cs", "exponential"]
    >>> fits = {x: bj.JointModel(formula, children, covariance=x).fit_mle() for x in names}
    >>> bj.compare(fits)["difference"].round().to_dict()
    {'cs': 0.0, 'exponential': 12.0, 'independent': 46.0}
    """
    given = list(results.values()) if isinstance(results, Mapping) else []
    if not given or not all(isinstance(result, JointResult) for result in given):
        raise ValueError("compare takes a dict of fits or posteriors of joint models, by name.")
    refuse_other_responses([result.core for result in given])
    are_fits = [isinstance(result, Fit) for result in given]
    method = method or ("bic" if are_fits[0] else "loo")
    check_choice("method", method, ("bic", "aic", "loo", "kfold"))
    if method in ("bic", "aic"):
        if not all(are_fits):
            raise ValueError(
                f"{method.upper()} ranks only point fits. To rank fits and posteriors together, "
                'use method="kfold".'
            )
        return _by_criterion(results, method)
    if method == "loo" and not all(hasattr(result, "idata") for result in given):
        raise ValueError('LOO ranks only posteriors. For point fits, use method="kfold".')

    rng = np.random.default_rng(random_seed)
    count, clusters = given[0].n_subjects, common_clusters(given)
    fold_subjects = partition(clusters, folds, rng) if method == "kfold" else []
    elpd, unreliable = {}, {}
    for name, result in results.items():
        if method == "loo":
            elpd[name], is_unreliable = _smoothed_loo(result)
        else:
            # Every subject counts as unreliable until their fold's refit succeeds.
            elpd[name], is_unreliable = np.full(count, np.nan), np.ones(count, bool)
        # Each group is left out of one refit. It is a fold, or one subject that LOO failed on.
        groups = fold_subjects or [np.array([i]) for i in np.flatnonzero(is_unreliable) if refit]
        if groups:
            if not fold_subjects:
                job = f"A refit of {name!r} without one subject"
                refuse_across_groups(result.core.design, job, _loo_advice(results))
            refuse_additions(getattr(result, "additions", []), f"A refit of {name!r}")
            tasks = list(zip(groups, spawn_seeds(rng, len(groups)), strict=True))
            # A bootstrap is refitted by its fit's method. A posterior has no `method`.
            fitted_by = getattr(getattr(result, "fit", result), "method", "nuts")
            held_out = partial(held_out_densities, result.model, fitted_by)
            outcomes = run_tasks(held_out, tasks, f"Refits of {name}", n_jobs, progressbar)
            for i, values in outcomes.values.items():
                elpd[name][groups[i]], is_unreliable[groups[i]] = values, False
        unreliable[name] = int(is_unreliable.sum())
        if unreliable[name] and not groups:
            warn(
                f"LOO is unreliable for {counted(unreliable[name], 'subject')} in {name!r} (high "
                f"Pareto k). {_loo_advice(results)}",
                ConvergenceWarning,
            )
    # The subjects of a held-out group have correlated errors, so standard errors count groups.
    units = clusters.of_subject if fold_subjects else np.arange(count)
    return _by_prediction(pd.DataFrame(elpd, units)).assign(unreliable=pd.Series(unreliable))


def _loo_advice(results: Mapping[str, JointResult]) -> str:
    """Return advice on a high Pareto k, with only the remedies that every model allows."""
    is_extended = any(getattr(result, "additions", []) for result in results.values())
    return arviz_export.instead_of_loo(common_clusters(results.values()), is_extended)


def _by_criterion(fits: Mapping[str, Fit], criterion: str) -> pd.DataFrame:
    """Rank fits by AIC or BIC, with those that did not converge last."""
    designs = [fit.core.design for fit in fits.values()]
    if any(x.effects_in_mean for x in designs) and any(x.other_groupings for x in designs):
        raise ValueError(
            "One model's likelihood integrates the groups' effects out, and another's is "
            'conditional on them, so their AIC and BIC can\'t be compared. Use method="kfold", or '
            "LOO of posteriors."
        )
    columns = ["loglik", "n_parameters", "aic", "bic", "converged"]
    rows = [[getattr(fit, name) for name in columns] for fit in fits.values()]
    table = pd.DataFrame(rows, list(fits), columns)
    # The shift is zero unless REML fits code the same mean in different ways.
    shift = comparable_logliks([fit.optimum for fit in fits.values()]) - table["loglik"]
    table["loglik"] += shift
    table["aic"] -= 2 * shift
    table["bic"] -= 2 * shift
    for name, fit in fits.items():
        if fit.counts_shrunk_coefficients:
            warn(f"{name!r}: {OVERCOUNTED}", DataWarning)
    table = table.sort_values(["converged", criterion], ascending=[False, True])
    table.insert(4, "difference", table[criterion] - table[criterion].iloc[0])
    return table


def _by_prediction(elpd: pd.DataFrame) -> pd.DataFrame:
    """Rank models by their total elpd, over the subjects that every model could predict.

    `elpd` has a row for each subject and a column for each model. Its index gives each subject's
    independent unit, which is the subject or its group.
    """
    elpd = elpd.dropna().groupby(level=0).sum()
    if elpd.empty:
        raise DataError("No subject was predicted by every model, as their refits failed.")
    shortfall = -elpd.sub(elpd[elpd.sum().idxmax()], axis=0)
    # The standard error of a sum over n independent units is sqrt(n) times their sd.
    root_count = np.sqrt(len(elpd))
    columns = {
        "elpd": elpd.sum(),
        "se": root_count * elpd.std(ddof=0),
        "difference": shortfall.sum() + 0.0,  # Adding zero turns -0.0 into 0.0.
        "difference_se": root_count * shortfall.std(ddof=0),
    }
    return pd.DataFrame(columns).sort_values("difference")


def _smoothed_loo(posterior: Posterior) -> tuple[Floats, Bools]:
    """Return each subject's PSIS-LOO elpd, and whether its Pareto k is too high or undefined."""
    loo = arviz_export.loo(posterior.idata)
    return loo.elpd_i.to_numpy().copy(), ~(loo.pareto_k.to_numpy() <= loo.good_k)
