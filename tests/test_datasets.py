import hashlib
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import pandas as pd
import pytest

import bayes_jmcm as bj
from bayes_jmcm import datasets

CONTENT = b"id,y\n1,2.5\n2,3.5\n"


@pytest.mark.parametrize(
    ("name", "rows", "column", "total"),
    [
        ("milk", 1337, "protein", 4575.81),
        ("orthodont", 108, "distance", 2594.5),
        ("ohio", 2148, "resp", 326),
        ("respiratory", 444, "outcome", 248),
        ("respdis", 111, "y1", 242),
    ],
)
def test_shipped_data_are_those_of_r(name, rows, column, total):
    table = bj.datasets.load(name)
    assert (len(table), table[column].sum()) == (rows, pytest.approx(total))


@pytest.mark.parametrize("name", ["cattle", "cd4", "tumour", "madras"])
def test_the_papers_data_are_tidied(reference_file, name):
    expected = pd.read_csv(reference_file(f"{name}.csv"))
    pd.testing.assert_frame_equal(bj.datasets.load(name), expected, check_like=True)


@pytest.fixture
def served(tmp_path, monkeypatch):
    """A publisher on loopback with one data set, ``trial``. Gives the file that it serves."""
    (tmp_path / "trial.csv").write_bytes(CONTENT)
    server = HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path))
    threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
    download = datasets._Download("trial.csv", hashlib.sha256(CONTENT).hexdigest(), pd.DataFrame)
    monkeypatch.setattr(datasets, "_HOST", f"http://127.0.0.1:{server.server_port}")
    monkeypatch.setattr(datasets, "_DOWNLOADS", {"trial": download})
    monkeypatch.setenv("BAYES_JMCM_DATA", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    yield tmp_path / "trial.csv"
    server.shutdown()
    server.server_close()


def test_a_download_is_kept(served):
    assert bj.datasets.load("trial")["y"].tolist() == [2.5, 3.5]
    served.unlink()
    assert bj.datasets.load("trial")["y"].tolist() == [2.5, 3.5]


def test_a_download_with_another_checksum_is_discarded(served):
    served.write_bytes(CONTENT + b"3,4.5\n")
    with pytest.raises(bj.DataError, match="wrong checksum"):
        bj.datasets.load("trial")
    assert list((served.parent / "cache").iterdir()) == []


def test_a_failed_download_says_where_to_put_the_file(served):
    served.unlink()
    with pytest.raises(bj.DataError, match=r"Can't download.*BAYES_JMCM_DATA"):
        bj.datasets.load("trial")


def test_a_users_file_of_the_same_name_is_not_replaced(served):
    (own := served.parent / "cache" / "trial.csv").parent.mkdir()
    own.write_text("mine")
    with pytest.raises(bj.DataError, match="checksum differs"):
        bj.datasets.load("trial")
    assert own.read_text() == "mine"
