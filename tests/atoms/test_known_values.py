"""Models whose optimum is known by hand, at the edges of the atoms' domains and with parameters."""

import pickle

import cvxpy as cp
import dask
import dask.array as da
import numpy as np
import pytest
from scipy.special import gammaln, log_ndtr

import proxmodel as pm

pytestmark = pytest.mark.filterwarnings("ignore:::cvxpy")
C = np.array([1.0, 2.0, 4.0])


def solved(objective, *constraints):
    problem = pm.Problem(objective, constraints)
    problem.solve()
    assert problem.status == "optimal"
    return pytest.approx(problem.value, rel=3e-6, abs=1e-7)


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize("p", [1.1, np.pi, 40, 0.3, -0.5, -3])
def test_holders_inequality_is_tight(p, unit):
    x, q = pm.Variable(3), p / (p - 1)
    direction = pm.Minimize if p > 1 else pm.Maximize
    problem = pm.Problem(direction(pm.pnorm(x, p)), [C @ x == unit])
    assert problem.solve() == pytest.approx(unit / np.sum(C**q) ** (1 / q), rel=3e-6)
    assert problem.status == "optimal"


def test_a_p_norm_along_an_axis_is_in_g_and_gives_exact_zeros():
    X, target = pm.Variable((2, 3)), np.array([[0.1, -0.2, 0.1], [3.0, 3.0, -3.0]])
    norms = pm.pnorm(X, 3, axis=1)
    problem = pm.Problem(pm.Minimize(pm.sum_squares(X - target) / 2 + pm.sum(norms)))
    problem.solve()
    assert problem.canonicalize().is_separable and not X.value[0].any()
    assert X.value[1] == pytest.approx(target[1] * (1 - 3 ** (-5 / 3)), rel=1e-5)
    assert problem.to_cvxpy().solve(solver="CLARABEL") == pytest.approx(problem.value, rel=1e-6)


def test_a_geometric_mean_shares_a_budget_by_its_weights():
    x, shares = pm.Variable(3), np.array([1, np.e, 5]) / (6 + np.e)
    objective = pm.Maximize(pm.geo_mean(x, [1, np.e, 5]))
    assert np.prod((shares / C) ** shares) == solved(objective, C @ x <= 1)


@pytest.mark.parametrize("mean", [pm.geo_mean, pm.harmonic_mean, lambda x: pm.pnorm(x, 0.5) / 9])
def test_a_mean_that_costs_more_than_it_gives_rests_at_zero(mean):
    x = pm.Variable(3)
    assert solved(pm.Maximize(1 + mean(x) - C @ x)) == 1
    with pytest.warns(pm.ProxmodelWarning, match="unbounded"):
        assert pm.Problem(pm.Maximize(mean(x) - C @ x / 100)).solve() == np.inf


def test_a_mean_with_an_entry_held_at_zero():
    x = pm.Variable(3)
    assert solved(pm.Maximize(1 + pm.harmonic_mean(x)), x <= [0, 1, 4]) == 1


def test_the_weights_of_a_geometric_mean_run_as_in_cvxpy():
    T, p = np.random.default_rng(0).uniform(1, 2, (2, 3, 2)), [1, 0, 3, 4]
    for axis, weights in (((2, 0), p), (None, 3 * p), (1, p[:3]), (0, [0, 2])):
        true = cp.geo_mean(T, weights, approx=False, axis=axis).value
        np.testing.assert_allclose(pm.geo_mean(T, weights, axis=axis).value, true)


def test_spectral_atoms_under_a_trace():
    X = pm.Variable((3, 3), symmetric=True)
    budget = pm.trace(np.diag(C) @ X) == 1
    assert np.sqrt(C).sum() ** 2 == solved(pm.Minimize(pm.tr_inv(X)), budget)
    assert solved(pm.Minimize(pm.matrix_frac([3, 0, 4], X)), pm.trace(X) == 1) == 25  # X has rank 1
    assert solved(pm.Maximize(pm.lambda_sum_smallest(X, 1.5)), pm.trace(X) == 1) == 0.5
    free_energy = pm.von_neumann_entr(X) - 30 * pm.trace(np.diag(C - 1) @ X) + 1
    assert solved(pm.Maximize(free_energy), pm.trace(X) == 1) == 1  # nearly a pure state


