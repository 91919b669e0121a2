"""The table in ``notebooks/README.md`` as cards, each with a picture from the notebook's output."""

import base64
import io
import re
from pathlib import Path

import nbformat
from PIL import Image
from sphinx.application import Sphinx
from sphinx.errors import ExtensionError

PAGE = "notebooks/README"
THUMBNAIL_PIXELS = (640, 400)
_TABLE = re.compile(r"(?:^\|.*\n)+", re.MULTILINE)
_ROW = re.compile(r"\| \[(?P<title>.+)\]\((?P<file>.+\.ipynb)\) \| (?P<text>.+) \| (?P<data>.+) \|")


def thumbnail(path: Path) -> str:
    """A data URI of the first picture in the cell tagged ``thumbnail``, or else in the notebook."""
    cells = nbformat.read(path, as_version=4).cells
    tagged = [cell for cell in cells if "thumbnail" in cell.metadata.get("tags", [])]
    pictures = [
        output.data["image/png"]
        for cell in tagged or cells
        for output in cell.get("outputs", [])
        if "image/png" in output.get("data", {})
    ]
    if not pictures:
        raise ExtensionError(f"{path.name} has no saved picture for its thumbnail.")
    picture, small = Image.open(io.BytesIO(base64.b64decode(pictures[0]))), io.BytesIO()
    picture.thumbnail(THUMBNAIL_PIXELS)
    picture.save(small, "PNG")
    return f"data:image/png;base64,{base64.b64encode(small.getvalue()).decode()}"


def _card(row: re.Match[str], folder: Path) -> str:
    picture = f"![A plot from the notebook]({thumbnail(folder / row['file'])})"
    link = f"[{row['title']}]({row['file']})"
    paragraphs = "\n\n".join([picture, link, row["text"], f"Data: {row['data']}"])
    return f"```{{container}} card\n{paragraphs}\n```\n"


def _table_to_cards(app: Sphinx, name: str, source: list[str]) -> None:
    if name != PAGE:
        return
    folder, rows = (app.srcdir / PAGE).parent, list(_ROW.finditer(source[0]))
    if unlisted := {path.name for path in folder.glob("*.ipynb")} - {row["file"] for row in rows}:
        raise ExtensionError(f"{PAGE}.md has no row for {', '.join(sorted(unlisted))}.")
    cards = "".join(_card(row, folder) for row in rows)
    source[0] = _TABLE.sub(lambda _: f"````{{container}} gallery\n{cards}````\n", source[0], 1)


def setup(app: Sphinx) -> None:
    app.connect("source-read", _table_to_cards)
