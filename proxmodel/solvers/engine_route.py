"""The attempts that an interior-point engine gets, each made only if the last one failed."""

from __future__ import annotations

import math
from collections.abc import Iterator

from proxmodel.certify.claims import UNDECIDED
from proxmodel.certify.judge import Judge
from proxmodel.certify.tolerances import FAR, NEARLY
from proxmodel.solvers.costs import Costs
from proxmodel.solvers.interior_point.engines import (
    AnchoredClarabel,
    CarefulClarabel,
    Clarabel,
    Engine,
    SturdyClarabel,
)
from proxmodel.solvers.interior_point.no_optimum import NoOptimum
from proxmodel.solvers.interior_point.program import Program
from proxmodel.solvers.interior_point.scaled import Scaled
from proxmodel.solvers.interior_point.scaling import fitted_scaling, given_scaling, scaling_at
from proxmodel.solvers.interior_point.states import Attempt, engine_states
from proxmodel.solvers.monitor import Budget, States
from proxmodel.solvers.polish import polish_states
from proxmodel.solvers.workspace import Workspace

_RETRIES = ("even", "given", "anchored", "again", "uneven")
_BARELY = 0.2  # of `tol`; a row's terms are several times the sides by which a user measures it
_ALMOST = 10  # an error within this many times `tol` is cheaper to polish than to solve again


class EngineRoute:
    """The attempts for one solve. The caller stops taking them at the first final verdict."""

    def __init__(self, judge: Judge, costs: Costs, budget: Budget) -> None:
        self.judge, self.costs, self.budget = judge, costs, budget
        self.last, self._was_sturdy = Attempt(UNDECIDED), False

    def attempts(self, kind: type[Engine], workspace: Workspace) -> Iterator[States]:
        """The engine that was kept; a new one, scaled by the data; then by its own answers."""
        form, kept = self.costs.form, workspace.engine
        assert not isinstance(form, str)
        program = Program(self.judge.problem, form, kept.scaled.program if kept else None)
        if kept and type(kept) is kind and kept.scaled.program.matrices is program.matrices:
            kept.scaled.load(program)
            yield self._run(kept)
        scaled = fitted = Scaled(program, fitted_scaling(program))
        workspace.engine = kind(scaled)
        yield self._run(workspace.engine)
        # The engine's accuracy is absolute. An objective far below its terms, as a smoothness
        # penalty's is, gets no digits. The mean of the two sizes brings its multipliers to 1.
        # Not so where terms cancel: the engine would drift far along a face of optima.
        errors, scaling = self.last.verdict.errors, fitted.scaling
        is_usable = self.last.verdict.is_feasible and self.judge.problem.floor > -math.inf
        if errors and is_usable and 0 < FAR * errors.scale < scaling.objective:
            size = (errors.scale * scaling.objective) ** 0.5
            scaled = fitted = Scaled(program, scaling._replace(objective=size))
            workspace.engine = kind(scaled)
            yield self._run(workspace.engine)
        if kind is not Clarabel and (self.last.u is None or self.last.is_near):
            yield self._run(SturdyClarabel(scaled))
        yield from self._remedies(scaled, is_last_hope=False)
        if not (form.cones.is_polyhedral or self.last.is_spent or self._was_sturdy):
            yield self._run(CarefulClarabel(scaled))
            yield from self._remedies(scaled, is_last_hope=False)
        first = self.last
        for retry in _RETRIES:
            last, before = (self.last, scaled) if retry == "again" else (first, fitted)
            if retry == "anchored":
                yield self._run(AnchoredClarabel(scaled := fitted))
            elif retry == "given":
                yield self._run(SturdyClarabel(scaled := Scaled(program, given_scaling(program))))
            elif last.u is not None and last.duals is not None:
                sizes = scaling_at(program, last.u, last.duals, before.scaling, retry != "uneven")
                yield self._run(CarefulClarabel(scaled := Scaled(program, sizes)))
            else:
                continue
            yield from self._remedies(scaled, is_last_hope=True)

    def _remedies(self, scaled: Scaled, is_last_hope: bool) -> Iterator[States]:
        """A larger ridge if the engine broke, a ray if it doubts an optimum, and a polish."""
        search = NoOptimum(scaled, self.judge, self.budget)
        if self.last.verdict.x is None or self.last.u is not None:
            yield self._search(search)
        if self.last.is_broken and not (self.last.is_near or self._was_sturdy):
            yield self._run(SturdyClarabel(scaled))
            yield self._search(search)
        verdict = self.last.verdict
        if (errors := verdict.errors) is not None:
            is_almost = verdict.residual <= _ALMOST * self.judge.tol
            is_near = self.last.is_near or errors.gap <= NEARLY * errors.magnitude
            if is_almost or self.last.is_spent or (is_last_hope and is_near):
                self.budget.begin("Newton polish")
                yield polish_states(self.judge, verdict, self.budget)

    def _run(self, engine: Engine) -> States:
        self.last = yield from engine_states(engine, self.judge, self.budget)
        verdict, self._was_sturdy = self.last.verdict, isinstance(engine, SturdyClarabel)
        if verdict.finding == "optimal" and (errors := verdict.errors) is not None:
            error = errors.gap + errors.imbalance
            # It passed as zero beside its terms, but is plainly not, so more digits are to be had.
            is_vague = self.judge.tol * errors.scale < error < NEARLY * errors.scale
            if is_vague or errors.infeasibility > _BARELY * self.judge.tol:
                self.budget.begin("Newton polish")
                polished = yield from polish_states(self.judge, verdict, self.budget)
                is_better = is_vague or polished.residual < verdict.residual
                return polished if polished.finding == "optimal" and is_better else verdict
        return verdict

    def _search(self, search: NoOptimum) -> States:
        yield from ()
        return UNDECIDED if self.last.ray is None else search.verdict(self.last.ray)
