"""The expression graph: leaves, affine algebra, constraints and the rules of curvature."""

# Importing these modules registers the nodes that the operators of `Expression` build.
from proxmodel.expressions import (  # noqa: F401
    arithmetic,
    degree,
    diagonals,
    dpp,
    matmul,
    numpy_functions,
    rearrange,
    reductions,
    traits,
)
from proxmodel.expressions.base import Expression, as_expression
from proxmodel.expressions.constraints import Constraint
from proxmodel.expressions.leaves import Constant, Parameter, Variable
from proxmodel.expressions.objectives import Maximize, Minimize, Objective

__all__ = [
    "Constant",
    "Constraint",
    "Expression",
    "Maximize",
    "Minimize",
    "Objective",
    "Parameter",
    "Variable",
    "as_expression",
]
