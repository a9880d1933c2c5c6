"""Collect the variables and cones by which functions describe themselves."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from proxmodel.cones.linear import Linear
from proxmodel.linops import Array, Matrix, filled


class NoConeForm(Exception):
    """A function has no cone form, or none of a usable size. The message says which."""


class Interval(NamedTuple):
    """lower ≤ rows ≤ upper."""

    lower: Array
    rows: Linear
    upper: Array


class SecondOrder(NamedTuple):
    """‖zⱼ‖₂ ≤ tⱼ; or, with `s`, ‖zⱼ‖₂² ≤ tⱼsⱼ and t, s ≥ 0."""

    z: Linear
    labels: Array
    t: Linear
    s: Linear | None


class Curved(NamedTuple):
    """x^α y^(1−α) ≥ |z| entry by entry; or, where there is no α, y exp(x/y) ≤ z."""

    x: Linear
    y: Linear
    z: Linear
    alpha: Array | None


class Quadratic(NamedTuple):
    """The variables `columns` stand for zⱼᵀQzⱼ, block by block. No Q means the identity."""

    columns: Array
    z: Linear
    labels: Array
    Q: Matrix | None


class ConeBuilder:
    """A cone form under construction. Wherever a `Linear` is taken, constants will do too."""

    def __init__(self) -> None:
        self.size = 0  # variables so far
        self.intervals: list[Interval] = []
        self.second_orders: list[SecondOrder] = []
        self.curved: list[Curved] = []
        self.matrices: list[Linear] = []
        self.quadratics: list[Quadratic] = []

    def variables(self, count: int, nonneg: bool = False) -> Linear:
        """New variables."""
        rows = np.arange(count)
        new = Linear(rows, rows + self.size, np.ones(count), np.zeros(count))
        self.size += count
        if nonneg:
            self.nonneg(new)
        return new

    def symmetric(self, n: int) -> Linear:
        """A new symmetric n x n matrix, flattened."""
        rows, columns = np.triu_indices(n)
        index = np.empty((n, n), np.intp)
        index[rows, columns] = index[columns, rows] = np.arange(len(rows))
        return self.variables(len(rows))[index.ravel()]

    def between(self, lower: float | Array, rows: Linear, upper: float | Array) -> None:
        """lower ≤ rows ≤ upper. An end may be infinite, and equal ends make an equation."""
        lower, upper = filled(len(rows), lower), filled(len(rows), upper)
        if not (is_limited := (lower > -np.inf) | (upper < np.inf)).all():
            lower, rows, upper = lower[is_limited], rows[is_limited], upper[is_limited]
        if len(rows):
            self.intervals.append(Interval(lower, rows, upper))

    def nonneg(self, rows: Linear) -> None:
        """rows ≥ 0."""
        self.between(0.0, rows, np.inf)

    def zero(self, rows: Linear) -> None:
        """rows = 0."""
        self.between(0.0, rows, 0.0)

    def second_order(self, z: Linear, labels: Array, t: Linear | Array) -> None:
        """‖zⱼ‖₂ ≤ tⱼ, where zⱼ are the entries labelled j."""
        self.second_orders.append(SecondOrder(z, labels, _linear(t, len(t)), None))

    def rotated(self, z: Linear, labels: Array, t: Linear, s: Linear | float | Array) -> None:
        """‖zⱼ‖₂² ≤ tⱼsⱼ, with t, s ≥ 0."""
        self.second_orders.append(SecondOrder(z, labels, t, _linear(s, len(t))))

    def exponential(self, x: Linear, y: Linear | float, z: Linear | float) -> None:
        """y exp(x/y) ≤ z with y ≥ 0, entry by entry."""
        self.curved.append(Curved(x, _linear(y, len(x)), _linear(z, len(x)), None))

    def power(self, x: Linear, y: Linear | float, z: Linear | float, alpha: float | Array) -> None:
        """x^α y^(1−α) ≥ |z| with x, y ≥ 0 and 0 < α < 1, entry by entry."""
        size = len(x)
        if np.all(alpha == 0.5):  # a symmetric cone, on which the engine is quicker and surer
            self.rotated(_linear(z, size), np.arange(size), x, y)
        else:
            self.curved.append(Curved(x, _linear(y, size), _linear(z, size), filled(size, alpha)))

    def semidefinite(self, matrix: Linear) -> None:
        """The symmetric part of a square matrix, flattened by rows, is positive semidefinite."""
        self.matrices.append(matrix)

    def semidefinite_blocks(self, top: Linear, corner: Linear, bottom: Linear) -> None:
        """[[top, corner], [cornerᵀ, bottom]] ⪰ 0, for square `top` and `bottom`."""
        m, n = round(len(top) ** 0.5), round(len(bottom) ** 0.5)
        a, b, c = np.split(np.arange(m * m + m * n + n * n), [m * m, m * m + m * n])
        index = np.block([[a.reshape(m, m), b.reshape(m, n)], [b.reshape(m, n).T, c.reshape(n, n)]])
        self.semidefinite(Linear.join([top, corner, bottom])[index.ravel()])

    def squares(self, z: Linear, labels: Array | None = None, Q: Matrix | None = None) -> Linear:
        """Bounds on zⱼᵀQzⱼ for each block, or on zᵢ² for each entry if there are no labels.

        Where only the objective reads them, they stay a quadratic objective and need no cone.
        """
        labels = np.arange(len(z)) if labels is None else labels
        bounds = self.variables(int(labels.max(initial=-1)) + 1)
        self.quadratics.append(Quadratic(bounds.columns, z, labels, Q))
        return bounds

    def positive_part(self, z: Linear) -> Linear:
        """Bounds on max(zᵢ, 0)."""
        bounds = self.variables(len(z), nonneg=True)
        self.nonneg(bounds - z)
        return bounds


def _linear(value: Linear | float | Array, size: int) -> Linear:
    return value if isinstance(value, Linear) else Linear.constant(size, value)