def test_conditional_entropy_is_greatest_for_the_uniform_state():
    rho = pm.Variable((2, 2), symmetric=True)
    assert np.log(2) == solved(pm.Maximize(pm.quantum_cond_entr(rho, (2, 1))), pm.trace(rho) == 1)


def test_atoms_with_hidden_variables_follow_their_parameters():
    a, P = pm.Parameter(nonneg=True), pm.Parameter((2, 2))
    x, s, z = pm.Variable(2), pm.Variable(nonneg=True), pm.Variable(2)
    inner = pm.Problem(pm.Minimize(pm.norm1(z)), [z >= a * x])
    cases = {
        pm.perspective(pm.sum_squares(x - a), s): lambda a: (
            ((3 - 2 * a) ** 2 + (4 - 2 * a) ** 2) / 2
        ),
        pm.perspective(pm.sum(x) + a, s): lambda a: 7 + 2 * a,
        pm.suppfunc(z, [pm.norm(z) <= a])(x): lambda a: 5 * a,
        pm.partial_optimize(inner, [z]): lambda a: 7 * a,
        pm.matrix_frac(x, P): lambda a: 9 / a + 16,
        a * pm.sum(pm.cummax(-x)): lambda a: -6 * a,
    }
    for e, true in cases.items():
        problem = pm.Problem(pm.Minimize(e), [x == [3, 4], s == 2])
        assert set(problem.variables()) == {x, s}
        for value in (1.0, 3.0):
            a.value, P.value = value, np.diag([value, 1])
            assert (problem.solve(), problem.status) == (pytest.approx(true(value)), "optimal")
    assert z.value is None


def test_a_perspective_at_zero_is_its_recession_function():
    x, s = pm.Variable(2), pm.Variable(nonneg=True)
    for recession in (None, pm.norm(x)):
        e = pm.perspective(pm.norm(x + 1), s, recession)
        assert solved(pm.Minimize(e), x == [3, 4]) == 5


@pytest.mark.parametrize(
    ("region", "true"),
    [
        (lambda z: [pm.pnorm(z, 3) <= 1], np.sum(C**1.5) ** (2 / 3)),
        (lambda z: [pm.quad_form(z, np.eye(3) + 1) <= 1], np.sqrt(C @ C - 49 / 4)),
        (lambda z: [pm.log_sum_exp(z) <= 0], C @ np.log(C / 7)),
        (lambda z: [pm.simplex(z)], 4),
        (lambda z: [pm.diag(z) << np.eye(3)], 7),
    ],
)
def test_support_functions_of_each_kind_of_cone(region, true):
    y, z = pm.Variable(3), pm.Variable(3)
    assert true == solved(pm.Minimize(pm.suppfunc(z, region(z))(y)), y == C)


def test_the_support_function_of_a_cone_confines_its_argument_to_the_polar():
    Y, Z = pm.Variable((2, 2)), pm.Variable((2, 2), PSD=True)
    support, target = pm.suppfunc(Z, []), np.array([[1.0, 3.0], [1.0, 1.0]])
    assert solved(pm.Minimize(pm.sum_squares(Y - target)), support(Y) <= 0) == 9
    assert support(np.eye(2)).value == np.inf


def test_the_approximations_are_as_close_as_the_manual_says():
    x = np.linspace(-4, 4, 81)
    assert np.abs(pm.log_normcdf(x).value - log_ndtr(x)).max() < 0.03
    x = np.geomspace(1e-3, 1e3, 400)
    assert np.abs(pm.loggamma(x).value - gammaln(x)).max() < 0.05


