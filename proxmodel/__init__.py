"""Convex models written as in CVXPY, solved by variable-metric proximal gradient."""

import contextlib
import importlib
from typing import TYPE_CHECKING, Any

from proxmodel import distributed as _distributed  # noqa: F401  # lets Dask data into a model
from proxmodel import errors as error  # noqa: F401  # CVXPY's name for it
from proxmodel import plot
from proxmodel.atoms import exports as _atoms
from proxmodel.atoms.exports import *  # noqa: F403
from proxmodel.atoms.missing import refuse as _refuse
from proxmodel.bridge import namespaces as _namespaces
from proxmodel.bridge import solver_names as _solver_names
from proxmodel.bridge.solver_names import *  # noqa: F403
from proxmodel.cvxpy_method import as_cvxpy_solver, from_cvxpy, register_cvxpy
from proxmodel.errors import (
    DataError,
    DCPError,
    ParameterError,
    ProxmodelError,
    ProxmodelWarning,
    ShapeError,
    SolverError,
    UnsupportedError,
)
from proxmodel.expressions import exports as _expressions
from proxmodel.expressions.exports import *  # noqa: F403
from proxmodel.options import installed_solvers
from proxmodel.problem import Problem
from proxmodel.proximal import prox
from proxmodel.solvers.textbook.metrics import MetricRule
from proxmodel.transforms import partial_optimize, perspective, suppfunc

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
    "ParameterError",
    "Problem",
    "ProxmodelError",
    "ProxmodelWarning",
    "ShapeError",
    "SolverError",
    "UnsupportedError",
    "as_cvxpy_solver",
    "from_cvxpy",
    "installed_solvers",
    "partial_optimize",
    "perspective",
    "plot",
    "prox",
    "register_cvxpy",
    "suppfunc",
]
__all__ += _atoms.__all__
__all__ += _expressions.__all__
__all__ += _solver_names.__all__

constraints, settings = _namespaces.constraints(globals()), _namespaces.settings(globals())

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name == "estimators":  # on first use, because it imports scikit-learn
            return importlib.import_module("proxmodel.estimators")
        if name == "__version__":
            with contextlib.suppress(ImportError):  # a bare copy of the source has none
                return importlib.import_module("importlib.metadata").version("proxmodel")
        _refuse(name)
