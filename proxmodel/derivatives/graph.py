"""A model as a list of sites: the places where its graph is not affine."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from proxmodel.atoms.base import Atom, Reduction
from proxmodel.atoms.cone import Cone
from proxmodel.atoms.indicators import Indicator
from proxmodel.composite import Function
from proxmodel.errors import UnsupportedError
from proxmodel.expressions import Constraint, Expression, Variable
from proxmodel.expressions.constraints import Inequality, Semidefinite
from proxmodel.expressions.leaves import trusted
from proxmodel.expressions.rearrange import hstack, reshape
from proxmodel.expressions.traverse import post_order
from proxmodel.functions import Piecewise, SemidefiniteCone
from proxmodel.linops import Array


@dataclass(frozen=True, eq=False)
class Site:
    """φ(argument): the convex version of an atom, or a constraint if `atom` is None."""

    function: Function
    argument: Expression  # flat
    atom: Atom | None = None
    constraint: Constraint | None = None

    @classmethod
    def of_atom(cls, atom: Atom) -> Site:
        """The atom's site, with unit weights."""
        parts = [flat(argument) for argument in atom.arguments]
        return cls(atom.entries_function(), parts[0] if len(parts) == 1 else hstack(parts), atom)

    @classmethod
    def of_constraint(cls, constraint: Constraint) -> list[Site]:
        """The indicator of the constraint, or one for each matrix of a batch."""
        excess = constraint.expr
        if isinstance(constraint, Cone):
            return [cls(constraint.function(), constraint.args[0], None, constraint)]
        if isinstance(constraint, Semidefinite):
            return [cls(SemidefiniteCone(m.shape[0]), flat(m)) for m, _ in constraint.matrices()]
        lower = -np.inf if isinstance(constraint, Inequality) else 0.0
        return [cls(Piecewise.box(excess.size, lower, 0.0), flat(excess), None, constraint)]

    @property
    def settings(self) -> dict[Any, Expression]:
        """The constants of φ that hold a parameter, such as the M of `huber`, by their places."""
        found: dict[Any, Any] = (
            self.constraint.settings if isinstance(self.constraint, Cone) else {}
        )
        if self.atom is not None and self.atom.arity is not None:
            found = dict(list(enumerate(self.atom.args))[self.atom.arity :])
        return {place: s for place, s in found.items() if getattr(s, "parametric", False)}

    def function_with(self, place: Any, value: Array) -> Function:
        """φ with another value for one of its settings."""
        setting = trusted(value[()])
        if isinstance(cone := self.constraint, Cone):
            constructor: Any = type(cone)
            return constructor(*cone.parts, **cone.settings | {place: setting}).function()
        assert self.atom is not None
        twin: Any = self.atom.rebuild(
            [*self.atom.args[:place], setting, *self.atom.args[place + 1 :]]
        )
        return twin.entries_function()

    @cached_property
    def blocks(self) -> Array:
        """For each entry of the argument, its block of φ."""
        labels = self.function.labels
        return np.arange(self.function.size) if labels is None else labels

    @cached_property
    def owners(self) -> Array:
        """For each block of φ, the entry of the atom that it adds to. `norm1` has many to one."""
        count = int(self.blocks.max()) + 1
        if self.atom is None or count == self.atom.size:
            return np.arange(count)
        owners = np.zeros(count, np.intp)
        if isinstance(self.atom, Reduction):
            owners[self.blocks] = self.atom.blocks
        return owners

    def heights(self, z: Array, function: Function | None = None) -> Array:
        """The convex version of the atom at z, with φ or another `function` in its place."""
        values = (function or self.function).values(z)
        return np.bincount(self.owners, np.nan_to_num(values, posinf=0.0))


class Graph:
    """The variables and sites of minimising `cost` subject to the constraints."""

    def __init__(self, cost: Expression, constraints: Iterable[Constraint]) -> None:
        self.cost = cost
        self.definitions: dict[Expression, Expression] = {}  # of atoms that are short for others
        self.variables: list[Variable] = []
        self.atoms: dict[Expression, Site] = {}  # each after the atoms inside it
        self.constraints: list[Site] = []
        self._seen: set[Expression] = set()
        self._pending = list(dict.fromkeys(constraints))
        self._visit(cost)
        for constraint in self._pending:  # which grows, as atoms and variables bring their own
            if constraint.size and not constraint.expr.constant:
                self.constraints += Site.of_constraint(constraint)
                self._visit(constraint.expr)

    @property
    def sites(self) -> list[Site]:
        """The atoms' sites, and then the constraints'."""
        return [*self.atoms.values(), *self.constraints]

    def sites_in(self, roots: Iterable[Expression]) -> list[Site]:
        """The sites of the atoms that these expressions hold directly, in the order of `atoms`."""
        found = set(post_order(roots, self._below))
        return [site for atom, site in self.atoms.items() if atom in found]

    def _below(self, node: Expression) -> Sequence[Expression]:
        if node in self.definitions:
            return (self.definitions[node],)
        return () if node.linear or node in self.atoms else node.args

    def _visit(self, root: Expression) -> None:
        for node in post_order([root], self._unseen):
            if node in self._seen or node.constant or not node.size:
                continue
            self._seen.add(node)
            if isinstance(node, Variable):
                self.variables.append(node)
                self._pending += node.domain
            elif isinstance(node, Atom) and node.simplified:
                self.definitions[node] = node.simplified.expression
                _require_kept(node, [node.simplified.expression])
            elif isinstance(node, Atom):
                self._pending += (implied := node.implied())
                if isinstance(node, Indicator):
                    _require_kept(node, [constraint.expr for constraint in implied])
                    self.definitions[node] = trusted(0.0)
                else:
                    self.atoms[node] = Site.of_atom(node)

    def _unseen(self, node: Expression) -> Sequence[Expression]:
        if node in self._seen or node.constant or isinstance(node, Indicator):
            return ()
        if isinstance(node, Atom):
            return (node.simplified.expression,) if node.simplified else node.arguments
        return node.args


def _require_kept(atom: Atom, definition: Sequence[Expression]) -> None:
    """Refuse an atom whose definition holds a parameter's value, and not the parameter."""
    if atom.parametric:
        kept = set(post_order(definition))
        for parameter in atom.parameters():
            if parameter not in kept:
                raise UnsupportedError(f"{atom} cannot be differentiated in {parameter}.")


def flat(expression: Expression) -> Expression:
    """Its entries row by row."""
    return expression if expression.ndim == 1 else shaped(expression, (expression.size,))


def shaped(expression: Expression, shape: tuple[int, ...]) -> Expression:
    """The inverse of `flat`."""
    return expression if expression.shape == shape else reshape(expression, shape, "C")


def totals(labels: Array, weights: Array, vector: Expression) -> Expression:
    """The sum of weights ∘ vector over the entries with each label; a scalar if they have one."""
    count = int(labels.max()) + 1
    if count == 1:
        return trusted(weights) @ vector
    pointers = np.arange(len(labels) + 1)
    return trusted(sp.csc_array((weights, labels, pointers), shape=(count, len(labels)))) @ vector
