"""The dual route: each kind of model and of step, against CVXPY's values and multipliers."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import aslinearoperator
from scipy.special import logsumexp

import proxmodel as pm
from proxmodel.composite import Block
from proxmodel.functions import Piecewise
from proxmodel.objective.separable import Separable
from proxmodel.solvers.dual import momentum_kernel
from proxmodel.solvers.dual.accelerated import Steps
from proxmodel.solvers.dual.balanced import Balanced
from proxmodel.solvers.dual.momentum_kernel import CompiledSteps
from proxmodel.solvers.dual.problem import Dual
from proxmodel.solvers.dual.scaling_kernel import layout_of, scale_rows
from proxmodel.solvers.dual_route import DualRoute
from tests.problems import minimise, optimum


@pytest.fixture
def preferred(monkeypatch):
    """Small models belong to the engine. This sends them to the dual, as if they were large."""
    monkeypatch.setattr(DualRoute, "_beats_rival", lambda self, seconds: True)


def labelled(rows=300, columns=20, density=None):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(rows, columns)) / columns**0.5
    if density:
        A = sp.csr_array(A * (rng.random(A.shape) < density) / density**0.5)
    score = A @ rng.normal(size=columns) + 0.5 + 0.4 * rng.normal(size=rows)
    return A, np.sign(score), score


def margins(m, intercept=False, **sizes):
    A, y, _ = labelled(**sizes)
    w = m.Variable(A.shape[1], name="w")
    return w, m.multiply(y, A @ w + (m.Variable(name="b") if intercept else 0))


def hinge(m):
    w, z = margins(m)
    return m.sum(m.pos(1 - z)) + m.sum_squares(w) / 2, []


def hinge_with_intercept(m):
    w, z = margins(m, True, rows=1200, columns=40)
    return m.sum(m.pos(1 - z)) + m.sum_squares(w) / 2, []


def sparse_hinge(m):  # some rows are empty or read one entry, and so become blocks of g
    w, z = margins(m, rows=3000, columns=60, density=0.04)
    return m.sum(m.pos(1 - z)) + m.sum_squares(w), []


def sparse_hinge_with_intercept(m):
    w, z = margins(m, True, rows=9000, columns=100, density=0.04)
    return 0.1 * m.sum(m.pos(1 - z)) + m.sum_squares(w), []


def elastic_hinge(m):
    w, z = margins(m, True)
    return m.sum(m.pos(1 - z)) + np.arange(1, 21) @ m.square(w) / 10 + 4 * m.norm1(w), [w <= 1]


def stiff_hinge(m):
    w, z = margins(m, True)
    return 1e4 * m.sum(m.pos(1 - z)) + m.sum_squares(w), []


def hinge_with_slacks(m):
    w, z = margins(m, True)
    slack = m.Variable(300, nonneg=True)
    return m.sum(slack) + m.sum_squares(w), [z >= 1 - slack]


def hard_margin(m):
    w, z = margins(m, True, rows=40, columns=60)
    return m.sum_squares(w), [z >= 1]


def quantile(m):
    A, _, y = labelled()
    w, group = m.Variable(20), np.eye(3)[np.arange(300) % 3]
    residual = y - A @ w - group @ m.Variable(3)
    return m.sum(m.maximum(0.9 * residual, -0.1 * residual)) + m.sum_squares(w), []


def insensitive(m):
    A, _, y = labelled()
    w = m.Variable(20)
    return m.sum(m.pos(m.abs(y - A @ w) - 0.1)) + m.sum_squares(w), []


def tube(m):  # free multipliers on which the conjugate has a slope, beside an intercept
    A, _, y = labelled(rows=15, columns=40)
    w, b = m.Variable(40), m.Variable()
    return m.sum_squares(w), [m.abs(A @ w + b - y) <= 0.2, m.norm(A[:5] @ w + b - y[:5]) <= 0.3]


def picture(size=24):
    rng = np.random.default_rng(0)
    blocks = np.kron(rng.random((4, 4)), np.ones((size // 4, size // 4)))
    return blocks + 0.1 * rng.normal(size=blocks.shape)


def denoising(m):
    X = m.Variable((24, 24))
    edges = m.norm1(m.diff(X[-1])) + m.norm1(m.diff(X[:, -1]))
    return m.sum_squares(X - picture()) / 2 + 0.05 * (m.tv(X) + edges), []


def bounded_denoising(m):
    X = m.Variable((24, 24))
    jumps = m.sum(m.abs(m.diff(X, axis=0))) + m.sum(m.abs(m.diff(X, axis=1)))
    return m.sum_squares(X - picture()) / 2 + 0.1 * jumps, [X >= 0.2, X <= 0.8]


def trend(m):
    x, y = m.Variable(300), np.cumsum(np.random.default_rng(0).normal(size=300))
    return m.sum_squares(x - y) + m.norm1(m.diff(x, 2)), []


def convex_fit(m):
    x, y = m.Variable(12), np.random.default_rng(0).normal(size=12) + np.linspace(-3, 3, 12) ** 2
    return m.sum_squares(x - y), [m.diff(x, 2) >= 0]


def overlapping_groups(m):
    x, y = m.Variable(60), np.random.default_rng(0).normal(size=60)
    return m.sum_squares(x - y) + sum(m.norm(x[i : i + 8]) for i in range(0, 56, 4)), []


def clouds(size=25):
    rng = np.random.default_rng(0)
    cost = ((rng.normal(size=(size, 1, 2)) - rng.normal(1, 1, size=(size, 2))) ** 2).sum(2)
    return cost, rng.dirichlet(np.full(size, 5)), np.full(size, 1 / size)


def entropic_transport(m, smoothing=0.5, size=25):
    (cost, a, b), X = clouds(size), m.Variable((size, size))
    objective = m.sum(m.multiply(cost, X)) - smoothing * m.sum(m.entr(X))
    return objective, [m.sum(X, axis=1) == a, m.sum(X, axis=0) == b]


def partial_transport(m):
    (cost, a, b), X = clouds(), m.Variable((25, 25))
    objective = m.sum(m.multiply(cost, X)) - m.sum(m.entr(X))
    return objective, [m.sum(X, axis=1) <= 1.5 * a, m.sum(X, axis=0) == b]


def quadratic_transport(m):
    (cost, a, b), X = clouds(), m.Variable((25, 25), nonneg=True)
    objective = m.sum(m.multiply(cost, X)) + 100 * m.sum_squares(X)
    return objective, [m.sum(X, axis=1) == a, m.sum(X, axis=0) == b]


def survey():
    rng = np.random.default_rng(0)
    design, traits = rng.uniform(1, 3, 200), rng.normal(1, 1, (6, 200))
    return design, traits, traits @ (design * rng.uniform(0.9, 1.4, 200))


def raking(m):
    (design, traits, totals), w = survey(), m.Variable(200)
    return m.sum(m.kl_div(w, design)), [traits @ w == totals, w <= 3.2]


def empirical_likelihood(m):
    w = m.Variable(200)
    return -m.sum(m.log(w)), [survey()[1] @ w == 1.05, m.sum(w) == 1]


def nearest_correlation(m):
    G, X = np.random.default_rng(0).uniform(-1, 1, (15, 15)), m.Variable((15, 15), PSD=True)
    return m.sum_squares(X - (G + G.T) / 2), [m.diag(X) == 1]


def projection(m):
    rng, x = np.random.default_rng(0), m.Variable(80)
    return m.sum_squares(x - 1), [rng.normal(size=(20, 80)) @ x <= 1, m.norm(x) <= 5]


def projection_on_a_cone(m):
    rng, x = np.random.default_rng(0), m.Variable(30)
    return m.sum_squares(x - 1), [m.norm(rng.normal(size=(10, 30)) @ x) <= x[0] + 1, x >= 0]


def factor_portfolio(m):
    rng, w = np.random.default_rng(0), m.Variable(120)
    risk = m.sum_squares(rng.normal(size=(6, 120)) @ w) + rng.uniform(1, 5, 120) @ m.square(w)
    sectors = np.eye(4)[rng.integers(4, size=120)].T
    return risk - rng.normal(size=120) @ w, [m.sum(w) == 1, w >= 0, sectors @ w <= 0.26]


SWEEPS, MOMENTUM = "dual coordinate sweeps", "dual accelerated steps"
SCALING, ROUNDS = "dual scaling", "dual working set"
MODELS = {  # the first method, and the most iterations
    hinge: (SWEEPS, 25),
    hinge_with_intercept: (SWEEPS, 60),
    sparse_hinge: (SWEEPS, 30),
    sparse_hinge_with_intercept: (SWEEPS, 50),
    elastic_hinge: (SWEEPS, 40),
    hinge_with_slacks: (SWEEPS, 25),
    hard_margin: (SWEEPS, 80),
    quantile: (SWEEPS, 20),
    insensitive: (SWEEPS, 20),
    tube: (ROUNDS, 150),
    denoising: (MOMENTUM, 300),
    bounded_denoising: (MOMENTUM, 350),
    trend: (MOMENTUM, 500),
    convex_fit: (MOMENTUM, 300),
    overlapping_groups: (MOMENTUM, 20),
    partial_transport: (SCALING, 70),
    quadratic_transport: (ROUNDS, 150),
    raking: (ROUNDS, 50),
    empirical_likelihood: (ROUNDS, 150),
    nearest_correlation: (ROUNDS, 40),
    projection: (ROUNDS, 40),
    projection_on_a_cone: (ROUNDS, 80),
    factor_portfolio: (ROUNDS, 100),
}


def built(model, m=pm, **sizes):
    objective, constraints = model(m, **sizes)
    return m.Problem(m.Minimize(objective), constraints)


def methods(problem):
    return problem.solver_stats.extra_stats["methods"]


def stayed_on_the_dual(problem):
    return problem.status == "optimal" and all(m.startswith("dual ") for m in methods(problem))


def reference(model, **sizes):
    """CVXPY's solved problem, and its optimum."""
    problem = built(model, cp, **sizes)
    return problem, optimum(problem)


