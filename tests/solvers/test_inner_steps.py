"""The steps that suit particular data: sweeps, pivots, leaps, pools and matrix variables."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import isotonic_regression, nnls
from scipy.special import softmax
from sklearn.linear_model import LogisticRegression

import proxmodel as pm
from proxmodel.certify.claims import Stationary
from proxmodel.certify.judge import Judge
from proxmodel.composite import Block
from proxmodel.functions import L1, Piecewise
from proxmodel.functions.order import SortedSum
from proxmodel.linalg.columns import ByColumns, Columns
from proxmodel.linalg.gram import Unformed
from proxmodel.linops import Dense, Sparse, scaled
from proxmodel.objective.jacobi import full_metric
from proxmodel.objective.separable import Separable
from proxmodel.objective.smooth import Smooth
from proxmodel.solvers import routes
from proxmodel.solvers.monitor import Budget
from proxmodel.solvers.working_set import model
from proxmodel.solvers.working_set.face_newton import leap
from proxmodel.solvers.working_set.gram_costs import sparse_gram_pays
from proxmodel.solvers.working_set.model_steps import Progress
from proxmodel.solvers.working_set.pivots import pivot_steps
from proxmodel.solvers.working_set.small_pivots import small_pivots
from proxmodel.solvers.working_set.sweeps import coordinate_sweeps
from tests.problems import agrees_with_cvxpy, lasso, minimise, optimum, regression

SEEDS = st.integers(0, 10**6)
QUICK = settings(max_examples=25, deadline=None, derandomize=True)


def calls_of(name, monkeypatch):
    """The results of each call of that step by the inner model."""
    results, step = [], getattr(model, name)
    monkeypatch.setattr(model, name, lambda *args: results.append(step(*args)) or results[-1])
    return results


def random_model(seed, rows=30, size=20):
    """Columns, an entrywise g with kinks and bounds anywhere, and a start inside it."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(rows, size)) * (rng.random((rows, size)) < 0.6) + np.eye(rows, size)
    table = np.zeros((6, size))
    table[:2] = np.sort(rng.normal(size=(2, size)).round(1), axis=0)
    table[:2] = np.where(rng.random((2, size)) < 0.5, table[:2], [[-np.inf], [np.inf]])
    table[3], table[4:] = rng.normal(size=size).round(1), np.sort(rng.integers(-4, 5, (2, size)), 0)
    g = Separable(size, [Block(Piecewise(table), np.arange(size))])
    x = g.prox(rng.normal(size=size), np.ones(size))
    return A, g, Progress(x, 10 * rng.normal(size=size), np.inf, 1.0, 0)


def assert_minimises(x, gram, g, start):
    assert (g.domain.prox(x, np.ones(len(x))) == x).all()
    assert g.violation(x, -start.gradient - gram @ (x - start.x)).max() < 1e-7


@QUICK
@given(SEEDS)
def test_pivots_end_at_the_minimum_in_about_as_many_steps_as_entries(seed):
    A, g, start = random_model(seed)
    gram = A.T @ A
    reached = pivot_steps(
        gram, gram.diagonal(), g.kernel_form, g.free(start.x).nonzero()[0], start, 1e-9, 500
    )
    assert_minimises(reached.x, gram, g, start)
    np.testing.assert_allclose(
        reached.gradient, start.gradient + gram @ (reached.x - start.x), atol=1e-9
    )
    assert reached.steps <= 50


@QUICK
@given(SEEDS, st.sampled_from([8, 40]))
def test_small_pivots_end_at_the_minimum_even_with_fewer_rows_than_entries(seed, rows):
    A, g, start = random_model(seed, rows=rows)
    gram, budget = A.T @ A, Budget(500)
    start = start._replace(gradient=A.T @ A @ start.gradient)  # so that a minimum exists
    g = Separable(g.size, [Block(L1(g.size, 1.0), np.arange(g.size))]) if rows < g.size else g
    with np.errstate(all="ignore"):
        reached = small_pivots(Unformed(A), gram.diagonal() + 1e-3, g, start, 1e-10, budget)
    assert_minimises(reached.x, gram, g, start)
    assert budget.iterations <= 4 * g.size


