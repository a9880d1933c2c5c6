"""The canonicalizer's driver. It redoes only the work that a changed parameter touches."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from proxmodel.atoms.base import Atom
from proxmodel.atoms.indicators import Indicator, flatten_constraints
from proxmodel.canonicalize.contradictions import marked, worst
from proxmodel.canonicalize.form import Form, SquaredNorm, describe, name_entries
from proxmodel.canonicalize.lifting import is_long_running_sum
from proxmodel.canonicalize.lower import Layout
from proxmodel.canonicalize.notes import Note
from proxmodel.canonicalize.parts import Lowered, Part, partition
from proxmodel.canonicalize.presolve import EntryFacts, Model, Presolved, lone_norm, presolve
from proxmodel.canonicalize.rewrite import Rules
from proxmodel.canonicalize.split import assemble
from proxmodel.composite import Term
from proxmodel.errors import DataError, ParameterError
from proxmodel.expressions import Constant, Expression, Objective, Parameter, Variable
from proxmodel.expressions.base import build
from proxmodel.expressions.data import is_unchanged
from proxmodel.expressions.memory import require_room
from proxmodel.expressions.traverse import post_order
from proxmodel.functions import Squares
from proxmodel.linops import Array


class Compiler:
    """Turns an objective and constraints into a `Form`."""

    def __init__(
        self, objective: Objective, constraints: Iterable[Any], keep_values: bool = False
    ) -> None:
        """`keep_values` keeps the objective's value at every point, as a prox must: no presolve."""
        self._keep_values = keep_values
        self.checks_data = True  # off only while no user code can run between solves
        self.objective, self.constraints = objective, flatten_constraints(constraints)
        self._parts: list[Part] | None = None
        self._layout = Layout(())
        self._forms: dict[bool, Form] = {}  # by `plain`, at the parameters' present values
        self._last: Form | None = None  # it lends its decisions and its maps to the next
        self._versions: list[int] = []
        self._has_steps = False  # the presolve took some, the last time
        self._is_bold = True  # tentative steps of the presolve have not failed yet
        self._remote: Any = None  # the part of the objective whose rows are on Dask's workers

    def __reduce__(self) -> Any:
        return Compiler, (self.objective, self.constraints, self._keep_values)  # without caches

    def compile(self, plain: bool = False) -> Form:
        """The form at the parameters' present values.

        If `plain`, a model that is f + g as written is left so, as the textbook methods need.
        """
        self._refresh()
        if plain not in self._forms:
            form = self._last = self._forms[plain] = self._build(self._parts or [], plain)
            if not (self._has_steps or self._has_sums):
                self._forms[not plain] = form
        return self._forms[plain]

    def is_current(self, form: Form) -> bool:
        """Whether the form, plain or not, is of the parameters' present values."""
        self._refresh()
        return any(form is current for current in self._forms.values())

    def _refresh(self) -> None:
        if self._parts is None:
            self._parts = self._analyse()
        self._check_data()
        if (versions := [parameter.version for parameter in self._parameters]) != self._versions:
            self._forms, self._versions = {}, versions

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
        require_room(nodes)
        leaves = [node for node in nodes if not node.args]
        self._has_duals = bool(constraints) or any(isinstance(n, Indicator) for n in nodes)
        self._has_sums = any(map(is_long_running_sum, nodes))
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
                raise ParameterError(
                    f"The parameter {parameter} has no value. Set its .value first."
                )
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

    def _build(self, parts: list[Part], plain: bool) -> Form:
        for part in parts:
            part.is_plain = plain or self._keep_values or not self._has_sums
        weights = [part.rewrite() for part in parts]
        auxiliaries = {t: node for part in parts for node, t in part.rewriter.auxiliaries.items()}
        variables, previous = [*self._variables, *auxiliaries], self._last
        if list(map(id, variables)) != list(map(id, self._layout.slices)):
            self._layout, previous = Layout(variables), None
        layout = self._layout
        lowered = [part.lower(layout) for part in parts]

        terms: list[Term] = []
        linear: Array | None = None
        constant = 0.0
        for weight, own in zip(weights, lowered, strict=True):
            terms += [_scaled(term, weight) for term in own.terms]
            constant += weight * own.constant
            if own.linear is not None:
                linear = weight * own.linear + (0.0 if linear is None else linear)

        model = Model(
            layout.size, terms, linear, constant, partial(_entry_facts, variables, auxiliaries)
        )
        form = self._simplest_form(model, lowered, previous, plain)
        if found := worst(*[part.contradiction for part in lowered]):
            return replace(form, composite=marked(form.composite, found))
        return form

    def _simplest_form(
        self, model: Model, lowered: list[Lowered], previous: Form | None, plain: bool
    ) -> Form:
        """The form after the presolve, unless that has cost the model something."""
        finish = partial(self._finished, lowered=lowered, previous=previous)
        as_written = Presolved(model, model, is_final=False)
        if self._keep_values or self._remote is not None:
            return finish(as_written)
        presolved = presolve(model, self._is_bold, previous.presolved if previous else None)
        self._has_steps = bool(presolved.steps)
        if plain and presolved.steps and (form := finish(as_written)).composite.is_separable:
            return form
        form = finish(presolved)
        if presolved.is_tentative and not form.composite.is_separable:
            self._is_bold = False
            form = finish(presolve(model, False))
        # A contradiction is judged, and worded, on the model as written.
        return finish(as_written) if form.presolved.steps and form.composite.contradiction else form

    def _finished(
        self, presolved: Presolved, lowered: list[Lowered], previous: Form | None
    ) -> Form:
        model, layout = presolved.model, self._layout
        terms, squared = list(model.terms), None
        if not self._keep_values and (i := lone_norm(terms, model.linear)) is not None:
            norm: Any = terms[i].function
            terms[i] = replace(terms[i], function=Squares(norm.size, 0.5))
            squared = SquaredNorm(terms[i], float(norm.weights[0]), model.constant)
        if self._remote is not None:
            squared = self._remote.lone_norm(terms, model.linear, model.constant) or squared
        old = previous.assembly if previous and previous.composite.size == model.size else None
        constant = model.constant if squared is None else 0.0
        names, rules = (
            partial(describe, layout, presolved),
            [part.rewriter.rules for part in self._parts or ()],
        )
        notes = partial(_notes, rules, layout, presolved, squared)
        assembly = assemble(model.size, terms, model.linear, constant, names, old, notes)
        return Form(
            assembly.composite,
            self.objective.sign,
            self._variables,
            layout,
            lowered,
            presolved,
            assembly,
            squared,
            self._has_duals,
        )


