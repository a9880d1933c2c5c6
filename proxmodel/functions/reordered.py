"""Batching for functions whose argument has two sections, such as an epigraph's [z; t].

End to end, two arguments read [z₁; t₁; z₂; t₂], but the batch wants [z₁; z₂; t₁; t₂].
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from proxmodel.composite import Function
from proxmodel.cones import ConeBuilder, Linear
from proxmodel.linops import Array, BlockRankOne, Diagonal, Explicit, Implicit, Symmetric


class Reordered(Function):
    """φ(z[order]), for a permutation `order`."""

    def __init__(self, inner: Function, order: Array) -> None:
        self.inner, self.order, self.size = inner, order, inner.size
        self.back = np.argsort(order)
        self.name, self.formula, self.prox_formula = inner.name, inner.formula, inner.prox_formula
        self.is_smooth, self.has_prox, self.minimum = inner.is_smooth, inner.has_prox, inner.minimum
        self.is_indicator, self.is_homogeneous = inner.is_indicator, inner.is_homogeneous
        self.is_curved = inner.is_curved
        self.labels, self.ties = self._undone(inner.labels), self._undone(inner.ties)

    @classmethod
    def of_sections(cls, inner: Function, sections: Sequence[tuple[int, int]]) -> Reordered:
        """`inner` takes all the first sections and then all the second; these are their sizes."""
        is_second = np.repeat(np.tile([False, True], len(sections)), np.ravel(sections))
        return cls(inner, np.argsort(is_second, kind="stable"))

    def _undone(self, array: Array | None) -> Array | None:
        return None if array is None else array[self.back]

    def _matrix(self, matrix: Symmetric) -> Symmetric:
        back, order = self.back, self.order
        if isinstance(matrix, Diagonal):
            return Diagonal(matrix.d[back])
        if isinstance(matrix, BlockRankOne):
            return BlockRankOne(matrix.d[back], matrix.w[back], matrix.labels[back], matrix.c)
        if isinstance(matrix, Explicit):
            return Explicit(matrix.array[back][:, back], matrix.weight)
        return Implicit(lambda h: matrix.apply(h[order])[back], matrix.diagonal()[back])

    def _around(self, inner: Function | None) -> Function | None:
        return inner and Reordered(inner, self.order)

    def values(self, z: Array) -> Array:
        values = self.inner.values(z[self.order])
        return values[self.back] if self.labels is None else values

    def scaled(self, weight: float) -> Function:
        return Reordered(self.inner.scaled(weight), self.order)

    def gradient(self, z: Array) -> Array:
        return self.inner.gradient(z[self.order])[self.back]

    def hessian(self, z: Array) -> Symmetric:
        return self._matrix(self.inner.hessian(z[self.order]))

    def interior_point(self) -> Array | None:
        return self._undone(self.inner.interior_point())

    def prox(self, v: Array, u: Array) -> Array:
        return self.inner.prox(v[self.order], u[self.order])[self.back]

    def prox_near(self, v: Array, u: Array, guess: Array | None) -> Array:
        guess = None if guess is None else guess[self.order]
        return self.inner.prox_near(v[self.order], u[self.order], guess)[self.back]

    def prox_jacobian(self, v: Array, u: Array, p: Array) -> Symmetric:
        return self._matrix(self.inner.prox_jacobian(v[self.order], u[self.order], p[self.order]))

    def conjugate(self, s: Array) -> float:
        return self.inner.conjugate(s[self.order])

    def tangent(self, anchor: Array, slope: Array) -> tuple[Array, float]:
        slope, height = self.inner.tangent(anchor[self.order], slope[self.order])
        return slope[self.back], height

    def retract(self, z: Array) -> Array:
        return self.inner.retract(z[self.order])[self.back]

    def shared_sizes(self, z: Array, sizes: Array) -> Array:
        return self.inner.shared_sizes(z[self.order], sizes[self.order])[self.back]

    def domain(self) -> Function | None:
        return self._around(self.inner.domain())

    def recession(self) -> Function | None:
        return self._around(self.inner.recession())

    def cone_form(self, cones: ConeBuilder, z: Linear) -> Linear:
        heights = self.inner.cone_form(cones, z[self.order])
        return heights[self.back] if self.labels is None else heights