@pytest.mark.parametrize("model", MODELS)
def test_values_agree_with_cvxpy_within_a_true_gap(model, preferred):
    (first, most), problem, best = MODELS[model], built(model), reference(model)[1]
    problem.solve()
    assert stayed_on_the_dual(problem)
    assert methods(problem)[0] == first
    assert problem.solver_stats.num_iters <= most
    assert problem.value == pytest.approx(best, rel=1e-6)
    assert problem.value - best <= problem.solver_stats.gap + 1e-8 * abs(best)


@pytest.mark.parametrize(
    "model",
    [
        elastic_hinge,
        hinge_with_slacks,
        hard_margin,
        convex_fit,
        partial_transport,
        raking,
        empirical_likelihood,
        nearest_correlation,
        projection,
        factor_portfolio,
    ],
)
def test_multipliers_agree_with_cvxpy(model, preferred):
    problem, theirs = built(model), reference(model)[0]
    problem.solve(tol=1e-9)
    assert stayed_on_the_dual(problem)
    for ours, other in zip(problem.constraints, theirs.constraints, strict=True):
        size = np.abs(other.dual_value).max()
        np.testing.assert_allclose(ours.dual_value, other.dual_value, atol=1e-3 * size)


@pytest.mark.parametrize("smoothing", [0.5, 0.02, 0.002])
def test_transport_plans_are_the_exponentials_of_their_potentials(smoothing, preferred):
    problem, (cost, a, b) = built(entropic_transport, smoothing=smoothing), clouds()
    problem.solve()
    assert stayed_on_the_dual(problem)
    assert problem.solver_stats.num_iters <= 1500
    rows, columns = (constraint.dual_value for constraint in problem.constraints)
    logs = -(cost + rows[:, None] + columns) / smoothing - 1
    np.testing.assert_allclose(np.exp(logsumexp(logs, axis=1)), a, rtol=1e-5)
    np.testing.assert_allclose(np.exp(logsumexp(logs, axis=0)), b, rtol=1e-5)


