"""The part of an objective whose rows are remote, in the form that the compiler expects."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from proxmodel.atoms.base import Atom
from proxmodel.canonicalize.form import SquaredNorm
from proxmodel.canonicalize.lower import Layout, not_finite
from proxmodel.canonicalize.parts import Lowered, Part
from proxmodel.composite import Term
from proxmodel.distributed.engine import no_traffic
from proxmodel.distributed.function import Member, RemoteSum
from proxmodel.distributed.loss import Loss, loss_of, survey
from proxmodel.distributed.recipe import is_sum, squared, stays_remote
from proxmodel.errors import UnsupportedError
from proxmodel.expressions import Constraint, Expression, Variable
from proxmodel.expressions.arithmetic import Add, Scaling
from proxmodel.expressions.base import builds
from proxmodel.expressions.leaves import trusted
from proxmodel.linops import Array, Gather

_RULE = "a sum over the rows of Dask data is added up on the workers, chunk by chunk"


class _Reader(Gather):
    """The entries of x that the workers read. Its cost includes theirs."""

    work = 0.0

    @property
    def cost(self) -> float:
        return self.work


@builds("remote part")
class RemotePart(Part):
    """The objective's sums over remote rows. `rest` is the remainder, which is in memory."""

    def __init__(self, cost: Expression, sign: int, constraints: Sequence[Constraint]) -> None:
        super().__init__()
        for constraint in constraints:
            if constraint.expr.remote:
                raise stays_remote(
                    f"The constraint {constraint} would need its rows on the client."
                )
        self.traffic, self._sign = no_traffic(), sign
        self.rest: Expression = trusted(0.0)
        self._sums: list[tuple[Expression, Expression]] = []  # each with its weight
        self._norms: list[tuple[Expression, Expression]] = []
        self._term: Term | None = None
        self._sort(cost)
        self.rewriter.rules[_RULE] = [node for node, _ in self._sums + self._norms if node.remote]

    def _sort(self, cost: Expression) -> None:
        pending: list[tuple[Expression, Expression]] = [(cost, trusted(1.0))]
        while pending:
            node, weight = pending.pop()
            if isinstance(node, Add) and node.remote:
                pending += [(arg, weight) for arg in reversed(node.args)]
            elif not node.remote:
                self.rest = self.rest + weight * node
            elif node.constant:
                self._sums.append((node, weight))
            elif isinstance(node, Scaling):
                args = [weight if arg is node.operand else _fixed(arg) for arg in node.args]
                pending.append((node.operand, node.rebuild(args)))
            elif isinstance(node, Atom) and node.is_square and squared(node.args[0]):
                self._sums.append((node.args[0], weight))  # the loss of a norm is its square
            elif is_sum(node):
                (self._norms if squared(node) else self._sums).append((node, weight))
            elif isinstance(node, Atom) and node.simplified:
                pending.append((node.simplified.expression, weight))
            else:
                raise stays_remote(f"{node} is not a sum over rows, so it would need them all.")

    def rewrite(self) -> float:
        return 1.0

    def _weight(self, weight: Expression) -> float:
        if not np.isfinite(value := weight.array().item()):
            raise not_finite(weight)
        return self._sign * value

    def lower(self, layout: Layout) -> Lowered:
        linear, constant = np.zeros(layout.size), 0.0
        weights: dict[Loss, float] = {}
        sources = []
        # A norm is served only as the whole objective, where half its square replaces it.
        halves = [(node, trusted(self._sign / 2)) for node, _ in self._norms]
        for node, weight in self._sums + halves:
            if node.constant:
                constant += self._weight(weight) * node.array().item()
                continue
            loss = loss_of(node)
            loss.traffic = self.traffic
            weights[loss] = weights.get(loss, 0.0) + loss.sign * self._weight(weight)
            sources.append(node)
        survey(list(weights), self.traffic)

        members = []
        for loss, factor in weights.items():
            entries = np.concatenate([_entries(item, layout) for item in loss.inputs])
            linear += np.bincount(entries, factor * loss.traits["linear"], layout.size)
            constant += factor * loss.traits["constant"]
            if loss.traits["terms"] and factor:
                members.append(Member(loss, factor, entries))
            elif loss.traits["limited"]:
                raise UnsupportedError(
                    f"{loss.name} has weight 0, which leaves its domain as a constraint on remote "
                    "rows. Drop the term, or give it a positive weight."
                )
        self._term = self._joined(members, layout.size, sources) if members else None
        terms = [] if self._term is None else [self._term]
        return Lowered(terms, [], [], linear if linear.any() else None, constant, None)

    def _joined(self, members: list[Member], size: int, sources: list[Expression]) -> Term:
        reader = _Reader(np.unique(np.concatenate([member.entries for member in members])), size)
        reader.work = sum(member.loss.traits["bytes"] / 8 for member in members)
        members = [m._replace(entries=np.searchsorted(reader.index, m.entries)) for m in members]
        function = RemoteSum(reader.shape[0], members, self.traffic)
        return Term(function, reader, np.zeros(function.size), sources)

    def lone_norm(
        self, terms: Sequence[Term], linear: Array | None, constant: float
    ) -> SquaredNorm | None:
        """The record that a remote norm was squared. It must be all that is minimised."""
        if not self._norms:
            return None
        node, weight = self._norms[0]
        costs = sum(not term.function.is_indicator for term in terms)
        others = len(self._norms) > 1 or any(not node.constant for node, _ in self._sums)
        if others or costs > 1 or linear is not None or self._term is None:
            raise stays_remote(
                f"{node} is not smooth, and is not the whole objective. Square it if you can."
            )
        return SquaredNorm(self._term, self._weight(weight), constant)


def _fixed(factor: Expression) -> Expression:
    """A weight with no remote data in it. Such a one, as sum(w), is worked out once."""
    if factor.remote and factor.parametric:
        raise stays_remote(f"The weight {factor} mixes a parameter with remote rows.")
    return trusted(factor.array()) if factor.remote else factor


def _entries(item: Expression, layout: Layout) -> Array:
    """Where a variable, or a slice of one, is in x."""
    if isinstance(item, Variable):
        return np.arange(layout.slices[item].start, layout.slices[item].stop)
    (variable,) = item.variables()
    return layout.slices[variable].start + np.ravel(item.numeric(variable.positions))
