"""The paper's algorithm and its relatives, checked against the paper's own statements."""

from itertools import islice, pairwise

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import lsq_linear
from scipy.sparse.linalg import LinearOperator

import proxmodel as pm
from proxmodel.solvers.textbook.metrics import DiagonalBB, ScalarBB, bb_steps
from tests.problems import agrees_with_cvxpy, lasso, minimise, optimum, regression

SOLVERS = ["dbb", "bb", "fista", "pg"]
PENALTIES = {
    "l1": lambda m, x: (20 * m.norm1(x), []),
    "groups": lambda m, x: (30 * sum(m.norm2(x[i : i + 5]) for i in range(0, 40, 5)), []),
    "simplex": lambda m, x: (0, [x >= 0, m.sum(x) == 1]),
    "nonnegative": lambda m, x: (0, [x >= 0]),
    "fused": lambda m, x: (10 * m.tv(x) + 5 * m.norm1(x), []),
    "nuclear": lambda m, x: (30 * m.normNuc(m.reshape(x, (8, 5), order="C")), []),
}


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.integers(0, 10**6), st.sampled_from([1e-6, 1e-2, 10.0]), st.booleans())
def test_dbb_closed_form_solves_the_metric_problem(seed, mu, is_tied):
    rng = np.random.default_rng(seed)
    s, previous = rng.normal(size=9), rng.uniform(0.5, 5, 9)
    root = rng.normal(size=(9, 9))
    y = root.T @ (root @ s)
    ties = np.repeat([0, 1, 2], 3) if is_tied else np.arange(9)
    spread = np.eye(ties.max() + 1)[ties]
    previous = previous[ties]
    long, short = bb_steps(s, y)
    rows = np.vstack([s[:, None] * spread, np.sqrt(mu) * spread])
    targets = np.concatenate([y, np.sqrt(mu) * previous])
    best = lsq_linear(rows, targets, bounds=(1 / long, 1 / short), method="bvls", tol=1e-14).x
    found = DiagonalBB(mu, ties if is_tied else None).update(s, y, previous)
    np.testing.assert_allclose(found, best[ties], rtol=1e-8)


def test_hybrid_bb_takes_each_of_its_branches():
    s, ones = np.array([1.0, 1.0]), np.ones(2)
    assert ScalarBB().update(s, np.array([1.0, 2.0]), ones) == pytest.approx(5 / 3)
    assert ScalarBB().update(s, np.array([3.0, -1.0]), ones) == pytest.approx(1 / 0.9)
    assert ScalarBB().update(s, -s, ones) is ones


@pytest.mark.parametrize("seed", range(5))
def test_sublinear_bound_of_theorem_2(seed):
    problem, x = lasso(seed=seed)
    best = optimum(lasso(cp, seed=seed)[0])
    x.value = np.zeros(40)
    first, least = problem.objective.value, np.inf
    for count, state in enumerate(islice(problem.iterate("dbb", memory=1), 40), 1):
        least = min(least, state.metric @ (state.x - state.previous) ** 2)
        assert least <= 2 * (first - best) / count


@pytest.mark.parametrize("memory", [1, 5])
def test_every_step_passes_the_line_search(memory):
    problem, x = lasso(weight=2.0)
    x.value = np.zeros(40)
    objectives = [problem.objective.value]
    for state in islice(problem.iterate("dbb", memory=memory), 40):
        decrease = state.metric @ (state.x - state.previous) ** 2 / 2
        assert state.objective <= max(objectives[-memory:]) - decrease + 1e-9
        objectives.append(state.objective)
    assert any(later > earlier for earlier, later in pairwise(objectives)) == (memory > 1)


