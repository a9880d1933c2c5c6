"""`Problem`, the user's entry point. It only orchestrates."""

from __future__ import annotations

import numbers
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from proxmodel.bridge.compare import compare
from proxmodel.bridge.comparison import Comparison
from proxmodel.bridge.export import to_cvxpy
from proxmodel.canonicalize import Compiler
from proxmodel.complex_to_real import RealModel
from proxmodel.composite import Composite
from proxmodel.derivatives import Sensitivity, fill_deltas, fill_gradients
from proxmodel.errors import DataError, ProxmodelWarning, SolverError
from proxmodel.expressions import (
    Constraint,
    Maximize,
    Minimize,
    Objective,
    Parameter,
    Variable,
)
from proxmodel.expressions.constraints import Equality, Inequality
from proxmodel.expressions.members import ModelPart
from proxmodel.expressions.memory import out_of_memory
from proxmodel.expressions.traverse import post_order
from proxmodel.options import checked_options
from proxmodel.path import Path, trace_path
from proxmodel.report.document import Document
from proxmodel.report.explain import explain, problem_latex
from proxmodel.report.sizes import SizeMetrics
from proxmodel.report.stats import SolverStats
from proxmodel.run import Run
from proxmodel.solvers.monitor import State
from proxmodel.solvers.textbook.metrics import MetricRule
from proxmodel.solvers.workspace import Workspace