@QUICK
@given(SEEDS, st.sampled_from([Dense, lambda A: Sparse(sp.csr_array(A))]), st.integers(3, 20))
def test_sweeps_end_at_the_minimum(seed, wrap, count):
    A, g, start = random_model(seed, rows=31, size=count)
    rng, entries = np.random.default_rng(seed), np.arange(count) * 2
    scale, weights, ridge = rng.uniform(1, 2, 31), rng.uniform(1, 2, 31), rng.random(count)
    columns = Columns.of(scaled(wrap(np.repeat(A, 2, axis=1)), scale), entries)
    hessian = ByColumns(columns, columns.places(entries), weights, ridge)
    gram = A.T @ (A * (weights * scale**2)[:, None]) + np.diag(ridge)
    np.testing.assert_allclose(hessian.block(np.arange(count)), gram, atol=1e-10)
    np.testing.assert_allclose(hessian.apply(start.x), gram @ start.x, atol=1e-10)
    reached = coordinate_sweeps(hessian, hessian.diagonal(), g.kernel_form, start, 1e-10, 2000)
    assert_minimises(reached.x, gram, g, start)


@pytest.mark.parametrize(("seed", "most"), [(1, 7000), (2, 4500)])
def test_sweeps_stride_along_dependent_columns(seed, most):
    # Most columns have one nonzero, as rare words do, so many are multiples of each other.
    rng = np.random.default_rng(seed)
    draw = {"rng": rng, "data_sampler": rng.standard_normal}
    A = sp.random_array((10_000, 150_000), density=5e-5, format="csc", **draw)
    b, x = rng.normal(size=10_000), pm.Variable(150_000)
    weight = 0.05 * np.abs(A.T @ b).max()
    problem = pm.Problem(pm.Minimize(pm.sum_squares(A @ x - b) / 2 + weight * pm.norm1(x)))
    problem.solve()
    assert problem.status == "optimal" and problem.solver_stats.num_iters <= most
    y = b - A @ x.value
    y *= min(1, weight / np.abs(A.T @ y).max())
    assert problem.value == pytest.approx(y @ b - y @ y / 2, rel=1e-6)  # the dual's value


