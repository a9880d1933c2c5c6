"""Each slip that docs/paper.md lists is real, and the paper's experiments run."""

from itertools import pairwise

import cvxpy as cp
import numpy as np
import pytest

import proxmodel as pm
from benchmarks import paper

rng = np.random.default_rng(0)
v, a = 2 * rng.normal(size=(2, 4))
u, w = rng.uniform(0.5, 3, size=(2, 4))


def reference_prox(g, point, U):
    z = cp.Variable(len(point))
    cp.Problem(cp.Minimize(g(z) + cp.quad_form(z - point, U) / 2)).solve(cp.CLARABEL)
    return z.value


def soft(point, threshold):
    return np.sign(point) * np.maximum(np.abs(point) - threshold, 0)


def assert_slip(truth, printed, corrected):
    assert np.allclose(corrected, truth, atol=1e-4)
    assert not np.allclose(printed, truth, atol=1e-2)


def small_lasso(seed):
    rng = np.random.default_rng(seed)
    A, b, x = rng.normal(size=(4, 3)), rng.normal(size=4), pm.Variable(3)
    x.value = 3 * rng.normal(size=3)
    return A, x, pm.Problem(pm.Minimize(pm.sum_squares(A @ x - b) / 2 + pm.norm1(x)))


def test_elastic_net():
    truth = reference_prox(lambda z: 0.3 * cp.norm1(z) + 0.7 * cp.sum_squares(z), v, np.diag(u))
    assert_slip(truth, soft(u * v, 0.3) / (u + 0.7), soft(u * v, 0.3) / (u + 1.4))


def test_regularisation_rule():
    truth = reference_prox(lambda z: cp.norm1(z) + w @ cp.square(z - a) / 2, v, np.diag(u))
    mean = (u * v + w * a) / (u + w)
    assert_slip(truth, soft(v - mean, 1 / (u + w)), soft(mean, 1 / (u + w)))


@pytest.mark.parametrize("off_diagonal", [0.0, 0.8])
def test_nonnegative_prox_needs_a_diagonal_metric(off_diagonal):
    U, point = np.array([[1, off_diagonal], [off_diagonal, 2]]), np.array([2.0, -1.0])
    values, vectors = np.linalg.eigh(U)
    root = vectors * values**0.5 @ vectors.T
    printed = np.linalg.solve(root, np.maximum(root @ point, 0))
    truth = reference_prox(lambda z: cp.transforms.indicator([z >= 0]), point, U)
    assert np.allclose(printed, truth, atol=1e-3) == (off_diagonal == 0)


def test_affine_rule():
    A = np.eye(4) + np.triu(np.ones((4, 4)))
    inverse = np.linalg.inv(A)

    def f(z):
        return cp.norm1(A @ z + a)

    printed, corrected = (
        inverse @ (reference_prox(inner, A @ v + a, inverse.T * u @ inverse) - a)
        for inner in (f, cp.norm1)
    )
    assert_slip(reference_prox(f, v, np.diag(u)), printed, corrected)


def test_scaling_before_the_first_test_spoils_an_exact_metric():
    x = pm.Variable(4)
    first = next(pm.Problem(pm.Minimize(pm.sum_squares(x - a))).iterate("dbb"))
    assert_slip(a, first.previous - first.gradient / (2 * first.metric), first.x)


@pytest.mark.parametrize("window", [1, 2])
def test_the_printed_window_of_two_values_is_not_monotone(window):
    runs = [list(small_lasso(seed)[2].iterate("dbb", memory=window)) for seed in range(20)]
    rise = max(new.objective - old.objective for run in runs for old, new in pairwise(run))
    assert (rise > 1e-9) == (window == 2)


def test_the_linear_rate_needs_a_metric_above_the_lipschitz_constant():
    failures = 0
    for seed in range(40):
        A, x, problem = small_lasso(seed)
        states = list(problem.iterate("dbb", memory=1))
        problem.solve(tol=1e-12)
        m, *_, L = np.linalg.eigvalsh(A.T @ A)
        for state in states[1:]:
            before, after = (state.metric @ (z - x.value) ** 2 for z in (state.previous, state.x))
            if after > 1.05 * (1 - m / state.metric.max()) * before + 1e-6:
                assert state.metric.min() < L
                failures += 1
    assert failures > 0


def test_the_gradient_map_takes_its_subgradient_after_the_prox():
    x = pm.Variable(4)
    weight = 1.5 * np.abs(a).max()
    objective = pm.Minimize(pm.sum_squares(x - a) / 2 + weight * pm.norm1(x))
    state = next(pm.Problem(objective).iterate("dbb"))
    slope = state.metric * (state.previous - state.x) - state.gradient
    assert not state.x.any()
    assert (np.abs(slope) < weight).all()  # in ∂g(x⁺)
    assert not np.allclose(slope, weight * np.sign(state.gradient_step))  # ∂g before the prox


def test_the_printed_sigmoid_reverses_the_labels():
    scores = np.array([-3.0, 3.0])
    assert list(np.log1p(np.exp(-scores)) >= 0.5) == [True, False]
    assert list(1 / (1 + np.exp(-scores)) >= 0.5) == [False, True]


@pytest.mark.parametrize("solver", ["bb", "dbb"])
def test_the_count_is_the_first_iteration_with_a_small_residual(solver):
    A, x = np.random.default_rng(1).normal(size=(30, 20)), pm.Variable(20)
    problem = pm.Problem(pm.Minimize(pm.sum_squares(A @ x - 1) / 2))
    norms = np.array([np.linalg.norm(A.T @ (A @ s.x - 1)) for s in problem.iterate(solver)])
    assert paper.count_iterations(problem, solver, 1e-3) == 1 + np.argmax(norms <= 1e-3 * norms[0])


def test_the_command_prints_all_three_tables(tmp_path, monkeypatch, capsys):
    for name, value in (("SIZE", 20), ("SAMPLES", 8), ("MAX_ITERATIONS", 30)):
        monkeypatch.setattr(paper, name, value)
    pixels = np.random.default_rng(0).integers(256, size=(30, 12), dtype=np.uint8)
    pixels[:, 0] = 0
    for name in ("mnist_5k", "cifar10_4k"):
        np.savez(tmp_path / name, X=pixels, y=np.arange(30) % 10)
    paper.main(["--seeds", "2", "--data", str(tmp_path)])
    printed = capsys.readouterr().out
    assert printed.count("±") == len(paper.SYNTHETIC) + len(paper.IMAGES)
    for words in ("CIFAR, LR, N = 6", "μ = 1e-08", "capped"):
        assert words in printed
