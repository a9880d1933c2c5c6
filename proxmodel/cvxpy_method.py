"""Solve a model that was written in CVXPY: `from_cvxpy` and `method="proxmodel"`."""

from __future__ import annotations

import time
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from proxmodel.bridge.optional import load_cvxpy
from proxmodel.bridge.translation import Translation
from proxmodel.errors import UnsupportedError
from proxmodel.problem import Problem

_OTHER_GRAMMARS = ("gp", "qcp", "nlp", "requires_grad")
_ABOUT_CVXPYS_COMPILER = ("enforce_dpp", "ignore_dpp", "canon_backend")

# An entry lives as long as its CVXPY problem, and stays out of that problem's pickles and copies.
_translated: WeakKeyDictionary[Any, tuple[Translation, Problem]] = WeakKeyDictionary()


def from_cvxpy(problem: Any) -> Problem:
    """The same model as a proxmodel `Problem`, independent of the original.

    Its variables and parameters keep their names and start with copies of their values. Find
    them in `var_dict` and `param_dict`.
    """
    translation = Translation(load_cvxpy("from_cvxpy"), problem)
    translation.read_values()
    return Problem(translation.objective, translation.constraints)


def register_cvxpy() -> None:
    """Let any CVXPY problem be solved by `problem.solve(method="proxmodel", **options)`.

    The options are those of `Problem.solve`. Values, duals, `status` and `solver_stats` arrive
    in CVXPY's own objects. A problem is translated once, however often its parameters change.
    """
    load_cvxpy("register_cvxpy").Problem.register_solve("proxmodel", _solve)


def _solve(problem: Any, *args: Any, **options: Any) -> float:
    cp = load_cvxpy('method="proxmodel"')
    for name in _OTHER_GRAMMARS:
        if options.pop(name, False):
            raise UnsupportedError(f'{name}=True is not supported. Leave out method="proxmodel".')
    for name in _ABOUT_CVXPYS_COMPILER:
        options.pop(name, None)

    started = time.perf_counter()
    if problem not in _translated:
        translation = Translation(cp, problem)
        _translated[problem] = translation, Problem(translation.objective, translation.constraints)
    translation, ours = _translated[problem]
    translation.read_values()
    translating = time.perf_counter() - started

    value = ours.solve(*args, **options)
    if ours.status == cp.SOLVER_ERROR:
        # This is what a CVXPY program catches in order to try another solver.
        raise cp.SolverError("proxmodel failed, for the reason in its warning. Try another solver.")
    solution = cp.reductions.solution.Solution(
        ours.status, value, translation.primal_values(), {}, {}
    )
    with np.errstate(all="ignore"):
        problem.unpack(solution)
    translation.write_duals()

    # CVXPY has no public way to set the rest.
    problem._value = value  # its own evaluation allows no rounding at the edge of a domain
    stats = ours.solver_stats
    assert stats is not None
    problem._compilation_time = translating + stats.setup_time
    problem._solver_stats = cp.problems.problem.SolverStats(
        "proxmodel", stats.solve_time, problem._compilation_time, stats.num_iters, stats
    )
    return problem.value
