"""What the site adds to Sphinx: formulas as MathML, and docstrings that are plain text."""

from __future__ import annotations

import re
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.util import logging

_CODE_OR_MARKUP = re.compile(r"`([^`]+)`|[\\|*_]")
_ARGUMENT = re.compile(r"([\w, ]+): (.*)")
_ARG = re.compile(r"\\arg\b")  # which the converter lacks
# MathML spaces all of these as it does a plus sign: brackets and slashes, names, and a lone minus.
_SPACING = {
    r"<mo(?=[^>]*>(?:[()/]|&#x000(?:28|29|2F|7C);|&#x02016;)<)": '<mo lspace="0" rspace="0"',
    r"<mo(?=[^>]*>[a-z]{2,}<)": '<mo lspace="0.1em" rspace="0.1em"',
    r"(?<=&#x000(?:28|2C|3D);</mo>)<mo(?=>&#x02212;)": '<mo form="prefix"',
}
_UNKNOWN_COMMAND = re.compile(r">(\\[a-zA-Z]+)<")


def _typeset(writer: Any, node: nodes.Element) -> None:
    """Browsers draw MathML by themselves, so a formula needs no script."""
    is_block = isinstance(node, nodes.math_block)
    latex = _ARG.sub(r"\\operatorname{arg}", node.astext())
    mathml = convert(latex, display="block" if is_block else "inline")
    for command in _UNKNOWN_COMMAND.findall(mathml):
        logging.getLogger(__name__).warning("cannot typeset %s", command, location=node)
    for pattern, tag in _SPACING.items():
        mathml = re.sub(pattern, tag, mathml)
    writer.body.append(f'<div class="formula">{mathml}</div>' if is_block else mathml)
    raise nodes.SkipNode


def as_rst(docstring: str) -> str:
    """A docstring, whose only markup is `code`, indented formulas and "name: meaning" lists."""
    paragraphs = []
    for paragraph in docstring.split("\n\n"):
        items = [" ".join(item.split()) for item in re.split(r"\n(?=\S)", paragraph)]
        arguments = [match for item in items if (match := _ARGUMENT.fullmatch(item))]
        if paragraph.startswith(" "):
            paragraphs.append(f"::\n\n{paragraph}")
        elif len(arguments) == len(items) and "\n" in paragraph:
            paragraphs += [f"``{match[1]}``\n    {_inert(match[2])}" for match in arguments]
        else:
            paragraphs.append(_inert(" ".join(items)))
    return "\n\n".join(paragraphs)


def _inert(text: str) -> str:
    """An escaped space prints nothing, but lets code touch a word and keeps "1." from a list."""
    return "\\ " + _CODE_OR_MARKUP.sub(lambda m: rf"\ ``{m[1]}``\ " if m[1] else "\\" + m[0], text)


def _process_docstring(*arguments: Any) -> None:
    lines = arguments[-1]
    lines[:] = [*as_rst("\n".join(lines).strip()).splitlines(), ""]


def setup(app: Sphinx) -> dict[str, bool]:
    """Sphinx's entry point."""
    app.add_html_math_renderer("mathml", (_typeset, None), (_typeset, None))
    app.connect("autodoc-process-docstring", _process_docstring)
    return {"parallel_read_safe": True}
