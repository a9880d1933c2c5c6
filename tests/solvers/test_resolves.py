"""What a re-solve on the engine's route need not work out again."""

import cvxpy as cp
import numpy as np
import pytest

import proxmodel as pm
from proxmodel.canonicalize.sorter import Sorter
from proxmodel.objective import sizes
from proxmodel.solvers.interior_point.cone_form import ConeForm


def counted(monkeypatch, owner, name):
    calls, function = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *args: calls.append(args) or function(*args))
    return calls


def frontier(m, ceiling=None):
    rng, w, target = np.random.default_rng(0), m.Variable(12), m.Parameter()
    gain = np.linspace(0.1, 1, 12) @ w
    limits = [w >= 0, w <= 0.5, m.sum(w) == 1, gain >= target]
    limits += [] if ceiling is None else [gain <= ceiling]
    return m.Problem(m.Minimize(m.sum_squares(rng.normal(size=(30, 12)) @ w)), limits), target


@pytest.mark.parametrize(("ceiling", "analyses"), [(None, 1), (0.9, 4)])
def test_a_frontier_is_analysed_once_unless_its_row_has_a_twin(monkeypatch, ceiling, analyses):
    sorted_, formed = (counted(monkeypatch, owner, "__init__") for owner in (Sorter, ConeForm))
    (ours, target), (theirs, twin) = frontier(pm, ceiling), frontier(cp, ceiling)
    for target.value in (0.3, 0.7, 0.8, 0.9):
        twin.value = target.value
        expected = theirs.solve(solver="SCS", eps=1e-9)
        assert ours.solve(solver="interior_point") == pytest.approx(expected, rel=1e-6)
        if ceiling is None:
            dual = theirs.constraints[3].dual_value
            assert ours.constraints[3].dual_value == pytest.approx(dual, abs=1e-4)
    assert len(sorted_) == len(formed) == analyses


def test_a_target_that_moves_out_of_reach_is_still_named():
    problem, target = frontier(pm)
    target.value = 0.7
    problem.solve()
    target.value = 9.0
    with pytest.warns(pm.ProxmodelWarning, match="must be at least 9, but within their bounds"):
        problem.solve()
    assert problem.status == "infeasible"


def test_squares_spare_the_judge_its_typical_sizes(monkeypatch):
    fits, rng = counted(monkeypatch, sizes, "fit_sizes"), np.random.default_rng(0)
    A, B = np.eye(4) + 0.05 * rng.normal(size=(4, 4)), rng.normal(size=(4, 3))
    X, U, start = pm.Variable((4, 21)), pm.Variable((3, 20)), pm.Parameter(4)
    steps = [X[:, 0] == start, X[:, 1:] == A @ X[:, :-1] + B @ U, pm.abs(U) <= 0.5]
    problem = pm.Problem(pm.Minimize(pm.sum_squares(X) + 0.1 * pm.sum_squares(U)), steps)
    for start.value in 3 * rng.normal(size=(8, 4)):
        problem.solve()
        assert problem.status == "optimal"
        assert 0 <= problem.solver_stats.gap <= 1e-6 * problem.value
    assert not fits