def test_an_iteration_can_be_followed_by_hand():
    problem, x = lasso()
    A, b = regression()
    before, state = list(islice(problem.iterate("dbb"), 5))[-2:]
    np.testing.assert_array_equal(state.previous, before.x)
    np.testing.assert_allclose(state.gradient, A.T @ (A @ before.x - b), atol=1e-9)
    np.testing.assert_allclose(state.gradient_step, before.x - state.gradient / state.metric)
    np.testing.assert_allclose(
        state.x, pm.prox(20 * pm.norm1(x), state.gradient_step, state.metric)
    )
    s, y = before.x - before.previous, state.gradient - before.gradient
    assert (state.bb1, state.bb2) == pytest.approx((s @ s / (s @ y), s @ y / (y @ y)))
    fitted = np.clip((s * y + 1e-6 * before.metric) / (s * s + 1e-6), 1 / state.bb1, 1 / state.bb2)
    np.testing.assert_allclose(state.metric, fitted * 2**state.backtracks)


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize(
    ("solver", "ceiling"), [("dbb", 900), ("bb", 900), ("fista", 4000), ("pg", 12000)]
)
def test_solvers_reach_the_optimum(solver, ceiling, penalty):
    A, b = regression()

    def model(m):
        x = m.Variable(40)
        cost, limits = PENALTIES[penalty](m, x)
        return m.Problem(m.Minimize(m.sum_squares(A @ x - b) + cost), limits)

    assert agrees_with_cvxpy(model, solver=solver).solver_stats.num_iters <= ceiling


@pytest.mark.parametrize("solver", SOLVERS)
def test_one_product_each_way_an_iteration(solver):
    A, b = regression()
    counts = {"forward": 0, "backward": 0}

    def counted(name, matrix):
        def product(v):
            counts[name] += 1
            return matrix @ v

        return product

    operator = LinearOperator(A.shape, counted("forward", A), counted("backward", A.T), dtype=float)
    x = pm.Variable(40)
    states = pm.Problem(pm.Minimize(pm.sum_squares(operator @ x - b) + pm.norm1(x))).iterate(solver)
    next(states)
    counts.update(forward=0, backward=0)
    backtracks = sum(state.backtracks for state in islice(states, 30))
    assert counts == {"forward": 30 + backtracks, "backward": 30}


@pytest.mark.parametrize("solver", SOLVERS)
def test_solvers_stay_inside_a_domain(solver):
    x = pm.Variable(3)
    objective = np.array([1.0, 2, 4]) @ x - pm.sum(pm.log(x - 5))
    problem = pm.Problem(pm.Minimize(objective))
    assert all((state.x > 5).all() for state in problem.iterate(solver))
    np.testing.assert_allclose(x.value, [6, 5.5, 5.25], rtol=1e-5)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_huge_misfit_does_not_stall_the_line_search(solver):
    x = pm.Variable(2)
    A = np.array([[1.0, 0], [1, 0], [0, 3]])
    misfit = pm.sum_squares(A @ x - np.array([1e7 + 1, -1e7 + 1, 3]))
    assert minimise(misfit / 2 + pm.norm1(x), solver=solver).status == "optimal"
    np.testing.assert_allclose(x.value, [0.5, 8 / 9], rtol=1e-5)


def test_a_metric_rule_of_ones_own():
    class LongStep(pm.MetricRule):
        def update(self, s, y, metric):
            return (s @ y) / (s @ s) if s @ y > 0 else metric

    problem = agrees_with_cvxpy(lambda m: lasso(m)[0], solver=LongStep())
    assert problem.solver_stats.solver_name == "LongStep"
    assert problem.solver_stats.num_iters <= 300


def test_a_rule_that_gives_no_metric_is_named():
    class Backwards(pm.MetricRule):
        def update(self, s, y, metric):
            return -metric

    with pytest.raises(pm.DataError, match=r"Backwards\.update"):
        lasso()[0].solve(Backwards())


def test_coupled_models_are_refused_with_the_reason():
    A, b = regression()
    x = pm.Variable(40)
    with pytest.raises(pm.UnsupportedError, match=r"coupled terms.*norm1"):
        minimise(pm.norm1(A @ x - b), solver="dbb")
