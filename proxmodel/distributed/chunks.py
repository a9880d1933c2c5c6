"""An array cut into the same chunks of rows as the others in its loss."""

from __future__ import annotations

import itertools
import math
import uuid
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from proxmodel.distributed.graphs import Graph, shuffles

_MAX_JOINED_BYTES = 2**28  # of a chunk that is put together from several blocks of columns


def row_spans(array: Any, axis: int) -> tuple[range, ...]:
    """The Dask array's own chunks along an axis, less the empty ones."""
    ends = np.cumsum([0, *array.chunks[axis]]).tolist()
    height = array.shape[axis]
    if array.npartitions > array.numblocks[axis]:
        height = max(_MAX_JOINED_BYTES * height // (8 * array.size), 1)
    return tuple(
        range(top, min(top + height, stop))
        for start, stop in itertools.pairwise(ends)
        for top in range(start, stop, height)
    )


class Chunks:
    """One task for each span of rows of an array, which is Dask's or in memory.

    `graph` has the tasks, and `keys` names one for each span. The same cut of the same Dask array
    has the same `name` and keys, so that a graph with both computes it once.
    """

    def __init__(self, array: Any, axis: int, spans: Sequence[range]) -> None:
        from dask.base import tokenize

        self.array, self.axis, self.spans = array, axis, spans
        self.is_local = not hasattr(array, "__dask_graph__")
        self.nbytes = math.prod(array.shape) * array.dtype.itemsize  # too many, if it is sparse
        ends = [span.stop for span in spans]
        self.name = uuid.uuid4().hex if self.is_local else tokenize(array.name, axis, ends)
        self.graph, self.keys = self._from_memory() if self.is_local else self._realigned()
        self.shuffles = shuffles(self.graph)

    def has_equal_rows(self) -> bool:
        """Whether it is known that order does not matter, as for a column of ones in memory."""
        return isinstance(self.array, np.ndarray) and not np.ptp(self.array, self.axis).any()

    def _from_memory(self) -> tuple[Graph, list[Any]]:
        from dask.task_spec import Task

        name, graph = f"rows-{self.name}", {}
        for i, span in enumerate(self.spans):
            piece = _cut(self.array, self.axis, span.start, span.stop)
            graph[name, i] = Task((name, i), _join, self.axis, piece)
        return graph, list(graph)

    def _realigned(self) -> tuple[Graph, list[Any]]:
        """Dask's own `rechunk` would copy the aligned chunks, and fails on some sparse ones."""
        from dask.core import flatten
        from dask.task_spec import Task, TaskRef

        # The tasks stay unfused, so that arrays with one source share the tasks that read it.
        array, axis, numbers = self.array, self.axis, itertools.count()
        graph = dict(array.__dask_graph__().cull(set(flatten(array.__dask_keys__()))))
        ends = np.cumsum([0, *array.chunks[axis]]).tolist()

        def task(function: Any, *arguments: Any) -> Any:
            key = f"{function.__name__[1:]}{arguments[0]}-{self.name}", next(numbers)
            graph[key] = Task(key, function, *arguments)
            return key

        def joined(along: int, keys: list[Any]) -> Any:
            return keys[0] if len(keys) == 1 else task(_join, along, *map(TaskRef, keys))

        def piece(block: int, across: tuple[int, ...], span: range) -> Any:
            key = (array.name, *across[:axis], block, *across[axis:])
            top, bottom = ends[block], ends[block + 1]
            if span.start <= top and bottom <= span.stop:
                return key
            return task(_take, axis, TaskRef(key), max(span.start - top, 0), span.stop - top)

        columns = [()] if array.ndim == 1 else [(j,) for j in range(array.numblocks[1 - axis])]
        keys = []
        for span in self.spans:
            first, last = np.searchsorted(ends, [span.start, span.stop - 1], "right") - 1
            blocks = [i for i in range(first, last + 1) if ends[i] < ends[i + 1]]
            strips = [joined(axis, [piece(i, j, span) for i in blocks]) for j in columns]
            keys.append(joined(1 - axis, strips))
        return graph, keys


def stored_bytes(block: Any) -> int:
    """The memory that a dense or sparse array takes, about."""
    return int(12 * block.nnz if sp.issparse(block) else getattr(block, "nbytes", 0))


def _cut(block: Any, axis: int, start: int, stop: int) -> Any:
    if sp.issparse(block) and block.format not in ("csr", "csc"):
        block = block.tocsr()
    return block[:, start:stop] if axis else block[start:stop]


def _take(axis: int, block: Any, start: int, stop: int) -> Any:
    return _cut(block, axis, start, stop).copy()  # a view would keep the whole block alive


def _join(axis: int, *blocks: Any) -> Any:
    if len(blocks) == 1:
        return blocks[0]
    if any(map(sp.issparse, blocks)):
        return (sp.hstack if axis else sp.vstack)(list(map(sp.coo_array, blocks)), format="csr")
    masked = any(isinstance(block, np.ma.MaskedArray) for block in blocks)
    return (np.ma if masked else np).concatenate(blocks, axis)
