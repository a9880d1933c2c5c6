"""Check the arguments of `solve`."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from proxmodel.errors import DataError, UnsupportedError
from proxmodel.solvers.monitor import Options
from proxmodel.solvers.textbook.metrics import MetricRule
from proxmodel.solvers.textbook.states import TEXTBOOK_SOLVERS

ROUTES = ("auto", "multipliers", "interior_point")


def checked_options(
    solver: Any, tol: float, max_iters: int, time_limit: float | None, extra: dict[str, Any]
) -> Options:
    """The arguments of `solve`, or an error that names the wrong one."""
    solver = "auto" if solver is None else solver.lower() if isinstance(solver, str) else solver
    if not isinstance(solver, MetricRule) and solver not in (*ROUTES, *TEXTBOOK_SOLVERS):
        raise UnsupportedError(
            f"There is no solver {solver!r}. Choose one of {ROUTES + TEXTBOOK_SOLVERS}, or an "
            "instance of a MetricRule. To run one of CVXPY's, use compare(solver=...)."
        )
    for name in extra.keys() - {"mu", "memory", "beta"}:
        raise DataError(
            f"solve has no option {name!r}. It takes solver, tol, max_iters, time_limit, "
            "warm_start, verbose, callback, mu, memory and beta."
        )
    if extra and solver in ROUTES:
        raise DataError(
            f"{', '.join(extra)} belongs to the textbook methods, and solver={solver!r} tunes "
            "itself. "
            "Pass solver='dbb' too."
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