class Problem(ModelPart):
    """Minimise a convex objective, or maximise a concave one, subject to constraints.

    Problems can be added, subtracted and scaled. That combines their objectives, and keeps all
    their constraints.
    """

    def __init__(self, objective: Objective, constraints: Iterable[Any] | None = None):
        if not isinstance(objective, Minimize | Maximize):
            raise DataError(
                f"The objective must be Minimize(...) or Maximize(...), not {objective!r}."
            )
        if isinstance(constraints, Constraint):
            raise DataError(f"Constraints come in a list. Write [{constraints}].")
        self._objective = objective
        self._constraints = [] if constraints is None else list(constraints)
        self._status: str | None = None
        self._value: float | None = None
        self._stats: SolverStats | None = None
        self._start_afresh()

    def _start_afresh(self) -> None:
        self._real = RealModel(self._objective, self._constraints)
        self._compiler = Compiler(self._real.objective, self._real.constraints)
        self._workspace = Workspace()
        self._run: Run | None = None
        self._sensitivity: Sensitivity | None = None

    @property
    def objective(self) -> Minimize | Maximize:
        """The objective."""
        return self._objective

    @property
    def constraints(self) -> list[Any]:
        """A copy of the list of constraints."""
        return list(self._constraints)

    @property
    def status(self) -> str | None:
        """How the last solve ended, as one of CVXPY's strings; None before the first."""
        return self._status

    @property
    def value(self) -> float | None:
        """The objective after the last solve; ±inf if infeasible or unbounded."""
        return self._value

    @property
    def solver_stats(self) -> SolverStats | None:
        """The iterations, times, residual, gap and history of the last solve."""
        return self._stats

    @property
    def compilation_time(self) -> float | None:
        """The seconds that the last solve spent on the composite form."""
        return None if self._stats is None else self._stats.setup_time

    @property
    def size_metrics(self) -> SizeMetrics:
        """How many variables, data and constraints the problem has."""
        data = [*self.constants(), *self.parameters()]
        return SizeMetrics.of(self.variables(), data, self._real.written)

    def _roots(self) -> list[Any]:
        sides = [side for constraint in self._real.written for side in constraint.args]
        return [self._objective.expr, *sides]

    def _leaves(self) -> list[Any]:
        leaves = [node for node in post_order(self._roots()) if not node.args]
        bounds = [c for leaf in leaves if isinstance(leaf, Variable) for c in leaf.domain]
        return [node for node in post_order([*leaves, *bounds]) if not node.args]

    def variables(self) -> list[Variable]:
        """The variables, in order of appearance."""
        return [leaf for leaf in self._leaves() if isinstance(leaf, Variable)]

    def parameters(self) -> list[Parameter]:
        """The parameters, in order of appearance."""
        return [leaf for leaf in self._leaves() if isinstance(leaf, Parameter)]

    @property
    def var_dict(self) -> dict[str, Variable]:
        """The variables by name."""
        return {variable.name(): variable for variable in self.variables()}

    @property
    def param_dict(self) -> dict[str, Parameter]:
        """The parameters by name."""
        return {parameter.name(): parameter for parameter in self.parameters()}

    def is_dcp(self, dpp: bool = False) -> bool:
        """Whether the rules of disciplined convex programming prove the problem convex.

        With `dpp`, they include CVXPY's rules for parameters, which no solve here needs.
        """
        parts = [self._objective, *self._constraints]
        return all(part.is_dcp(dpp) for part in parts if hasattr(part, "is_dcp"))

    def is_qp(self) -> bool:
        """Whether it is convex, with a quadratic or piecewise linear objective, on a polyhedron."""
        return self.is_dcp() and self._objective.expr.is_qpwa() and self._is_polyhedral()

    def is_lp(self) -> bool:
        """Whether it is convex, with a piecewise linear objective, on a polyhedron."""
        return self.is_dcp() and self._objective.expr.is_pwl() and self._is_polyhedral()

    def _is_polyhedral(self) -> bool:
        declared = [constraint for variable in self.variables() for constraint in variable.domain]
        return all(
            isinstance(constraint, Equality | Inequality) and constraint.expr.is_pwl()
            for constraint in self._real.written + declared
        )

    def is_mixed_integer(self) -> bool:
        """False: every variable is continuous."""
        return False

    def canonicalize(self) -> Composite:
        """The composite form Σ fᵢ(Aᵢx + bᵢ) + Σ gⱼ(x_Bⱼ) + Σ hₖ(Kₖx + cₖ).

        Its `smooth`, `blocks` and `coupled` are the three sums, and `is_separable` says that the
        last is empty. Blocks of one kind, such as all the groups of a group lasso, count as one.
        """
        return self._compiler.compile().composite

    def explain(self) -> Document:
        """The derivation: the rewrites, f and g, each block's prox and metric, and the method.

        It prints as text, and a notebook typesets it.
        """
        return explain(self._objective, self._constraints, self._compiler.compile())

    def solve(
        self,
        solver: str | MetricRule | None = "auto",
        *,
        tol: float = 1e-6,
        max_iters: int = 100_000,
        time_limit: float | None = None,
        warm_start: bool = True,
        verbose: bool = False,
        callback: Callable[[State], Any] | None = None,
        requires_grad: bool = False,
        **options: Any,
    ) -> float:
        """Solve, fill in the variables, duals, `status` and `solver_stats`, and return `value`.

        solver: "auto" chooses a route, and `solver_stats.extra_stats["methods"]` says what ran.
            "multipliers" forces the method of multipliers, which needs only products with the
            data and gains from a warm start. "interior_point" forces an interior-point engine,
            which suits small or sparse models with coupled terms. "dbb" (the paper's Algorithm
            2), "bb", "fista" and "pg" are textbook methods for f + g with nothing added, and so
            is a `MetricRule` of your own.
        tol: `optimal` means that the objective is within this of the optimum, relatively.
        max_iters, time_limit: limits on the steps and the seconds. They, and Ctrl-C, leave the
            best point so far in the variables.
        warm_start: start from the variables' values, where they have any.
        verbose: print a log.
        callback: called with each `State`. If it returns True, the solve stops.
        requires_grad: accepted as in CVXPY. `backward` and `derivative` work without it.
        options: `mu` (1e-6), `memory` (15) and `beta` (2), the paper's μ, M_LS and β, for the
            textbook methods.
        """
        settings = checked_options(solver, tol, max_iters, time_limit, options)
        try:
            run = Run(self._compiler, settings, warm_start, self._workspace, verbose)
            try:
                run.complete(callback)
            finally:
                self._keep(run)
        except MemoryError as error:
            raise out_of_memory(error, self.variables()) from None
        return self._announce(run)

    def iterate(
        self,
        solver: str | MetricRule = "dbb",
        *,
        tol: float = 1e-6,
        max_iters: int = 100_000,
        time_limit: float | None = None,
        warm_start: bool = True,
        **options: Any,
    ) -> Iterator[State]:
        """The solver's states, one an iteration. The arguments are those of `solve`.

        The variables hold each state's point while you look at it. When the loop ends, or is
        left early, the problem is as `solve` would leave it.
        """
        settings = checked_options(solver, tol, max_iters, time_limit, options)
        run = Run(self._compiler, settings, warm_start, self._workspace)

        def states() -> Iterator[State]:
            try:
                yield from run.states(show=True)
            finally:
                self._keep(run)
            self._announce(run)

        return states()

    def path(self, parameter: Parameter, values: Any = None, **options: Any) -> Path:
        """Solve for each of the parameter's `values`, each solve starting from the last.

        For a penalty weight, `values` may be left out: there are then 100, from the smallest
        weight that zeroes the penalised entries down to a hundredth of it. `options` go to
        `solve`. The parameter and the variables keep their last values.
        """
        return trace_path(self, self._compiler, parameter, values, options)

    def backward(self) -> None:
        """Set each parameter's `gradient` to that of Σ x.gradientᵀ x, over the variables x.

        A variable whose `gradient` is None counts with ones. The last solve must have been optimal.
        An entry at a kink or a bound stays there, so where the solution is about to leave one,
        this is the derivative from the side on which it stays.
        """
        fill_gradients(self._differentiated(), *self._real_leaves())
        self._real.join_gradients()

    def derivative(self) -> None:
        """Set each variable's `delta` to its first-order change for the parameters' deltas.

        A parameter whose `delta` is None stays where it is. `backward` is the adjoint of this map.
        """
        fill_deltas(self._differentiated(), *self._real_leaves())

    def _real_leaves(self) -> tuple[list[Variable], list[Parameter]]:
        return self._real.leaves(self.variables()), self._real.leaves(self.parameters())

    def _differentiated(self) -> Sensitivity:
        if self._run is None:
            raise DataError("There is no solution to differentiate. Call solve first.")
        solution = self._run.solution()
        if self._status != "optimal" or solution is None:
            raise SolverError(
                f"Only an optimal solution has a derivative, and the last solve ended as "
                f"{self._status!r}."
            )
        if not self._compiler.is_current(solution.form):
            raise DataError("A parameter was set after the last solve. Solve again first.")
        if self._sensitivity is None:
            objective = self._real.objective
            cost = objective.expr if objective.sign > 0 else -objective.expr
            values = solution.form.values(solution.x)
            self._sensitivity = Sensitivity(cost, self._compiler.constraints, values)
        return self._sensitivity

    def to_cvxpy(self) -> Any:
        """The same model as a `cvxpy.Problem`, with variables and parameters of the same names."""
        return to_cvxpy(self)

    def compare(self, solver: str | None = None, **options: Any) -> Comparison:
        """Solve here and in CVXPY with `solver`, and report on both. Our solution stays.

        `method` is our solver. `cvxpy_options` go to CVXPY's `solve`, and other options to ours.
        """
        return compare(self, solver, **options)

    def _keep(self, run: Run) -> None:
        if run.status is not None:
            self._status, self._value, self._stats = run.status, run.value, run.stats
            self._run, self._sensitivity = run, None

    def _announce(self, run: Run) -> float:
        if run.advice:
            warnings.warn(run.advice, ProxmodelWarning, stacklevel=3)
        return run.value

    def __add__(self, other: Any) -> Problem:
        if isinstance(other, numbers.Real) and other == 0:  # how Python's sum starts
            return self
        if not isinstance(other, Problem):
            return NotImplemented
        constraints = {id(c): c for c in self._constraints + other._constraints}
        return Problem(self._objective + other._objective, constraints.values())

    def __sub__(self, other: Any) -> Problem:
        return self + -other if isinstance(other, Problem | numbers.Real) else NotImplemented

    def __rsub__(self, other: Any) -> Problem:
        return (-self).__add__(other)

    def __mul__(self, weight: Any) -> Problem:
        if not isinstance(weight, numbers.Real):
            return NotImplemented
        return Problem(self._objective * float(weight), self._constraints)

    def __truediv__(self, divisor: Any) -> Problem:
        return self * (1 / float(divisor)) if isinstance(divisor, numbers.Real) else NotImplemented

    def __neg__(self) -> Problem:
        return self * -1

    __radd__, __rmul__ = __add__, __mul__

    def __str__(self) -> str:
        shown = [str(constraint) for constraint in self._constraints[:20]]
        if len(self._constraints) > len(shown):
            shown.append(f"… and {len(self._constraints) - len(shown):,} more")
        limits = "\nsubject to " + "\n           ".join(shown) if shown else ""
        return f"{self._objective}{limits}"

    def _repr_latex_(self) -> str:
        return problem_latex(self._objective, self._constraints)

    def __repr__(self) -> str:
        return f"Problem({self._objective!r}, {len(self._constraints)} constraints)"

    def __getstate__(self) -> dict[str, Any]:
        caches = ("_real", "_compiler", "_workspace", "_run", "_sensitivity")
        return {key: value for key, value in vars(self).items() if key not in caches}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._start_afresh()