def _entry_facts(variables: list[Variable], stands_for: dict[Variable, Expression]) -> EntryFacts:
    numbers = np.arange(len(variables)).repeat([variable.stored_size for variable in variables])
    nodes = map(stands_for.get, variables)
    is_nonneg = [isinstance(node, Atom) and node.bend == 1 and node.is_nonneg() for node in nodes]
    return EntryFacts(numbers, np.array(is_nonneg, bool)[numbers])


def _scaled(term: Term, weight: float) -> Term:
    if weight == 1 or term.function.is_indicator:
        return term
    return Term(term.function.scaled(weight), term.operator, term.offset, term.sources)


def _notes(
    rules: list[Rules], layout: Layout, presolved: Presolved, squared: SquaredNorm | None
) -> list[Note]:
    places: dict[str, list[Any]] = {}
    for applied in rules:
        for rule, sources in applied.items():
            places.setdefault(rule, []).extend(sources)
    notes = [
        Note("rewrite", rule if len(sources) == 1 else f"{rule} ({len(sources)} times)", sources)
        for rule, sources in places.items()
    ]
    notes += presolved.notes(partial(name_entries, layout))
    if squared is not None:
        rule = "a norm that is the whole objective has the minimisers of its square"
        notes.append(Note("rewrite", rule, squared.term.sources))
    return notes
