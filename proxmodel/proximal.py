"""`prox`: the scaled proximal operator of an expression."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from proxmodel.canonicalize import Compiler
from proxmodel.canonicalize.single_prox import single_prox
from proxmodel.certify.judge import status_of
from proxmodel.complex_to_real.prox import prox_of_pairs
from proxmodel.composite import Composite, Term
from proxmodel.errors import DataError, ShapeError
from proxmodel.expressions import Minimize
from proxmodel.expressions.base import as_expression
from proxmodel.expressions.data import as_dense, ingest, ingest_complex
from proxmodel.functions import Squares
from proxmodel.linops import Array
from proxmodel.solvers.monitor import Budget, Options, outcome_of
from proxmodel.solvers.routes import solve_states
from proxmodel.solvers.workspace import Workspace

_TOL, _ENOUGH = 1e-10, 1e-8  # asked and accepted of a solve; x has about half of those digits


def prox(g: Any, v: Any, metric: Any = 1.0) -> Array:
    """argmin_x g(x) + ½ Σᵢ metricᵢ (xᵢ − vᵢ)², for an expression `g` of one variable.

    `metric` is a positive number, or one for each entry of `v`. The answer comes from g's closed
    form where it has one in that metric, and otherwise from a solve to the limit of precision.
    The variable's own value is left alone.
    """
    g = as_expression(g)
    variables = g.variables()
    if len(variables) != 1:
        raise DataError(f"prox needs an expression of one variable, but {g} has {len(variables)}.")
    (variable,) = variables
    point = as_dense((ingest if variable.is_real() else ingest_complex)(v, "v").value)
    weights = as_dense(ingest(metric, "metric").value)
    if point.shape != variable.shape or weights.shape not in ((), variable.shape):
        raise ShapeError(
            f"{variable} has shape {variable.shape}, so v must too, and metric too unless it is a "
            f"number. They have shapes {point.shape} and {weights.shape}."
        )
    if not weights.min() > 0:
        raise DataError(f"A metric must be positive, but this one has the entry {weights.min()}.")
    if g.has_complex:
        return prox_of_pairs(prox, g, point, weights)

    form = Compiler(Minimize(g), [], keep_values=True).compile()
    problem = form.composite
    reads = variable.reader(form.entries(variable).start, problem.size)
    point, weights = np.ravel(point), np.broadcast_to(weights, variable.shape).ravel()
    diagonal = reads.column_squares(weights)
    with np.errstate(all="ignore"):
        x = None
        if diagonal.all():  # no auxiliary variables
            # Dividing first keeps v exact, so that entries which should not move do not.
            centre = reads.rmatvec(point * (weights / diagonal[reads.index]))
            x = single_prox(problem, centre, diagonal)
    if x is None:
        x = _solved(problem, Term(Squares(len(point), weights / 2), reads, -point), str(g))
    return reads.matvec(x).reshape(variable.shape).copy()


def _solved(problem: Composite, distance: Term, name: str) -> Array:
    problem = replace(problem, smooth=[*problem.smooth, distance])
    states = solve_states(problem, None, Options(tol=_TOL), Budget(100_000), Workspace())
    outcome = outcome_of(states)
    if outcome.x is None or not (outcome.finding == "optimal" or outcome.residual < _ENOUGH):
        cause = outcome.detail or f"its solve ended as {status_of(outcome, False)}"
        raise DataError(f"The prox of {name} could not be found: {cause}. Check its constraints.")
    return outcome.x
