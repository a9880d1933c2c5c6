"""Expressions as text and as LaTeX, cut short so that any model prints in a line or two."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np

SUM, PRODUCT, TIGHT = 1, 2, 3  # how strongly a node's notation binds
_MAX_DEPTH, _MAX_NODES, _MAX_ITEMS = 12, 60, 6
_Node = TypeVar("_Node")
_ESCAPES = {
    "\\": r"\backslash{}",
    "^": r"\wedge{}",
    "~": r"\sim{}",
    "<": r"\lt{}",
    ">": r"\gt{}",
    "&": r"\&",
    '"': "''",
    "`": "'",
    " ": r"\ ",
} | {character: "\\" + character for character in "_%$#{}"}


def visible(text: str) -> str:
    """The text with each control character, line break or invisible mark spelled as in Python."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def escape_latex(name: str) -> str:
    """A name made safe for LaTeX's math mode, and for the HTML around it."""
    name = visible(name)
    escaped = "".join(_ESCAPES.get(character, character) for character in name)
    return escaped if len(name) == 1 else rf"\mathrm{{{escaped}}}"


class Printer:
    """Prints one expression. Nodes call it on their arguments."""

    def __init__(self, latex: bool = False) -> None:
        self.latex, self._depth, self._budget = latex, 0, _MAX_NODES
        self.dots = r"\dots" if latex else "…"

    def __call__(self, node: Any, binding: int = 0) -> str:
        """The node, in brackets if it binds less strongly than `binding`."""
        if node.args and (self._depth >= _MAX_DEPTH or self._budget <= 0):
            return self.dots
        self._depth, self._budget = self._depth + 1, self._budget - 1
        text = node.show(self)
        self._depth -= 1
        return self.bracket(text) if node.binding < binding else text

    def bracket(self, text: str) -> str:
        """(text)."""
        return rf"\left({text}\right)" if self.latex else f"({text})"

    def each(self, nodes: Any, binding: int = 0) -> list[str]:
        """The nodes, with the middle of a long list left out."""
        if len(nodes) <= _MAX_ITEMS:
            return [self(node, binding) for node in nodes]
        return [*self.each(nodes[:3], binding), self.dots, self(nodes[-1], binding)]

    def name(self, name: str) -> str:
        """A name that the user chose."""
        return escape_latex(name) if self.latex else visible(name)

    def call(self, name: str, items: list[str]) -> str:
        """name(item, item, …)."""
        return self.name(name) + self.bracket(", ".join(items))

    def data(self, value: Any) -> str:
        """A number, a short vector, or else just the shape."""
        if value.shape == ():
            if isinstance(value, complex) and not value.real:
                return f"{value.imag:.6g}j"
            return f"{value:.6g}".replace("inf", r"\infty" if self.latex else "inf")
        if isinstance(value, np.ndarray) and value.ndim == 1 and value.size <= 4:
            return f"[{', '.join(self.data(entry) for entry in value)}]"
        kind = "vector" if len(value.shape) == 1 else "matrix"
        if self.latex:
            return rf"\mathrm{{{kind}}}_{{" + r" \times ".join(map(str, value.shape)) + "}"
        return f"{kind}({'×'.join(map(str, value.shape))})"


def print_as(part: _Node, show: Callable[[Printer], str], binding: int = TIGHT) -> _Node:
    """Let `explain` and error messages speak of a new node or constraint in the user's terms."""
    # A pickle goes without, as it would have to follow `show` down a graph of any depth.
    unpickled = (*getattr(part, "_caches", ()), "show", "binding", "_caches")
    vars(part).update(show=show, binding=binding, _caches=unpickled)
    return part


def print_as_call(node: _Node, title: str, *args: Any) -> _Node:
    """The same, for a function that is built from other nodes. Lists are printed as lists."""
    return print_as(node, partial(_show_call, title, args))


def _show_call(title: str, args: Sequence[Any], printer: Printer) -> str:
    return printer.call(title, [_show_argument(arg, printer) for arg in args])


def _show_argument(arg: Any, printer: Printer) -> str:
    if not isinstance(arg, list):
        return printer(arg) if hasattr(arg, "show") else str(arg)
    shown = [_show_argument(item, printer) for item in arg[:_MAX_ITEMS]]
    return f"[{', '.join(shown + [printer.dots] * (len(arg) > _MAX_ITEMS))}]"


def show_key(key: Any) -> str:
    """An index as it is written between square brackets."""
    if isinstance(key, tuple):
        return ", ".join(map(show_key, key))
    if isinstance(key, slice):
        start, stop, step = ("" if i is None else str(i) for i in (key.start, key.stop, key.step))
        return f"{start}:{stop}:{step}" if step else f"{start}:{stop}"
    if isinstance(key, np.ndarray) and key.ndim:
        entries = np.flatnonzero(key) if key.dtype == bool else key.ravel()
        return f"[{', '.join(map(str, entries[:4]))}{', ...' if len(entries) > 4 else ''}]"
    return "..." if key is Ellipsis else str(key)
