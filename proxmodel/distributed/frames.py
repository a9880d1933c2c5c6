"""A Dask DataFrame or Series as an array that shares its tasks with the frame's other columns."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from proxmodel.distributed.graphs import compute, task_names
from proxmodel.errors import DataError

_READS_BY_COLUMN = re.compile("read_parquet")
_MOVES_ROWS = re.compile("shuffle|merge|join")


def as_array(frame: Any) -> Any:
    """The frame's numbers, with known chunks. Counting the rows takes one pass over the data."""
    import dask.array as da
    from dask.base import tokenize
    from dask.task_spec import Task, TaskRef

    dtype, width = _common_type(frame), tuple(map(len, frame.axes[1:]))
    graph, partitions = _tasks(frame)
    name = f"numbers-{tokenize(partitions)}"
    counts, blocks = {}, {}
    for i, partition in enumerate(partitions):
        counts[f"rows-{name}", i] = Task((f"rows-{name}", i), len, TaskRef(partition))
        key = (name, i, *[0] * len(width))
        blocks[key] = Task(key, _numbers, TaskRef(partition), dtype)
    chunks = tuple(compute(graph | counts, list(counts))), *((length,) for length in width)
    return da.Array(graph | blocks, name, chunks, meta=np.empty((0, *width), dtype))


def _tasks(frame: Any) -> tuple[dict[Any, Any], list[Any]]:
    """The frame's graph, and the keys of its partitions.

    Dask's optimiser would give features and labels each a copy of the steps that made them, and
    two copies of a shuffle order their rows differently. So it runs only where it saves reading
    unused columns, and then does not fuse, which keeps a function of the user's as one shared task.
    """
    graph = dict(frame.__dask_graph__())
    names = task_names(graph)
    if any(map(_READS_BY_COLUMN.match, names)) and not any(map(_MOVES_ROWS.search, names)):
        frame = frame.optimize(fuse=False)
        graph = dict(frame.__dask_graph__())
    return graph, list(frame.__dask_keys__())


def _common_type(frame: Any) -> np.dtype[Any]:
    # By position, since two columns may have one name.
    columns = list(frame.dtypes.items()) if frame.ndim == 2 else [(frame.name, frame.dtype)]
    for column, dtype in columns:
        if dtype.kind not in "fiub":
            raise DataError(
                f"The column {column!r} of the Dask {type(frame).__name__} holds {dtype}. "
                "Only real numbers are supported: encode it or drop it."
            )
    dtype, *others = {dtype for _, dtype in columns} or {None}
    return dtype if isinstance(dtype, np.dtype) and not others else np.dtype(float)


def _numbers(partition: Any, dtype: np.dtype[Any]) -> Any:
    """A missing value becomes NaN, which the workers' checks then report with its position."""
    return partition.astype(dtype).to_numpy()
