"""The operator relative entropy cone, and the relative entropy against a constant state."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.linalg import logm, sqrtm

import proxmodel as pm

RNG = np.random.default_rng(0)


def definite(is_complex):
    root = RNG.normal(size=(2, 3)) + (1j * RNG.normal(size=(2, 3)) if is_complex else 0)
    return root @ root.conj().T + np.eye(2) / 4


@pytest.mark.parametrize("kind", ["symmetric", "hermitian"])
def test_the_least_matrix_in_the_cone_is_the_entropy(kind):
    X, Y = definite(kind == "hermitian"), definite(kind == "hermitian")
    exact = sqrtm(X) @ logm(sqrtm(X) @ np.linalg.inv(Y) @ sqrtm(X)) @ sqrtm(X)

    def model(m):
        Z = m.Variable((2, 2), **{kind: True})
        cone = m.OpRelEntrConeQuad(m.Constant(X), m.Constant(Y), Z, 4, 3)
        return m.Problem(m.Minimize(m.trace(Z)), [cone]), Z

    pm.register_cvxpy()
    (ours, Z), (theirs, bridged) = model(pm), model(cp)
    ours.solve()
    theirs.solve(method="proxmodel")
    np.testing.assert_allclose([Z.value, bridged.value], [exact, exact], atol=1e-4)
    assert ours.constraints[0].violation() < 1e-6
    assert ours.constraints[0].dual_value == pytest.approx(2, rel=1e-4)
    assert pm.from_cvxpy(ours.to_cvxpy()).solve() == pytest.approx(ours.value, rel=1e-5)
    Z.value = Z.value - np.eye(2)
    assert ours.constraints[0].violation() == pytest.approx(1, rel=1e-4)


@pytest.mark.parametrize("kind", ["symmetric", "hermitian"])
@pytest.mark.parametrize("total", [0.01, 2.0])
def test_the_nearest_matrix_of_a_given_trace_is_a_multiple(kind, total):
    X, Y = definite(kind == "hermitian"), pm.Variable((2, 2), **{kind: True})
    X /= np.trace(X).real
    problem = pm.Problem(pm.Minimize(pm.quantum_rel_entr(X, Y)), [pm.trace(Y) == total])
    assert problem.solve() == pytest.approx(-np.log(total), rel=1e-6)
    np.testing.assert_allclose(Y.value / total, X, atol=1e-3)
