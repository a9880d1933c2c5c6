"""The canonicalizer's driver. It redoes only the work that a changed parameter touches."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any

from proxmodel.atoms.indicators import Indicator, flatten_constraints
from proxmodel.canonicalize.form import Form, SquaredNorm, describe
from proxmodel.canonicalize.lower import Layout
from proxmodel.canonicalize.notes import Note
from proxmodel.canonicalize.parts import Part, partition
from proxmodel.canonicalize.split import assemble
from proxmodel.composite import Term
from proxmodel.errors import DataError
from proxmodel.expressions import Constant, Objective, Parameter, Variable
from proxmodel.expressions.base import build
from proxmodel.expressions.data import is_unchanged
from proxmodel.expressions.traverse import post_order
from proxmodel.functions import GroupNorm, Squares
from proxmodel.linops import Array


class Compiler:
    """Turns an objective and constraints into a `Form`."""

    def __init__(
        self, objective: Objective, constraints: Iterable[Any], keep_values: bool = False
    ) -> None:
        """`keep_values` forbids the rewrite that keeps only the minimisers, as a prox must."""
        self._keep_values = keep_values
        self.checks_data = True  # off only while no user code can run between solves
        self.objective, self.constraints = objective, flatten_constraints(constraints)
        self._parts: list[Part] | None = None
        self._layout = Layout(())
        self._form: Form | None = None
        self._versions: list[int] = []
        self._remote: Any = None  # the part of the objective whose rows are on Dask's workers

    def __reduce__(self) -> Any:
        return Compiler, (self.objective, self.constraints, self._keep_values)  # without caches

    def compile(self) -> Form:
        """The form at the parameters' present values."""
        if self._parts is None:
            self._parts = self._analyse()
        self._check_data()
        versions = [parameter.version for parameter in self._parameters]
        if self._form is None or versions != self._versions:
            self._form, self._versions = self._build(self._parts), versions
        return self._form

    def traffic(self) -> dict[str, int]:
        """The round trips to Dask's workers so far, and their bytes; empty without Dask data."""
        return {} if self._remote is None else dict(self._remote.traffic)

    def _analyse(self) -> list[Part]:
        self.objective.check()
        constraints = list(dict.fromkeys(self.constraints))
        for constraint in constraints:
            constraint.check()
        roots = [self.objective.expr, *[side for c in constraints for side in c.args]]
        nodes = post_order(roots)
        leaves = [node for node in nodes if not node.args]
        self._has_duals = bool(constraints) or any(isinstance(n, Indicator) for n in nodes)
        self._variables = [leaf for leaf in leaves if isinstance(leaf, Variable)]
        declared = [constraint for variable in self._variables for constraint in variable.domain]
        if declared:
            leaves = list(dict.fromkeys(leaves + post_order([c.expr for c in declared])))
        self._parameters = [leaf for leaf in leaves if isinstance(leaf, Parameter)]
        self._borrowed = [
            leaf
            for leaf in leaves
            if isinstance(leaf, Constant) and leaf.data.fingerprint is not None
        ]
        cost, sign, constraints = self.objective.expr, self.objective.sign, constraints + declared
        if not any(leaf.remote for leaf in leaves):
            return partition(cost, sign, constraints)
        self._remote = build("remote part", cost, sign, constraints)
        return [self._remote, *partition(self._remote.rest, sign, constraints)]

    def _check_data(self) -> None:
        for parameter in self._parameters:
            parameter.refresh()
            if parameter.data is None:
                raise DataError(f"The parameter {parameter} has no value. Set its .value first.")
            if not is_unchanged(parameter.data):
                raise DataError(
                    f"The matrix given to {parameter} was edited in place. Set .value again."
                )
        for constant in self._borrowed if self.checks_data else ():
            if not is_unchanged(constant.data):
                raise DataError(
                    f"{constant} was edited after the model was built, and data this large is not "
                    "copied. Build the model again, or use a Parameter for data that changes."
                )

    def _build(self, parts: list[Part]) -> Form:
        weights = [part.rewrite() for part in parts]
        auxiliaries = [t for part in parts for t in part.rewriter.auxiliaries.values()]
        variables = self._variables + auxiliaries
        if list(map(id, variables)) != list(map(id, self._layout.slices)):
            self._layout = Layout(variables)
        layout = self._layout
        lowered = [part.lower(layout) for part in parts]

        terms: list[Term] = []
        linear: Array | None = None
        constant = 0.0
        for weight, part in zip(weights, lowered, strict=True):
            terms += [_scaled(term, weight) for term in part.terms]
            constant += weight * part.constant
            if part.linear is not None:
                linear = weight * part.linear + (0.0 if linear is None else linear)

        notes = _notes(parts)
        squared = (
            _square_lone_norm(terms, constant) if linear is None and not self._keep_values else None
        )
        if self._remote is not None:
            squared = self._remote.lone_norm(terms, linear, constant) or squared
        if squared is not None:
            rule = "a norm that is the whole objective has the minimisers of its square"
            notes, constant = [*notes, Note("rewrite", rule, squared.term.sources)], 0.0

        assembly = assemble(layout.size, terms, linear, constant, partial(describe, layout))
        composite = assembly.composite
        plain = next((part.contradiction for part in lowered if part.contradiction), None)
        if notes or plain:
            contradiction = plain or composite.contradiction
            composite = replace(
                composite, notes=[*notes, *composite.notes], contradiction=contradiction
            )
        sign = self.objective.sign
        variables, has_duals = self._variables, self._has_duals
        return Form(composite, sign, variables, layout, lowered, assembly, squared, has_duals)


def _scaled(term: Term, weight: float) -> Term:
    if weight == 1 or term.function.is_indicator:
        return term
    return Term(term.function.scaled(weight), term.operator, term.offset, term.sources)


def _notes(parts: list[Part]) -> list[Note]:
    places: dict[str, list[Any]] = {}
    for part in parts:
        for rule, sources in part.rewriter.rules.items():
            places.setdefault(rule, []).extend(sources)
    return [
        Note("rewrite", rule if len(sources) == 1 else f"{rule} ({len(sources)} times)", sources)
        for rule, sources in places.items()
    ]


def _square_lone_norm(terms: list[Term], constant: float) -> SquaredNorm | None:
    """If one Euclidean norm is all that is minimised, put its smooth square in its place."""
    costs = [i for i, term in enumerate(terms) if not term.function.is_indicator]
    norm = terms[costs[0]].function if len(costs) == 1 else None
    if not isinstance(norm, GroupNorm) or len(norm.weights) != 1:
        return None
    terms[costs[0]] = replace(terms[costs[0]], function=Squares(norm.size, 0.5))
    return SquaredNorm(terms[costs[0]], float(norm.weights[0]), constant)
