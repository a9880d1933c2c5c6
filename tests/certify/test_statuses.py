"""`optimal`, `infeasible` and `unbounded` are true in any units, and the rest come with advice."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import nnls

import proxmodel as pm
from proxmodel.linalg.scaling import fit_sizes
from tests.problems import minimise, optimum, regression
from tests.random_models import trial

# A limit that never binds, yet has no place in g, sends a model by the coupled route.
ROUTES = {"prox": lambda x: [], "coupled": lambda x: [pm.norm1(pm.cumsum(x)) <= 1e30]}
UNITS = [1e-8, 1.0, 1e8]


def ends_as(status, advice, objective, *constraints, **options):
    with pytest.warns(pm.ProxmodelWarning, match=advice):
        problem = minimise(objective, *constraints, **options)
    assert problem.status == status
    return problem


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.integers(0, 4999))
def test_random_models_in_random_units_get_no_false_status(seed):
    assert not trial(seed, 8 * (seed % 2))[2]


@pytest.mark.parametrize("seed", [*range(1, 20), 28, 31, 32, 50, 59, 126, 133, 165, 195, 235])
def test_random_models_in_random_units_agree_with_cvxpy(seed):
    status, truth, fault = trial(seed, 8)
    assert (status, fault) == (truth, "")


# An objective that vanishes, an apex, a ray that leaves a perspective at rest, and a long sum.
@pytest.mark.parametrize("seed", [319, 667, 878, 1391, 50403, 100734, 100977, 200334, 200776])
def test_random_models_at_an_edge_agree_with_cvxpy(seed):
    status, truth, fault = trial(seed, 8 * (seed % 2))
    assert (status, fault) == (truth, "")


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("unit", UNITS)
@pytest.mark.parametrize("constant", [0.0, 1e20])
def test_units_and_constants_change_nothing(route, unit, constant):
    columns = np.array([unit, 1.0, 1 / unit])
    x = pm.Variable(3)
    z = pm.multiply(columns, x)
    A = np.array([[2.0, 1, 0], [1, 3, 0], [0, 0, 1]])
    objective = unit * (pm.sum_squares(A @ z - np.array([4, 7, 0.5])) / 2 + pm.norm1(z)) + constant
    assert minimise(objective, *ROUTES[route](z)).status == "optimal"
    np.testing.assert_allclose(z.value, [0.8, 2, 0], rtol=1e-6)


@pytest.mark.parametrize("route", ROUTES)
def test_a_tiny_penalty_still_picks_the_sparse_solution(route):
    x = pm.Variable(3)
    minimise(pm.square(np.array([1.0, 3, 2]) @ x - 6) + 1e-7 * pm.norm1(x), *ROUTES[route](x))
    np.testing.assert_allclose(x.value, [0, 2, 0], atol=1e-6)


@pytest.mark.parametrize("route", ROUTES)
def test_a_far_solution_is_not_unbounded(route):
    x = pm.Variable(2)
    minimise(1e-12 * pm.sum_squares(x) - pm.sum(x), *ROUTES[route](x))
    np.testing.assert_allclose(x.value, 5e11, rtol=1e-6)


@pytest.mark.parametrize("route", ROUTES)
def test_a_common_level_does_not_hide_the_weights(route):
    rng = np.random.default_rng(0)
    A, weights = 1e5 + rng.normal(size=(12, 4)), np.array([0.6, 0, 0.1, 0.3])
    w = pm.Variable(4)
    minimise(pm.sum_squares(A @ w - A @ weights), pm.simplex(w), *ROUTES[route](w))
    np.testing.assert_allclose(w.value, weights, atol=1e-4)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("level", [1e6, 1e7, 1e8])
@pytest.mark.parametrize("misfit", [0.0, 0.2])
def test_a_level_that_blurs_the_gradient_excuses_no_error(route, level, misfit):
    w, weights = pm.Variable(3), np.array([0.6, 0.3, 0.1])
    loss = pm.sum_squares((level + np.eye(4, 3)) @ w - (level + np.append(weights, misfit)))
    assert minimise(loss, pm.simplex(w), *ROUTES[route](w)).status == "optimal"
    np.testing.assert_allclose(w.value, weights, atol=1e-4)


@pytest.mark.parametrize("solver", ["auto", "dbb", "fista"])
@pytest.mark.parametrize("noise", [1e-6, 1e-7, 1e-8, 1e-10])
def test_a_nearly_exact_fit_under_constraints_is_optimal(solver, noise):
    rng = np.random.default_rng(0)
    A, truth = rng.normal(size=(240, 8)), np.append(rng.uniform(size=6), [0, 0])
    b, x = A @ truth + noise * rng.normal(size=240), pm.Variable(8)
    problem = minimise(pm.sum_squares(A @ x - b), x >= 0, solver=solver, max_iters=500)
    assert problem.status == "optimal"
    # The objective itself can be evaluated only to about 1e-15 / noise.
    assert problem.value == pytest.approx(nnls(A, b)[1] ** 2, rel=1e-6 + 1e-15 / noise, abs=0)


@pytest.mark.parametrize("solver", ["dbb", "fista"])
@pytest.mark.parametrize("level", [1e6, 1e7, 1e8])
@pytest.mark.filterwarnings("ignore::proxmodel.ProxmodelWarning")
def test_a_textbook_solver_does_not_take_a_common_level_for_an_exact_fit(solver, level):
    w, weights = pm.Variable(3), np.array([0.6, 0.3, 0.1])
    loss = pm.sum_squares((level + np.eye(4, 3)) @ w - (level + np.append(weights, 0.2)))
    status = minimise(loss, pm.simplex(w), solver=solver, max_iters=300).status
    assert status != "optimal" or np.allclose(w.value, weights, atol=1e-4)


@pytest.mark.filterwarnings("ignore::proxmodel.ProxmodelWarning")
def test_a_steep_edge_of_a_domain_excuses_no_broken_constraint():
    # Moving x[0] from 0 by 1e-20 would meet the constraint, which as written is broken by 16.
    assert trial(5766, 0)[2] == ""


@pytest.mark.parametrize("degree", [6, 9, 12, 16])
@pytest.mark.filterwarnings("ignore::proxmodel.ProxmodelWarning")
def test_nearly_dependent_columns_are_solved_or_say_so(degree):
    t = np.linspace(0, 1, 60)
    A, b = np.vander(t, degree + 1), np.sin(9 * t) + np.random.default_rng(0).normal(size=60) / 10
    best = np.polynomial.Chebyshev.fit(t, b, degree, full=True)[1][0][0]
    x = pm.Variable(degree + 1)
    problem = minimise(pm.sum_squares(A @ x - b))
    if degree <= 9 or problem.status == "optimal":
        assert (problem.status, problem.value) == ("optimal", pytest.approx(best, rel=1e-6))


@pytest.mark.parametrize("loss", [pm.sum_squares, pm.norm1, pm.norm2, pm.norm_inf])
@pytest.mark.parametrize("unit", UNITS)
def test_exact_fits_are_optimal(loss, unit):
    A, _ = regression(columns=10)
    x = pm.Variable(10)
    assert minimise(loss(A @ x - unit * A.sum(axis=1))).status == "optimal"
    np.testing.assert_allclose(x.value, unit, rtol=1e-8)


def test_an_optimum_that_cancels_to_zero():
    x = pm.Variable(2)
    problem = minimise(
        x[0] - x[1], x[0] + x[1] == 2, 3 * x[0] - 3 * x[1] >= 0, x[0] + 2 * x[1] <= 9
    )
    assert problem.status == "optimal"
    np.testing.assert_allclose(x.value, 1, rtol=1e-8)


@pytest.mark.parametrize("solver", ["auto", "dbb"])
@pytest.mark.parametrize("overlap", [0, 4])
@pytest.mark.parametrize("unit", [1e-6, 1.0])
def test_separable_classes_have_no_minimiser(solver, overlap, unit):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(30, 3))
    y = np.sign(A[:, 0])
    # Points on the boundary with both labels keep the infimum above zero.
    A, y = np.vstack([A, *[[0, 1, 0]] * overlap]), np.append(y, [1, -1, 1, 1][:overlap])
    x = pm.Variable(3)
    loss = pm.logistic_loss(unit * A @ x, y)
    ends_as("optimal_inaccurate", "not attained", loss, solver=solver, max_iters=3000)
    assert minimise(loss + 1e-4 * unit * pm.norm1(x)).status == "optimal"


def test_other_minima_that_are_not_attained():
    x, X = pm.Variable(), pm.Variable((2, 2))
    ends_as("optimal_inaccurate", "not attained", pm.exp(x) + 1)
    ends_as("optimal_inaccurate", "not attained", pm.inv_pos(pm.Variable()) + 1)
    ends_as("optimal_inaccurate", "not attained", pm.sum(pm.log_sum_exp(X, axis=1)) - pm.trace(X))


@pytest.mark.parametrize("unit", UNITS)
def test_infeasible_by_certificate(unit):
    x = pm.Variable(3)
    limit = unit * (x[0] + 2 * x[1] - x[2]) >= unit * 4
    problem = ends_as("infeasible", "infeasible", pm.norm1(x), limit, pm.norm(x) <= 1.6)
    assert problem.value == np.inf and x.value is None and limit.dual_value is None
    assert minimise(pm.norm1(x), limit, pm.norm(x) <= 1.64).status == "optimal"


def test_a_plain_contradiction_is_spelled_out():
    w = pm.Variable(4)
    advice = "the lower bounds total 2, but the sum must be 1"
    ends_as("infeasible", advice, pm.sum_squares(w), w >= 0.5, pm.sum(w) == 1)


def test_domains_that_cannot_be_met_are_infeasible():
    x = pm.Variable()
    ends_as("infeasible", "infeasible", -pm.log(x - 2), x <= 1)


@pytest.mark.parametrize("unit", UNITS)
def test_unbounded_by_certificate(unit):
    x = pm.Variable(3)
    flat = pm.quad_form(x, np.array([[1.0, -1, 0], [-1, 1, 0], [0, 0, 1]]))
    assert ends_as("unbounded", "unbounded", unit * (flat - x[0])).value == -np.inf
    ends_as("unbounded", "unbounded", unit * pm.log_sum_exp(x))
    ends_as("unbounded", "unbounded", unit * x[0], pm.norm(x[1:]) <= 1 - x[0])
    ends_as("unbounded", "unbounded", -unit * pm.sum(pm.log(x)))
    ends_as("unbounded", "unbounded", unit * (pm.max(x) + pm.sum_squares(pm.logistic(x))))
    problem = pm.Problem(pm.Maximize(unit * x[0] - unit * pm.norm1(x) / 2))
    with pytest.warns(pm.ProxmodelWarning):
        assert problem.solve() == np.inf


GAP_MODELS = {
    "lasso": lambda m, z, x, b: (m.sum_squares(z - b) + 20 * m.norm1(x), []),
    "zero weights": lambda m, z, x, b: (m.sum_squares(z - b) + np.arange(40) % 4 @ m.abs(x), []),
    "logistic": lambda m, z, x, b: (m.sum(m.logistic(m.multiply(-np.sign(b), z))) + m.norm1(x), []),
    "poisson": lambda m, z, x, b: (m.sum(m.exp(z)) - np.abs(b) @ z + 20 * m.norm2(x), []),
    "simplex": lambda m, z, x, b: (m.sum_squares(z - b), [x >= 0, m.sum(x) == 1]),
    "lone norm": lambda m, z, x, b: (3 * m.norm(z - b), [x >= 0]),
    "variation": lambda m, z, x, b: (m.sum_squares(z - b) + 20 * m.tv(x), []),
    "maximum": lambda m, z, x, b: (m.sum_squares(z - b) + 300 * m.max(x), []),
    "coupled": lambda m, z, x, b: (m.norm1(z - b) + m.norm1(x), []),
}


@pytest.mark.parametrize("name", GAP_MODELS)
@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.filterwarnings("ignore::proxmodel.ProxmodelWarning")
def test_the_gap_never_understates_and_closes(name, intercept):
    A, b = regression()

    def model(m):
        x = m.Variable(40)
        cost, limits = GAP_MODELS[name](m, A @ x + m.Variable() if intercept else A @ x, x, b)
        return m.Problem(m.Minimize(cost), limits)

    best = optimum(model(cp))
    for max_iters in (1, 4, 15, 100_000):
        problem = model(pm)
        problem.solve(max_iters=max_iters)
        assert problem.solver_stats.gap >= problem.value - best - 1e-9 * abs(best)
    assert problem.solver_stats.gap <= 1e-6 * abs(best)


@pytest.mark.parametrize("largest", [pm.max, lambda x: pm.sum_largest(x, 2)])
def test_a_force_of_zero_does_not_balance_a_maximum(largest):
    x = pm.Variable(3)
    ends_as("unbounded", "unbounded", pm.sum(pm.logistic(x)) + largest(x))
    weight = largest(pm.Constant(np.ones(3))).value
    best = 3 * (1 - np.log(3 / (30 * weight)))
    assert minimise(30 * largest(x) - pm.sum(pm.log(x))).value == pytest.approx(best, rel=1e-6)


def test_an_answer_is_checked_on_the_model_as_written():
    x = pm.Variable()
    # The two large terms cancel in the composite form, but swamp the square as written.
    objective = (1e20 * x + pm.square(x - 3) + 1) - 1e20 * x
    ends_as("optimal_inaccurate", "objective as written", objective)


@pytest.mark.parametrize("error", [1e-12, 1e7])
@pytest.mark.parametrize("seed", [5, 15, 18, 28, 31])
def test_wrong_typical_sizes_never_give_a_false_status(monkeypatch, seed, error):
    def spoiled(entries, size, *more):
        columns, rows = fit_sizes(entries, size, *more)
        return columns + np.log(np.where(np.arange(size) % 3 == 1, error, 1.0)), rows

    monkeypatch.setattr("proxmodel.objective.sizes.fit_sizes", spoiled)
    monkeypatch.setattr("proxmodel.solvers.interior_point.scaling.fit_sizes", spoiled)
    assert not trial(seed, 0)[2]


@pytest.mark.parametrize("level", [1e7, 1.7e9, 1.7e12])
def test_a_large_common_level_does_not_hide_a_broken_constraint(level):
    x = pm.Variable(8)
    distance, spacing = pm.norm1(x - level - np.arange(8)), pm.diff(x) >= 3
    problem = minimise(distance, spacing)
    assert (problem.status, problem.value) == ("optimal", pytest.approx(32, rel=1e-6))
    if level < 1e12:
        ends_as("infeasible", "infeasible", distance, spacing, x >= level, x <= level + 10)


@pytest.mark.parametrize("least", [10, 20, 25])
def test_a_feasible_set_that_starts_far_away_is_found(least):
    t, y = pm.Variable(), pm.Variable()
    assert minimise(t, pm.exp(y) <= t, y >= least).value == pytest.approx(np.exp(least), rel=1e-6)


def test_nearly_parallel_rows_are_not_infeasible():
    x, y = pm.Variable(), pm.Variable()
    assert minimise(x, y >= x + 1, y <= (1 + 1e-8) * x).value == pytest.approx(1e8, rel=1e-6)


@pytest.mark.parametrize("loss", [pm.sum_squares, pm.norm1])
@pytest.mark.parametrize("start", [1e12, 1e20, 1e200])
def test_a_far_start_along_a_flat_direction_changes_nothing(loss, start):
    rng = np.random.default_rng(0)
    dummies, b = np.eye(3)[rng.integers(3, size=30)], rng.normal(size=30)
    x, c = pm.Variable(3), pm.Variable()
    problem = minimise(loss(dummies @ x + c - b))
    best, x.value, c.value = problem.value, np.full(3, start), -start
    assert problem.solve() == pytest.approx(best, rel=1e-6)


def test_a_point_that_keeps_running_is_not_optimal():
    t, y = pm.Variable(), pm.Variable()
    ends_as("optimal_inaccurate", "not attained", t, pm.exp(y) <= t)
    z = pm.Variable()
    with pytest.warns(pm.ProxmodelWarning):
        assert minimise(pm.abs(z - 1) - (1 + 1e-8) * z).status != "optimal"