def test_transport_between_histograms_with_empty_bins(preferred):
    def model(m, kept=slice(None)):
        X = m.Variable(cost[kept, kept].shape)
        objective = m.sum(m.multiply(cost[kept, kept], X)) - m.sum(m.entr(X))
        return objective, [m.sum(X, axis=1) == a[kept], m.sum(X, axis=0) == b[kept]]

    cost, a, b = clouds()
    a[:3] = b[:3] = 0
    a, b = a / a.sum(), b / b.sum()
    problem, full = built(model), built(model, kept=slice(3, None))
    problem.solve()
    assert methods(problem) == [SCALING]
    assert problem.status == "optimal"
    assert problem.value == pytest.approx(full.solve("interior_point"), rel=1e-6)


@pytest.mark.parametrize("model", [denoising, bounded_denoising, trend, convex_fit])
def test_compiled_and_plain_accelerated_steps_are_the_same(model, preferred, monkeypatch):
    plain, fused = built(model), built(model)
    plain.solve()
    monkeypatch.setattr(momentum_kernel, "_LEAST_ROWS", 0)
    monkeypatch.setattr("proxmodel.solvers.dual.accelerated.Steps", None)
    fused.solve()
    assert fused.solver_stats.num_iters == plain.solver_stats.num_iters
    assert fused.value == pytest.approx(plain.value, rel=1e-12)


