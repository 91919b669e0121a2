"""Whether visits are missed completely at random, as the estimating equations need."""

from scipy.special import ndtr

from bayes_jmcm.design.columns.levels import match_numbers
from bayes_jmcm.design.study.dropout import dropout_score
from bayes_jmcm.lorelogram.design import LorelogramDesign

# Strict, since every fit runs this test and a false alarm teaches users to ignore it.
_LEVEL = 0.001


def dropout_problems(design: LorelogramDesign) -> list[str]:
    """Return a warning, in a list, if missing the next visit depends on the current response.

    The test adjusts for the time and for the mean part's columns, because the estimating equations
    remain valid when missingness depends only on those.
    """
    visits, times = design.study.visits, design.study.schedule.times
    if times is None or design.study.schedule.is_whole:
        return []
    # `slot` is each visit's place in the schedule. The score is a z statistic, tested on two sides.
    slot = match_numbers(visits.time, times)
    score = dropout_score(visits.subject, slot, design.rank.astype(float), design.mean.basis)
    if 2 * ndtr(-abs(score)) >= _LEVEL:
        return []
    side = "higher" if score > 0 else "lower"
    return [
        f"Subjects more often miss the next visit after a {side} response (p < {_LEVEL}). A "
        "lorelogram needs visits to be missed completely at random, so its estimates may be "
        "biased, the trend over time most of all. Impute the missed responses several times, or "
        "use a JointModel with the Bernoulli or ordinal family."
    ]
