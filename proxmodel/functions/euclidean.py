"""The Euclidean norm of each block, as a penalty Σ λⱼ‖zⱼ‖₂ and as a constraint ‖zⱼ‖₂ ≤ rⱼ.

Both proxes are exact in any diagonal metric: they shrink each entry by a factor that depends on
one number a block, the root of a secular equation.
"""

from __future__ import annotations

import numpy as np

from proxmodel.composite import Face, Formula, Function, KernelForm
from proxmodel.cones import ConeBuilder, Linear
from proxmodel.functions.families import Blockwise
from proxmodel.functions.partition import ratio
from proxmodel.functions.piecewise import KEEP, Piecewise
from proxmodel.functions.roots import secular_root
from proxmodel.linops import Array, BlockRankOne, Symmetric


class GroupNorm(Blockwise):
    """Σ λⱼ‖zⱼ‖₂."""

    name = "group norm"
    formula = Formula("Σ λⱼ‖zⱼ‖₂", r"\sum_j \lambda_j \|z_j\|_2")
    prox_formula = Formula(
        "vᵢ t/(t + λⱼ/uᵢ), with t = ‖zⱼ‖₂; for one u a group, max(1 − λⱼ/(u‖vⱼ‖₂), 0) vⱼ",
        r"v_i\, t/(t + \lambda_j/u_i),\ t = \|z_j\|_2;\quad "
        r"\max(1 - \lambda_j/(u\|v_j\|_2), 0)\, v_j \text{ for one } u",
    )
    is_homogeneous = has_faces = True
    minimum = 0.0

    def values(self, z: Array) -> Array:
        return self.weights * self.blocks.norm(z)

    def prox(self, v: Array, u: Array) -> Array:
        weights = self.weights[self.labels]
        shift = np.where(weights > 0, weights / u, 1.0)
        t = secular_root(v, shift, self.blocks)[self.labels]
        return np.where(weights > 0, v * (t / (t + shift)) + 0.0, v)

    def prox_jacobian(self, v: Array, u: Array, p: Array) -> BlockRankOne:
        # (I + U^-½ ∇²φ U^-½)⁻¹, arranged so that nothing cancels as ‖p‖ → 0.
        norms, labels = self.blocks.norm(p), self.labels
        t, direction = norms[labels], p * ratio(1.0, norms)[labels]
        d = ratio(t, t + self.weights[labels] / u, 1.0)
        w = direction / (t + self.weights[labels] / u + (t == 0)) / np.sqrt(u)
        c = ratio(self.weights, self.blocks.sum(direction * w * np.sqrt(u)))
        return BlockRankOne(d, w, labels, c)

    def secant_jacobian(self, v: Array, u: Array, p: Array, dual: Array) -> Symmetric:
        # Only along each group's own direction, where the norm has no curvature.
        jacobian, norms = self.prox_jacobian(v, u, p), self.blocks.norm(p)
        slack = np.maximum(self.weights - self.blocks.sum(dual * p) * ratio(1.0, norms), 0.0)
        room = norms * self.blocks.sum(u) / self.blocks.sizes + self.weights
        keep = ratio(room - slack, room, 1.0)
        level = self.blocks.sum(jacobian.d) / self.blocks.sizes
        c = jacobian.c * ratio(np.maximum(keep - level, 0.0), 1 - level)
        return BlockRankOne(jacobian.d, jacobian.w, self.labels, c)

    def next_dual(self, dual: Array | None, predicted: Array, slope: Array) -> Array:
        before = 0.0 if dual is None else self.blocks.norm(dual)
        most, norms = self.weights - KEEP * (self.weights - before), self.blocks.norm(predicted)
        return predicted * np.minimum(ratio(most, norms, 1.0), 1.0)[self.labels]

    def violation(self, z: Array, w: Array) -> Array:
        norms, labels = self.blocks.norm(z), self.labels
        distance = self.blocks.norm(w - z * ratio(self.weights, norms)[labels])
        return np.maximum(distance - self.weights * (norms == 0), 0.0)[labels]

    def free(self, z: Array) -> Array:
        return (self.blocks.any(z != 0) | (self.weights == 0))[self.labels]

    def face(self, z: Array) -> Face:
        norms, labels = self.blocks.norm(z), self.labels
        rate, far = ratio(self.weights, norms), np.full(self.size, np.inf)
        hessian = BlockRankOne(rate[labels], z * ratio(1.0, norms)[labels], labels, -rate)
        return Face(self.free(z), z * rate[labels], -far, far, hessian)

    def gauge(self, s: Array) -> float | None:
        return float((self.blocks.norm(s) / self.weights).max()) if self.weights.all() else None

    def conjugate_function(self) -> Ball:
        return Ball(self.labels, self.weights)

    def kernel_form(self) -> KernelForm:
        zero, far = np.zeros(self.size), np.full(self.size, np.inf)
        return KernelForm(zero, zero, zero, -far, far, self.labels, self.weights)

    def cone_form(self, cones: ConeBuilder, z: Linear) -> Linear:
        norms = cones.variables(self.blocks.count)
        cones.second_order(z * (self.weights > 0)[self.labels], self.labels, norms)
        return norms * self.weights


class Ball(Blockwise):
    """The indicator of ‖zⱼ‖₂ ≤ rⱼ for every block."""

    name = "ℓ2 ball"
    formula = Formula("I(‖zⱼ‖₂ ≤ rⱼ)", r"I(\|z_j\|_2 \le r_j)")
    prox_formula = Formula(
        "uᵢvᵢ/(uᵢ + ν), with the least ν ≥ 0 such that ‖zⱼ‖₂ ≤ rⱼ",
        r"u_i v_i/(u_i + \nu),\ \nu \ge 0 : \|z_j\|_2 \le r_j",
    )
    is_indicator = True
    minimum = 0.0

    def __init__(self, labels: Array, radii: float | Array = 1.0) -> None:
        super().__init__(labels, radii)
        self.radii = self.weights

    def values(self, z: Array) -> Array:
        return np.zeros(self.blocks.count)

    def _factors(self, v: Array, u: Array) -> tuple[Array, Array]:
        """p/v for each entry, and ν for each block."""
        inverse = ratio(1.0, self.radii)[self.labels]
        nu = secular_root(u * v * inverse, u, self.blocks)
        return (self.radii > 0)[self.labels] * u / (u + nu[self.labels]), nu

    def prox(self, v: Array, u: Array) -> Array:
        return v * self._factors(v, u)[0] + 0.0

    def prox_jacobian(self, v: Array, u: Array, p: Array) -> BlockRankOne:
        d, nu = self._factors(v, u)
        normal = p / np.sqrt(u)
        c = ratio(-1.0 * (nu > 0), self.blocks.sum(d * normal**2))
        return BlockRankOne(d, d * normal, self.labels, c)

    def conjugate_function(self) -> Function:
        is_finite = np.isfinite(self.radii).all()
        return GroupNorm(self.labels, self.radii) if is_finite else super().conjugate_function()

    def conjugate(self, s: Array) -> float:
        norms = self.blocks.norm(s)
        return float(self.radii[norms > 0] @ norms[norms > 0])

    def recession(self) -> Function:
        side = np.where(np.isinf(self.radii), np.inf, 0.0)[self.labels]
        return Piecewise.box(self.size, 0.0 - side, side)

    def cone_form(self, cones: ConeBuilder, z: Linear) -> Linear:
        entries = np.flatnonzero(np.isfinite(self.radii)[self.labels])
        limited, labels = self.blocks.take(entries)
        cones.second_order(z[entries], labels, self.radii[limited])
        return Linear.constant(self.blocks.count)
