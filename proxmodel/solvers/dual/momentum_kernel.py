"""The steps of `accelerated.py` as one compiled loop, where g is made of balls and intervals.

With two or three nonzeros in a row, a loop over rows spends its time starting and stopping. So each
term is laid out as a table, padded with zeros: the first row of every block, then the second, and
likewise for the nonzeros of a row. Every loop then runs down a long piece of a column.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from proxmodel.composite import Function
from proxmodel.jit import compiled
from proxmodel.linops import Array, LinOp
from proxmodel.solvers.dual.problem import Dual

_LEAST_ROWS = 4000  # with fewer, the steps cost less than loading the compiler
_MAX_PADDING = 2.0  # the size of the tables over the nonzeros that they hold
_SHORT = 6  # nonzeros in a row, on average
_TILE = 8000  # blocks that go through a whole step together, while they are in the cache
_TINY = 1e-300  # added to a squared norm, so that a block of zeros divides by something


class Table(NamedTuple):
    """One term. A slot holds a row, or padding."""

    slots: Array  # of each row
    values: Array  # a column for each slot
    columns: Array
    lower: Array  # the bounds on each slot's multiplier; empty where the blocks are balls
    upper: Array
    radii: Array  # of each block; empty where there are bounds


def suits_kernel(dual: Dual) -> bool:
    """Whether K has many short rows, P has at most bounds, and g has only balls and bounds."""
    if len(dual.flat) or dual.size < _LEAST_ROWS or dual.operator.entries > _SHORT * dual.size:
        return False
    for piece, block in zip(dual.rows, dual.g.blocks, strict=True):
        stairs = block.function.stairs()
        is_interval = stairs is not None and (stairs.slopes[0] == stairs.slopes[-1]).all()
        if not is_interval and _norm_weights(piece.function) is None:
            return False
    return all(p.function.is_indicator and p.function.stairs() for p in dual.parts.blocks)


def _norm_weights(function: Function) -> Array | None:
    """The weights, if the function is a sum of Euclidean norms. They are its conjugate's radii."""
    form = None if function.labels is None else function.kernel_form()
    if form is None or form.labels.min() < 0 or form.left.any() or form.right.any():
        return None
    return form.weight if np.isinf(form.lower).all() and np.isinf(form.upper).all() else None


def _table(function: Function, conjugate: Function, operator: LinOp, room: float) -> Table | None:
    """The term's table; None if it would need more than `room` entries."""
    slots, none, count = np.arange(function.size), np.zeros(0), function.size
    if (stairs := conjugate.stairs()) is not None:
        limits = stairs.lower.copy(), stairs.upper.copy(), none
    else:
        labels, radii = function.labels, _norm_weights(function)
        assert labels is not None and radii is not None
        order, sizes = np.argsort(labels, kind="stable"), np.bincount(labels)
        slots[order] = slots - np.repeat(sizes.cumsum() - sizes, sizes)  # the rank in its block
        slots, count = slots * len(sizes) + labels, int(sizes.max()) * len(sizes)
        limits = none, none, radii.copy()
    matrix = sp.csr_array(operator.matrix())
    lengths = np.diff(matrix.indptr)
    if lengths.max() * count > room:
        return None
    values = np.zeros((lengths.max(), count))
    columns = np.zeros(values.shape, np.uint32)
    for rank in range(len(values)):
        rows = np.flatnonzero(lengths > rank)
        where, into = matrix.indptr[rows] + rank, slots[rows]
        values[rank][into], columns[rank][into] = matrix.data[where], matrix.indices[where]
    return Table(slots, values, columns, *limits)


