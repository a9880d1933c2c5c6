"""Quadratics: Σ wᵢzᵢ², its sum over blocks, and ½ zᵀQz."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from proxmodel.composite import Formula, Function
from proxmodel.cones import ConeBuilder, Linear
from proxmodel.functions.families import Blockwise, Entrywise
from proxmodel.functions.partition import Partition, join_labels
from proxmodel.functions.piecewise import Piecewise
from proxmodel.linops import Array, Diagonal, Explicit, LinOp, Matrix, Symmetric, from_matrix
from proxmodel.linops.structural import times, unrepeated, weighted_squares

_MAX_BATCHED = 64  # rows of a Q that is quicker as a block of a sparse matrix than on its own


class Squares(Entrywise):
    """Σ wᵢzᵢ²."""

    name = "sum of squares"
    formula = Formula("Σ wᵢzᵢ²", r"\sum_i w_i z_i^2")
    prox_formula = Formula("uᵢvᵢ/(uᵢ + 2wᵢ)", r"u_i v_i/(u_i + 2w_i)")
    is_quadratic = True
    minimum = 0.0

    def values(self, z: Array) -> Array:
        return self.weights * z * z

    def value(self, z: Array) -> float:
        return weighted_squares(self.weights, z)

    def gradient(self, z: Array) -> Array:
        return 2.0 * unrepeated(self.weights) * z

    def value_and_gradient(self, z: Array) -> tuple[float, Array]:
        slope = self.gradient(z)
        return 0.5 * float(slope @ z), slope

    def hessian(self, z: Array) -> Symmetric:
        return Diagonal(times(2.0, self.weights))

    def scaled(self, weight: float) -> Squares:
        return Squares(self.size, times(weight, self.weights))

    def prox(self, v: Array, u: Array) -> Array:
        return v * (u / (u + 2.0 * self.weights))

    def conjugate_function(self) -> Function:
        if not self.weights.all():
            return super().conjugate_function()
        return Squares(self.size, 0.25 / self.weights)

    def conjugate(self, s: Array) -> float:
        return 0.25 * float(s @ (s / np.where(self.weights > 0, self.weights, np.inf)))

    def recession(self) -> Function:
        return self._wall(below=True, above=True)

    def _cone_form(self, cones: ConeBuilder, z: Linear) -> Linear:
        return cones.squares(z)


class SumSquares(Blockwise):
    """Σⱼ wⱼ‖zⱼ‖², for the places that need each block's value, such as an epigraph."""

    name = "sum of squares"
    formula = Formula("Σ wⱼ‖zⱼ‖₂²", r"\sum_j w_j \|z_j\|_2^2")
    prox_formula = Formula("uᵢvᵢ/(uᵢ + 2wⱼ)", r"u_i v_i/(u_i + 2w_j)")
    is_smooth = is_quadratic = True
    minimum = 0.0

    def __init__(self, labels: Array, weights: float | Array = 1.0) -> None:
        super().__init__(labels, weights)
        self.squares = Squares(self.size, self.weights[labels])

    def values(self, z: Array) -> Array:
        return self.weights * self.blocks.sum(z * z)

    def gradient(self, z: Array) -> Array:
        return self.squares.gradient(z)

    def hessian(self, z: Array) -> Symmetric:
        return self.squares.hessian(z)

    def prox(self, v: Array, u: Array) -> Array:
        return self.squares.prox(v, u)

    def prox_jacobian(self, v: Array, u: Array, p: Array) -> Symmetric:
        return self.squares.prox_jacobian(v, u, p)

    def conjugate_function(self) -> Function:
        return self.squares.conjugate_function()

    def conjugate(self, s: Array) -> float:
        return self.squares.conjugate(s)

    def recession(self) -> Function:
        return self.squares.recession()

    def cone_form(self, cones: ConeBuilder, z: Linear) -> Linear:
        return cones.squares(z, self.labels) * self.weights


class Quadratic(Function):
    """weight · ½ zᵀQz, for a symmetric positive semidefinite Q that is held by reference."""

    name = "quadratic form"
    formula = Formula("½ zᵀQz", r"\tfrac12 z^\top Q z")
    is_smooth = is_quadratic = True
    minimum = 0.0
    labels: Array

    def __init__(self, Q: Matrix, weight: float = 1.0, labels: Array | None = None) -> None:
        """`labels` names the blocks of a block-diagonal Q, which have a value each."""
        self.Q, self.weight, self.size = Q, weight, Q.shape[0]
        self.labels = np.zeros(self.size, np.intp) if labels is None else labels

    def values(self, z: Array) -> Array:
        return 0.5 * np.bincount(self.labels, self.gradient(z) * z)

    def value(self, z: Array) -> float:
        return self.value_and_gradient(z)[0]

    def gradient(self, z: Array) -> Array:
        return self.weight * (self.Q @ z)

    def value_and_gradient(self, z: Array) -> tuple[float, Array]:
        gradient = self.gradient(z)
        return 0.5 * float(gradient @ z), gradient

    def hessian(self, z: Array) -> Symmetric:
        return Explicit(self.Q, self.weight)

    def cancellation(self, z: Array) -> float:
        return self.weight * float(self.Q.diagonal() @ (z * z))

    def recession(self) -> Function:
        return Piecewise.box(self.size, 0.0, 0.0)

    def recession_rows(self) -> LinOp:
        return from_matrix(self.Q)

    def scaled(self, weight: float) -> Quadratic:
        return Quadratic(self.Q, weight * self.weight, self.labels)

    @property
    def kind(self) -> Any:
        return Quadratic if self.size <= _MAX_BATCHED else None

    @classmethod
    def concatenate(cls, functions: Sequence[Quadratic]) -> Quadratic:
        parts = [(from_matrix(f.Q).triplets(), f.weight) for f in functions]
        tops = np.cumsum([0] + [f.size for f in functions])
        shifts = np.repeat(tops[:-1], [len(part[0]) for part, _ in parts])
        where = [np.concatenate([part[k] for part, _ in parts]) + shifts for k in (0, 1)]
        values = np.concatenate([weight * part[2] for part, weight in parts])
        Q = sp.csr_array((values, tuple(where)), shape=(tops[-1],) * 2)
        labels = join_labels([Partition(f.labels) for f in functions])
        return cls(Q, 1.0, labels)

    def cone_form(self, cones: ConeBuilder, z: Linear) -> Linear:
        return cones.squares(z, self.labels, self.Q) * (self.weight / 2)
