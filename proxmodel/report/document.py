"""A short report that is written once, and shown as plain text or as Markdown with mathematics."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from proxmodel.composite import Formula

_WIDTH = 96
_MARKUP = re.compile(r"[\\$`*_\[\]<>&~|#\"\n\r]")

Piece = str | Formula


class Line(NamedTuple):
    """A paragraph at depth 0, a list item at 1, and a detail of that item at 2."""

    pieces: Sequence[Piece]
    depth: int = 0

    def text(self) -> str:
        """The line, wrapped and indented for a terminal."""
        words = "".join(p if isinstance(p, str) else p.text for p in self.pieces)
        first, rest = (("   ", "   "), ("   - ", "     "), ("       ", "         "))[self.depth]
        return "\n".join(
            textwrap.fill(
                row,
                _WIDTH,
                initial_indent=first,
                subsequent_indent=rest + " " * 11 * ("\n" in words),
                break_long_words=False,
                break_on_hyphens=False,
            )
            for row in words.split("\n")
        )

    def markdown(self) -> str:
        """The line as a Markdown paragraph or list item."""
        words = "".join(_escaped(p) if isinstance(p, str) else f"${p.latex}$" for p in self.pieces)
        return ("\n" + words + "\n", "- " + words, "    - " + words)[self.depth]


class Section(NamedTuple):
    """A titled run of lines."""

    title: str
    lines: Sequence[Line]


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


def _escaped(words: str) -> str:
    """Prose that may hold a user's names, made inert for Markdown, HTML and MathJax."""

    def inert(match: re.Match[str]) -> str:
        entity = f"&#{ord(match[0])};"
        # MathJax reads the finished page, and only a tag stops it from pairing two delimiters.
        return f"<span>{entity}</span>" if match[0] in "$\\" else entity

    return _MARKUP.sub(inert, words)
