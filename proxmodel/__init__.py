"""Convex models written as in CVXPY, solved by variable-metric proximal gradient."""

from typing import TYPE_CHECKING, Any

from proxmodel import distributed as _distributed  # noqa: F401  # lets Dask data into a model
from proxmodel import plot
from proxmodel.atoms.custom import ProxAtom, SmoothAtom, check_atom
from proxmodel.atoms.entropy import entr, kl_div, rel_entr
from proxmodel.atoms.exponential import exp, log, log1p, log_sum_exp, logistic
from proxmodel.atoms.groups import group_norm
from proxmodel.atoms.huber import huber
from proxmodel.atoms.indicators import box, consensus, indicator, nonneg, simplex
from proxmodel.atoms.learning import elastic_net, logistic_loss
from proxmodel.atoms.missing import refuse as _refuse
from proxmodel.atoms.norms import mixed_norm, norm, norm1, norm2, norm_inf, pnorm
from proxmodel.atoms.order import Max as max
from proxmodel.atoms.order import Min as min
from proxmodel.atoms.order import dotsort, sum_largest, sum_smallest
from proxmodel.atoms.piecewise import Abs as abs
from proxmodel.atoms.piecewise import maximum, minimum, neg, pos, scalene
from proxmodel.atoms.power import inv_pos, power, sqrt, square, sum_squares
from proxmodel.atoms.quadratic import psd_wrap, quad_form, quad_over_lin, quadratic
from proxmodel.atoms.spectral import lambda_max, lambda_min, log_det, normNuc, sigma_max
from proxmodel.atoms.variation import graph_tv, tv
from proxmodel.cvxpy_method import from_cvxpy, register_cvxpy
from proxmodel.errors import (
    DataError,
    DCPError,
    ProxmodelError,
    ProxmodelWarning,
    ShapeError,
    UnsupportedError,
)
from proxmodel.expressions import (
    Constant,
    Constraint,
    Expression,
    Maximize,
    Minimize,
    Parameter,
    Variable,
)
from proxmodel.expressions.arithmetic import Multiply as multiply
from proxmodel.expressions.matmul import kron, matmul, outer, vdot
from proxmodel.expressions.matmul import vdot as scalar_product
from proxmodel.expressions.rearrange import Transpose as transpose
from proxmodel.expressions.rearrange import (
    bmat,
    broadcast_to,
    concatenate,
    diag,
    hstack,
    reshape,
    squeeze,
    stack,
    upper_tri,
    vec,
    vstack,
)
from proxmodel.expressions.reductions import convolve, cumsum, diff, mean, sum, trace
from proxmodel.problem import Problem
from proxmodel.proximal import prox
from proxmodel.solvers.metrics import MetricRule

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
    "Constant",
    "Constraint",
    "DCPError",
    "DataError",
    "Expression",
    "Maximize",
    "MetricRule",
    "Minimize",
    "Parameter",
    "Problem",
    "ProxAtom",
    "ProxmodelError",
    "ProxmodelWarning",
    "ShapeError",
    "SmoothAtom",
    "UnsupportedError",
    "Variable",
    "abs",
    "bmat",
    "box",
    "broadcast_to",
    "check_atom",
    "concatenate",
    "consensus",
    "convolve",
    "cumsum",
    "diag",
    "diff",
    "dotsort",
    "elastic_net",
    "entr",
    "exp",
    "from_cvxpy",
    "graph_tv",
    "group_norm",
    "hstack",
    "huber",
    "indicator",
    "inv_pos",
    "kl_div",
    "kron",
    "lambda_max",
    "lambda_min",
    "log",
    "log1p",
    "log_det",
    "log_sum_exp",
    "logistic",
    "logistic_loss",
    "matmul",
    "max",
    "maximum",
    "mean",
    "min",
    "minimum",
    "mixed_norm",
    "multiply",
    "neg",
    "nonneg",
    "norm",
    "norm1",
    "norm2",
    "normNuc",
    "norm_inf",
    "outer",
    "plot",
    "pnorm",
    "pos",
    "power",
    "prox",
    "psd_wrap",
    "quad_form",
    "quad_over_lin",
    "quadratic",
    "register_cvxpy",
    "rel_entr",
    "reshape",
    "scalar_product",
    "scalene",
    "sigma_max",
    "simplex",
    "sqrt",
    "square",
    "squeeze",
    "stack",
    "sum",
    "sum_largest",
    "sum_smallest",
    "sum_squares",
    "trace",
    "transpose",
    "tv",
    "upper_tri",
    "vdot",
    "vec",
    "vstack",
]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        _refuse(name)
