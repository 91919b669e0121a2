"""The columns and the groups of a model's random effects."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_jmcm.arrays import Floats, Ints
from bayes_jmcm.design.columns.table import name_rows
from bayes_jmcm.design.formula.parser import RandomTerm
from bayes_jmcm.design.study.study import Study
from bayes_jmcm.design.study.visits import Rows, Visits, identify_subjects
from bayes_jmcm.design.terms.linear_predictor import Part
from bayes_jmcm.errors import DataError, FormulaError, counted, listing


@dataclass(frozen=True)
class Effect:
    """One random term. Its effects have the covariance L L' in `basis`, with L lower triangular.

    Attributes
    ----------
    group : str
        The name of the grouping, such as ``site`` or ``site:id``.
    part : Part
        The columns to the left of the bar, such as the intercept and time in ``(time | id)``.
    is_correlated : bool
        False for a term written with ``||``, whose L is diagonal.
    levels : pandas.Index
        The groups that have a response.
    level : int array, shape (visits,)
        Each visit's position among the `levels`, or -1 for a missed visit that has none.
    is_subject, holds_subjects : bool
        Whether the groups are the subjects, and whether each subject is wholly in one group.
    mixing : shape (k, k)
        Maps the part's orthogonal basis to `basis`. It is the identity for correlated effects.
        For uncorrelated ones it gives the columns as written, scaled to a mean square of 1.
    """

    group: str
    part: Part
    is_correlated: bool
    levels: pd.Index
    level: Ints
    is_subject: bool
    holds_subjects: bool
    mixing: Floats

    @staticmethod
    def build(term: RandomTerm, study: Study) -> "Effect":
        """Build a random term's columns and groups, and refuse a grouping that can't be fitted."""
        visits, group = study.visits, ":".join(term.group)
        rows = Rows(visits.table)
        part = Part.build("random", term.terms, rows, "", visits.time, informative=study.observed)
        mixing = np.eye(part.size)
        if not term.is_correlated:
            if any(isinstance(value, pd.Categorical) for value in part.coder.values(rows)):
                raise FormulaError(
                    "With ||, a factor's effects would depend on its coding. For an independent "
                    f"effect of each level, write (1 | {group}) + (1 | {group}:factor), with the "
                    "factor's name. For correlated ones, use |."
                )
            mixing = part.term_columns / np.linalg.norm(part.term_columns, axis=0)
        level, levels = _levels(term.group, study)
        # The maximum passes over the -1 of missed visits, and so is a level that the subject has.
        of_subject = np.maximum.reduceat(level, visits.starts[:-1])
        holds_subjects = bool(np.all((level == of_subject[visits.subject]) | (level < 0)))
        is_subject = holds_subjects and len(levels) == len(visits.subjects)
        if holds_subjects:
            level = of_subject[visits.subject]
        if len(levels) < 2 or (len(levels) == study.observed.sum() and not is_subject):
            raise DataError(
                f"The grouping {group} has {counted(len(levels), 'level')} for "
                f"{study.observed.sum():,} responses, so the variance between its levels can't be "
                "estimated. For an error in each response, use nugget=True."
            )
        return Effect(
            group, part, term.is_correlated, levels, level, is_subject, holds_subjects, mixing
        )

    @property
    def size(self) -> int:
        """The number of effects in each group, such as 2 for an intercept and a slope."""
        return self.mixing.shape[1]

    @property
    def terms(self) -> list[str]:
        """The names of the effects that are reported, which are the first columns of `basis`."""
        return self.part.terms

    @property
    def basis(self) -> Floats:
        """The effects' design matrix, shape (visits, size), with all groups in the same columns."""
        return self.part.basis @ self.mixing

    def basis_at(self, visits: Visits) -> Floats:
        """Return `basis` at new visits, with the coding and scaling of the fitted data."""
        return self.part.basis_at(Rows(visits.table), visits.time) @ self.mixing

    @property
    def to_terms(self) -> Floats:
        """The matrix that turns effects in `basis` into those of the terms as written."""
        if self.is_correlated:
            return self.part.to_terms
        return np.diag(1 / np.linalg.norm(self.part.term_columns, axis=0))

    @property
    def entries(self) -> tuple[Ints, Ints]:
        """The rows and columns of L that are parameters of the `terms`."""
        count = len(self.terms)
        return np.tril_indices(count) if self.is_correlated else (np.arange(count),) * 2

    @property
    def curvature_entries(self) -> Ints:
        """The places in L of any further parameters. Only a `CurvedEffect` has some."""
        return np.zeros((0, 2), dtype=np.int64)

    def factor(self, coordinates: Floats) -> Floats:
        """Return the Cholesky factor L, from its parameters along the last axis."""
        factor = np.zeros((*coordinates.shape[:-1], self.size, self.size))
        factor[..., *self.entries] = coordinates
        return factor


def random_effects(study: Study) -> tuple[Effect, ...]:
    """Build and check the formula's random terms. The subject-level terms come first."""
    effects = [Effect.build(term, study) for term in study.formula.random]
    # All subject-level terms count as one grouping, whatever they call it.
    names = [(e.is_subject or e.group, name) for e in effects for name in e.part.terms]
    if repeated := {name for key, name in names if names.count((key, name)) > 1}:
        raise FormulaError(
            f"One grouping has the random effect {listing(sorted(repeated))} twice. Write 0 + in a "
            "second term to leave its intercept out."
        )
    if caution := nested_ids(study, effects):
        if not study.formula.is_from_file:
            raise DataError(caution)
    elif caution := _overlapping_groups(study, effects):
        study.caution(caution)
    else:
        _check_shared_ids(study, effects)
    return tuple(sorted(effects, key=lambda effect: not effect.is_subject))


