"""Minimise a quadratic model plus g: gradient steps find the face, Newton steps finish on it."""

from __future__ import annotations

import numpy as np

from proxmodel.linops import Array, Explicit, Symmetric
from proxmodel.solvers.face_newton import newton_step
from proxmodel.solvers.kernels import compiled_steps
from proxmodel.solvers.model_steps import DBB_STEPS, Progress, gradient_steps
from proxmodel.solvers.monitor import Budget
from proxmodel.solvers.separable import Separable

_MAX_STEPS = 3000  # a round; then the model is rebuilt and the progress judged
_MAX_FACTORISATIONS = 12


def minimise_model(
    hessian: Symmetric,
    jacobi: Array,
    g: Separable,
    start: Progress,
    target: float,
    budget: Budget,
    exact: bool,
    compiled: bool,
) -> Progress:
    """Reduce the residual of ∇ᵀd + ½dᵀHd + g(x + d) to `target`.

    `exact` asks for a Newton step even if gradient steps get there. The result is always the
    output of a prox, so its zeros and constraints are exact.
    """
    gram = hessian.array if isinstance(hessian, Explicit) else None
    has_newton = gram is not None and g.has_faces
    form = g.kernel_form if compiled and gram is not None else None

    def steps(start: Progress, count: int, dbb: int) -> Progress:
        count = max(min(count, budget.left), 1)
        if gram is not None and form is not None:
            reached = compiled_steps(gram, jacobi, form, start, target, count, dbb)
        else:
            reached = gradient_steps(hessian, jacobi, g, start, target, count, dbb)
        budget.iterations += reached.steps
        return reached

    if not has_newton:
        reached, first = steps(start, 200, DBB_STEPS), budget.iterations
        while reached.residual > target and budget.left and budget.iterations < first + _MAX_STEPS:
            reached = steps(reached, _chunk(budget, reached.steps), 0)
        return reached

    assert gram is not None
    # About what one factorisation costs, so that neither method can waste much.
    count = 6 + len(jacobi) // 8
    reached = steps(start, count, DBB_STEPS)
    for _ in range(_MAX_FACTORISATIONS):
        if (reached.residual <= target and not exact) or budget.left < 2:
            break
        exact = False
        budget.iterations += 1
        newton = newton_step(gram, reached.gradient, reached.x, g, g.face(reached.x), jacobi)
        if newton is None:
            count *= 2
            reached = steps(reached, count, 0)
            continue
        moved = steps(Progress(*newton, np.inf, reached.stiffness, 0), count, DBB_STEPS)
        if moved.residual == np.inf:  # no step was accepted, so the point is no prox's output
            break
        reached = moved
    return reached


def _chunk(budget: Budget, last: int) -> int:
    """Steps to take before looking at the clock again."""
    return _MAX_STEPS if budget.time_limit is None else max(last, 1)
