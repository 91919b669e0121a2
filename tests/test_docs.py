"""The examples in the README, the manual and the docstrings."""

import ast
import doctest
import importlib
import inspect
import pkgutil
import re
import shlex
import warnings
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
import pytest

import bayes_jmcm as bj
from bayes_jmcm.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
GUIDES = [ROOT / folder / "README.md" for folder in ("models", "notebooks", "studies")]


def blocks(page, language):
    text = page.read_text(encoding="utf-8")
    assert len(re.findall("^```", text, re.MULTILINE)) == 2 * len(
        re.findall(r"^```\w", text, re.MULTILINE)
    )
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.MULTILINE | re.DOTALL)


def failures(examples):
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE)
    return runner.run(examples).failed


@pytest.mark.slow
@pytest.mark.parametrize(
    ("page", "tolerance"),
    # The draws differ between processors. The README's figures may be off in their last digit, and
    # the first analysis's limits by four Monte Carlo errors of a difference between two runs.
    [("README.md", 0.011), ("docs/start/first-analysis.md", 0.3)],
)
def test_a_posterior_prints_what_the_page_shows(page, tolerance, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    source = "\n".join(blocks(ROOT / page, "python"))
    exec(source, {"bj": bj, "children": bj.datasets.load("orthodont")})
    [shown] = blocks(ROOT / page, "text")
    printed, number = capsys.readouterr().out, r"-?\d+\.\d+"
    assert re.sub(number, "", printed).split() == re.sub(number, "", shown).split()
    expected = [float(text) for text in re.findall(number, shown)]
    found = [float(text) for text in re.findall(number, printed)]
    assert found == pytest.approx(expected, abs=tolerance)


@pytest.mark.slow_after(2)
@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "pycon")], ids=lambda p: p.stem)
def test_the_manuals_examples_print_what_it_shows(page, request):
    # A page shows a blank line of output as it is, and doctest needs a marker there.
    text = "\n".join(block.replace("\n\n", "\n<BLANKLINE>\n") for block in blocks(page, "pycon"))
    if ".sample(" not in text:
        request.getfixturevalue("interpreted")
    assert not failures(doctest.DocTestParser().get_doctest(text, {}, page.name, str(page), 0))


@pytest.mark.slow
def test_the_manuals_commands(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    [commands] = blocks(ROOT / "docs" / "reference" / "command-line.md", "sh")
    for line in commands.splitlines():
        assert main(shlex.split(line)[1:]) == 0, line
        assert re.search(r"\d\.\d\d", capsys.readouterr().out)


@pytest.mark.slow
def test_the_docstrings_examples():
    names = [module.name for module in pkgutil.walk_packages(bj.__path__, "bayes_jmcm.")]
    modules = (importlib.import_module(name) for name in names if "__main__" not in name)
    finder, shared = doctest.DocTestFinder(), {"bj": bj, "pd": pd}
    found = [t for module in modules for t in finder.find(module, extraglobs=shared) if t.examples]
    assert len(found) >= 6
    assert not sum(map(failures, found))
    plt.close("all")


def test_the_docstrings_name_every_column_of_their_table(interpreted):
    children = bj.datasets.load("orthodont")
    formula = "distance | Subject | age ~ Sex * age + (1 | Subject)"
    fit = bj.JointModel(formula, children, covariance="independent").fit_mle(reml=True)
    fit = fit.kenward_roger()
    plain = bj.JointModel("distance | Subject | age ~ age", children).fit_mle()
    lorelogram = bj.Lorelogram("resp | id | age ~ age | lag", bj.datasets.load("ohio"))
    solved = lorelogram.fit()
    calls = [
        *(partial(method) for method in (fit.summary, fit.anova, fit.predict, fit.curves)),
        *(partial(method) for method in (fit.variance_components, fit.subject_weights)),
        *(partial(method) for method in (plain.regressogram, lorelogram.empirical)),
        *(partial(method) for method in (solved.summary, solved.curve, solved.surface)),
        partial(fit.marginal_means, "Sex"),
        partial(fit.contrast, "Sex"),
        partial(fit.derived, lambda means: means.sum(), "Sex"),
        partial(fit.random_effects, prob=0.9),
        partial(bj.compare, {"one": plain, "other": plain}),
        partial(bj.variogram, "distance | Subject | age ~ age", children),
        partial(bj.select_degrees, "distance | Subject | age ~ 1", children, max_degrees=(3, 1, 1)),
    ]
    for call in calls:
        with warnings.catch_warnings(action="ignore", category=bj.ConvergenceWarning):
            columns = call().columns
        returns = inspect.getdoc(call.func).split("Returns\n")[1]
        assert not [name for name in columns if f"``{name}``" not in returns], call.func


def test_the_page_of_warnings_quotes_real_messages():
    sources = (path.read_text(encoding="utf-8") for path in ROOT.glob("bayes_jmcm/**/*.py"))
    nodes = (node for source in sources for node in ast.walk(ast.parse(source)))
    messages = "\n".join(str(node.value) for node in nodes if isinstance(node, ast.Constant))
    page = (ROOT / "docs" / "reference" / "warnings.md").read_text(encoding="utf-8")
    first_cells = re.findall(r'^\| (".*?) \|', page, re.MULTILINE)
    quoted = re.findall(r'"(.*?)"', " ".join(first_cells))
    assert len(quoted) > 50
    assert not [words for words in quoted if words not in messages]


@pytest.mark.parametrize("page", PAGES + GUIDES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere_on_a_code_host(page):
    for path, anchor in re.findall(r"\]\(([^)#:]+)#?([^):]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / path
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
