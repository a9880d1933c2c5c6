"""The loops of `sweeps.py`, for the compiler. A row of a table is laid out by `sweeps._table`."""

from __future__ import annotations

from typing import Any

import numpy as np

VISIT = 25  # what a step costs beside its nonzeros, in nonzeros
_DEAF = 0.01  # rows that move by less than this share of an imbalance cannot mend it
# Many rows are shuffled in runs of neighbours: one at a time, each would wait for main memory.
_RUNS, _LONGEST_RUN = 4096, 64


def row_stiffness(
    values: Any, columns: Any, start: Any, stop: Any, scale: Any, give: Any, out: Any
) -> None:
    """Σⱼ Kᵢⱼ² giveⱼ for each row, without a copy of the data."""
    for i in range(len(out)):
        row, total = values[start[i] : stop[i]], 0.0
        if len(give) == 1:
            for k in range(len(row)):
                total += row[k] * row[k]
            total *= give[0]
        else:
            for k in range(len(row)):
                total += row[k] * row[k] * give[columns[start[i] + k] if len(columns) else k]
        out[i] = total * scale[i] ** 2


def restless_rows(limits: Any, y: Any, z: Any, stiffness: Any, margin: float) -> Any:
    """The rows whose multiplier would move under a force within `margin` of its own."""
    active, count = np.empty(len(y), np.intp), 0
    for i in range(len(y)):
        row = limits[i if len(limits) > 1 else 0]
        below = above = row[2]
        for k in range(3, len(row), 2):
            below = row[k + 1] if y[i] > row[k] else below
            above = row[k + 1] if y[i] >= row[k] else above
        room = margin * np.sqrt(stiffness[i])
        if (y[i] > row[0] and z[i] - room < below) or (y[i] < row[1] and z[i] + room > above):
            active[count] = i
            count += 1
    return active[:count]


def sweep_rows(
    values: Any, columns: Any, start: Any, stop: Any, scale: Any,  # the rows
    offset: Any, stiffness: Any, limits: Any,  # the rest of the dual, by row
    give: Any, blocks: Any, normals: Any, lent: Any,  # P by column, and the flat entries
    y: Any, aims: Any, x: Any, held: Any, excess: Any,  # the state, which is overwritten
    active: Any, share: float, margin: float, max_work: float, seed: Any,
) -> tuple[float, float]:  # fmt: skip
    """Sweep the `active` rows until their violation falls to `share` of the first sweep's.

    A row leaves if it would rest under `margin` more force. Returns the work in nonzeros, and the
    largest violation in the last sweep, which is the next margin.
    """
    count, work, first, state = len(active), 0.0, 0.0, seed[0]
    order = np.empty(max(_RUNS, count // _LONGEST_RUN) + 1, np.intp)
    one, two = np.uint64(1), np.uint64(2)
    is_dense, is_plain = len(columns) == 0, len(give) == 1 and len(blocks) == 0
    while work < max_work:
        run = min(1 + count // _RUNS, _LONGEST_RUN)
        runs = (count + run - 1) // run
        for k in range(runs):  # a shuffle, by a linear congruential generator
            state = state * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
            other = ((state >> np.uint64(32)) * np.uint64(k + 1)) >> np.uint64(32)
            order[k] = order[other]
            order[other] = k * run
        total, largest, turn, position, end = 0.0, 0.0, 0, 0, 0
        for _ in range(count):
            position += 1
            if position >= end:
                position, end, turn = order[turn], min(order[turn] + run, count), turn + 1
            i = active[position]
            begin, stop_at = np.uint64(start[i]), np.uint64(stop[i])
            j, size = begin, stop_at - begin
            a = b = 0.0  # two sums, so that fewer additions wait
            if is_dense:
                while j + one < stop_at:
                    a += values[j] * x[j - begin]
                    b += values[j + one] * x[j + one - begin]
                    j += two
            else:
                while j + one < stop_at:
                    a += values[j] * x[columns[j]]
                    b += values[j + one] * x[columns[j + one]]
                    j += two
            if j < stop_at:
                a += values[j] * x[j - begin if is_dense else np.uint64(columns[j])]
            z = scale[i] * (a + b) + offset[i]
            for f in range(len(held)):
                z += normals[i, f] * (held[f] - lent[f] * excess[f])
            work += size + VISIT
            step, root = 1 / stiffness[i], np.sqrt(stiffness[i])
            aim, at = y[i] + step * z, i if len(limits) > 1 else 0
            moved, below, above = aim - step * limits[at, -1], limits[at, 2], limits[at, 2]
            for k in range(3, limits.shape[1], 2):
                moved = max(moved, min(aim - step * limits[at, k - 1], limits[at, k]))
                below = limits[at, k + 1] if y[i] > limits[at, k] else below
                above = limits[at, k + 1] if y[i] >= limits[at, k] else above
            moved = min(max(moved, limits[at, 0]), limits[at, 1])
            change = moved - y[i]
            if change == 0:
                may_fall = y[i] > limits[at, 0] and z - margin * root < below
                if not (may_fall or (y[i] < limits[at, 1] and z + margin * root > above)):
                    active[position] = -1
                continue
            y[i] = moved
            total, largest = total + abs(change) * root, max(largest, abs(change) * root)
            for f in range(len(held)):
                excess[f] += change * normals[i, f]
            change *= scale[i]
            if is_plain:
                change *= give[0]
                if is_dense:
                    for n in range(size):
                        x[n] -= change * values[begin + n]
                else:
                    for n in range(size):
                        x[columns[begin + n]] -= change * values[begin + n]
                continue
            for n in range(size):
                column = np.intp(n if is_dense else columns[begin + n])
                own = give[column if len(give) > 1 else 0]
                aims[column] -= change * values[begin + n] * own
                if len(blocks):
                    aim, at = aims[column], column if len(blocks) > 1 else 0
                    moved = aim - own * blocks[at, -1]
                    for k in range(3, blocks.shape[1], 2):
                        moved = max(moved, min(aim - own * blocks[at, k - 1], blocks[at, k]))
                    x[column] = min(max(moved, blocks[at, 0]), blocks[at, 1])
        kept, imbalance = 0, 0.0
        for k in range(count):
            active[kept] = active[k]
            kept += active[k] >= 0
        for f in range(len(held)):
            held[f] -= lent[f] * excess[f]
            imbalance += abs(excess[f]) * np.sqrt(lent[f])
        count, margin = kept, max(largest, imbalance)
        first = first or total + imbalance
        # If the rows that are left no longer answer an imbalance, others have to come back.
        if not total + imbalance > share * first or total < _DEAF * imbalance:
            break
    seed[0] = state
    return work, margin
