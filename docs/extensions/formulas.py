"""Formulas as MathML, which browsers draw with no script and no network."""

import re

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.util import logging
from sphinx.writers.html5 import HTML5Translator

TYPOGRAPHY = {
    "<mi>log</mi>": '<mo lspace="0.1em" rspace="0.17em">log</mo>',
    "<mi>&#x0007E;</mi>": "<mo>&#x0223C;</mo>",
    "<mo>&#x0002F;</mo>": '<mo lspace="0" rspace="0">/</mo>',
}
"""The converter leaves no space around a logarithm or a tilde, and too much around a slash."""


def mathml(node: nodes.Element, display: str) -> str:
    """The converter passes an unknown command through as text, so that gets a warning here."""
    converted = convert(node.astext(), display=display)
    for command in re.findall(r"\\[A-Za-z]+", converted):
        logging.getLogger(__name__).warning(f"unknown command {command}", location=node)
    for plain, better in TYPOGRAPHY.items():
        converted = converted.replace(plain, better)
    return converted


def write_inline(page: HTML5Translator, node: nodes.math) -> None:
    page.body.append(mathml(node, "inline"))
    raise nodes.SkipNode


def write_block(page: HTML5Translator, node: nodes.math_block) -> None:
    page.body.append(f'<div class="formula">{mathml(node, "block")}</div>')
    raise nodes.SkipNode


def setup(app: Sphinx) -> dict[str, bool]:
    app.add_html_math_renderer("mathml", (write_inline, None), (write_block, None))
    return {"parallel_read_safe": True}
