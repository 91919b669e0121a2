import os
from collections import Counter
from pathlib import Path

import matplotlib
import pandas as pd
import pytest

import bayes_jmcm as bj

matplotlib.use("Agg")

SHARED_DATA = Path(__file__).parents[2] / "shared" / "data"
PAPERS_FILES = ("cattle.rda", "aids.rda", "Gompertz.dat", "madras.rda")
NO_DATA = "no reference data"


def lacks_data(what):
    """Skip a test for lack of data. Continuous integration must run every test, so it fails."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{NO_DATA}: {what}")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Mark a test's cases as slow, after the first few that its ``slow_after`` gives."""
    cases = Counter()
    for item in items:
        if marker := item.get_closest_marker("slow_after"):
            cases[item.function] += 1
            if cases[item.function] > marker.args[0]:
                item.add_marker(pytest.mark.slow)


def pytest_terminal_summary(terminalreporter):
    count = sum(NO_DATA in str(test.longrepr) for test in terminalreporter.stats.get("skipped", []))
    advice = (
        " To run them, put the files that docs/evidence/validation.md lists in one folder, and set "
        "BAYES_JMCM_DATA to it."
    )
    terminalreporter.write_line(
        f"{count} tests were skipped for lack of reference data.{advice if count else ''}"
    )


@pytest.fixture(scope="session")
def papers_data():
    """The folder with the papers' data. Tests never download them."""
    folder = Path(os.environ.get("BAYES_JMCM_DATA") or SHARED_DATA)
    if not all((folder / name).is_file() for name in PAPERS_FILES):
        lacks_data("the papers' data")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("BAYES_JMCM_DATA", str(folder))
        yield folder


@pytest.fixture(scope="session")
def reference_file(papers_data):
    """Finds a reference data set that is kept beside the papers' data."""

    def find(name):
        if not (papers_data / name).exists():
            lacks_data(name)
        return papers_data / name

    return find


@pytest.fixture(scope="session")
def cd4(papers_data):
    return bj.datasets.load("cd4")


@pytest.fixture(scope="session")
def cattle(papers_data):
    return bj.datasets.load("cattle").query("group == 'A'")


@pytest.fixture(scope="session")
def madras(papers_data):
    return bj.datasets.load("madras")


@pytest.fixture
def orthodont():
    return bj.datasets.load("orthodont")


@pytest.fixture
def ohio():
    return bj.datasets.load("ohio")


@pytest.fixture(scope="session")
def published():
    folder = Path(__file__).parents[1] / "models" / "published"
    return lambda name, **options: pd.read_csv(folder / name, **options)


@pytest.fixture
def interpreted():
    """Run PyTensor graphs in Python, which for tiny data is far quicker than compiling them."""
    import pytensor

    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield
