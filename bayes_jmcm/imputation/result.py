"""`impute`, and the `Imputation` that it returns."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from itertools import product
from numbers import Real
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from bayes_jmcm import limits
from bayes_jmcm.arrays import Data, Floats, Seed
from bayes_jmcm.design.columns.levels import level_name, match_levels
from bayes_jmcm.errors import DataError, DataWarning, counted, listing, warn
from bayes_jmcm.imputation.analysis import Ancova, Pooled
from bayes_jmcm.imputation.events import Events, references
from bayes_jmcm.imputation.imputer import Imputer, check_model
from bayes_jmcm.imputation.planned import PlannedVisits
from bayes_jmcm.imputation.strategies import STRATEGIES
from bayes_jmcm.imputation.tipping import tipping_deltas, varied_arms
from bayes_jmcm.model import JointModel
from bayes_jmcm.parallel import spawn_seeds
from bayes_jmcm.results.base import as_page
from bayes_jmcm.results.means.questions import Question
from bayes_jmcm.results.optimum import METHODS
from bayes_jmcm.results.uncertainty.multiplicity import t_test

if TYPE_CHECKING:
    from bayes_jmcm.results.fit import Fit
    from bayes_jmcm.results.posterior import Posterior

# The amount to add in each arm: one number, or one for each planned visit.
type Delta = Mapping[Any, float | Sequence[float] | Mapping[Any, float]] | None


def impute(
    model: JointModel,
    arm: str,
    *,
    reference: object = None,
    strategy: str = "MAR",
    events: Data = None,
    method: str = "bayes",
    draws: int = 500,
    random_seed: Seed = None,
    n_jobs: int | None = None,
    progressbar: bool = True,
    **sampling: Any,
) -> "Imputation":
    """Impute a trial's missing responses, under an assumption about what follows dropout.

    Parameters
    ----------
    model : JointModel
        The imputation model, with the normal or t family, on a schedule of planned visits. Its data
        may have rows for subjects with no response, who are imputed too.
    arm : str
        The column that holds each subject's arm.
    reference : optional
        The reference arm, or a dict from each arm to its reference. ``"JR"``, ``"CR"`` and
        ``"CIR"`` need it. Otherwise the arms are by default compared with the first.
    strategy : {"MAR", "JR", "CR", "CIR", "LMCF"}
        What happens after an event: missing at random, jump to reference, copy reference, copy
        increments in reference, or last mean carried forward.
    events : DataFrame, optional
        At most one row for each subject, with the model's subject and time columns. The time is the
        first visit that the event affects. A column ``strategy`` overrides `strategy`. By default,
        each subject who drops out has an event after their last response.
    method : {"bayes", "conditional_mean"}
        Random imputations from the posterior, pooled by Rubin's rules, or conditional means from
        REML, with the jackknife's standard errors.
    draws : int
        The number of imputed data sets, for ``"bayes"``.
    random_seed : int or numpy.random.Generator, optional
        The same seed gives the same result.
    n_jobs : int, optional
        The number of processes for the jackknife's refits.
    progressbar : bool
        Whether to show progress on standard error.
    **sampling
        Further arguments of `JointModel.sample`, such as ``chains``.

    Returns
    -------
    Imputation
        The completed data, to be analysed by its ``analyse``.

    Examples
    --------
    >>> milk = bj.datasets.load("milk").query("Time in [4, 12, 16] and Diet != 'barley+lupins'")
    >>> formula = "protein | Cow | Time ~ Diet * C(Time) | C(Time) | pair"
    >>> model = bj.JointModel(formula, milk, missing="marginalize")
    >>> options = {"reference": "lupins", "strategy": "JR", "method": "conditional_mean"}
    >>> bj.impute(model, "Diet", **options).analyse("Diet")["estimate"].round(2).tolist()
    [0.08, 0.22, 0.2]
    """
    check_model(model)
    planned = PlannedVisits.of(model.design, model.data, arm)
    sampler_seed, value_seed = spawn_seeds(random_seed, 2)
    imputer = Imputer(
        model=model,
        planned=planned,
        references=references(planned, reference),
        has_reference=reference is not None,
        method=method,
        draws=draws,
        seeds=(sampler_seed, value_seed),
        n_jobs=n_jobs,
        progressbar=progressbar,
        options=sampling,
    )
    found = Events.of(planned, events, strategy)
    return Imputation(imputer, found, is_strategy_chosen=found.default != "MAR")


class Imputation:
    """A trial's completed data sets, from `impute`. No method but `under` ever fits again.

    Attributes
    ----------
    method : {"bayes", "conditional_mean"}
    strategy : str
        The strategy of the events, such as ``"JR"``, or ``"MAR + JR"`` if they have several.
    fit : Fit or Posterior
        The imputation model's result. It leaves out any responses after an event, unless that
        subject's strategy is ``"MAR"``.
    """

    fit: "Fit | Posterior"

    def __init__(self, imputer: Imputer, events: Events, is_strategy_chosen: bool) -> None:
        self._imputer, self._planned, self._events = imputer, imputer.planned, events
        self._fitted, self._values = imputer.run(events)
        self.method, self.fit = imputer.method, self._fitted.result
        self.strategy = " + ".join(events.in_use)
        self._cautions = imputer.cautions(events)
        is_overridden = all(events.listed[events.has_event]) and events.in_use != [events.default]
        if is_strategy_chosen and is_overridden:
            self._cautions.append(
                f"Every event has a strategy of its own, so asking for {events.default} has no "
                f"effect. The results are those of {self.strategy}."
            )
        for caution in self._cautions:
            warn(caution, DataWarning)

    def under(self, strategy: str) -> "Imputation":
        """Return the same imputation under another strategy, with the same random numbers.

        The model is fitted again only if the strategy changes which responses it may use.

        Parameters
        ----------
        strategy : {"MAR", "JR", "CR", "CIR", "LMCF"}
            The strategy, as in `impute`.

        Returns
        -------
        Imputation
            A new object. This one is left as it is.
        """
        return Imputation(self._imputer, self._events.under(strategy), is_strategy_chosen=True)

    def analyse(
        self,
        terms: str,
        *,
        delta: Delta = None,
        prob: float = 0.95,
        null: float | None = None,
        alternative: str = "two-sided",
    ) -> pd.DataFrame:
        """Estimate each arm's difference from its reference at each visit, by least squares.

        Parameters
        ----------
        terms : str
            The arm and any covariates, such as ``"arm + baseline"``. They may use any column of the
            model's data. The arm is always a factor.
        delta : dict, optional
            For some arms, an amount to add to the imputed values from each event on. It is one
            number, a list with one for each planned visit, or a dict by visit.
        prob : float
            The probability that each interval covers.
        null : float, optional
            The value that is tested, such as a non-inferiority margin. It is 0 by default.
        alternative : {"two-sided", "greater", "less"}
            The side of `null` that the test looks for. Intervals are always two-sided.

        Returns
        -------
        DataFrame
            It is indexed by visit and contrast, and has ``estimate``, ``sd``, ``lower``, ``upper``,
            ``df`` and ``p_value``. Bayesian imputation adds ``mcse_estimate`` and ``mcse_sd``, the
            Monte Carlo errors of the first two.
        """
        question = Question(prob, None, null, alternative)
        return self._by_visit(terms, delta, self._contrasts, question)

    def means(self, terms: str, *, delta: Delta = None, prob: float = 0.95) -> pd.DataFrame:
        """Estimate each arm's adjusted mean at each visit.

        It is the average prediction over all the subjects, with each one put in that arm.

        Parameters
        ----------
        terms : str
            The arm and any covariates, such as ``"arm + baseline"``, as in `Imputation.analyse`.
        delta : dict, optional
            Amounts to add to the imputed values, by arm, as in `Imputation.analyse`.
        prob : float
            The probability that each interval covers.

        Returns
        -------
        DataFrame
            It is indexed by visit and arm, and has the columns of `analyse` but ``p_value``.
        """
        arms = self._planned.arms
        each_arm = pd.DataFrame(np.eye(len(arms)), arms)
        table = self._by_visit(terms, delta, each_arm, Question(prob, None, None, "two-sided"))
        return table.drop(columns="p_value")

    def tipping_point(
        self,
        terms: str,
        deltas: Mapping[Any, Iterable[float]],
        *,
        prob: float = 0.95,
        null: float | None = None,
        alternative: str = "two-sided",
    ) -> pd.DataFrame:
        """Repeat `analyse` at the last visit, for every combination of some arms' deltas.

        Parameters
        ----------
        terms : str
            The arm and any covariates, such as ``"arm + baseline"``, as in `Imputation.analyse`.
        deltas : dict
            For one arm or more, the amounts to try, such as ``{"drug": range(7)}``.
        prob : float
            The probability that each interval covers.
        null : float, optional
            The value that is tested, such as a non-inferiority margin. It is 0 by default.
        alternative : {"two-sided", "greater", "less"}
            The side of `null` that the test looks for. Intervals are always two-sided.

        Returns
        -------
        DataFrame
            It has a column of deltas under each of those arms' names, and then the columns of
            `analyse`. `plots.tipping_point` draws it. If one arm's delta varies,
            ``attrs["tips_at"]`` lists for each contrast the exact deltas, within the range that
            was tried, at which the conclusion changes.
        """
        planned, question = self._planned, Question(prob, None, null, alternative)
        if not isinstance(deltas, Mapping) or not deltas:
            raise ValueError(f'deltas must be a dict such as {{"drug": range(7)}}: {deltas!r}')
        grid = {arm: list(x) if isinstance(x, Iterable) else [x] for arm, x in deltas.items()}
        if not all(
            amounts and all(isinstance(x, Real) for x in amounts) for amounts in grid.values()
        ):
            raise ValueError(f"deltas needs a list of numbers for each arm: {deltas!r}")
        limits.check_count(
            "The number of deltas", math.prod(map(len, grid.values())), limits.REPLICATES
        )
        last, contrasts = len(planned.times) - 1, self._contrasts
        ancova, points = self._imputer.ancovas(terms)[last], list(product(*grid.values()))

        def pooled(delta: Delta) -> Pooled:
            return self._pooled(ancova, last, self._shifts(delta), contrasts)

        deltas_by_row = [dict(zip(grid, point, strict=True)) for point in points]
        table = _as_table(list(map(pooled, deltas_by_row)), question)
        if taken := [arm for arm in grid if arm in table]:
            raise ValueError(f"The table has a column {taken[0]!r} already, so rename that arm.")
        amounts = pd.DataFrame(np.repeat(points, len(contrasts), axis=0), columns=list(grid))
        index = pd.MultiIndex.from_product(
            [planned.visit_labels[[last] * len(points)], contrasts.index]
        )
        table = pd.concat([amounts, table], axis=1).set_axis(index)
        table.attrs |= {"prob": prob, "null": question.margin, "alternative": alternative}
        if len(arms := varied_arms(table)) == 1:

            def analyse(amount: float) -> pd.DataFrame:
                at_amount = pooled(deltas_by_row[0] | {arms[0]: amount})
                return _as_table([at_amount], question).set_axis(contrasts.index)

            table.attrs["tips_at"] = tipping_deltas(table, arms[0], analyse)
        return table

    def datasets(self, *, delta: Delta = None) -> pd.DataFrame:
        """Return the completed data as one long table, for other software.

        Parameters
        ----------
        delta : dict, optional
            Amounts to add to the imputed values, by arm, as in `Imputation.analyse`.

        Returns
        -------
        DataFrame
            It has the data's columns at every planned visit. ``imputation`` numbers the data sets
            from 1, and ``imputed`` marks the responses that were filled in. A response such as
            ``log(y)`` gets a column of that name. Conditional means give one data set, whose usual
            standard errors are too small.
        """
        planned, response = self._planned, self._planned.study.formula.response
        if taken := [name for name in ("imputation", "imputed") if name in planned.frame]:
            raise DataError(f"The data have a column {taken[0]!r} already, so rename that one.")
        values = self._values if self._imputer.is_bayesian else self._values[:1]
        size, is_missing = len(planned.frame), np.isnan(planned.response).ravel()
        limits.check(len(values) * size, limits.ROWS, "Too many rows", "Impute with fewer draws.")
        completed = np.tile(planned.response.ravel(), (len(values), 1))
        completed[:, is_missing] = values + self._shifts(delta).ravel()[is_missing]
        table = planned.frame.iloc[np.tile(np.arange(size), len(values))].reset_index(drop=True)
        table[response.text.strip("`")] = completed.ravel()
        table.insert(0, "imputation", np.arange(len(values)).repeat(size) + 1)
        return table.assign(imputed=np.tile(is_missing, len(values)))

    @property
    def n_subjects(self) -> int:
        """The number of subjects, with any who have no response."""
        return len(self._planned.subjects)

    @property
    def pattern(self) -> pd.DataFrame:
        """How many responses of each arm and visit were seen or imputed.

        The columns are ``seen`` and ``imputed`` before any event, and then ``seen_after_event`` and
        ``imputed_after_event``.
        """
        planned, is_after = self._planned, self._events.is_affected
        is_missing, in_arm = np.isnan(planned.response), np.eye(len(planned.arms), dtype=int)
        kinds = {
            "seen": ~is_missing & ~is_after,
            "imputed": is_missing & ~is_after,
            "seen_after_event": ~is_missing & is_after,
            "imputed_after_event": is_missing & is_after,
        }
        counts = {name: (in_arm[planned.arm].T @ cells).ravel() for name, cells in kinds.items()}
        return pd.DataFrame(
            counts, pd.MultiIndex.from_product([planned.arms, planned.visit_labels])
        )

    @property
    def title(self) -> str:
        return f"Imputation after dropout: {', '.join(STRATEGIES[x] for x in self._events.in_use)}"

    @property
    def facts(self) -> dict[str, str]:
        """The model, the events and the method, as labelled lines."""
        planned, events = self._planned, self._events
        by_strategy = Counter(events.strategy[events.has_event].tolist())
        method = f"{len(self._values):,} data sets from the posterior, pooled by Rubin's rules"
        if not self._imputer.is_bayesian:
            method = f"conditional means by {METHODS[self.fit.method]}, with jackknife errors"  # type: ignore[union-attr]
        facts = {
            name: text for name, text in self.fit.facts.items() if name in ("Formula", "Model")
        }
        facts |= {
            "Data": f"{counted(len(planned.subjects), 'subject')} at {len(planned.times)} visits, "
            f"with {counted(self._values.shape[1], 'response')} to impute",
            "Events": ", ".join(f"{n:,} {name}" for name, n in by_strategy.items()) or "none",
            "Contrasts": ", ".join(self._contrasts.index),
            "Method": method,
        }
        return facts | {name: text for name, text in self.fit.facts.items() if name == "Sampling"}

    @property
    def notes(self) -> list[str]:
        """What was left out, filled in or changed on the way to the imputed values."""
        planned, model = self._planned, self._imputer.model
        is_missing, notes = np.isnan(planned.response), []
        if count := int(self._fitted.is_left_out.sum()):
            notes.append(
                f"The imputation model leaves out {counted(count, 'response')} seen after an "
                "event. Those still inform their subject's imputed values, and are analysed."
            )
        if count := int(is_missing.all(axis=1).sum()):
            notes.append(
                f"Every visit is imputed for {counted(count, 'subject')} with no response."
            )
        if count := int(np.sum(is_missing[:, -1] & ~self._events.has_event)):
            notes.append(
                f"The events leave out {counted(count, 'subject')} who dropped out. Their values "
                "are imputed as missing at random, and get no delta."
            )
        followers = [name for name in planned.set_by_arm if name in model.study.formula.covariates]
        if followers := [name for name in followers if name != planned.arms.name]:
            notes.append(
                f"The arm determines {listing(followers)}, so a subject's reference mean takes "
                "the reference arm's value of it."
            )
        if model.study.schedule.skipped:
            notes.append('The imputation model was refitted with missing="marginalize".')
        if model.priors and not self._imputer.is_bayesian:
            notes.append(
                'Conditional means ignore the model\'s priors, and method="bayes" uses them.'
            )
        return notes

    @property
    def problems(self) -> list[str]:
        """Reasons to distrust the imputation. Each was also given as a warning."""
        return self.fit.problems + self._cautions

    def save(self, path: object) -> NoReturn:
        """Refuse to save, because a saved file holds one fit and no imputation.

        Write `datasets` to a file instead, or save the imputation model's `fit`.

        Parameters
        ----------
        path : object
            It is not used.
        """
        raise ValueError(
            "An imputation has no saved form. Write datasets() to a file, save the imputation "
            "model with fit.save, or impute again with the same random_seed."
        )

    def __repr__(self) -> str:
        return as_page(self, {"Responses": self.pattern}, self.notes)

    @property
    def _contrasts(self) -> pd.DataFrame:
        """The weights on the arms' means of each difference from a reference, by its label."""
        names, arms = list(map(level_name, self._planned.arms)), np.eye(len(self._planned.arms))
        pairs = [pair for pair in enumerate(self._imputer.references) if pair[0] != pair[1]]
        # If each arm is its own reference, they are compared with the first.
        pairs = pairs or [(arm, 0) for arm in range(1, len(names))]
        labels = pd.Index([f"{names[a]} - {names[b]}" for a, b in pairs], name="contrast")
        return pd.DataFrame([arms[a] - arms[b] for a, b in pairs], labels)

    def _shifts(self, delta: Delta) -> Floats:
        """Return what `delta` adds to an imputed value, with shape (subjects, visits)."""
        planned = self._planned
        if not isinstance(delta, Mapping | None):
            raise ValueError(
                f'delta must be a dict from arms to amounts, such as {{"drug": 2}}: {delta!r}'
            )
        by_arm = np.zeros((len(planned.arms), len(planned.times)))
        for arm, amount in (delta or {}).items():
            is_by_visit = isinstance(amount, Mapping | pd.Series)
            amounts = _in_order(pd.Series(amount), planned) if is_by_visit else np.asarray(amount)
            is_sound = amounts.dtype.kind in "iuf" and np.isfinite(amounts).all()
            if not is_sound or amounts.shape not in ((), planned.times.shape):
                raise ValueError(
                    f"The delta of {arm!r} must be one finite number, or one for each of the "
                    f"{len(planned.times)} planned visits: {amount!r}"
                )
            by_arm[planned.find_arm(arm, "delta")] = amounts
        return by_arm[planned.arm] * self._events.is_affected

    def _by_visit(
        self, terms: str, delta: Delta, weights: pd.DataFrame, question: Question
    ) -> pd.DataFrame:
        """Return the table of some combinations of the arms' means, at every visit."""
        planned = self._planned
        ancovas, shifts = self._imputer.ancovas(terms), self._shifts(delta)
        pooled = [self._pooled(each, visit, shifts, weights) for visit, each in enumerate(ancovas)]
        index = pd.MultiIndex.from_product([planned.visit_labels, weights.index])
        return _as_table(pooled, question).set_axis(index)

    def _pooled(self, ancova: Ancova, visit: int, shifts: Floats, weights: pd.DataFrame) -> Pooled:
        """Analyse every completed data set at one visit, and pool the results."""
        is_missing = np.isnan(self._planned.response)
        responses = np.tile(self._planned.response[:, visit], (len(self._values), 1))
        subjects, visits = np.nonzero(is_missing)
        subjects = subjects[visits == visit]
        responses[:, subjects] = self._values[:, visits == visit] + shifts[subjects, visit]
        pool = ancova.by_rubins_rules if self._imputer.is_bayesian else ancova.by_jackknife
        pooled, rounding = pool(responses, weights.to_numpy()), 1e-11 * np.abs(responses).max()
        # Terms that fit a visit exactly, as a baseline fits itself, leave only rounding error.
        for values in (pooled.estimate, pooled.sd):
            values[np.abs(values) <= rounding] = 0
        return pooled


