"""Rewrite objective terms and constraints as a sum of functions of affine expressions.

Where an atom stands inside another and no rule removes it, a new variable t stands in for it,
with the constraint atom <= t. The rules of convexity make that exact.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from proxmodel.atoms.base import Atom, Entrywise, Limit
from proxmodel.atoms.cone import Cone
from proxmodel.atoms.graph import hidden_in
from proxmodel.atoms.indicators import Indicator
from proxmodel.atoms.symmetry import Symmetry
from proxmodel.canonicalize.compose import composed
from proxmodel.canonicalize.isolate import Isolated, isolate
from proxmodel.canonicalize.lifting import is_minimax, long_running_sums, steps_of
from proxmodel.canonicalize.lower import require_finite
from proxmodel.canonicalize.weights import Weighted, distribute
from proxmodel.composite import Function
from proxmodel.errors import DataError, UnsupportedError
from proxmodel.expressions import Constraint, Expression, Variable
from proxmodel.expressions.affine import Weights
from proxmodel.expressions.base import NONNEG, NONPOS
from proxmodel.expressions.constraints import Inequality, Semidefinite
from proxmodel.expressions.leaves import trusted
from proxmodel.expressions.rearrange import Stack, take
from proxmodel.expressions.traverse import post_order
from proxmodel.functions import Piecewise, SemidefiniteCone, epigraph
from proxmodel.linops import Array

Rules = dict[str, list[Any]]  # where each rule was applied


class Piece(NamedTuple):
    """function(arguments), with the arguments flattened and joined."""

    function: Function
    arguments: Sequence[Expression]
    source: Any
    is_rows: bool = False  # the function is the box of `argument <= 0` or `argument == 0`


@dataclass(eq=False)
class Dual:
    """How to find the dual of one constraint, from a piece or from its children's duals."""

    size: int
    target: Constraint | Dual | None  # the user's constraint, or the parent that it adds to
    owners: Array | None = None  # the parent's entry for each of its own
    scale: Weights = 1.0  # the constraint was divided by this
    piece: int | None = None
    read: Callable[[Array], Array] = np.positive  # from the piece's subgradient


