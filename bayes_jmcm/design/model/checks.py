"""Checks of a joint model's design before any fit, for a model that may not be the one meant."""

from collections.abc import Iterator

import numpy as np

from bayes_jmcm.arrays import Bools
from bayes_jmcm.design.columns.levels import classes, level_name, rounding_error
from bayes_jmcm.design.formula.legacy_rules import Edition
from bayes_jmcm.design.formula.parser import count_parts
from bayes_jmcm.design.model.joint_design import JointDesign
from bayes_jmcm.design.study.schedule import IRREGULAR, common_times_with_gaps
from bayes_jmcm.errors import DataError, counted, listing

# An exact fit is first tested on a sample, with this many more rows than the mean has columns.
_SPARE_ROWS = 200
_COUNT_VISITS = "To count visits, as SAS and mmrm do, make the time 1, 2, 3 and so on."


def report_schedule(design: JointDesign, was_inferred: bool, minds_gaps: bool) -> None:
    """Note the schedule, and warn if skipped visits change the meaning of the model.

    `was_inferred` says that the user gave no schedule. `minds_gaps` says that the covariance of two
    visits can depend on which other visits the subject has.
    """
    study, schedule = design.study, design.study.schedule
    study.notes.append(str(schedule))
    if not minds_gaps:
        return
    if schedule.skipped:
        gaps = (
            f"Subjects skip {counted(schedule.skipped, 'scheduled visit')}, and each one's "
            "covariance is built on the visits that are left."
        )
        if _has_a_parameter_for_each_pair(design):
            study.caution(
                f"{gaps} A pair's parameter then means different things for different subjects, so "
                'this is not the unstructured covariance of SAS or mmrm. Use missing="marginalize".'
            )
        else:
            study.notes.append(f'{gaps} missing="marginalize" would integrate them out.')
    if schedule.times is None and study.keeps_missed_visits and was_inferred:
        common = common_times_with_gaps(study.visits)
        if len(common):
            study.caution(
                f"Most visits are at the times {listing(map(level_name, common), 12)}, but the "
                "subjects don't keep to one schedule. So a missed visit is integrated out only if "
                "it has a row. Give the planned times as schedule=[...], or say "
                f"schedule={IRREGULAR!r}."
            )


def report_max_lag(
    design: JointDesign, covariance: str, *, is_autoregression: bool, is_banded: bool
) -> None:
    """Point out what keeps a model with `max_lag` from being an autoregression of that order.

    `covariance` is the parametrization's name. Beyond `max_lag`, an autoregression has no partial
    correlation, and a banded covariance has no correlation at all.
    """
    study, times = design.study, design.study.schedule.times
    if not (max_lag := study.pairs.max_lag):
        return
    if is_banded and np.ptp(study.visits.time) > max_lag:
        study.notes.append(
            f"Under {covariance}, residuals more than {max_lag:g} apart in time are uncorrelated. "
            'For an autoregression such as AR(1), give covariance="pac".'
        )
    if times is None:
        return
    reach = max_lag + rounding_error(times)
    units = f"max_lag is in the units of {study.formula.time.text}"
    if (is_cut := np.diff(times) > reach).any():
        names = np.array([level_name(each) for each in times])
        neighbours = map("{} and {}".format, names[:-1][is_cut], names[1:][is_cut])
        study.caution(
            f"{units}, and some neighbouring visits are more than {max_lag:g} apart "
            f"({listing(neighbours)}). The dependence part then gives no correlation across those "
            f"gaps. {_COUNT_VISITS}"
        )
        return
    earlier = np.arange(len(times))
    reached = earlier - np.searchsorted(times, times - reach)
    order = int(reached.max())
    # The first few visits have fewer before them, and need only reach all of those.
    if np.any(reached != np.minimum(earlier, order)):
        study.notes.append(
            f"{units}, and the visits are unevenly spaced. So it reaches back over more visits at "
            "some times than at others, and this is not AR(1) or antedependence of one order. "
            f"{_COUNT_VISITS}"
        )
    elif float(max_lag).is_integer() and order != min(max_lag, len(times) - 1):
        study.notes.append(
            f"{units}, so it reaches back over {counted(order, 'visit')}, and not {max_lag:g}. "
            f"{_COUNT_VISITS}"
        )
    is_same_subject = np.diff(study.visits.subject) == 0
    if is_autoregression and (np.diff(study.visits.time)[is_same_subject] > reach).any():
        study.caution(
            "Skipped visits leave gaps that are longer than max_lag. The dependence part gives no "
            "correlation across them, so this is not the autoregression of SAS or mmrm. Use "
            'missing="marginalize".'
        )


def report_levels_of_lag(design: JointDesign, *, is_pac: bool) -> None:
    """Point out what keeps a model with ``C(lag)`` from being the Toeplitz one of SAS and mmrm."""
    study, times = design.study, design.study.schedule.times
    factors = study.formula.parts["dependence"].factors
    has_levels_of_lag = any(
        "lag" in factor.columns and "lag" not in factor.measured_columns for factor in factors
    )
    if times is None or not has_levels_of_lag:
        return
    if not is_pac:
        study.notes.append('Levels of lag give a Toeplitz correlation only with covariance="pac".')
    if np.ptp(np.diff(times)) > rounding_error(times):
        study.notes.append(
            "The visits are unevenly spaced, and the levels of lag are in the units of "
            f"{study.formula.time.text}. So this is not the Toeplitz covariance. {_COUNT_VISITS}"
        )


