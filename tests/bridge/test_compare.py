"""`compare` judges both points alike, and says what it found."""

import sys

import cvxpy as cp
import numpy as np
import pytest

import proxmodel as pm
from proxmodel.bridge.compare import compare

RNG = np.random.default_rng(3)
A, B = RNG.normal(size=(30, 12)), RNG.normal(size=30)


def lasso(data=A, weight=8.0, sign=1):
    x = pm.Variable(data.shape[1], name="x")
    cost = pm.sum_squares(data @ x - B) + pm.Parameter(nonneg=True, value=weight) * pm.norm1(x)
    return pm.Problem(pm.Minimize(cost) if sign > 0 else pm.Maximize(-cost)), x


def answering(monkeypatch, point):
    """Make CVXPY call `point` optimal, and claim an absurd objective for it."""
    solve = cp.Problem.solve

    def replaced(self, **options):
        solve(self, **options)
        self.variables()[0].save_value(np.array(point, float))
        self._value = -1e9

    monkeypatch.setattr(cp.Problem, "solve", replaced)


def test_the_report_and_what_it_leaves_behind():
    problem, x = lasso()
    limit = x <= 0.1
    problem = pm.Problem(problem.objective, [limit])
    problem.solve()
    value, dual, iterations = x.value, limit.dual_value, problem.solver_stats.num_iters
    report = compare(problem, "CLARABEL")
    ours, theirs = report.proxmodel, report.cvxpy
    assert (report.better, report.not_unique, report.size) == ("tie", False, 12)
    assert (ours.status, theirs.status, theirs.solver) == ("optimal", "optimal", "CLARABEL")
    assert ours.objective == problem.value == pytest.approx(theirs.objective, rel=1e-7)
    assert ours.zeros == np.sum(value == 0) > theirs.zeros
    assert ours.violation == 0 and ours.iterations == iterations  # a cold start again
    assert report.distance == pytest.approx(np.linalg.norm(value - theirs.values[x]))
    assert report.speedup == theirs.time / ours.time
    np.testing.assert_array_equal(x.value, value)
    np.testing.assert_array_equal(limit.dual_value, dual)
    assert problem.status == "optimal" and dual.any()
    for text in (str(report), repr(report), report._repr_html_()):
        assert f"{ours.zeros} of 12" in text and "equally good" in text and "CLARABEL" in text


@pytest.mark.parametrize("sign", [1, -1])
def test_it_says_which_point_is_better(sign, monkeypatch):
    problem, _ = lasso(sign=sign)
    with pytest.warns(pm.ProxmodelWarning, match="max_iters"):
        report = compare(problem, "CLARABEL", method="pg", max_iters=1)
    assert report.better == "cvxpy" and "CVXPY's point is better" in str(report)
    answering(monkeypatch, np.zeros(12))
    report = compare(problem)
    assert report.better == "proxmodel" and not report.not_unique
    assert report.cvxpy.objective == pytest.approx(sign * B @ B)


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize("spelling", ["constraint", "indicator", "attribute"])
def test_an_infeasible_point_does_not_win(spelling, unit, monkeypatch):
    x = pm.Variable(2, nonneg=spelling == "attribute")
    cost = pm.sum_squares(x / unit - [1, -1]) + (pm.nonneg(x) if spelling == "indicator" else 0)
    problem = pm.Problem(pm.Minimize(cost), [x >= 0] if spelling == "constraint" else [])
    answering(monkeypatch, [unit, -1e-3 * unit])
    report = compare(problem, "CLARABEL")
    assert report.cvxpy.objective < report.proxmodel.objective
    assert report.cvxpy.violation == pytest.approx(1e-3 * unit)
    assert report.better == "proxmodel" and "CVXPY breaks a constraint" in report.verdict


def test_a_point_outside_the_domain_does_not_win(monkeypatch):
    x = pm.Variable(2)
    answering(monkeypatch, [1, -1])
    report = compare(pm.Problem(pm.Maximize(pm.sum(pm.log(x) - x))))
    assert report.better == "proxmodel" and "domain" in report.verdict


def test_minimisers_that_are_not_unique(monkeypatch):
    x = pm.Variable(30)
    feasibility = pm.Problem(pm.Minimize(0), [x >= -1, pm.sum(x[:3]) == 1, x <= 5])
    assert compare(feasibility, "CLARABEL").not_unique
    flat = pm.Problem(pm.Minimize(pm.sum_squares(A.T @ x - B[:12])), [x >= -3])
    report = compare(flat, "CLARABEL")
    assert report.better == "tie" and report.not_unique and "not unique" in str(report)

    problem, x = lasso(np.hstack([A, A[:, ::-1]]))
    problem.solve(tol=1e-10)
    answering(monkeypatch, np.concatenate([x.value[:12] + x.value[:11:-1], np.zeros(12)]))
    assert compare(problem).not_unique


@pytest.mark.parametrize("solver", [None, "CLARABEL"])
def test_noise_around_a_solution_of_zero_is_not_another_minimiser(solver):
    x = pm.Variable(12, nonneg=True)
    report = compare(pm.Problem(pm.Minimize(pm.sum_squares(x + 1))), solver)
    assert report.proxmodel.zeros == 12 and not report.not_unique
    report = compare(lasso(weight=1e3)[0], solver)
    assert report.proxmodel.zeros == 12 and not report.not_unique and report.better != "cvxpy"


@pytest.mark.parametrize("status", ["infeasible", "unbounded"])
def test_a_problem_with_no_solution(status):
    x = pm.Variable(2)
    limits = [x <= 0, pm.sum(x) == 1] if status == "infeasible" else [x <= 0]
    with pytest.warns(pm.ProxmodelWarning, match=status):
        report = compare(pm.Problem(pm.Minimize(x[0]), limits))
    assert (report.better, report.distance) == (None, None)
    assert report.proxmodel.objective == report.cvxpy.objective
    assert f"Both find the problem {status}" in str(report)


def test_it_survives_a_failure_of_cvxpys_solver():
    x = pm.Variable()
    problem = pm.Problem(pm.Minimize(pm.exp(x) - 2 * x))
    report = compare(problem, "OSQP")
    assert report.cvxpy.status == "solver_error" and "OSQP" in report.cvxpy.error
    assert report.better == "proxmodel" and "CVXPY failed" in report._repr_html_()
    assert x.value == pytest.approx(np.log(2), abs=1e-3) and problem.status == "optimal"


def test_cvxpys_options_pass_through():
    report = compare(lasso()[0], "CLARABEL", cvxpy_options={"max_iter": 1})
    assert report.cvxpy.status == "user_limit" and report.better == "proxmodel"


def test_a_wrong_solver_or_no_cvxpy_is_an_error(monkeypatch):
    with pytest.raises(pm.DataError, match=r"no solver 'dbb'.*method="):
        compare(lasso()[0], "dbb")
    monkeypatch.setitem(sys.modules, "cvxpy", None)
    with pytest.raises(ImportError, match="pip install"):
        compare(lasso()[0])
