"""Run simulation studies, and print their tables as Markdown."""

import argparse
import re
import sys
import time
from collections.abc import Sequence
from pathlib import Path

from studies import (
    calibration,
    cautions,
    counts,
    coverage,
    default_prior,
    discrete,
    first_model,
    first_model_simulated,
    held_out,
    imputation,
    mixed,
    papers,
    shrinkage,
    sites,
    small_trials,
    smooths,
)
from studies.markdown import markdown
from studies.running import Report, Settings

STUDIES = {
    "calibration": calibration.run,
    "shrinkage": shrinkage.run,
    "few_subjects": shrinkage.run_with_few_subjects,
    "default_prior": default_prior.run,
    "smooths": smooths.run,
    "mixed": mixed.run,
    "first_warnings": first_model.run_warnings,
    "older_warnings": first_model.run_older_warnings,
    "first_arms": first_model.run_arms,
    "first_held_out": first_model.run_held_out,
    "first_fresh": first_model.run_on_fresh_data,
    "first_sources": first_model_simulated.run_sources,
    "first_calibration": first_model_simulated.run_calibration,
    "held_out": held_out.run,
    "small_trials": small_trials.run,
    "imputation": imputation.run,
    "discrete": discrete.run,
    "counts": counts.run,
    "sites": sites.run,
    "cautions": cautions.run,
    "coverage": coverage.run,
    "papers": papers.run,
}


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m studies", description=__doc__)
    parser.add_argument(
        "names", nargs="*", metavar="NAME", help=f"any of {', '.join(STUDIES)} (default: all)"
    )
    parser.add_argument("--quick", action="store_true", help="only the first few replicates")
    parser.add_argument("--jobs", type=int, default=1, metavar="N", help="processes (default: 1)")
    parser.add_argument(
        "--output", type=Path, metavar="FOLDER", help="save the figures and every replicate here"
    )
    options = parser.parse_args(arguments)
    if unknown := [name for name in options.names if name not in STUDIES]:
        parser.error(f"there is no study {unknown[0]!r}; choose from {', '.join(STUDIES)}")
    if options.jobs < 1:
        parser.error("--jobs must be 1 or more")
    if options.output:
        options.output.mkdir(parents=True, exist_ok=True)
    for name in options.names or STUDIES:
        began = time.perf_counter()
        report = STUDIES[name](Settings(options.quick, options.jobs))
        for title, table in report.tables.items():
            print(f"## {title}\n\n{markdown(table)}\n", flush=True)
        if options.output:
            _save(name, report, options.output)
        print(f"{name} took {time.perf_counter() - began:.0f} s.", file=sys.stderr)


def _save(study: str, report: Report, folder: Path) -> None:
    for label, table in report.replicates.items():
        stem = re.sub(r"\W+", "_", f"{study} {label}".lower())
        table.to_csv(folder / f"{stem}.csv")
    for name, figure in report.figures.items():
        figure.savefig(folder / name, dpi=90)


if __name__ == "__main__":
    main()
