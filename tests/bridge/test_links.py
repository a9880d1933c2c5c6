"""What passes between a CVXPY problem and its twin: leaves, results, errors and derivatives."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import proxmodel as pm

pm.register_cvxpy()
RNG = np.random.default_rng(3)
A, B = RNG.normal(size=(8, 4)), RNG.normal(size=8)


def pickled(thing):
    return pickle.loads(pickle.dumps(thing))


@pytest.mark.parametrize("twin", [pickled, lambda x: cp.Variable(2, var_id=x.id)])
def test_variables_with_one_id_are_one(twin):
    x = cp.Variable(2)
    y = twin(x)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - 1) + cp.sum(y)), [y >= 3])
    assert problem.solve(method="proxmodel") == pytest.approx(14)
    assert x.value.tolist() == y.value.tolist() == [3, 3]
    np.testing.assert_allclose(problem.constraints[0].dual_value, 5)
    assert len(pm.from_cvxpy(problem).variables()) == 1


def test_parameters_with_one_id_are_one():
    x, p = cp.Variable(), cp.Parameter(value=1.0)
    problem = cp.Problem(cp.Minimize(cp.square(x - p)), [pickled(x >= 2 * p)])
    for p.value in (1.0, 3.0):
        assert problem.solve(method="proxmodel") == pytest.approx(p.value**2)
        assert problem.solve(solver="CLARABEL") == pytest.approx(p.value**2)


def test_one_id_with_two_shapes_is_an_error():
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x)), [cp.Variable(3, var_id=x.id) >= 1])
    with pytest.raises(pm.DataError, match="same id"):
        problem.solve(method="proxmodel")


@pytest.mark.parametrize(
    ("cost", "ours", "theirs", "message"),
    [
        (lambda x: -cp.square(x), pm.DCPError, cp.DCPError, "concave"),
        (
            lambda x: cp.abs(x - cp.Parameter(name="p")),
            pm.ParameterError,
            cp.error.ParameterError,
            "p has",
        ),
        (
            lambda x: x + cp.prod(cp.Parameter(2, "p")),
            pm.DataError,
            cp.error.ParameterError,
            "p has",
        ),
        (lambda x: x + cp.Variable(integer=True), pm.UnsupportedError, cp.SolverError, "integer"),
        (cp.ceil, pm.UnsupportedError, cp.DCPError, "ceil"),
    ],
)
def test_errors_are_ours_and_cvxpys(cost, ours, theirs, message):
    with pytest.raises(theirs, match=message) as caught:
        cp.Problem(cp.Minimize(cost(cp.Variable()))).solve(method="proxmodel")
    for error in (caught.value, pickled(caught.value)):  # as from a worker process
        assert isinstance(error, ours) and isinstance(error, theirs)


def test_the_value_is_ours_where_cvxpy_would_evaluate_nan(monkeypatch):
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(cp.square(x - 1) + 2))
    monkeypatch.setattr(cp.Minimize, "value", np.nan)
    assert problem.solve(method="proxmodel") == problem.solution.opt_val == pytest.approx(2)
    assert problem.compilation_time == problem.solver_stats.setup_time > 0


@pytest.mark.parametrize("field", ["_compilation_time", "_solver_cache"])
def test_a_cvxpy_without_a_private_field_gets_a_clear_error(field):
    problem = cp.Problem(cp.Minimize(cp.square(cp.Variable())))
    delattr(problem, field)
    with pytest.raises(pm.UnsupportedError, match=f"has no Problem.{field}.*from_cvxpy"):
        problem.solve(method="proxmodel")


PATTERN = ([0, 1, 3], [2, 1, 0])


@pytest.mark.filterwarnings("ignore:.*sparse CVXPY expression")
@pytest.mark.parametrize("more", [{}, {"nonneg": True}, {"bounds": [-0.1, 0.2]}], ids=str)
@pytest.mark.parametrize("packing", [{"diag": True}, {"sparsity": PATTERN}], ids=list)
def test_packed_variables_cross_both_ways(packing, more):
    def build(m):
        X = m.Variable((4, 4), "X", **packing, **more)
        return m.Problem(m.Minimize(m.sum_squares(X - A[:4])))

    mask = np.eye(4) if "diag" in packing else sp.coo_array(([1] * 3, PATTERN), (4, 4)).toarray()
    best = np.clip(mask * A[:4], *more.get("bounds", [0 if more else -np.inf, np.inf]))
    theirs, exported = build(cp), build(pm).to_cvxpy()
    for _ in range(2):  # the second solve reads the first one's values
        assert theirs.solve(method="proxmodel") == pytest.approx(np.sum((best - A[:4]) ** 2))
    found = theirs.var_dict["X"].value
    assert sp.issparse(found) == ("diag" in packing)
    np.testing.assert_allclose(sp.coo_array(found).toarray(), best, atol=1e-9)
    assert exported.solve(solver="CLARABEL") == pytest.approx(theirs.value)


@pytest.mark.filterwarnings("ignore:.*sparse CVXPY expression")
@pytest.mark.parametrize(
    ("attributes", "value"),
    [
        ({"integer": True}, np.round(3 * A[:4])),
        ({"boolean": True}, 1.0 * (A[:4] > 0)),
        ({"integer": ([0], [1])}, np.where(np.arange(16).reshape(4, 4) == 1, 2, A[:4])),
        ({"diag": True}, np.diag(B[:4])),
        ({"diag": True}, sp.diags_array(B[:4])),
        ({"sparsity": PATTERN}, sp.coo_array((B[:3], PATTERN), (4, 4)).toarray()),
    ],
)
def test_parameters_keep_their_attributes(attributes, value):
    x, P = cp.Variable(4), cp.Parameter((4, 4), "P", value, **attributes)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - P @ B[:4])))
    problem.solve(method="proxmodel")
    np.testing.assert_allclose(x.value, value @ B[:4])
    ours = pm.from_cvxpy(problem)
    with pytest.raises(pm.DataError):
        ours.param_dict["P"].value = A[:4]
    exported = ours.to_cvxpy()
    exported.solve(solver="CLARABEL")
    np.testing.assert_allclose(exported.variables()[0].value, x.value, atol=1e-6)


def ridge():
    """A problem, its variable, and the inverse of half its Hessian."""
    x, weight = cp.Variable(4, "x"), cp.Parameter(name="weight", nonneg=True, value=2.0)
    data, target = cp.Parameter((8, 4), "data", A), cp.Parameter(8, "target", B)
    cost = cp.sum_squares(data @ x - target) + cp.square(weight) * cp.sum_squares(x)  # not DPP
    return cp.Problem(cp.Minimize(cost)), x, np.linalg.inv(A.T @ A + 4 * np.eye(4))


@pytest.mark.parametrize("in_block", [False, True])
def test_derivatives_arrive_in_cvxpys_leaves(in_block):
    problem, x, inverse = ridge()
    weight, data, target = (problem.param_dict[name] for name in ("weight", "data", "target"))
    if in_block:
        with pm.as_cvxpy_solver():
            problem.solve(solver="SCS", requires_grad=True, eps=1e-10)
    else:
        problem.solve(method="proxmodel", requires_grad=True)
    for x.gradient in (None, B[:4]):
        problem.backward()
        pull = inverse @ (np.ones(4) if x.gradient is None else x.gradient)
        np.testing.assert_allclose(target.gradient, A @ pull, rtol=1e-6)
        np.testing.assert_allclose(weight.gradient, -4 * pull @ x.value, rtol=1e-6)
        expected = np.outer(B - A @ x.value, pull) - np.outer(A @ pull, x.value)
        np.testing.assert_allclose(data.gradient, expected, rtol=1e-6)
    target.delta = np.arange(8.0)
    problem.derivative()
    np.testing.assert_allclose(x.delta, inverse @ A.T @ target.delta, rtol=1e-6)


@pytest.mark.filterwarnings("ignore:.*DPP")
@pytest.mark.parametrize("options", [{"solver": "CLARABEL"}, {"method": "proxmodel"}])
def test_a_derivative_is_never_that_of_an_earlier_solve(options):
    problem = ridge()[0]
    problem.solve(method="proxmodel", requires_grad=True)
    problem._solver_cache[cp.DIFFCP] = {}  # as CVXPY's own solve with requires_grad leaves it
    problem.solve(**options)
    with pytest.raises(ValueError, match="requires_grad"):
        problem.backward()


def test_a_parameter_that_only_cvxpy_evaluates_cannot_be_differentiated():
    x, p = cp.Variable(), cp.Parameter(2, value=[2.0, 3.0])
    problem = cp.Problem(cp.Minimize(cp.square(x - cp.prod(p))))
    with pytest.raises(pm.UnsupportedError, match="requires_grad"):
        problem.solve(method="proxmodel", requires_grad=True)
    problem.solve(method="proxmodel")
    assert x.value == pytest.approx(6)


def test_an_infeasible_problem_has_no_derivative():
    x, p = cp.Variable(), cp.Parameter(value=1.0)
    problem = cp.Problem(cp.Minimize(x), [x >= p, x <= 0])
    with pytest.warns(pm.ProxmodelWarning, match="infeasible"):
        problem.solve(method="proxmodel", requires_grad=True)
    with pytest.raises(cp.SolverError):
        problem.backward()
