"""The record of what the canonicalizer did and why, which `explain` prints."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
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


class Deferred(Sequence[Any]):
    """A list that is made when it is first read. Most solves are never explained."""

    def __init__(self, make: Callable[[], Sequence[Any]]) -> None:
        self._make = make

    @cached_property
    def _items(self) -> Sequence[Any]:
        return self._make()

    def __getitem__(self, at: Any) -> Any:
        return self._items[at]

    def __len__(self) -> int:
        return len(self._items)

    def __iter__(self) -> Iterator[Any]:
        return iter(self._items)

    def __repr__(self) -> str:
        return repr(self._items)

    def __reduce__(self) -> Any:
        return list, (list(self._items),)
