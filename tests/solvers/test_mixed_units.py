"""Matrix inequalities and cones whose rows are in units that differ by many orders."""

import numpy as np
import pytest
import scipy.sparse as sp

import proxmodel as pm
from proxmodel.linalg.graded import graded_eigh
from proxmodel.linalg.least_norm import least_norm
from proxmodel.linalg.scaling import Units, fit_sizes

SPREAD = np.array([-1, -0.8, -0.5, 0, 0.5, 1])


def _information(rng, units):
    sensors, shares = rng.normal(size=(30, 6)) * units, pm.Variable(30, nonneg=True)
    return sensors.T @ pm.diag(shares) @ sensors, shares


def a_optimal_design(rng, units):
    information, shares = _information(rng, units)
    return pm.Problem(pm.Minimize(pm.matrix_frac(units, information)), [pm.sum(shares) == 1])


def d_optimal_design(rng, units):
    information, shares = _information(rng, units)
    volume = pm.log_det(information) - 2 * np.log(units).sum()
    limits = [pm.sum(shares) == 1, rng.random((2, 30)) @ shares <= 0.4]
    return pm.Problem(pm.Maximize(volume), limits)


def worst_variance(rng, units):
    factor = rng.normal(size=(6, 9)) * units[:, None]
    known, weights = factor @ factor.T, rng.normal(size=6) / units
    X, pairs = pm.Variable((6, 6), PSD=True), ([0, 2, 1], [1, 3, 4])
    limits = [pm.diag(X) == np.diag(known), X[pairs] == known[pairs]]
    return pm.Problem(pm.Maximize(weights @ X @ weights), limits)


@pytest.mark.parametrize("model", [a_optimal_design, d_optimal_design, worst_variance])
@pytest.mark.parametrize(("seed", "orders"), [(0, 5), (2, 3), (2, 5)])
def test_the_units_of_a_matrix_change_neither_status_nor_effort(model, seed, orders):
    plain, mixed = (
        model(np.random.default_rng(seed), 10 ** (k * np.roll(SPREAD, seed))) for k in (0, orders)
    )
    assert mixed.solve() == pytest.approx(plain.solve(), rel=2e-6)
    assert mixed.status == "optimal"
    assert mixed.solver_stats.num_iters <= 2 * plain.solver_stats.num_iters


@pytest.mark.parametrize("order", [5, 40])
def test_each_entry_of_a_graded_matrix_keeps_its_digits(order):
    rng = np.random.default_rng(0)
    units, factor = 10 ** rng.uniform(-5, 5, order), rng.normal(size=(order, 2 * order))
    plain, scale = factor @ factor.T / order, np.outer(units, units)
    spectrum, vectors = graded_eigh(plain * scale)
    assert np.allclose((vectors * spectrum) @ vectors.T / scale, plain, atol=1e-8)


def test_sizes_pass_through_a_single_entry_between_large_blocks():
    rng = np.random.default_rng(0)
    pattern = np.kron(np.eye(2), np.ones((40, 40)))
    pattern[0, -1] = 1
    sizes, (rows, columns) = np.repeat([1e-4, 1e4], 40), np.nonzero(pattern)
    heights = sizes * rng.uniform(0.5, 2, 80)
    entries, offset = (rows, columns, heights[rows] / sizes[columns]), heights * (sizes > 1)
    units = Units.of_groups(np.arange(80))
    logs, _ = fit_sizes(entries, 80, offset, np.zeros(80, bool), units)
    assert np.abs(logs - np.log(sizes)).max() < 2


@pytest.mark.parametrize("level", [0.0, 100.0])
def test_an_objective_far_below_its_terms_needs_at_most_a_second_run(level):
    known = np.random.default_rng(0).choice(200, 15, replace=False)
    x, curve = pm.Variable(200), level + np.exp(known / 199)
    limits = [pm.abs(x[known] - curve) <= 0.01, pm.diff(x) >= 0]
    problem = pm.Problem(pm.Minimize(pm.sum_squares(pm.diff(x, 2))), limits)
    assert problem.solve(solver="interior_point") == pytest.approx(2.4940946e-7, rel=1e-5)
    assert problem.solver_stats.num_iters <= 40


def test_least_norm_is_the_shortest_solution_with_columns_of_any_size():
    for seed in range(20):
        rng = np.random.default_rng(seed)
        matrix = rng.normal(size=(12, 40)) * (rng.random((12, 40)) < 0.3) + np.eye(12, 40)
        matrix *= 10 ** rng.uniform(-5, 0, 40)
        rhs = matrix @ rng.normal(size=40)
        shortest = np.linalg.lstsq(matrix, rhs)[0]
        assert np.allclose(least_norm(sp.csr_array(matrix), rhs, 1e-13), shortest, atol=3e-3)
