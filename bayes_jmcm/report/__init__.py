"""Results as HTML: a summary for notebooks, and a self-contained page."""

from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING

import jinja2

from bayes_jmcm.files import check_writable, write_whole
from bayes_jmcm.results.base import Result
from bayes_jmcm.results.trial import TrialTables

if TYPE_CHECKING:
    from bayes_jmcm.imputation.sensitivity import SensitivityTables


def render_summary(result: Result) -> str:
    """Return the HTML that a notebook shows for a result."""
    return _templates().get_template("summary.html").render(result=result)


def write_report(
    result: Result,
    path: Path,
    trial: TrialTables | None = None,
    sensitivity: "SensitivityTables | None" = None,
) -> None:
    """Write a result's report to `path`. It opens with a `trial` and its `sensitivity`."""
    from bayes_jmcm.report.sections import reading_guide, sections
    from bayes_jmcm.report.trial import sensitivity_sections, trial_sections

    check_writable(path.expanduser().resolve())
    page = _templates().get_template("page.html")
    opening = [] if trial is None else trial_sections(trial)
    text = page.render(
        result=result,
        guide=reading_guide(result),
        opening=opening + ([] if sensitivity is None else sensitivity_sections(sensitivity)),
        problems=result.problems + ([] if sensitivity is None else sensitivity.problems),
        sections=sections(result, None if trial is None else str(trial.means.index.names[1])),
        version=version("bayes-jmcm"),
    )
    write_whole(path, text.encode())


@cache
def _templates() -> jinja2.Environment:
    # Autoescaping is what keeps a user's column names and labels as text.
    loader = jinja2.PackageLoader(__name__)
    return jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True)
