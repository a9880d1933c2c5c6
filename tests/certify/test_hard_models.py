"""Kinds of model on which a status is easy to get wrong. Every optimum is known in closed form."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import solve_discrete_lyapunov
from scipy.optimize import linear_sum_assignment, minimize_scalar
from scipy.special import entr, logsumexp

import proxmodel as pm
from tests import planted_models
from tests.problems import minimise


def check(expected, objective, *constraints, **options):
    problem = minimise(objective, *constraints, **options)
    assert (problem.status, problem.value) == ("optimal", pytest.approx(expected, rel=2e-6, abs=0))


@pytest.mark.parametrize("gain", [1e-7, 1e-4, 1e-1, 1e3])
@pytest.mark.parametrize("spelling", ["min", "epigraph"])
def test_a_max_min_of_logarithms(gain, spelling):
    gains = gain * np.array([0.2, 1, 1.5, 4, 9, 30])
    p, t = pm.Variable(6, nonneg=True), pm.Variable()
    rates, best = pm.log1p(pm.multiply(gains, p)), np.log1p(1 / np.sum(1 / gains))
    if spelling == "min":
        check(-best, -pm.min(rates), pm.sum(p) <= 1)
    else:
        check(-best, -t, rates >= t, pm.sum(p) <= 1)


@pytest.mark.parametrize("spread", [0.5, 3])
@pytest.mark.parametrize("target", [1e-6, 1e3])
def test_reciprocals_in_a_constraint(spread, target):
    weights, n = np.random.default_rng(1).lognormal(0, spread, 60), pm.Variable(60)
    check(np.sqrt(weights).sum() ** 2 / target, pm.sum(n), weights @ pm.inv_pos(n) <= target)


def test_relative_entropy_of_two_variables_in_a_constraint():
    loss = np.random.default_rng(2).normal(0, 0.01, 300)
    t, z, u = pm.Variable(), pm.Variable(nonneg=True), pm.Variable(300)
    best = minimize_scalar(lambda s: s * (logsumexp(loss / s) - np.log(30)), bounds=(1e-3, 1))
    limits = pm.sum(u) <= z, pm.rel_entr(z * np.ones(300), u) <= t - loss
    check(best.fun, t - z * np.log(30), *limits)


@pytest.mark.parametrize("radius", [0.5, 0.99, 1.01, 1.5])
def test_a_lyapunov_inequality_holds_only_for_a_stable_system(radius):
    A = np.random.default_rng(3).normal(size=(4, 4))
    A *= radius / np.abs(np.linalg.eigvals(A)).max()
    P = pm.Variable((4, 4), symmetric=True)
    model = pm.trace(P), P >> 0, P - A.T @ P @ A >> np.eye(4)
    if radius < 1:
        check(np.trace(solve_discrete_lyapunov(A.T, np.eye(4))), *model)
    else:
        with pytest.warns(pm.ProxmodelWarning, match="infeasible"):
            assert minimise(*model).status == "infeasible"


def entropic_optimum(cost, a, b, smoothing):
    v = np.zeros(len(b))
    for _ in range(600):
        u = np.log(a) - logsumexp(v - cost / smoothing, axis=1)
        v = np.log(b) - logsumexp(u[:, None] - cost / smoothing, axis=0)
    plan = np.exp(u[:, None] + v - cost / smoothing)
    return np.sum(cost * plan - smoothing * entr(plan))


@pytest.mark.parametrize("solver", ["auto", "interior_point"])
@pytest.mark.parametrize("peak", [0, 40])
def test_entropic_transport_with_tiny_entries(solver, peak):
    grid = np.linspace(0, 1, 15)
    cost = (grid[:, None] - grid) ** 2
    a, b = (np.exp(-peak * (grid - centre) ** 2) for centre in (0.25, 0.6))
    a, b, P = a / a.sum(), b / b.sum(), pm.Variable((15, 15))
    objective = pm.sum(pm.multiply(cost, P)) - 0.02 * pm.sum(pm.entr(P))
    limits = pm.sum(P, axis=1) == a, pm.sum(P, axis=0) == b
    check(entropic_optimum(cost, a, b, 0.02), objective, *limits, solver=solver)


def test_exponentials_that_are_flat_at_the_start():
    cost, even = np.random.default_rng(4).uniform(3, 4, (8, 8)), np.full(8, 1 / 8)
    u, v = pm.Variable((8, 1)), pm.Variable((1, 8))
    mass = pm.sum(pm.exp((u + v - cost) / 0.05 - 1))
    check(-entropic_optimum(cost, even, even, 0.05), 0.05 * mass - (pm.sum(u) + pm.sum(v)) / 8)


@pytest.mark.parametrize("miss", [1e-14, 1e-10, 1e-8, 1e-7, 1e-4])
def test_equations_are_infeasible_only_if_they_disagree_by_more_than_tol(miss):
    cost, P = np.random.default_rng(5).uniform(1, 2, (12, 12)), pm.Variable((12, 12), nonneg=True)
    model = pm.sum(pm.multiply(cost, P)), pm.sum(P, axis=0) == 1, pm.sum(P, axis=1) == 1 + miss
    if miss < 1e-6:
        check(cost[linear_sum_assignment(cost)].sum(), *model)
    else:
        with pytest.warns(pm.ProxmodelWarning, match="infeasible"):
            assert minimise(*model).status == "infeasible"


def test_a_maximum_of_summed_squares():
    angles = np.linspace(0, 2 * np.pi, 9)[:-1]
    centre = pm.Variable(2)
    across, up = centre[0] - 3 - 2 * np.cos(angles), centre[1] - 2 * np.sin(angles)
    check(4, pm.max(pm.square(across) + pm.square(up)))


NESTED = {
    "worst square": lambda r: pm.max(pm.square(r)),
    "two worst squares": lambda r: pm.sum_largest(pm.square(r), 2),
    "worst Huber loss": lambda r: pm.max(pm.huber(r)),
}


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize("loss", NESTED)
def test_an_exact_fit_through_a_nested_atom_is_optimal(loss, unit):
    for seed in range(6):
        rng, x = np.random.default_rng(seed), pm.Variable(size := 3 + seed)
        A, b = rng.normal(size=(size, size)), rng.normal(size=size)
        problem = minimise(unit * NESTED[loss](A @ x / unit - b))
        assert problem.status == "optimal"
        np.testing.assert_allclose(x.value / unit, np.linalg.solve(A, b), atol=1e-8)


@pytest.mark.parametrize("miss", [1e-3, 1e-6])
def test_a_nearly_exact_fit_through_a_nested_atom_is_not_rounded_to_zero(miss):
    x = pm.Variable()
    problem = minimise(pm.max(pm.square(x - np.array([1 - miss, 1, 1 + miss]))))
    assert problem.status == "optimal"
    assert problem.value == pytest.approx(miss**2, rel=1e-6, abs=0)


@pytest.mark.filterwarnings("ignore::proxmodel.ProxmodelWarning")
@pytest.mark.parametrize(("level", "miss"), [(1.0, 1e-8), (1e3, 1e-6), (1e6, 1e-4)])
def test_a_bound_that_was_rounded_to_zero_does_not_pass_for_an_exact_fit(level, miss):
    x, data = pm.Variable(), level + miss * np.array([-1, 0.3, 1])
    for loss in (pm.square, pm.huber):
        problem = minimise(pm.max(loss(x - data)))
        is_right = problem.value == pytest.approx(miss**2, rel=1e-3, abs=0)
        assert is_right or problem.status != "optimal"


@pytest.mark.parametrize("tol", [1e-6, 1e-9])
def test_optima_of_exactly_zero(tol):
    a, b, x = pm.Variable(), pm.Variable(), pm.Variable(3)
    A = np.array([[3.0, 1, -1], [0.5, 4, 1], [1, -2, 5]])
    for model in [
        (pm.maximum(a, b), a == -3, b == 0),
        (A.sum(axis=0) @ x, A @ x >= 0),
        (pm.max(pm.square(A @ x - np.array([1.0, 2, 3]))),),
        (pm.max(pm.square(x)) + pm.norm(x[1:]), x >= 0),
        (pm.quad_over_lin(x[1:], x[0]) + x[0] + pm.norm(x[:2]) + pm.norm(x[1:]),),
        (a + x[0] / 2, pm.norm(A @ x) <= a, x[0] + x[1] <= x[2]),
        (a + pm.sum_squares(x), pm.norm_inf(x) <= a, pm.norm1(A @ x) <= a),
    ]:
        problem = minimise(*model, tol=tol)
        assert (problem.status, problem.value) == ("optimal", pytest.approx(0, abs=1e-11))


def test_an_optimum_at_the_apex_of_a_quadratic_over_linear():
    A, x = np.random.default_rng(6).normal(size=(3, 5)), pm.Variable(5)
    z = A @ x + np.array([2.0, -1, 0.5])
    check(1, pm.quad_over_lin(z[1:], z[0]) + z[0] + pm.exp(x[0]) - x[0])


@pytest.mark.parametrize("seed", range(4))
def test_what_a_substitution_cancels_is_zero(seed):
    rng, r, x = np.random.default_rng(seed), pm.Variable(3), pm.Variable(6)
    A, b, mix = rng.normal(size=(3, 6)), rng.normal(size=3), rng.normal(size=3)
    named, implied = 0.7 * r == A @ x - b, 0.7 * mix @ r - (mix @ A) @ x
    assert minimise(implied, named).value == pytest.approx(-mix @ b)
    with pytest.warns(pm.ProxmodelWarning, match="infeasible"):
        minimise(pm.sum_squares(r), named, implied <= -mix @ b - 0.1)


def test_a_contradiction_beside_an_endless_descent_is_infeasible():
    x, y = pm.Variable(2), pm.Variable(3)
    limits = x[0] + x[1] >= 2, x[0] + 2 * x[1] <= 1, x[1] >= 0, pm.sum(pm.log(y)) >= x[0]
    with pytest.warns(pm.ProxmodelWarning, match="infeasible"):
        assert minimise(-pm.sum(y), *limits).status == "infeasible"


# Among them are rays beside curved constraints, failed factors, and solutions without a bound.
@pytest.mark.parametrize(
    "seed", [0, 5, 10, 20, 44, 46, 47, 53, 57, 60, 81, 84, 103, 121, 381, 300155, 300867, 302037]
)
def test_planted_models_get_their_status_and_duals(seed):
    kind, status, fault = planted_models.trial(seed)
    assert (status, fault) == (kind if kind in ("infeasible", "unbounded") else "optimal", "")


@settings(max_examples=15, derandomize=True, deadline=None)
@given(st.integers(0, 4999))
def test_planted_models_get_no_false_status(seed):
    assert not planted_models.trial(seed, max_iters=300)[2]


@pytest.mark.parametrize("seed", [700100, 700161, 700362, 700437, 702280])
def test_an_optimum_that_cancels_to_zero_is_not_sought_far_along_its_face(seed):
    assert planted_models.trial(seed) == ("zero", "optimal", "")


# A small optimum whose face is endless, a polish that overflows, and a ray that does.
@pytest.mark.parametrize("seed", [800975, 801995, 900021])
def test_a_point_that_runs_off_gets_no_false_status(seed):
    assert planted_models.trial(seed)[2] == ""
