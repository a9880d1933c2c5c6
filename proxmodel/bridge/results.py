"""Put the result of our solve into a CVXPY problem. Every use of its private fields is here."""

from __future__ import annotations

import math
import numbers
from types import SimpleNamespace
from typing import Any

import numpy as np

from proxmodel.bridge.links import Links
from proxmodel.errors import UnsupportedError

_ROUNDING = 1e-12  # relative, between two evaluations of one objective

# `unpack_results` is the public way to set `solver_stats`. It asks this much of a solving chain.
_CHAIN = SimpleNamespace(
    invert=lambda solution, _: solution, solver=SimpleNamespace(name=lambda: "proxmodel")
)


def write_result(cp: Any, problem: Any, links: Links, solved: Any, translating: float) -> None:
    """Give `problem` the values, duals, status and statistics of our problem `solved`."""
    names, stats, status = cp.settings, solved.solver_stats, solved.status
    setup_time = translating + stats.setup_time
    reported = {
        names.SOLVE_TIME: stats.solve_time,
        names.SETUP_TIME: setup_time,
        names.NUM_ITERS: stats.num_iters,
        names.EXTRA_STATS: stats,
    }
    has_point = status in names.SOLUTION_PRESENT
    values = links.write_values(has_point)
    # CVXPY would add its own warning to ours for an inaccurate status, so that is set afterwards.
    firm = cp.OPTIMAL if has_point else status.removesuffix("_inaccurate")
    solution = cp.reductions.solution.Solution(firm, solved.value, values, {}, reported)
    with np.errstate(all="ignore"):
        problem.unpack_results(solution, _CHAIN, None)
        if status != firm:
            solution.status = status
            problem.unpack(solution)
    links.write_duals()

    # CVXPY has evaluated the objective itself, which allows no rounding at the edge of a domain.
    # It may also leave a real value in a complex type.
    is_real = isinstance(problem.value, numbers.Real)
    if not (is_real and math.isclose(problem.value, solved.value, rel_tol=_ROUNDING)):
        _private(cp, problem, "_value")
        problem._value = solved.value
    solution.opt_val = problem.value
    _private(cp, problem, "_compilation_time")
    problem._compilation_time = setup_time
    # Or else CVXPY's `backward` would differentiate the point of an earlier solve of its own.
    _private(cp, problem, "_solver_cache").pop(cp.DIFFCP, None)


def _private(cp: Any, problem: Any, field: str) -> Any:
    if field not in vars(problem):
        raise UnsupportedError(
            f"CVXPY {cp.__version__} has no Problem.{field}, which proxmodel needs to hand back "
            "a result. Install CVXPY 1.9, or solve from_cvxpy(problem) and read its variables."
        )
    return vars(problem)[field]
