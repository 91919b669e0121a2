"""What a run found, as text."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from benchmarks.differential import models
from benchmarks.differential.comparison import LOGLIK_TOLERANCE, TOLERANCE, Comparison
from benchmarks.differential.records import Case


@dataclass(frozen=True)
class Outcome:
    """`status` is R's: "fitted", or "failed" or "lower" with a `message` and no comparisons."""

    case: Case
    status: str
    message: str
    comparisons: list[Comparison]

    @property
    def disagreements(self) -> list[Comparison]:
        return [comparison for comparison in self.comparisons if comparison.complaint]


def details(outcome: Outcome, seed: int) -> str:
    """The command that runs this case alone, its model, and each disagreement."""
    case = outcome.case
    lines = [f"python -m benchmarks.differential --seed {seed} --only {case.index}"]
    lines.append(f"  data: {case.study.description}")
    for name, model in (("model", case.model), ("smaller", case.smaller)):
        if model is not None:
            lines.append(f"  {name}: {models.arguments(model)}, reml={model.reml}")
            lines.append(f"    in R: {models.plain_formula(model)}, {model.structure}")
    if outcome.status != "fitted":
        lines.append(f"  not compared. R's fit: {outcome.message}")
    for comparison in outcome.disagreements:
        lines.append(f"  {comparison.query.kind} {comparison.query.arguments}")
        lines.append(f"    {comparison.complaint}")
    return "\n".join(lines)


def summary(outcomes: Sequence[Outcome]) -> str:
    by_kind = defaultdict(list)
    for outcome in outcomes:
        for comparison in outcome.comparisons:
            by_kind[comparison.query.kind].append(comparison)
    lines = [_row("Query", "Compared", "Disagree", "Largest", "Largest agreeing")]
    for kind, own in sorted(by_kind.items()):
        agreeing = [comparison for comparison in own if not comparison.complaint]
        lines.append(
            _row(kind, len(own), len(own) - len(agreeing), _largest(own), _largest(agreeing))
        )
    statuses = [outcome.status for outcome in outcomes]
    lines += [
        "",
        f"Log-likelihoods may differ by {LOGLIK_TOLERANCE:g}, and the rest by {TOLERANCE:g} of a "
        "standard error or of their own scale.",
        "After a fit or a covariance that disagrees, a model's other queries are not compared.",
        f"Models: {len(outcomes)}. Compared: {statuses.count('fitted')}. "
        f"R failed to fit: {statuses.count('failed')}. "
        f"R ended at a lower likelihood: {statuses.count('lower')}.",
        f"Comparisons: {sum(map(len, by_kind.values()))}. "
        f"Disagreements: {sum(len(outcome.disagreements) for outcome in outcomes)}.",
    ]
    return "\n".join(lines)


def _largest(comparisons: Sequence[Comparison]) -> str:
    sizes = [c.discrepancy for c in comparisons if c.discrepancy is not None]
    return f"{max(sizes):.1e}" if sizes else "-"


def _row(kind: str, compared: object, disagree: object, largest: str, agreeing: str) -> str:
    return f"{kind:<32}{compared:>9}{disagree:>10}{largest:>10}{agreeing:>18}"
