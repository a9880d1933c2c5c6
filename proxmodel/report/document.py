"""A short report that is written once, and shown as plain text or as Markdown with mathematics."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from proxmodel.composite import Formula
from proxmodel.expressions.printing import visible

_WIDTH, _NO_BREAK = 96, "\N{NO-BREAK SPACE}"
_INDENTS = (("   ", "   "), ("   - ", "     "), ("       ", "         "))  # first row, later rows
_MARKUP = re.compile(r"[\\$`*_\[\]<>&~|#\"]")

Piece = str | Formula


class Line(NamedTuple):
    """A paragraph at depth 0, a list item at 1, and a detail of that item at 2."""

    pieces: Sequence[Piece]
    depth: int = 0

    def text(self) -> str:
        """The line, wrapped and indented for a terminal."""
        words = "".join(_flat(p) if isinstance(p, str) else _unbroken(p.text) for p in self.pieces)
        first, rest = _INDENTS[self.depth]
        wrapper = textwrap.TextWrapper(
            _WIDTH, first, rest, break_long_words=False, break_on_hyphens=False
        )
        return wrapper.fill(words).replace(_NO_BREAK, " ")

    def markdown(self) -> str:
        """The line as a Markdown paragraph or list item."""
        words = "".join(_escaped(p) if isinstance(p, str) else f"${_math(p)}$" for p in self.pieces)
        return ("\n" + words + "\n", "- " + words, "    - " + words)[self.depth]


class Table(NamedTuple):
    """Formulas, one a row, each after a short heading."""

    rows: Sequence[tuple[str, Formula]]

    def text(self) -> str:
        """The rows, with the formulas aligned."""
        return "\n".join(
            textwrap.fill(
                _flat(formula.text),
                _WIDTH,
                initial_indent=f"   {head:<11}",
                subsequent_indent=" " * 16,
                break_long_words=False,
                break_on_hyphens=False,
            )
            for head, formula in self.rows
        )

    def latex(self) -> str:
        """The rows as an array, without dollar signs."""
        body = r" \\ ".join(rf"\text{{{head}}} & \displaystyle {_math(f)}" for head, f in self.rows)
        return rf"\begin{{array}}{{ll}} {body} \end{{array}}"

    def markdown(self) -> str:
        """The array as a paragraph."""
        return f"\n${self.latex()}$\n"


class Section(NamedTuple):
    """A titled run of lines."""

    title: str
    lines: Sequence[Line | Table]


@dataclass(frozen=True, repr=False)
class Document:
    """Numbered sections. It prints as text, and a notebook typesets it."""

    sections: Sequence[Section]

    def __str__(self) -> str:
        return "\n\n".join(
            "\n".join([f"{number}. {title}", *(line.text() for line in lines)])
            for number, (title, lines) in enumerate(self.sections, 1)
        )

    __repr__ = __str__

    def __contains__(self, words: str) -> bool:
        """Whether the text has these words, wherever its lines happen to break."""
        return " ".join(words.split()) in " ".join(str(self).split())

    def _repr_markdown_(self) -> str:
        return "\n\n".join(
            "\n".join([f"**{number}\\. {title}**\n", *(line.markdown() for line in lines)])
            for number, (title, lines) in enumerate(self.sections, 1)
        )


def _flat(words: str) -> str:
    """Words that cannot start a line, or command a terminal."""
    return visible(re.sub(r"\s", " ", words))


def _math(formula: Formula) -> str:
    """Its LaTeX on one line. A user's own atom may supply any text."""
    return "".join(c if c.isprintable() else " " for c in formula.latex)


def _unbroken(formula: str) -> str:
    """A formula that fits on a row is kept on one."""
    formula = _flat(formula)
    return formula.replace(" ", _NO_BREAK) if len(formula) <= _WIDTH - 20 else formula


def _escaped(words: str) -> str:
    """Prose that may hold a user's names, made inert for Markdown, HTML and MathJax."""

    def inert(match: re.Match[str]) -> str:
        entity = f"&#{ord(match[0])};"
        # MathJax reads the finished page, and only a tag stops it from pairing two delimiters.
        return f"<span>{entity}</span>" if match[0] in "$\\" else entity

    return _MARKUP.sub(inert, _flat(words))
