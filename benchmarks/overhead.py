"""What modelling costs: small problems, start-up and compilation, and terms built in a loop."""

import argparse
import statistics
import tempfile
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

import proxmodel as pm
from benchmarks import cases, store
from benchmarks.datasets import Source
from benchmarks.judge import Judge
from benchmarks.models import Lasso
from benchmarks.probes import in_new_process, median_seconds, seconds, seconds_per_iteration
from benchmarks.report import duration, number, table
from benchmarks.store import Record

# A user's whole script, so that neither side pays for the benchmark's imports.
SMALL_SCRIPT = """
import numpy as np
import {module} as m
rng = np.random.default_rng(0)
A, b = rng.standard_normal((50, 200)), rng.standard_normal(50)
x = m.Variable(200)
weight = 0.1 * np.abs(A.T @ b).max()
problem = m.Problem(m.Minimize(0.5 * m.sum_squares(A @ x - b) + weight * m.norm1(x)))
print(problem.solve())
assert problem.status == "optimal"
"""
LARGE_SCRIPT = """
import proxmodel as pm
from benchmarks import cases, probes
model = cases.load("{name}")
print([probes.seconds(lambda: model.solve(pm)) for _ in range(4)])
"""
LARGE_CASES = ("lasso-wide-0.01", "logistic-wide", "group-wide", "simplex-least-squares")


def resolve_seconds(model: Lasso, m: Any) -> float:
    """The median time to set a new weight, 2% from the last, and solve again."""
    weight = m.Parameter(nonneg=True)
    problem, _ = model.build(m, weight)
    values = iter(model.weight * 0.98 ** np.arange(-25, 26))

    def resolve() -> None:
        weight.value = next(values)
        problem.solve()
        assert problem.status == "optimal"

    return median_seconds(resolve, 50)


def small() -> Record:
    """A 50 x 200 lasso at each side's defaults: built, solved again, and as a whole script."""
    model = cases.lasso(*Source(None, 0).generated(50, 200), 0.1)
    judge = Judge(model)
    judge.consider(model.solve(cp, solver="CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12)[0])
    record = {}
    for module in (pm, cp):
        cold = []
        for _ in range(5):
            with tempfile.TemporaryDirectory() as empty:
                script = SMALL_SCRIPT.format(module=module.__name__)
                cold.append(in_new_process(script, NUMBA_CACHE_DIR=empty)[0])
        record[module.__name__] = {
            "warm": median_seconds(partial(model.solve, module), 21),
            "again": resolve_seconds(model, module),
            "cold": statistics.median(cold),
            "error": judge.error(model.solve(module)[0]),
        }
    mine, theirs = record["proxmodel"], record["cvxpy"]
    titles = {
        "warm": "Build and solve",
        "again": "Solve again, with a new value of a `Parameter`",
        "cold": "The whole script, in a new process with an empty cache",
    }
    rows = [
        [title, duration(mine[key]), duration(theirs[key]), number(theirs[key] / mine[key])]
        for key, title in titles.items()
    ]
    rows.append(["Relative error", f"{mine['error']:.0e}", f"{theirs['error']:.0e}", ""])
    print(table(["50 x 200 lasso", "proxmodel", "CVXPY", "Ratio"], rows))
    return record


def startup() -> Record:
    """What a process's first large solve adds to a later one, with an empty and a filled cache."""
    record = {}
    for name in LARGE_CASES:
        with tempfile.TemporaryDirectory() as cache:
            script = LARGE_SCRIPT.format(name=name)
            empty, filled = (in_new_process(script, NUMBA_CACHE_DIR=cache)[1] for _ in range(2))
        warm = statistics.median(filled[1:])
        record[name] = {"warm": warm, "compile": empty[0] - warm, "load": filled[0] - warm}
    header = ["Case", "Warm solve", "First solve adds, empty cache", "First solve adds, filled"]
    print(table(header, [[name, *map(duration, row.values())] for name, row in record.items()]))
    return record


def _group_lasso(m: Any, A: np.ndarray, b: np.ndarray, in_a_loop: bool = True) -> Any:
    x = m.Variable(A.shape[1])
    if in_a_loop:
        penalty = sum(m.norm2(x[start : start + 5]) for start in range(0, x.size, 5))
    else:
        penalty = m.group_norm(x, 5)
    return m.Problem(m.Minimize(0.5 * m.sum_squares(A @ x - b) + 0.01 * penalty))


def _time_loop(terms: int) -> Record:
    A, b = Source(None, 0).generated(20, 5 * terms)
    return {
        "proxmodel": median_seconds(lambda: _group_lasso(pm, A, b).canonicalize(), 3),
        "cvxpy": seconds(lambda: _group_lasso(cp, A, b).get_problem_data("CLARABEL")),
        "iteration, loop": seconds_per_iteration(_group_lasso(pm, A, b), 100),
        "iteration, group_norm": seconds_per_iteration(_group_lasso(pm, A, b, False), 100),
    }


def loop() -> Record:
    """A Python sum of norm2 terms: time to build and compile, and time per iteration."""
    _time_loop(10)  # a warm-up for both sides
    record = {f"{terms:,}": _time_loop(terms) for terms in (500, 5000)}
    header = ["Terms", "Build and canonicalize", "CVXPY: build and compile"]
    header += ["Iteration", "Iteration with group_norm"]
    print(table(header, [[terms, *map(duration, row.values())] for terms, row in record.items()]))
    return record


def main() -> None:
    studies = {study.__name__: study for study in (small, startup, loop)}
    parser = argparse.ArgumentParser("python -m benchmarks.overhead", description=__doc__)
    parser.add_argument("study", nargs="?", choices=studies, help="default: all")
    chosen = parser.parse_args().study
    for name in [chosen] if chosen else studies:
        store.write(f"overhead-{name}", studies[name]())
        print(flush=True)


if __name__ == "__main__":
    main()