def test_a_large_gram_matrix_gives_way_to_sweeps_only_if_it_is_dear():
    def pays(rows, per_row, size, can_sweep):
        columns = (np.arange(rows)[:, None] + size // per_row * np.arange(per_row)) % size
        parts = np.ones(columns.size), columns.ravel(), per_row * np.arange(rows + 1)
        operator = Sparse(sp.csr_array(parts, shape=(rows, size)))
        return sparse_gram_pays(operator, np.arange(size), 300, can_sweep)

    assert pays(15_000, 70, 2500, can_sweep=False) and not pays(15_000, 70, 2500, can_sweep=True)
    assert pays(15_000, 70, 1000, can_sweep=True)  # it allows pivots
    assert pays(200_000, 5, 2500, can_sweep=True)  # short rows make it cheap


def test_leaps_solve_most_small_models_and_never_return_another_point():
    solved = 0
    for seed in range(30):
        A, g, start = random_model(seed, rows=80)
        gram = A.T @ A
        if leapt := leap(gram, start.gradient, start.x, g, gram.diagonal(), 1e-10, Budget(100)):
            assert_minimises(leapt[0], gram, g, start)
            solved += 1
    assert solved >= 25


@pytest.mark.parametrize("kind", ["sparse", "wide", "two terms"])
def test_a_box_constrained_dual_is_swept(kind, monkeypatch):
    sweeps, rng = calls_of("coordinate_sweeps", monkeypatch), np.random.default_rng(0)
    A = sp.random_array((1500, 3000), density=0.02, rng=rng, data_sampler=rng.standard_normal)
    A = rng.normal(size=(25, 3000)) if kind == "wide" else A.tocsc()
    x, gain = pm.Variable(3000), np.ones(3000)
    extra = kind == "two terms"
    loss = pm.sum_squares(A @ x) / 2 + (pm.square(gain @ x) / 200 if extra else 0)
    problem = minimise(loss - gain @ x, x >= 0, x <= 0.02)
    force = gain - A.T @ (A @ x.value) - extra * gain * (gain @ x.value) / 100
    gap = 0.02 * np.maximum(force, 0).sum() - force @ x.value
    assert problem.status == "optimal" and gap <= 1e-6 * abs(problem.value)
    assert sweeps and problem.solver_stats.num_iters <= 400


def test_pivots_solve_nonnegative_least_squares_on_nearly_equal_columns():
    rng = np.random.default_rng(0)
    A = np.exp(-np.square(np.subtract.outer(np.linspace(0, 40, 600), np.linspace(0, 40, 250))))
    b, x = rng.normal(A[:, ::30].sum(axis=1), 0.01), pm.Variable(250, nonneg=True)
    problem = minimise(pm.sum_squares(A @ x - b))
    assert problem.value == pytest.approx(nnls(A, b)[1] ** 2, rel=1e-8)
    assert problem.status == "optimal" and problem.solver_stats.num_iters <= 800


@pytest.mark.parametrize("columns", [150, 2000])
def test_a_point_on_a_path_takes_a_few_steps(columns):
    weight = pm.Parameter(nonneg=True)
    problem, _ = lasso(weight=weight, columns=columns)
    counts = []
    for weight.value in np.geomspace(300, 30, 50):
        problem.solve()
        counts.append(problem.solver_stats.num_iters)
    assert problem.value == pytest.approx(optimum(lasso(cp, 30.0, columns=columns)[0]), rel=1e-6)
    assert np.median(counts) <= 3


def test_a_kept_working_set_survives_a_g_that_frees_other_entries():
    A, b = regression(rows=60, columns=300)
    x, centre = pm.Variable(300), pm.Parameter(300, value=np.zeros(300))
    problem = pm.Problem(pm.Minimize(pm.sum_squares(A @ x - b) + 50 * pm.norm1(x - centre)))
    problem.solve()
    centre.value = np.linspace(-0.1, 0.1, 300)
    assert problem.solve() == pytest.approx(problem.solve(warm_start=False), rel=1e-8)


@pytest.mark.parametrize("ridge", [1.0, 0.0])
@pytest.mark.parametrize("has_intercept", [False, True])
def test_softmax_takes_few_products_however_correlated_its_features(has_intercept, ridge):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(1500, 50)).cumsum(axis=1) + 3
    labels = (A @ rng.normal(0, 0.05, (50, 4)) + rng.gumbel(size=(1500, 4))).argmax(axis=1)
    W, c, Y = pm.Variable((50, 4)), pm.Variable((1, 4)), np.eye(4)[labels]
    Z = A @ W + c if has_intercept else A @ W
    loss = pm.sum(pm.log_sum_exp(Z, axis=1)) - pm.sum(pm.multiply(Y, Z))
    problem = minimise(loss + ridge * pm.sum_squares(W) / 2)
    options = {"solver": "newton-cg", "tol": 1e-10, "fit_intercept": has_intercept}
    reference = LogisticRegression(C=1 / ridge if ridge else np.inf, **options).fit(A, labels)
    np.testing.assert_allclose(softmax(Z.value, axis=1), reference.predict_proba(A), atol=1e-4)
    assert problem.status == "optimal" and problem.solver_stats.num_iters <= 100


def sorted_sum(m, z, weights):
    """CVXPY's own `dotsort` would need a variable for each pair of entries."""
    if m is pm:
        return pm.dotsort(z, weights)
    falls = [(k + 1, fall) for k, fall in enumerate(-np.diff(weights)) if fall]
    return weights[-1] * cp.sum(z) + sum(fall * cp.sum_largest(z, k) for k, fall in falls)


STEPS = np.repeat([60.0, 40, 30, 20, 10], [5, 5, 10, 30, 100])
POOLED = {
    "sorted l1": lambda m, x: (sorted_sum(m, m.abs(x), STEPS), []),
    "sorted sum": lambda m, x: (sorted_sum(m, x, np.repeat([30.0, 0, -20], 50)), []),
    "tv": lambda m, x: (30 * m.tv(x), []),
    "fused lasso": lambda m, x: (30 * m.tv(x) + 10 * m.norm1(x), []),
    "rising": lambda m, x: (0, [m.diff(x) >= 0]),
    "falling in a box": lambda m, x: (0, [m.diff(x) <= 0, x >= -0.5, x <= 0.5]),
    "tv beside l1": lambda m, x: (30 * m.tv(x[:50]) + 20 * m.norm1(x[52:]), []),
}


