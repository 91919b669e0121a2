import os
from pathlib import Path

import matplotlib
import pandas as pd
import pytest

import bayes_jmcm as bj

matplotlib.use("Agg")

SHARED_DATA = Path(__file__).parents[2] / "shared" / "data"
PAPERS_FILES = ("cattle.rda", "aids.rda", "Gompertz.dat", "madras.rda")


@pytest.fixture(scope="session")
def papers_data():
    """The folder with the papers' data. Tests never download them."""
    folder = Path(os.environ.get("BAYES_JMCM_DATA") or SHARED_DATA)
    if not all((folder / name).is_file() for name in PAPERS_FILES):
        pytest.skip("the papers' data are not on this machine: set BAYES_JMCM_DATA to their folder")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("BAYES_JMCM_DATA", str(folder))
        yield folder


@pytest.fixture(scope="session")
def reference_file(papers_data):
    """Finds a reference data set that is kept beside the papers' data."""

    def find(name):
        if not (papers_data / name).exists():
            pytest.skip(f"{name} is not in the folder of the papers' data")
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
