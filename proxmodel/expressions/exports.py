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
from proxmodel.expressions.complex_parts import conj, imag, real
from proxmodel.expressions.diagonals import diag, trace, upper_tri
from proxmodel.expressions.einsum import einsum
from proxmodel.expressions.matmul import kron, matmul, outer, vdot
from proxmodel.expressions.matmul import vdot as scalar_product
from proxmodel.expressions.rearrange import Transpose as transpose
from proxmodel.expressions.rearrange import (
    bmat,
    broadcast_to,
    concatenate,
    deep_flatten,
    hstack,
    moveaxis,
    permute_dims,
    promote,
    reshape,
    squeeze,
    stack,
    swapaxes,
    vec,
    vstack,
)
from proxmodel.expressions.reductions import conv, convolve, cumsum, diff, mean, sum
from proxmodel.expressions.scatter import vec_to_upper_tri
from proxmodel.expressions.subsystems import partial_trace, partial_transpose
from proxmodel.expressions.wraps import hermitian_wrap, skew_symmetric_wrap, symmetric_wrap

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
    "conj",
    "conv",
    "convolve",
    "cumsum",
    "deep_flatten",
    "diag",
    "diff",
    "einsum",
    "hermitian_wrap",
    "hstack",
    "imag",
    "kron",
    "matmul",
    "mean",
    "moveaxis",
    "multiply",
    "outer",
    "partial_trace",
    "partial_transpose",
    "permute_dims",
    "promote",
    "real",
    "reshape",
    "scalar_product",
    "skew_symmetric_wrap",
    "squeeze",
    "stack",
    "sum",
    "swapaxes",
    "symmetric_wrap",
    "trace",
    "transpose",
    "upper_tri",
    "vdot",
    "vec",
    "vec_to_upper_tri",
    "vstack",
]
