"""CVXPY's solver names and options, and `as_cvxpy_solver`."""

import asyncio
import contextvars
import functools
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import proxmodel as pm

pm.register_cvxpy()
CVXPYS_SOLVE = cp.Problem.solve
TARGET = np.array([3.0, 0.2, -2.0])
BEST = 4.54  # soft thresholding at 1/2 gives (2.5, 0, -1.5)


def shrink(m):
    x = m.Variable(3, name="x")
    return m.Problem(m.Minimize(m.sum_squares(x - TARGET) + m.norm1(x)))


def who_solves(*args, **options):
    problem = shrink(cp)
    assert problem.solve(*args, **options) == pytest.approx(BEST, rel=1e-4)
    return problem.solver_stats.solver_name


def natively(**options):
    return shrink(pm).solve(**options)


def over_the_bridge(**options):
    return shrink(cp).solve(method="proxmodel", **options)


both_ways = pytest.mark.parametrize("solve", [natively, over_the_bridge])


@both_ways
@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"solver": pm.SCS, "eps": 1e-4}, "solver='SCS', eps,"),
        ({"solver": "clarabel", "max_iter": 1, "tol": 1e-8}, "solver='CLARABEL', max_iter,"),
        ({"solver": pm.ECOS, "max_iters": 1, "abstol": 1}, "solver='ECOS', max_iters, abstol,"),
        ({"solver": pm.GUROBI, "TimeLimit": 5, "ignore_dpp": True}, "solver='GUROBI', TimeLimit,"),
        ({"solver": pm.CVXOPT, "kktsolver": pm.ROBUST_KKTSOLVER}, "solver='CVXOPT', kktsolver,"),
        ({"eps_abs": 1e-3, "polishing": True}, "eps_abs, polishing,"),
        ({"solver": cp.reductions.solvers.conic_solvers.scs_conif.SCS()}, "solver='SCS',"),
    ],
)
def test_one_warning_names_what_is_ignored(solve, options, named):
    with pytest.warns(pm.ProxmodelWarning, match=f"ignores {named} meant") as caught:
        assert solve(**options) == pytest.approx(BEST)
    assert [warning.filename for warning in caught] == [__file__]


@both_ways
def test_options_that_change_no_answer_are_silent(solve):
    options = {"canon_backend": pm.SCIPY_CANON_BACKEND, "enforce_dpp": True, "gp": False}
    assert solve(solver=None, **options) == pytest.approx(BEST)


@both_ways
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_iter": 5}, "Did you mean max_iters"),
        ({"eps": 1e-3}, "Did you mean tol"),
        ({"colour": 1}, "no option 'colour'"),
        ({"solver": "dbb", "eps_abs": 1e-3}, "no option 'eps_abs'"),
        ({"solver": "SCS", "warmstart": False}, "Did you mean warm_start"),
        ({"solver": "SCS", "colour": 1}, "no option 'colour'"),
        ({"solver": "MOSEK", "max_itres": 5}, "Did you mean max_iters"),
        ({"solver": "MOSEK", "tol": -1}, "tol must be"),
        ({"solver": "CLARABELL"}, "no solver"),
        ({"gp": True}, "geometric"),
        ({"qcp": True}, "quasiconvex"),
        ({"nlp": True}, "nonlinear"),
    ],
)
def test_a_mistyped_option_or_another_kind_of_program_is_an_error(solve, options, message):
    with pytest.raises(pm.ProxmodelError, match=message):
        solve(**options)


def test_the_constants_are_cvxpys_and_every_installed_solver_runs():
    solvers = cp.reductions.solvers.defines
    for name in {*solvers.CONIC_SOLVERS, *solvers.QP_SOLVERS, *solvers.NLP_SOLVERS}:
        assert getattr(pm, name) == name
    for name in {*pm.__all__} & {*vars(cp)}:
        assert not isinstance(getattr(cp, name), str) or getattr(pm, name) == getattr(cp, name)
    assert pm.error.SolverError is pm.SolverError
    for solver in pm.installed_solvers():
        assert natively(solver=solver) == pytest.approx(BEST, rel=1e-6)


def test_every_solve_in_the_block_is_ours_and_none_after_it():
    with pm.as_cvxpy_solver():
        assert who_solves() == who_solves("SCS", False) == "proxmodel"
        assert who_solves(solver="MOSEK", mosek_params={}, max_iters=1) == "proxmodel"
        assert who_solves(solver_path=["OSQP", ("SCS", {"eps": 1})]) == "proxmodel"
        assert who_solves(method="proxmodel", tol=1e-8) == "proxmodel"
    assert cp.Problem.solve is CVXPYS_SOLVE and who_solves("CLARABEL") == "CLARABEL"


def test_blocks_nest_and_an_exception_restores_cvxpy():
    def method():
        problem = shrink(cp)
        problem.solve()
        return problem.solver_stats.extra_stats.solver_name

    with pytest.raises(KeyError), pm.as_cvxpy_solver(solver="fista"):
        with pytest.raises(ZeroDivisionError), pm.as_cvxpy_solver(solver="dbb"):
            assert method() == "dbb"
            raise ZeroDivisionError
        assert method() == "fista"
        raise KeyError
    assert cp.Problem.solve is CVXPYS_SOLVE


def test_a_wrong_option_of_the_block_is_an_error_at_once():
    with pytest.raises(pm.DataError, match="tolerance"), pm.as_cvxpy_solver(tolerance=1e-3):
        raise AssertionError("The block was entered.")
    assert cp.Problem.solve is CVXPYS_SOLVE


