"""Mathematics as MathML, which browsers draw with no script and no font from elsewhere."""

import re

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.util import logging
from sphinx.writers.html5 import HTML5Translator

logger = logging.getLogger(__name__)
# TeX leaves a thin space in "log r", and the converter leaves none.
_FUNCTION_NAME = re.compile(r"<mi>[a-z]{2,}</mi>(?=<mi>|<msub>|<msup>)")


def _mathml(node: nodes.Element, display: str) -> str:
    markup = convert(node.astext(), display=display)
    # The converter passes a command that it doesn't know through as text.
    for command in re.findall(r"\\[A-Za-z]+", markup):
        logger.warning("unknown command in mathematics: %s", command, location=node)
    return _FUNCTION_NAME.sub(r'\g<0><mspace width="0.167em"/>', markup)


def _visit_inline(writer: HTML5Translator, node: nodes.math) -> None:
    writer.body.append(_mathml(node, "inline"))
    raise nodes.SkipNode


def _visit_block(writer: HTML5Translator, node: nodes.math_block) -> None:
    writer.body.append(f'<div class="equation">{_mathml(node, "block")}</div>')
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (_visit_inline, None), (_visit_block, None))
