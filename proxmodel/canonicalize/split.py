"""From a list of terms to the composite form, and from its multipliers back to the terms.

Smooth terms go to f, where they may share entries freely. Of the other terms, every row is
either absorbed into a block of g or left as it was written, as a coupled term.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from proxmodel.canonicalize.contradictions import Describe, marked
from proxmodel.canonicalize.lone import Lone, lone_block
from proxmodel.canonicalize.narrate import sorting_notes
from proxmodel.canonicalize.notes import Deferred, Note
from proxmodel.canonicalize.recover import recover
from proxmodel.canonicalize.reuse import with_old_maps
from proxmodel.canonicalize.sorter import Sorter
from proxmodel.composite import Composite, Term
from proxmodel.linops import Array


@dataclass(frozen=True, eq=False)
class Assembly:
    """A composite form, and the record that maps its multipliers back to the input terms."""

    composite: Composite
    spans: Sequence[slice | None]  # each input term's rows among all non-smooth rows
    sorter: Sorter | None = None  # None if there is at most a `lone` block
    lone: Lone | None = None

    def subgradients(
        self, x: Array, block_subgradients: Sequence[Array], coupled_duals: Sequence[Array]
    ) -> list[Array | None]:
        """For each input term φ(Ax + b) that is not smooth, a y ∈ ∂φ(Ax + b); else None."""
        if (sorter := self.sorter) is None:
            duals = np.zeros(0) if self.lone is None else self.lone.duals(block_subgradients[0])
        else:
            duals, force = sorter.duals.copy(), np.zeros(len(x))
            for block, subgradient in zip(self.composite.blocks, block_subgradients, strict=True):
                force[block.index] = subgradient
            for ids, dual in zip(sorter.coupled_ids, coupled_duals, strict=True):
                duals[ids] = dual
            recover(x, force, sorter.fusions, sorter.entrywise, duals)
            duals[sorter.implied] += duals[len(duals) - len(sorter.implied) :]
        return [None if span is None else duals[span] for span in self.spans]


def assemble(
    size: int,
    terms: Sequence[Term],
    linear: Array | None,
    constant: float,
    describe: Describe,
    previous: Assembly | None = None,
    earlier: Callable[[], list[Note]] = list,
) -> Assembly:
    """Write Σ terms + linearᵀx + constant as smooth f, block-separable g and coupled h.

    The `previous` assembly of the same x lends its decisions and its maps, where they still hold.
    `earlier` gives the notes that come before its own.
    """
    smooth, others, spans, height = [], [], list[slice | None](), 0
    for term in terms:
        if term.function.is_smooth:
            smooth.append(term)
            spans.append(None)
        else:
            others.append(term)
            spans.append(slice(height, height := height + term.function.size))
    lone = lone_block(others[0]) if len(others) == 1 else None
    if lone or not others:
        blocks, notes = (
            [lone.block] if lone else [],
            Deferred(partial(_notes, earlier, smooth, None)),
        )
        composite = Composite(size, smooth, blocks, (), linear, constant, notes=notes)
        return Assembly(composite, spans, None, lone)

    old = previous.sorter if previous else None
    if (sorter := old.with_offsets_of(others) if old else None) is None:
        sorter = Sorter(size, others, describe)
        sorter.coupled = with_old_maps(sorter.coupled, old.coupled if old else ())
    composite = Composite(
        size,
        smooth,
        sorter.blocks,
        sorter.coupled,
        linear,
        constant + sorter.constant,
        notes=Deferred(partial(_notes, earlier, smooth, sorter)),
    )
    return Assembly(marked(composite, sorter.contradiction), spans, sorter)


def _notes(
    earlier: Callable[[], list[Note]], smooth: Sequence[Term], sorter: Sorter | None
) -> list[Note]:
    text = "The smooth terms form f. They need only a gradient, so they may share entries."
    first = Note("split", text, [source for term in smooth for source in term.sources])
    return earlier() + [first] * bool(smooth) + ([] if sorter is None else sorting_notes(sorter))
