"""What the weighted functions share: batching, scaling, and the prox of a smooth function."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from proxmodel.composite import Function
from proxmodel.cones import ConeBuilder, Linear, NoConeForm
from proxmodel.functions.partition import Partition, join_labels, ratio
from proxmodel.functions.piecewise import Piecewise
from proxmodel.linalg.precision import EDGE
from proxmodel.linops import Array, Diagonal, Symmetric, filled, repeated
from proxmodel.linops.structural import unrepeated


class Weighted(Function):
    """Σⱼ wⱼ φⱼ(zⱼ), with one weight wⱼ ≥ 0 a block."""

    has_prox = True
    weights: Array

    def reweighted(self, weights: Array) -> Self:
        """The same function with other weights."""
        raise NotImplementedError

    def scaled(self, weight: float) -> Self:
        return self if self.is_indicator else self.reweighted(weight * self.weights)


class Blockwise(Weighted):
    """A weighted sum over labelled blocks. `columns` are the constructor's per-block arguments."""

    labels: Array

    def __init__(self, labels: Array, weights: float | Array = 1.0, *more: float | Array) -> None:
        self.labels, self.size, self.blocks = labels, len(labels), Partition(labels)
        self.columns = [filled(self.blocks.count, column) for column in (weights, *more)]
        self.weights = self.columns[0]

    def reweighted(self, weights: Array) -> Self:
        twin = type(self)(self.labels, weights, *self.columns[1:])
        twin.blocks = self.blocks  # with what it has worked out
        return twin

    def restrict(self, entries: Array, z: Array | None = None) -> Self:
        kept, labels = self.blocks.take(entries)
        return type(self)(labels, *[column[kept] for column in self.columns])

    @property
    def kind(self) -> Any:
        return type(self)

    @classmethod
    def concatenate(cls, functions: Sequence[Self]) -> Self:
        columns = zip(*[function.columns for function in functions], strict=True)
        labels = join_labels([function.blocks for function in functions])
        return cls(labels, *[np.concatenate(column) for column in columns])


class Entrywise(Weighted):
    """Σᵢ wᵢ φ(zᵢ) for a smooth scalar φ. A subclass gives φ, φ′, φ″, its prox and φ*."""

    is_smooth = True
    is_positive_only = False  # whether dom φ is z > 0
    settings: tuple[Any, ...] = ()  # the constructor's arguments after the weights

    def __init__(self, size: int, weights: float | Array = 1.0) -> None:
        self.size, self.weights = size, repeated(size, weights)

    def _value(self, z: Array) -> Array:
        raise NotImplementedError

    def _slope(self, z: Array) -> Array:
        raise NotImplementedError

    def _curvature(self, z: Array) -> Array:
        raise NotImplementedError

    def _prox(self, v: Array, t: Array) -> Array:
        """The root of z + tφ′(z) = v, for t > 0."""
        raise NotImplementedError

    def _conjugate(self, s: Array) -> Array:
        raise NotImplementedError

    def _maximizer(self, s: Array) -> Array:
        """The root of φ′(z) = s, for a φ with `has_smooth_conjugate`; inf if there is none."""
        raise NotImplementedError

    def _weigh(self, unweighted: Array) -> Array:
        """weights · unweighted, where a zero weight cancels an overflow."""
        if (weights := unrepeated(self.weights)).all():
            return weights * unweighted
        return self.weights * np.where(self.weights > 0, unweighted, 0.0)

    def values(self, z: Array) -> Array:
        with np.errstate(all="ignore"):
            values = self._weigh(self._value(z))
        return np.where(z > 0, values, np.inf) if self.is_positive_only else values

    def gradient(self, z: Array) -> Array:
        with np.errstate(all="ignore"):
            return self._weigh(self._slope(z))

    def hessian(self, z: Array) -> Symmetric:
        with np.errstate(all="ignore"):
            return Diagonal(self._weigh(self._curvature(z)))

    def prox(self, v: Array, u: Array) -> Array:
        weighted = self.weights > 0
        with np.errstate(all="ignore"):
            z = np.where(weighted, self._prox(v, np.where(weighted, self.weights / u, 1.0)), v)
        return np.maximum(z, EDGE) if self.is_positive_only else z

    def prox_jacobian(self, v: Array, u: Array, p: Array) -> Symmetric:
        slope = u / (u + self.hessian(p).diagonal())
        return Diagonal(slope * (p > EDGE) if self.is_positive_only else slope)

    def conjugate(self, s: Array) -> float:
        with np.errstate(all="ignore"):
            return float(self._weigh(self._conjugate(ratio(s, self.weights))).sum())

    def maximizer(self, s: Array) -> Array:
        with np.errstate(all="ignore"):
            return self.retract(self._maximizer(s / self.weights))

    def interior_point(self) -> Array | None:
        return np.ones(self.size) if self.is_positive_only else None

    def domain(self) -> Function | None:
        return Piecewise.box(self.size, 0.0, np.inf) if self.is_positive_only else None

    def retract(self, z: Array) -> Array:
        return np.maximum(z, EDGE) if self.is_positive_only else z

    def _wall(self, below: bool, above: bool) -> Piecewise:
        """The recession function of a φ that outgrows every line on those sides."""
        side = 0.0 if unrepeated(self.weights).all() else np.where(self.weights > 0, 0.0, np.inf)
        lower = 0.0 if self.is_positive_only else 0.0 - side if below else -np.inf
        return Piecewise.box(self.size, lower, side if above else np.inf)

    def reweighted(self, weights: Array) -> Self:
        return type(self)(self.size, weights, *self.settings)

    def restrict(self, entries: Array, z: Array | None = None) -> Self:
        return type(self)(len(entries), self.weights[entries], *self.settings)

    @property
    def kind(self) -> Any:
        return (type(self), *self.settings)

    @classmethod
    def concatenate(cls, functions: Sequence[Self]) -> Self:
        weights = np.concatenate([function.weights for function in functions])
        return cls(len(weights), weights, *functions[0].settings)

    def cone_form(self, cones: ConeBuilder, z: Linear) -> Linear:
        if self.weights.all():
            return self._cone_form(cones, z) * self.weights
        if (domain := self.domain()) is not None:
            domain.cone_form(cones, z)
        used = np.flatnonzero(self.weights)
        return self.restrict(used).cone_form(cones, z[used]).sum(used, self.size)

    def _cone_form(self, cones: ConeBuilder, z: Linear) -> Linear:
        """Heights for φ(zᵢ), without the weights."""
        raise NoConeForm(f"{self.name} has no cone form")
