"""A posterior's sections on LOO, on calibration and on the priors' influence.

LOO is leave-one-out cross-validation. Its score, the elpd, is the expected log predictive density.
LOO-PIT is each response's probability integral transform under its forecast from the others.
"""

from bayes_jmcm import plots
from bayes_jmcm.errors import counted, listing
from bayes_jmcm.report.section import Section, drawn
from bayes_jmcm.results.diagnostics import arviz_export
from bayes_jmcm.results.posterior import Posterior

# With fewer draws, the tail of the importance weights is too short for Pareto smoothing.
_FEWEST_DRAWS = 100
# The limits for LOO (subjects) and for LOO-PIT (covariance entries). Each takes about a minute.
_MOST_SUBJECTS, _MOST_CELLS = 20_000, 250_000
# Kallioinen and others' (2023) threshold for power-scaling.
_SENSITIVE = 0.05
_TIED = "Random effects tie the subjects together, so this is not done here."


def loo_sections(posterior: Posterior) -> list[Section]:
    """Return the sections on LOO, LOO-PIT and prior sensitivity, or one that says why not."""
    sizes = posterior.idata["log_likelihood"].sizes
    if sizes["chain"] * sizes["draw"] < _FEWEST_DRAWS:
        return [Section("LOO", f"LOO and the checks that use it need {_FEWEST_DRAWS} draws.")]
    if posterior.n_subjects > _MOST_SUBJECTS:
        return [Section("LOO", "There are too many subjects to do this here. See to_arviz.")]
    by_visit = [] if posterior.core.family.is_discrete else [_calibration(posterior)]
    return [_loo(posterior), *by_visit, _prior_sensitivity(posterior)]


def _loo(posterior: Posterior) -> Section:
    """Return the section with the elpd and the plot of the subjects' Pareto k."""
    loo = arviz_export.loo(posterior.idata)
    # An undefined k counts as high.
    high = int((~(loo.pareto_k <= loo.good_k)).sum())
    advice = arviz_export.instead_of_loo(posterior.core.clusters, bool(posterior.additions))
    verdict = (
        f"Pareto k is above the line for {counted(high, 'subject')}, whose share of the elpd is "
        f"unreliable. {advice}"
        if high
        else "It is below the line for every subject, so the elpd is reliable."
    )
    text = (
        "LOO scores the forecast of each subject from all the others: the elpd is "
        f"{loo.elpd:,.1f} (standard error {loo.se:,.1f}; {loo.p:,.1f} effective parameters), and "
        "of two models for these data the higher is the better. Pareto k says how far leaving a "
        f"subject out would move the posterior. {verdict}"
    )
    return drawn(posterior, "Leaving out a subject (LOO)", text, [(plots.pareto_k, 1)])


def _calibration(posterior: Posterior) -> Section:
    """Return the section with the LOO-PIT histogram, or with the reason that it is left out."""
    title = "Leaving out a visit (LOO-PIT)"
    if not posterior.core.clusters.are_subjects:
        return Section(title, _TIED)
    if (posterior.core.study.visits.sizes**2).sum() > _MOST_CELLS:
        return Section(title, "These data are too large to do this here. See plots.loo_pit.")
    text = (
        "Each response is placed within its forecast from all the others, and if those forecasts "
        "are calibrated the histogram is flat, within about the band. A U means that they are too "
        "narrow, a hump that they are too wide, and a hump with high ends that the tails are "
        "heavier than the family's."
    )
    return drawn(posterior, title, text, [(plots.loo_pit, 1)])


def _prior_sensitivity(posterior: Posterior) -> Section:
    """Return the section on the five parameters that are most sensitive to the prior."""
    title = "Prior sensitivity"
    if posterior.additions:
        return Section(title, "The PyMC model was extended, so its prior is not known here.")
    if not posterior.core.clusters.are_subjects:
        return Section(title, _TIED)
    points = posterior.uncertainty.points
    table = arviz_export.prior_sensitivity(posterior.core, posterior.idata, points)
    if table is None:
        return Section(title, "All the priors are flat, so there is none to strengthen or weaken.")
    names = [f"{name}[{term}]" if term else name for name, term in table.index]
    table = table.set_axis(names)
    moved = table.index[~(table["prior"] < _SENSITIVE)]
    verdict = (
        f"The prior matters for {listing(moved)}. If the likelihood's value is also over the "
        "threshold, the prior conflicts with the data. If not, the data say little about that "
        "parameter."
        if len(moved)
        else "No parameter is sensitive to the prior. A high value for the likelihood alone is "
        "good: it means that the data determine that parameter."
    )
    text = (
        "Each value says how far a parameter's posterior moves when the prior, or the likelihood, "
        f"is made a little stronger or weaker, and one over {_SENSITIVE} is sensitive to it. "
        f"{verdict} These are the parameters that the prior moves most."
    )
    return Section(title, text, table=table.nlargest(5, "prior").map("{:.3f}".format))
