"""The last section of `explain`: which route a model takes, and why."""

from __future__ import annotations

import numpy as np

from proxmodel.composite import Composite, Formula
from proxmodel.objective.separable import Separable
from proxmodel.report.document import Line
from proxmodel.solvers.costs import Costs
from proxmodel.solvers.dual_route import DualRoute
from proxmodel.solvers.few_rows import FewRows
from proxmodel.solvers.interior_point.cone_form import ConeForm
from proxmodel.solvers.monitor import Budget, Options
from proxmodel.solvers.routes import engine_for, first_route

_STEP = Formula(
    "x⁺ = prox(x − U⁻¹∇f(x))", r"x^+ = \operatorname{prox}_{g,U}(x - U^{-1}\nabla f(x))"
)
_DUAL_STEPS = {
    "coordinate sweeps": "updates one multiplier at a time, and skips those that rest on a bound;",
    "accelerated steps": "takes proximal steps with restarted momentum, in the Jacobi metric;",
    "scaling": "scales the entries of one row at a time, which is the exact step for an entropy;",
    "working set": "takes DBB steps and Newton steps on the multipliers that are free to move;",
}


def method_lines(problem: Composite, dual: DualRoute) -> list[Line]:
    """What solver="auto" does with the problem, and what the textbook solvers do."""
    if problem.contradiction is not None and problem.contradiction_margin > Options.tol:
        return [Line([f"None is needed. The model is infeasible: {problem.contradiction}."])]
    if problem.size == 0:
        return [Line(["None is needed, because no variable is left to solve for."])]
    textbook = "solver='dbb', 'bb', 'fista' and 'pg' "
    if problem.is_separable:
        last = Line([textbook + "repeat the plain step ", _STEP, " with nothing added."])
    elif dual.obstacle is None:
        last = Line([textbook + "repeat the plain step ", _STEP, " on the dual."])
    else:
        refusal = "need the form f + g, and refuse this model. Nor has its dual that form, because "
        last = Line([f"{textbook}{refusal}{dual.obstacle}."])
    costs = dual.costs
    if few := FewRows.of(problem):
        steps = _few_rows(few)
    elif dual.is_first:
        steps = _dual(dual.method.name)
    else:
        steps = _ROUTES[first_route(problem, costs)](problem, costs)
    return [Line([steps[0]]), *(Line([step], 1) for step in steps[1:]), last]


def _rounds(problem: Composite, costs: Costs) -> list[str]:
    has_faces = all(block.function.has_faces for block in problem.blocks)
    is_exact = all(term.function.is_quadratic for term in problem.smooth)
    newton = ""
    if has_faces:
        newton = ", and Newton steps on the active face where they pay"
    elif Separable(problem.size, problem.blocks).pools(np.zeros(problem.size)) is not None:
        newton = ", and Newton steps on pools of equal entries where they pay"
    return [
        "solver='auto' works in rounds. In each one it:",
        "picks a working set: the entries that are free to move, and those that most want to;"
        if has_faces and problem.blocks
        else "works on all the entries, because g does not single out a working set;",
        "builds the quadratic model of f there, which is "
        + ("exact for this f;" if is_exact else "checked by a line search;"),
        "minimises that model plus g by diagonal Barzilai-Borwein (DBB) steps in Jacobi-scaled "
        f"coordinates, with restarted momentum when they are slow{newton};",
        "hands over to another route if progress stalls.",
    ]


def _few_rows(few: FewRows) -> list[str]:
    count = sum(term.function.size for term in few.rows)
    return [
        f"Since only {count:,} rows are coupled, solver='auto' uses a working set with "
        "multipliers. It:",
        "gives each row a slack and a quadratic penalty, which makes the model f + g;",
        "solves that by DBB steps and Newton steps on a working set;",
        "updates the rows' multipliers, and repeats until the rows hold.",
    ]


def _dual(method: str) -> list[str]:
    return [
        f"At the default tolerance, solver='auto' expects dual {method} to be quickest. It:",
        _DUAL_STEPS[method],
        "maps the multipliers to a point, and stops when the gap between the two is small;",
        "hands over to another route if the gap falls too slowly.",
    ]


def _linear(problem: Composite, costs: Costs) -> list[str]:
    return [
        "Since f is linear, solver='auto' needs no iteration: one linear minimisation over g.",
        "It is the limit of the prox as the metric falls to zero, and for a polyhedron a vertex.",
    ]


def _engine(problem: Composite, costs: Costs) -> list[str]:
    assert isinstance(costs.form, ConeForm)
    cones, name = costs.form.cones, engine_for(costs, Budget(Options.max_iters)).name
    counts = {
        "equations": cones.zeros,
        "inequalities": cones.nonnegs,
        "second-order cones": len(cones.second_orders),
        "exponential cones": cones.exponentials,
        "power cones": len(cones.powers),
        "semidefinite cones": len(cones.matrices),
    }
    listed = ", ".join(f"{kind}: {count:,}" for kind, count in counts.items() if count)
    return [
        f"solver='auto' expects an outside engine to be quickest: interior point ({name}). It:",
        f"has each function write its cone form ({listed or 'none is needed'});",
        f"scales that, so that no unit matters, and calls {name};",
        "settles the answer into g by one prox, which makes its zeros and bounds exact;",
        "checks the optimality conditions, and takes a few Newton steps only if they fail.",
    ]


def _multipliers(problem: Composite, costs: Costs) -> list[str]:
    cause = "its dense matrices would slow an interior-point engine down"
    if isinstance(costs.form, str):
        cause = costs.form
    return [
        f"Since {cause}, solver='auto' uses the proximal method of multipliers. It:",
        "replaces each non-smooth term by its Moreau envelope, a smooth function that needs only "
        "that term's own prox;",
        "minimises the result by semismooth Newton steps;",
        "updates the multipliers, and repeats until the terms agree on one point.",
    ]


_ROUTES = {
    "working set": _rounds,
    "linear": _linear,
    "interior point": _engine,
    "multipliers": _multipliers,
}
