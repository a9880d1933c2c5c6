"""A squared distance plus g is one prox, with few copies of a long vector."""

import copy
import gc
import pickle
import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import isotonic_regression

import proxmodel as pm
from proxmodel.canonicalize import duals
from proxmodel.functions import chain

LONG = 250_000


def isotonic(y):
    x = pm.Variable(len(y))
    return pm.Problem(pm.Minimize(pm.sum_squares(x - y)), [pm.diff(x) >= 0]), x


def noisy(size):
    return np.linspace(0, 3, size) + np.random.default_rng(size).normal(size=size)


def counted(monkeypatch, module, name):
    calls, function = [], getattr(module, name)
    monkeypatch.setattr(module, name, lambda *args: calls.append(args) or function(*args))
    return calls


MODELS = {
    "weighted and tilted": lambda m, x, y, w: (w @ m.square(x - y) + y @ x + m.norm1(x), []),
    "two distances": lambda m, x, y, w: (
        m.sum_squares(2 * x[::-1] - y) + m.sum_squares(x[:5] - 1),
        [m.diff(x) <= 0],
    ),
    "simplex": lambda m, x, y, w: (m.sum_squares(x - y), [x >= 0, m.sum(x) == 1]),
    "far from zero": lambda m, x, y, w: (m.sum_squares(x - y - 1e3) + m.tv(x), []),
    "already there": lambda m, x, y, w: (m.sum_squares(x - w) + 1, [x >= 0]),
}


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_one_prox_agrees_with_cvxpy(model):
    y, w, problems = noisy(30), np.linspace(0.1, 5, 30), []
    for m, options in ((pm, {}), (cp, {"solver": "CLARABEL"})):
        objective, constraints = model(m, m.Variable(30), y, w)
        problems.append(m.Problem(m.Minimize(objective), constraints))
        problems[-1].solve(**options)
    ours, theirs = problems
    assert ours.status == "optimal" and ours.solver_stats.num_iters == 1
    assert ours.value == pytest.approx(theirs.value, rel=1e-6)
    for own, other in zip(ours.constraints, theirs.constraints, strict=True):
        assert own.dual_value == pytest.approx(other.dual_value, abs=1e-3)


def test_the_judge_takes_no_second_prox(monkeypatch):
    calls = counted(monkeypatch, chain, "monotone_fit")
    problem, x = isotonic(y := noisy(1000))
    problem.solve()
    assert sum((np.diff(v) < 0).any() for v, *_ in calls) == 1
    assert x.value == pytest.approx(isotonic_regression(y).x)


def test_a_prox_outside_the_domain_is_not_called_optimal(monkeypatch):
    fit, y = chain.monotone_fit, noisy(50)
    monkeypatch.setattr(
        chain, "monotone_fit", lambda v, *rest: y + 0.1 if np.allclose(v, y) else fit(v, *rest)
    )
    problem, _ = isotonic(y)
    assert problem.solve() == pytest.approx(((isotonic_regression(y).x - y) ** 2).sum())
    assert problem.solver_stats.num_iters > 1


def test_a_long_fit_keeps_few_vectors_and_frees_them_at_once():
    y = noisy(LONG)
    isotonic(y)[0].solve()
    gc.disable()
    tracemalloc.start()
    try:
        isotonic(y)[0].solve()
        kept, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
        gc.enable()
    assert peak < 7 * y.nbytes and kept < 0.5 * y.nbytes


@pytest.mark.parametrize("twin", [copy.deepcopy, lambda c: pickle.loads(pickle.dumps(c))])
def test_late_duals_are_found_once_and_survive_a_copy(monkeypatch, twin):
    calls = counted(monkeypatch, duals, "row_duals")
    problem, x = isotonic(y := noisy(40))
    problem.solve()
    expected, (rising,) = 2 * np.cumsum(y - x.value)[:-1], problem.constraints
    x.value[:] = 0
    assert not calls
    assert twin(rising).dual_value == pytest.approx(expected, abs=1e-12)
    assert rising.dual_value == pytest.approx(expected, abs=1e-12)
    assert len(calls) == 1