def nested_ids(study: Study, effects: Sequence[Effect]) -> str | None:
    """Return a message if a random term nests the ids in a grouping but the subject does not.

    With the subject ``id``, ``(1 | site/id)`` suggests that ids restart at each site. If they do,
    the serial covariance would join the visits of different people.
    """
    groupings = [set(effect.levels.names) for effect in effects]
    for effect in _splitting_subjects(study, effects):
        outer = set(effect.levels.names) - set(study.formula.subject)
        if outer in groupings:
            names = listing(sorted(outer))
            return f"The random effects nest the ids in {names}. {_advice(study, effect)}"
    return None


def _overlapping_groups(study: Study, effects: Sequence[Effect]) -> str | None:
    """Return a message if the groups within one id overlap in time.

    A crossover's periods follow each other, whereas interleaved visits suggest that different
    people share an id.
    """
    subject = study.visits.subject[study.observed]
    for effect in _splitting_subjects(study, effects):
        level = effect.level[study.observed]
        # If each group's visits are consecutive, there is exactly one run for each group.
        runs = 1 + np.count_nonzero((np.diff(level) != 0) | (np.diff(subject) != 0))
        if runs > len(effect.levels):
            return f"The levels of {effect.group} overlap in time. {_advice(study, effect)}"
    return None


def _check_shared_ids(study: Study, effects: Sequence[Effect]) -> None:
    """Warn or note if most ids have series that overlap in time in several levels of a grouping.

    People who share an id and a schedule are seen in rounds: each has a first visit, and after a
    longer gap each has a second. That gets a warning. Raters who take turns leave no such gaps.
    With no schedule the design can't tell the two apart, so that gets a note, unless a random term
    for the subject shows that the ids were meant as they are.
    """
    ids = set(study.formula.subject)
    groupings = [set(effect.levels.names) for effect in effects]
    for effect in {effect.group: effect for effect in effects}.values():
        names = set(effect.levels.names)
        # A formula that has the id within this grouping is judged by `nested_ids`.
        if effect.holds_subjects or ids & names or (ids | names) in groupings:
            continue
        overlap, are_in_rounds = _series_of_ids(study, effect)
        if not overlap:
            continue
        subject = ":".join(study.formula.subject)
        message = (
            f"Most values of {subject} have series in several levels of {effect.group} that "
            f"overlap in time, and each value is taken as one subject. If ids restart in each "
            f"{effect.group}, that merges different subjects: write {effect.group}:{subject} as "
            "the subject, to the left of '~', and in its random terms."
        )
        if are_in_rounds:
            study.caution(message)
        elif not any(other.is_subject for other in effects):
            study.notes.append(message)


def _series_of_ids(study: Study, effect: Effect) -> tuple[bool, bool]:
    """Return whether most ids have series that overlap in time, and whether those run in rounds.

    A *series* is the responses of one id in one level of the grouping.
    """
    visits, observed = study.visits, study.observed
    rows = pd.DataFrame({"id": visits.subject, "level": effect.level, "time": visits.time})[
        observed
    ]
    series, by_id = rows.groupby(["id", "level"]), rows.groupby("id")
    rows = rows.assign(round=series.cumcount(), is_switch=by_id["level"].diff().fillna(0) != 0)
    by_id = rows.groupby("id")
    # Levels that follow each other, as periods do, need one switch fewer than there are levels.
    overlaps = by_id["is_switch"].sum() >= by_id["level"].nunique()
    if overlaps.mean() <= 0.5 or series.size().median() < 2:
        return False, False
    # A round opens when some series has more visits than any had before.
    opens_round = by_id["round"].cummax().groupby(rows["id"]).diff() > 0
    gap = by_id["time"].diff()
    # The gaps on both sides count, or a schedule whose gaps widen would seem to have rounds.
    beside = np.fmax(gap.groupby(rows["id"]).shift(1), gap.groupby(rows["id"]).shift(-1))
    return True, bool((gap > 2 * beside)[opens_round].mean() > 0.5)


def _splitting_subjects(study: Study, effects: Sequence[Effect]) -> list[Effect]:
    """Return the terms grouped by the id and more columns, unless one is grouped by subject."""
    if any(effect.is_subject for effect in effects):
        return []
    ids = set(study.formula.subject)
    return [effect for effect in effects if ids < set(effect.levels.names)]


def _advice(study: Study, effect: Effect) -> str:
    """Return the sentences that say how to settle whether an id stands for one subject."""
    ids = ":".join(study.formula.subject)
    return (
        f"{effect.group} has {len(effect.levels):,} levels, but the subject, {ids}, has "
        f"{len(study.visits.subjects):,}. If the same id stands for different subjects, write "
        f"{effect.group} as the subject, to the left of '~'. If each id is one subject, add "
        f"(1 | {ids}) to say so."
    )


def _levels(names: tuple[str, ...], study: Study) -> tuple[Ints, pd.Index]:
    """Return each visit's position among the groups with a response (or -1), and those groups."""
    codes, labels = identify_subjects(study.frame, names)
    level = np.append(codes, -1)[study.visits.position]
    if (lacks := study.observed & (level < 0)).any():
        raise DataError(
            f"The grouping {':'.join(names)} is missing in "
            f"{name_rows(study.visits.table.index, lacks)}. Fill it in, or drop those rows."
        )
    used = np.unique(level[study.observed])
    renumbered = np.where(np.isin(level, used), np.searchsorted(used, level), -1)
    return renumbered, labels[used].set_names(list(names))