@pytest.mark.parametrize("penalty", POOLED)
def test_newton_steps_on_pools_finish_correlated_problems(penalty, monkeypatch):
    monkeypatch.setattr(routes, "_UNCOUNTED", np.inf)  # so small a model would go to the engine
    steps, rng = calls_of("pooled_step", monkeypatch), np.random.default_rng(0)
    A = rng.normal(size=(80, 150)).cumsum(axis=1)
    truth = np.repeat(rng.normal(size=10), 15)
    b = A @ (-np.sort(truth) / 2 if "falling" in penalty else truth) + rng.normal(size=80)

    def build(m):
        x = m.Variable(150)
        cost, limits = POOLED[penalty](m, x)
        return m.Problem(m.Minimize(m.sum_squares(A @ x - b) + cost), limits)

    stats = agrees_with_cvxpy(build).solver_stats
    assert any(step is not None for step in steps)
    assert stats.extra_stats["methods"] == ["working set"]
    assert stats.num_iters <= (4000 if "sorted" in penalty else 1500)


@QUICK
@given(SEEDS)
def test_a_sorted_l1_norm_scores_exactly_the_forces_that_it_cannot_bear(seed):
    rng, ones = np.random.default_rng(seed), np.ones(12)
    norm, v = SortedSum(rng.integers(0, 9, 12) / 2, absolute=True), rng.integers(-9, 9, 12) / 2
    z = norm.prox(v, ones)
    assert norm.violation(z, v - z).max() < 1e-12
    force = v - z + rng.normal(size=12)
    moves = (norm.prox(z + 1e-6 * force, 1e6 * ones) - z) * 1e6
    scores = norm.violation(z, force)
    np.testing.assert_allclose(scores[z != 0], np.abs(moves[z != 0]), atol=1e-6)
    assert ((scores > 1e-6) == (np.abs(moves) > 1e-6)).all()


def test_sorted_l1_works_on_a_small_set(monkeypatch):
    steps, (A, b) = calls_of("gradient_steps", monkeypatch), regression(rows=60, columns=2000)
    x, weights = pm.Variable(2000), np.linspace(120, 100, 2000)
    problem = minimise(pm.sum_squares(A @ x - b) / 2 + pm.dotsort(pm.abs(x), weights))
    force = A.T @ (b - A @ x.value)
    assert (np.sort(np.abs(force))[::-1].cumsum() <= (1 + 1e-6) * weights.cumsum()).all()
    assert force @ x.value == pytest.approx(np.sort(np.abs(x.value))[::-1] @ weights)
    assert problem.status == "optimal" and max(len(step.x) for step in steps) < 300


DISTANCES = {
    "rising": lambda m, x: (0, [m.diff(x) >= 0]),
    "tv and l1": lambda m, x: (m.tv(x) + 0.1 * m.norm1(x), []),
    "simplex": lambda m, x: (np.arange(30) @ x, [x >= 0, m.sum(x) == 1]),
    "a second square": lambda m, x: (m.sum_squares(2 * x[:10] - 1) + m.norm(x, 2), []),
}


@pytest.mark.parametrize("kind", DISTANCES)
def test_a_squared_distance_plus_g_is_one_prox(kind):
    rng = np.random.default_rng(0)
    y, weights = rng.normal(np.linspace(0, 3, 30)), rng.uniform(1, 2, 30) ** (kind != "tv and l1")

    def build(m):
        x = m.Variable(30)
        cost, limits = DISTANCES[kind](m, x)
        return m.Problem(m.Minimize(weights @ m.square(x - y) + cost), limits)

    assert agrees_with_cvxpy(build).solver_stats.num_iters == 1


