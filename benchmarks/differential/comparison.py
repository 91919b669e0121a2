"""Our answers beside R's."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from benchmarks.differential import ours
from benchmarks.differential.records import Case, Query, label

# nlminb, in gls, stops at a relative change of 1e-10 in a log-likelihood of up to some thousands.
# That leaves it a few times 1e-7 short, and this allows it ten times as much.
LOGLIK_TOLERANCE = 2e-6
# A point that far below the maximum is this many standard errors away from it. R gives each
# quantity a unit that is no smaller than about its standard error.
TOLERANCE = math.sqrt(2 * LOGLIK_TOLERANCE)
_TOLERANCES = {
    ("loglik", "loglik"): LOGLIK_TOLERANCE,
    ("lr_test", "statistic"): 4 * LOGLIK_TOLERANCE,
}
_FIT = Query("fit", "fit")


@dataclass(frozen=True)
class Comparison:
    """One query's outcome. `discrepancy` is in R's units, and None if no numbers were compared."""

    query: Query
    discrepancy: float | None
    complaint: str | None


def compare(
    case: Case, own: ours.Answers | ours.Failure, theirs: list[dict[str, Any]]
) -> list[Comparison]:
    if isinstance(own, ours.Failure):
        return [Comparison(_FIT, None, f"we raised {own.message}")]
    comparisons = [Comparison(_FIT, None, None)]
    for query, ours_one, theirs_one in zip(case.queries, own.answers, theirs, strict=True):
        comparisons.append(_compare(query, ours_one, theirs_one))
        if query.method == "covariance" and comparisons[-1].complaint:
            # Every later answer rests on this matrix, and would only repeat the finding.
            break
    return comparisons


def _compare(query: Query, own: ours.Answer | ours.Failure, theirs: dict[str, Any]) -> Comparison:
    if "error" in theirs:
        return Comparison(query, None, f"R raised {theirs['error']}")
    if isinstance(own, ours.Failure):
        return Comparison(query, None, f"we raised {own.message}")
    complaints, largest = [], 0.0
    if query.labels is not None and not _labels_match(own["labels"], query.labels):
        found = [tuple(map(label, key)) for key in own["labels"]]
        complaints.append(
            f"labels are {found[:4]} ({len(found)}), not {query.labels[:4]} ({len(query.labels)})"
        )
    for name, quantity in theirs.items():
        expected = np.array(quantity["value"], dtype=float)
        found = np.atleast_1d(np.asarray(own.get(name, []), dtype=float))
        if found.shape != expected.shape:
            complaints.append(f"{name} has {found.size} values, and R's has {expected.size}")
            return Comparison(query, None, "; ".join(complaints))
        gaps = np.abs(found - expected) / np.array(quantity["unit"], dtype=float)
        # NaN is never greater than a tolerance, and so would pass.
        gaps[np.isnan(gaps)] = np.inf
        worst = int(gaps.argmax())
        largest = max(largest, float(gaps[worst]))
        if gaps[worst] > _TOLERANCES.get((query.method, name), TOLERANCE):
            complaints.append(f"{name}[{worst}] is {found[worst]:.10g}, R's {expected[worst]:.10g}")
    return Comparison(query, largest, "; ".join(complaints) or None)


def _labels_match(found: list[tuple[Any, ...]], expected: list[tuple[str | None, ...]]) -> bool:
    if list(map(len, found)) != list(map(len, expected)):
        return False
    return all(
        wanted is None or label(value) == wanted
        for row, wanted_row in zip(found, expected, strict=True)
        for value, wanted in zip(row, wanted_row, strict=True)
    )
