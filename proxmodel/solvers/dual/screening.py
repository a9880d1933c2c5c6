"""The model on the few rows that are still in doubt. The others keep their multipliers.

Sweeps soon find on which side of its kink nearly every row lies, and are slow to place the rest.
A row whose multiplier is fixed is a linear term, so what is left is a small model of the same kind.
"""

from __future__ import annotations

import numpy as np

from proxmodel.certify.claims import Verdict
from proxmodel.composite import Composite, Term
from proxmodel.linops import Array, from_matrix
from proxmodel.solvers.dual.problem import Dual, Pair, Transposed


class Screened:
    """For a dual whose terms are all entrywise and piecewise linear."""

    def __init__(self, dual: Dual, pair: Pair, is_kept: Array) -> None:
        self.dual, self.y, problem = dual, pair.y, dual.problem
        self.kept, coupled = list[Array](), []
        for piece, span in zip(dual.rows, dual.spans, strict=True):
            if len(rows := np.flatnonzero(is_kept[span])):
                operator = from_matrix(Transposed(piece.operator).columns(rows).T)
                coupled.append(Term(piece.function.restrict(rows), operator, piece.offset[rows]))
                self.kept.append(span.start + rows)
        linear = dual.rest.cost + dual.operator.rmatvec(fixed := np.where(is_kept, 0.0, pair.y))
        # At the optimum, the constant makes this objective equal the model's.
        level = dual.g.value(pair.y) - dual.g.restrict(np.flatnonzero(is_kept), pair.y).value(
            pair.y[is_kept]
        )
        constant = problem.constant + float(fixed @ dual.offset) - level
        blocks = dual.rest.g.blocks
        self.problem = Composite(problem.size, problem.smooth, blocks, coupled, linear, constant)

    def slopes(self) -> list[Array]:
        """The present multipliers, for each of the small model's terms."""
        pulls = [slope for _, slope in self.dual.rest.slopes(self.dual.operator.rmatvec(self.y))]
        return [*pulls, *(self.y[rows] for rows in self.kept)]

    def pair(self, verdict: Verdict) -> Pair:
        """The small model's answer, on all the rows."""
        assert verdict.x is not None
        dual, y = self.dual, self.y.copy()
        y[np.concatenate(self.kept)] = np.concatenate(verdict.duals)
        return Pair(y, verdict.x, dual.operator.matvec(verdict.x) + dual.offset)


def doubtful(dual: Dual, pair: Pair, count: int) -> Array:
    """Mask of the rows that are free or want to move, and of `count` more that nearly do."""
    room = spare_force(dual, pair.y, pair.z) / np.sqrt(dual.metric(pair.x))
    count = min(count + int((room <= 0).sum()), dual.size - 1)
    return room <= np.partition(room, count)[count]


def spare_force(dual: Dual, y: Array, z: Array) -> Array:
    """How much more force than z each multiplier would take to move."""
    rooms = []
    for block, span in zip(dual.g.blocks, dual.spans, strict=True):
        stairs, own, force = block.function.stairs(), y[span], z[span]
        assert stairs is not None
        below = above = stairs.slopes[0]
        for kink, slope in zip(stairs.kinks, stairs.slopes[1:], strict=True):
            below, above = np.where(own > kink, slope, below), np.where(own >= kink, slope, above)
        down = np.where(own > stairs.lower, force - below, np.inf)
        rooms.append(np.minimum(down, np.where(own < stairs.upper, above - force, np.inf)))
    return np.concatenate(rooms)
