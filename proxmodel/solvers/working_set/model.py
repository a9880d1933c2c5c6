"""Minimise a quadratic model plus g: gradient steps find the face, Newton steps finish on it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from proxmodel.linalg.columns import ByColumns
from proxmodel.linops import Array, Explicit, Symmetric
from proxmodel.objective.separable import Separable
from proxmodel.solvers.monitor import Budget
from proxmodel.solvers.working_set.face_newton import accept_step, is_factorable, leap, newton_step
from proxmodel.solvers.working_set.gram_costs import MAX_PIVOTED
from proxmodel.solvers.working_set.kernels import compiled_steps, is_single_gram
from proxmodel.solvers.working_set.model_steps import DBB_STEPS, Progress, gradient_steps
from proxmodel.solvers.working_set.pivots import pivot_steps
from proxmodel.solvers.working_set.pooled_newton import pooled_step
from proxmodel.solvers.working_set.small_pivots import small_pivots
from proxmodel.solvers.working_set.sweeps import coordinate_sweeps

_MAX_STEPS = 3000  # a round; then the model is rebuilt and the progress judged
_MAX_SWEEPS = 50  # at a time, since the compiled loop cannot look at the clock
_SWEEPS_FIRST = 8  # that cost about as much as a small Gram matrix of sparse columns and its factor
_MAX_FACTORISATIONS = 12
_DRIFT_SWEEPS = 12  # after so many, the quick motions have died down and the slow ones are left
_FIRST_STRIDE = 30.0  # times that drift; it then follows how the strides fare
_MAX_STRIDES = 10  # which cost a few refused Newton steps, before another is tried
_TINY = 100  # entries; NumPy takes about as long over their factor as over one gradient step
_FEW_FREE = 250  # entries, with which a warm start costs less by pivots than by gradient steps
_TALL_ROWS = 100_000  # a loss on so many costs more than pivots save, so they are not compiled
_STEP_WORK = 2e4  # multiplications that take as long as the rest of a compiled step


class Aim(NamedTuple):
    """How far to take a model, and by what means."""

    target: float  # the residual
    polish: bool  # take a Newton step even if gradient steps get there
    spare_work: float  # multiplications that are worth spending beyond the target
    is_warm: bool  # the face at the start is probably nearly the right one
    may_compile: bool
    rows: int  # of the data
    is_stubborn: bool  # the last model needed pivots, and this one is much like it


def minimise_model(
    hessian: Symmetric, jacobi: Array, g: Separable, start: Progress, aim: Aim, budget: Budget
) -> Progress:
    """Reduce the residual of ∇ᵀd + ½dᵀHd + g(x + d). The result's zeros and bounds are exact."""
    if not aim.may_compile and isinstance(hessian, Explicit) and g.is_entrywise and g.has_faces:
        start = small_pivots(hessian, jacobi, g, start, aim.target, budget)
        if start.residual <= aim.target or not budget.left:
            return start
    return _Methods(hessian, jacobi, g, aim, budget).minimise(start)


