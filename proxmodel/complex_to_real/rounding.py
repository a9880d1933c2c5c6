"""Find the rows of complex equations that hold nothing but rounding.

For a Hermitian X, the imaginary half of aᴴXa = b reads 0 = 0, but its coefficients come out near
1e-16. A real row has no scale, so the solvers would take that for an equation. Here the complex
terms that the entry is a sum of still give it one.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from proxmodel.expressions import Expression, Parameter, Variable
from proxmodel.expressions.arithmetic import Multiply
from proxmodel.expressions.data import Data, as_dense
from proxmodel.expressions.leaves import trusted
from proxmodel.expressions.traverse import evaluate
from proxmodel.linops import Array

_NOISE = 1e-13  # beside the terms: what a few products of float64 matrices leave
_ROUNDINGS = 16  # the same, in units of rounding, for data that arrived in lower precision
_FAR = 2.0**80  # at points of this size the offsets vanish beside the linear part
_PROBES = 3  # so that no entry is small at all of them by chance


def without_noise(
    lhs: Expression, rhs: Expression, terms: Sequence[Expression]
) -> tuple[Expression, Expression]:
    """The sides, with zeros where they are only rounding beside the `terms`. All are stacked."""
    excess = lhs - rhs
    if excess.parametric:
        mask: Expression = _Mask(excess, terms)
    elif (noise := _noise(excess, terms)).any():
        mask = trusted(1.0 - noise)
    else:
        return lhs, rhs
    return Multiply(mask, lhs), Multiply(mask, rhs)


class _Mask(Parameter):
    """0 where the equation is only rounding at the parameters' present values, and else 1."""

    def __init__(self, excess: Expression, terms: Sequence[Expression]) -> None:
        super().__init__(excess.shape, "mask", np.ones(excess.shape))
        self._excess, self._terms, self._sources = excess, terms, excess.parameters()
        self._seen: list[int] = []

    def refresh(self) -> None:
        for source in self._sources:
            source.refresh()
        versions = [source.version for source in self._sources]
        if versions != self._seen and all(source.data is not None for source in self._sources):
            self._seen, mask = versions, 1.0 - _noise(self._excess, self._terms)
            if self.data is None or not np.array_equal(mask, self.data.value):
                self.data, self.version = Data(mask), self.version + 1


def _noise(excess: Expression, terms: Sequence[Expression]) -> Array:
    """Which rows are negligible beside the terms of their entry, and not zero already."""
    data, variables = [*excess.constants(), *excess.parameters()], excess.variables()
    share = max([_NOISE, *(_ROUNDINGS * leaf.data.epsilon for leaf in data)])
    roots, origin = [excess, *terms], {x: np.zeros(x.shape) for x in variables}
    at_origin = [as_dense(value) for value in evaluate(roots, origin)]

    def response(moved: Collection[Variable]) -> tuple[Array, Array]:
        """The size of each row's linear part in these variables, and that of its entry's terms."""
        rng, rows, entries = np.random.default_rng(0), np.zeros(excess.shape), np.zeros(())
        for _ in range(_PROBES):
            far = evaluate(roots, origin | {x: _far_point(x, rng) for x in moved})
            changes = [(as_dense(a) - b) / _FAR for a, b in zip(far, at_origin, strict=True)]
            rows, entries = np.maximum(rows, np.abs(changes[0])), _largest(changes, entries)
        return rows, entries

    (slopes, sizes), offsets = response(variables), np.abs(at_origin[0])
    noise = (slopes <= share * sizes) & (offsets <= share * _largest(at_origin, sizes))
    noise &= slopes + offsets > 0
    for variable in variables if len(variables) > 1 and noise.any() else ():
        slopes, sizes = response([variable])  # each may have units of its own
        noise &= slopes <= share * sizes
    return noise


def _far_point(x: Variable, rng: Any) -> Array:
    return x.reader(0, x.stored_size).matvec(rng.normal(0, _FAR, x.stored_size)).reshape(x.shape)


def _largest(stacked: Sequence[Array], least: Array) -> Array:
    """For each entry, the largest of either part of any of these."""
    for value in stacked:
        least = np.maximum(least, np.abs(value).max(axis=0))
    return least
