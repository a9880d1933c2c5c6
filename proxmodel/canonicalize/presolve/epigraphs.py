"""φ(z) ≤ t, with a rising cost on t and no other use for it, is that cost of φ(z).

A linear cost gives φ itself. With a Euclidean norm, c t + w t² gives c‖z‖ + w‖z‖².
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from proxmodel.canonicalize.presolve.step import Step, cancelled
from proxmodel.canonicalize.presolve.table import Table
from proxmodel.composite import Function
from proxmodel.functions import GroupNorm, Piecewise, Squares, SumSquares, epigraph
from proxmodel.functions.epigraph import Epigraph
from proxmodel.functions.families import Weighted
from proxmodel.functions.reordered import Reordered
from proxmodel.linops import Array


class Cone(NamedTuple):
    """An epigraph term: inner(z) ≤ t, with the table's rows of z and of t."""

    inner: Function
    labels: Array  # the t of each row of z
    arguments: Array
    heights: Array


def epigraph_in(function: Function) -> Epigraph | None:
    """The epigraph that the function is, in whatever order its rows come."""
    function = function.inner if isinstance(function, Reordered) else function
    return function if isinstance(function, Epigraph) else None


def undo_epigraphs(table: Table) -> Step | None:
    """The step for all such epigraphs, if there are any."""
    cones = []
    for term, span in table.spans():
        if (found := epigraph_in(function := term.function)) is not None:
            if found.inner.is_smooth and found.inner.is_homogeneous:
                continue  # at the apex it has no gradient, from which to recover the cone's dual
            order = function.order if isinstance(function, Reordered) else np.arange(found.size)
            rows = np.split(span.start + order, [found.split])
            cones.append(Cone(found.inner, found.blocks.labels, *rows))
    if not cones:
        return None
    census = table.census
    is_free = census.others + census.penalties + census.equations + census.inequalities == 1
    is_free &= ~table.in_smooth_data & ~table.in_rough_data
    step = _Epigraphs(table)
    for cone in cones:
        step.take(cone, is_free)
    return step if step.undone else None


class _Undone(NamedTuple):
    """Blocks whose height s = scale · x[entries] + rest costs square · s² + slope · s."""

    cone: Cone
    blocks: Array
    entries: Array
    scale: Array
    square: Array
    slope: Array


class _Epigraphs(Step):
    rule = "the variable {} only bounds a function from above, so its cost passes to that function"

    def __init__(self, table: Table) -> None:
        super().__init__(table)
        self.undone: list[_Undone] = []

    def take(self, cone: Cone, is_free: Array) -> None:
        """Undo what can be undone of one term."""
        if (found := self._heights(cone, is_free)) is None:
            return
        table, (_, blocks, entries, scale, square, slope) = self.table, found
        self.undone.append(found)
        self.gone_rows[cone.arguments] = self.gone_rows[cone.heights] = True
        self.remove(entries)
        weights = np.zeros((2, len(cone.heights)))
        weights[:, blocks] = square, slope
        if square.any():
            norm: Any = cone.inner
            rows = (weights[0] > 0)[cone.labels]
            squares = (weights[0] * norm.weights**2)[cone.labels[rows]]
            self._add_rows(Squares(len(squares), squares), cone.arguments[rows])
        if slope.any():
            rows = (weights[1] > 0)[cone.labels]
            function = _weighted(_restricted(cone.inner, rows), slope[slope > 0])
            self._add_rows(function, cone.arguments[rows])
        if (stays := weights.max(0) == 0).any():
            function = epigraph(_restricted(cone.inner, stays[cone.labels]))
            rows = np.append(cone.arguments[stays[cone.labels]], cone.heights[stays])
            self._add_rows(function, rows)
        heights, costs = cone.heights[blocks], table.own_costs
        at_zero = -table.offset[heights] / scale  # the entry where its height is 0
        self.constant += float(
            (costs.square[entries] * at_zero + costs.slope[entries]) @ at_zero
            + costs.level[entries].sum()
        )
        if not table.is_single[heights].all():
            pull = table.pull(heights, -slope)
            self.linear = pull if self.linear is None else self.linear + pull

    def _add_rows(self, function: Function, rows: Array) -> None:
        self.add(lambda _: function, rows, np.ones(len(rows)), self.table.offset[rows])

    def _heights(self, cone: Cone, is_free: Array) -> _Undone | None:
        """The blocks whose heights have an entry that only pays for them."""
        table, inner = self.table, cone.inner
        block_of = np.full(table.height, -1)
        block_of[cone.heights] = np.arange(len(cone.heights))
        at = np.flatnonzero((block_of[table.rows] >= 0) & is_free[table.columns])
        if len(at) == 0:
            return None
        rows, entries, scale = table.rows[at], table.columns[at], table.values[at]
        costs, bounds, offset = table.own_costs, table.bounds, table.offset[rows]
        square = costs.square[entries] / scale**2
        slope = cancelled(costs.slope[entries] / scale, -2 * square * offset)
        ends = np.sort([bounds.lower[entries] * scale, bounds.upper[entries] * scale], axis=0)
        is_plain = table.is_single[rows]
        least = np.where(is_plain & (inner.minimum >= 0), 0.0, -np.inf)
        fits = (ends[1] == np.inf) & (ends[0] + offset <= least)
        may_square = is_plain & isinstance(inner, GroupNorm)
        fits &= np.where(square > 0, may_square & (slope >= 0), slope > 0)

        marked = np.zeros(table.size, bool)
        marked[entries[fits]] = True
        is_whole = table.in_whole_variables(marked)[entries]
        if len(np.unique(rows[fits])) < len(cone.heights):
            fits &= is_whole & isinstance(inner, Weighted | Piecewise)
        chosen = np.searchsorted(at, table.one_a_row(at[fits], is_whole[fits]))
        if len(chosen) == 0 or not (
            isinstance(inner, Weighted | Piecewise) or np.ptp(slope[chosen]) == 0
        ):
            return None
        arrays = block_of[rows], entries, scale, square, slope
        return _Undone(cone, *[array[chosen] for array in arrays])

    def _needed(self, undone: _Undone, x: Array) -> Array:
        """The least heights that x allows."""
        cone, table = undone.cone, self.table
        z = table.products(cone.arguments, x) + table.offset[cone.arguments]
        return cone.inner.values(z)[undone.blocks]

    def fill(self, x: Array) -> None:
        table = self.table
        for undone in self.undone:
            heights, entries = undone.cone.heights[undone.blocks], undone.entries
            rest = table.products(heights, x) + table.offset[heights]
            value = (self._needed(undone, x) - rest) / undone.scale
            x[entries] = np.clip(value, table.bounds.lower[entries], table.bounds.upper[entries])

    def share(self, x: Array, y: Array) -> None:
        for undone in self.undone:
            rise = 2 * undone.square * self._needed(undone, x) if undone.square.any() else 0.0
            y[undone.cone.heights[undone.blocks]] = -(undone.slope + rise)


def _restricted(function: Function, rows: Array) -> Function:
    return function if rows.all() else function.restrict(np.flatnonzero(rows))


def _weighted(function: Function, weights: Array) -> Function:
    """The function with a weight on each block."""
    if isinstance(function, Piecewise):
        return function.scaled(weights)
    if not isinstance(function, Weighted):
        return function.scaled(float(weights[0]))
    function = function.reweighted(function.weights * weights)
    return function.squares if isinstance(function, SumSquares) else function
