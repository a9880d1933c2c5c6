"""The prox calculus in a diagonal metric U, as wrappers that serve every function φ.

Scaled       wφ(z)                  prox_{φ,U/w}(v)
Affine       φ(a ∘ (z − c))         c + prox_{φ,U/a²}(a ∘ (v − c))/a
Tilted       φ(z) + cᵀz             prox_{φ,U}(v − U⁻¹c)
Regularized  φ(z) + ½‖z − c‖²_V     prox_{φ,U+V}((U + V)⁻¹(Uv + Vc))
Conjugate    φ*(z)                  v − U⁻¹ prox_{φ,U⁻¹}(Uv)
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from proxmodel import composite
from proxmodel.composite import Face, Formula, Function, Term
from proxmodel.cones import ConeBuilder, Linear
from proxmodel.functions.piecewise import Piecewise
from proxmodel.linops import Array, Gather, Symmetric, compose, filled


class _Rule(Function):
    """A function whose prox is that of `inner`, at another point and in another metric."""

    has_prox = True

    def __init__(self, inner: Function) -> None:
        self.inner, self.size, self.name = inner, inner.size, inner.name
        self.labels, self.ties = inner.labels, inner.ties

    def _pose(self, v: Array, u: Array) -> tuple[Array, Array]:
        """The point and the metric for the inner prox."""
        raise NotImplementedError

    def prox(self, v: Array, u: Array) -> Array:
        return self.inner.prox(*self._pose(v, u))

    def prox_jacobian(self, v: Array, u: Array, p: Array) -> Symmetric:
        return self.inner.prox_jacobian(*self._pose(v, u), p)

    def _plus(self, entrywise: Array) -> Array:
        """Entrywise values as one total a block."""
        return entrywise if self.labels is None else np.bincount(self.labels, entrywise)

    def scaled(self, weight: float) -> Function:
        return Scaled(self, weight)

    def domain(self) -> Function | None:
        return self.inner.domain()


class Scaled(_Rule):
    """weight · φ(z), for a φ that has no weight of its own."""

    def __init__(self, inner: Function, weight: float) -> None:
        super().__init__(inner)
        self.weight, self.minimum = weight, weight * inner.minimum
        self.formula, self.prox_formula = inner.formula, inner.prox_formula
        self.has_prox, self.is_smooth = inner.has_prox, inner.is_smooth
        self.is_quadratic, self.is_indicator = inner.is_quadratic, inner.is_indicator
        self.is_homogeneous = inner.is_homogeneous

    def _pose(self, v: Array, u: Array) -> tuple[Array, Array]:
        return v, u / self.weight

    def values(self, z: Array) -> Array:
        return self.weight * self.inner.values(z)

    def scaled(self, weight: float) -> Function:
        return Scaled(self.inner, weight * self.weight)

    def gradient(self, z: Array) -> Array:
        return self.weight * self.inner.gradient(z)

    def hessian(self, z: Array) -> Symmetric:
        return self.inner.hessian(z).congruent(filled(self.size, np.sqrt(self.weight)))

    def interior_point(self) -> Array | None:
        return self.inner.interior_point()

    def fading(self, z: Array) -> Array | None:
        return self.inner.fading(z)

    def pieces(self) -> Sequence[Term] | None:
        pieces = self.inner.pieces()
        return pieces and [replace(t, function=t.function.scaled(self.weight)) for t in pieces]

    def conjugate(self, s: Array) -> float:
        return self.weight * self.inner.conjugate(s / self.weight)

    def recession(self) -> Function | None:
        recession = self.inner.recession()
        return recession and recession.scaled(self.weight)

    def cone_form(self, cones: ConeBuilder, z: Linear) -> Linear:
        return self.inner.cone_form(cones, z) * self.weight


class Affine(_Rule):
    """φ(scale ∘ (z − centre)). The scale has no zeros, and one magnitude on each of φ's ties."""

    def __init__(self, inner: Function, scale: Array, centre: Array) -> None:
        super().__init__(inner)
        self.scale, self.centre = scale, centre
        self.is_indicator, self.has_faces = inner.is_indicator, inner.has_faces
        self.is_homogeneous = inner.is_homogeneous and not centre.any()
        self.minimum = inner.minimum
        text, latex = inner.formula
        self.formula = Formula(f"{text}, of a(z − c)", latex + r"\text{, of } a \circ (z - c)")
        text, latex = inner.prox_formula
        self.prox_formula = Formula(
            f"c + p/a, where at a(v − c) in the metric u/a², p is {text}",
            r"c + p/a\text{, where at } a \circ (v - c)\text{ in the metric } u/a^2,\ p = " + latex,
        )

    def argument(self, z: Array) -> Array:
        """The point at which φ is taken."""
        return self.scale * (z - self.centre)

    def _pose(self, v: Array, u: Array) -> tuple[Array, Array]:
        return self.argument(v), u / self.scale**2

    def _around(self, inner: Function | None, centre: Array) -> Function | None:
        return inner and Affine(inner, self.scale, centre)

    def values(self, z: Array) -> Array:
        return self.inner.values(self.argument(z))

    def scaled(self, weight: float) -> Function:
        return Affine(self.inner.scaled(weight), self.scale, self.centre)

    def prox(self, v: Array, u: Array) -> Array:
        return self.centre + super().prox(v, u) / self.scale

    def prox_jacobian(self, v: Array, u: Array, p: Array) -> Symmetric:
        # p does not map back exactly onto a kink, so the inner prox is taken again.
        jacobian = super().prox_jacobian(v, u, super().prox(v, u))
        return jacobian if (self.scale > 0).all() else jacobian.congruent(np.sign(self.scale))

    def pieces(self) -> Sequence[Term] | None:
        pieces, stretch = self.inner.pieces(), Gather.window(0, self.size, self.size, self.scale)
        origin = self.argument(np.zeros(self.size))
        if pieces is None:
            return [Term(self.inner, stretch, origin)]
        return [Term(t.function, compose(t.operator, stretch), t.argument(origin)) for t in pieces]

    def shares(self, z: Array, slope: Array) -> Sequence[Array] | None:
        if self.inner.pieces() is None:
            return [slope / self.scale]
        return self.inner.shares(self.argument(z), slope / self.scale)

    def conjugate(self, s: Array) -> float:
        return self.inner.conjugate(s / self.scale) + float(s @ self.centre)

    def tangent(self, anchor: Array, slope: Array) -> tuple[Array, float]:
        slope, height = self.inner.tangent(self.argument(anchor), slope / self.scale)
        return slope * self.scale, height

    def retract(self, z: Array) -> Array:
        argument = self.argument(z)
        return z + (self.inner.retract(argument) - argument) / self.scale

    def shared_sizes(self, z: Array, sizes: Array) -> Array:
        scale = np.abs(self.scale)
        return self.inner.shared_sizes(self.argument(z), (sizes + abs(self.centre)) * scale) / scale

    def domain(self) -> Function | None:
        return self._around(self.inner.domain(), self.centre)

    def recession(self) -> Function | None:
        return self._around(self.inner.recession(), np.zeros(self.size))

    def restrict(self, entries: Array, z: Array | None = None) -> Function:
        inner = self.inner.restrict(entries, None if z is None else self.argument(z))
        return Affine(inner, self.scale[entries], self.centre[entries])

    def violation(self, z: Array, w: Array) -> Array:
        violation, sizes = self.inner.violation(self.argument(z), w / self.scale), self.scale**2
        if self.labels is not None:  # entries that move together keep one score
            sizes = (np.bincount(self.labels, sizes) / np.bincount(self.labels))[self.labels]
        return violation * np.sqrt(sizes)

    def face(self, z: Array) -> Face:
        face, scale = self.inner.face(self.argument(z)), self.scale
        first, second = self.centre + face.lower / scale, self.centre + face.upper / scale
        return Face(
            face.free,
            scale * face.gradient,
            np.minimum(first, second),
            np.maximum(first, second),
            face.hessian and face.hessian.congruent(scale),
            None if face.normals is None else face.normals * scale,
        )

    @property
    def kind(self) -> Any:
        return self.inner.kind and (Affine, self.inner.kind)

    @classmethod
    def concatenate(cls, functions: Sequence[Affine]) -> Affine:
        return cls(
            functions[0].inner.concatenate([function.inner for function in functions]),
            np.concatenate([function.scale for function in functions]),
            np.concatenate([function.centre for function in functions]),
        )

    def cone_form(self, cones: ConeBuilder, z: Linear) -> Linear:
        return self.inner.cone_form(cones, (z - self.centre) * self.scale)


