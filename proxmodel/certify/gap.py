"""A true duality gap for f + g, from the gradient at a point and the conjugates of the blocks.

For 0 ≤ t ≤ 1 and w = −∇f(x), convexity gives f(y) ≥ t(f(x) − wᵀ(y − x)) + (1 − t) inf f. So

    F(x) − F* ≤ (1 − t)(f(x) − inf f) + g(x) + g*(tw) − t wᵀx,

and t is the largest value that puts tw in the domain of g*.
"""

from __future__ import annotations

import numpy as np

from proxmodel.certify.tolerances import AS_WRITTEN, EPSILON, ROUNDING
from proxmodel.composite import Function
from proxmodel.linalg.gram import congruence, gram_by_bands
from proxmodel.linops import Array, Diagonal, LinOp, Symmetric
from proxmodel.objective.separable import Separable
from proxmodel.objective.smooth import Point

_MAX_EIGENVALUES = 1500  # unknowns; beyond this the least curvature is too dear to find


def duality_gap(x: Array, force: Array, g: Separable, above_minimum: float, noise: Array) -> float:
    """The gap at x, where −∇f is `force` and f is `above_minimum` over its lower bound.

    A force within `noise` of dom g* is inside it, but for rounding.
    """
    g_value = g.value(x)
    crude = above_minimum + g_value - g.minimum
    crude = crude if crude >= 0 else (0.0 if crude < 0 else np.inf)

    outside = force.copy()  # what is left of the force after projection on dom g*
    t = 1.0
    for block in g.blocks:
        index = block.where
        share, outside[index] = _dual_share(block.function, force[index], noise[index])
        t = min(t, share)
    if t == 0 or (np.abs(outside) > noise).any():
        return crude

    inside = t * (force - outside)
    conjugate = sum(block.function.conjugate(inside[block.where]) for block in g.blocks)
    size = np.abs(x)
    gap = g_value + conjugate - float(inside @ x) + float(np.abs(outside) @ size)
    terms = abs(g_value) + abs(conjugate) + float(np.abs(force) @ size)
    if gap < -AS_WRITTEN * terms:  # no point of dom g* gives that, so this was not one
        return crude
    gap += 4 * EPSILON * terms
    if t < 1:
        gap += (1 - t) * above_minimum
    return max(gap, 0.0) if gap < crude else crude


def _dual_share(function: Function, force: Array, noise: Array) -> tuple[float, Array]:
    """The largest t ≤ 1 with t·force in dom φ*, and the part of the force forgiven as rounding.

    dom φ* is the set of s with sᵀd ≤ φ∞(d) for all d. By Moreau's identity the prox of φ∞ is the
    part of s outside it, and is itself a direction d that breaks the inequality.
    """
    gauge, nothing = function.gauge(force), np.zeros(len(force))
    if gauge is not None and gauge <= 1:
        return 1.0, nothing
    if (recession := function.recession()) is None:
        return 0.0, nothing
    t, ones = 1.0, np.ones(len(force))
    for _ in range(30):
        outside = recession.prox(t * force, ones)
        if t == 1 and (np.abs(outside) <= noise).all():
            return t, outside
        if gauge is not None and gauge < np.inf:
            return (1 - EPSILON) / gauge, nothing
        if (np.abs(outside) <= 8 * EPSILON * t * np.abs(force).max()).all():
            return t, nothing
        heights, pushes = recession.values(outside), force * outside
        if recession.labels is not None:
            pushes = np.bincount(recession.labels, pushes, len(heights))
        # A push against a flat direction cannot be scaled away, only forgiven.
        flat = (pushes > 0) & (heights <= 0)
        if flat.any():
            forgiven = np.where(
                flat if recession.labels is None else flat[recession.labels], outside, 0
            )
            if t < 1 or (np.abs(forgiven) > noise).any():
                return 0.0, nothing
            share, _ = _dual_share(function, force - forgiven, nothing)
            return share, forgiven
        if not (pushes > 0).any():  # then 0 is outside too, as for a maximum, and no t will do
            return 0.0, nothing
        t = min(t * (1 - EPSILON), float((heights[pushes > 0] / pushes[pushes > 0]).min()))
    return 0.0, nothing


def least_curvature(point: Point, entries: Array | slice, metric: Array) -> float:
    """The largest σ ≥ 0 with ∇²f ⪰ σD, where D is `metric` on the `entries` and else diag ∇²f."""
    f, size = point.f, point.f.size
    if not size <= min(_MAX_EIGENVALUES, sum(term.operator.shape[0] for term in f.terms)):
        return 0.0
    pairs = zip(f.terms, point.hessians, strict=True)
    hessian = np.sum([_written_out(term.operator, h) for term, h in pairs], axis=0)
    diagonal = hessian.diagonal().copy()
    diagonal[entries] = metric
    if not (diagonal > 0).all() or not np.isfinite(hessian).all():
        return 0.0
    values = np.linalg.eigvalsh(hessian / np.sqrt(np.outer(diagonal, diagonal)))
    return max(float(values[0] - ROUNDING * values[-1]), 0.0)


def _written_out(operator: LinOp, hessian: Symmetric) -> Array:
    """AᵀHA, without a copy of tall data."""
    if isinstance(hessian, Diagonal) and operator.band(slice(0, 1)) is not None:
        return gram_by_bands(operator, np.arange(operator.shape[1]), hessian.d, np.float64)
    return congruence(operator.matrix(), hessian)
