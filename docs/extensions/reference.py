"""What the API reference leaves out of a class, and what it adds from the class's bases."""

import inspect
import re
from typing import Any

from sphinx.application import Sphinx

# Documented for the package's own use.
INTERNAL = {"announce", "colour", "estimate", "facts", "headings", "is_nested", "term_maps"}
_ATTRIBUTES = re.compile(r"^Attributes\n-+\n((?:.+\n?)+)", re.MULTILINE)


def _skip_internal(app: Sphinx, what: str, name: str, *_: Any) -> bool | None:
    return True if name in INTERNAL else None


def _inherit_attributes(
    app: Sphinx, what: str, name: str, value: Any, options: Any, lines: list[str]
) -> None:
    """Base classes have no entry, so a class lists the attributes in their docstrings too."""
    if what != "class" or not options.inherited_members:
        return
    sections = [
        section.rstrip()
        for cls in value.__mro__
        for section in _ATTRIBUTES.findall(inspect.cleandoc(cls.__doc__ or ""))
    ]
    if sections:
        rest = _ATTRIBUTES.sub("", "\n".join(lines))
        lines[:] = "\n".join([rest, "", "Attributes", "----------", *sections, ""]).split("\n")


def setup(app: Sphinx) -> None:
    app.connect("autodoc-skip-member", _skip_internal)
    # Before napoleon, which rewrites the NumPy sections.
    app.connect("autodoc-process-docstring", _inherit_attributes, priority=400)
