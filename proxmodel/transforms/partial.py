"""A problem's optimal value, as a function of some of its variables."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

from proxmodel.atoms.indicators import flatten_constraints
from proxmodel.atoms.reading import taking
from proxmodel.bridge.export import Export
from proxmodel.composite import Formula
from proxmodel.errors import DataError
from proxmodel.expressions import Constraint, Expression, Maximize, Minimize, Variable
from proxmodel.expressions.foreign import reads
from proxmodel.expressions.printing import Printer
from proxmodel.expressions.reductions import Sum
from proxmodel.problem import Problem
from proxmodel.transforms.conic import ConicForm
from proxmodel.transforms.solved import Solved


class OptimalValue(Solved):
    """The problem's optimal value, where its `kept` variables equal the first arguments."""

    title = "partial_optimize"
    formula = Formula("the optimal value, as a function of the other variables", r"\inf_z f(x, z)")
    examples = ("partial_optimize(Problem(Minimize(norm1(z - x[:3])), [norm(z) <= 1]), [z])",)

    def __init__(self, problem: Problem, kept: list[Variable], at: Sequence[Expression]) -> None:
        self.problem, self.kept, self.bend = problem, kept, problem.objective.sign
        self.arity = len(kept)
        super().__init__((*at, *problem.parameters()), ())

    def derive_signs(self) -> int:
        return self.problem.objective.expr.signs

    def graph(self, height: Expression) -> list[Constraint]:
        objective, constraints = self.problem.objective, self.problem.constraints
        cost = objective.sign * Sum(objective.expr)
        form = ConicForm(cost, flatten_constraints(constraints), self.kept)
        cost, inside = form.primal(form.point(self.args[: self.arity]))
        return [cost <= objective.sign * height, *inside]

    def rebuild(self, args: Sequence[Expression]) -> Expression:
        return OptimalValue(self.problem, self.kept, args[: self.arity])

    def show(self, printer: Printer) -> str:
        return printer.call(self.title, [printer(self.problem.objective.expr)])

    def to_cvxpy(self, cp: Any, args: Sequence[Any]) -> Any:
        twin = Export(cp, self.problem, frozen=True)
        ties = [twin.variables[v] == arg for v, arg in zip(self.kept, args, strict=False)]
        tied = cp.Problem(twin.problem.objective, [*twin.problem.constraints, *ties])
        return cp.transforms.partial_optimize.partial_optimize(tied, twin.problem.variables())


def partial_optimize(
    prob: Problem,
    opt_vars: Iterable[Variable] | None = None,
    dont_opt_vars: Iterable[Variable] | None = None,
) -> Expression:
    """The optimal value over `opt_vars`, as a function of `dont_opt_vars`. Either list will do.

    It is convex for a minimisation and concave for a maximisation.
    """
    if opt_vars is None and dont_opt_vars is None:
        raise DataError("partial_optimize needs opt_vars or dont_opt_vars.")
    prob.objective.check()
    for constraint in flatten_constraints(prob.constraints):
        constraint.check()
    everything = set(prob.variables())
    free = everything - set(dont_opt_vars or ()) if opt_vars is None else set(opt_vars)
    if dont_opt_vars is not None and everything - free - set(dont_opt_vars):
        raise DataError("Each variable of the problem must be in opt_vars or in dont_opt_vars.")
    kept = [variable for variable in prob.variables() if variable not in free]
    return OptimalValue(prob, kept, kept)


def _inputs(node: Any) -> list[Any]:
    inner = node.args[0]
    return [inner.objective.expr, *node.opt_vars, *inner.constraints]


@reads("PartialProblem")
@taking(_inputs)
def _read(node: Any, cost: Expression, *rest: Any) -> Expression:
    free, groups = rest[: len(node.opt_vars)], rest[len(node.opt_vars) :]
    direction = Maximize if node.args[0].objective.NAME == "maximize" else Minimize
    return partial_optimize(Problem(direction(cost), [c for group in groups for c in group]), free)
