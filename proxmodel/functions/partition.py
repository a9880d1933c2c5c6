"""Reductions over labelled blocks of entries, so that no prox loops over its blocks."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from proxmodel.linops import Array, filled

_LONG, _LONG_RUN = 5000, 16  # entries in all, and in the average block


class Partition:
    """Entries in blocks labelled 0, 1, …, count − 1."""

    def __init__(self, labels: Array, count: int | None = None) -> None:
        self.labels = labels
        self.count = int(labels.max(initial=-1)) + 1 if count is None else count

    def sum(self, x: Array) -> Array:
        """The total of each block."""
        if self.count <= 1:
            return x.sum(keepdims=True, dtype=float)[: self.count]
        if len(x) > _LONG and (starts := self._starts) is not None:
            return np.add.reduceat(x, starts, dtype=float)
        return np.bincount(self.labels, x, self.count)

    @cached_property
    def _starts(self) -> Array | None:
        """Where each block starts, if they are long runs in order. Those add up far faster."""
        if _LONG_RUN * self.count > len(self.labels):
            return None
        starts = np.append(0, np.flatnonzero(self.labels[1:] != self.labels[:-1]) + 1)
        return starts if np.array_equal(self.labels[starts], np.arange(self.count)) else None

    def max(self, x: Array) -> Array:
        """The largest entry of each block."""
        if self.count == 1:
            return x.max(keepdims=True)
        out = np.full(self.count, -np.inf)
        np.maximum.at(out, self.labels, x)
        return out

    def min(self, x: Array) -> Array:
        """The smallest entry of each block."""
        return -self.max(-x)

    def any(self, mask: Array) -> Array:
        """Whether each block has a marked entry."""
        out = np.zeros(self.count, bool)
        out[self.labels[mask]] = True
        return out

    def norm(self, x: Array) -> Array:
        """The Euclidean norm of each block."""
        return np.sqrt(self.sum(x * x))

    def is_constant(self, x: Array) -> Array:
        """Whether each block holds one value."""
        return ~self.any(x != x[self.members][self.labels])

    @cached_property
    def sizes(self) -> Array:
        """The number of entries in each block."""
        return np.bincount(self.labels, minlength=self.count)

    @cached_property
    def members(self) -> Array:
        """One entry of each block."""
        members = np.zeros(self.count, np.intp)
        members[self.labels] = np.arange(len(self.labels))
        return members

    def take(self, entries: Array) -> tuple[Array, Array]:
        """The blocks that `entries` touch, and the entries' labels among those."""
        used = self.any(entries)
        return np.flatnonzero(used), (np.cumsum(used) - 1)[self.labels[entries]]


def join_labels(partitions: Sequence[Partition]) -> Array:
    """The labels of partitions laid end to end."""
    counts = np.array([partition.count for partition in partitions])
    sizes = [len(partition.labels) for partition in partitions]
    labels = np.concatenate([partition.labels for partition in partitions])
    return labels + np.repeat(np.cumsum(counts) - counts, sizes)


def distinct(*indices: Array) -> Array:
    """The sorted values of some index arrays, in linear time."""
    return np.flatnonzero(np.bincount(np.concatenate(indices)))


def ratio(top: Array | float, bottom: Array, otherwise: float = 0.0) -> Array:
    """top / bottom, and `otherwise` where the bottom is zero."""
    return np.divide(top, bottom, out=filled(len(bottom), otherwise), where=bottom != 0)
