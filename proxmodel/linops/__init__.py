"""Lazy linear maps between flat vectors, and structured symmetric matrices."""

from proxmodel.linops.algebra import SMALL, add, compose, restrict, scaled, stack
from proxmodel.linops.base import (
    MAX_DENSE_ENTRIES,
    Array,
    LinOp,
    Matrix,
    dense,
    filled,
    repeated,
    scale_columns,
    scale_rows,
)
from proxmodel.linops.data import Dense, Kronecker, MatrixFree, Sparse, from_matrix
from proxmodel.linops.structural import Coordinates, Gather, Stencil
from proxmodel.linops.symmetric import BlockRankOne, Diagonal, Explicit, Implicit, Symmetric

__all__ = [
    "MAX_DENSE_ENTRIES",
    "SMALL",
    "Array",
    "BlockRankOne",
    "Coordinates",
    "Dense",
    "Diagonal",
    "Explicit",
    "Gather",
    "Implicit",
    "Kronecker",
    "LinOp",
    "Matrix",
    "MatrixFree",
    "Sparse",
    "Stencil",
    "Symmetric",
    "add",
    "compose",
    "dense",
    "filled",
    "from_matrix",
    "repeated",
    "restrict",
    "scale_columns",
    "scale_rows",
    "scaled",
    "stack",
]
