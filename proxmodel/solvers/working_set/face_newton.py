"""A Newton step on the face of g that the gradient steps have found.

On a face g is smooth, and for ℓ1, bounds and the simplex it is linear, so one factorisation gives
the exact minimiser there. An entry that reaches a kink on the way is pinned, and the step is
corrected by a Schur complement with the same factorisation. Without a Gram matrix, conjugate
gradients give the direction, and the step is clipped to the face.
"""

from __future__ import annotations

import numpy as np

from proxmodel.composite import Face
from proxmodel.linalg.cholesky import Cholesky, least_shift
from proxmodel.linalg.columns import ByColumns
from proxmodel.linalg.conjugate_gradient import conjugate_gradient
from proxmodel.linalg.gram import Scratch
from proxmodel.linops import Array, Diagonal, Explicit, Symmetric
from proxmodel.objective.separable import Separable
from proxmodel.solvers.monitor import Budget

_MAX_PRODUCTS = 100
_LEAST_SHARE, _LARGEST_SHARE = 1e-3, 0.2  # of the residual, that conjugate gradients may leave
_FACTOR_WORK = 2000  # n³ for each stored value, at which a factor costs about that many products


def newton_step(
    hessian: Symmetric,
    gradient: Array,
    x: Array,
    g: Separable,
    metric: Array,
    budget: Budget,
    enough: float = 0.0,
) -> tuple[Array, Array] | None:
    """A better point of the quadratic model plus g, and the model's gradient there; or None.

    Conjugate gradients stop once the residual is down to `enough`.
    """
    face = g.face(x)
    free = np.flatnonzero(face.free)
    if len(free) == 0:
        return None
    budget.iterations += 1
    slope = gradient[free] + face.gradient[free]
    if (block := _written_out(hessian, free)) is not None:
        target = _by_factorisation(block, slope, x, face, free, metric)
    else:
        share = enough / float(slope @ (slope / metric[free]) or np.inf) ** 0.5
        share = min(max(share, _LEAST_SHARE), _LARGEST_SHARE)
        target = x[free] + _by_products(hessian, slope, face, free, metric, budget, share)

    is_exact = face.hessian is None and block is not None
    return _accept(hessian, gradient, x, g, face, target, metric, 1 if is_exact else 6)


def predicted_step(
    hessian: Symmetric, gradient: Array, x: Array, g: Separable, metric: Array, trend: Array
) -> tuple[Array, Array] | None:
    """The same within the span of the rows of `trend`: how the last few solutions moved."""
    face = g.face(x)
    directions = trend * face.free
    images = np.array([hessian.apply(d) for d in directions])
    if face.hessian is not None:
        images += [face.hessian.apply(d) for d in directions]
    matrix = directions @ images.T
    if not (matrix.diagonal() > 0).all():
        return None
    shares = Cholesky(matrix, shift=1e-6).solve(directions @ -(gradient + face.gradient))
    return _accept(hessian, gradient, x, g, face, (x + shares @ directions)[face.free], metric, 1)


def _accept(
    hessian: Symmetric,
    gradient: Array,
    x: Array,
    g: Separable,
    face: Face,
    target: Array,
    metric: Array,
    tries: int,
) -> tuple[Array, Array] | None:
    """Move the free entries toward `target`, if that lowers the model."""
    free, g_value = np.flatnonzero(face.free), g.value(x)
    for _ in range(tries):
        trial = x.copy()
        trial[free] = np.clip(target, face.lower[free], face.upper[free])
        if _leaves_domain(g, trial, metric):
            trial = g.domain.prox(trial, metric)
        change = hessian.apply(trial - x)
        gain = float((gradient + change / 2) @ (trial - x)) + g.value(trial) - g_value
        if gain <= 1e-14 * (abs(g_value) + float(np.abs(gradient) @ np.abs(x))):
            return trial, gradient + change
        target = x[free] + (target - x[free]) / 3
    return None


