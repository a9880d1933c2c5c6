"""The public leaves and affine operations."""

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

__all__ = [
    "Constant",
    "Constraint",
    "Expression",
    "Maximize",
    "Minimize",
    "Parameter",
    "Variable",
    "bmat",
    "broadcast_to",
    "concatenate",
    "convolve",
    "cumsum",
    "diag",
    "diff",
    "hstack",
    "kron",
    "matmul",
    "mean",
    "multiply",
    "outer",
    "reshape",
    "scalar_product",
    "squeeze",
    "stack",
    "sum",
    "trace",
    "transpose",
    "upper_tri",
    "vdot",
    "vec",
    "vstack",
]
