"""The conjugate of the separable rest P, which is the smooth part of the dual.

Under a force t = Kᵀy, the least of P(x) + tᵀx is at one point x(t), found entry by entry or block
by block. So t ↦ P*(−t) is smooth, and its gradient is −x(t).
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from proxmodel.composite import Block, Formula, Function, Stairs
from proxmodel.linops import Array, Diagonal, Gather, Implicit, Symmetric
from proxmodel.objective.pieces import Piece
from proxmodel.objective.separable import Separable
from proxmodel.solvers.dual.split import Split, entries_of


class RestConjugate(Function):
    """t ↦ P*(−t), without the flat entries: x(t) is zero on those."""

    name = "conjugate of the separable part"
    formula = Formula("P*(−z)", "P^*(-z)")
    is_smooth = True
    # The share of its compliance that a resting entry keeps in the Hessian. Without any, a row
    # whose entries all rest would have no curvature, and Newton's step on it no length.
    softness = 0.0

    def __init__(self, parts: Split) -> None:
        self.parts, self.size = parts, parts.problem.size
        self.labels = np.broadcast_to(np.intp(0), self.size)
        self.is_quadratic = not (parts.curves or parts.blocks)
        self.cost = np.zeros(self.size) if parts.problem.linear is None else parts.problem.linear
        self.give = self.centre = np.broadcast_to(0.0, self.size)  # x(t) = centre − give·t
        if parts.squares:
            pull = self.cost + sum(
                piece.operator.rmatvec(piece.function.gradient(piece.offset))
                for piece in parts.squares
            )
            self.give = np.where(parts.curvature > 0, 1 / parts.curvature, 0.0)
            self.centre = 0.0 - pull * self.give
        blocks = [Block(piece.function, entries_of(piece)) for piece in parts.blocks]
        self.g = Separable(self.size, blocks)
        self.curves = [Curve(piece, self.stairs_on(entries_of(piece))) for piece in parts.curves]
        self._with_squares = [block for block in blocks if parts.curvature[block.where].any()]
        self._last: tuple[Array, Array] | None = None

    def stairs_on(self, index: Array) -> Stairs | None:
        """The blocks of P on these entries as one table; None if they have none."""
        return joined_stairs(self.g, index)

    @cached_property
    def _metric(self) -> Array:
        return self.g.tie(np.where(self.give > 0, self.parts.curvature, 1.0))

    def response(self, t: Array) -> Array:
        """x(t)."""
        if (last := self._last) is not None and last[0] is t:  # a prox may be an eigenproblem
            return last[1]
        x = self.centre - self.give * t if self.parts.squares else np.zeros(self.size)
        for block in self._with_squares:
            x[block.where] = block.function.prox(x[block.where], self._metric[block.where])
        for curve in self.curves:
            x[curve.where] = curve.response(-(t[curve.where] + self.cost[curve.where]))
        self._last = t, x
        return x

    def primal_value(self, x: Array) -> float:
        """P(x)."""
        smooth = [*self.parts.squares, *self.parts.curves]
        total = sum(piece.function.value(_argument(piece, x)) for piece in smooth)
        return total + float(self.cost @ x) + self.g.value(x)

    def values(self, z: Array) -> Array:
        return np.array([self.value_and_gradient(z)[0]])

    def gradient(self, z: Array) -> Array:
        return -self.response(z)

    def value_and_gradient(self, z: Array) -> tuple[float, Array]:
        x = self.response(z)
        value = -float(z @ x) - self.primal_value(x)
        return value if np.isfinite(value) else np.inf, -x

    def compliance(self, x: Array) -> Array:
        """How far each entry would move under a unit force, if no block held it."""
        if not self.curves:
            return self.give
        give = self.give.copy()
        for curve in self.curves:
            give[curve.where] = curve.compliance(x[curve.where])
        return give

    def hessian(self, z: Array) -> Symmetric:
        x = self.response(z)
        diagonal, dense = self.compliance(x).copy(), []
        for curve in self.curves:
            if curve.stairs is not None:
                diagonal[curve.where] *= np.maximum(curve.is_free(x[curve.where]), self.softness)
        for block in self._with_squares:
            where, function = block.where, block.function
            if function.stairs() is not None:
                diagonal[where] *= np.maximum(function.free(x[where]), self.softness)
                continue
            v, root = self.centre[where] - self.give[where] * z[where], np.sqrt(self.give[where])
            part = function.prox_jacobian(v, self._metric[where], x[where]).congruent(root)
            if len(block.index) == self.size and isinstance(where, slice):
                return part
            diagonal[where] = part.diagonal()
            dense.append((part, where))

        def product(v: Array) -> Array:
            image = diagonal * v
            for part, where in dense:
                image[where] = part.apply(v[where])
            return image

        return Implicit(product, diagonal) if dense else Diagonal(diagonal)

    def interior_point(self) -> Array | None:
        if not self.curves:
            return None
        t = np.zeros(self.size)
        for curve in self.curves:
            pull = curve.function.gradient(np.ones(curve.function.size)) * curve.scale
            t[curve.where] = -pull - self.cost[curve.where]
        return t

    def slopes(self, t: Array) -> Iterator[tuple[Piece, Array]]:
        """A multiplier for each piece of P, which together balance the force t."""
        x, force = self.response(t), -(t + self.cost)
        squares = self.parts.squares
        slopes = [piece.function.gradient(_argument(piece, x)) for piece in squares]
        left = force - sum(p.operator.rmatvec(s) for p, s in zip(squares, slopes, strict=True))
        # Where no block bears what is left, it is the rounding of x, and goes back to the squares.
        slip = left * self.give
        for block in self._with_squares:
            where = block.where
            slip[where] *= block.function.stairs() is not None and _is_idle(
                block.function, x[where]
            )
        for piece, slope in zip(squares, slopes, strict=True):
            slope = slope + piece.function.hessian(slope).apply(piece.operator.matvec(slip))
            yield piece, slope
            force -= piece.operator.rmatvec(slope)
        for piece, curve in zip(self.parts.curves, self.curves, strict=True):
            borne = curve.share(x[curve.where], force[curve.where])
            yield piece, borne / curve.scale
            force[curve.where] -= borne
        for piece, block in zip(self.parts.blocks, self.g.blocks, strict=True):
            yield piece, force[block.where]


class Curve:
    """φ(scale·x + offset) on some entries, for a φ with a smooth conjugate, plus their `stairs`."""

    def __init__(self, piece: Piece, stairs: Stairs | None) -> None:
        operator = piece.operator
        assert isinstance(operator, Gather)
        self.function, self.stairs, self.where = (
            piece.function,
            stairs,
            operator.span or operator.index,
        )
        self.scale: Array | float = 1.0 if operator.scale is None else operator.scale
        self.offset, self._is_plain = (
            piece.offset,
            operator.scale is None and not piece.offset.any(),
        )
        if stairs is not None and not stairs.slopes.any():
            far = np.full(self.function.size, np.inf)
            ends = np.sort([self._entry(self.function.retract(end)) for end in (-far, far)], axis=0)
            if (stairs.lower <= ends[0]).all() and (stairs.upper >= ends[1]).all():
                self.stairs = None  # the bounds only repeat the domain

    def _entry(self, z: Array) -> Array:
        return z if self._is_plain else (z - self.offset) / self.scale

    def _argument(self, x: Array) -> Array:
        return x if self._is_plain else self.function.retract(x * self.scale + self.offset)

    def _aim(self, force: Array) -> Array:
        return self._entry(self.function.maximizer(force if self._is_plain else force / self.scale))

    def response(self, force: Array) -> Array:
        """The entries at which the force is a subgradient."""
        if self.stairs is None:
            return self._aim(force)
        return self.stairs.settle(np.array([self._aim(force - s) for s in self.stairs.slopes]))

    def inside(self, x: Array) -> Array:
        """The nearest entries in the closure of the domain."""
        if (domain := self.function.domain()) is None:
            return x
        z = x * self.scale + self.offset
        return np.where((nearest := domain.retract(z)) == z, x, self._entry(nearest))

    def compliance(self, x: Array) -> Array:
        """One over the second derivative."""
        return 1 / (self.function.hessian(self._argument(x)).diagonal() * self.scale**2)

    def is_free(self, x: Array) -> Array:
        """Mask of the entries at no kink and no bound."""
        assert self.stairs is not None
        kinks, slopes, lower, upper = self.stairs
        return ((x != kinks) | (slopes[:-1] == slopes[1:])).all(0) & (x > lower) & (x < upper)

    def share(self, x: Array, force: Array) -> Array:
        """The part of the force that φ bears. Its gradient would not do where x has underflowed."""
        if self.stairs is None:
            return force.copy()
        step = (x > self.stairs.kinks).sum(0)[None]
        rest = force - np.take_along_axis(self.stairs.slopes, step, 0)[0]
        held = self.function.gradient(self._argument(x)) * self.scale
        return np.where(self.is_free(x), rest, held)


def joined_stairs(g: Separable, index: Array) -> Stairs | None:
    """The entrywise piecewise-linear blocks of g on these entries; None if none has any."""
    if not g.blocks:
        return None
    if len(g.blocks) == 1 and np.array_equal(g.blocks[0].index, index):
        return g.blocks[0].function.stairs()
    position = np.full(g.size, -1)
    position[index] = np.arange(len(index))
    found = [(b.function.stairs(), position[b.where]) for b in g.blocks]
    parts = [(stairs, at) for stairs, at in found if stairs is not None and at.max() >= 0]
    if not parts:
        return None
    layers, far = max(len(stairs.kinks) for stairs, _ in parts), np.full(len(index), np.inf)
    joined = Stairs(np.zeros((layers, len(index))), np.zeros((layers + 1, len(index))), -far, far)
    for stairs, at in parts:
        kept = at >= 0
        for table, rows in zip(joined[:2], stairs[:2], strict=True):  # the last step repeats
            table[:, at[kept]] = rows[np.minimum(range(len(table)), len(rows) - 1)][:, kept]
        joined.lower[at[kept]], joined.upper[at[kept]] = stairs.lower[kept], stairs.upper[kept]
    return joined


def _is_idle(function: Function, x: Array) -> Array:
    face = function.face(x)
    return face.free & (face.gradient == 0)


def _argument(piece: Piece, x: Array) -> Array:
    z = piece.operator.matvec(x) + piece.offset
    return z if piece.function.is_quadratic else piece.function.retract(z)
