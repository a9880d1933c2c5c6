"""When the rules do not prove a model convex, find the smallest term at fault and say why."""

from __future__ import annotations

from proxmodel.errors import DCPError
from proxmodel.expressions.affine import Bilinear
from proxmodel.expressions.arithmetic import Add
from proxmodel.expressions.base import Expression
from proxmodel.expressions.leaves import Parameter
from proxmodel.expressions.traverse import post_order

_SQUARES = {"sum_squares", "quad_form", "power"}


def require(expr: Expression, curvature: str, context: object) -> None:
    """Raise a DCPError unless `expr` is "convex", "concave" or "affine", as `context` needs."""
    if _has(expr, curvature):
        return
    term = expr
    while isinstance(term, Add):
        term = next(arg for arg in term.args if not _has(arg, curvature))
    if term.is_dcp():
        cause = f"{term} is {term.curvature.lower()}, where it must be {curvature}."
        remedy = "Check its sign." if curvature != "affine" else "Use an inequality."
        raise DCPError(f"{context} is not a convex model: {cause} {remedy}")
    term, cause = fault(term)
    raise DCPError(f"{context} is not provably convex, because of {term}. {cause}")


def fault(term: Expression) -> tuple[Expression, str]:
    """The smallest part of `term` that is neither convex nor concave, and the reason."""
    while (inner := next((arg for arg in term.args if not arg.is_dcp()), None)) is not None:
        term = inner
    return term, _cause(term)


def _has(expr: Expression, curvature: str) -> bool:
    return (expr.convex or curvature == "concave") and (expr.concave or curvature == "convex")


def _cause(node: Expression) -> str:
    if node.bend is None:
        return node.why_not_dcp() or "It is neither convex nor concave."
    curved = [(i, arg) for i, arg in enumerate(node.args) if not arg.is_affine()]
    if isinstance(node, Bilinear):
        i, arg = curved[0]
        factor = node.args[1 - i]
        unsigned = [p for p in factor.parameters() if isinstance(p, Parameter) and not p.signs]
        remedy = (
            f"Declare {unsigned[0]} with nonneg=True." if unsigned else "It must have one sign."
        )
        return f"{arg} is {arg.curvature.lower()}, but the sign of {factor} is unknown. {remedy}"
    if node.bend == 0:
        convex = next(arg for _, arg in curved if arg.convex)
        concave = next(arg for _, arg in curved if arg.concave)
        return f"It mixes the convex {convex} with the concave {concave}."
    own = "convex" if node.bend > 0 else "concave"
    for i, arg in curved:
        slope = node.monotonicity(i)
        allowed = ("affine", own, "concave" if node.bend > 0 else "convex", "")[slope]
        if allowed and not _has(arg, allowed):
            trend = ("not monotone", "increasing", "decreasing")[slope]
            return (
                f"It is {own} and {trend} there, so its argument must be {allowed}, "
                f"but {arg} is {arg.curvature.lower()}.{_known_spelling(node, arg)}"
            )
    return node.why_not_dcp() or "It is neither convex nor concave."


def _known_spelling(node: Expression, argument: Expression) -> str:
    """The atom to write, for the convex functions that people often spell out."""
    inner = {part.title for part in post_order([argument]) if not part.is_affine()}
    if node.title == "log" and "exp" in inner:
        return " For log Σ exp write log_sum_exp, and for log(1 + exp) write logistic."
    if node.title == "power" and node.bend == -1 and inner & _SQUARES:
        return " For the root of a sum of squares write norm(r), or norm(L.T @ x) if P = L @ L.T."
    return ""
