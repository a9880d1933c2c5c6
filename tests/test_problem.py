"""What `Problem` promises around a solve: limits, interruptions, statistics, reuse."""

import copy
import io
import os
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import joblib
import numpy as np
import pytest

import proxmodel as pm
from proxmodel.report import progress
from tests.problems import lasso, minimise, optimum, regression


def coupled():
    A, b = regression()
    x = pm.Variable(40)
    return pm.Problem(pm.Minimize(pm.norm1(A @ x - b) + pm.norm1(x)), [x <= 1]), x


RUNS = [(lasso, "auto"), (lasso, "dbb"), (lasso, "fista"), (coupled, "auto")]


@pytest.mark.parametrize(("model", "solver"), RUNS)
@pytest.mark.parametrize("limit", [{"max_iters": 3}, {"time_limit": 1e-9}])
def test_a_limit_warns_and_leaves_a_point(model, solver, limit):
    problem, x = model()
    with pytest.warns(pm.ProxmodelWarning, match=next(iter(limit))):
        value = problem.solve(solver, **limit)
    assert problem.status == "user_limit"
    assert problem.solver_stats.num_iters <= 3
    assert np.isfinite(x.value).all() and value == problem.objective.value
    assert problem.solve(solver) < value
    assert problem.status == "optimal"


@pytest.mark.parametrize(("model", "solver"), RUNS)
def test_ctrl_c_keeps_the_best_point(model, solver):
    problem, x = model()
    seen = []

    def interrupt(state):
        seen.append(state)
        if len(seen) == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        problem.solve(solver, callback=interrupt)
    assert problem.status == "user_limit"
    assert any(np.array_equal(x.value, state.x) for state in seen)
    if model is lasso:
        assert problem.value == pytest.approx(min(state.objective for state in seen))


def test_only_true_stops_a_solve():
    problem, _ = lasso()
    problem.solve("dbb", callback=lambda state: [state])
    assert problem.status == "optimal"
    with pytest.warns(pm.ProxmodelWarning, match="stopped early"):
        problem.solve("dbb", warm_start=False, callback=lambda state: state.iteration == 4)
    assert (problem.status, problem.solver_stats.num_iters) == ("user_limit", 4)


@pytest.mark.parametrize(("model", "solver"), RUNS)
def test_warm_starts_save_work_and_cold_starts_repeat(model, solver):
    problem, x = model()
    problem.solve(solver)
    cold, point = problem.solver_stats.num_iters, x.value
    problem.solve(solver)
    assert problem.solver_stats.num_iters <= cold / 2
    problem.solve(solver, warm_start=False)
    assert problem.solver_stats.num_iters == cold
    np.testing.assert_array_equal(x.value, point)


def test_history_and_log_show_the_users_objective(capsys):
    x = pm.Variable(3)
    problem = pm.Problem(pm.Maximize(7 - 2 * pm.norm(x - np.array([3.0, 4, 0]))), [x <= 0])
    assert problem.solve(verbose=True) == pytest.approx(-3)
    stats = problem.solver_stats
    assert stats.history[-1].objective == pytest.approx(-3)
    assert stats.residual <= 1e-6 and stats.solve_time > 0 and stats.setup_time > 0
    assert "optimal after" in capsys.readouterr().out


@pytest.mark.parametrize("is_terminal", [True, False])
def test_the_bar_appears_only_for_a_watcher(monkeypatch, is_terminal):
    screen = io.StringIO()
    screen.isatty = lambda: is_terminal
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(progress, "_BAR_DELAY", 0.0)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    lasso()[0].solve("dbb")
    assert ("digits" in screen.getvalue()) == is_terminal


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"solver": "simplex"}, "no solver"),
        ({"tol": 0}, "tol"),
        ({"tol": float("nan")}, "tol"),
        ({"max_iters": 2.5}, "max_iters"),
        ({"time_limit": "1"}, "time_limit"),
        ({"eps": 1e-3}, "eps"),
        ({"mu": 1.0}, "solver='dbb'"),
        ({"solver": "dbb", "beta": 1}, "beta"),
        ({"solver": "dbb", "memory": 0}, "memory"),
    ],
)
def test_bad_options_are_named(options, named):
    with pytest.raises(pm.ProxmodelError, match=named):
        lasso()[0].solve(**options)


def test_bad_problems_are_named():
    x = pm.Variable()
    with pytest.raises(pm.DataError, match="Minimize"):
        pm.Problem(pm.square(x))
    with pytest.raises(pm.DataError, match="list"):
        pm.Problem(pm.Minimize(x), x >= 0)


def test_a_problem_without_variables():
    assert minimise(pm.Constant(3.0)).value == 3


def _solve(problem):
    return problem.solve(warm_start=False)


