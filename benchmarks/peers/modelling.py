"""proxmodel and CVXPY, timed from the first Variable to the values."""

import math
import warnings
from typing import Any

from benchmarks.datasets import Array
from benchmarks.models import Model


def proxmodel(model: Model, tol: float | None, **options: Any) -> tuple[Array, str]:
    import proxmodel as pm

    return model.solve(pm, **options) if tol is None else model.solve(pm, tol=tol, **options)


def fista(model: Model, tol: float) -> tuple[Array, str]:
    """FISTA is accurate long before it can show it, so it gets a limit that doubles by digit."""
    iterations = 100 * 2 ** round(-math.log10(tol))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*max_iters")
        return proxmodel(model, tol, solver="fista", max_iters=iterations)


def cvxpy(model: Model, tol: float | None, solver: str | None = None) -> tuple[Array, str]:
    import cvxpy as cp

    if solver is None:
        return model.solve(cp)
    options = {
        "CLARABEL": {"tol_gap_abs": tol, "tol_gap_rel": tol, "tol_feas": tol},
        "SCS": {"eps_abs": tol, "eps_rel": tol, "max_iters": 10**7},
        "OSQP": {"eps_abs": tol, "eps_rel": tol, "max_iter": 10**7, "polishing": True},
    }[solver]
    return model.solve(cp, solver=solver, **options)
