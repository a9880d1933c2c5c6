"""The reference for derivatives: central differences of tight solves."""

import numpy as np
import pytest

STEP = 1e-3


def solution(problem):
    problem.solve(tol=1e-11)
    assert problem.status == "optimal"
    return np.concatenate([np.ravel(x.value) for x in problem.variables()])


def differences(problem, deltas):
    """The solution's backward and forward differences along the parameters' deltas."""
    values, points = {p: p.array() for p in deltas}, []
    for share in (-STEP, STEP, 0.0):
        for p, delta in deltas.items():
            p.value = values[p] + share * delta
        points.append(solution(problem))
    return (points[2] - points[0]) / STEP, (points[1] - points[2]) / STEP


def derivatives(problem, seed=0):
    """Random deltas, and the solution's derivative along them. `backward` must be its adjoint."""
    rng = np.random.default_rng(seed)
    variables, parameters = problem.variables(), problem.parameters()
    for p in parameters:
        delta = rng.normal(size=p.shape) * np.mean(np.abs(p.value))
        p.delta = (delta + delta.T) / 2 if p.symmetric else delta
    for x in variables:
        x.gradient = rng.normal(size=x.shape)
    problem.derivative()
    problem.backward()
    products = [np.vdot(p.gradient, p.delta) for p in parameters]
    moved = sum(np.vdot(x.gradient, x.delta) for x in variables)
    assert sum(products) == pytest.approx(moved, rel=1e-6, abs=1e-7 * sum(np.abs(products)) + 1e-12)
    return {p: p.delta for p in parameters}, np.concatenate([np.ravel(x.delta) for x in variables])


def agrees_with_differences(problem, seed=0, **options):
    """Check both derivatives after a usual solve. False if a kink lies within the step."""
    problem.solve(**options)
    deltas, moves = derivatives(problem, seed)
    before, after = differences(problem, deltas)
    size = max(np.abs(before).max(), np.abs(after).max())
    noise = 1e-5 * np.abs(solution(problem)).max() + 1e-7
    if np.abs(after - before).max() > 0.01 * size + noise:
        return False
    np.testing.assert_allclose(moves, (before + after) / 2, rtol=0, atol=5e-3 * size + noise)
    return True
