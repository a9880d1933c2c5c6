"""A Newton step on the face of g that the gradient steps have found.

On a face g is smooth, and for ℓ1, bounds and the simplex it is linear, so one factorisation gives
the exact minimiser there. An entry that reaches a kink on the way is pinned, and the step is
corrected by a Schur complement with the same factorisation. Without a Gram matrix, conjugate
gradients give the direction, and the step is clipped to the face.
"""

from __future__ import annotations

import numpy as np

from proxmodel.certify.tolerances import ROUNDING
from proxmodel.composite import Face
from proxmodel.linalg.cholesky import Cholesky, least_shift
from proxmodel.linalg.columns import ByColumns
from proxmodel.linalg.conjugate_gradient import conjugate_gradient
from proxmodel.linalg.gram import Scratch
from proxmodel.linops import Array, Diagonal, Explicit, Symmetric
from proxmodel.objective.separable import Separable
from proxmodel.solvers.monitor import Budget
from proxmodel.solvers.working_set.walk import Limits, walk

_MAX_PRODUCTS, _MAX_LEAPS = 100, 8
_NOISE = 1e-14  # of the terms of the model: a rise below this is rounding
_LEAST_SHARE, _LARGEST_SHARE = 1e-3, 0.2  # of the residual, that conjugate gradients may leave
_ALIGNED = 1e-6  # successive moves along a path differ by little, and rounding decides below this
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
        target = x[free] + _by_products(hessian, slope, free, metric, budget, share)

    is_exact = face.hessian is None and block is not None
    return _accept(hessian, gradient, x, g, face, target, metric, 1 if is_exact else 6)


def leap(
    gram: Array,
    gradient: Array,
    x: Array,
    g: Separable,
    metric: Array,
    target: float,
    budget: Budget,
) -> tuple[Array, Array, float] | None:
    """Semismooth Newton steps: a prox picks a face, and a whole step on it ignores its limits.

    Many entries change sides at once, so a small model is often solved in two or three. Nothing
    makes them converge, so the result is None unless the residual keeps falling to `target`.
    """
    z, slope, last = x, gradient, np.inf
    for _ in range(min(_MAX_LEAPS, budget.left - 1)):
        p = g.prox(z - slope / metric, metric)
        move = p - z
        residual = float(move @ (metric * move)) ** 0.5
        if residual <= target and z is not x:
            accepted = accept_step(Explicit(gram), gradient, x, g, p)
            return accepted and (*accepted, residual)
        face = g.face(p)
        free = face.free.nonzero()[0]
        if not (residual < 2 * last and len(free)) or face.hessian is not None:
            break
        budget.iterations += 1
        rows, slope, last = gram.take(free, axis=0), slope + gram @ move, min(last, residual)
        factor = Cholesky(rows.take(free, axis=1), metric[free])
        step = factor.solve((slope + face.gradient)[free])
        if face.normals is not None:
            normals = face.normals[:, free]
            responses = np.array([factor.solve(normal) for normal in normals])
            step -= Cholesky(responses @ normals.T).solve(normals @ step) @ responses
        z, slope = p.copy(), slope - step @ rows
        z[free] -= step
    return None


def predicted_step(
    hessian: Symmetric,
    gradient: Array,
    x: Array,
    g: Separable,
    metric: Array,
    moves: Array,
    images: Array,
) -> tuple[Array, Array] | None:
    """The same within the span of the last few solutions' `moves`.

    The changes of the gradient that came with them are their `images` under the Hessian.
    """
    face = g.face(x)
    directions = moves * face.free
    curved = images
    if face.hessian is not None:
        curved = images + np.array([face.hessian.apply(d) for d in directions])
    matrix = directions @ curved.T
    if not (matrix.diagonal() > 0).all():
        return None
    shares = Cholesky(matrix, shift=_ALIGNED).solve(directions @ -(gradient + face.gradient))
    aim = x + shares @ moves
    trial = np.where(face.free, np.minimum(np.maximum(aim, face.lower), face.upper), x)
    if _leaves_domain(g, trial, metric):
        trial = g.domain.prox(trial, metric)
    change = shares @ images if np.array_equal(trial, aim) else None
    return accept_step(hessian, gradient, x, g, trial, change)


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
    free = face.free.nonzero()[0]
    for _ in range(tries):
        trial = x.copy()
        trial[free] = np.minimum(np.maximum(target, face.lower[free]), face.upper[free])
        if _leaves_domain(g, trial, metric):
            trial = g.domain.prox(trial, metric)
        if accepted := accept_step(hessian, gradient, x, g, trial):
            return accepted
        target = x[free] + (target - x[free]) / 3
    return None


def accept_step(
    hessian: Symmetric,
    gradient: Array,
    x: Array,
    g: Separable,
    trial: Array,
    change: Array | None = None,
) -> tuple[Array, Array] | None:
    """The trial and the model's gradient there, unless the model is higher there than at x."""
    move, g_value = trial - x, g.value(x)
    change = hessian.apply(move) if change is None else change
    gain = float((gradient + change / 2) @ move) + g.value(trial) - g_value
    if gain <= 0 or gain <= _NOISE * (abs(g_value) + float(np.abs(gradient) @ np.abs(x))):
        return trial, gradient + change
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
    return walk(factor, slope, x[free], Limits(face.lower[free], face.upper[free], normals))


def _by_products(
    hessian: Symmetric,
    slope: Array,
    free: Array,
    metric: Array,
    budget: Budget,
    share: float = _LEAST_SHARE,
) -> Array:
    """The Newton direction by conjugate gradients, for a flat face with no linear constraints."""
    part, allowed = hessian.principal(free), min(_MAX_PRODUCTS, budget.left - 1)
    build = hessian.preconditioner if part is hessian else None
    precondition = Diagonal(1 / metric[free]).apply if build is None else build()
    direction, steps = conjugate_gradient(part.apply, -slope, precondition, share, allowed)
    budget.iterations += min(steps, allowed)
    return direction


def _leaves_domain(g: Separable, x: Array, metric: Array) -> bool:
    """Whether x breaks, by more than rounding, a constraint that the face's box does not hold."""
    if all(block.function.labels is None for block in g.domain.blocks):
        return False
    return bool(np.abs(g.domain.prox(x, metric) - x).max() > ROUNDING * np.abs(x).max())
