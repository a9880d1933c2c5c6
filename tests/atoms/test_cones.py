"""The cone constraints: optima and duals against CVXPY, projections, and the bridge."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import proxmodel as pm

pytestmark = pytest.mark.filterwarnings("ignore:::cvxpy", "ignore:(?s).*NonPos")
TARGET = 2 * np.random.default_rng(0).normal(size=(4, 3))
ALPHA = np.array([[0.2, 0.5, 0.1], [0.3, 0.25, 0.1], [0.5, 0.25, 0.8]])
CONES = [
    "SOC(X[0, 0], X[1:, 1])",
    "SOC(X[0, 0], X[1, 1])",
    "SOC(X[0], X[1:])",
    "SOC(X[:, 0], X[:, 1:], axis=1)",
    "SOC(X[0] - 9, X[1:])",  # at the apex
    "ExpCone(X[0, 0], X[0, 1], X[0, 2])",
    "ExpCone(X[:, 0], X[:, 1], X[:, 2])",
    "ExpCone(X[:2, :2], X[2:, :2], X[:2, 1:] + 1)",
    "PowCone3D(X[0, 0], X[0, 1], X[1, 2] + 3, 0.3)",
    "PowCone3D(X[0], X[1], X[2], ALPHA[0])",
    "PowConeND(X[:3, 0], X[3, 0], ALPHA[:, 0])",
    "PowConeND(X[:3], X[3], ALPHA)",
    "PowConeND(X[:3].T, X[3], ALPHA.T, axis=1)",
    "NonNeg(1 - square(X))",
    "NonPos(X)",
    "Zero(X[0] - 1)",
    "PSD(X[:3])",
]
each_cone = pytest.mark.parametrize("text", CONES)


def model(m, text):
    X = m.Variable((4, 3))
    constraint = eval(text, vars(m) | {"X": X, "ALPHA": ALPHA})
    return m.Problem(m.Minimize(m.sum_squares(X - TARGET)), [constraint])


def duals(problem):
    dual = problem.constraints[0].dual_value
    return dual if isinstance(dual, list) else [dual]


@each_cone
def test_optimum_and_duals_are_cvxpys(text):
    reference, ours, bridged = model(cp, text), model(pm, text), model(cp, text)
    expected = pytest.approx(reference.solve(solver="SCS", eps=1e-10), rel=2e-6)
    pm.register_cvxpy()
    assert (ours.solve(), ours.status) == (expected, "optimal")
    assert (bridged.solve(method="proxmodel"), bridged.status) == (expected, "optimal")
    assert ours.to_cvxpy().solve(solver="SCS", eps=1e-9) == expected
    assert ours.constraints[0].value(1e-5) and ours.constraints[0].latex()
    for dual, carried, true in zip(duals(ours), duals(bridged), duals(reference), strict=True):
        assert np.shape(dual) == np.shape(true)
        np.testing.assert_allclose(dual, true, atol=2e-3)
        np.testing.assert_allclose(np.ravel(carried), np.ravel(true), atol=2e-3)


@pytest.mark.parametrize("text", CONES[2:13:3] + CONES[-1:])
def test_a_cone_serves_in_an_indicator_and_survives_a_pickle(text):
    plain = model(pm, text)
    held = pm.Problem(pm.Minimize(plain.objective.expr + pm.indicator(plain.constraints)))
    assert pickle.loads(pickle.dumps(held)).solve() == pytest.approx(plain.solve(), rel=2e-6)


def test_the_residual_is_the_distance_to_the_cone():
    assert pm.SOC([1, 9], np.array([[3, 3], [4, 4]])).residual == pytest.approx([8**0.5, 0])
    assert pm.ExpCone(-1, -3, -4).residual == pytest.approx(5)
    assert pm.PowCone3D(-3, 4, 0, 0.3).residual == pytest.approx(3)
    assert pm.PowCone3D(1, 4, -2, 0.5).residual == pytest.approx(0, abs=1e-12)
    assert pm.ExpCone(pm.Variable(), 1, 1).residual is None


def test_the_relative_entropy_cone_is_exact():
    z = pm.Variable()
    problem = pm.Problem(pm.Minimize(z), [pm.RelEntrConeQuad(2, 5, z, 1, 1)])
    assert problem.solve() == pytest.approx(2 * np.log(0.4))


def test_an_exponent_may_be_a_parameter():
    alpha, z = pm.Parameter(), pm.Variable()
    problem = pm.Problem(pm.Maximize(z), [pm.PowCone3D(16, 1, z, alpha)])
    for alpha.value, expected in ((0.25, 2), (0.75, 8)):
        assert problem.solve() == pytest.approx(expected)
    alpha.value = 1.5
    with pytest.raises(pm.DataError, match="between 0 and 1"):
        problem.solve()


ENTRIES = st.one_of(st.just(0.0), st.floats(1e-3, 1e3), st.floats(-1e3, -1e-3))


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.tuples(ENTRIES, ENTRIES, ENTRIES), st.floats(0.1, 0.9), st.sampled_from([1e-9, 1, 1e9]))
def test_a_power_cones_projection_splits_a_point_as_moreau_says(point, alpha, unit):
    v = unit * np.array(point)
    p = pm.PowCone3D(*v, alpha).function().prox(v, np.ones(3))
    (x, y, z), (a, b, c), slack = p, p - v, 1e-9 * np.abs(v).max()
    assert abs(z) <= (x + slack) ** alpha * (y + slack) ** (1 - alpha) + slack
    dual = ((a + slack) / alpha) ** alpha * ((b + slack) / (1 - alpha)) ** (1 - alpha)
    assert abs(c) <= dual + slack
    assert abs(p @ (p - v)) <= slack * np.abs(v).max()


@pytest.mark.parametrize(
    ("text", "error", "message"),
    [
        ("SOC(X[0], X.T)", pm.ShapeError, "one entry"),
        ("SOC(X[0], X, axis=2)", pm.DataError, "0 or 1"),
        ("ExpCone(X[0], X[1], 1)", pm.ShapeError, "one shape"),
        ("ExpCone(abs(X[0]), X[1], X[2])", pm.DCPError, "must be affine"),
        ("PowCone3D(X[0], X[1], X[2], 1)", pm.DataError, "between 0 and 1"),
        ("PowCone3D(X[0], X[1], X[2], X[3])", pm.DataError, "must be constant"),
        ("PowCone3D(X[0], X[1], X[2], [0.5, 0.5])", pm.ShapeError, "exponents"),
        ("PowConeND(X[:3], X[3], ALPHA.T)", pm.DataError, "add up to 1"),
    ],
)
def test_bad_input_is_named(text, error, message):
    with pytest.raises(error, match=message):
        model(pm, text).solve()
