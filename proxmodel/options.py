"""Check the arguments of `solve`."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from proxmodel.bridge.foreign_options import (
    COUNT_THEIR_OWN_STEPS,
    OURS,
    cvxpy_solver,
    ignored_options,
)
from proxmodel.errors import DataError, UnsupportedError, warn
from proxmodel.solvers.monitor import Options
from proxmodel.solvers.routes import ROUTES
from proxmodel.solvers.textbook.metrics import MetricRule
from proxmodel.solvers.textbook.states import TEXTBOOK_SOLVERS


def installed_solvers() -> list[str]:
    """The methods that `solve` can run. CVXPY's names are accepted, and mean "auto"."""
    return [*ROUTES, *TEXTBOOK_SOLVERS]


def checked_options(
    solver: Any, tol: float, max_iters: int, time_limit: float | None, extra: dict[str, Any]
) -> Options:
    """The arguments of `solve`, or an error that names the wrong one.

    A solver of CVXPY's and its options are left out, with one warning.
    """
    if isinstance(solver, str) and solver in ROUTES and not extra:
        with suppress(TypeError):  # an unhashable argument gets its own error below
            return _plain_options(solver, tol, max_iters, time_limit)
    theirs = cvxpy_solver(solver)
    if solver is None or theirs:
        solver = "auto"
    solver = solver.lower() if isinstance(solver, str) else solver
    if not isinstance(solver, MetricRule) and solver not in installed_solvers():
        raise UnsupportedError(
            f"There is no solver {solver!r}. Choose one of {installed_solvers()}, or an instance "
            "of a MetricRule."
        )
    others = {name: value for name, value in extra.items() if name not in OURS}
    ignored = ignored_options(theirs, others, is_ours=solver != "auto") if others else []
    if theirs in COUNT_THEIR_OWN_STEPS and max_iters != Options.max_iters:
        ignored, max_iters = ["max_iters", *ignored], Options.max_iters
    own = {name: value for name, value in extra.items() if name in OURS}
    options = _in_range(solver, tol, max_iters, time_limit, own)
    if theirs or ignored:
        named = [f"solver={theirs!r}"] * bool(theirs) + ignored
        warn(
            f"proxmodel ignores {', '.join(named)}, meant for a solver of CVXPY's, and chooses its "
            f"own method. Its accuracy is set by tol, which is {tol:g}."
        )
    return options


@lru_cache(typed=True)
def _plain_options(solver: str, tol: float, max_iters: int, time_limit: float | None) -> Options:
    return _in_range(solver, tol, max_iters, time_limit, {})


def check_keywords(keywords: dict[str, Any]) -> None:
    """Raise now the error that `solve(**keywords)` would raise about them."""
    names = ("solver", "tol", "max_iters", "time_limit")
    solver, tol, max_iters, time_limit = (keywords.get(n, getattr(Options, n)) for n in names)
    unchecked = (*names, "warm_start", "verbose", "callback")
    extra = {name: value for name, value in keywords.items() if name not in unchecked}
    checked_options(solver, tol, max_iters, time_limit, extra)


def _in_range(
    solver: Any, tol: float, max_iters: int, time_limit: float | None, extra: dict[str, Any]
) -> Options:
    if extra and solver in ROUTES:
        raise DataError(
            f"{', '.join(extra)} belongs to the textbook methods, and solver={solver!r} tunes "
            "itself. Pass solver='dbb' too."
        )
    options = Options(solver, tol, max_iters, time_limit, **extra)
    for name, low, high, is_whole in (
        ("tol", 0, 1, False),
        ("max_iters", 0, math.inf, True),
        ("time_limit", 0, math.inf, False),
        ("mu", 0, math.inf, False),
        ("memory", 0, math.inf, True),
        ("beta", 1, math.inf, False),
    ):
        value = getattr(options, name)
        if name == "time_limit" and (value is None or value == math.inf):
            continue
        if not (
            isinstance(value, int | float | np.integer | np.floating) and low < value < high
        ) or (is_whole and value % 1):
            kind = "a whole number" if is_whole else "a number"
            span = f"above {low}" + (f" and below {high}" if high < math.inf else "")
            raise DataError(f"{name} must be {kind} {span}, not {value!r}.")
    return replace(options, max_iters=int(max_iters), memory=int(options.memory))
