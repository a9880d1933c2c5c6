"""Random affine expressions: their values against CVXPY, and their maps and adjoints."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import aslinearoperator

import proxmodel as pm
from proxmodel.canonicalize.lower import Layout, Lowerer
from proxmodel.canonicalize.weights import distribute
from proxmodel.expressions.traverse import post_order
from proxmodel.linops import dense


def matrix(m, rng, rows, columns):
    A = rng.normal(size=(rows, columns))
    kind = rng.integers(4)
    if kind == 0:
        return m.Parameter(A.shape, value=A)
    return aslinearoperator(A) if kind == 1 and m is pm else sp.csc_array(A) if kind == 2 else A


def flat(m, e):
    return m.vec(e, order="C")


# Each takes a module, a generator, and a vector or matrix expression.
STEPS = [
    lambda m, r, e: -e,
    lambda m, r, e: 2.5 * e / 3,
    lambda m, r, e: e - r.normal(size=e.shape),
    lambda m, r, e: r.normal(size=e.shape[-1:]) - e if e.shape[-1] > 1 else e + 1,
    lambda m, r, e: e + m.sum(e),
    lambda m, r, e: e + e[::-1],
    lambda m, r, e: m.multiply(r.normal(size=e.shape), e),
    lambda m, r, e: e / r.uniform(1, 2, e.shape),
    lambda m, r, e: m.multiply(r.normal(size=3), m.sum(e)),
    lambda m, r, e: matrix(m, r, 3, e.shape[0]) @ e,
    lambda m, r, e: e @ matrix(m, r, e.shape[-1], 2),
    lambda m, r, e: r.normal(size=e.shape[0]) @ e,
    lambda m, r, e: e @ r.normal(size=e.shape[-1]),
    lambda m, r, e: e.T,
    lambda m, r, e: e[r.integers(e.shape[0], size=4)],
    lambda m, r, e: e[np.arange(e.size).reshape(e.shape) % 3 == 0],
    lambda m, r, e: e[..., -1],
    lambda m, r, e: m.reshape(e, (1, e.size), order="F"),
    lambda m, r, e: m.reshape(e, e.shape[::-1], order="C"),
    lambda m, r, e: m.vec(e, order="F"),
    lambda m, r, e: m.hstack([e, r.normal(size=e.shape), 2 * e]),
    lambda m, r, e: m.vstack([e, e - 1]),
    lambda m, r, e: m.concatenate([e, -e], axis=e.ndim - 1),
    lambda m, r, e: m.sum(e, axis=0, keepdims=True),
    lambda m, r, e: m.mean(e, axis=e.ndim - 1),
    lambda m, r, e: m.cumsum(e, axis=e.ndim - 1),
    lambda m, r, e: m.cumsum(e),
    lambda m, r, e: m.diff(e) if e.shape[0] > 1 else e,
    lambda m, r, e: m.diag(flat(m, e)[:3], 1),
    lambda m, r, e: m.diag(m.outer(flat(m, e), r.normal(size=e.size))) if e.size > 1 else e,
    lambda m, r, e: m.trace(m.outer(r.normal(size=e.size), flat(m, e))),
    lambda m, r, e: m.convolve(r.normal(size=3), flat(m, e)),
    lambda m, r, e: m.kron(r.normal(size=(2, 1)), e) if e.ndim == 2 else e,
    lambda m, r, e: m.vdot(r.normal(size=e.shape), e),
]


def build(m, seed, steps, outer=lambda x: x):
    rng = np.random.default_rng(seed)
    X, y = m.Variable((3, 4)), m.Variable(4)
    X.value, y.value = rng.normal(size=(3, 4)), rng.normal(size=4)
    e = outer(X) + outer(y) if seed % 2 else outer(y) - X[1]
    for step in steps:
        e = STEPS[step](m, rng, e if e.ndim else m.hstack([e, 1.0]))
    return e, X, y


programs = given(st.integers(0, 999), st.lists(st.integers(0, len(STEPS) - 1), max_size=5))


@settings(derandomize=True, deadline=None, max_examples=200)
@programs
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_value_map_and_adjoint(seed, steps):
    e, X, y = build(pm, seed, steps)
    twin = build(cp, seed, steps)[0]
    assert e.shape == twin.shape
    assert e.is_affine()
    np.testing.assert_allclose(e.value, twin.value, atol=1e-9)

    lowerer = Lowerer(Layout([X, y]), {})
    lowerer.prepare([e])
    operator, offset = lowerer.affine([e])
    x = np.concatenate([X.value.ravel(), y.value])
    np.testing.assert_allclose(operator.matvec(x) + offset, np.ravel(e.value), atol=1e-9)
    explicit, w = dense(operator.matrix()), np.cos(np.arange(e.size))
    np.testing.assert_allclose(explicit @ x, operator.matvec(x), atol=1e-9)
    np.testing.assert_allclose(explicit.T @ w, operator.rmatvec(w), atol=1e-9)
    for rows in (slice(e.size // 2, e.size + 1), np.arange(e.size)[::-2]):
        if (band := operator.band(rows)) is not None:
            np.testing.assert_allclose(dense(band.matrix()), explicit[rows], atol=1e-9)


@settings(derandomize=True, deadline=None, max_examples=150)
@programs
def test_pushing_weights_down_keeps_the_sum(seed, steps):
    e = build(pm, seed, steps, pm.exp)[0]
    for weights in (1.5, np.cos(np.arange(e.size))):
        total = sum(np.sum(w * np.ravel(node.array())) for node, w in distribute([(e, weights)]))
        assert total == pytest.approx(np.sum(weights * np.ravel(e.value)), abs=1e-8)


@settings(derandomize=True, deadline=None, max_examples=100)
@programs
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_nodes_rebuild_here_and_in_cvxpy(seed, steps):
    e = build(pm, seed, steps)[0]
    ours, theirs = {}, {}
    for node in post_order([e]):
        ours[node] = node.rebuild([ours[arg] for arg in node.args])
        theirs[node] = node.to_cvxpy(cp, [theirs[arg] for arg in node.args])
        if isinstance(node, pm.Variable):
            theirs[node].value = node.value
    np.testing.assert_allclose(ours[e].value, e.value, atol=1e-9)
    np.testing.assert_allclose(theirs[e].value, e.value, atol=1e-9)
    assert str(e) and e.latex()


def test_a_long_convolution_is_applied_by_fft():
    rng = np.random.default_rng(0)
    kernel, x = rng.normal(size=900), pm.Variable(1000)
    v, w, e = rng.normal(size=1000), rng.normal(size=1899), pm.convolve(kernel, x)
    operator = e.linear_map([kernel, None])
    np.testing.assert_allclose(operator.matvec(v), np.convolve(kernel, v), atol=1e-9)
    np.testing.assert_allclose(operator.rmatvec(w), np.correlate(w, kernel), atol=1e-9)


def test_sum_takes_a_generator_of_expressions():
    x = pm.Variable(3, value=np.array([1.0, 2.0, 4.0]))
    assert pm.sum(x[i] for i in range(3)).value == 7
