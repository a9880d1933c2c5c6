"""What `backward` and `derivative` promise, wherever a parameter stands and whatever route ran."""

import pickle

import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import proxmodel as pm
from proxmodel.derivatives import saddle
from proxmodel.derivatives.graph import Graph
from proxmodel.derivatives.lifted import Lifted
from tests.derivatives.differences import agrees_with_differences, derivatives
from tests.problems import minimise, regression

A, B = regression(rows=12, columns=6)
TARGET = np.array([0.9, -1.3, 0.4, 2.1, -0.2, -0.6])
COVARIANCE = A.T @ A / 12


def parameter(value, **attributes):
    return pm.Parameter(getattr(value, "shape", ()), value=value, **attributes)


def weight(value):
    return parameter(value, nonneg=True)


def near(x):
    return pm.sum_squares(x - TARGET)


def fit(x):
    return pm.sum_squares(A @ x - B)


# Each gives a cost, and then any constraints.
PLACES = {
    "data matrix": lambda x: [pm.sum_squares(parameter(A) @ x - B) + 9 * pm.norm1(x)],
    "sparse data": lambda x: [pm.sum_squares(parameter(sp.csr_array(A)) @ x - B)],
    "data on the right": lambda x: [near(x) + pm.norm1(x @ parameter(A.T) - B)],
    "sample weights": lambda x: [weight(np.linspace(1, 2, 12)) @ pm.huber(A @ x - B) + near(x)],
    "bounds": lambda x: [near(x), x >= parameter(np.full(6, -0.5)), x <= parameter(0.7)],
    "void bounds": lambda x: [near(x), x <= np.array([np.inf, 1, 0.1] * 2), x >= parameter(-1.0)],
    "equations": lambda x: [fit(x), parameter(A[:2]) @ x == parameter(B[:2])],
    "repeated equations": lambda x: [fit(x), *[pm.sum(x) == p for p in [parameter(1.0)] * 2]],
    "simplex": lambda x: [near(x) + pm.simplex(x, weight(2.0))],
    "vertex": lambda x: [parameter(TARGET) @ x, parameter(A) @ x <= 1, pm.abs(x) <= weight(3.0)],
    "huber's M": lambda x: [pm.sum(pm.huber(A @ x - B, weight(0.3))) + near(x)],
    "quantile": lambda x: [pm.sum(pm.scalene(A @ x - B, q := weight(0.3), q + 1)) + near(x)],
    "sorted weights": lambda x: [near(x) + pm.dotsort(pm.abs(x), weight(np.geomspace(2, 0.33, 6)))],
    "group weights": lambda x: [near(x) + pm.group_norm(x, 2, weight(np.array([1.0, 2, 3])))],
    "covariance": lambda x: [near(x) + pm.quad_form(x, parameter(COVARIANCE, PSD=True))],
    "risk limit": lambda x: [
        -TARGET @ x,
        pm.quad_form(x, parameter(COVARIANCE, PSD=True)) <= weight(1.0),
    ],
    "inverse": lambda x: [near(x) + pm.matrix_frac(x, parameter(COVARIANCE, PSD=True))],
    "atoms of parameters": lambda x: [
        pm.sum_squares(x - pm.exp(p := parameter(TARGET)) + pm.norm2(p))
        + pm.sqrt(w := weight(4.0)) * w * pm.norm1(x) / (1 + w) ** 2
    ],
    "quotient": lambda x: [pm.sum_squares(x / parameter(TARGET) - 1) + pm.norm1(x) / weight(2.0)],
    "kernel": lambda x: [near(x) + pm.norm1(pm.convolve(parameter(np.array([0.53, 0.31])), x))],
    "shared atom": lambda x: [near(x) + weight(0.5) * (n := pm.norm1(x)), n <= weight(2.0)],
    "scaled ball": lambda x: [fit(x), weight(3.0) * pm.norm1(x) + 1 <= weight(2.0)],
    "slack constraint": lambda x: [near(x) + weight(1.0) * pm.tv(x), pm.norm1(x) <= weight(50.0)],
    "fusion": lambda x: [fit(x) + weight(3.0) * pm.tv(x) + weight(4.0) * pm.norm1(x)],
    "lone norm": lambda x: [pm.norm2(parameter(A) @ x - B), x >= 0],
    "second-order cone": lambda x: [near(x), pm.SOC(x[0] + weight(0.2), parameter(A[:3]) @ x)],
    "exponential cone": lambda x: [near(x), pm.ExpCone(x[0], x[2] + weight(0.3), x[3] - 1)],
    "power cone": lambda x: [near(x), pm.PowCone3D(x[0], x[2], x[3], weight(0.3))],
    "matrix inequality": lambda x: [near(x), pm.diag(x) + parameter(COVARIANCE, PSD=True) >> 0],
    "matrix-free": lambda x: [
        pm.sum_squares(pm.matmul(aslinearoperator(A), x) - parameter(B)) + weight(5.0) * pm.tv(x)
    ],
}


