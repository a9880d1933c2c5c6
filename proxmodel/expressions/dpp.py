"""CVXPY's rules for parameters (DPP): the composition rule, with each parameter taken as affine.

They only answer `is_dpp`. A solve here takes any parameter that `is_dcp` accepts.
"""

from __future__ import annotations

from collections.abc import Sequence

from proxmodel.expressions.affine import Bilinear
from proxmodel.expressions.arithmetic import Divide
from proxmodel.expressions.base import DECREASING, INCREASING, Expression, builds, flip
from proxmodel.expressions.traverse import fold

Curvature = tuple[bool, bool]  # convex, concave


@builds("curvature in parameters")
def curvature_in_parameters(root: Expression) -> Curvature:
    """Whether it is convex, and whether concave, in its variables and parameters together."""
    return fold(root, _parts, _derive)


def _parts(node: Expression) -> Sequence[Expression]:
    if not (node.parametric and node.size):
        return ()
    return (node.expansion,) if hasattr(node, "expansion") else node.args


def _derive(node: Expression, below: list[Curvature]) -> Curvature:
    if not below:
        return node.convex, node.concave
    if hasattr(node, "expansion"):
        return below[0]
    if hasattr(node, "constraints"):  # an indicator
        return all(constraint.is_dcp(dpp=True) for constraint in node.constraints), False
    if node.bend is None or not _is_allowed(node, below):
        return False, False
    convex, concave = node.bend >= 0, node.bend <= 0
    for i, (up, down) in enumerate(below):
        if not (up and down):
            kept, slope = INCREASING * up | DECREASING * down, node.monotonicity(i)
            convex, concave = convex and bool(slope & kept), concave and bool(slope & flip(kept))
    return convex, concave


def _is_allowed(node: Expression, below: list[Curvature]) -> bool:
    """One factor of a product may hold parameters, if it is affine in them or meets data."""
    if isinstance(node, Divide) or node.title == "quad_form":
        return not node.args[1].parametric
    if not isinstance(node, Bilinear):
        return True
    holder = int(node.args[1].parametric)
    factor, other = node.args[holder], node.args[1 - holder]
    return not other.parametric and (other.constant or (factor.constant and all(below[holder])))
