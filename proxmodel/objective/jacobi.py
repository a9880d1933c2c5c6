"""The Jacobi metric: the diagonal of ∇²f, made positive where f has no curvature."""

from __future__ import annotations

import numpy as np

from proxmodel.linops import Array, Diagonal, Gather, Symmetric
from proxmodel.objective.separable import Separable
from proxmodel.objective.smooth import Point

_NO_CURVATURE = 1e-200  # a diagonal below this would overflow when it divides a gradient
_IDLE = 1e-8  # an entry on which nothing acts gets this share of the softest other's metric


def row_curvatures(point: Point, magnitude: float, damping: float = 1.0) -> list[Symmetric]:
    """Each ∇²φᵢ, raised on rows that have a slope but next to no curvature, as Huber's tails.

    With curvature slope²/magnitude, a step on one row changes F by about its own size.
    """
    hessians = [hessian.damped(damping) for hessian in point.hessians]
    for i, (term, slope) in enumerate(zip(point.f.terms, point.slopes, strict=True)):
        hessian = hessians[i]
        if isinstance(hessian, Diagonal) and not term.function.is_quadratic and magnitude > 0:
            hessians[i] = Diagonal(np.maximum(hessian.d, slope * (slope * (damping / magnitude))))
    return hessians


def sure_curvature(point: Point) -> Array | None:
    """μ ≥ 0 with ∇²f ⪰ diag(μ) everywhere, from squares of entries."""
    ridges = [
        term.operator.column_squares(hessian.d)
        for term, z in zip(point.f.terms, point.arguments, strict=True)
        if term.function.is_quadratic
        and isinstance(term.operator, Gather)
        and isinstance(hessian := term.function.hessian(z), Diagonal)
    ]
    return sum(ridges[1:], start=ridges[0]) if ridges else None


def full_metric(point: Point, g: Separable) -> Array:
    """The Jacobi metric on every entry."""
    magnitude, diagonal = point.magnitude + abs(g.value(point.x)), np.zeros(g.size)
    for term, hessian in zip(point.f.terms, row_curvatures(point, magnitude), strict=True):
        diagonal += term.operator.column_squares(hessian.diagonal())
    return g.tie(jacobi_metric(diagonal, point.gradient, magnitude))


def jacobi_metric(diagonal: Array, gradient: Array, magnitude: float) -> Array:
    """The Hessian's diagonal, made positive in the right units where f has no curvature."""
    if diagonal.min(initial=np.inf) > _NO_CURVATURE:
        return diagonal
    # A step in this metric changes the objective by about its own size.
    metric = np.where(diagonal > _NO_CURVATURE, diagonal, gradient**2 / (magnitude or np.inf))
    known = metric > _NO_CURVATURE
    return np.where(
        known, metric, _IDLE * metric[known].min() if known.any() else _NO_CURVATURE**0.25
    )