@pytest.mark.parametrize(
    ("text", "error", "message"),
    [
        ("pm.pnorm(x, 0)", pm.DataError, "not convex"),
        ("pm.pnorm(x, 'two')", pm.DataError, "no norm"),
        ("pm.norm(X, 3)", pm.UnsupportedError, "write pnorm"),
        ("pm.geo_mean(x, [1, -1, 1])", pm.DataError, "≥ 0"),
        ("pm.geo_mean(x, [1, 1])", pm.ShapeError, "3 entries"),
        ("pm.geo_mean(x, x)", pm.DataError, "stack them"),
        ("pm.matrix_frac(x, -np.eye(3))", pm.DataError, "not positive definite"),
        ("pm.matrix_frac(x[:2], X)", pm.ShapeError, "shape"),
        ("pm.lambda_sum_largest(X, 0)", pm.DataError, "positive"),
        ("pm.tr_inv(X[:2])", pm.ShapeError, "square"),
        ("pm.cvar(x, 1)", pm.DataError, "beta"),
        ("pm.cvar(X, 0.5)", pm.ShapeError, "vector"),
        ("pm.std(x, ddof=3)", pm.DataError, "ddof"),
        ("pm.Problem(pm.Minimize(pm.xexp(x[0]))).solve()", pm.DCPError, "sign"),
        ("pm.perspective(pm.norm(x), x[0])", pm.DataError, "nonneg=True"),
        ("pm.suppfunc(x, [])(X)", pm.ShapeError, "shape"),
        ("pm.suppfunc(x, [pm.norm(x) >= 1])", pm.DCPError, "convex"),
        ("pm.partial_optimize(pm.Problem(pm.Minimize(x[0])))", pm.DataError, "opt_vars"),
        ("pm.prod", pm.UnsupportedError, "geometric"),
        ("pm.ceil", pm.UnsupportedError, "quasiconvex"),
        ("pm.nlp", pm.UnsupportedError, "nonlinear"),
        ("pm.FiniteSet", pm.UnsupportedError, "integer"),
    ],
)
def test_bad_input_is_named(text, error, message):
    with pytest.raises(error, match=message):
        eval(text, {"pm": pm, "np": np, "x": pm.Variable(3), "X": pm.Variable((3, 3))})


def test_atoms_of_no_entries():
    x, y = pm.Variable(3), pm.Variable()
    empty = x[:0]
    assert solved(pm.Minimize(pm.quad_over_lin(empty, y) + y + 1)) == 1
    assert pm.norm_inf(empty).value == pm.pnorm(empty, 3).value == 0


def test_atoms_with_hidden_variables_nest_explain_themselves_and_survive_a_pickle():
    x, s, z = pm.Variable(3), pm.Variable(nonneg=True), pm.Variable(3)
    for e, true in (
        (pm.sum(pm.cummax(-x)) + 4, 1),
        (pm.matrix_frac(x, s * np.eye(3)), 10.5),
        (pm.perspective(pm.sum_squares(x), s), 10.5),
        (pm.suppfunc(z, [abs(z) <= 1])(x), 7),
    ):
        problem = pm.Problem(pm.Minimize(pm.square(pm.pos(e)) + 0 * e), [x == C, s == 2, e <= 20])
        assert "is the optimal value of a model" in str(problem.explain())
        assert problem.solve() == pytest.approx(true**2)
        assert pickle.loads(pickle.dumps(problem)).solve() == pytest.approx(true**2)


def test_an_epigraph_variable_inside_a_perspective_stays_a_variable():
    x, t, s = pm.Variable(3), pm.Variable(), pm.Variable(nonneg=True)
    cost = pm.Minimize(pm.perspective(pm.exp(t), s))
    assert solved(cost, pm.sum_squares(x) <= t, x >= 1, s == 2) == 2 * np.exp(1.5)


def test_probit_regression_is_smooth_and_runs_on_dask_data():
    rng, w = np.random.default_rng(0), pm.Variable(3)
    A, v = rng.normal(size=(60, 3)) + 0.3, cp.Variable(3)
    true = cp.Problem(cp.Maximize(cp.sum(cp.log_normcdf(A @ v)) - cp.norm1(v))).solve("CLARABEL")
    with dask.config.set(scheduler="synchronous"):
        for data in (A, da.from_array(A, chunks=(25, 3))):
            fit = pm.Maximize(pm.sum(pm.log_normcdf(data @ w)) - pm.norm1(w))
            assert true == solved(fit) and pm.Problem(fit).canonicalize().is_separable
