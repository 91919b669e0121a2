"""The manual's site, built as ``make docs`` builds it."""

import inspect
import re
import subprocess
import sys
from functools import cached_property
from pathlib import Path
from urllib.parse import unquote, urlsplit

import pytest
from bs4 import BeautifulSoup

import bayes_jmcm as bj
from docs.extensions.reference import INTERNAL

ROOT = Path(__file__).parents[1]

# These tests share one build of the site, which is slow.
pytestmark = pytest.mark.slow


def build(source, output, *options):
    command = [sys.executable, "-m", "sphinx", "-M", "html", source, output, *options]
    command += ["--conf-dir", ROOT / "docs", "--fail-on-warning", "--quiet"]
    return subprocess.run(command, capture_output=True, text=True)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    output = tmp_path_factory.mktemp("site")
    done = build(ROOT, output)
    assert done.returncode == 0, done.stderr
    return output / "html"


@pytest.fixture(scope="module")
def pages(site):
    return {
        path: BeautifulSoup(path.read_text(encoding="utf-8"), "html.parser")
        for path in site.rglob("*.html")
    }


@pytest.fixture(scope="module")
def entries(pages):
    """The reference's entries, by their names after ``bj.``."""
    return {
        heading["id"].removeprefix("bayes_jmcm."): heading.parent
        for page in pages.values()
        for heading in page.select("dt.sig[id]")
    }


def result_classes():
    """Every class whose objects can be saved, whether the package exports it or not."""
    exported = [getattr(bj, name) for name in bj.__all__]
    pending = [base for base in bj.Fit.__mro__ if "save" in vars(base)]
    found = set()
    while pending:
        cls = pending.pop()
        pending += cls.__subclasses__()
        if cls in exported or not cls.__subclasses__():
            found.add(cls)
    return {cls for cls in found if cls.__module__.startswith("bayes_jmcm")}


def test_every_public_name_is_in_the_reference(entries):
    names = {name for name in bj.__all__ if not inspect.ismodule(getattr(bj, name))}
    names |= {f"plots.{name}" for name in bj.plots.__all__}
    names |= {
        f"datasets.{name}"
        for name, value in vars(bj.datasets).items()
        if not name.startswith("_")
        and (name.isupper() or getattr(value, "__module__", None) == bj.datasets.__name__)
    }
    assert {"JointModel", "plots.curves", "datasets.load"} <= names
    assert not names - set(entries)


def test_every_result_is_in_the_reference_with_what_it_inherits(entries):
    names = set()
    for cls in result_classes():
        names.add(cls.__name__)
        for name, member in inspect.getmembers(cls):
            is_code = inspect.isroutine(member) or isinstance(member, property | cached_property)
            if is_code and inspect.getdoc(member) and name[0] != "_" and name not in INTERNAL:
                names.add(f"{cls.__name__}.{name}")
    assert {"Fit.save", "Bootstrap.predict", "SmoothLorelogram.curve"} <= names
    assert not names - set(entries)
    assert "idata" in entries["LorelogramPosterior"].select_one(".field-list").text
    assert "Fit.announce" not in entries


def test_the_site_loads_nothing_from_the_network(site, pages):
    for path, page in pages.items():
        for element in page.select("[src], link[href]"):
            assert not urlsplit(element.get("src") or element["href"]).netloc, path
    for path in [*pages, *site.rglob("*.css")]:
        remote = re.search(r"(url\(|@import)\s*['\"]?(https?:)?//", path.read_text("utf-8"))
        assert not remote, path


def test_the_sites_links_lead_somewhere(pages):
    anchors = {path: {tag["id"] for tag in page.select("[id]")} for path, page in pages.items()}
    for path, page in pages.items():
        for element in page.select("[src], a[href], link[href]"):
            address = urlsplit(element.get("src") or element["href"])
            if address.scheme:
                continue
            target = (path.parent / unquote(address.path)).resolve() if address.path else path
            assert target.is_file(), (path, address)
            assert not address.fragment or address.fragment in anchors[target], (path, address)


def test_mathematics_is_rendered(site, pages):
    assert pages[site / "docs" / "methods" / "model.html"].select('math[display="block"] mfrac')
    for path, page in pages.items():
        for paragraph in page.select("article p"):
            assert "$" not in "".join(paragraph.find_all(string=True, recursive=False)), path


def test_each_notebook_has_a_card_and_its_saved_plots(site, pages):
    cards = pages[site / "notebooks" / "README.html"].select(".gallery .card")
    names = sorted(f"{path.stem}.html" for path in ROOT.glob("notebooks/*.ipynb"))
    assert [card.a["href"] for card in cards] == names
    assert len({card.img["src"] for card in cards}) == len(names)
    assert all(pages[site / "notebooks" / name].select(".cell_output img") for name in names)


def test_a_broken_link_or_formula_fails_the_build(tmp_path):
    source = tmp_path / "source"
    source.mkdir()
    text = "# Home\n\n[a](absent.md) [b](README.md#nowhere) ![c](absent.png) $\\alhpa$\n"
    (source / "README.md").write_text(text, encoding="utf-8")
    done = build(source, tmp_path / "built", "--define", "suppress_warnings=toc")
    assert done.returncode == 1
    for culprit in ("absent.md", "nowhere", "absent.png", "\\alhpa"):
        assert culprit in done.stderr