def test_zeros_and_constraints_of_g_are_exact(preferred):
    problem, theirs = built(elastic_hinge), reference(elastic_hinge)[0]
    problem.solve()
    w, other = (next(v.value for v in p.variables() if v.size > 1) for p in (problem, theirs))
    assert 0 < np.sum(w == 0) == np.sum(np.abs(other) < 1e-7)
    assert w.max() == 1

    problem = built(factor_portfolio)
    problem.solve(tol=1e-2)
    w = problem.variables()[0].value
    assert (w == 0).any()
    assert w.min() >= 0
    assert w.sum() == pytest.approx(1, abs=1e-13)


@pytest.mark.parametrize(("unit", "worth"), [(1e-8, 1.0), (1e7, 1e-9), (1.0, 1e12)])
@pytest.mark.parametrize("kind", ["hinge", "image", "transport", "projection"])
def test_units_change_neither_the_answer_nor_the_steps(kind, unit, worth, preferred):
    def solved(unit, worth):
        constraints = []
        if kind == "hinge":
            (A, y, _), units = labelled(), unit ** np.linspace(0, 1, 20)
            w, b = pm.Variable(20), pm.Variable()
            loss = pm.sum(pm.pos(1 - pm.multiply(y, (A / units) @ w + b / unit)))
            objective = loss + pm.sum_squares(w / units)
        elif kind == "image":
            X = pm.Variable((24, 24))
            objective = pm.sum_squares(X / unit - picture()) + 0.1 * pm.tv(X) / unit
        elif kind == "transport":
            (cost, a, b), X = clouds(), pm.Variable((25, 25))
            objective = pm.sum(pm.multiply(cost, X / unit)) - pm.sum(pm.entr(X / unit))
            constraints = [pm.sum(X, axis=1) == unit * a, worth * pm.sum(X, 0) == worth * unit * b]
        else:
            x, rows = pm.Variable(300), labelled()[0].T
            objective, constraints = pm.sum_squares(x / unit - 1), [rows @ x <= unit, x >= 0]
        problem = minimise(worth * objective, *constraints)
        assert stayed_on_the_dual(problem)
        return problem.value / worth, problem.solver_stats.num_iters

    (value, steps), (plain_value, plain_steps) = solved(unit, worth), solved(1.0, 1.0)
    assert value == pytest.approx(plain_value, rel=2e-6)
    assert steps <= 1.5 * plain_steps


