"""Sums whose prox is one prox after another.

prox_{ψ+φ} = prox_φ ∘ prox_ψ holds when ∂ψ(y) ⊆ ∂ψ(prox_φ(y)) for every y: the force that the
first stage exerted is then still available at the final point. `canonicalize.fuse` checks that.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from proxmodel.composite import Face, Formula, Function, KernelForm, Term
from proxmodel.cones import ConeBuilder, Linear
from proxmodel.functions.euclidean import GroupNorm
from proxmodel.functions.partition import ratio
from proxmodel.functions.piecewise import Piecewise
from proxmodel.linops import Array, BlockRankOne, Gather, Symmetric, compose
from proxmodel.pools import Pooled, Pools, pools_of

_SOFT = 1e-9  # a metric in which an error in z hardly moves the forces


class Stage(NamedTuple):
    """A function of some of the entries."""

    function: Function
    entries: Array


class Fused(Pooled):
    """The sum of its stages. A stage that a later one overlaps is positively homogeneous."""

    has_prox = True

    def __init__(self, size: int, stages: Sequence[Stage], ties: Array | None = None) -> None:
        self.size, self.stages, self.ties = size, stages, ties
        self.labels = np.zeros(size, np.intp)
        functions = [stage.function for stage in stages]
        self.is_indicator = all(function.is_indicator for function in functions)
        self.is_homogeneous = all(function.is_homogeneous for function in functions)
        self.minimum = sum(function.minimum for function in functions)
        distinct = list({function.name: function for function in functions}.values())
        self.name = " + ".join(function.name for function in distinct)
        self.formula = _joined([function.formula for function in distinct], " + ", " + ")
        self.prox_formula = _joined(
            [function.prox_formula for function in distinct], "; then ", r"\text{; then }"
        )

    def values(self, z: Array) -> Array:
        return np.array([sum(function.value(z[index]) for function, index in self.stages)], float)

    def _each(self, change: Callable[[Function], Function | None]) -> list[Stage]:
        changed = [(change(function), index) for function, index in self.stages]
        return [Stage(function, index) for function, index in changed if function is not None]

    def scaled(self, weight: float) -> Fused:
        return Fused(self.size, self._each(lambda function: function.scaled(weight)), self.ties)

    def prox(self, v: Array, u: Array) -> Array:
        z = v.copy()
        for function, index in self.stages:
            z[index] = function.prox(z[index], u[index])
        return z

    def pools(self, z: Array) -> Pools | None:
        # One stage may pool all the entries, while the others are entrywise.
        if [len(index) for f, index in self.stages if f.labels is not None] != [self.size]:
            return None
        far = np.full(self.size, np.inf)
        face = Face(np.ones(self.size, bool), np.zeros(self.size), -far, far)
        for function, index in self.stages:
            if (own := pools_of(function, z[index])) is None:
                return None
            face.free[index] &= own.face.free
            face.gradient[index] += own.face.gradient
            face.lower[index] = np.maximum(face.lower[index], own.face.lower)
            face.upper[index] = np.minimum(face.upper[index], own.face.upper)
            if function.labels is not None:
                place = np.argsort(index)
                pools = Pools(face, own.labels[place], own.signs[place], own.above, own.below)
        return pools

    def pieces(self) -> Sequence[Term]:
        terms = []
        for function, index in self.stages:
            gather, parts = Gather(index, self.size), function.pieces()
            if parts is None:
                terms.append(Term(function, gather, np.zeros(len(index))))
            else:
                terms += [Term(t.function, compose(t.operator, gather), t.offset) for t in parts]
        return terms

    def shares(self, z: Array, slope: Array) -> Sequence[Array] | None:
        # z is the prox of z + slope/u, and each stage of that prox shows the force that it exerts.
        u = _SOFT * (np.abs(slope).max() or 1.0) / (np.abs(z).max() or 1.0)
        point, shares = z + slope / u, list[Array]()
        for function, index in self.stages:
            before = point[index]
            point[index] = function.prox(before, np.full(len(index), u))
            force = u * (before - point[index])
            own = [force] if function.pieces() is None else function.shares(z[index], force)
            if own is None:
                return None
            shares += own
        return shares

    def conjugate(self, s: Array) -> float:
        # Each homogeneous stage absorbs the nearest force that it can, at no cost.
        rest, total = s.copy(), 0.0
        for function, index in self.stages:
            if function.is_homogeneous:
                rest[index] = function.prox(rest[index], np.ones(len(index)))
            else:
                total += function.conjugate(rest[index])
        return total

    def domain(self) -> Function | None:
        stages = self._each(lambda function: function.domain())
        return Fused(self.size, stages, self.ties) if stages else None

    def recession(self) -> Function | None:
        stages = self._each(lambda function: function.recession())
        return Fused(self.size, stages, self.ties) if len(stages) == len(self.stages) else None


def _joined(formulas: Sequence[Formula], text: str, latex: str) -> Formula:
    return Formula(text.join(f.text for f in formulas), latex.join(f.latex for f in formulas))


class SparseGroupNorm(Function):
    """ψ(z) + Σ λⱼ‖zⱼ‖₂ for a positively homogeneous entrywise ψ, such as ℓ1 or z ≥ 0."""

    has_prox = has_faces = is_homogeneous = True
    labels: Array

    def __init__(self, entrywise: Piecewise, groups: GroupNorm) -> None:
        self.entrywise, self.groups = entrywise, groups
        self.size, self.labels, self.blocks = groups.size, groups.labels, groups.blocks

    @property
    def staged(self) -> Fused:
        """The same function, as its two stages."""
        every = np.arange(self.size)
        return Fused(self.size, [Stage(self.entrywise, every), Stage(self.groups, every)])

    name = property(lambda self: self.staged.name)  # type: ignore[assignment]
    formula = property(lambda self: self.staged.formula)  # type: ignore[assignment]
    prox_formula = property(lambda self: self.staged.prox_formula)  # type: ignore[assignment]
    minimum = property(lambda self: self.entrywise.minimum)  # type: ignore[assignment]

    def values(self, z: Array) -> Array:
        return self.blocks.sum(self.entrywise.values(z)) + self.groups.values(z)

    def scaled(self, weight: float) -> SparseGroupNorm:
        return SparseGroupNorm(self.entrywise.scaled(weight), self.groups.scaled(weight))

    def prox(self, v: Array, u: Array) -> Array:
        return self.groups.prox(self.entrywise.prox(v, u), u)

    def prox_jacobian(self, v: Array, u: Array, p: Array) -> Symmetric:
        outer = self.groups.prox_jacobian(v, u, p)
        return BlockRankOne(outer.d * self.entrywise.free(p), outer.w, outer.labels, outer.c)

    def domain(self) -> Function | None:
        return self.entrywise.domain()

    def restrict(self, entries: Array, z: Array | None = None) -> SparseGroupNorm:
        return SparseGroupNorm(self.entrywise.restrict(entries), self.groups.restrict(entries))

    def violation(self, z: Array, w: Array) -> Array:
        norms, weights, labels = self.blocks.norm(z), self.groups.weights, self.labels
        each = self.entrywise.violation(z, w - z * ratio(weights, norms)[labels])
        together = np.maximum(self.blocks.norm(each) - weights, 0.0)[labels]
        return np.where((norms == 0)[labels], together * (each > 0), each)

    def face(self, z: Array) -> Face:
        inner, outer = self.entrywise.face(z), self.groups.face(z)
        free, gradient = inner.free & outer.free, inner.gradient + outer.gradient
        return Face(free, gradient, inner.lower, inner.upper, outer.hessian)

    def kernel_form(self) -> KernelForm | None:
        form = self.entrywise.kernel_form()
        return form and KernelForm(*form[:5], *self.groups.kernel_form()[5:])

    @property
    def kind(self) -> Any:
        return SparseGroupNorm

    @classmethod
    def concatenate(cls, functions: Sequence[SparseGroupNorm]) -> SparseGroupNorm:
        return cls(
            Piecewise.concatenate([function.entrywise for function in functions]),
            GroupNorm.concatenate([function.groups for function in functions]),
        )

    def cone_form(self, cones: ConeBuilder, z: Linear) -> Linear:
        entrywise = self.entrywise.cone_form(cones, z).sum(self.labels)
        return entrywise + self.groups.cone_form(cones, z)
