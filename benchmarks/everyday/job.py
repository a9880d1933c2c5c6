"""What a job is, and the rules by which one is timed."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import proxmodel as pm
from benchmarks.datasets import Array, ar1_design
from benchmarks.store import Record

Solver = Callable[[float], Any]  # from a tolerance to an answer, with all set-up included
Clock = Callable[[], float]

TIME_LIMIT = 30.0  # seconds, for one of our solves
_RUNS, _RUN_SECONDS = 5, 3.0  # a time is the least of that many runs, or of those that fit
_TIGHT = 1e-8  # the peers' tolerance when they help to find the best value
_HOPELESS = 3.0  # a peer this much slower than another, and not yet accurate, is left out
_TOLERANCES = np.logspace(-1, -12, 12)


class Job(NamedTuple):
    """The `objective` is plain NumPy, and inf at an infeasible answer. It may be a vector."""

    objective: Callable[[Any], Any]
    ours: Solver
    peers: dict[str, Solver]
    accuracy: float = 1e-6  # asked of every answer, and our `tol`


def minimiser(x: Any, cost: Any, tol: float, *constraints: Any) -> Array:
    pm.Problem(pm.Minimize(cost), constraints).solve(tol=tol, time_limit=TIME_LIMIT)
    return x.value


def regression(rng: np.random.Generator, rows: int, columns: int) -> tuple[Array, Array]:
    """Correlated columns of unit variance, stored by columns, and a signal from about 30."""
    A = np.asfortranarray(ar1_design(rng, rows, columns, 0.6) * rows**0.5)
    matters = rng.random(columns) < min(30 / columns, 0.5)
    return A, A[:, matters] @ rng.standard_normal(matters.sum())


def _timed(solver: Solver, tol: float, clock: Clock) -> tuple[float, Any]:
    started, answer = clock(), solver(tol)
    return clock() - started, answer


def _least_time(solver: Solver, tol: float, clock: Clock, *earlier: float) -> tuple[float, Any]:
    times = list(earlier)
    while len(times) < 2 or (len(times) < _RUNS and sum(times) < _RUN_SECONDS):
        seconds, answer = _timed(solver, tol, clock)
        times.append(seconds)
    return min(times), answer


def race(job: Job, clock: Clock) -> Record:
    """Our time, and each peer's at the loosest tolerance that is accurate enough."""
    seconds, answer = _least_time(job.ours, job.accuracy, clock)
    value = np.inf if answer is None else job.objective(answer)
    best = value
    for peer in job.peers.values():
        best = np.minimum(best, job.objective(peer(_TIGHT)))
    ceiling, peers = best + job.accuracy * np.abs(best), {}
    for name, peer in job.peers.items():
        fastest = min((run["seconds"] for run in peers.values()), default=np.inf)
        for tol in _TOLERANCES:
            taken, answer = _timed(peer, tol, clock)
            if np.all(job.objective(answer) <= ceiling):
                peers[name] = {"tol": tol, "seconds": _least_time(peer, tol, clock, taken)[0]}
                break
            if taken > _HOPELESS * fastest:
                break
    return {"seconds": seconds, "is_solved": bool(np.all(value <= ceiling)), "peers": peers}