class Tilted(_Rule):
    """φ(z) + linearᵀz."""

    def __init__(self, inner: Function, linear: Array) -> None:
        super().__init__(inner)
        self.linear = linear

    def _pose(self, v: Array, u: Array) -> tuple[Array, Array]:
        return v - self.linear / u, u

    def values(self, z: Array) -> Array:
        return self.inner.values(z) + self._plus(self.linear * z)

    def conjugate(self, s: Array) -> float:
        return self.inner.conjugate(s - self.linear)

    def recession(self) -> Function | None:
        recession = self.inner.recession()
        return recession and Tilted(recession, self.linear)


class Regularized(_Rule):
    """φ(z) + ½ Σ curvatureᵢ(zᵢ − centreᵢ)². The curvature is constant on each of φ's ties."""

    def __init__(self, inner: Function, curvature: Array, centre: Array) -> None:
        super().__init__(inner)
        self.curvature, self.centre, self.minimum = curvature, centre, inner.minimum

    def _pose(self, v: Array, u: Array) -> tuple[Array, Array]:
        total = u + self.curvature
        return (u / total) * v + (self.curvature / total) * self.centre, total

    def values(self, z: Array) -> Array:
        return self.inner.values(z) + self._plus(0.5 * self.curvature * (z - self.centre) ** 2)

    def prox_jacobian(self, v: Array, u: Array, p: Array) -> Symmetric:
        return super().prox_jacobian(v, u, p).congruent(np.sqrt(u / (u + self.curvature)))

    def conjugate(self, s: Array) -> float:
        if not self.curvature.all():
            return np.inf
        z = self.inner.prox(self.centre + s / self.curvature, self.curvature)
        return float(s @ z) - self.value(z)

    def recession(self) -> Function | None:
        return Piecewise.box(self.size, 0.0, 0.0) if self.curvature.all() else None


class Conjugate(composite.Conjugate):
    """φ*, as a function that a model may weigh."""

    def scaled(self, weight: float) -> Function:
        return Scaled(self, weight)
