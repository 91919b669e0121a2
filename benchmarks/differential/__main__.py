"""Fit generated models with bayes_jmcm and with R, and compare what follows the fit.

Exits with 1 if any answer disagrees, and with 2 if R is absent or could judge no model.
"""

import argparse
import sys
import time
from collections.abc import Iterator, Sequence
from itertools import batched

from benchmarks.differential import (
    comparison,
    judge,
    margins,
    mixed,
    ours,
    properties,
    queries,
    report,
)

# Starting R costs as much as several models do.
_MODELS_PER_PROCESS = 100


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.differential", description=__doc__)
    parser.add_argument("--models", type=int, default=100, metavar="N", help="(default: 100)")
    parser.add_argument("--seed", type=int, default=0, metavar="S", help="(default: 0)")
    parser.add_argument("--only", type=int, metavar="INDEX", help="run this one model of the seed")
    kind = parser.add_mutually_exclusive_group()
    kind.add_argument("--mixed", action="store_true", help="models with random effects instead")
    kind.add_argument("--margins", action="store_true", help="ratios and one-sided tests instead")
    kind.add_argument(
        "--properties", action="store_true", help="models of every kind, judged without R"
    )
    options = parser.parse_args(arguments)
    if options.models < 1:
        parser.error("--models must be 1 or more")
    if options.seed < 0 or (options.only or 0) < 0:
        parser.error("--seed and --only must be 0 or more")
    indices = range(options.models) if options.only is None else [options.only]

    if options.properties:
        return properties.run(options.seed, indices)
    began, outcomes = time.perf_counter(), []
    try:
        if options.mixed:
            return mixed.run(options.seed, indices)
        if options.margins:
            return margins.run(options.seed, indices)
        judge.check_installed()
        for outcome in _run(options.seed, indices):
            outcomes.append(outcome)
            if outcome.disagreements or outcome.status != "fitted" or options.only is not None:
                print(report.details(outcome, options.seed), end="\n\n", flush=True)
    except judge.RError as error:
        print(error, file=sys.stderr)
        return 2
    print(report.summary(outcomes))
    print(f"That took {time.perf_counter() - began:.0f} s.", file=sys.stderr)
    if not any(outcome.comparisons for outcome in outcomes):
        print("R could judge no model, so nothing was checked.", file=sys.stderr)
        return 2
    return 1 if any(outcome.disagreements for outcome in outcomes) else 0


def _run(seed: int, indices: Sequence[int]) -> Iterator[report.Outcome]:
    for batch in batched(indices, _MODELS_PER_PROCESS):
        cases = [queries.draw_case(seed, index) for index in batch]
        answers = [ours.answer(case) for case in cases]
        verdicts = judge.answer(cases, answers, comparison.LOGLIK_TOLERANCE)
        for case, own, verdict in zip(cases, answers, verdicts, strict=True):
            comparisons = []
            if verdict["status"] == "fitted":
                comparisons = comparison.compare(case, own, verdict["answers"])
            yield report.Outcome(case, verdict["status"], verdict.get("message", ""), comparisons)


if __name__ == "__main__":
    sys.exit(main())
