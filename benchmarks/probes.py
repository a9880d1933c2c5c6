"""Measurements that the studies share."""

import json
import os
import statistics
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

ROOT = Path(__file__).parent.parent


def seconds(function: Callable[[], object]) -> float:
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def median_seconds(function: Callable[[], object], runs: int) -> float:
    """The median time of `runs` calls after a warm-up."""
    function()
    return statistics.median(seconds(function) for _ in range(runs))


def seconds_per_iteration(problem: Any, iterations: int = 30) -> float:
    """The median time between iterations of the paper's method, which leaves set-up out."""
    stamps: list[float] = []
    with warnings.catch_warnings(action="ignore"):  # stopping at the limit is the intention
        problem.solve(
            solver="dbb",
            tol=1e-14,
            max_iters=iterations,
            warm_start=False,
            callback=lambda *_: stamps.append(time.perf_counter()),
        )
    return float(np.median(np.diff(stamps)))


def in_new_process(code: str, cap: float = 600, **environment: str) -> tuple[float, Any]:
    """Run `code` in a new interpreter; return its wall time and its last line, read as JSON."""
    start = time.perf_counter()
    child = subprocess.run(
        [sys.executable, "-c", code],
        env=os.environ | environment,
        cwd=ROOT,
        stdout=subprocess.PIPE,
        text=True,
        timeout=cap,
        check=True,
    )
    return time.perf_counter() - start, json.loads(child.stdout.splitlines()[-1])
