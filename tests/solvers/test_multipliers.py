"""Models that are not f + g, through each way of solving the Newton equations."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linprog
from scipy.sparse.linalg import aslinearoperator

import proxmodel as pm
from proxmodel.linops import Diagonal, dense, from_matrix
from proxmodel.solvers.multipliers.newton_system import NewtonSystem
from tests.problems import agrees_with_cvxpy, minimise, optimum, regression


def trend(m):  # banded
    y = np.cumsum(np.random.default_rng(0).normal(size=600))
    x = m.Variable(600)
    return m.sum_squares(x - y) + 100 * m.norm1(m.diff(x, 2)), []


def inpainting(m):  # sparse, with fixed entries
    rng = np.random.default_rng(0)
    image, known = np.kron(rng.random((4, 4)), np.ones((8, 8))), rng.random((32, 32)) < 0.4
    U = m.Variable((32, 32))
    return m.tv(U), [U[known] == image[known]]


def basis_pursuit(m):  # a diagonal and a few dense rows
    A, b = regression(rows=40, columns=300)
    x = m.Variable(300)
    return m.norm1(x), [A @ x == b]


def denoising(m):  # the same, with a negative weight among the rows
    A, b = regression(rows=40, columns=300)
    x = m.Variable(300)
    return m.norm1(x), [m.norm(A @ x - b) <= 3]


def overlapping_groups(m):  # sparse and dense rows
    A, b = regression(rows=40, columns=300)
    x = m.Variable(300)
    return m.sum_squares(A @ x - b) + 40 * sum(m.norm(x[i : i + 8]) for i in range(0, 300, 4)), []


def support_vectors(m):  # dense
    A, b = regression(rows=150)
    x, c = m.Variable(40), m.Variable()
    return m.sum(m.pos(1 - m.multiply(np.sign(b), A @ x + c))) + 3 * m.norm1(x), []


def transport(m):  # a degenerate linear programme
    rng = np.random.default_rng(0)
    X = m.Variable((15, 20), nonneg=True)
    limits = [m.sum(X, axis=1) == 1 / 15, m.sum(X, axis=0) == 1 / 20]
    return m.sum(m.multiply(rng.integers(1, 9, (15, 20)), X)), limits


def max_cut(m):  # semidefinite
    W = np.random.default_rng(0).random((12, 12))
    X = m.Variable((12, 12), PSD=True)
    return m.trace((W + W.T) @ X), [m.diag(X) == 1]


def geometric(m):  # smooth constraints
    A, b = regression(rows=12, columns=4)
    x = m.Variable(4)
    return m.sum(x), [m.log_sum_exp(A @ x + b / 9) <= 4, m.sum(m.exp(-x)) <= 9]


MODELS = {
    trend: 250,
    inpainting: 250,
    basis_pursuit: 150,
    denoising: 150,
    overlapping_groups: 100,
    support_vectors: 150,
    transport: 150,
    max_cut: 100,
    geometric: 60,
}


def as_problem(model, m):
    objective, constraints = model(m)
    return m.Problem(m.Minimize(objective), constraints)


@pytest.mark.parametrize("model", MODELS, ids=lambda model: model.__name__)
def test_coupled_models(model):
    problem = agrees_with_cvxpy(lambda m: as_problem(model, m), solver="multipliers")
    assert not problem.canonicalize().is_separable
    assert all(np.max(limit.violation()) <= 1e-7 for limit in problem.constraints)
    assert problem.solver_stats.num_iters <= MODELS[model]


def test_what_is_in_g_stays_exact():
    A, b = regression()
    x, w = pm.Variable(30), pm.Variable(10)
    problem = minimise(
        pm.norm1(A[:, :30] @ x + A[:, 30:] @ w - b) + 15 * pm.norm1(x), pm.simplex(w)
    )
    assert not problem.canonicalize().is_separable
    assert 0 < np.count_nonzero(x.value) == np.count_nonzero(np.abs(x.value) > 1e-6) < 30
    assert w.value.min() == 0 and abs(w.value.sum() - 1) <= 1e-15


def test_matrix_free_operators_are_never_written_out():
    rng = np.random.default_rng(0)
    K = sp.csr_array(rng.random((300, 500)) * (rng.random((300, 500)) < 0.02))
    y, operator = rng.normal(size=500), aslinearoperator(K)
    x, twin = pm.Variable(500), cp.Variable(500)
    problem = minimise(pm.sum_squares(x - y) + pm.norm1(operator @ x), x >= -1)
    reference = cp.Problem(cp.Minimize(cp.sum_squares(twin - y) + cp.norm1(K @ twin)), [twin >= -1])
    assert problem.value == pytest.approx(optimum(reference), rel=1e-6)
    assert problem.canonicalize().coupled[0].operator.entries == np.inf


def test_offsets_that_are_rounding_noise_do_not_set_the_scale():
    rng = np.random.default_rng(0)
    A, cost = rng.normal(size=(12, 40)), rng.uniform(1, 5, 40)
    b = np.append(1.0, 1e-16 * rng.normal(size=11))

    def model(m):
        x = m.Variable(40)
        return m.Problem(m.Minimize(cost @ x), [A @ x == b, x >= 0, x <= 1e15])

    problem = model(pm)
    x = cp.Variable(40)
    best = optimum(cp.Problem(cp.Minimize(cost @ x), [A @ x == b, x >= 0]))
    assert problem.solve() == pytest.approx(best, rel=1e-6)
    assert problem.solver_stats.num_iters <= 80


@pytest.mark.parametrize("bound", [0.0, -1e-15, 1e-9])
def test_a_constraint_that_is_tight_at_the_origin_does_not_set_the_scale(bound):
    rng = np.random.default_rng(2)
    returns, odds = np.exp(0.15 * rng.normal(size=(60, 8)) + 0.01), np.full(60, 1 / 60)
    returns[:, 0] = 1

    def kelly(m):
        w = m.Variable(8, nonneg=True)
        growth = m.log(returns @ w)
        drawdown = m.log_sum_exp(np.log(odds) - 25 * growth)
        return m.Problem(m.Maximize(odds @ growth), [m.sum(w) == 1, drawdown <= bound])

    assert agrees_with_cvxpy(kelly).solver_stats.num_iters <= 200


def test_dense_columns_and_rows_are_kept_out_of_the_newton_matrix_exactly():
    rng = np.random.default_rng(0)

    def strip(first):
        A = np.zeros((500, 600))
        A[:, first : first + 20] = rng.normal(size=(500, 20))
        return A + np.eye(500, 600, 100)

    chain = sp.eye_array(599, 600) - sp.eye_array(599, 600, k=1)
    matrices = [chain, strip(0), sp.csr_array(strip(10)), np.ones((1, 600))]
    weights = [rng.uniform(size=M.shape[0]) * (np.arange(M.shape[0]) % 7 != 1) for M in matrices]
    ridge, rhs = rng.uniform(0.1, 1, 600), rng.normal(size=600)
    whole = np.diag(ridge) + sum(
        dense(M).T * w @ dense(M) for M, w in zip(matrices, weights, strict=True)
    )
    system = NewtonSystem([from_matrix(M) for M in matrices], np.arange(600), 600)
    active = [(i, system.operators[i], Diagonal(w)) for i, w in enumerate(weights)]
    parts = system._assemble(ridge, active)
    assert len(parts.strips) == 2
    np.testing.assert_allclose(parts.matrix(), whole, atol=1e-10)
    np.testing.assert_allclose(whole @ system._factor_sparsely(parts)(rhs), rhs, atol=1e-8)


@pytest.mark.parametrize("axis", [0, 1])
def test_a_long_running_sum_becomes_a_balance_equation(axis):
    demand = np.random.default_rng(0).uniform(size=(40, 25))

    def plan(m):
        made, room = m.Variable((40, 25), nonneg=True), m.Parameter(value=2.0)
        stock = m.cumsum(made - demand, axis=axis)
        cost = m.sum_squares(made) + m.sum(m.pos(stock)) + 3 * m.sum(m.neg(stock))
        return m.Problem(m.Minimize(cost), [stock >= -0.1, stock <= room / 10])

    problem, twin = agrees_with_cvxpy(plan), plan(cp)
    assert max(term.operator.entries for term in problem.canonicalize().coupled) <= 5 * 1000
    for model in (problem, twin):
        model.parameters()[0].value = 1.0
    best = optimum(twin)
    assert problem.solve() == pytest.approx(best, rel=1e-6)
    for ours, theirs in zip(problem.constraints, twin.constraints, strict=True):
        np.testing.assert_allclose(ours.dual_value, theirs.dual_value, atol=1e-3)


@pytest.mark.parametrize("cost", ["quad_form", "huber of a norm"])
def test_stage_costs_from_a_loop_become_one_term(cost):
    A, Q = np.array([[1, 0.1], [0, 1]]), np.array([[2.0, 1], [1, 3]])

    def control(m):
        x, u, total = m.Variable((2, 41)), m.Variable(40), 0
        limits = [x[:, 0] == [3, 1], m.abs(u) <= 1]
        for t in range(40):
            miss = x[:, t + 1] - 1
            total += t * (m.quad_form(miss, Q) if cost == "quad_form" else m.huber(m.norm(miss)))
            limits.append(x[:, t + 1] == A @ x[:, t] + np.array([0, 0.1]) * u[t])
        return m.Problem(m.Minimize(total), limits)

    assert len(agrees_with_cvxpy(control).canonicalize().smooth) == 1


@pytest.mark.parametrize("bound", [1e-6, -1e-9, 2.2e-16])
def test_a_tiny_bound_on_log_sum_exp_keeps_its_dual(bound):
    rng = np.random.default_rng(0)
    A, cost = rng.normal(size=(100, 20)), rng.normal(size=20)

    def model(m):
        x = m.Variable(20)
        return m.Problem(m.Minimize(cost @ x), [m.log_sum_exp(A @ x - 6) <= bound])

    optimum(twin := model(cp))
    dual = agrees_with_cvxpy(model).constraints[0].dual_value
    assert dual == pytest.approx(twin.constraints[0].dual_value, rel=1e-4)


@pytest.mark.parametrize("spelling", ["norm", "max of abs", "min"])
def test_a_minimax_fit_takes_few_steps(spelling):
    angles = np.linspace(0, np.pi, 600)
    waves = np.cos(np.outer(angles, np.arange(40)))

    def lowpass(m):
        h = m.Variable(40)
        stop, passing = waves[angles > 1] @ h, waves[angles < 0.8] @ h
        ripple = {
            "norm": m.norm(stop, "inf"),
            "max of abs": m.max(m.abs(stop)),
            "min": -m.min(m.hstack([stop, -stop])),
        }[spelling]
        return m.Problem(m.Minimize(ripple), [passing <= 1.01, passing >= 0.99])

    assert agrees_with_cvxpy(lowpass).solver_stats.num_iters <= 130


def test_a_truss_in_si_units_is_not_given_up_while_its_objective_climbs():
    nodes = np.array([(i, j) for i in range(15) for j in range(8)], float)
    first, second = np.tril_indices(len(nodes), -1)
    near = np.linalg.norm(nodes[first] - nodes[second], axis=1) < 3.2
    first, second = first[near], second[near]
    lengths = np.linalg.norm(nodes[first] - nodes[second], axis=1)
    balance, bars = np.zeros((len(nodes), 2, len(first))), np.arange(len(first))
    balance[first, :, bars] = (nodes[first] - nodes[second]) / lengths[:, None]
    balance[second, :, bars] = -balance[first, :, bars]
    balance, loads = sp.csr_array(balance[8:].reshape(-1, len(bars))), np.zeros(224)
    loads[-9] = -1e5

    force, area = pm.Variable(len(bars)), pm.Variable(len(bars))
    limits = [balance @ force == loads, force <= 2.5e8 * area, force >= -2e8 * area]
    problem = minimise(7850 * lengths @ area, *limits)
    costs = 7850 * np.concatenate([lengths / 2.5e8, lengths / 2e8])
    best = linprog(costs, A_eq=sp.hstack([balance, -balance]), b_eq=loads).fun
    assert problem.status == "optimal" and problem.value == pytest.approx(best, rel=1e-6)