class _Methods:
    """The steps that one model allows."""

    def __init__(
        self, hessian: Symmetric, jacobi: Array, g: Separable, aim: Aim, budget: Budget
    ) -> None:
        self.hessian, self.g, self.aim, self.budget = hessian, g, aim, budget
        self.gram = gram = hessian.array if isinstance(hessian, Explicit) else None
        # With g = 0 one Newton step ends the model, so only sweeps are worth the compiler.
        may_compile = aim.may_compile and (bool(g.blocks) or isinstance(hessian, ByColumns))
        self.form = form = g.kernel_form if may_compile else None
        is_entrywise = form is not None and g.is_entrywise
        self.is_compiled = form is not None and is_single_gram(hessian)
        self.may_sweep = is_entrywise and isinstance(hessian, ByColumns)
        is_dwarfed = aim.rows > _TALL_ROWS + len(jacobi) ** 2 / 4
        self.may_pivot = is_entrywise and gram is not None and not is_dwarfed
        is_levelled = form is None and not g.is_entrywise and len(jacobi) > _TINY
        self.jacobi = g.level_groups(jacobi) if is_levelled else jacobi

    def minimise(self, reached: Progress) -> Progress:
        g, gram, aim, size = self.g, self.gram, self.aim, len(self.jacobi)
        if g.has_faces and gram is None:
            # On a curved face, conjugate gradients gain no more a product than momentum does.
            face = g.face(reached.x)
            has_newton = face.normals is None and face.hessian is None
        else:
            has_newton = g.has_faces or g.pools(reached.x) is not None
        if not has_newton:
            # On a small problem, the method of multipliers soon beats more gradient steps.
            return self.steps(reached, min(_MAX_STEPS, 60 + size), DBB_STEPS, aim.target)
        count, polish = self._steps_for_a_newton_step(reached.x), aim.polish and gram is not None
        is_tiny = not aim.may_compile and size <= _TINY
        if gram is not None and is_tiny and g.has_faces and not g.is_entrywise:
            leapt = leap(gram, reached.gradient, reached.x, g, self.jacobi, aim.target, self.budget)
            if leapt is not None:
                return Progress(*leapt, reached.stiffness, 0)
        if not self._starts_with_newton(reached.x):
            reached = self._first_steps(reached, count)
        for _ in range(_MAX_FACTORISATIONS):
            if (reached.residual <= aim.target and not polish) or self.budget.left < 2:
                break
            polish = False
            if self.may_pivot and (moved := self.pivots(reached)) is not None:
                return moved
            newton = self.newton(reached, count)
            if newton is None and self.may_sweep:
                reached = self._coasted(reached)
                continue
            if newton is None:
                count = min(2 * count, _MAX_STEPS // 4)
                reached = self.steps(reached, count, 0, aim.target)
                continue
            moved = Progress(*newton, np.inf, reached.stiffness, 0)
            if not g.blocks:
                residual = float(moved.gradient @ (moved.gradient / self.jacobi)) ** 0.5
                return moved._replace(residual=residual)
            moved = self.steps(moved, count, DBB_STEPS, aim.target)
            if moved.residual == np.inf:  # no step was accepted, so the point is no prox's output
                break
            reached = moved
        return reached

    def _coasted(self, reached: Progress) -> Progress:
        """Runs of sweeps, each followed by a long stride in the direction of its drift.

        Along dependent columns the model is linear, so there is no Newton step, and sweeps creep
        to the next kink. A stride overshoots some kinks, so it is judged after one more run.
        """
        g, target, length = self.g, self.aim.target, _FIRST_STRIDE
        for _ in range(_MAX_STRIDES):
            last, reached = reached, self.steps(reached, _DRIFT_SWEEPS, 0, target)
            if reached.residual <= target or not self.budget.left:
                break
            face, (x, gradient) = g.face(reached.x), reached[:2]
            far = np.where(face.free, np.clip(x + length * (x - last.x), face.lower, face.upper), x)
            start = reached._replace(x=far, gradient=gradient + self.hessian.apply(far - x))
            landed = self.steps(start, _DRIFT_SWEEPS, 0, target)
            is_lower = accept_step(self.hessian, gradient, x, g, landed.x) is not None
            reached, length = (landed, 4 * length) if is_lower else (reached, length / 4)
            if reached.residual <= target or not self.budget.left:
                break
        return reached

    def _steps_for_a_newton_step(self, x: Array) -> int:
        """About what one costs, so that neither method can waste much."""
        if self.is_compiled:
            return 50 if self.g.is_entrywise and len(x) <= MAX_PIVOTED else 150
        if self.gram is not None:
            return 5 + len(x) // 8 if self.g.has_faces else 50
        return _SWEEPS_FIRST if self.may_sweep and is_factorable(self.hessian, len(x)) else 50

    def _starts_with_newton(self, x: Array) -> bool:
        if self.budget.left <= 2 * DBB_STEPS:
            return False
        if self.gram is None:
            return not self.g.blocks and self.hessian.preconditioner is not None
        if self.aim.is_stubborn:
            return True
        most = _FEW_FREE if self.may_pivot else 0 if self.is_compiled else _TINY
        return self.aim.is_warm and 0 < int(self.g.free(x).sum()) <= most

    def _first_steps(self, start: Progress, count: int) -> Progress:
        aim, reached = self.aim, start
        spare = min(int(aim.spare_work / (len(start.x) ** 2 + _STEP_WORK)), count)
        if self.is_compiled and spare > DBB_STEPS:
            reached = self.steps(start, spare, DBB_STEPS, aim.target / 100)
        if reached.residual <= aim.target or (reached.steps and not self.budget.left):
            return reached
        dbb = 0 if reached.steps else DBB_STEPS
        return self.steps(reached._replace(steps=0), count - reached.steps, dbb, aim.target)

    def steps(self, start: Progress, count: int, dbb: int, target: float) -> Progress:
        """Gradient steps, the first `dbb` of them by DBB; or else coordinate sweeps."""
        hessian, jacobi, form, budget = self.hessian, self.jacobi, self.form, self.budget
        count = max(min(count, budget.left), 1)
        limits = target, count, dbb, budget.deadline
        if form is None:
            reached = gradient_steps(hessian, jacobi, self.g, start, *limits)
        elif self.may_sweep and isinstance(hessian, ByColumns):
            count = min(count, _MAX_SWEEPS)
            reached = coordinate_sweeps(hessian, jacobi, form, start, target, count)
        else:
            reached = compiled_steps(hessian, jacobi, form, start, *limits)
        budget.iterations += reached.steps
        return reached

    def newton(self, start: Progress, count: int) -> tuple[Array, Array] | None:
        """One Newton step, after `count` gradient steps."""
        model = self.hessian, start.gradient, start.x, self.g, self.jacobi, self.budget
        if not self.g.has_faces:
            return pooled_step(*model, 2 * count)
        # Only with good steps to follow is the residual a fair measure of what is left to gain.
        is_truncated = self.may_sweep or self.hessian.preconditioner is not None
        return newton_step(*model, self.aim.target if is_truncated else 0.0)

    def pivots(self, start: Progress) -> Progress | None:
        """Newton steps from face to face; None if the face is too large for them."""
        assert self.gram is not None and self.form is not None
        if len(free := self.g.free(start.x).nonzero()[0]) > MAX_PIVOTED:
            return None
        count, target = max(min(MAX_PIVOTED, self.budget.left), 1), self.aim.target
        reached = pivot_steps(self.gram, self.jacobi, self.form, free, start, target, count)
        self.budget.iterations += reached.steps
        return reached._replace(has_pivoted=True)
