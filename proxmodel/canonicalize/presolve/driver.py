"""Apply the rules until none fires, and undo their steps in reverse."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from proxmodel.canonicalize.contradictions import Describe
from proxmodel.canonicalize.lone import lone_block
from proxmodel.canonicalize.notes import Note
from proxmodel.canonicalize.presolve.epigraphs import epigraph_in, undo_epigraphs
from proxmodel.canonicalize.presolve.names import substitute_names
from proxmodel.canonicalize.presolve.needless import drop_fixed_entries, drop_needless_rows
from proxmodel.canonicalize.presolve.peaks import undo_peaks
from proxmodel.canonicalize.presolve.slacks import undo_slacks
from proxmodel.canonicalize.presolve.step import Step
from proxmodel.canonicalize.presolve.table import Model, Table
from proxmodel.canonicalize.reuse import have_same_maps, is_same_function, with_old_maps
from proxmodel.composite import Term
from proxmodel.functions import Piecewise
from proxmodel.linops import Array, Gather

_MAX_STEPS = 12  # a recurrence gives up one entry a step, and is not worth following to its end


@dataclass(frozen=True, eq=False)
class Presolved:
    """The `model` that some `steps` made of the `original`."""

    original: Model
    model: Model
    steps: Sequence[Step] = ()
    is_final: bool = True  # no rule fires on `model`; False if the rules were set aside

    @cached_property
    def entries(self) -> Array | slice:
        """Where each entry of the model's x is in the original's."""
        if not self.steps:
            return slice(None)
        entries = np.arange(self.original.size)
        for step in self.steps:
            entries = entries[~step.gone]
        return entries

    @property
    def is_tentative(self) -> bool:
        """Whether it keeps zeros and bounds exact only if the model is f + g."""
        return any(step.is_tentative for step in self.steps)

    def values(self, x: Array) -> Array:
        """The original's x."""
        for step in reversed(self.steps):
            x = step.values(x)
        return x

    def subgradients(self, x: Array, found: Sequence[Array | None]) -> Sequence[Array | None]:
        """One for each rough term of the original, given those of the model. Others are None."""
        if not self.steps:
            return found
        pairs = zip(self.model.terms, found, strict=True)
        y = np.concatenate([np.zeros(t.function.size) if s is None else s for t, s in pairs] + [[]])
        for step in reversed(self.steps):
            x = step.values(x)
            y = step.multipliers(x, y)
        return [
            None if t.function.is_smooth else y[span] for t, span in self.steps[0].table.spans()
        ]

    def notes(self, describe: Describe) -> list[Note]:
        """The steps in words. `describe` names entries of the original's x."""
        notes, entries = [], np.arange(self.original.size)
        for step in self.steps:
            sources = step.table.ids.sources(np.flatnonzero(step.gone_rows))
            notes.append(Note("rewrite", step.rule.format(describe(entries[step.gone])), sources))
            entries = entries[~step.gone]
        return notes


def presolve(original: Model, is_bold: bool, previous: Presolved | None = None) -> Presolved:
    """Undo the model's spelling. `is_bold` allows steps that are tentative.

    The `previous` result for the same x lends its steps if they still hold, and else its maps.
    """
    if not _may_shrink(original.terms):
        return Presolved(original, original)
    if previous is not None and (again := _repeated(previous, original)) is not None:
        return again
    rules: list[Callable[[Table], Step | None]] = [
        partial(substitute_names, is_bold=is_bold),
        undo_epigraphs,
        undo_slacks,
        undo_peaks,
        drop_fixed_entries,
        drop_needless_rows,
    ]
    model, steps = original, list[Step]()
    while len(steps) < _MAX_STEPS and _may_shrink(model.terms):
        table = Table(model)
        found = (step for rule in rules if (step := rule(table)) and not step.gone.all())
        if (step := next(found, None)) is None:
            break
        model = step.result()
        steps.append(step)
    if previous is not None and steps:
        model = model._replace(terms=with_old_maps(model.terms, previous.model.terms))
    return Presolved(original, model, steps)


def _may_shrink(terms: Sequence[Term]) -> bool:
    """Whether there is an epigraph, or more mixing of entries than g can plainly hold."""
    rough, mixed_rows = [term for term in terms if not term.function.is_smooth], 0
    for term in rough:
        if epigraph_in(term.function):
            return True
        mixed_rows += 0 if isinstance(term.operator, Gather) else term.function.size
    has_rows = any(isinstance(term.function, Piecewise) for term in rough)
    return has_rows and mixed_rows > 1 and not (len(rough) == 1 and lone_block(rough[0]))


def _repeated(previous: Presolved, original: Model) -> Presolved | None:
    """The same steps on new offsets and a new linear term; None if those could change them."""
    old = previous.original
    if not previous.is_final or not have_same_maps(original.terms, old.terms):
        return None
    if not previous.steps:  # a cost that changes its sign may have made a slack
        signs = [None if m.linear is None else np.sign(m.linear).tobytes() for m in (original, old)]
        return Presolved(original, original) if signs[0] == signs[1] else None
    pairs = zip(original.terms, old.terms, strict=True)
    if not all(is_same_function(new.function, before.function) for new, before in pairs):
        return None
    model, steps = original, []
    results = [step.table.model for step in previous.steps[1:]] + [previous.model]
    for step, result in zip(previous.steps, results, strict=True):
        if (repeated := step.repeated(model, result)) is None:
            return None
        steps.append(repeated[0])
        model = repeated[1]
    return Presolved(original, model, steps)
