"""One round trip: put a question to every chunk, and add the answers in a tree on the workers.

Every step is a task that depends only on its inputs, so Dask recomputes what a lost worker held.
"""

from __future__ import annotations

import pickle
import uuid
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from proxmodel.distributed.graphs import Graph, compute, scheduler
from proxmodel.distributed.table import Table
from proxmodel.errors import DataError, ProxmodelError

Answer: TypeAlias = dict[str, Any]  # numbers and arrays that add up over chunks
Traffic: TypeAlias = Counter[str]
_FAN_IN = 4


class Job(NamedTuple):
    """Σ over chunks of question(rows, blocks, *details), with one block from each array."""

    name: str
    table: Table
    question: Callable[..., Answer]
    details: tuple[Any, ...] = ()


def no_traffic() -> Traffic:
    """Counters at zero."""
    return Counter(rounds=0, bytes_sent=0, bytes_received=0)


def round_trip(jobs: Sequence[Job], traffic: Traffic) -> list[Answer]:
    """The answer to each job, all from one graph."""
    if not jobs:
        return []
    import cloudpickle
    from dask.task_spec import DataNode, Task, TaskRef

    client = scheduler()[1]
    graph: Graph = {}
    totals = []
    for job in jobs:
        token = uuid.uuid4().hex
        request = f"question-{token}"
        message = cloudpickle.dumps((job.question, job.details))
        graph[request] = DataNode(request, message)
        traffic["bytes_sent"] += len(message)
        columns = job.table.references(graph, client, traffic)
        keys: list[Any] = []
        for rows, *blocks in zip(job.table.spans, *columns, strict=True):
            keys.append(key := (f"answer-{token}", len(keys)))
            graph[key] = Task(key, _answer, TaskRef(request), rows, *blocks)
        while len(keys) > 1:
            groups = [keys[i : i + _FAN_IN] for i in range(0, len(keys), _FAN_IN)]
            keys = [(f"add-{token}", len(groups), i) for i in range(len(groups))]
            for key, group in zip(keys, groups, strict=True):
                graph[key] = Task(key, _add, *map(TaskRef, group))
        totals.append(keys[0])
    try:
        answers = compute(graph, totals)
    except ProxmodelError:
        raise
    except Exception as error:
        raise DataError(
            f"A worker failed on the rows of {jobs[0].name}{' or another loss' * (len(jobs) > 1)}, "
            f"with {type(error).__name__}: {error}"
        ) from error
    traffic.update(rounds=1, bytes_received=len(pickle.dumps(answers)))
    return answers


def _answer(message: bytes, rows: range, *blocks: Any) -> Answer:
    question, details = pickle.loads(message)
    with np.errstate(all="ignore"):  # the solver handles overflow, and points off the domain
        return question(rows, blocks, *details)


def _add(*answers: Answer) -> Answer:
    total = dict(answers[0])
    with np.errstate(all="ignore"):
        for answer in answers[1:]:
            for key, value in answer.items():
                total[key] = total[key] + value if key in total else value
    return total
