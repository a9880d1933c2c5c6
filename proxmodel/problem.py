"""`Problem`, the user's entry point. It only orchestrates."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from proxmodel.bridge.compare import compare
from proxmodel.bridge.comparison import Comparison
from proxmodel.bridge.export import to_cvxpy
from proxmodel.canonicalize import Compiler
from proxmodel.composite import Composite
from proxmodel.errors import DataError, ProxmodelWarning
from proxmodel.expressions import Constraint, Maximize, Minimize, Parameter, Variable
from proxmodel.expressions.traverse import post_order
from proxmodel.options import checked_options
from proxmodel.path import Path, trace_path
from proxmodel.report.document import Document
from proxmodel.report.explain import explain, problem_latex
from proxmodel.report.stats import SolverStats
from proxmodel.run import Run
from proxmodel.solvers.monitor import State
from proxmodel.solvers.textbook.metrics import MetricRule
from proxmodel.solvers.workspace import Workspace


class Problem:
    """Minimise a convex objective, or maximise a concave one, subject to constraints."""

    def __init__(self, objective: Minimize | Maximize, constraints: Iterable[Any] | None = None):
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
        self._compiler = Compiler(self._objective, self._constraints)
        self._workspace = Workspace()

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

    def _leaves(self) -> list[Any]:
        roots = [self._objective.expr, *(c for c in self._constraints if hasattr(c, "args"))]
        leaves = [node for node in post_order(roots) if not node.args]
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
        """Whether the rules of disciplined convex programming prove the problem convex."""
        parts = [self._objective, *self._constraints]
        return all(part.is_dcp() for part in parts if hasattr(part, "is_dcp"))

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
        **options: Any,
    ) -> float:
        """Solve, fill in the variables, duals, `status` and `solver_stats`, and return `value`.

        solver: "auto"; a textbook method with nothing added, that is "dbb" (the paper's
            Algorithm 2), "bb", "fista" or "pg"; or a `MetricRule` of your own.
        tol: `optimal` means that the objective is within this of the optimum, relatively.
        max_iters, time_limit: limits on the steps and the seconds. They, and Ctrl-C, leave the
            best point so far in the variables.
        warm_start: start from the variables' values, where they have any.
        verbose: print a log.
        callback: called with each `State`. If it returns True, the solve stops.
        options: `mu` (1e-6), `memory` (15) and `beta` (2), the paper's μ, M_LS and β, for the
            textbook methods.
        """
        settings = checked_options(solver, tol, max_iters, time_limit, options)
        run = Run(self._compiler, settings, warm_start, self._workspace, verbose)
        try:
            run.complete(callback)
        finally:
            self._keep(run)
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

    def _announce(self, run: Run) -> float:
        if run.advice:
            warnings.warn(run.advice, ProxmodelWarning, stacklevel=3)
        return run.value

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
        return {k: v for k, v in vars(self).items() if k not in ("_compiler", "_workspace")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._start_afresh()