def _written_out(hessian: Symmetric, free: Array) -> Array | None:
    """H on the free entries, as a new matrix; None if products are cheaper than its factor."""
    if isinstance(hessian, Explicit):
        return Scratch().submatrix("face", hessian.array, free)
    return hessian.block(free) if is_factorable(hessian, len(free)) else None


def is_factorable(hessian: Symmetric, count: int) -> bool:
    """Whether that many of a Hessian's columns are better factorised than multiplied with."""
    return isinstance(hessian, ByColumns) and count**3 <= _FACTOR_WORK * hessian.nonzeros


def _by_factorisation(
    gram: Array, slope: Array, x: Array, face: Face, free: Array, metric: Array
) -> Array:
    matrix = gram.astype(float, copy=False)
    if face.hessian is not None:
        matrix += face.hessian.block(free)
    factor = Cholesky(matrix, np.maximum(metric[free], matrix.diagonal()), least_shift(gram.dtype))
    normals = None if face.normals is None else face.normals[:, free]
    return _walk(factor, slope, x[free], face.lower[free], face.upper[free], normals)


def _by_products(
    hessian: Symmetric,
    slope: Array,
    face: Face,
    free: Array,
    metric: Array,
    budget: Budget,
    share: float = _LEAST_SHARE,
) -> Array:
    """The Newton direction by conjugate gradients, for a face with no linear constraints."""

    parts = [h.principal(free) for h in (hessian, face.hessian) if h is not None]

    def product(d: Array) -> Array:
        return sum(part.apply(d) for part in parts)  # type: ignore[return-value]

    # A small group is very stiff across its own direction and not along it: no diagonal has that.
    inverse: Symmetric = Diagonal(1 / metric)
    if face.hessian is not None:
        inverse = face.hessian.resolvent(metric).congruent(metric**-0.5)
    allowed = min(_MAX_PRODUCTS, budget.left - 1)
    build = hessian.preconditioner if parts == [hessian] else None
    precondition = inverse.principal(free).apply if build is None else build()
    direction, steps = conjugate_gradient(product, -slope, precondition, share, allowed)
    budget.iterations += min(steps, allowed)
    return direction


def _leaves_domain(g: Separable, x: Array, metric: Array) -> bool:
    """Whether x breaks, by more than rounding, a constraint that the face's box does not hold."""
    if all(block.function.labels is None for block in g.domain.blocks):
        return False
    return bool(np.abs(g.domain.prox(x, metric) - x).max() > 1e-13 * np.abs(x).max())


def _walk(
    factor: Cholesky, slope: Array, x: Array, lower: Array, upper: Array, normals: Array | None
) -> Array:
    """Follow the Newton direction from x, pinning each entry that meets its limit."""
    size, count = len(x), 0
    max_pins = 10 + size // 3
    # Rows are M⁻¹a for the constraints aᵀd = 0 so far, orthonormal in the inner product of M.
    basis = np.empty((max_pins + (0 if normals is None else len(normals)), size))
    direction = -factor.solve(slope)

    def constrain(normal: Array) -> None:
        nonlocal count, direction
        response = factor.solve(normal)
        response -= (basis[:count] @ normal) @ basis[:count]
        if (stiffness := float(response @ normal)) > 0:
            basis[count] = response / stiffness**0.5
            direction = direction - response * (float(direction @ normal) / stiffness)
            count += 1

    for normal in () if normals is None else normals:
        constrain(normal)
    pinned = np.zeros(size, bool)
    for _ in range(max_pins):
        limit = np.where(direction > 0, upper, lower)
        room = np.abs((limit - x) / direction)
        room[direction == 0] = np.inf
        blocking = int(room.argmin())
        if not room[blocking] < 1:
            return x + direction
        x = np.clip(x + room[blocking] * direction, lower, upper)
        x[blocking], pinned[blocking] = limit[blocking], True
        direction *= 1 - room[blocking]
        unit = np.zeros(size)
        unit[blocking] = 1.0
        constrain(unit)
        direction[pinned] = 0.0
    return x