@pytest.mark.parametrize("rises", [True, False])
def test_a_long_monotone_fit_has_its_duals(rises):
    y, x = np.random.default_rng(0).normal(np.sin(np.arange(60_000) / 5000)), pm.Variable(60_000)
    order = pm.diff(x) >= 0 if rises else x[1:] <= x[:-1]
    assert minimise(pm.sum_squares(x - y) / 2, order).solver_stats.num_iters == 1
    np.testing.assert_allclose(x.value, isotonic_regression(y, increasing=rises).x, atol=1e-12)
    carried = np.cumsum(y - x.value)[:-1]
    np.testing.assert_allclose(order.dual_value, carried if rises else -carried, atol=1e-7)


@pytest.mark.parametrize("ridge", [1e-6, 1.0])
@pytest.mark.parametrize("spoil", [1e-7, 1e-3, 1.0])
def test_the_bound_from_a_ridge_is_true_at_a_spoiled_point(spoil, ridge):
    A, b = regression(rows=20, columns=40)
    x = pm.Variable(40)
    loss = pm.logistic_loss(A @ x, np.sign(b)) + ridge * pm.sum_squares(x)
    problem = minimise(loss + 1e-3 * pm.norm1(x[:10]), tol=1e-10)
    form, flat = problem.canonicalize(), np.linalg.svd(A)[2][-1]  # only the penalties see `flat`
    judge = Judge(form, 1e-6)
    point = Smooth(40, form.smooth, form.linear).at(x.value + spoil * flat)
    step = judge.step(Stationary(point, slice(None), full_metric(point, judge.g)))
    excess = step.errors.objective - problem.value
    assert excess <= step._ridge_gap() < np.inf
    assert judge.stationary(step).finding != "optimal" or excess <= 1e-6 * problem.value
    assert spoil < 1 or judge.stationary(step).finding == "undecided"


@pytest.mark.filterwarnings("ignore::proxmodel.ProxmodelWarning")
@pytest.mark.parametrize("kind", ["leaps", "pivots", "sweeps", "pools", "matrix"])
def test_every_kind_of_step_keeps_to_max_iters(kind):
    A, b = regression(rows=30 if kind == "leaps" else 300, columns=80 if kind == "leaps" else 400)
    A = sp.csc_array(np.tile(A * (A > 1), 8)) if kind == "sweeps" else A
    x = pm.Variable((400, 3) if kind == "matrix" else A.shape[1])
    if kind == "matrix":
        cost = pm.sum(pm.log_sum_exp(A @ x, axis=1) - A @ x[:, 0] * 0.5) + pm.sum_squares(x)
    else:
        cost = pm.sum_squares(A @ x - b) + (pm.tv(x) if kind == "pools" else pm.norm1(x))
    for limit in (1, 2, 3, 5, 26, 53, 60):
        assert minimise(cost, max_iters=limit, warm_start=False).solver_stats.num_iters <= limit


@pytest.mark.parametrize("unit", [1e-7, 1.0, 1e7])
def test_entries_that_only_a_chain_holds_take_its_units(unit):
    A, b = regression(rows=100, columns=60)
    A[:, ::3] = 0

    def build(m):
        x, c, scale = m.Variable(60), m.Variable(), unit if m is pm else 1.0
        return m.Problem(m.Minimize(m.sum_squares(A @ x / scale + c - b) + 20 / scale * m.tv(x)))

    stats = agrees_with_cvxpy(build).solver_stats
    assert stats.extra_stats["methods"] == ["working set"] and stats.num_iters <= 300


@pytest.mark.parametrize(
    ("rows", "weight", "used"),
    [(3000, 0, []), (120_000, 1, ["compiled_steps"]), (3000, 1, ["compiled_steps", "pivot_steps"])],
)
def test_loops_are_compiled_only_where_they_can_pay(rows, weight, used, monkeypatch):
    calls = {name: calls_of(name, monkeypatch) for name in ("compiled_steps", "pivot_steps")}
    rng, x = np.random.default_rng(0), pm.Variable(30)
    A = rng.normal(size=(rows, 30)).cumsum(axis=1)
    cost = pm.logistic_loss(A @ x, A[:, 9] > rng.logistic(size=rows))
    assert minimise(cost + pm.norm1(x) if weight else cost).status == "optimal"
    assert [name for name in calls if calls[name]] == used
