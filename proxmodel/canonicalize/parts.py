"""Cut a model into parts by the parameters that they depend on, and cache each part's terms.

A scalar parameter that multiplies a part is kept outside it, so a new penalty weight only
rescales the finished terms.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from proxmodel import linops
from proxmodel.canonicalize.contradictions import Contradiction, worst
from proxmodel.canonicalize.lower import Layout, Lowerer, not_finite
from proxmodel.canonicalize.merge import merge_terms
from proxmodel.canonicalize.reuse import with_old_maps
from proxmodel.canonicalize.rewrite import Dual, Piece, Rewriter
from proxmodel.canonicalize.weights import Weighted
from proxmodel.composite import Term
from proxmodel.errors import DataError
from proxmodel.expressions import Constraint, Expression, Parameter
from proxmodel.expressions.affine import full
from proxmodel.expressions.arithmetic import Add, Divide, Negate, Scaling
from proxmodel.expressions.data import probe
from proxmodel.functions import Piecewise
from proxmodel.linops import Array, LinOp
from proxmodel.linops.structural import unrepeated

_MAX_PARTS = 24  # beyond this, the cost of unmerged terms outweighs that of redoing work
_ROUNDING = 1e-12  # two sides that differ by less, relatively, were meant to be equal
Factor = tuple[Expression, int]  # a scalar with a parameter in it, and its exponent ±1


@dataclass(eq=False)
class Lowered:
    """A part as terms in x, before its factor is applied."""

    terms: list[Term]
    places: list[tuple[int, slice] | None]  # of each piece among the terms; None if it is void
    duals: list[Dual]
    linear: Array | None
    constant: float
    contradiction: Contradiction | None
    unmerged: Sequence[Term] = ()


@dataclass(eq=False)
class Part:
    """Π factors · Σ summands, subject to the constraints."""

    factors: Sequence[Factor] = ()
    parameters: Sequence[Parameter] = ()  # those inside the summands and constraints
    summands: list[Weighted] = field(default_factory=list)
    constraints: list[Constraint] = field(default_factory=list)
    is_plain: bool = True  # smooth terms get no new variables

    def __post_init__(self) -> None:
        self.rewriter = Rewriter({})
        self._stamp: Any = None
        self._lowerer: Lowerer | None = None
        self._lowered: Lowered | None = None
        self._is_stale = True

    def rewrite(self) -> float:
        """Bring `rewriter` up to date, and return the weight that its pieces still need."""
        factor = 1.0
        for node, exponent in self.factors:
            value = node.array().item()
            if not np.isfinite(value) or (value == 0 and exponent < 0):
                raise DataError(f"The objective is scaled by {node}, which is {value}.")
            factor *= value**exponent
        sign = float(np.sign(factor))
        stamp = sign, self.is_plain, [parameter.version for parameter in self.parameters]
        if stamp != self._stamp:
            rewriter = Rewriter(self.rewriter.auxiliaries, self.is_plain)
            rewriter.run([(node, sign * w) for node, w in self.summands], self.constraints)
            self.rewriter, self._stamp, self._is_stale = rewriter, stamp, True
        return abs(factor) or 1.0

    def lower(self, layout: Layout) -> Lowered:
        """Its merged terms."""
        previous, rewriter = self._lowerer, self.rewriter
        if (
            self._lowered is None
            or self._is_stale
            or previous is None
            or previous.layout is not layout
        ):
            lowerer = Lowerer(layout, rewriter.stand_ins, previous)
            roots = [argument for piece in rewriter.pieces for argument in piece.arguments]
            lowerer.prepare(roots + [node for node, _ in rewriter.linear])
            self._lowerer, self._lowered = lowerer, _lower(rewriter, lowerer, self._lowered)
            self._is_stale = False
        return self._lowered


def partition(objective: Expression, sign: int, constraints: Sequence[Constraint]) -> list[Part]:
    """The parts of sign · objective, subject to the constraints."""
    parts: dict[Any, Part] = {}

    def part(factors: Sequence[Factor], node: Expression) -> Part:
        inside = node.parameters() if node.parametric else []
        key = tuple((id(f), e) for f, e in factors), frozenset(map(id, inside))
        if key not in parts:
            parts[key] = Part(factors, inside)
        return parts[key]

    for node, weight, factors in _summands(objective, float(sign)):
        part(factors, node).summands.append((node, weight))
    for constraint in constraints:
        part((), constraint.expr).constraints.append(constraint)
    if len(parts) <= _MAX_PARTS:
        return list(parts.values())
    return _lumped(list(parts.values()))


def _lumped(parts: list[Part]) -> list[Part]:
    """The largest parts as they are, and all the others as one."""
    ranked = sorted(parts, key=lambda part: -len(part.summands) - len(part.constraints))
    kept, rest = ranked[: _MAX_PARTS // 4], Part()
    inside: dict[Parameter, None] = {}
    for part in ranked[len(kept) :]:
        for node, weight in part.summands:
            for factor, exponent in part.factors:
                node = node * factor if exponent > 0 else node / factor
            rest.summands.append((node, weight))
        rest.constraints += part.constraints
        inside |= dict.fromkeys(
            [*part.parameters, *(p for f, _ in part.factors for p in f.parameters())]
        )
    rest.parameters = list(inside)
    return [*kept, rest]


def _summands(root: Expression, sign: float) -> list[tuple[Expression, float, tuple[Factor, ...]]]:
    found, opened = [], set()
    pending: list[tuple[Expression, float, tuple[Factor, ...]]] = [(root, sign, ())]
    while pending:
        node, weight, factors = item = pending.pop()
        if not node.parametric or node.constant or node in opened:
            found.append(item)
        elif isinstance(node, Add):
            opened.add(node)
            pending += [(arg, weight, factors) for arg in reversed(node.args)]
        elif isinstance(node, Scaling):
            factor = node.factor
            if factor is None or not factor.parametric:
                pending.append((node.operand, weight * node.coefficient(), factors))
            else:
                number, more = _factorised(factor, -1 if isinstance(node, Divide) else 1)
                pending.append((node.operand, weight * number, factors + more))
        else:
            found.append(item)
    return found


def _factorised(scalar: Expression, exponent: int) -> tuple[float, tuple[Factor, ...]]:
    """scalar ** exponent as a number times factors, so that 2 * p and 3 * p share a part."""
    number, factors, pending = 1.0, [], [(scalar, exponent)]
    while pending:
        node, power = pending.pop()
        if isinstance(node, Negate):
            number = -number
            pending.append((node.args[0], power))
        elif isinstance(node, Scaling) and node.parametric:
            second = -power if isinstance(node, Divide) else power
            pending += [(node.args[0], power), (node.args[1], second)]
        elif node.parametric or not node.array().item():
            factors.append((node, power))
        else:
            number *= node.array().item() ** power
    return number, tuple(factors)


def _lower(rewriter: Rewriter, lowerer: Lowerer, old: Lowered | None) -> Lowered:
    terms: list[Term] = []
    kept: list[int] = []
    contradiction = Contradiction(rewriter.contradiction) if rewriter.contradiction else None
    for i, piece in enumerate(rewriter.pieces):
        if piece.is_rows:
            term, margin = _rows_term(piece, lowerer)
            if margin > _ROUNDING:
                reason = f"{piece.source} cannot hold, whatever the variables are"
                contradiction = worst(contradiction, Contradiction(reason, margin))
        else:
            term = Term(piece.function, *lowerer.affine(piece.arguments), (piece.source,))
        if term is not None:
            terms.append(term)
            kept.append(i)
    terms = with_old_maps(terms, old.unmerged) if old else terms
    merged, found = merge_terms(terms, old.terms if old else ())
    if not all(np.isfinite(unrepeated(term.offset)).all() for term in merged):
        raise not_finite(next(t.sources[0] for t in terms if not np.isfinite(t.offset).all()))
    places: list[tuple[int, slice] | None] = [None] * len(rewriter.pieces)
    for i, place in zip(kept, found, strict=True):
        places[i] = place
    linear, constant = _linear_term(rewriter.linear, lowerer)
    return Lowered(merged, places, rewriter.duals, linear, constant, contradiction, terms)


def _rows_term(piece: Piece, lowerer: Lowerer) -> tuple[Term | None, float]:
    """The term of affine rows, or None if they say nothing; and by what share they plainly fail."""
    function: Any = piece.function
    operator, offset = lowerer.affine(piece.arguments[:1])
    if len(piece.arguments) == 2:  # two sides that may be equal by construction
        other, shift = lowerer.affine(piece.arguments[1:])
        x = probe(operator.shape[1])
        if _difference(operator.matvec(x), other.matvec(x)) <= _ROUNDING:
            return None, _difference(offset, shift)
        operator, offset = linops.add([operator, linops.scaled(other, -1.0)]), offset - shift
    elif piece.arguments[0].constant:
        if np.isnan(offset).any():
            raise not_finite(piece.source)
        return None, _margin(piece.arguments[0], np.maximum(offset, function.lower - offset))
    infinite = np.isinf(unrepeated(offset))
    if infinite.any() and function.lower[0] < 0:
        if infinite.all() or (offset == np.inf).any():
            return None, np.inf if (offset == np.inf).any() else 0.0
        function = Piecewise.box(function.size, -np.inf, np.where(infinite, np.inf, 0.0))
        offset = np.where(infinite, 0.0, offset)
    return Term(function, operator, offset, (piece.source,)), 0.0


def _difference(a: Array, b: Array) -> float:
    """How far apart they are, relatively."""
    gap = float(np.abs(a - b).max())
    return gap and gap / float(np.maximum(np.abs(a), np.abs(b)).max())


def _margin(expr: Expression, excess: Array) -> float:
    """By what share of its terms a constraint between constants fails."""
    if not (failing := excess > 0).any():
        return 0.0
    sizes = np.zeros(expr.shape)
    for arg in expr.args if isinstance(expr, Add) else ():
        sizes = np.maximum(sizes, np.nan_to_num(np.abs(arg.array()), posinf=0.0))
    with np.errstate(divide="ignore"):
        return float((excess[failing] / sizes.ravel()[failing]).max())


def _linear_term(summands: Sequence[Weighted], lowerer: Lowerer) -> tuple[Array | None, float]:
    operators: list[LinOp] = []
    pulls, constant = [], 0.0
    for node, weights in summands:
        operator, offset = lowerer.affine([node])
        weights = full(weights, node.size)
        if not (np.isfinite(offset).all() and np.isfinite(weights).all()):
            raise not_finite(node)
        constant += float(weights @ offset)
        if not node.constant:
            operators.append(operator)
            pulls.append(weights)
    if not operators:
        return None, constant
    linear = linops.stack(operators).rmatvec(np.concatenate(pulls))
    return linear if linear.any() else None, constant
