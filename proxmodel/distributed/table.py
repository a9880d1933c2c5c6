"""The arrays of one loss, side by side. Their rows stay paired because they are made together.

After a merge or a shuffle, Dask may order the rows differently each time that it computes them. So
the arrays always come from one run of one graph, and are kept on the workers all or not at all.
"""

from __future__ import annotations

import operator
import uuid
from collections import Counter
from collections.abc import Sequence
from typing import Any

from proxmodel.distributed.chunks import Chunks, stored_bytes
from proxmodel.distributed.graphs import Graph, hold, scheduler

_KEPT_SHARE = 0.3  # of the workers' memory; they start to spill to disk at 0.6
_ASSUMED_LIMIT = 2**31  # bytes, for a worker that declares no limit


class Table:
    """Arrays that are cut into the same `spans` of rows.

    `previous` is the table of the same loss before a parameter changed. The Dask data cannot have
    changed with it, so what the workers hold of that is taken over.
    """

    def __init__(self, columns: Sequence[Chunks], previous: Table | None = None) -> None:
        self.columns, self.spans = columns, columns[0].spans
        self.remote = [column for column in columns if not column.is_local]
        self._kept: tuple[Any, dict[str, list[Any]]] = previous._kept if previous else (None, {})
        self._sent: tuple[Any, dict[str, list[Any]]] = (None, {})

    def is_kept(self, client: Any) -> bool:
        """Whether this client's workers hold the chunks of the Dask arrays."""
        return client is not None and self._kept[0] is client

    def references(self, graph: Graph, client: Any, traffic: Counter[str]) -> list[list[Any]]:
        """What stands for each chunk of each array in a task. Adds what they need to `graph`."""
        from dask.task_spec import TaskRef

        if client is not None and self._sent[0] is not client:
            local = [column for column in self.columns if column.is_local]
            self._sent = client, {column.name: _sent(client, column) for column in local}
            traffic["bytes_sent"] += sum(stored_bytes(column.array) for column in local)
        held = self._kept[1] if self.is_kept(client) else {}
        held = held | (self._sent[1] if client is not None else {})
        for column in self.columns:
            if column.name not in held:
                graph.update(column.graph)
                held[column.name] = list(map(TaskRef, column.keys))
        return [held[column.name] for column in self.columns]

    def _to_keep(self, graph: Graph) -> list[Any]:
        """The keys of the results to hold. Adds their tasks to `graph`."""
        from dask.task_spec import Task, TaskRef

        for column in self.remote:
            graph.update(column.graph)
        if not self._is_shuffled:
            return [key for column in self.remote for key in column.keys]
        # One result for each span, or a lost worker could take features and leave their labels.
        name = f"paired-{uuid.uuid4().hex}"
        for i, keys in enumerate(zip(*(column.keys for column in self.remote), strict=True)):
            graph[name, i] = Task((name, i), _together, *map(TaskRef, keys))
        return [(name, i) for i in range(len(self.spans))]

    def _keep(self, client: Any, futures: list[Any]) -> None:
        from dask.task_spec import Task

        kept, count = {}, len(self.spans)
        for j, column in enumerate(self.remote):
            if self._is_shuffled:
                kept[column.name] = [Task(None, operator.getitem, pair, j) for pair in futures]
            else:
                kept[column.name] = futures[j * count : (j + 1) * count]
        self._kept = client, kept

    @property
    def _is_shuffled(self) -> bool:
        return any(column.shuffles for column in self.remote)


def keep_if_they_fit(tables: Sequence[Table], nbytes: float | None = None) -> None:
    """Keep the chunks in the workers' memory. What does not fit is read again on each pass."""
    client = scheduler()[1]
    loose = [table for table in tables if not table.is_kept(client)]
    if client is None or not loose:
        return
    if nbytes is None:
        nbytes = sum({c.name: c.nbytes for table in loose for c in table.remote}.values())
    workers = client.scheduler_info(n_workers=-1)["workers"].values()
    room = sum(
        _KEPT_SHARE * (worker["memory_limit"] or _ASSUMED_LIMIT)
        - worker["metrics"].get("managed_bytes", 0)
        for worker in workers
    )
    if nbytes > room:
        return
    graph: Graph = {}  # one for all, so that the losses read and hold an array once
    wanted = [table._to_keep(graph) for table in loose]
    distinct = list(dict.fromkeys(key for keys in wanted for key in keys))
    futures = dict(zip(distinct, hold(client, graph, distinct), strict=True))
    for table, keys in zip(loose, wanted, strict=True):
        table._keep(client, [futures[key] for key in keys])


def _sent(client: Any, column: Chunks) -> list[Any]:
    """Chunks from memory go one by one, since the data is in the graph."""
    return [hold(client, {key: column.graph[key]}, [key])[0] for key in column.keys]


def _together(*blocks: Any) -> tuple[Any, ...]:
    return blocks
