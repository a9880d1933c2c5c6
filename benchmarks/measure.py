"""The method: find each solver's loosest accurate tolerance, then time it there."""

import math
import os
import statistics
import time
import timeit
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from benchmarks import cases, store
from benchmarks.judge import Judge
from benchmarks.models import Model
from benchmarks.peers import Solver, cvxpy_default, ours, peers_of
from benchmarks.store import Record
from benchmarks.worker import COMPILE_SECONDS, Run, Workers

LOOSEST, TIGHTEST = 1, 16  # tolerances are 10⁻ᵏ for k in this range
REFERENCE_TOL = 1e-10
SHORTEST_CAP = 3.0


@dataclass
class Settings:
    ours: bool = True
    peers: bool = True
    cvxpy: bool = False
    search: bool = False  # ignore remembered tolerances and failures
    cap: float = 10.0  # a peer that is stopped here gives a lower bound on the ratio
    cvxpy_cap: float = 20.0


class Contest:
    """All the runs on one case, judged against one best known objective."""

    def __init__(self, model: Model, workers: Workers, best: Any) -> None:
        self.model, self.workers, self.judge = model, workers, Judge(model, best)
        self._runs: dict[tuple[str, float | None], Run] = {}
        self._repeats: dict[tuple[str, float | None], list[Run]] = {}

    def attempt(self, solver: Solver, tol: float | None, cap: float) -> Run:
        """The solver's first run at this tolerance, which is also its warm-up."""
        key = solver.name, tol
        if key not in self._runs:
            run = self._runs[key] = self.workers.run(solver, self.model, tol, cap)
            if not run.failure:
                self.judge.consider(run.point)
        return self._runs[key]

    def find_reference(self, solver: Solver, cap: float) -> None:
        """Solve as tightly as time allows, so that no loose answer is judged against itself."""
        if not solver.has_tol or solver.library == "CVXPY":
            self.attempt(solver, REFERENCE_TOL if solver.has_tol else None, 5 * cap)
            return
        for k in range(5, 11):
            run = self.attempt(solver, float(f"1e-{k}"), cap)
            if run.capped or (run.seconds > cap / 4 and k > 5):
                return

    def tune(self, solver: Solver, start: float, cap: float, loosen: bool) -> tuple[Any, Run]:
        """Walk from `start` to the loosest accurate tolerance, or to a run that shows none is.

        Without `loosen`, an accurate `start` is taken as it stands.
        """
        if not solver.has_tol:
            return None, self.attempt(solver, None, cap)

        def run(k: int) -> Run:
            return self.attempt(solver, float(f"1e-{k}"), cap)

        def too_loose(k: int) -> bool:
            if run(k).failure:  # a loose solve can end in a false certificate and no point
                return "no point" in str(run(k).failure)
            return not self.judge.accepts(run(k).point)

        k = round(-math.log10(start))
        while k < TIGHTEST and too_loose(k):
            k += 1
        if loosen or run(k).capped:
            while k > LOOSEST and not too_loose(k - 1):
                k -= 1
                if run(k).capped and run(k + 1).capped:
                    break
        return float(f"1e-{k}"), run(k)

    def time(self, solver: Solver, tol: float | None, cap: float, once: bool = False) -> Record:
        """The median of 3 to 25 runs after the warm-up, or with `once` a single run."""
        runs = [self.attempt(solver, tol, cap)]
        if not (once or runs[0].failure) and (tol is None or self.judge.accepts(runs[0].point)):
            runs = self._repeats.setdefault((solver.name, tol), [])
            while len(runs) < 3 or (len(runs) < 25 and sum(r.seconds for r in runs) < 0.25):
                runs.append(self.workers.run(solver, self.model, tol, cap))
        elif solver.library in COMPILE_SECONDS and once and not runs[0].failure:
            runs = [self.workers.run(solver, self.model, tol, cap)]  # the first may have compiled
        record: Record = {"tol": tol, "when": time.time(), "load": os.getloadavg()[0]}
        for run in runs:
            if run.failure:
                return record | {"failure": run.failure, "cap": cap if run.capped else None}
        seconds = statistics.median(run.seconds for run in runs)
        objective = np.asarray(self.model.objective(runs[-1].point)).tolist()
        violation = float(self.model.violation(runs[-1].point))
        timing = {"seconds": seconds, "runs": len(runs), "status": runs[-1].status}
        return record | timing | {"objective": objective, "violation": violation}