@pytest.mark.parametrize("model", [lasso, coupled])
def test_problems_pickle_copy_and_run_in_parallel(model):
    problem, _ = model()
    value = problem.solve()
    twins = [pickle.loads(pickle.dumps(problem)), copy.deepcopy(problem), copy.deepcopy(problem)]
    assert twins[0].status == "optimal"
    assert twins[0].solver_stats.gap == problem.solver_stats.gap
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(_solve, twins)) == [value] * 3


def _variable(target):
    x = pm.Variable()
    return x, pm.square(x - target)


def test_variables_from_other_processes_stay_distinct():
    with joblib.Parallel(2) as parallel:
        (x, first), (y, second) = parallel(joblib.delayed(_variable)(t) for t in (1.0, 2.0))
        value = parallel([joblib.delayed(_solve)(lasso()[0])])[0]
    minimise(first + second)
    assert (x.value, y.value) == pytest.approx((1, 2))
    assert value == pytest.approx(optimum(lasso(cp)[0]), rel=1e-6)


def run_python(code, **environment):
    done = subprocess.run(
        [sys.executable, "-c", code], env=os.environ | environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


SOLVE = """
import sys, numpy as np, proxmodel as pm
A = np.random.default_rng(0).normal(size={shape})
x = pm.Variable(A.shape[1])
problem = pm.Problem(pm.Minimize(pm.sum_squares(A @ x - A[:, :9].sum(1)) + 9 * pm.norm1(x)))
problem.solve()
heavy = ("numba", "cvxpy", "matplotlib", "dask", "pandas")
print(problem.status, *[name for name in heavy if name in sys.modules])
"""


def test_a_small_solve_loads_nothing_heavy():
    assert run_python(SOLVE.format(shape=(50, 200))) == "optimal"


def test_kernels_work_with_nowhere_to_cache_them():
    # With this locator alone, and no folder set for it, Numba has no place for a cache.
    locked = {"NUMBA_CACHE_LOCATOR_CLASSES": "UserProvidedCacheLocator", "NUMBA_CACHE_DIR": ""}
    assert run_python(SOLVE.format(shape=(300, 900)), **locked) == "optimal numba"


def test_explain_names_only_the_terms_that_moved_and_all_that_they_share():
    x = pm.Variable(9, name="x")
    fit = pm.sum_squares(x - np.arange(9))
    form = pm.Problem(pm.Minimize(fit + pm.norm(x[:6]) + pm.norm(x[5:]))).canonicalize()
    named = [[str(source) for source in part.sources] for part in (*form.blocks, *form.coupled)]
    assert sorted(named) == [["norm2(x[5:])"], ["norm2(x[:6])"]]
    objective = fit + pm.norm(x[:7]) + pm.norm_inf(x[5:]) + pm.norm1(x)
    assert "share x[0:7]" in str(pm.Problem(pm.Minimize(objective)).explain())


def two_problems(m):
    x = m.Variable(2)
    floor = x >= 1
    first = m.Problem(m.Minimize(m.sum_squares(x - [3.0, -1.0])), [floor])
    return first, m.Problem(m.Minimize(m.norm1(x)), [floor, x[0] <= 1.5])


@pytest.mark.parametrize(
    "combine",
    [
        lambda a, b: a + 2 * b,
        lambda a, b: sum([a, b, b]),
        lambda a, b: a / 4 - -b * np.float64(3),
        lambda a, b: 0 - a,
        lambda a, b: -2 * a - b,
    ],
)
def test_problems_combine_as_in_cvxpy(combine):
    ours, theirs = combine(*two_problems(pm)), combine(*two_problems(cp))
    assert len(ours.constraints) == len(theirs.constraints)
    assert ours.solve() == pytest.approx(theirs.solve(solver="OSQP", eps_abs=1e-9, eps_rel=1e-9))


def test_problems_that_do_not_combine_are_refused():
    first, second = two_problems(pm)
    with pytest.raises(pm.DCPError, match="Only two Minimize"):
        first - second
    for wrong in (lambda: first + 1, lambda: first * second, lambda: 1 - first):
        with pytest.raises(TypeError):
            wrong()


def test_a_problem_describes_itself_as_in_cvxpy():
    def build(m):
        x, b = m.Variable(3), m.Parameter(5, value=np.ones(5))
        cost = m.norm1(np.ones((5, 3)) @ x - b)
        return m.Problem(m.Minimize(cost), [x >= np.zeros(3), m.sum(x) == 1])

    ours, theirs = build(pm), build(cp)
    assert ours.size_metrics._asdict() == vars(theirs.size_metrics)
    assert [c.shape for c in ours.constants()] == [c.shape for c in theirs.constants()]
    assert pm.norm1 in ours.atoms()
    for question in ("is_dpp", "is_dgp", "is_dqcp", "is_mixed_integer", "is_lp", "is_qp"):
        assert getattr(ours, question)() == getattr(theirs, question)()
    assert ours.compilation_time is None
    ours.solve()
    assert ours.compilation_time == ours.solver_stats.setup_time
