"""For each class of CVXPY's expressions, how to build ours from its translated arguments.

CVXPY spells out some atoms in others as it builds a model. The rules read those back, so the
canonicalizer sees what it would have seen had the model been written here.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from proxmodel.atoms import entropy, exponential, norms, order, piecewise, spectral
from proxmodel.atoms.huber import huber
from proxmodel.atoms.indicators import Indicator
from proxmodel.atoms.piecewise import maximum, minimum, neg, pos, scalene
from proxmodel.atoms.power import power, sum_squares
from proxmodel.atoms.quadratic import psd_wrap, quad_form, quad_over_lin
from proxmodel.expressions import Constant, Expression, matmul, rearrange, reductions
from proxmodel.expressions.affine import Affine
from proxmodel.expressions.arithmetic import Multiply
from proxmodel.expressions.base import NONNEG, NONPOS, Shape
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


def operands(args: Sequence[Expression], shape: Shape) -> list[Expression]:
    """The arguments of an entrywise operation, with scalars as scalars again."""
    bare = [a.args[0] if isinstance(a, broadcast_to) and not a.args[0].shape else a for a in args]
    if not any(arg.shape == shape for arg in bare):
        # CVXPY lets a flat vector meet a column, which we only do when told to.
        return [broadcast_to(a, shape) if a.shape not in ((), shape) else a for a in args]
    return bare


def _is_number(x: Expression, number: float) -> bool:
    return isinstance(x, Constant) and not x.shape and x.array() == number


def _promote(node: Any, x: Expression) -> Expression:
    return broadcast_to(reshape(x, ()) if x.shape else x, node.shape)


def _add(node: Any, *args: Expression) -> Expression:
    terms: list[Expression] = []
    for term in operands(args, node.shape):
        joined = _as_scalene(terms[-1], term) if terms else None
        if joined is None:
            terms.append(term)
        else:
            terms[-1] = joined
    # Starting from a term of full shape, every partial sum broadcasts without ambiguity.
    first = next(i for i, term in enumerate(terms) if term.shape == node.shape)
    return sum(terms[:first] + terms[first + 1 :], start=terms[first])


def _as_scalene(a: Expression, b: Expression) -> Expression | None:
    """α pos(x) + β neg(x) as one atom, which reads x once."""
    if type(a) is Multiply and type(b) is Multiply:
        (alpha, above), (beta, below) = a.args, b.args
        if isinstance(above, pos) and isinstance(below, neg) and above.args[0] is below.args[0]:
            return scalene(above.args[0], alpha, beta)
    return None


def _negate(node: Any, x: Expression) -> Expression:
    if isinstance(x, broadcast_to):
        return broadcast_to(-x.args[0], x.shape)
    if isinstance(x, minimum) and len(x.args) == 2 and _is_number(x.args[1], 0):
        return neg(x.args[0])
    return -x


def _hstack(node: Any, *args: Expression) -> Expression:
    """CVXPY makes each scalar a vector first, which hides it from the rules for nested atoms."""
    return rearrange.hstack(
        a.args[0] if isinstance(a, reshape) and a.shape == (1,) and not a.args[0].shape else a
        for a in args
    )


def _maximum(*args: Expression) -> Expression:
    return pos(args[0]) if len(args) == 2 and _is_number(args[1], 0) else maximum(*args)


def _quad_over_lin(node: Any, x: Expression, y: Expression) -> Expression:
    if _is_number(y, 1):
        return sum_squares(x, node.axis, node.keepdims)
    return quad_over_lin(x, y, node.axis, node.keepdims)


def _product(node: Any, a: Expression, b: Expression) -> Expression:
    return a @ b if a.shape and b.shape else a * b


def _plain(build: Rule) -> Rule:
    return lambda node, *args: build(*args)


def _entrywise(build: Rule) -> Rule:
    return lambda node, *args: build(*operands(args, node.shape))


def _along_axis(build: Rule) -> Rule:
    return lambda node, x: build(x, node.axis if x.shape else None, node.keepdims)


def _same(node: Any, x: Expression) -> Expression:
    return x


_RULES: dict[str, Rule] = {
    "AddExpression": _add,
    "NegExpression": _negate,
    "MulExpression": _product,
    "multiply": _entrywise(Multiply),
    "DivExpression": _entrywise(lambda a, b: a / b),
    "Promote": _promote,
    "broadcast_to": lambda node, x: broadcast_to(x, node.shape),
    "index": lambda node, x: x[node.get_data()[-1]],
    "special_index": lambda node, x: x[node.key],
    "reshape": lambda node, x: x if x.shape == node.shape else reshape(x, node.shape, node.order),
    "transpose": lambda node, x: rearrange.Transpose(x, node.axes),
    "Hstack": _hstack,
    "Vstack": lambda node, *args: rearrange.vstack(args),
    "Concatenate": lambda node, *args: rearrange.concatenate(args, node.axis),
    "diag_vec": lambda node, x: rearrange.diag(x, node.k),
    "diag_mat": lambda node, x: rearrange.diag(x, node.k),
    "upper_tri": _plain(rearrange.upper_tri),
    "Trace": _plain(reductions.trace),
    "Sum": _along_axis(reductions.Sum),
    "cumsum": lambda node, x: reductions.cumsum(x, node.axis),
    "convolve": _plain(reductions.convolve),
    "conv": lambda node, a, b: reductions.convolve(rearrange.vec(a), rearrange.vec(b)),
    "kron": _plain(matmul.kron),
    "conj": _same,
    "symmetric_wrap": _same,
    "hermitian_wrap": _same,
    "skew_symmetric_wrap": _same,
    "psd_wrap": _plain(psd_wrap),
    "nsd_wrap": lambda node, x: -psd_wrap(-x),
    "nonneg_wrap": lambda node, x: Signed(x, NONNEG),
    "nonpos_wrap": lambda node, x: Signed(x, NONPOS),
    "abs": _plain(piecewise.Abs),
    "maximum": _entrywise(_maximum),
    "minimum": _entrywise(minimum),
    "huber": _plain(huber),
    "exp": _plain(exponential.exp),
    "log": _plain(exponential.log),
    "log1p": _plain(exponential.log1p),
    "logistic": _plain(exponential.logistic),
    "log_sum_exp": _along_axis(exponential.log_sum_exp),
    "entr": _plain(entropy.entr),
    "rel_entr": _entrywise(entropy.rel_entr),
    "kl_div": _entrywise(entropy.kl_div),
    "Power": _plain(power),
    "Pnorm": lambda node, x: norms.pnorm(x, float(node.p), node.axis, node.keepdims),
    "norm1": _along_axis(norms.norm1),
    "norm_inf": _along_axis(norms.norm_inf),
    "quad_over_lin": _quad_over_lin,
    "QuadForm": _plain(quad_form),
    "max": _along_axis(order.Max),
    "min": _along_axis(order.Min),
    "sum_largest": lambda node, x: order.sum_largest(x, node.k, node.axis, node.keepdims),
    "dotsort": _plain(order.dotsort),
    "normNuc": _plain(spectral.normNuc),
    "sigma_max": _plain(spectral.sigma_max),
    "lambda_max": _plain(spectral.lambda_max),
    "log_det": _plain(spectral.log_det),
    "indicator": lambda node, *groups: Indicator([c for group in groups for c in group]),
}
RULES.update(_RULES | RULES)
