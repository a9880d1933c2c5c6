"""The record of what the canonicalizer did and why, which `explain` prints."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

from proxmodel.linops import Array

Stage = Literal["rewrite", "split", "separate", "fuse", "advice"]


@dataclass(frozen=True, eq=False)
class Overlap:
    """An edge of the term graph: two terms that share `entries` of x."""

    sources_a: Sequence[Any]
    sources_b: Sequence[Any]
    entries: Array


@dataclass(frozen=True, eq=False)
class Note:
    """One step, in words. `sources` are the parts of the model that it concerns."""

    stage: Stage
    text: str
    sources: Sequence[Any] = ()
    overlap: Overlap | None = None  # set on the notes that report an edge of the term graph