def describe_one_angle(design: JointDesign) -> list[str]:
    """Return a note for an HPC model whose formula leaves out parts, where that is seldom meant."""
    parts = count_parts(design.study.formula.text)
    if parts > (2 if design.effects else 1) or any(design.degrees):
        return []
    if design.effects:
        return [
            "The formula has no dependence part, and the default covariance, HPC, makes the "
            "residuals correlated beside the random effects. For independent residuals, as in "
            'lme4, give covariance="independent". To keep that correlation, end the formula with '
            f"{' '.join(['| 1'] * (3 - parts))}."
        ]
    return [
        "The formula has only a mean, so HPC describes the whole correlation matrix by one number. "
        'That seldom fits well. Give covariance="flexible" to have the covariance learned, or add '
        "the formula's variance and dependence parts."
    ]


def is_unstructured(design: JointDesign) -> bool:
    """Return whether each planned visit has its own variance, and each pair its own dependence."""
    study, times = design.study, design.study.schedule.times
    if times is None or study.schedule.skipped or not study.formula.has_pair_factor:
        return False
    is_by_time = all(study.ties.to_time(name) for name in study.formula.parts["variance"].columns)
    is_by_pair = set(study.formula.parts["dependence"].columns) == {"pair"}
    count = len(times)
    sizes = (design.variance.size, design.dependence.size)
    return is_by_time and is_by_pair and sizes == (count, count * (count - 1) // 2)


def check_variation(design: JointDesign) -> None:
    """Refuse a set of responses that has its own variance parameter but no residual variation.

    If such a set shares its variance with other rows, and has at least half as many rows as there
    are subjects, only warn.

    With a variance of their own, such responses make the likelihood unbounded. The usual cause is a
    change from baseline, which is 0 at the baseline visit.
    """
    study = design.study
    if study.formula.edition == Edition.FIRST:
        return
    variance = design.variance.basis[study.observed]
    for where, rows in _cells(design):
        sample = np.flatnonzero(rows)[: design.mean.size + _SPARE_ROWS]
        y = design.response[sample]
        if np.ptp(y) == 0 and np.ptp(design.response[rows]) == 0 and len(y) >= 5:
            fault = f"is {level_name(y[0])} in all {rows.sum():,} rows {where}"
        elif _fits_exactly(design, sample) and _fits_exactly(design, np.flatnonzero(rows)):
            fault = f"is fitted exactly by the mean part {where}"
        else:
            continue
        problem = f"The response, {study.formula.response.text!r}, {fault}"
        advice = "Drop those rows, as one does the baseline of a change from baseline."
        # A zero residual means that the variance part can give these rows their own variance.
        residual = rows - variance @ np.linalg.lstsq(variance, rows.astype(float))[0]
        if np.abs(residual).max() < 1e-6:
            raise DataError(f"{problem}. It is constant there, so it has no variance. {advice}")
        if rows.sum() >= len(study.visits.subjects) / 2:
            study.caution(f"{problem}, which the model takes for ordinary responses. {advice}")


def _has_a_parameter_for_each_pair(design: JointDesign) -> bool:
    """Return whether the dependence part is saturated: a parameter for each pair of times."""
    study, part = design.study, design.dependence
    if study.formula.has_pair_factor:
        return True
    if part.curves or any(not study.ties.to_time(name) for name in study.formula.pair_columns):
        return False
    rank = classes(study.visits.time)[0]
    pairs = len(np.unique(rank[study.pairs.earlier] * (rank.max() + 1) + rank[study.pairs.later]))
    return part.size >= pairs > 1


def _cells(design: JointDesign) -> Iterator[tuple[str, Bools]]:
    """Yield a description and a row mask for each set of responses to check for variation.

    The sets are the planned times, and the cells of a variance part that has a parameter for each.
    """
    study, rows = design.study, design.study.observed_rows
    if study.schedule.times is not None:
        time = study.visits.time[study.observed]
        rank, first = classes(time)
        for k, row in enumerate(first):
            yield f"at {study.formula.time.text} = {level_name(time[row])}", rank == k
    columns = set(study.formula.parts["variance"].columns)
    if columns - set(study.formula.time.columns):
        # A sum with arbitrary weights reduces each row of the design to one number, which differs
        # between distinct rows except by coincidence.
        mixture = np.sqrt(np.arange(2, design.variance.size + 2))
        rank, first = classes((design.variance.basis[study.observed] @ mixture).round(9))
        if len(first) == design.variance.size:
            for k in range(len(first)):
                yield f"that share the variance of {rows.where(rank == k)}", rank == k


def _fits_exactly(design: JointDesign, rows: np.ndarray) -> bool:
    """Return whether the mean fits these rows exactly, despite 4 or more residual df."""
    basis, y = design.mean.basis[rows], design.response[rows] - design.mean.offset[rows]
    coefficients, _, rank, _ = np.linalg.lstsq(basis, y, rcond=1e-10)
    is_exact = np.abs(y - basis @ coefficients).max() <= 1e-12 * np.abs(design.response[rows]).max()
    return bool(is_exact and len(rows) >= rank + 4)