def placed(name):
    cost, *constraints = PLACES[name](pm.Variable(6))
    return pm.Problem(pm.Minimize(cost), constraints)


@pytest.mark.parametrize("name", PLACES)
def test_a_parameter_can_stand_anywhere(name):
    problem = placed(name)
    assert any(agrees_with_differences(problem, seed) for seed in range(3))


@pytest.mark.parametrize("name", ["data on the right", "group weights", "risk limit", "fusion"])
def test_the_iterative_solver_agrees_with_the_factorisation(name, monkeypatch):
    moves = []
    for limit in (saddle._MAX_NONZEROS, 0):
        monkeypatch.setattr(saddle, "_MAX_NONZEROS", limit)
        problem = placed(name)
        problem.solve()
        moves.append(derivatives(problem)[1])
    np.testing.assert_allclose(*moves, atol=1e-7)


def lasso(rows=30, columns=80, scales=1.0):
    data, target = regression(rows=rows, columns=columns)
    x, b, penalty = pm.Variable(columns), parameter(target), weight(20.0)
    cost = pm.sum_squares((data * scales) @ x - b) / 2 + penalty * pm.norm1(pm.multiply(scales, x))
    return pm.Problem(pm.Minimize(cost)), data * scales, x, b, penalty


@pytest.mark.parametrize(
    ("solver", "spread"),
    [
        ("auto", 1),
        ("auto", 1e3),
        ("dbb", 1),
        ("fista", 1),
        ("multipliers", 1),
        ("interior_point", 1),
    ],
)
def test_a_lasso_has_its_exact_derivative_on_every_route(solver, spread):
    scales = np.geomspace(1 / spread, spread, 80)
    problem, data, x, b, penalty = lasso(scales=scales)
    problem.solve(solver, requires_grad=True)
    used = np.abs(scales * x.value) > 1e-5
    inverse, signs = np.linalg.inv(data[:, used].T @ data[:, used]), np.sign(x.value) * scales
    penalty.delta, x.gradient = 1.0, scales
    problem.derivative()
    problem.backward()
    np.testing.assert_allclose(x.delta[used], -inverse @ signs[used], rtol=1e-6)
    assert 0 < used.sum() < 30 and not x.delta[~used].any()
    np.testing.assert_allclose(b.gradient, data[:, used] @ inverse @ scales[used], atol=1e-8)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
