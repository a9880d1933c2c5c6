"""The loop of `sweeps.py`, for the compiler. A row of a table is laid out by `sweeps._table`.

A first solve waits for the compiler, so the loop is kept short. What a model lacks is passed as
None, and the compiler drops the lines for it.
"""

from __future__ import annotations

from typing import Any

import numpy as np

VISIT = 25  # what a step costs beside its nonzeros, in nonzeros
# Many rows are shuffled in runs of neighbours: one at a time, each would wait for main memory.
_RUNS, _LONGEST_RUN = 4096, 64
_MULTIPLIER, _INCREMENT = np.uint64(6364136223846793005), np.uint64(1442695040888963407)
_HALF = np.uint64(32)  # bits


def _prox(table: Any, entry: Any, aim: float, step: float) -> float:
    """The prox of that entry's piecewise-linear function. One row may stand for all."""
    at = entry if table.shape[0] > 1 else 0
    moved = aim - step * table[at, table.shape[1] - 1]
    for k in range(3, table.shape[1], 2):
        before = aim - step * table[at, k - 1]
        before = before if before < table[at, k] else table[at, k]
        moved = before if before > moved else moved
    moved = table[at, 0] if moved < table[at, 0] else moved
    return table[at, 1] if moved > table[at, 1] else moved


def shuffle(active: Any, count: int, order: Any, visits: Any, seed: Any) -> None:
    """Write the first `count` active rows into `visits`, in a random order of runs."""
    run = 1 + count // _RUNS if count < _RUNS * _LONGEST_RUN else _LONGEST_RUN
    runs, turn = (count + run - 1) // run, 0
    for k in range(runs):  # by a linear congruential generator
        seed[0] = seed[0] * _MULTIPLIER + _INCREMENT
        other = ((seed[0] >> _HALF) * np.uint64(k + 1)) >> _HALF
        order[k] = order[other]
        order[other] = k * run
    for k in range(runs):
        for position in range(order[k], order[k] + run):
            if position < count:
                visits[turn] = position
                turn += 1


def sweep_rows(
    values: Any, columns: Any, start: Any, stop: Any, scale: Any,  # the rows
    offset: Any, stiffness: Any, limits: Any,  # the rest of the dual, by row
    give: float, gives: Any, blocks: Any, normals: Any, lent: Any,  # P, and the flat entries
    y: Any, aims: Any, x: Any, held: Any, excess: Any,  # the state, which is overwritten
    active: Any, visits: Any, count: int, margin: float,
) -> tuple[int, float, float, float]:  # fmt: skip
    """One sweep. A row leaves `active` if it would rest under `margin` more force.

    Returns the rows that are left, the work in nonzeros, and the total and largest violation.
    """
    work = total = largest = 0.0
    for turn in range(count):
        i = active[visits[turn]]
        begin, size, z = start[i], stop[i] - start[i], 0.0
        for k in range(size):
            z += values[begin + k] * x[k if columns is None else columns[begin + k]]
        z = scale[i] * z + offset[i]
        if normals is not None:
            for f in range(len(held)):
                z += normals[i, f] * (held[f] - lent[f] * excess[f])
        work += size + VISIT
        step, root = 1 / stiffness[i], stiffness[i] ** 0.5
        aim = y[i] + step * z
        moved = _prox(limits, i, aim, step)
        change = moved - y[i]
        if change == 0:
            room = margin / root
            if _prox(limits, i, aim - room, step) == _prox(limits, i, aim + room, step):
                active[visits[turn]] = -1
            continue
        y[i], violation = moved, abs(change) * root
        total += violation
        largest = violation if violation > largest else largest
        if normals is not None:
            for f in range(len(held)):
                excess[f] += change * normals[i, f]
        change *= scale[i] * give
        for k in range(size):
            column = k if columns is None else columns[begin + k]
            own = 1.0 if gives is None else gives[column]
            aims[column] -= change * own * values[begin + k]
            if blocks is not None:
                x[column] = _prox(blocks, np.intp(column), aims[column], give * own)
    kept = 0
    for k in range(count):
        active[kept] = active[k]
        kept += active[k] >= 0
    return kept, work, total, largest
