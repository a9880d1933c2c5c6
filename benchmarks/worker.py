"""Runs solvers in child processes, one for each library, so that a slow one can be stopped.

The clock runs inside the child, around the solver's call alone.
"""

import contextlib
import gc
import importlib
import os
import pickle
import select
import subprocess
import sys
import time
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.models import Model
from benchmarks.peers import Solver

ROOT = Path(__file__).parent.parent
PAUSE = 0.15  # idle BLAS and OpenMP threads spin for about 0.1 s
COMPILE_SECONDS = {"skglm": 20.0, "proxmodel": 60.0}  # granted on top of the cap
MODULES = {
    "liblinear": "sklearn.linear_model",
    "scikit-learn": "sklearn.linear_model",
    "SciPy": "threadpoolctl",
}


@dataclass
class Run:
    """One call of a solver: a point, or the reason that there is none."""

    seconds: float = np.inf
    point: Any = None
    status: str | None = None
    failure: str | None = None
    capped: bool = False


class Workers:
    """The child processes. `interpreters` maps a library to a Python other than this one."""

    def __init__(self, interpreters: dict[str, str]) -> None:
        self.interpreters = interpreters
        self._children: dict[str, subprocess.Popen[bytes]] = {}
        self._loaded: dict[str, tuple[Model, str]] = {}
        self._last = ""

    def run(self, solver: Solver, model: Model, tol: float | None, cap: float) -> Run:
        library = solver.library
        try:
            loaded_model, layout = self._loaded.get(library, (None, ""))
            if loaded_model is not model or layout != solver.layout:
                self._ask(library, ("load", library, model, solver.layout), 120)
                self._loaded[library] = model, solver.layout
                self._last = ""
            if self._last != solver.name:
                time.sleep(PAUSE)
            self._last = solver.name
            limit = cap + COMPILE_SECONDS.get(library, 0.0)
            return Run(*self._ask(library, ("solve", solver, tol), limit))
        except TimeoutError:
            self._stop(library)
            return Run(failure=f"over {cap:.3g} s", capped=True)
        except (EOFError, BrokenPipeError):
            self._stop(library)
            return Run(failure="its process died")
        except RuntimeError as error:
            return Run(failure=str(error))

    def close(self) -> None:
        for library in list(self._children):
            self._stop(library)

    def _ask(self, library: str, request: tuple[Any, ...], limit: float) -> Any:
        if library not in self._children:
            command = [self.interpreters.get(library, sys.executable), "-m", "benchmarks.worker"]
            pipe = subprocess.PIPE
            self._children[library] = subprocess.Popen(command, stdin=pipe, stdout=pipe, cwd=ROOT)
        child = self._children[library]
        assert child.stdin and child.stdout
        pickle.dump(request, child.stdin, protocol=4)
        child.stdin.flush()
        if not select.select([child.stdout], [], [], limit)[0]:
            raise TimeoutError
        error, answer = pickle.load(child.stdout)
        if error:
            raise RuntimeError(error)
        return answer

    def _stop(self, library: str) -> None:
        self._loaded.pop(library, None)
        child = self._children.pop(library)
        child.kill()
        with contextlib.suppress(BrokenPipeError):
            child.communicate()


def _timed(solver: Solver, model: Model, tol: float | None) -> tuple[float, Any, str | None]:
    start = time.perf_counter()
    answer = solver.function(model, tol, **solver.options)
    seconds = time.perf_counter() - start
    point, status = answer if isinstance(answer, tuple) else (answer, None)
    return seconds, np.asarray(point, dtype=float), status and str(status)


def _serve() -> None:
    # Solvers print, so the answers travel on a copy of standard output.
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    while sys.stdin.buffer.peek(1):  # type: ignore[attr-defined]
        kind, *arguments = pickle.load(sys.stdin.buffer)
        error, answer = None, None
        try:
            if kind == "load":
                library, model, layout = arguments
                importlib.import_module(MODULES.get(library, library.lower()))
                model = model.in_layout(layout)
                gc.collect()
            else:
                with warnings.catch_warnings(action="ignore"):
                    answer = _timed(arguments[0], model, arguments[1])
        except Exception as exception:
            error = f"{type(exception).__name__}: {exception}"[:300]
        pickle.dump((error, answer), answers, protocol=4)
        answers.flush()


if __name__ == "__main__":
    _serve()