def test_a_block_covers_its_own_thread_and_those_given_its_context():
    entered, may_leave = threading.Event(), threading.Event()

    def in_a_block_of_its_own():
        with pm.as_cvxpy_solver():
            entered.set()
            assert may_leave.wait(60)
            return who_solves("SCS")

    with ThreadPoolExecutor(1) as pool:
        with pm.as_cvxpy_solver():
            context = contextvars.copy_context()
            assert pool.submit(who_solves, "SCS").result() == "SCS"
            assert pool.submit(context.run, who_solves, "SCS").result() == "proxmodel"
            other = pool.submit(in_a_block_of_its_own)
            assert entered.wait(60)
        outside = who_solves("SCS"), context.run(who_solves, "SCS")
        may_leave.set()
        assert outside == ("SCS", "SCS") and other.result() == "proxmodel"
    assert cp.Problem.solve is CVXPYS_SOLVE


def test_a_block_covers_its_own_asyncio_task():
    async def inside():
        with pm.as_cvxpy_solver():
            await asyncio.sleep(0)
            return who_solves("SCS")

    async def outside():
        return who_solves("SCS")

    async def both():
        return await asyncio.gather(inside(), outside())

    assert asyncio.run(both()) == ["proxmodel", "SCS"]


def test_a_wrapper_that_other_code_adds_inside_the_block_survives_it(monkeypatch):
    monkeypatch.setattr(cp.Problem, "solve", CVXPYS_SOLVE)  # undoes what follows
    with pm.as_cvxpy_solver():
        inner = cp.Problem.solve
        cp.Problem.solve = wrapper = functools.wraps(inner)(lambda *a, **k: inner(*a, **k))
    assert cp.Problem.solve is wrapper and who_solves("SCS") == "SCS"


def test_an_extension_of_cvxpy_runs_with_its_solves_sent_here(monkeypatch):
    monkeypatch.setitem(cp.Problem.REGISTERED_SOLVE_METHODS, "mine", lambda p: p.solve("SCS"))
    with pm.as_cvxpy_solver():
        assert who_solves(method="mine") == "proxmodel"


@pytest.mark.parametrize(
    ("attributes", "build", "options", "reason", "best"),
    [
        ({"integer": True}, lambda x: (x, x >= 1.5), {"solver": "HIGHS"}, "integer", 2),
        ({"pos": True}, lambda x: (x * x, x >= 3), {"gp": True}, "geometric", 9),
        ({}, lambda x: (cp.ceil(x), x >= 1.5), {"qcp": True}, "quasiconvex", 2),
    ],
)
def test_a_model_that_we_lack_stays_with_cvxpy(attributes, build, options, reason, best):
    cost, limit = build(cp.Variable(**attributes))
    problem = cp.Problem(cp.Minimize(cost), [limit])
    with pm.as_cvxpy_solver():
        with pytest.warns(pm.ProxmodelWarning, match=f"stays with CVXPY.*{reason}") as caught:
            assert problem.solve(**options) == pytest.approx(best)
        assert who_solves() == "proxmodel"
    assert [warning.filename for warning in caught] == [__file__]


def test_a_warning_that_a_library_silences_comes_when_the_block_ends():
    problem = cp.Problem(cp.Minimize(cp.abs(cp.Variable(integer=True) - 0.3)))
    with (
        pytest.warns(pm.ProxmodelWarning, match="stays with CVXPY") as caught,
        pm.as_cvxpy_solver(),
        warnings.catch_warnings(action="ignore"),
    ):
        assert problem.solve("HIGHS") == problem.solve("HIGHS") == pytest.approx(0.3)
    assert [warning.filename for warning in caught] == [__file__]


def test_a_fault_in_the_model_is_raised_as_cvxpy_would():
    x = cp.Variable()
    with pm.as_cvxpy_solver():
        with pytest.raises(cp.DCPError):
            cp.Problem(cp.Maximize(cp.square(x))).solve()
        with pytest.raises(cp.error.ParameterError):
            cp.Problem(cp.Minimize(cp.square(x - cp.Parameter()))).solve()


def test_compare_still_asks_cvxpy():
    with pm.as_cvxpy_solver():
        assert shrink(pm).compare("CLARABEL").cvxpy.solver == "CLARABEL"


def test_pyportfolioopt_is_served_unmodified():
    from pypfopt import EfficientFrontier

    returns = pd.DataFrame(np.random.default_rng(0).normal(0.1, 0.2, size=(200, 6)))
    ours, theirs = (EfficientFrontier(returns.mean(), returns.cov(), solver="SCS") for _ in "ab")
    theirs._solver_options = {"eps": 1e-9}
    for target in np.quantile(returns.mean(), [0.6, 0.9]):
        with pm.as_cvxpy_solver():
            ours.efficient_return(target)
        theirs.efficient_return(target)
        np.testing.assert_allclose(ours.weights, theirs.weights, atol=1e-4)
    assert ours._opt.solver_stats.solver_name == "proxmodel"


def test_cvxpy_may_be_imported_inside_the_block():
    code = """if True:
        import sys, proxmodel as pm
        assert "cvxpy" not in sys.modules
        with pm.as_cvxpy_solver():
            from cvxpy import Minimize, Problem, Variable
            problem = Problem(Minimize((Variable() - 1) ** 2))
            problem.solve(solver="SCS")
        print(problem.solver_stats.solver_name, Problem.REGISTERED_SOLVE_METHODS)
    """
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout == "proxmodel {}\n"
