"""proxmodel and CVXPY, timed from the first Variable to the values."""

from typing import Any

from benchmarks.datasets import Array
from benchmarks.models import Model


def proxmodel(model: Model, tol: float | None, **options: Any) -> tuple[Array, str]:
    import proxmodel as pm

    return model.solve(pm, **options) if tol is None else model.solve(pm, tol=tol, **options)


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
