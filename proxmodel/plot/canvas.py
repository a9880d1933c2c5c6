"""What the figures share: axes, colours, and labels that may hold a user's names."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING, Any

from proxmodel.errors import DataError, UnsupportedError
from proxmodel.problem import Problem

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's colours, which stay apart under colour blindness.
BLUE, ORANGE, GREEN, RED, GREY = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#777777"


class MissingMatplotlib(UnsupportedError, ImportError):
    """A figure was asked for, and Matplotlib is not installed."""


def axes(ax: Axes | None, size: tuple[float, float] = (6.4, 4.0)) -> Axes:
    """`ax`, or the axes of a new figure."""
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise MissingMatplotlib(
            "proxmodel.plot needs Matplotlib. Install it with: pip install matplotlib"
        ) from error
    return pyplot.subplots(figsize=size, layout="constrained")[1]


def label(thing: Any, width: int = 70, lines: int = 1) -> str:
    """Its text, cut short, with no dollar sign that Matplotlib would read as mathematics."""
    text = textwrap.fill(str(thing), width, max_lines=lines, placeholder=" …")
    return text.replace("$", r"\$")


def require_problem(problem: Any, figure: str) -> None:
    """Raise a DataError unless `problem` is one of this library's."""
    if not isinstance(problem, Problem):
        raise DataError(
            f"plot.{figure} takes a proxmodel Problem, not a {type(problem).__name__}. "
            "A CVXPY problem can be translated with from_cvxpy."
        )
