"""Solve a model here and in CVXPY, and say which point is better."""

from __future__ import annotations

import time
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from proxmodel.bridge.comparison import Comparison, Side
from proxmodel.bridge.export import Export
from proxmodel.bridge.judge import Judge
from proxmodel.bridge.optional import load_cvxpy
from proxmodel.bridge.redirect import left_to_cvxpy
from proxmodel.errors import DataError
from proxmodel.linops import Array

_TOLERANCE = 1e-6  # relative, on objectives and constraints: what `optimal` promises
_ZERO = 1e-8  # an objective below this part of its scale is 0
_APART = 1e-3  # the relative distance that _TOLERANCE allows at a well-conditioned minimum
_NOISE = 1e-4  # CVXPY's solvers have absolute tolerances, so this is how they write 0
_NAMES = {"proxmodel": "proxmodel", "cvxpy": "CVXPY"}
_FLAT = 1e-3  # of the rise that unit curvature would give over the same distance


def compare(
    problem: Any,
    solver: Any = None,
    *,
    method: Any = "auto",
    cvxpy_options: Mapping[str, Any] | None = None,
    **options: Any,
) -> Comparison:
    """Solve both ways, each from a cold start. Our solution stays in the variables.

    `solver` and `cvxpy_options` go to CVXPY's `solve`; `method` and `options` go to ours.
    """
    cp = load_cvxpy("compare")
    if isinstance(solver, str) and solver.upper() not in (installed := cp.installed_solvers()):
        raise DataError(
            f"CVXPY has no solver {solver!r} installed. Choose from {installed}. "
            "To choose one of proxmodel's, pass method=."
        )
    export = Export(cp, problem, frozen=True)
    problem._start_afresh()  # CVXPY's time includes its canonicalization, so ours must too
    started = time.perf_counter()
    problem.solve(method, **{"warm_start": False, **options})
    ours = _side(problem, time.perf_counter() - started)

    theirs = _solve_in_cvxpy(export.problem, {"solver": solver, **(cvxpy_options or {})})

    judge = Judge(problem)
    x = judge.point([variable.value for variable in judge.variables])
    y = judge.point([export.variables[variable].value for variable in judge.variables])
    x, y = (p if _has_point(side) else None for p, side in ((x, ours), (y, theirs)))
    size = max((float(np.abs(p).max(initial=0.0)) for p in (x, y) if p is not None), default=0.0)
    is_origin = x is not None and not x.any() and size <= _NOISE
    ours, theirs = (
        _judged(side, judge, p, 1.0 if is_origin else size) for side, p in ((ours, x), (theirs, y))
    )

    scale = 0.0 if x is None else judge.objective_scale(x)
    better, verdict = _decide(ours, theirs, problem.objective.sign, scale)
    distance, relative, not_unique = None, None, False
    if x is not None and y is not None:
        distance = float(np.linalg.norm(x - y))
        relative = distance and distance / float(max(np.linalg.norm(x), np.linalg.norm(y)))
        if better == "tie" and relative > _APART and not is_origin:
            not_unique = _is_flat(judge, x, y, relative, scale)
    entries = sum(variable.size for variable in judge.variables)
    return Comparison(ours, theirs, entries, distance, relative, better, not_unique, verdict)


def _side(solved: Any, seconds: float) -> Side:
    """From a solved problem of either library."""
    stats, value = solved.solver_stats, None if solved.value is None else float(solved.value)
    return Side(stats.solver_name, solved.status, seconds, stats.solve_time, stats.num_iters, value)


def _solve_in_cvxpy(problem: Any, options: dict[str, Any]) -> Side:
    started = time.perf_counter()
    try:
        with warnings.catch_warnings(), left_to_cvxpy():
            warnings.simplefilter("ignore")  # its advice is about a model that the user never sees
            problem.solve(**options)
    except (KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a panic in a Rust solver is not an Exception
        name, message = str(options["solver"] or "default"), f"{type(error).__name__}: {error}"
        return Side(name, "solver_error", time.perf_counter() - started, error=message)
    return _side(problem, time.perf_counter() - started)


def _has_point(side: Side) -> bool:
    return side.error is None and not side.status.startswith(("infeasible", "unbounded"))


def _judged(side: Side, judge: Judge, x: Array | None, size: float) -> Side:
    if x is None:
        return side
    violation, relative = judge.violation(x, size)
    return replace(
        side,
        objective=judge.objective(x),
        violation=violation,
        relative_violation=relative,
        zeros=int(np.count_nonzero(x == 0)),
        values=judge.values(x),
    )


def _fault(side: Side) -> str | None:
    """Why a side has no point that counts."""
    if side.error is not None:
        return f"failed ({' '.join(side.error.split()).rstrip('.'):.200})"
    if side.relative_violation is None or side.objective is None:
        return f"reports {side.status}"
    if side.relative_violation > _TOLERANCE:
        return f"breaks a constraint by {side.violation:.2g}"
    return None if np.isfinite(side.objective) else "is outside the objective's domain"


def _decide(ours: Side, theirs: Side, sign: int, scale: float) -> tuple[str | None, str]:
    """Which point is better, and a sentence that says why. Feasibility comes first."""
    our_fault, their_fault = _fault(ours), _fault(theirs)
    for claim in ("infeasible", "unbounded"):
        if ours.status.startswith(claim) and theirs.status.startswith(claim):
            return None, f"Both find the problem {claim}."
    if our_fault and their_fault:
        return (
            None,
            f"Neither has a feasible point: proxmodel {our_fault}, and CVXPY {their_fault}.",
        )
    if our_fault or their_fault:
        winner, loser = ("cvxpy", "proxmodel") if our_fault else ("proxmodel", "cvxpy")
        fault = our_fault or their_fault
        return winner, f"Only {_NAMES[winner]} has a feasible point: {_NAMES[loser]} {fault}."
    assert ours.objective is not None and theirs.objective is not None
    lead = sign * (theirs.objective - ours.objective)
    magnitude = max(abs(ours.objective), abs(theirs.objective))
    if abs(lead) <= _TOLERANCE * magnitude or magnitude <= _ZERO * scale:
        return "tie", f"The points are equally good: their objectives differ by {abs(lead):.2g}."
    winner = "proxmodel" if lead > 0 else "cvxpy"
    return winner, (
        f"{_NAMES[winner]}'s point is better, by {abs(lead):.2g} "
        f"({abs(lead) / magnitude:.2g} of the objective)."
    )


def _is_flat(judge: Judge, x: Array, y: Array, distance: float, scale: float) -> bool:
    """Whether the objective varies far less from x to y than it does near a lone minimiser."""
    values = np.array([judge.objective(point) for point in (x, (x + y) / 2, y)])
    return bool(np.ptp(values) <= _FLAT * distance**2 * max(scale, np.abs(values).max()))