def test_a_matrix_free_operator_is_served(preferred):
    y, x = np.cumsum(np.random.default_rng(0).normal(size=300)), pm.Variable(300)
    second = aslinearoperator(sp.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(298, 300)))
    problem = minimise(pm.sum_squares(x - y) + pm.norm1(second @ x))
    assert stayed_on_the_dual(problem)
    assert problem.value == pytest.approx(reference(trend)[1], rel=1e-6)


def test_the_route_is_taken_only_where_it_should_win():
    def first_method(objective, tol):
        return methods(minimise(objective, tol=tol))[0]

    X, x = pm.Variable((64, 64)), pm.Variable(3000)
    assert first_method(pm.sum_squares(X - picture(64)) + 0.2 * pm.tv(X), 1e-4) == MOMENTUM
    y = np.cumsum(np.random.default_rng(0).normal(size=3000))
    stiff = pm.sum_squares(x - y) + 100 * pm.norm1(pm.diff(x, 2))
    assert first_method(stiff, 1e-6).startswith("interior point")
    assert first_method(hinge(pm)[0], 1e-6).startswith("interior point")


def test_newton_steps_finish_what_sweeps_would_crawl_through(preferred):
    problem = built(stiff_hinge)
    problem.solve()
    assert methods(problem) == [SWEEPS, "dual screening"]
    assert problem.solver_stats.num_iters <= 2000
    assert problem.value == pytest.approx(reference(stiff_hinge)[1], rel=1e-6)


def test_a_slow_dual_hands_over_early(monkeypatch):
    monkeypatch.setattr(DualRoute, "is_first", True)
    x, y = pm.Variable(3000), np.cumsum(np.random.default_rng(0).normal(size=3000))
    problem = minimise(pm.sum_squares(x - y) + 1e3 * pm.norm1(pm.diff(x, 2)))
    assert problem.status == "optimal"
    assert methods(problem)[0] == MOMENTUM
    assert methods(problem)[1].startswith("interior point")
    assert problem.solver_stats.num_iters <= 400


@pytest.mark.filterwarnings("ignore:The problem is")
@pytest.mark.parametrize("kind", ["margin", "transport", "projection", "intercept"])
def test_models_without_an_optimum_get_their_status_from_the_next_route(kind, monkeypatch):
    monkeypatch.setattr(DualRoute, "_beats_rival", lambda self, seconds: seconds < 0.3)
    status = "infeasible"
    if kind == "margin":
        w, z = margins(pm, True)
        problem = minimise(pm.sum_squares(w), z >= 1)
    elif kind == "transport":
        (_, a, b), X = clouds(), pm.Variable((25, 25))
        problem = minimise(-pm.sum(pm.entr(X)), pm.sum(X, 1) == a, pm.sum(X, 0) == 2 * b)
    elif kind == "projection":
        x, rows = pm.Variable(300), np.abs(labelled()[0].T)
        problem = minimise(pm.sum_squares(x), rows[:10] @ x >= 99, rows[10:] @ x <= 1, x >= 0)
    else:
        w, b, status = pm.Variable(20), pm.Variable(), "unbounded"
        problem = minimise(pm.sum(pm.abs(labelled()[0] @ w + b)) + pm.sum_squares(w) - 400 * b)
    assert methods(problem)[0].startswith("dual")
    assert problem.status == status


@pytest.mark.parametrize("solver", ["dbb", "bb", "fista", "pg"])
@pytest.mark.parametrize("model", [hinge, quantile, denoising, raking, nearest_correlation])
def test_textbook_solvers_run_on_the_dual(model, solver):
    problem = built(model)
    problem.solve(solver, tol=1e-3)
    assert methods(problem) == [f"dual {solver}"]
    assert problem.status == "optimal"
    assert problem.value == pytest.approx(reference(model)[1], rel=1e-3)
    assert problem.solver_stats.num_iters <= 1500