class Rewriter:
    """Collects the pieces of some objective terms and constraints."""

    def __init__(self, reusable: Mapping[Expression, Variable], is_plain: bool = True) -> None:
        """Unless `is_plain`, running sums get new variables in smooth terms too."""
        self.pieces: list[Piece] = []
        self.linear: list[Weighted] = []
        self.duals: list[Dual] = []  # parents come before their children
        self.stand_ins: dict[Expression, Expression] = {}
        self.auxiliaries: dict[Expression, Variable] = {}
        self.rules: Rules = {}
        self.contradiction: str | None = None
        self._reusable, self._is_plain = reusable, is_plain
        self._seen: set[Expression] = set()  # nodes whose atoms have stand-ins
        self._implied: set[Expression] = set()  # atoms whose implied constraints are in
        self._definite: set[Expression] = set()  # matrices that a log_det in the objective has
        self._queue: deque[Callable[[], None]] = deque()  # in place of recursion

    def run(self, summands: Iterable[Weighted], constraints: Iterable[Constraint]) -> None:
        """Rewrite Σ summands, subject to the constraints."""
        self._add(summands, None)
        self._require(constraints, None)
        while self._queue:
            self._queue.popleft()()
        self._replace_running_sums()

    def _later(self, step: Callable[..., None], *args: Any) -> None:
        self._queue.append(partial(step, *args))

    def _note(self, rule: str | None, source: Any) -> None:
        if rule:
            self.rules.setdefault(rule, []).append(source)

    def _emit(self, piece: Piece) -> int:
        for argument in piece.arguments:
            if not argument.linear:
                self._stand_in_below(argument, piece.source)
        self.pieces.append(piece)
        return len(self.pieces) - 1

    # The objective

    def _add(self, summands: Iterable[Weighted], source: Any) -> None:
        for node, weights in distribute(summands):
            if node.linear:
                self.linear.append((node, weights))
            else:
                assert isinstance(node, Atom)
                self._add_atom(node, weights, node if source is None else source)

    def _add_atom(self, atom: Atom, weights: Weights, source: Any) -> None:
        if (rewrite := atom.summands) is not None:
            self._note(rewrite.rule, source)
            self._later(self._add, [(rewrite.expression, weights)], source)
            return
        self._admit(atom, source)
        if isinstance(atom, Indicator):
            return
        if atom.keeps_definite:
            self._definite.add(atom.args[0])
        convex = -weights if atom.bend == -1 else weights
        least, most = (
            (convex, convex) if isinstance(convex, float) else (convex.min(), convex.max())
        )
        if not 0 <= least <= most < np.inf:
            raise DataError(f"{source} has a weight that is not finite or has the wrong sign.")
        if most == 0:
            self._keep_domain(atom, source)
        elif least == 0 and isinstance(atom, Entrywise) and atom.has_domain:
            # An entry with no weight may rest on the edge of the domain, as in 0 · log 0.
            live, idle = np.flatnonzero(convex), np.flatnonzero(convex == 0)
            parts = [atom.applied_to(take(atom.args[0], entries)) for entries in (live, idle)]
            self._later(self._add, [(parts[0], weights[live]), (parts[1], 0.0)], source)
        elif all(argument.linear for argument in atom.arguments) and not is_minimax(atom):
            self.pieces.append(Piece(atom.function(convex), atom.arguments, source))
        elif (smooth := composed(atom, function := atom.function(convex))) is not None:
            self._note("a smooth function of smooth functions is smooth", source)
            self.pieces.append(Piece(*smooth, source))
        elif not function.is_smooth and type(atom).limits is not Atom.limits:
            self._stand_in_below(atom, source)
            self.linear.append((atom, weights))
        else:
            self._emit(Piece(function, atom.arguments, source))

    def _keep_domain(self, atom: Atom, source: Any) -> None:
        domain = atom.function(1.0).domain()
        if domain is not None:
            self._emit(Piece(domain, atom.arguments, source))
        else:
            self._later(self._add, [(arg, 0.0) for arg in atom.arguments if not arg.linear], source)

    # Nested atoms

    def _stand_in_below(self, root: Expression, source: Any) -> None:
        for node in post_order([root], self._unvisited):
            if node.linear or node in self._seen:
                continue
            self._seen.add(node)
            if isinstance(node, Indicator):
                self._admit(node, source)
                self.stand_ins[node] = trusted(0.0)
            elif isinstance(node, Atom) and node.simplified:
                self._note(node.simplified.rule, source)
                self.stand_ins[node] = node.simplified.expression
            elif isinstance(node, Atom):
                self._note("a new variable t stands for a nested atom, with atom <= t", node)
                t = self._auxiliary(node)
                self.stand_ins[node] = -t if node.bend == -1 else t
                self._later(self._limit_atom, node, t, self._dual(node.size, None), node)

    def _auxiliary(self, node: Expression) -> Variable:
        t = self._reusable.get(node)
        self.auxiliaries[node] = Variable(node.shape, f"t_{node.title}") if t is None else t
        return self.auxiliaries[node]

    def _replace_running_sums(self) -> None:
        rough, smooth = list[Expression](), list[Expression]()
        for piece in self.pieces:
            (smooth if piece.function.is_smooth else rough).extend(piece.arguments)
        for node in long_running_sums(rough, () if self._is_plain else smooth):
            self._note("a new variable t stands for a running sum, with fixed steps", node)
            t = self.stand_ins[node] = self._auxiliary(node)
            excess = steps_of(t, node.options["axis"]) - node.args[0]
            self._emit(Piece(Piecewise.box(node.size, 0, 0), [excess], node, True))

    def _unvisited(self, node: Expression) -> Sequence[Expression]:
        if node.linear or node in self._seen:
            return ()
        if isinstance(node, Atom):
            return (node.simplified.expression,) if node.simplified else ()
        return node.args

    # Constraints

    def _dual(self, size: int, target: Any, owners: Array | None = None) -> Dual:
        self.duals.append(Dual(size, target, owners))
        return self.duals[-1]

    def _admit(self, atom: Atom, source: Any) -> None:
        """Check the atom's settings, and add the constraints that come with it."""
        if atom.arity is not None:
            for setting in atom.args[atom.arity :]:
                require_finite(setting, setting.matrix(), source)
        if (implied := atom.implied()) and atom not in self._implied:
            self._implied.add(atom)
            self.auxiliaries |= {variable: variable for variable in hidden_in(implied)}
            self._later(self._require, implied, None if isinstance(atom, Indicator) else source)

    def _require(self, constraints: Iterable[Constraint], implied_by: Any) -> None:
        for constraint in constraints:
            source = constraint if implied_by is None else implied_by
            excess = constraint.expr
            dual = self._dual(excess.size, constraint)
            if not excess.size:
                continue
            if isinstance(constraint, Inequality):
                self._limit(excess, dual, source)
            elif isinstance(constraint, Cone):
                piece = Piece(constraint.function(), constraint.arguments, source)
                dual.piece, dual.read = self._emit(piece), np.negative
            elif isinstance(constraint, Semidefinite):
                if self._is_implied_by_log_det(constraint):
                    self._note("log_det in the objective keeps its matrix definite already", source)
                    continue
                for matrix, owners in constraint.matrices():
                    own = dual if owners is None else self._dual(matrix.size, dual, owners)
                    cone = SemidefiniteCone(matrix.shape[0])
                    own.piece, own.read = self._emit(Piece(cone, [matrix], source)), np.negative
            else:
                sides = constraint.args if isinstance(constraint, Symmetry) else [excess]
                dual.piece = self._emit(
                    Piece(Piecewise.box(excess.size, 0, 0), sides, source, True)
                )

    def _is_implied_by_log_det(self, constraint: Semidefinite) -> bool:
        greater, lesser = constraint.args
        return greater in self._definite and lesser.constant and not lesser.array().any()

    def _rows(self, excess: Expression, dual: Dual, source: Any) -> None:
        box = Piecewise.box(excess.size, -np.inf, 0.0)
        dual.piece = self._emit(Piece(box, [excess], source, True))

    def _limit(self, excess: Expression, dual: Dual, source: Any) -> None:
        """excess <= 0."""
        if not excess.size:
            return
        if excess.linear:
            self._rows(excess, dual, source)
            return
        rules: list[str] = []
        isolated = isolate(excess, rules)
        for rule in rules:
            self._note(rule, source)
        core, sign, bound, dual.scale = isolated
        if isinstance(core, Atom) and core.bend == sign and not core.constant:
            self._limit_atom(core, bound, dual, source)
        elif isinstance(core, Stack) and not core.linear:
            self._split(_stack_limits(core, isolated), dual, source)
        else:
            self._rows((core if sign > 0 else -core) - bound, dual, source)

    def _split(self, limits: Iterable[Limit], parent: Dual, source: Any) -> None:
        for excess, owners in limits:
            self._later(self._limit, excess, self._dual(excess.size, parent, owners), source)

    def _limit_atom(self, atom: Atom, bound: Expression, dual: Dual, source: Any) -> None:
        """The convex version of the atom <= bound."""
        self._admit(atom, source)
        if bound.constant:
            level = np.ravel(bound.array())
            if not np.isfinite(level).all():
                self._rows((atom if atom.bend == 1 else -atom) - bound, dual, source)
                return
            if level.min() < 0 and atom.signs & (NONNEG if atom.bend == 1 else NONPOS):
                self.contradiction = f"{source} cannot hold, whatever the variables are"
                return
            if (indicator := atom.sublevel(level)) is not None:
                self._note("an atom with a constant bound is a set with a projection", source)
                dual.piece = self._emit(Piece(indicator, atom.arguments, source))
                dual.read = partial(atom.multiplier, bound=level)
                return
        if (limits := atom.limits(bound)) is not None:
            self._split(limits, dual, source)
            return
        function = atom.entries_function()
        if not function.has_prox:
            raise UnsupportedError(
                f"{atom} has no prox, so it can only be a term of the objective, "
                "or stand inside a smooth atom there."
            )
        self._note("atom <= affine is the atom's epigraph, which has a projection", source)
        dual.piece = self._emit(Piece(epigraph(function), [*atom.arguments, bound], source))
        dual.read = partial(_last_negated, count=atom.size)


def _stack_limits(stack: Stack, isolated: Isolated) -> list[Limit]:
    return [
        Limit(
            (arg if isolated.sign > 0 else -arg) - take(isolated.bound, at.reshape(arg.shape)), at
        )
        for arg, at in zip(stack.args, stack.places(), strict=True)
    ]


def _last_negated(y: Array, count: int) -> Array:
    return -y[-count:]
