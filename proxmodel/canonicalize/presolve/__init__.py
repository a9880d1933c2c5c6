"""Undo the spelling of a model: epigraphs, slacks, names, fixed entries and needless rows.

It works on lowered terms. Each rule reads a `Table` of them and proposes one `Step`, which gives
a smaller `Model` and knows the way back for values and multipliers.
"""

from proxmodel.canonicalize.presolve.driver import Presolved, presolve
from proxmodel.canonicalize.presolve.table import EntryFacts, Model, lone_norm

__all__ = ["EntryFacts", "Model", "Presolved", "lone_norm", "presolve"]
