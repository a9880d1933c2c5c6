"""What a newcomer writes: it is accepted, or the error speaks of what was written."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import proxmodel as pm
from proxmodel.expressions import traits

rng = np.random.default_rng(0)
A, b, weights = rng.normal(size=(7, 3)), rng.normal(size=7), rng.uniform(1, 2, 7)
C, W = A + 1j * rng.normal(size=(7, 3)), np.diag(weights)

RESIDUALS = {
    "dense": lambda x, X: A @ x - b,
    "sparse": lambda x, X: b - sp.csr_array(A) @ x,
    "column": lambda x, X: A @ X[:, :1] - b[:, None],
    "sliced": lambda x, X: A @ (X[:, 1] + 2 * x[::-1]) / weights - 1,
    "stacked": lambda x, X: pm.hstack([x - 1, X[0], X[2, 2]]),
    "complex": lambda x, X: C @ x - b,
}


@pytest.mark.parametrize("name", RESIDUALS)
def test_a_residual_may_be_written_out_on_both_sides(name):
    x, X = pm.Variable(3), pm.Variable((3, 3))
    x.value, X.value = b[:3], A[:3]

    def residual():
        return RESIDUALS[name](x, X)

    r = residual().value.ravel()
    forms = {
        residual().H @ residual(): np.vdot(r, r),
        0.5 * residual().H @ W @ residual(): np.vdot(r, W @ r) / 2,
        residual().H @ (W @ residual()): np.vdot(r, W @ r),
    }
    for form, value in forms.items():
        assert form.is_convex()
        assert np.allclose(form.value, value)


def test_weighted_least_squares_as_in_a_textbook():
    x = pm.Variable(3)
    pm.Problem(pm.Minimize((b - A @ x).T @ W @ (b - A @ x))).solve()
    assert np.allclose(x.value, np.linalg.solve(A.T @ W @ A, A.T @ W @ b))


def test_factors_that_differ_in_anything_are_no_square():
    x, y, X = pm.Variable(3), pm.Variable(3), pm.Variable((3, 3))
    p, q = pm.Parameter(3, value=b[:3]), pm.Parameter(3, value=b[:3])
    pairs = [
        (x - 1, y - 1),
        (x - 1, x - (1 + 1e-15)),
        (x - 1, x + 1),
        (x - p, x - q),
        (x[:2], x[1:]),
        (X[0], X[:, 0]),
        (pm.vec(X, "C"), pm.vec(X, "F")),
        (pm.sum(X, axis=0), pm.sum(X, axis=1)),
        (A[:3] @ x, x @ A[:3]),
        (sp.csr_array(A) @ x, sp.csr_array(-A) @ x),
        (x + b[:3] * 2, x + b[:3] / 2),
        (x + y, x + y + y),
        (C @ x, C @ x),
    ]
    assert not any((left @ right).is_dcp() for left, right in pairs)


@pytest.mark.parametrize("leaf", [pm.Variable, pm.Parameter])
@pytest.mark.parametrize("value", [0, False, None, 1.5])
def test_an_unknown_attribute_is_refused_whatever_its_value(leaf, value):
    with pytest.raises(pm.DataError, match=r"'lb' is not an attribute.*bounds=\[lower, upper\]"):
        leaf(3, lb=value)


@pytest.mark.parametrize(
    "text",
    [
        "trace(H)",
        "trace(X @ P)",
        "diag(X @ P)",
        "kron(P, X)",
        "outer(x, p)",
        "upper_tri(X)",
        "P @ diag(x) @ P",
        "bmat([[X, P], [P.T, H]])",
        "partial_trace(H, [2, 2], 1)",
        "partial_transpose(X, [2, 2], 0)",
    ],
)
def test_a_function_that_is_built_from_others_prints_as_written(text):
    leaves = {
        "x": pm.Variable(4, "x"),
        "X": pm.Variable((4, 4), "X"),
        "H": pm.Variable((4, 4), "H", hermitian=True),
        "p": pm.Parameter(4, "p"),
        "P": pm.Parameter((4, 4), "P"),
    }
    expression = eval(text, vars(pm) | leaves)
    assert str(expression) == text
    assert pickle.loads(pickle.dumps(expression)).shape == expression.shape


def test_a_long_recurrence_of_such_functions_can_be_pickled():
    X = pm.Variable((1, 1))
    for _ in range(1000):
        X = pm.kron(np.ones((1, 1)), X)
    assert pickle.loads(pickle.dumps(X)).depth == X.depth


def test_a_trace_does_not_factorise_its_data(monkeypatch):
    monkeypatch.delattr(traits, "is_semidefinite")
    state = pm.Variable((3, 3), hermitian=True)
    assert pm.trace((C.conj().T @ C) @ state).is_real()
    assert pm.trace(C[:3] @ state).is_complex()


@pytest.mark.parametrize(
    ("mistake", "advice"),
    [
        (lambda x, X: pm.bmat([[X, 0], [0, X]]), r"\[\[\(3, 3\), \(1, 1\)\].*np.zeros"),
        (lambda x, X: pm.bmat([[1, x], [x, X]]), r"x\[:, None\] for a column"),
        (lambda x, X: x.reshape(3, 1), "A shape is one tuple"),
        (lambda x, X: np.abs(x), "proxmodel's abs"),
        (lambda x, X: np.maximum(x, 0), "proxmodel's maximum"),
        (lambda x, X: np.log10(x), r"log\(x\) / np.log\(10\)"),
        (lambda x, X: np.linalg.inv(X), "matrix_frac"),
    ],
)
def test_a_common_mistake_gets_its_remedy(mistake, advice):
    with pytest.raises(pm.ProxmodelError, match=advice):
        mistake(pm.Variable(3), pm.Variable((3, 3)))


@pytest.mark.parametrize("caps", [np.inf, np.array([0.5, np.inf, 0.0]), np.full((2, 3), np.inf)])
@pytest.mark.parametrize("library", [pm, cp], ids=["written here", "over the bridge"])
def test_a_cap_or_floor_may_be_infinite(library, caps):
    x = library.Variable(3)
    gain = library.minimum(x, caps) - library.maximum(-caps, -x, -2 * x - 9)
    cost = library.sum_squares(x) - library.sum(gain) / gain.size * 3
    problem = library.Problem(library.Minimize(cost))
    problem = problem if library is pm else pm.from_cvxpy(problem)
    best = np.minimum(1.0, np.broadcast_to(caps, (2, 3))[0])  # of x² − 2 min(x, cap)
    assert problem.solve() == pytest.approx(np.sum(best**2 - 2 * best), rel=1e-6)
    assert np.allclose(problem.variables()[0].value, best, atol=1e-3)


def test_an_infinity_that_would_win_is_refused():
    x = pm.Variable(2, "x")
    assert str(pm.minimum(x, [1, np.inf])) == "minimum(x, [1, inf])"
    for args in ((x, [0, np.inf]), (-np.inf, -np.inf)):
        with pytest.raises(pm.DataError, match="inf"):
            pm.maximum(*args)


def test_names_are_also_where_cvxpy_keeps_them():
    for name, member in vars(pm.constraints).items():
        theirs = getattr(cp.constraints, name)
        for inner in [] if isinstance(member, type) else vars(member):
            assert getattr(theirs, inner) is getattr(cp, inner)
            assert getattr(member, inner) is getattr(pm.constraints, inner) is getattr(pm, inner)
    for name, ours in vars(pm.settings).items():
        theirs = getattr(cp.settings, name)
        assert set(ours) <= set(theirs) if isinstance(ours, list) else ours == theirs
    assert pm.settings.SOLUTION_PRESENT == cp.settings.SOLUTION_PRESENT
    assert pm.constraints.second_order.SOC is pm.SOC
    assert pm.transforms.indicator is pm.indicator
    assert pm.__version__[0].isdigit()


@pytest.mark.parametrize("member", ["grad", "domain"])
def test_a_missing_member_is_named(member):
    expression = pm.log(pm.Variable(2))
    assert not hasattr(expression, member)
    with pytest.raises(pm.UnsupportedError, match=member):
        getattr(expression, member)


def test_an_empty_list_of_integer_entries_declares_none():
    assert not pm.Variable(3, boolean=[], integer=()).attributes
