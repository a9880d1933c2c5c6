"""The smooth part f(x) = Σ φᵢ(Aᵢx + bᵢ) + cᵀx, and its values at a point."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from typing import Any

import numpy as np

from proxmodel.composite import Term
from proxmodel.linops import Array, Symmetric

# Two objectives closer than this, relatively, are compared through gradients instead.
COMPARABLE = 1e-10


class Smooth:
    """f, as a sum of terms and a linear part."""

    def __init__(self, size: int, terms: Sequence[Term], linear: Array | None) -> None:
        self.size, self.terms, self.linear = size, terms, linear
        self.is_quadratic = all(term.function.is_quadratic for term in terms)

    @property
    def minimum(self) -> float:
        """A lower bound on f."""
        if self.linear is not None and self.linear.any():
            return -np.inf
        return sum(term.function.minimum for term in self.terms)

    def is_same(self, other: Smooth) -> bool:
        """Whether `other` is made of the very same terms."""
        if len(self.terms) != len(other.terms) or any(
            map(operator.is_not, self.terms, other.terms)
        ):
            return False
        return self.linear is other.linear or np.array_equal(self.linear, other.linear)  # type: ignore[arg-type]

    def at(self, x: Array) -> Point:
        """f at x, for one product with each Aᵢ."""
        if not x.any():
            return Point(self, x, [term.offset for term in self.terms])
        return Point(self, x, [term.argument(x) for term in self.terms])


class Point:
    """f at x. The gradient costs one product with each Aᵢᵀ, so it waits until it is asked for."""

    # Not cached properties: in Python 3.11 those hold one lock for all threads.
    _gradient: Array | None = None
    _hessians: list[Symmetric] | None = None
    _facts: tuple[object, dict[str, Any]] | None = None

    def __init__(self, f: Smooth, x: Array, arguments: list[Array]) -> None:
        self.f, self.x, self.arguments = f, x, arguments
        self.value = 0.0 if f.linear is None else float(f.linear @ x)
        self.magnitude = abs(self.value)  # of the parts that may cancel in `value`
        self.slopes: list[Array] = []  # ∇φᵢ at each argument
        for term, z in zip(f.terms, arguments, strict=True):
            value, slope = term.function.value_and_gradient(z)
            self.value += value
            self.magnitude += abs(value) + abs(float(slope @ z))
            self.slopes.append(slope)

    @property
    def gradient(self) -> Array:
        """∇f(x) = Σ Aᵢᵀ∇φᵢ + c."""
        if self._gradient is None:
            total = self.f.linear
            for term, slope in zip(self.f.terms, self.slopes, strict=True):
                part = term.operator.rmatvec(slope)
                total = part if total is None else total + part
            self._gradient = np.zeros(self.f.size) if total is None else total
        return self._gradient

    @property
    def hessians(self) -> list[Symmetric]:
        """∇²φᵢ at each argument."""
        if self._hessians is None:
            pairs = zip(self.f.terms, self.arguments, strict=True)
            self._hessians = [term.function.hessian(z) for term, z in pairs]
        return self._hessians

    def facts_of(self, owner: object) -> dict[str, Any]:
        """Where `owner` may keep what it has worked out here, until another owner asks."""
        if self._facts is None or self._facts[0] is not owner:
            self._facts = owner, {}
        return self._facts[1]

    def toward(self, other: Point, share: float) -> Point:
        """f at x + share·(other.x − x), with no product."""
        pairs = zip(self.arguments, other.arguments, strict=True)
        arguments = [z + share * (far - z) for z, far in pairs]
        return Point(self.f, self.x + share * (other.x - self.x), arguments)

    def bregman_to(self, other: Point) -> float:
        """f(x⁺) − f(x) − ∇f(x)ᵀ(x⁺ − x) by the trapezoid rule, which subtracts no objectives."""
        parts = zip(self.arguments, other.arguments, self.slopes, other.slopes, strict=True)
        return 0.5 * sum(float((z1 - z0) @ (s1 - s0)) for z0, z1, s0, s1 in parts)
