"""The section of `explain` that shows a coupled model's dual."""

from __future__ import annotations

from proxmodel.composite import Formula
from proxmodel.report.document import Line, Table
from proxmodel.solvers.dual.problem import Dual
from proxmodel.solvers.dual.split import is_zero

_MAX_ITEMS = 6

_P, _Y = Formula("P(x)", "P(x)"), Formula("y", "y")
_DUAL = Formula("P*(−Kᵀy) − cᵀy + h*(y)", r"P^*(-K^\top y) - c^\top y + h^*(y)")
_SMOOTH = Formula("P*(−Kᵀy) − cᵀy", r"P^*(-K^\top y) - c^\top y")
_POINT = Formula("x = ∇P*(−Kᵀy)", r"x = \nabla P^*(-K^\top y)")


def dual_lines(dual: Dual) -> list[Line | Table]:
    """The dual, the conjugate of each coupled term, and the way back."""
    parts = dual.parts
    held = dict.fromkeys(p.function.name for p in (*parts.squares, *parts.curves, *parts.blocks))
    lines: list[Line | Table] = [
        Line([
            "The rest of the model, ", _P, f" ({', '.join(held)}), is separable and strictly "
            "convex, so its conjugate P* is smooth. The Fenchel dual, in ",
            f"{dual.size:,} multipliers ", _Y, ", has the form f + g again:",
        ]),
        Table([("minimize", _DUAL)]),
        Line(["Its f is ", _SMOOTH, ", and its g has a block for each term of h:"]),
    ]  # fmt: skip
    for piece, block in zip(dual.rows[:_MAX_ITEMS], dual.g.blocks, strict=False):
        conjugate = block.function
        origin = ", taken out of g" * piece.is_in_g
        lines.append(Line([f"{piece.function.name} ({conjugate.size:,} rows{origin})"], 1))
        if is_zero(conjugate):
            lines.append(Line(["conjugate: zero, so these multipliers are free"], 2))
            continue
        lines += [
            Line([f"conjugate: {conjugate.name}, ", conjugate.formula], 2),
            Line(["prox: ", conjugate.prox_formula], 2),
        ]
    if (more := len(dual.rows) - _MAX_ITEMS) > 0:
        lines.append(Line([f"… and {more:,} more"], 1))
    if count := len(dual.flat):
        words = f"P has no curvature on {count} of the unknowns, as on an intercept. Each adds a "
        lines.append(Line([words + "linear equation to g, and is that equation's multiplier."]))
    back = ", and the two objectives add up to a bound on its error."
    return [*lines, Line(["Each ", _Y, " gives the point ", _POINT, back])]
