"""The term-and-block graph: where each term of a model went, and which terms share entries."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from proxmodel.canonicalize import Compiler
from proxmodel.canonicalize.form import Form
from proxmodel.complex_to_real import RealModel
from proxmodel.plot.canvas import BLUE, GREEN, GREY, ORANGE, RED, axes, label, require_problem
from proxmodel.problem import Problem
from proxmodel.report.explain import count_blocks, distinct_sources

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_PARTS, _MAX_SOURCES = 8, 4
_LEFT, _RIGHT = 0.55, 0.66  # the terms end at the first, and the parts begin at the second


class _Part(NamedTuple):
    title: str
    colour: str
    sources: Sequence[Any]


def graph(problem: Problem, *, ax: Axes | None = None) -> Axes:
    """The model's terms on the left, joined to their parts of f, g and h on the right.

    An arc joins two terms that are not smooth and share entries. A long run of like terms is
    drawn as one node.
    """
    require_problem(problem, "graph")
    real = RealModel(problem.objective, problem.constraints)
    form = Compiler(real.objective, real.constraints).compile()
    parts, hidden = _parts(form)
    texts, node_of = _term_nodes(parts)
    rows = max(len(texts), len(parts), 2)
    ax = axes(ax, (8.0, 0.9 + 0.55 * rows))
    term_y = (np.arange(len(texts)) + 0.5) * rows / max(len(texts), 1)
    part_y = (np.arange(len(parts)) + 0.5) * rows / max(len(parts), 1)

    boxes = [_box(ax, _LEFT, y, text, GREY, "right") for y, text in zip(term_y, texts, strict=True)]
    for y, part in zip(part_y, parts, strict=True):
        _box(ax, _RIGHT, y, part.title, part.colour, "left")
        for node in {node_of[id(source)] for source in part.sources}:
            ax.plot([_LEFT, _RIGHT], [term_y[node], y], color=part.colour, zorder=0)
    arcs = _overlapping_nodes(form, node_of)
    for upper, lower in arcs:
        ax.annotate(
            "",
            (0, 0.5),
            (0, 0.5),
            xycoords=boxes[lower],
            textcoords=boxes[upper],
            arrowprops={"arrowstyle": "-", "color": RED, "connectionstyle": "arc3,rad=0.8"},
        )
    footnotes = ["an arc joins terms that share entries"] * bool(arcs)
    footnotes += [f"{hidden:,} more parts are not drawn"] * bool(hidden)
    ax.text(0.5, rows + 0.3, "; ".join(footnotes), ha="center", color=RED, fontsize=9)
    ax.text(_LEFT, -0.15, "terms", ha="right", weight="bold")
    ax.text(_RIGHT, -0.15, "composite form", ha="left", weight="bold")
    ax.set(xlim=(0, 1), ylim=(rows + 0.4, -0.5))
    ax.set_axis_off()
    return ax


def _parts(form: Form) -> tuple[list[_Part], int]:
    """The parts to draw, and how many more there are."""
    problem = form.composite
    parts = [_Part(f"f: {t.function.name}", BLUE, t.sources) for t in problem.smooth[:_MAX_PARTS]]
    if problem.linear is not None and problem.linear.any():
        parts.append(_Part("f: linear terms", BLUE, ()))
    for block in problem.blocks[:_MAX_PARTS]:
        count, entries = count_blocks(block.function), form.describe(block.index)
        where = f"{count:,} block{'s' * (count > 1)} on {entries}"
        title = f"g: {label(block.function.name, 32, 2)}\n{label(where, 34)}"
        parts.append(_Part(title, GREEN, block.sources))
    parts += [
        _Part(f"h: {t.function.name}", ORANGE, t.sources) for t in problem.coupled[:_MAX_PARTS]
    ]
    sums = (problem.smooth, problem.blocks, problem.coupled)
    return parts, sum(max(len(items) - _MAX_PARTS, 0) for items in sums)


def _term_nodes(parts: Sequence[_Part]) -> tuple[list[str], dict[int, int]]:
    """The text of each node, and the node of each source by its id."""
    texts, node_of = list[str](), dict[int, int]()
    for part in parts:
        fresh = [source for source in distinct_sources(part.sources) if id(source) not in node_of]
        alone = len(fresh) if len(fresh) <= _MAX_SOURCES else _MAX_SOURCES - 1
        node_of |= {id(source): len(texts) + min(i, alone) for i, source in enumerate(fresh)}
        texts += [label(source, 42, 2) for source in fresh[:alone]]
        texts += [f"{len(fresh) - alone:,} more terms"] * (len(fresh) > alone)
    return texts, node_of


def _overlapping_nodes(form: Form, node_of: dict[int, int]) -> list[tuple[int, int]]:
    arcs = set()
    for note in form.composite.notes:
        if (overlap := note.overlap) is not None:
            first, second = (
                {node_of[id(source)] for source in sources if id(source) in node_of}
                for sources in (overlap.sources_a, overlap.sources_b)
            )
            arcs |= {(min(a, b), max(a, b)) for a in first for b in second if a != b}
    return sorted(arcs)


def _box(ax: Axes, x: float, y: float, text: str, colour: str, side: str) -> Any:
    style = {"boxstyle": "round,pad=0.35", "facecolor": "white", "edgecolor": colour}
    return ax.text(x, y, text, ha=side, va="center", fontsize=9, bbox=style)