def test_iterate_shows_the_step_on_the_dual_and_the_point_of_the_model():
    (A, y, _), problem = labelled(), built(hinge)
    for state, _ in zip(problem.iterate("dbb"), range(5), strict=False):
        np.testing.assert_allclose(state.dual, np.clip(state.gradient_step, 0, 1))
        np.testing.assert_allclose(problem.variables()[0].value, A.T @ (y * state.dual))
        assert state.objective == pytest.approx(problem.objective.value)


def test_a_model_without_a_dual_says_why():
    A, _, y = labelled()
    with pytest.raises(pm.UnsupportedError, match="20 of its unknowns have no square"):
        minimise(pm.norm1(A @ pm.Variable(20) - y), solver="dbb")


@pytest.mark.parametrize("model", [hinge_with_intercept, denoising, partial_transport, raking])
def test_a_warm_start_saves_steps(model, preferred):
    objective, constraints = model(pm)
    weight = pm.Parameter(value=1.0)
    tilt = 1e-3 * weight * pm.sum(objective.variables()[0])
    problem = minimise(objective + tilt, *constraints)
    cold, weight.value = problem.solver_stats.num_iters, 1.01
    problem.solve()
    assert stayed_on_the_dual(problem)
    assert problem.solver_stats.num_iters <= cold / 2


@pytest.mark.parametrize("model", [hinge_with_intercept, denoising, factor_portfolio])
@pytest.mark.parametrize("how", ["max_iters", "time_limit", "callback", "interrupt"])
def test_a_solve_that_is_cut_short_keeps_its_point(model, how, preferred):
    def interrupt(state):
        raise KeyboardInterrupt

    problem, limits = built(model), {"max_iters": 5, "time_limit": 1e-9}
    options = {how: limits[how]} if how in limits else {"callback": lambda state: True}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if how == "interrupt":
            with pytest.raises(KeyboardInterrupt):
                problem.solve(callback=interrupt)
        else:
            problem.solve(**options)
    assert problem.status == "user_limit"
    assert problem.solver_stats.num_iters <= 12
    assert problem.value == pytest.approx(problem.objective.value)
    for constraint in problem.constraints[:2]:  # those that are in g
        assert np.max(constraint.violation()) <= 1e-12
    problem.solve()
    assert stayed_on_the_dual(problem)


def test_the_data_is_left_alone(preferred):
    for A, y, _ in (labelled(), labelled(9000, 100, 0.05)):
        values = A.data if sp.issparse(A) else A
        before, w = values.copy(), pm.Variable(A.shape[1])
        problem = minimise(pm.sum(pm.pos(1 - pm.multiply(y, A @ w))) + pm.sum_squares(w))
        assert methods(problem)[0] == SWEEPS
        np.testing.assert_array_equal(values, before)


def test_explain_shows_the_dual_and_names_the_method_that_runs():
    problem = built(entropic_transport, size=100)
    shown = problem.explain()
    problem.solve()
    for words in ("P*(−Kᵀy) − cᵀy + h*(y)", "200 multipliers", SCALING):
        assert words in shown
    assert methods(problem) == [SCALING]
    # The sums of free entries stay coupled. Those of nonnegative ones are simplices, and join g.
    bounded = pm.Problem(problem.objective, [*problem.constraints, problem.variables()[0] >= 0])
    assert "taken out of g" in bounded.explain() and "taken out of g" not in shown
    assert "no curvature on 1 of the unknowns" in built(hinge_with_intercept).explain()


def random_piecewise(rng, layers, size=12):
    table = np.zeros((3 + 3 * layers, size))
    table[0] = np.where(rng.random(size) < 0.5, -np.inf, rng.integers(-3, 1, size))
    table[1] = np.where(rng.random(size) < 0.5, np.inf, rng.integers(0, 3, size))
    table[2:] = rng.integers(-2, 3, table[2:].shape)
    table[5::3] = table[4::3] + rng.integers(0, 3, (layers, size))
    return Piecewise(table)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(1, 3))