def _in_order(by_visit: pd.Series, planned: PlannedVisits) -> np.ndarray:
    """Return amounts that are indexed by visit in the order of the visits, with 0 for the rest."""
    visits = match_levels(by_visit.index, planned.visit_labels)
    if np.any(visits < 0) or not by_visit.index.is_unique:
        raise DataError(
            f"A delta names the visits {listing(by_visit.index, 12)}. Name each at most once, and "
            f"by its time. The times are {listing(map(level_name, planned.visit_labels), 12)}."
        )
    return by_visit.set_axis(visits).reindex(range(len(planned.times)), fill_value=0).to_numpy()


def _as_table(pooled: list[Pooled], question: Question) -> pd.DataFrame:
    """Return the estimates one under another, with their intervals and tests."""
    estimate, sd, df = (np.concatenate(arrays) for arrays in list(zip(*pooled, strict=True))[:3])
    half_width = stdtrit(df, 0.5 + question.prob / 2) * sd
    sign = -1 if question.alternative == "less" else 1
    with np.errstate(divide="ignore", invalid="ignore"):
        t = sign * (estimate - question.margin) / np.where(sd > 0, sd, np.nan)
    columns = {"estimate": estimate, "sd": sd, "lower": estimate - half_width}
    columns |= {"upper": estimate + half_width, "df": df}
    columns["p_value"] = t_test(t, df, is_one_sided=question.alternative != "two-sided")
    for name in pooled[0].monte_carlo:
        columns[name] = np.concatenate([each.monte_carlo[name] for each in pooled])
    return pd.DataFrame(columns)