def measure(name: str, model: Model, old: Record, workers: Workers, settings: Settings) -> Record:
    """Run one case and return its record; what is not run again is kept from `old`."""
    record = {"peers": {}, "ours": {}} | old | {"started": time.time()}
    contest = Contest(model, workers, old.get("best", np.inf))
    peers = peers_of(cases.family(name), model)
    if settings.peers and (settings.search or "has_reference" not in old):
        contest.find_reference(peers[0], settings.cap)
        record["has_reference"] = bool(np.isfinite(contest.judge.best).all())
    if (settings.ours and (settings.peers or not old)) or not record.get("has_reference"):
        tight = replace(ours("F"), variant="reference", options={"time_limit": 5.0})
        contest.attempt(tight, REFERENCE_TOL, settings.cap)
    if settings.cvxpy:
        record["cvxpy"] = contest.time(cvxpy_default(), None, settings.cvxpy_cap, once=True)

    # A run that lowers the best known objective can disqualify a tolerance accepted before it.
    while True:
        best = contest.judge.best
        if settings.peers:
            record["peers"] = _time_peers(contest, peers, record, settings)
        if settings.ours:
            record["ours"] = _time_ours(contest, record["ours"], settings)
        if np.allclose(best, contest.judge.best, rtol=1e-8, atol=0):
            break
    if isinstance(model.A, np.ndarray) and settings.ours:
        record["product"] = {
            layout: _product_seconds(model.in_layout(layout).A) for layout in model.layouts()
        }
    return record | {"best": contest.judge.best.tolist()}


def _time_peers(
    contest: Contest, peers: list[Solver], record: Record, settings: Settings
) -> Record:
    """Time the peers, fastest first; the others are capped at 1.5 times the fastest one's time."""
    old, new, fastest = record["peers"], {}, math.inf
    cores = os.cpu_count() or 1  # a cap that was hit on an overloaded machine is tried again
    for peer in sorted(peers, key=lambda p: old.get(p.name, {}).get("seconds", math.inf)):
        known = {} if settings.search else old.get(peer.name, {})
        cap = min(settings.cap, max(SHORTEST_CAP, 1.5 * fastest))
        if peer.library == "adelie" and "adelie" not in contest.workers.interpreters:
            new[peer.name] = old.get(peer.name, {"failure": "not run: pass --adelie-python"})
        elif (known.get("cap") or 0) >= 0.7 * cap and known.get("load", math.inf) <= cores:
            new[peer.name] = known
        else:
            remembered = known.get("tol") if "seconds" in known else None
            tol, run = contest.tune(peer, remembered or peer.first_tol, cap, not remembered)
            # Repeats are spared only for a slow peer that cannot set the ratio.
            slow = max(1.0, 1.2 * fastest)
            timing = contest.time(peer, tol, cap, once=run.seconds > slow)
            if timing.get("runs") == 1 and timing["seconds"] <= slow:  # it was only compiling
                timing = contest.time(peer, tol, cap)
            new[peer.name] = timing
            if timing.get("seconds", 0) > cap and timing["seconds"] > fastest:
                timing["cap"] = cap  # it overran on its allowance for compiling
            if store.is_accurate(timing, contest.judge.best):
                fastest = min(fastest, timing["seconds"])
    return new


def _time_ours(contest: Contest, old: Record, settings: Settings) -> Record:
    new = {}
    for layout in contest.model.layouts():
        solver = ours(layout)
        known = old.get(layout, {}).get("tuned", {})
        # Where a solve is quick, try every tolerance from the loosest.
        start = known["tol"] if known.get("seconds", 0) > 0.1 else solver.first_tol
        tol, _ = contest.tune(solver, start, settings.cap, loosen=True)
        new[layout] = {
            "tuned": contest.time(solver, tol, settings.cap),
            "default": contest.time(solver, None, settings.cap),
        }
    return new


def _product_seconds(A: np.ndarray) -> float:
    x = np.ones(A.shape[1])
    return statistics.median(timeit.repeat(lambda: A @ x, number=1, repeat=30))