def test_a_piecewise_conjugate_meets_moreau_and_fenchel(seed, layers):
    rng = np.random.default_rng(seed)
    function, v, u = random_piecewise(rng, layers), 4 * rng.normal(size=12), rng.uniform(0.2, 3, 12)
    conjugate, z = function.conjugate_function(), function.prox(v, u)
    s = conjugate.prox(u * v, 1 / u)
    np.testing.assert_allclose(s, u * (v - z), atol=1e-12)
    np.testing.assert_allclose(function.values(z) + conjugate.values(s), s * z, atol=1e-11)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(1, 4), st.integers(-6, 6))
def test_a_balanced_prox_meets_its_equations_to_rounding(seed, count, power):
    rng = np.random.default_rng(seed)
    box, normals = Piecewise.box(40, 0.0, 1.0), rng.normal(size=(count, 40))
    normals *= (rng.random(normals.shape) < 0.7) * 10.0 ** (power * rng.random((count, 1)))
    total, v, u = normals @ rng.random(40), 30 * rng.normal(size=40), rng.uniform(0.1, 10, 40)
    y, nu = Balanced(Separable(40, [Block(box, np.arange(40))]), normals, total).solve(v, u)
    assert (np.abs(normals @ y - total) <= 1e-13 * np.abs(normals) @ y).all()
    np.testing.assert_allclose(y, np.clip(v + nu @ normals / u, 0, 1), atol=1e-9)


@pytest.mark.parametrize("shape", [(3, 4), (12, 30), (9, 10, 11), (20, 2, 9)])
def test_sums_along_any_axis_are_scaled_as_one_at_a_time(shape):
    rng, entries = np.random.default_rng(0), np.arange(np.prod(shape)).reshape(shape)
    rows = [
        row.ravel()
        for axis in range(len(shape))
        for row in np.moveaxis(entries, axis, -1).reshape(-1, shape[axis])
    ]
    rows += [entries.ravel()[k : k + 3] for k in range(9)]  # shifts too, but they overlap
    columns, ends = np.concatenate(rows).astype(np.uint32), np.cumsum([0, *map(len, rows)])
    is_run, abreast = layout_of(columns, ends)
    assert abreast[0] == (entries[0].size if entries[0].size >= 8 else 1) and is_run[-1]
    goal, x, ones = (
        rng.uniform(1, 2, len(rows)),
        rng.uniform(1, 2, entries.size),
        np.ones(len(rows)),
    )
    expected, limits = x.copy(), (-np.inf * ones, np.inf * ones)
    for row, total in zip(rows, goal, strict=True):
        expected[row] *= total / expected[row].sum()
    scale_rows(columns, ends, is_run, abreast, goal, ones, *limits, 0 * ones, x, 0 * ones, 1.0)
    assert x == pytest.approx(expected)


@pytest.mark.parametrize("is_isotropic", [True, False])
def test_tiled_steps_are_the_plain_steps(is_isotropic):
    image, X = np.random.default_rng(0).normal(size=(100, 110)), pm.Variable((100, 110))
    edges = pm.tv(X) if is_isotropic else pm.norm1(pm.diff(X, 2)) + pm.norm1(pm.diff(X, 2, axis=1))
    dual = Dual(pm.Problem(pm.Minimize(pm.sum_squares(X - image) + edges)).canonicalize())
    y, u = np.zeros(dual.size), np.full(dual.size, 20.0)
    tiled, plain = CompiledSteps.of(dual, y, u, 6.0), Steps(dual, y, u, 6.0)
    assert tiled.take(15) == pytest.approx(plain.take(15), abs=1e-9)
    assert tiled.mean == pytest.approx(plain.mean, abs=1e-9)
