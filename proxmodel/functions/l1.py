"""The weighted ℓ1 norm Σ λᵢ|zᵢ|. It is the commonest g, so it has short forms of its own."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from proxmodel.functions.piecewise import Piecewise
from proxmodel.linops import Array


class L1(Piecewise):
    """`weights` is λ ≥ 0, one number or one an entry. The table is made only if it is read."""

    layers, minimum, is_bounded, is_homogeneous = 1, 0.0, False, True

    def __init__(self, size: int, weights: float | Array) -> None:
        self.size, self._is_uniform = size, not getattr(weights, "ndim", 0)
        self.weights = float(weights) if self._is_uniform else weights
        self.is_sloped = bool(weights if self._is_uniform else np.any(weights))
        self.is_indicator = not self.is_sloped

    @cached_property
    def table(self) -> Array:  # type: ignore[override]
        return Piecewise.kinked(self.size, -self.weights, self.weights).table

    def _weights_at(self, entries: Array) -> float | Array:
        return self.weights if self._is_uniform else self.weights[entries]  # type: ignore[index]

    def value(self, z: Array) -> float:
        if self._is_uniform:
            return float(self.weights * np.add.reduce(np.abs(z)))
        return float(np.abs(z) @ self.weights)

    def scaled(self, weight: float | Array) -> L1:
        return L1(self.size, weight * self.weights)

    def restrict(self, entries: Array, z: Array | None = None) -> L1:
        return L1(len(entries), self._weights_at(entries))

    def prox(self, v: Array, u: Array) -> Array:
        reach = self.weights / u
        return np.maximum(np.minimum(v + reach, 0.0), v - reach)

    def free(self, z: Array) -> Array:
        return z != 0 if self._is_uniform and self.is_sloped else (z != 0) | (self.weights == 0)

    def violation(self, z: Array, w: Array) -> Array:
        scores, moved = np.maximum(np.abs(w) - self.weights, 0.0), (z != 0).nonzero()[0]
        scores[moved] = np.abs(w[moved] - np.copysign(self._weights_at(moved), z[moved]))
        return scores

    def conjugate(self, s: Array) -> float:
        return 0.0

    def gauge(self, s: Array) -> float | None:
        if not self._is_uniform:
            return float((np.abs(s) / self.weights).max()) if np.all(self.weights) else None
        return float(np.maximum.reduce(np.abs(s)) / self.weights) if self.is_sloped else None
