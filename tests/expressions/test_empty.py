"""Expressions, constraints, variables and data with no entries."""

import numpy as np
import pytest
import scipy.sparse as sp

import proxmodel as pm
from tests.expressions.twins import agree

TARGET = np.array([1.0, -2.0, 3.0])


def test_a_network_with_a_node_that_no_edge_enters():
    def model(m):
        flow, cost = m.Variable(3, nonneg=True), np.array([1.0, 1, 3])
        leaving, entering = ([0, 2], [1], []), ([], [0], [1, 2])
        balance = [m.sum(flow[a]) - m.sum(flow[b]) for a, b in zip(leaving, entering, strict=True)]
        return cost @ flow, [net == supply for net, supply in zip(balance, [1, 0, -1], strict=True)]

    assert agree(model, duals=False).value == pytest.approx(2)


ZEROS = """
sum(x[[]]); sum(x[2:2]); sum(x[TARGET > 9]); norm1(x[:0]); norm2(x[:0]); sum_squares(nothing)
sum(exp(x)[:0]); sum(log(x[:0])); np.zeros(0) @ x[:0]; sum(np.ones((2, 0)) @ nothing)
sum_squares(np.zeros((0, 3)) @ x - np.zeros(0)); sum(huber(sp.csr_array((0, 3)) @ x))
sum(x[0] + nothing); sum(nothing / np.zeros(0)); sum(cumsum(nothing)); trace(diag(nothing))
sum(upper_tri(x[:1, None])); sum(sum(Variable((0, 2)), axis=0)); sum(maximum(nothing, 1))
trace(Variable((0, 0), PSD=True)); sum(Variable(0, bounds=[0, 1])); einsum('i,i', nothing, [])
sum(Parameter(0, nonneg=True, value=[])); norm_inf(nothing); sum(outer(x, nothing))
"""


@pytest.mark.parametrize("text", ZEROS.strip().replace("\n", "; ").split("; "))
def test_a_total_of_nothing_is_zero(text):
    x = pm.Variable(3)
    names = {"x": x, "nothing": pm.Variable(0), "np": np, "sp": sp, "TARGET": TARGET}
    total = eval(text, vars(pm) | names)
    assert total.is_constant() and total.value == 0 and str(total) and total.latex()
    problem = pm.Problem(pm.Minimize(pm.sum_squares(x - TARGET) - total), [total <= 1])
    assert problem.solve() == pytest.approx(0, abs=1e-9) and problem.status == "optimal"
    np.testing.assert_allclose(x.value, TARGET, atol=1e-6)
    assert str(problem.explain())


def test_empty_constraints_hold_and_have_empty_duals():
    def model(m):
        x, none = m.Variable(3), np.zeros((0, 3))
        empty = [none @ x == np.zeros(0), none @ x <= np.zeros(0), m.abs(x[:0]) <= -1]
        return m.sum_squares(x - TARGET), [*empty, m.sum(x) == 5]

    problem = agree(model)
    assert problem.value == pytest.approx(3)
    assert all(constraint.value(1e-6) for constraint in problem.constraints)


def test_an_empty_variable_has_an_empty_value():
    x, y = pm.Variable(3), pm.Variable((0, 2), nonneg=True)
    joined = pm.hstack([pm.vec(y), pm.abs(x), pm.square(x[:0])])
    problem = pm.Problem(pm.Minimize(pm.sum_squares(x - TARGET) + pm.sum(joined)), [joined <= 2])
    problem.solve()
    np.testing.assert_allclose(x.value, [0.5, -1.5, 2], atol=1e-5)
    np.testing.assert_allclose(problem.constraints[0].dual_value, [0, 0, 1], atol=1e-4)
    assert y.value.shape == (0, 2) and any(v is y for v in problem.variables())


def test_a_problem_with_nothing_to_choose():
    y = pm.Variable(0)
    problem = pm.Problem(pm.Minimize(pm.sum(y) + 2), [y >= 1])
    assert problem.solve() == 2 and problem.status == "optimal"


def test_a_sum_of_nothing_cannot_be_one():
    x = pm.Variable(3)
    problem = pm.Problem(pm.Minimize(pm.sum_squares(x)), [pm.sum(x[[]]) == 1])
    with pytest.warns(pm.ProxmodelWarning):
        problem.solve()
    assert problem.status == "infeasible"


@pytest.mark.parametrize("atom", [pm.max, pm.min, pm.mean])
def test_what_has_no_value_for_nothing_says_so(atom):
    x = pm.Variable(3)
    with pytest.raises(pm.ShapeError, match="no entries"):
        pm.Problem(pm.Minimize(pm.sum_squares(x) + atom(x[:0]))).solve()
