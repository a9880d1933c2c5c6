"""Small problems that several test files share, and the CVXPY check for them."""

import warnings

import cvxpy as cp
import numpy as np

import proxmodel as pm


def regression(seed=0, rows=60, columns=40):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(rows, columns)) * rng.uniform(0.3, 3, columns)
    truth = rng.normal(size=columns) * (rng.random(columns) < min(0.3, 12 / columns))
    return A, A @ truth + 0.5 * rng.normal(size=rows)


def lasso(m=pm, weight=20.0, **sizes):
    A, b = regression(**sizes)
    x = m.Variable(A.shape[1], name="x")
    return m.Problem(m.Minimize(0.5 * m.sum_squares(A @ x - b) + weight * m.norm1(x))), x


def minimise(objective, *constraints, **options):
    """The solved problem."""
    problem = pm.Problem(pm.Minimize(objective), constraints)
    problem.solve(**options)
    return problem


def optimum(problem):
    """Clarabel's optimum of a CVXPY problem, to about 1e-9."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return problem.solve(solver="CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10)


def agrees_with_cvxpy(model, **options):
    """Solve `model(m)` both ways, check our status and value, and return our problem."""
    problem, best = model(pm), optimum(model(cp))
    problem.solve(**options)
    assert problem.status == "optimal"
    assert abs(problem.value - best) <= 1e-6 * abs(best)
    return problem
