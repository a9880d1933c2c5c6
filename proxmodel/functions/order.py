"""Functions of the largest entries: the ℓ∞ norm, its dual ℓ1 ball, top-k sums and sorted sums."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from proxmodel.composite import Face, Formula, Function
from proxmodel.cones import ConeBuilder, Linear, NoConeForm
from proxmodel.functions.budget import Budget
from proxmodel.functions.calculus import Conjugate
from proxmodel.functions.chain import Chain
from proxmodel.functions.euclidean import Ball
from proxmodel.functions.families import Blockwise
from proxmodel.functions.monotone import monotone_fit
from proxmodel.functions.piecewise import Piecewise
from proxmodel.linops import Array, BlockRankOne, Symmetric
from proxmodel.pools import Pooled, Pools

_MAX_SORTING_VARIABLES = 2_000_000  # a sorted sum needs one for each entry and distinct weight


class L1Ball(Blockwise):
    """The indicator of ‖zⱼ‖₁ ≤ rⱼ for every block: a budget on the magnitudes."""

    name = "ℓ1 ball"
    formula = Formula("I(‖zⱼ‖₁ ≤ rⱼ)", r"I(\|z_j\|_1 \le r_j)")
    prox_formula = Formula(
        "sign(vᵢ) max(|vᵢ| − ν/uᵢ, 0), with the least ν ≥ 0 such that ‖zⱼ‖₁ ≤ rⱼ",
        r"\operatorname{sign}(v_i) \max(|v_i| - \nu/u_i, 0),\ \nu \ge 0 : \|z_j\|_1 \le r_j",
    )
    is_indicator = True
    minimum = 0.0

    def __init__(self, labels: Array, radii: float | Array = 1.0) -> None:
        super().__init__(labels, radii)
        self.radii = self.weights

    @cached_property
    def magnitudes(self) -> Budget:
        """The set that |z| lies in."""
        return Budget(Piecewise.box(self.size, 0.0, np.inf), self.labels, 1.0, -np.inf, self.radii)

    def values(self, z: Array) -> Array:
        return np.zeros(self.blocks.count)

    def prox(self, v: Array, u: Array) -> Array:
        return np.sign(v) * self.magnitudes.prox(np.abs(v), u) + 0.0

    def prox_jacobian(self, v: Array, u: Array, p: Array) -> BlockRankOne:
        inside = self.blocks.sum(np.abs(v)) < self.radii
        w = np.sign(p) / np.sqrt(u)
        length = self.blocks.sum(w * w)
        c = np.where(inside, 0.0, -1 / np.where(length > 0, length, np.inf))
        return BlockRankOne(((p != 0) | inside[self.labels]).astype(float), w, self.labels, c)

    def conjugate(self, s: Array) -> float:
        norms = self.blocks.max(np.abs(s))
        return float(self.radii[norms > 0] @ norms[norms > 0])

    def recession(self) -> Function:
        return Ball(self.labels, self.radii).recession()

    def cone_form(self, cones: ConeBuilder, z: Linear) -> Linear:
        magnitudes = 2 * cones.positive_part(z) - z
        cones.between(-np.inf, magnitudes.sum(self.labels), self.radii)
        return Linear.constant(self.blocks.count)


class MaxAbs(Blockwise):
    """Σ λⱼ‖zⱼ‖∞, the conjugate of the ℓ1 balls of radius λⱼ."""

    name = "ℓ∞ norm"
    formula = Formula("Σ λⱼ‖zⱼ‖∞", r"\sum_j \lambda_j \|z_j\|_\infty")
    prox_formula = Formula(
        "clip(vᵢ, −ν, ν), with the least ν ≥ 0 such that Σ uᵢ max(|vᵢ| − ν, 0) ≤ λⱼ",
        r"\operatorname{clip}(v_i, -\nu, \nu),\ \nu : \sum_i u_i (|v_i| - \nu)_+ \le \lambda_j",
    )
    is_homogeneous = True
    minimum = 0.0

    @cached_property
    def dual(self) -> L1Ball:
        """The conjugate."""
        return L1Ball(self.labels, self.weights)

    def values(self, z: Array) -> Array:
        return self.weights * self.blocks.max(np.abs(z))

    def prox(self, v: Array, u: Array) -> Array:
        # Moreau's identity, written in the dual's multiplier so that ties are exact.
        nu = self.dual.magnitudes.solve(u * np.abs(v), 1 / u)[1]
        nu = np.where(self.weights > 0, nu, np.inf)[self.labels]
        return np.minimum(np.maximum(v, -nu), nu) + 0.0

    def prox_jacobian(self, v: Array, u: Array, p: Array) -> Symmetric:
        return Conjugate(self.dual).prox_jacobian(v, u, p)

    def cone_form(self, cones: ConeBuilder, z: Linear) -> Linear:
        t = cones.variables(self.blocks.count)
        cones.nonneg(t[self.labels] - z)
        cones.nonneg(t[self.labels] + z)
        return t * self.weights


class SumLargest(Blockwise):
    """Σ λⱼ (the sum of the kⱼ largest entries of zⱼ), the conjugate of a capped simplex."""

    name = "sum of the largest entries"
    formula = Formula("Σ λⱼ (z₍₁₎ + … + z₍ₖ₎)", r"\sum_j \lambda_j (z_{[1]} + \dots + z_{[k]})")
    prox_formula = Formula(
        "clip(ν, vᵢ − λⱼ/uᵢ, vᵢ), with ν such that Σ uᵢ(vᵢ − zᵢ) = kλⱼ",
        r"\operatorname{clip}(\nu, v_i - \lambda_j/u_i, v_i),\ "
        r"\nu : \sum_i u_i(v_i - z_i) = k\lambda_j",
    )
    is_homogeneous = True

    def __init__(self, labels: Array, weights: float | Array = 1.0, k: float | Array = 1.0) -> None:
        super().__init__(labels, weights, k)
        self.k = np.minimum(self.columns[1], self.blocks.sizes)

    @cached_property
    def dual(self) -> Budget:
        """The conjugate."""
        caps, total = (
            Piecewise.box(self.size, 0.0, self.weights[self.labels]),
            self.k * self.weights,
        )
        return Budget(caps, self.labels, 1.0, total, total)

    def values(self, z: Array) -> Array:
        if (self.k == 1).all():
            return self.weights * self.blocks.max(z)
        order = np.lexsort((-z, self.labels))
        owner = self.labels[order]
        shares = np.empty(self.size)
        ranks = np.arange(self.size) - np.searchsorted(owner, owner)
        shares[order] = np.clip(self.k[owner] - ranks, 0.0, 1.0)
        return self.weights * self.blocks.sum(shares * z)

    def prox(self, v: Array, u: Array) -> Array:
        # Moreau's identity, written in the dual's multiplier so that ties are exact.
        nu = self.dual.solve(u * v, 1 / u)[1][self.labels]
        return np.maximum(np.minimum(v, nu), v - self.weights[self.labels] / u)

    def prox_jacobian(self, v: Array, u: Array, p: Array) -> Symmetric:
        return Conjugate(self.dual).prox_jacobian(v, u, p)

    def cone_form(self, cones: ConeBuilder, z: Linear) -> Linear:
        # The least of kt + Σ max(zᵢ − t, 0) over t, which is the k-th largest entry.
        t = cones.variables(self.blocks.count)
        if (self.k <= 1).all():
            cones.nonneg(t[self.labels] - z)
            return t * (self.k * self.weights)
        above = cones.positive_part(z - t[self.labels]).sum(self.labels)
        return (t * self.k + above) * self.weights


class SortedSum(Pooled):
    """Σ w₍ᵢ₎z₍ᵢ₎ with both sorted alike; of |z| if `absolute` (sorted ℓ1), which needs w ≥ 0."""

    name = "sorted sum"
    formula = Formula("Σ w₍ᵢ₎z₍ᵢ₎", r"\sum_i w_{[i]} z_{[i]}")
    prox_formula = Formula(
        "the monotone fit to v₍ᵢ₎ − w₍ᵢ₎/u, put back in the order of v",
        r"\operatorname{isotonic}(v_{[i]} - w_{[i]}/u)",
    )
    has_prox = is_homogeneous = True

    def __init__(self, weights: Array, absolute: bool = False) -> None:
        self.weights, self.absolute = np.sort(np.asarray(weights, float), axis=None), absolute
        self.size = len(self.weights)
        self.labels = self.ties = np.zeros(self.size, np.intp)
        if absolute:
            self.name, self.minimum, self.can_rest = "sorted ℓ1 norm", 0.0, True
            self.formula = Formula("Σ w₍ᵢ₎|z|₍ᵢ₎", r"\sum_i w_{[i]} |z|_{[i]}")

    def values(self, z: Array) -> Array:
        return np.array([self.weights @ np.sort(np.abs(z) if self.absolute else z)])

    def scaled(self, weight: float) -> SortedSum:
        return SortedSum(weight * self.weights, self.absolute)

    def prox(self, v: Array, u: Array) -> Array:
        keys = np.abs(v) if self.absolute else v
        order, z = np.argsort(keys), np.empty(self.size)
        z[order] = monotone_fit(keys[order] - self.weights / u)
        return np.sign(v) * np.maximum(z, 0.0) + 0.0 if self.absolute else z

    def pools(self, z: Array) -> Pools:
        signs = np.where(z < 0, -1.0, 1.0) if self.absolute else np.ones(self.size)
        keys, labels, gradient = signs * z, np.zeros(self.size, np.intp), np.empty(self.size)
        order, far = np.argsort(keys), np.full(self.size, np.inf)
        labels[order[1:]], gradient[order] = np.cumsum(np.diff(keys[order]) > 0), self.weights
        face = Face(np.ones(self.size, bool), gradient, -far, far)
        if self.absolute:
            ends = np.where(z < 0, -far, 0.0), np.where(z < 0, 0.0, far)
            face = Face(z != 0, signs * gradient, *ends)
        below = np.arange(labels[order[-1]])
        return Pools(face, labels, signs, below + 1, below)

    def free(self, z: Array) -> Array:
        return z != 0

    def restrict(self, entries: Array, z: Array | None = None) -> SortedSum:
        return SortedSum(self.weights[self.size - len(entries) :], self.absolute)  # zeros come last

    def violation(self, z: Array, w: Array) -> Array:
        # Each pool owns a run of the weights, and can bear any average of their shuffles.
        scores, zeros, others = np.zeros(self.size), np.flatnonzero(z == 0), np.flatnonzero(z)
        count, zeros = len(zeros), zeros[np.abs(w[zeros]) > self.weights[0]]
        zeros = zeros[np.argsort(np.abs(w[zeros]))]
        excess = np.abs(w[zeros]) - self.weights[count - len(zeros) : count]
        scores[zeros] = np.maximum(monotone_fit(excess), 0.0)
        scores[zeros] *= np.abs(w[zeros] / w[zeros[-1:]])  # among equals, the strongest go first
        if len(others):
            sizes, outward = np.abs(z[others]), w[others] * np.sign(z[others])
            order = np.lexsort((outward, sizes))
            in_pools = Chain(len(others), np.where(np.diff(sizes[order]) > 0, 0.0, -np.inf), 0.0)
            excess = outward[order] - self.weights[count:]
            scores[others[order]] = np.abs(in_pools.prox(excess, np.ones(len(others))))
        return scores

    def prox_jacobian(self, v: Array, u: Array, p: Array) -> Symmetric:
        keys, signs = (np.abs(p), np.sign(p)) if self.absolute else (p, np.ones(self.size))
        _, pools, sizes = np.unique(keys, return_inverse=True, return_counts=True)
        alone = (sizes == 1)[pools] * signs**2
        return BlockRankOne(alone, signs, pools, (sizes > 1) / sizes)

    def cone_form(self, cones: ConeBuilder, z: Linear) -> Linear:
        # The least weight counts for every entry, and each rise for the k entries from there on.
        rises = np.diff(self.weights)
        steps = np.flatnonzero(rises)
        if len(steps) * self.size > _MAX_SORTING_VARIABLES:
            raise NoConeForm(
                f"the cone form of a {self.name} of {self.size:,} entries is too large"
            )
        z = 2 * cones.positive_part(z) - z if self.absolute else z
        total = z.sum() * self.weights[0]
        if len(steps) == 0:
            return total
        labels, entries = np.divmod(np.arange(len(steps) * self.size), self.size)
        sums = SumLargest(labels, rises[steps], self.size - 1.0 - steps)
        return total + sums.cone_form(cones, z[entries]).sum()
