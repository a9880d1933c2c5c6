"""An array cut into the same chunks of rows as the others in its loss."""

from __future__ import annotations

import itertools
import math
import uuid
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

_MAX_JOINED_BYTES = 2**28  # of a chunk that is put together from several blocks of columns
_KEPT_SHARE = 0.3  # of the workers' memory; they start to spill to disk at 0.6
_ASSUMED_LIMIT = 2**31  # bytes, for a worker that declares no limit


def scheduler() -> tuple[Any, Any]:
    """Dask's present way to run a graph, and the `Client` behind it, or None."""
    import dask.threaded
    from dask.base import get_scheduler

    get = get_scheduler() or dask.threaded.get
    client = getattr(get, "__self__", None)
    return get, client if hasattr(client, "scheduler_info") else None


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
    """One task for each span of rows of an array, which is Dask's or in memory."""

    def __init__(self, array: Any, axis: int, spans: Sequence[range]) -> None:
        self.array, self.axis, self.spans = array, axis, spans
        self.is_local = not hasattr(array, "__dask_graph__")
        self.nbytes = math.prod(array.shape) * array.dtype.itemsize  # too many, if it is sparse
        self._graph, self._keys = self._from_memory() if self.is_local else self._realigned()
        self._kept: tuple[Any, list[Any]] = (None, [])

    def is_kept(self, client: Any) -> bool:
        """Whether this client's workers hold the chunks."""
        return client is not None and self._kept[0] is client

    def keep(self, client: Any) -> None:
        """Have the workers hold the chunks. The scheduler remembers how to make them again."""
        if self.is_local:  # one by one, since the data is in the graph
            futures = [client.get({k: self._graph[k]}, [k], sync=False)[0] for k in self._keys]
        else:
            futures = client.get(self._graph, self._keys, sync=False)
        self._kept = client, list(futures)

    def references(self, graph: dict[Any, Any], client: Any, traffic: Counter[str]) -> list[Any]:
        """What stands for each chunk in a task. Adds the tasks that they need to `graph`."""
        from dask.task_spec import TaskRef

        if self.is_local and client is not None and not self.is_kept(client):
            self.keep(client)
            traffic["bytes_sent"] += stored_bytes(self.array)
        if self.is_kept(client):
            return self._kept[1]
        graph.update(self._graph)
        return [TaskRef(key) for key in self._keys]

    def _from_memory(self) -> tuple[dict[Any, Any], list[Any]]:
        from dask.task_spec import Task

        name, graph = f"rows-{uuid.uuid4().hex}", {}
        for i, span in enumerate(self.spans):
            piece = _cut(self.array, self.axis, span.start, span.stop)
            graph[name, i] = Task((name, i), _join, self.axis, piece)
        return graph, list(graph)

    def _realigned(self) -> tuple[dict[Any, Any], list[Any]]:
        """Dask's own `rechunk` would copy the aligned chunks, and fails on some sparse ones."""
        from dask.task_spec import Task, TaskRef

        array, axis, token = self.array, self.axis, uuid.uuid4().hex
        graph, renamed = _own_graph(array)
        ends = np.cumsum([0, *array.chunks[axis]]).tolist()

        def task(function: Any, *arguments: Any) -> Any:
            key = f"{function.__name__[1:]}{arguments[0]}-{token}", len(graph)
            graph[key] = Task(key, function, *arguments)
            return key

        def joined(along: int, keys: list[Any]) -> Any:
            return keys[0] if len(keys) == 1 else task(_join, along, *map(TaskRef, keys))

        def piece(block: int, across: tuple[int, ...], span: range) -> Any:
            key = (array.name, *across[:axis], block, *across[axis:])
            key = renamed.get(key, key)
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


def _own_graph(array: Any) -> tuple[dict[Any, Any], dict[Any, Any]]:
    """The array's tasks under new keys, and the map from the old ones.

    Dask fuses the tasks of the user's own computations and keeps their keys, and a scheduler must
    not hold two tasks under one key. Ours stay unfused, so arrays with one source read it once.
    """
    from dask._task_spec import convert_legacy_graph
    from dask.core import flatten
    from dask.task_spec import TaskRef

    graph = dict(array.__dask_graph__().cull(set(flatten(array.__dask_keys__()))))
    if any(str(key).startswith("shuffle-barrier") for key in graph):  # it finds tasks by name
        return graph, {}
    futures = {key: value for key, value in graph.items() if isinstance(value, TaskRef)}
    renamed = {
        key: (f"{key[0]}-pm", *key[1:]) if isinstance(key, tuple) else f"{key}-pm"
        for key in graph.keys() - futures.keys()
    }
    tasks = convert_legacy_graph(graph)
    own = {new: tasks[old].substitute(renamed, key=new) for old, new in renamed.items()}
    return futures | own, renamed


def keep_if_they_fit(sources: Sequence[Chunks], nbytes: float | None = None) -> None:
    """Keep the chunks in the workers' memory. What does not fit is read again on each pass."""
    client = scheduler()[1]
    loose = [s for s in dict.fromkeys(sources) if not (s.is_local or s.is_kept(client))]
    if client is None or not loose:
        return
    workers = client.scheduler_info(n_workers=-1)["workers"].values()
    room = sum(
        _KEPT_SHARE * (worker["memory_limit"] or _ASSUMED_LIMIT)
        - worker["metrics"].get("managed_bytes", 0)
        for worker in workers
    )
    if (sum(source.nbytes for source in loose) if nbytes is None else nbytes) <= room:
        for source in loose:
            source.keep(client)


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
