"""Dask's task graphs: run one under keys of its own, and find the shuffles in it."""

from __future__ import annotations

import re
import uuid
from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

Graph: TypeAlias = dict[Any, Any]

# Dask has no way to ask a graph for its shuffles, so they are known by the names of their tasks.
_REORDERS_ROWS = re.compile("diskshuffle-|shuffle-transfer-|hash-join-transfer-")
_PEER_TO_PEER_BARRIER = "shuffle-barrier-"


def scheduler() -> tuple[Any, Any]:
    """Dask's present way to run a graph, and the `Client` behind it, or None."""
    import dask.threaded
    from dask.base import get_scheduler

    get = get_scheduler() or dask.threaded.get
    client = getattr(get, "__self__", None)
    return get, client if hasattr(client, "scheduler_info") else None


def compute(graph: Graph, keys: list[Any]) -> list[Any]:
    """The results of these tasks, all from one run of the graph."""
    get, client = scheduler()
    return list(get(graph, keys) if client is None else get(*_under_new_keys(graph, keys)))


def hold(client: Any, graph: Graph, keys: list[Any]) -> list[Any]:
    """The same as futures. The scheduler remembers how to make them again."""
    return list(client.get(*_under_new_keys(graph, keys), sync=False))


def task_names(graph: Iterable[Any]) -> set[str]:
    """The keys, less their chunk numbers."""
    return {str(key[0] if isinstance(key, tuple) else key) for key in graph}


def shuffles(graph: Graph) -> frozenset[str]:
    """The names of the merges and shuffles that may order their rows anew on each run."""
    return frozenset(filter(_REORDERS_ROWS.match, task_names(graph)))


def _under_new_keys(graph: Graph, keys: list[Any]) -> tuple[Graph, list[Any]]:
    """The same tasks, under keys that the scheduler has never seen.

    A scheduler takes two tasks with one key for the same. But a store that is rewritten may keep
    its keys, and Dask keeps them when it fuses the tasks of the user's own computations.
    """
    from dask.task_spec import GraphNode, TaskRef

    token, fixed = uuid.uuid4().hex, _known_by_name(graph)
    new: Graph = {
        key: (f"{key[0]}-{token}", *key[1:]) if isinstance(key, tuple) else f"{key}-{token}"
        for key, task in graph.items()
        if key not in fixed and not isinstance(task, TaskRef)  # a future is a result already
    }

    def rewritten(part: Any) -> Any:
        """Dask also writes a task as a tuple, in which anything equal to a key refers to it."""
        if isinstance(part, GraphNode | TaskRef):
            return part.substitute(new)
        if (key := _found(part, new)) is not None:
            return key
        if type(part) in (tuple, list, set, frozenset):
            return type(part)(map(rewritten, part))
        if isinstance(part, tuple) and hasattr(part, "_make"):
            return part._make(map(rewritten, part))
        if type(part) is dict:
            pairs = part.items()
            return {k: rewritten(v) if isinstance(v, GraphNode | TaskRef) else v for k, v in pairs}
        return part

    own = {}
    for old, task in graph.items():
        key = new.get(old, old)
        own[key] = task.substitute(new, key=key) if isinstance(task, GraphNode) else rewritten(task)
    return own, [new.get(key, key) for key in keys]


def _found(part: Any, keys: Mapping[Any, Any]) -> Any:
    try:
        return keys.get(part) if isinstance(part, str | tuple) else None
    except TypeError:  # a tuple that holds an array or a list
        return None


def _known_by_name(graph: Graph) -> set[Any]:
    """The tasks of peer-to-peer shuffles, which find each other by name, and all that they read."""
    from dask.core import get_dependencies

    barriers = {key for key in graph if str(key).startswith(_PEER_TO_PEER_BARRIER)}
    if not barriers:
        return set()
    needs = {key: get_dependencies(graph, key) for key in graph}
    pending, found = [key for key in graph if needs[key] & barriers], set()
    while pending:
        if (key := pending.pop()) not in found:
            found.add(key)
            pending += needs.get(key, ())
    return found
