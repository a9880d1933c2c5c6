"""A smooth function of a smooth one: φ(z) = outer(A · inner.values(z) + b), by the chain rule."""

from __future__ import annotations

import numpy as np

from proxmodel.composite import Formula, Function
from proxmodel.cones import ConeBuilder, Linear
from proxmodel.functions.piecewise import Piecewise
from proxmodel.linops import Array, Diagonal, Gather, Implicit, LinOp, Symmetric


class Composed(Function):
    """Both functions are finite everywhere, and the caller has proved the composition convex."""

    formula = Formula("φ(Aψ(z) + b)", r"\varphi(A\psi(z) + b)")
    is_smooth = True

    def __init__(self, outer: Function, inner: Function, operator: LinOp, offset: Array) -> None:
        self.outer, self.inner, self.operator, self.offset = outer, inner, operator, offset
        self.size, self.name = inner.size, f"{outer.name} of {inner.name}"
        self.minimum = outer.minimum
        self._owners = np.arange(self.size) if inner.labels is None else inner.labels
        entrywise = isinstance(operator, Gather) and operator.is_diagonal and outer.labels is None
        # `values` follows the outer blocks. They are blocks of z only if A mixes nothing.
        self.labels = inner.labels if entrywise else np.zeros(self.size, np.intp)
        self._is_entrywise = entrywise

    def _argument(self, z: Array) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):
            return self.operator.matvec(self.inner.values(z)) + self.offset

    def values(self, z: Array) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):
            values = self.outer.values(self._argument(z))
        values = np.where(np.isnan(values), np.inf, values)
        return values if self._is_entrywise else values.sum(keepdims=True)

    def _sensitivity(self, argument: Array) -> Array:
        return self.operator.rmatvec(self.outer.gradient(argument))[self._owners]

    def gradient(self, z: Array) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):
            return self._sensitivity(self._argument(z)) * self.inner.gradient(z)

    def hessian(self, z: Array) -> Symmetric:
        argument, owners, operator = self._argument(z), self._owners, self.operator
        slopes, sensitivity = self.inner.gradient(z), self._sensitivity(argument)
        outer, inner = self.outer.hessian(argument), self.inner.hessian(z)
        diagonal = slopes**2 * operator.column_squares(outer.diagonal())[owners]
        diagonal = diagonal + sensitivity * inner.diagonal()
        if self.labels is None:
            return Diagonal(diagonal)

        def product(v: Array) -> Array:
            moved = operator.matvec(np.bincount(owners, slopes * v, operator.shape[1]))
            pulled = operator.rmatvec(outer.apply(moved))[owners]
            return slopes * pulled + sensitivity * inner.apply(v)

        return Implicit(product, diagonal)

    def fading(self, z: Array) -> Array | None:
        inner, outer = self.inner.fading(z), self.outer.fading(self._argument(z))
        if outer is None:
            return inner
        reached = (self.operator.column_squares(outer.astype(float)) > 0)[self._owners]
        return reached if inner is None else reached | inner

    def recession(self) -> Function | None:
        # φ rises with ψ, so it cannot rise where no ψᵢ does. Elsewhere this is an upper bound.
        tail = self.inner.recession()
        if not isinstance(tail, Piecewise) or self.minimum == -np.inf:
            return None
        ends = []
        for sign in (-1.0, 1.0):
            d = np.full(self.size, sign)
            ends.append(np.where((tail.retract(d) == d) & (tail.values(d) <= 0), sign * np.inf, 0))
        return Piecewise.box(self.size, *ends)

    def scaled(self, weight: float) -> Composed:
        return Composed(self.outer.scaled(weight), self.inner, self.operator, self.offset)

    def cone_form(self, cones: ConeBuilder, z: Linear) -> Linear:
        argument = self.inner.cone_form(cones, z).mapped(self.operator) + self.offset
        heights = self.outer.cone_form(cones, argument)
        return heights if self._is_entrywise else heights.sum()