@pytest.mark.parametrize("price", [1e-6, 1e6])
def test_units_do_not_decide_which_constraints_are_active(unit, price):
    def moves(unit, price):
        x, limits = pm.Variable(6), parameter(np.full(12, unit))
        problem = minimise(price * pm.sum_squares(x / unit - TARGET), A @ x <= limits)
        limits.delta = unit * np.arange(12.0)
        problem.derivative()
        return x.delta / unit

    np.testing.assert_allclose(moves(unit, price), moves(1, 1), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(
    "penalty",
    [
        lambda x: pm.group_norm(x, 2),
        lambda x: pm.norm1(x) + pm.tv(x) / 9,
        lambda x: pm.dotsort(pm.abs(x), np.linspace(1, 1.2, 6)),
        lambda x: pm.norm1(x) + pm.indicator([A[0] @ x <= -1]),
    ],
)
def test_entries_at_a_kink_do_not_move_at_all(penalty):
    x, target = pm.Variable(6), parameter(TARGET)
    problem = minimise(pm.sum_squares(x - target) + 1.5 * penalty(x))
    target.delta = np.arange(1.0, 7)
    problem.derivative()
    assert list(x.delta == 0) == list(np.abs(x.value) < 1e-7) and (x.delta == 0).any()


def test_at_the_edge_of_a_kink_the_entry_stays():
    x, penalty = pm.Variable(2), weight(2.0)
    minimise(pm.sum_squares(x - np.array([1.0, 3])) + penalty * pm.norm1(x)).backward()
    assert penalty.gradient == pytest.approx(-0.5)


def test_a_weight_of_zero_has_its_one_sided_derivative():
    x, penalty = pm.Variable(6), weight(0.0)
    problem = minimise(near(x) + penalty * pm.norm1(x))
    penalty.delta = 1.0
    problem.derivative()
    np.testing.assert_allclose(x.delta, -np.sign(TARGET) / 2, rtol=1e-6)


def test_cvxpys_defaults_and_shapes():
    x, y, p, idle = pm.Variable(), pm.Variable((2, 3)), parameter(3.0), parameter(np.ones(2))
    problem = pm.Problem(pm.Maximize(-pm.square(x - 2 * p) - pm.sum_squares(y - p)), [idle >= 0])
    problem.solve(requires_grad=True)
    problem.backward()
    assert p.gradient == pytest.approx(8) and np.shape(p.gradient) == ()
    assert idle.gradient.tolist() == [0, 0]
    x.gradient, y.gradient = 4.0, 0.0
    problem.backward()
    assert p.gradient == pytest.approx(8)
    problem.derivative()
    assert x.delta == 0 and y.delta.shape == (2, 3)
    p.delta = 1e-3
    problem.derivative()
    assert x.delta == pytest.approx(2e-3) and y.delta == pytest.approx(np.full((2, 3), 1e-3))


def test_a_variables_own_bounds_and_symmetry():
    X, top = pm.Variable((3, 3), PSD=True), weight(0.8)
    x = pm.Variable(6, bounds=[-top, top])
    cost = near(x) + pm.sum_squares(X - parameter(A[:3, :3]))
    assert agrees_with_differences(pm.Problem(pm.Minimize(cost)))


def test_a_large_atom_of_a_parameter_uses_its_own_gradient():
    x, p = pm.Variable(), parameter(np.linspace(1, 2, 5000))
    minimise(pm.square(x - pm.norm2(p))).backward()
    np.testing.assert_allclose(p.gradient, p.value / np.linalg.norm(p.value), rtol=1e-6)


def test_class_labels_have_no_gradient():
    x, labels, penalty = pm.Variable(6), parameter(np.sign(B)), weight(1.0)
    minimise(pm.logistic_loss(A @ x, labels) + penalty * pm.sum_squares(x)).backward()
    assert not labels.gradient.any() and penalty.gradient != 0


def test_a_smooth_atom_without_a_prox_inside_another():
    class LogCosh(pm.SmoothAtom):
        entrywise = True

        def value(self, z):
            return np.log(np.cosh(z))

        def gradient(self, z):
            return np.tanh(z)

    x = pm.Variable(6)
    cost = near(x) + weight(1.0) * pm.sum(pm.exp(LogCosh()(x - parameter(0.3))))
    assert agrees_with_differences(pm.Problem(pm.Minimize(cost)))


def test_a_solution_that_is_not_unique():
    x, p = pm.Variable(2), parameter(1.0)
    problem = minimise(pm.square(x[0] + x[1] - p))
    problem.backward()  # the sum is unique
    assert p.gradient == pytest.approx(1)
    x.gradient = [1.0, 0.0]
    with pytest.warns(pm.ProxmodelWarning, match="not unique"):
        problem.backward()
    assert p.gradient == pytest.approx(0.5)


def test_differentiating_changes_nothing_else():
    problem = placed("bounds")
    problem.solve()
    (x,), floor = problem.variables(), problem.constraints[0]
    expected = derivatives(problem)[1]
    problem.solve()
    x.value, dual, stats = np.zeros(6), floor.dual_value, problem.solver_stats
    np.testing.assert_allclose(derivatives(problem)[1], expected)
    assert not x.value.any() and floor.dual_value is dual and problem.solver_stats is stats
    with pytest.raises(pm.DataError, match="Call solve first"):
        pickle.loads(pickle.dumps(problem)).backward()


@pytest.mark.filterwarnings("ignore::proxmodel.ProxmodelWarning")
@pytest.mark.parametrize("method", ["backward", "derivative"])
def test_refusals(method):
    problem, _, x, b, penalty = lasso()
    differentiate = getattr(problem, method)
    with pytest.raises(pm.DataError, match="Call solve first"):
        differentiate()
    problem.solve("fista", max_iters=2)
    with pytest.raises(pm.SolverError, match="'user_limit'"):
        differentiate()
    with pytest.raises(pm.SolverError, match="'infeasible'"):
        getattr(minimise(near(x[:6]), x >= penalty, x <= 0), method)()
    problem.solve()
    x.gradient = b.delta = np.ones(3)
    with pytest.raises(pm.ShapeError, match=r"has shape \(3,\)"):
        differentiate()
    x.gradient = b.delta = np.nan
    with pytest.raises(pm.DataError, match="NaN"):
        differentiate()
    penalty.value = 21.0
    with pytest.raises(pm.DataError, match="Solve again"):
        differentiate()


def test_a_parameter_that_an_atom_hides_is_refused():
    x, s = pm.Variable(6), pm.Variable(nonneg=True)
    problem = minimise(pm.perspective(pm.sum_squares(x - parameter(TARGET)), s) + near(x) + s)
    with pytest.raises(pm.UnsupportedError, match="cannot be differentiated"):
        problem.backward()


@pytest.mark.parametrize("loss", [pm.square, pm.huber, lambda r: pm.logistic(r) - r / 2])
def test_a_loss_on_dask_data(loss):
    slopes = []
    for data, target in ((A, B), (da.from_array(A, (6, 6)), da.from_array(B, 6))):
        x, penalty, top = pm.Variable(6), weight(0.3), weight(0.2)
        total = pm.sum(loss(data @ x - target))
        minimise(total + penalty * (pm.norm1(x) + near(x)), x <= top).backward()
        slopes.append([penalty.gradient, top.gradient])
    np.testing.assert_allclose(*slopes, rtol=1e-4)
    with pytest.raises(pm.UnsupportedError, match="Dask data"):
        minimise(penalty * total + near(x)).backward()


def test_a_huge_sparse_parameter_does_not_hold_up_the_others():
    x, data, penalty = pm.Variable(20_000), parameter(2 * sp.eye_array(20_000).tocsr()), weight(1.0)
    minimise(pm.sum_squares(data @ x - 1) + penalty * pm.norm1(x)).backward()
    assert data.gradient is None and penalty.gradient == pytest.approx(-20_000 / 8)


def test_a_ball_stays_in_g_when_its_multipliers_are_sought():
    x = pm.Variable(6)
    lifted = Lifted(Graph(fit(x), [2 * pm.norm1(x) <= weight(1.0)]), {})
    assert len(lifted.balls) == 1 and lifted.layout.size == 6
