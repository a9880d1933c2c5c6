"""Convex models written as in CVXPY, solved by variable-metric proximal gradient."""

from typing import TYPE_CHECKING, Any

from proxmodel import distributed as _distributed  # noqa: F401  # lets Dask data into a model
from proxmodel import plot
from proxmodel.atoms import exports as _atoms
from proxmodel.atoms.exports import *  # noqa: F403
from proxmodel.atoms.missing import refuse as _refuse
from proxmodel.cvxpy_method import from_cvxpy, register_cvxpy
from proxmodel.errors import (
    DataError,
    DCPError,
    ProxmodelError,
    ProxmodelWarning,
    ShapeError,
    UnsupportedError,
)
from proxmodel.expressions import exports as _expressions
from proxmodel.expressions.exports import *  # noqa: F403
from proxmodel.problem import Problem
from proxmodel.proximal import prox
from proxmodel.solvers.textbook.metrics import MetricRule

OPTIMAL, OPTIMAL_INACCURATE, USER_LIMIT = "optimal", "optimal_inaccurate", "user_limit"
INFEASIBLE, INFEASIBLE_INACCURATE = "infeasible", "infeasible_inaccurate"
UNBOUNDED, UNBOUNDED_INACCURATE = "unbounded", "unbounded_inaccurate"
SOLVER_ERROR = "solver_error"

__all__ = [
    "INFEASIBLE",
    "INFEASIBLE_INACCURATE",
    "OPTIMAL",
    "OPTIMAL_INACCURATE",
    "SOLVER_ERROR",
    "UNBOUNDED",
    "UNBOUNDED_INACCURATE",
    "USER_LIMIT",
    "DCPError",
    "DataError",
    "MetricRule",
    "Problem",
    "ProxmodelError",
    "ProxmodelWarning",
    "ShapeError",
    "UnsupportedError",
    "from_cvxpy",
    "plot",
    "prox",
    "register_cvxpy",
]
__all__ += _atoms.__all__
__all__ += _expressions.__all__

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        _refuse(name)
