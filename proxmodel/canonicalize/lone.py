"""The commonest g is one penalty or one chain on a slice of x, and needs no analysis."""

from __future__ import annotations

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from proxmodel.canonicalize.fuse import ALONE, ENTRYWISE
from proxmodel.canonicalize.rows import read_pattern
from proxmodel.composite import Block, Term, Window
from proxmodel.functions import Chain, GroupNorm, Piecewise
from proxmodel.linops import Array, Coordinates, Gather, LinOp, Stencil
from proxmodel.linops.structural import unrepeated


class Lone(NamedTuple):
    """The only non-smooth term as a block. A chain's row i reads factorsᵢ(xᵢ₊₁ − xᵢ)."""

    block: Block
    factors: Array | None = None

    def duals(self, force: Array) -> Array:
        """A subgradient of the block, as one of the term."""
        return row_duals(force, self.factors)


def row_duals(force: Array, factors: Array | None) -> Array:
    """The multiplier on each row of a lone term, given the force on its entries."""
    return force if factors is None else -np.cumsum(force)[:-1] / factors


_CHAINS: WeakKeyDictionary[Term, Lone | None] = WeakKeyDictionary()  # the presolve asks first


def lone_block(term: Term) -> Lone | None:
    """The block that the term is, if that is plain to see."""
    function, operator = term.function, term.operator
    if isinstance(operator, Coordinates) and isinstance(function, Piecewise):
        if term not in _CHAINS:
            _CHAINS[term] = _chain(term, function)
        return _CHAINS[term]
    is_entrywise = isinstance(function, Piecewise) and not function.is_bounded
    if (
        (is_entrywise or isinstance(function, GroupNorm))
        and isinstance(operator, Gather)
        and operator.scale is None
        and operator.span is not None
        and not term.offset.any()
    ):
        reason = ENTRYWISE if is_entrywise else ALONE
        return Lone(Window(function, operator.span.start, term.sources, reason))
    return None


def _chain(term: Term, function: Piecewise) -> Lone | None:
    links = function.size
    if links < 2 or term.operator.entries != 2 * links or unrepeated(term.offset).any():
        return None
    if (found := _neighbours(term.operator)) is None:
        return None
    start, factors = found
    if function.table.strides[1] == 0:  # all rows are alike, so one speaks for them
        function = Piecewise(function.table[:, :1].copy())
    if not function.is_homogeneous or (function.lower == function.upper).all():
        return None
    first, second = (end * factors for end in function.subdifferential(np.zeros(function.size)))
    chain = Chain(links + 1, np.minimum(first, second), np.maximum(first, second))
    return Lone(Window(chain, start, term.sources, ALONE), factors)


def _neighbours(operator: LinOp) -> tuple[int, Array] | None:
    """The first entry and the factors, if row i reads factorsᵢ(xᵢ₊₁ − xᵢ) along a slice of x."""
    links = operator.shape[0]
    if isinstance(operator, Stencil):
        (start, down), (after, up) = operator.taps.items()
        is_difference = after == start + 1 and up == -down
        return (start, np.array([up])) if is_difference else None
    pattern = read_pattern(operator)
    if pattern is None or (pattern.counts != 2).any():
        return None
    index, factors = pattern.columns[0] + np.arange(links + 1), pattern.values[1::2]
    if not (
        np.array_equal(pattern.columns[::2], index[:-1])
        and np.array_equal(pattern.columns[1::2], index[1:])
        and np.array_equal(pattern.values[::2], -factors)
    ):
        return None
    return int(index[0]), factors
