"""Whether an expression is piecewise linear, quadratic, or piecewise quadratic."""

from __future__ import annotations

from collections.abc import Sequence

from proxmodel.expressions.affine import Affine, Bilinear
from proxmodel.expressions.arithmetic import Divide
from proxmodel.expressions.base import COMPLEX, Degree, Expression, builds
from proxmodel.expressions.traverse import fold

_AFFINE = Degree(1, False)


@builds("degree")
def degree(root: Expression) -> Degree | None:
    """Its degree as a polynomial in the variables, piece by piece; None if it is no such thing."""
    return fold(root, _parts, _derive)


def _parts(node: Expression) -> Sequence[Expression]:
    if node.linear:
        return ()
    if node.degree is None and hasattr(node, "expansion"):
        return (node.expansion,)
    return [arg for arg in node.args if not arg.constant]


def _derive(node: Expression, found: list[Degree | None]) -> Degree | None:
    if None in found:
        return None
    below = list(filter(None, found))
    if node.linear:
        return _AFFINE
    powers, has_pieces = [part.power for part in below], any(part.has_pieces for part in below)
    if isinstance(node, Divide) and not node.args[1].constant:
        return None
    if isinstance(node, Bilinear):
        return Degree(sum(powers), has_pieces)
    if isinstance(node, Affine) or (node.degree is None and hasattr(node, "expansion")):
        return Degree(max(powers), has_pieces)
    if node.degree is None or max(powers) > 1:  # a maximum of quadratics is no quadratic program
        return None
    if node.degree.has_pieces and node.args[0].field == COMPLEX:  # |z| is a round cone
        return None
    return Degree(node.degree.power, has_pieces or node.degree.has_pieces)
