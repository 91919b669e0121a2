"""The sidebar, from ``conf.py``. A toctree in a page would show as source on a code host."""

import shutil

from sphinx.application import Sphinx


def _toctree(pages: list[str], caption: str | None = None) -> str:
    options = [":hidden:", ":glob:"]
    if caption:
        options.append(f":caption: {caption}")
    return "\n".join(["", "", "```{toctree}", *options, "", *(f"/{page}" for page in pages), "```"])


def _add_toctrees(app: Sphinx, name: str, source: list[str]) -> None:
    if name == app.config.root_doc:
        for caption, pages in app.config.navigation_sections.items():
            source[0] += _toctree(pages, caption)
    if name in app.config.navigation_children:
        source[0] += _toctree(app.config.navigation_children[name])


def _write_index(app: Sphinx, error: Exception | None) -> None:
    """The home page is the README, and a web server looks for index.html."""
    if error is None and app.builder.name == "html":
        shutil.copyfile(app.outdir / f"{app.config.root_doc}.html", app.outdir / "index.html")


def setup(app: Sphinx) -> None:
    app.add_config_value("navigation_sections", {}, "env")
    app.add_config_value("navigation_children", {}, "env")
    app.connect("source-read", _add_toctrees)
    app.connect("build-finished", _write_index)
