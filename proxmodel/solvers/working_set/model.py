"""Minimise a quadratic model plus g: gradient steps find the face, Newton steps finish on it."""

from __future__ import annotations

import numpy as np

from proxmodel.linops import Array, Explicit, Symmetric
from proxmodel.objective.separable import Separable
from proxmodel.solvers.monitor import Budget
from proxmodel.solvers.working_set.face_newton import newton_step
from proxmodel.solvers.working_set.kernels import compiled_steps
from proxmodel.solvers.working_set.model_steps import DBB_STEPS, Progress, gradient_steps

_MAX_STEPS = 3000  # a round; then the model is rebuilt and the progress judged
_MAX_FACTORISATIONS = 12


def minimise_model(
    hessian: Symmetric,
    jacobi: Array,
    g: Separable,
    start: Progress,
    target: float,
    budget: Budget,
    polish: bool,
    spare_work: float,
) -> Progress:
    """Reduce the residual of ∇ᵀd + ½dᵀHd + g(x + d) to `target`.

    `polish` asks for a Newton step even if gradient steps get there. `spare_work` is how many
    multiplications are worth spending beyond the target. The result is always the output of a
    prox, so its zeros and constraints are exact.
    """
    gram = hessian.array if isinstance(hessian, Explicit) else None
    form = g.kernel_form if gram is not None and gram.dtype == np.float32 else None

    if form is None and len(jacobi) > 100:
        jacobi = g.level_groups(jacobi)

    def steps(start: Progress, count: int, dbb: int, target: float = target) -> Progress:
        count = max(min(count, budget.left), 1)
        if gram is not None and form is not None:
            reached = compiled_steps(gram, jacobi, form, start, target, count, dbb)
        else:
            reached = gradient_steps(hessian, jacobi, g, start, target, count, dbb, budget.deadline)
        budget.iterations += reached.steps
        return reached

    if not g.has_faces or (gram is None and g.face(start.x).normals is not None):
        # On a small problem, the method of multipliers soon beats more gradient steps.
        return steps(start, min(_MAX_STEPS, 60 + len(jacobi)), DBB_STEPS)

    # About what one Newton step costs, so that neither method can waste much.
    count = 150 if form is not None else 50 if gram is None else 5 + len(jacobi) // 8
    polish = polish and gram is not None
    spare = 0 if form is None else min(int(spare_work / (len(jacobi) ** 2 + 2e4)), count)
    reached = steps(start, spare, DBB_STEPS, target / 100) if spare > DBB_STEPS else start
    if reached.residual > target:
        reached = steps(
            reached._replace(steps=0), count - reached.steps, 0 if reached.steps else DBB_STEPS
        )
    for _ in range(_MAX_FACTORISATIONS):
        if (reached.residual <= target and not polish) or budget.left < 2:
            break
        polish = False
        newton = newton_step(hessian, reached.gradient, reached.x, g, jacobi, budget)
        if newton is None:
            count = min(2 * count, _MAX_STEPS // 4)
            reached = steps(reached, count, 0)
            continue
        moved = steps(Progress(*newton, np.inf, reached.stiffness, 0), count, DBB_STEPS)
        if moved.residual == np.inf:  # no step was accepted, so the point is no prox's output
            break
        reached = moved
    return reached
