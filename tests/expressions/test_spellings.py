"""What a newcomer writes: it is accepted, or the error speaks of what was written."""

import pickle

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
