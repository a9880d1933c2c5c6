"""How to read CVXPY's affine operations. The rule of each atom is in that atom's file."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from proxmodel.atoms.reading import (
    SPELLED_AS_NEGATIVES,
    SPELLED_AS_SUMS,
    along_axis,
    entrywise,
    operands,
    plain,
)
from proxmodel.expressions import Expression, matmul, rearrange, reductions
from proxmodel.expressions.affine import Affine
from proxmodel.expressions.arithmetic import Multiply
from proxmodel.expressions.base import NONNEG, NONPOS
from proxmodel.expressions.foreign import RULES, Rule
from proxmodel.expressions.rearrange import broadcast_to, reshape
from proxmodel.linops import Gather, LinOp


class Signed(Affine):
    """An expression, with a sign that CVXPY vouches for."""

    title = "signed"

    def __init__(self, x: Expression, signs: int) -> None:
        self.options = {"signs": signs}
        super().__init__((x,), x.shape)

    def numeric(self, *values: Any) -> Any:
        return values[0]

    def linear_map(self, values: Sequence[Any]) -> LinOp:
        return Gather.identity(self.size)

    def derive_signs(self) -> int:
        return self.options["signs"] | self.args[0].signs

    def show(self, printer: Any) -> str:
        return printer.bracket(printer(self.args[0]))

    def to_cvxpy(self, cp: Any, args: Sequence[Any]) -> Any:
        return args[0]


def _promote(node: Any, x: Expression) -> Expression:
    return broadcast_to(reshape(x, ()) if x.shape else x, node.shape)


def _add(node: Any, *args: Expression) -> Expression:
    terms: list[Expression] = []
    for term in operands(args, node.shape):
        joined = _read_back(SPELLED_AS_SUMS, terms[-1], term) if terms else None
        if joined is None:
            terms.append(term)
        else:
            terms[-1] = joined
    # Starting from a term of full shape, every partial sum broadcasts without ambiguity.
    first = next(i for i, term in enumerate(terms) if term.shape == node.shape)
    return sum(terms[:first] + terms[first + 1 :], start=terms[first])


def _negate(node: Any, x: Expression) -> Expression:
    if isinstance(x, broadcast_to):
        return broadcast_to(-x.args[0], x.shape)
    atom = _read_back(SPELLED_AS_NEGATIVES, x)
    return -x if atom is None else atom


def _read_back(spellings: Sequence[Rule], *args: Expression) -> Expression | None:
    return next((atom for spelling in spellings if (atom := spelling(*args)) is not None), None)


def _hstack(node: Any, *args: Expression) -> Expression:
    """CVXPY makes each scalar a vector first, which hides it from the rules for nested atoms."""
    return rearrange.hstack(
        a.args[0] if isinstance(a, reshape) and a.shape == (1,) and not a.args[0].shape else a
        for a in args
    )


def _product(node: Any, a: Expression, b: Expression) -> Expression:
    return a @ b if a.shape and b.shape else a * b


_RULES: dict[str, Rule] = {
    "AddExpression": _add,
    "NegExpression": _negate,
    "MulExpression": _product,
    "multiply": entrywise(Multiply),
    "DivExpression": entrywise(lambda a, b: a / b),
    "Promote": _promote,
    "broadcast_to": lambda node, x: broadcast_to(x, node.shape),
    "index": lambda node, x: x[node.get_data()[-1]],
    "special_index": lambda node, x: x[node.key],
    "reshape": lambda node, x: x if x.shape == node.shape else reshape(x, node.shape, node.order),
    "transpose": lambda node, x: rearrange.Transpose(x, node.axes),
    "Hstack": _hstack,
    "Vstack": lambda node, *args: rearrange.vstack(args),
    "Concatenate": lambda node, *args: rearrange.concatenate(args, node.axis),
    "Sum": along_axis(reductions.Sum),
    "cumsum": lambda node, x: reductions.cumsum(x, node.axis),
    "convolve": plain(reductions.convolve),
    "kron": plain(matmul.kron),
    "nonneg_wrap": lambda node, x: Signed(x, NONNEG),
    "nonpos_wrap": lambda node, x: Signed(x, NONPOS),
}
RULES.update(_RULES | RULES)
