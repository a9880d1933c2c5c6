"""Solve one model natively, over the bridge in both directions, and in CVXPY."""

import warnings

import cvxpy as cp
import numpy as np
import pytest

import proxmodel as pm


def _quietly(action):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # CVXPY's, about its backends and its sparse values
        return action()


def _reference(problem):
    return _quietly(lambda: problem.solve(solver="SCS", eps=1e-9))


def agree(model, duals=True):
    """`model(module)` gives an objective to minimise and constraints. Returns our problem."""
    pm.register_cvxpy()

    def problem(m):
        objective, constraints = _quietly(lambda: model(m)) if m is cp else model(m)
        return m.Problem(m.Minimize(objective), constraints)

    ours, theirs, bridged = problem(pm), problem(cp), problem(cp)
    best = pytest.approx(_reference(theirs), rel=1e-5, abs=1e-6)
    assert ours.solve(tol=1e-8) == best, f"{ours.value} is not {theirs.value}"
    assert _quietly(lambda: bridged.solve(method="proxmodel", tol=1e-8)) == best
    assert ours.status == bridged.status == "optimal"
    assert _reference(_quietly(ours.to_cvxpy)) == best
    triples = zip(ours.constraints, bridged.constraints, theirs.constraints, strict=True)
    for native, over_bridge, expected in triples if duals else ():
        assert np.shape(native.dual_value) == expected.shape
        for constraint in (native, over_bridge) if expected.size else ():
            np.testing.assert_allclose(constraint.dual_value, expected.dual_value, atol=2e-4)
    return ours