class _Term:
    """A table with its part of the iterates, all by slot."""

    def __init__(self, table: Table, span: slice, y: Array, step: Array, shift: Array) -> None:
        self.table, self.span = table, span
        self.y, self.step, self.shift = np.zeros((3, table.values.shape[1]))
        for mine, given in ((self.y, y), (self.step, step), (self.shift, shift)):
            mine[table.slots] = given
        self.ahead, blocks = self.y.copy(), len(table.radii) or len(self.y)
        work = np.empty((len(self.y) // blocks, min(blocks, _TILE))), np.empty(_TILE)
        self.arrays = (*table[1:], self.step, self.shift, self.y, self.ahead, *work)


class CompiledSteps:
    """The interface of `accelerated.Steps`."""

    def __init__(self, dual: Dual, terms: list[_Term], y: Array, memory: float) -> None:
        self._dual, self._terms, self._memory = dual, terms, memory
        limits = dual.rest.stairs_on(np.arange(dual.problem.size))
        self._limits = np.zeros((2, 0)) if limits is None else np.array(limits[2:])
        self.mean, self._x = np.zeros((2, dual.problem.size))
        self._restart(y)

    @classmethod
    def of(cls, dual: Dual, y: Array, u: Array, memory: float) -> CompiledSteps | None:
        """The steps from y in the metric u; None if the dual does not suit them."""
        terms, room = [], _MAX_PADDING * dual.operator.entries
        if not suits_kernel(dual):
            return None
        for piece, block, span in zip(dual.rows, dual.g.blocks, dual.spans, strict=True):
            if (table := _table(piece.function, block.function, piece.operator, room)) is None:
                return None
            slope = 0.0 if (stairs := block.function.stairs()) is None else stairs.slopes[0]
            terms.append(_Term(table, span, y[span], 1 / u[span], piece.offset - slope))
        return cls(dual, terms, y, memory)

    def _restart(self, y: Array) -> None:
        self._age, self._force = 0, self._dual.operator.rmatvec(y).copy()
        for term in self._terms:
            term.ahead[:] = term.y

    def take(self, count: int) -> Array:
        """That many steps, and the multipliers after them."""
        rest, x, force = self._dual.rest, self._x, self._force
        respond, step = compiled(_respond, True), compiled(_step, True)
        for left in reversed(range(count)):
            self._age = age = self._age + 1
            if not left:
                before = [(term.ahead.copy(), term.y.copy()) for term in self._terms]
            share = self._memory / (age + self._memory - 1)
            respond(rest.centre, rest.give, self._limits, force, x, self.mean, share)
            for term in self._terms:
                step(*term.arrays, x, force, (age - 1) / (age + 2))
        y, uphill = np.empty(self._dual.size), 0.0
        for term, (origin, last) in zip(self._terms, before, strict=True):
            y[term.span] = term.y[term.table.slots]
            pull = np.divide(origin - term.y, term.step, out=origin, where=term.step > 0)
            uphill += float(pull @ (term.y - last))
        if uphill > 0:
            self._restart(y)
        return y


def _respond(
    centre: Any, give: Any, limits: Any, force: Any, x: Any, mean: Any, share: float
) -> None:
    """Write the response to the force into x and its mean, and clear the force."""
    for c in range(len(x)):
        x[c] = centre[c] - give[c] * force[c]
        force[c] = 0.0
    for c in range(limits.shape[1]):
        x[c] = limits[0, c] if x[c] < limits[0, c] else x[c]
        x[c] = limits[1, c] if x[c] > limits[1, c] else x[c]
    for c in range(len(x)):
        mean[c] += share * (x[c] - mean[c])


def _step(
    values: Any, columns: Any, lower: Any, upper: Any, radii: Any,  # the table
    step: Any, shift: Any, y: Any, ahead: Any,  # by slot
    trial: Any, factors: Any,  # work space: a row for each place in a block, and a value a block
    x: Any, force: Any, momentum: float,
) -> None:  # fmt: skip
    """Step one term's y from `ahead`, move `ahead` past it, and add Kᵀ`ahead` to the force."""
    blocks = len(y) // len(trial)
    for first in range(0, blocks, _TILE):
        count = np.uint64(_TILE if first + _TILE < blocks else blocks - first)
        for j in range(count):
            factors[j] = _TINY
        for place in range(len(trial)):
            at, own = np.uint64(place * blocks + first), trial[place]
            for j in range(count):
                own[j] = shift[at + j]
            for rank in range(len(values)):
                for j in range(count):
                    own[j] += values[rank, at + j] * x[columns[rank, at + j]]
            for j in range(count):
                own[j] = ahead[at + j] + step[at + j] * own[j]
                factors[j] += own[j] * own[j]
        at = np.uint64(first)
        if len(radii):
            for j in range(count):
                factor = radii[at + j] / np.sqrt(factors[j])
                factors[j] = factor if factor < 1 else 1.0
        else:
            for j in range(count):
                moved = lower[at + j] if trial[0, j] < lower[at + j] else trial[0, j]
                trial[0, j], factors[j] = upper[at + j] if moved > upper[at + j] else moved, 1.0
        for place in range(len(trial)):
            at, own = np.uint64(place * blocks + first), trial[place]
            for j in range(count):
                moved = own[j] * factors[j]
                ahead[at + j] = moved + momentum * (moved - y[at + j])
                y[at + j] = moved
            for rank in range(len(values)):
                for j in range(count):
                    force[columns[rank, at + j]] += values[rank, at + j] * ahead[at + j]
