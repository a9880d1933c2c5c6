"""A compiled model: its composite form, and the way back to the user's variables and duals."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from proxmodel.canonicalize.duals import Collector, LateDuals, constraints_of, shaped
from proxmodel.canonicalize.lower import Layout
from proxmodel.canonicalize.parts import Lowered
from proxmodel.canonicalize.presolve import Presolved
from proxmodel.canonicalize.split import Assembly
from proxmodel.composite import Composite, Term
from proxmodel.expressions import Variable
from proxmodel.linops import Array

_MAX_NAMED = 4


class SquaredNorm(NamedTuple):
    """The record that the objective weight · ‖z‖₂ + constant was replaced by ½‖z‖₂²."""

    term: Term
    weight: float
    constant: float


@dataclass(frozen=True, eq=False)
class Form:
    """`composite` is always a minimisation: of `sign` times the objective, unless `squared`."""

    composite: Composite
    sign: int
    variables: Sequence[Variable]  # the user's; the layout also has the auxiliary ones
    layout: Layout
    parts: Sequence[Lowered]
    presolved: Presolved  # the composite's x is a part of the layout's
    assembly: Assembly
    squared: SquaredNorm | None = None
    has_duals: bool = True  # the user holds a constraint, in the list or in an indicator

    def entries(self, variable: Variable) -> slice:
        """Where the variable is stored in the layout, which is x unless the presolve took steps."""
        return self.layout.slices[variable]

    def describe(self, entries: Array) -> str:
        """Entries of x by the names of their variables."""
        return describe(self.layout, self.presolved, entries)

    def user_objective(self, objective: float) -> float:
        """The user's objective, given the composite form's."""
        if (squared := self.squared) is not None:
            objective = squared.weight * (2 * max(objective, 0.0)) ** 0.5 + squared.constant
        return self.sign * objective

    def user_gap(self, objective: float, gap: float) -> float:
        """How far the user's objective moves when the composite form's falls by `gap`."""
        if self.squared is None:
            return gap
        high, low = (2 * max(objective, gap)) ** 0.5, (2 * max(objective - gap, 0.0)) ** 0.5
        return self.squared.weight * 2 * gap / (high + low) if gap else 0.0

    def start(self, last: Array | None = None) -> Array | None:
        """x from the variables' values, or None if none has one. The rest is `last`, or 0."""
        known = [variable for variable in self.variables if variable.value is not None]
        if not known:
            return None
        x, kept = np.zeros(self.layout.size), self.presolved.entries
        if last is not None and len(last) == self.composite.size:
            x[kept] = last
        for variable in known:
            reader = variable.reader(0, variable.stored_size)
            x[self.entries(variable)] = reader.rmatvec(np.ravel(variable.value))
        return x[kept]

    def values(self, x: Array) -> dict[Variable, Array]:
        """Each variable's value at x, as a new array."""
        return self.unpacked(self.presolved.values(x))

    def unpacked(self, x: Array) -> dict[Variable, Array]:
        """Each variable's value, given a vector of the whole layout."""
        values = {}
        for variable in self.variables:
            stored = x[self.entries(variable)]
            flat = variable.reader(0, len(stored)).matvec(stored) if variable.packed else stored
            values[variable] = (flat + 0.0).reshape(variable.shape)  # also turns −0 into 0
        return values

    def store(self, x: Array | None) -> None:
        """Write x into the variables, or clear them."""
        values = {} if x is None else self.values(x)
        for variable in self.variables:
            variable.save_value(values.get(variable))

    def clear_duals(self) -> None:
        """Set every constraint's `dual_value` to None."""
        for constraint in constraints_of(self.parts):
            constraint.dual_value = None

    def store_duals(
        self, x: Array, block_subgradients: Sequence[Array], coupled_duals: Sequence[Array]
    ) -> None:
        """Set every constraint's `dual_value`, with CVXPY's signs and shapes."""
        if not self.has_duals:
            return
        constraints, collector = constraints_of(self.parts), Collector(self.parts)
        lone = self.assembly.lone
        # Other ways back multiply by the user's large arrays, which may be edited after the solve.
        if lone is not None and self.squared is None and not self.presolved.steps:
            late = LateDuals(collector, self.assembly.spans, lone.factors, block_subgradients)
            for constraint in constraints:
                constraint.defer_dual(partial(late.of, id(constraint), constraint.shape))
            return
        found = self.assembly.subgradients(x, block_subgradients, coupled_duals)
        if self.squared is not None:
            found = self._unsquared(self.squared, x, found)
        totals = collector.totals(self.presolved.subgradients(x, found))
        for constraint in constraints:
            constraint.dual_value = shaped(totals[id(constraint)], constraint.shape)

    def _unsquared(
        self, squared: SquaredNorm, x: Array, found: list[Array | None]
    ) -> list[Array | None]:
        """The subgradients for the norm as the objective, given those for its square."""
        z = squared.term.argument(x)
        length = (2 * squared.term.function.value(z)) ** 0.5
        factor = squared.weight / length if length else 0.0
        pairs = zip(self.presolved.model.terms, found, strict=True)
        return [
            None if term.function.is_smooth else factor * (z if y is None else y)
            for term, y in pairs
        ]


def describe(layout: Layout, presolved: Presolved, entries: Array) -> str:
    """Entries of the composite's x by the names of their variables."""
    return name_entries(layout, np.arange(layout.size)[presolved.entries][entries])


def name_entries(layout: Layout, entries: Array) -> str:
    """Entries of the layout by the names of their variables, such as "x[3:7], w[0]"."""
    entries, names = np.unique(entries), []
    for variable, span in layout.slices.items():
        first, last = np.searchsorted(entries, [span.start, span.stop])
        if first < last:
            names += _name_entries(variable, entries[first:last] - span.start)
        if len(names) > _MAX_NAMED:
            return f"{', '.join(names[:_MAX_NAMED])}, … ({len(entries)} entries)"
    return ", ".join(names)


def _name_entries(variable: Variable, local: Array) -> list[str]:
    if len(local) == variable.stored_size:
        return [str(variable)]
    if variable.ndim > 1 or variable.packed:
        shown = local[: _MAX_NAMED + 1]
        positions = variable.stored_positions()[shown] if variable.packed else shown
        axes = np.unravel_index(positions, variable.shape)
        return [f"{variable}[{', '.join(map(str, index))}]" for index in zip(*axes, strict=True)]
    runs = np.split(local, np.flatnonzero(np.diff(local) > 1)[: _MAX_NAMED + 1] + 1)
    spans = [f"{run[0]}:{run[-1] + 1}" if len(run) > 1 else f"{run[0]}" for run in runs]
    return [f"{variable}[{span}]" for span in spans]
