"""Coordinate sweeps on a dual with an entrywise g: one row of the data at a time, in random order.

A step on yᵢ reads and writes only the entries of x that row i has, so a sweep costs about one
product and gains as much as many gradient steps. Rows that rest firmly on a bound leave the sweep.
Entries without curvature are lent some, around a centre that follows them.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from proxmodel.composite import Stairs
from proxmodel.jit import compiled
from proxmodel.linops import Array, Gather, LinOp, Matrix
from proxmodel.linops.lazy import Product, Sum
from proxmodel.objective.separable import Separable
from proxmodel.solvers.dual.problem import Dual, Pair
from proxmodel.solvers.dual.progress import Progress, Stride
from proxmodel.solvers.dual.rest import joined_stairs

_ENTRY, _VISIT = 1.5e-9, 4e-8  # seconds for each nonzero that a step reads, and for the step itself
_USUAL_SWEEPS = 30
_PASSES = 6  # the work between two looks at the gap, in sweeps of every row
_DEEPEST, _SHALLOWEST = 0.02, 0.3  # shares of their violation to which the active rows are solved
# Many rows are shuffled in runs of neighbours: one at a time, each would wait for main memory.
_RUNS, _LONGEST_RUN = 4096, 64
_DEAF = 0.01  # rows that move by less than this share of an imbalance cannot mend it


def suits_sweeps(dual: Dual) -> bool:
    """Whether f has constant curvature but for entrywise blocks, and g is entrywise too."""
    pieces = [*dual.rows, *dual.parts.blocks]
    is_entrywise = all(piece.function.stairs() is not None for piece in pieces)
    return is_entrywise and not dual.parts.curves and dual.operator.entries < np.inf


def sweep_seconds(dual: Dual) -> float:
    """One sweep of every row."""
    return _ENTRY * dual.operator.entries + _VISIT * dual.size


def expected_sweeps(dual: Dual, tol: float) -> float:
    """Few, unless the rows are sparse constraints: those tend to form long, stiff chains."""
    is_sparse = 4 * dual.operator.entries < dual.size * dual.problem.size
    is_chained = is_sparse and any(piece.domain is not None for piece in dual.rows)
    return (10 / tol) ** 0.5 if is_chained else _USUAL_SWEEPS


class Rows(NamedTuple):
    """Row i of K is scaleᵢ · values[startᵢ:stopᵢ], on the `columns` there or else on all."""

    values: Array
    columns: Array
    start: Array
    stop: Array
    scale: Array
    entries: Array  # the entry of x that each column reads


def rows_of(operator: LinOp, wanted: Array) -> Rows:
    """The operator's rows on at least the `wanted` entries, sharing the user's data if they can."""
    matrix, picks, scale, entries = _peeled(operator, wanted)
    if isinstance(matrix, np.ndarray):
        values, columns = np.ascontiguousarray(matrix).ravel(), np.zeros(0, np.uint32)
        ends = np.arange(len(matrix) + 1) * matrix.shape[1]
    else:
        matrix = matrix.tocsr()
        values, ends = matrix.data, matrix.indptr.astype(np.intp)
        columns = matrix.indices.astype(np.int32, copy=False).view(np.uint32)
    return Rows(values, columns, ends[picks], ends[picks + 1], scale, entries)


def _peeled(operator: LinOp, wanted: Array) -> tuple[Matrix, Array, Array, Array]:
    """A matrix, which of its rows the operator takes, their scales, and the entries it reads."""
    if isinstance(operator, Sum):
        parts = [part for part in operator.parts if part.reads_any(wanted)]
        if len(parts) == 1:
            return _peeled(parts[0], wanted)
    elif isinstance(operator, Product):
        outer, inner = operator.outer, operator.inner
        if isinstance(outer, Gather):
            matrix, picks, scale, entries = _peeled(inner, wanted)
            return matrix, picks[outer.index], scale[outer.index] * outer.values, entries
        if isinstance(inner, Gather) and inner.scale is None and inner.sources is not None:
            read = inner.sources[wanted]
            matrix, picks, scale, entries = _peeled(outer, read[read >= 0])
            return matrix, picks, scale, inner.index[entries]
    height, width = operator.shape
    return operator.matrix(), np.arange(height), np.ones(height), np.arange(width)


def sweep_strides(dual: Dual, y: Array, progress: Progress) -> Iterator[Stride]:
    """Sweeps of the rows that may move, with a look at every row in between."""
    rest, flat, normals = dual.rest, dual.flat, dual.normals
    rows = rows_of(dual.operator, np.flatnonzero(rest.give))
    give = rest.give[rows.entries]
    give = give[:1].copy() if len(give) and (give == give[0]).all() else give
    stiffness = np.empty(dual.size)
    compiled(_stiffness)(*_frozen(*rows[:5], give), stiffness)
    dual.constant_stiffness = stiffness
    lent, stiffness = dual.lent_give(stiffness), dual.metric(rest.centre)
    limits, blocks = _table(dual.g, np.arange(dual.size)), _table(rest.g, rows.entries)

    y = dual.g.domain.prox(y, stiffness).copy()
    t = dual.operator.rmatvec(y) if y.any() else np.zeros(rest.size)
    x = (dual.pair(y, t).x if y.any() else rest.response(t)).copy()
    aims = (rest.centre - rest.give * t)[rows.entries]  # where x would be without its blocks
    point = x[rows.entries] if len(blocks) else aims
    held, excess = x[flat], normals @ y + rest.cost[flat]
    fixed = _frozen(*rows[:5], dual.offset, stiffness, limits, give, blocks, normals.T, lent)
    active, seed = np.arange(dual.size), np.array([np.uint64(0x9E3779B97F4A7C15)])
    share, margin, whole = 0.1, np.inf, sweep_seconds(dual)
    while True:
        passes = min(_PASSES, progress.steps_left)
        plan = active, share, margin, passes * whole / _ENTRY, seed
        work, margin = compiled(_sweep)(*fixed, y, aims, point, held, excess, *plan)
        x = x.copy()
        x[rows.entries], x[flat] = point, held
        z = dual.operator.matvec(x) + dual.offset
        drift = float(excess @ (lent * excess))  # what restoring the equations may cost
        steps = int(np.clip(np.ceil(_ENTRY * work / whole), 1, passes))  # in sweeps of every row
        yield Stride(Pair(y.copy(), x, z, drift), steps, _ENTRY * work + whole)
        share = min(max(0.5 * progress.tol / progress.residual, _DEEPEST), _SHALLOWEST)
        active = compiled(_restless)(limits, y, z, stiffness, margin)


def _frozen(*arrays: Array) -> list[Array]:
    """Contiguous, read-only views. The compiler would start again for each other kind of array."""
    views = [np.ascontiguousarray(array).view() for array in arrays]
    for view in views:
        view.flags.writeable = False
    return views


def _table(g: Separable, index: Array) -> Array:
    """A row for each entry: its bounds, its first slope, then each kink and the slope after it."""
    stairs: Stairs | None = joined_stairs(g, index)
    if stairs is None:
        return np.zeros((0, 5))
    columns = [stairs.lower, stairs.upper, stairs.slopes[0]]
    for kink, slope in zip(stairs.kinks, stairs.slopes[1:], strict=True):
        columns += [kink, slope]
    is_uniform = all(c.strides == (0,) or (c == c[0]).all() for c in columns)
    return np.stack([c[:1] if is_uniform else c for c in columns], axis=1)


def _stiffness(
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


def _restless(limits: Any, y: Any, z: Any, stiffness: Any, margin: float) -> Any:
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


def _sweep(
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
            j, size, a, b = (
                begin,
                stop_at - begin,
                0.0,
                0.0,
            )  # two sums, so that fewer additions wait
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
            work += size + _VISIT / _ENTRY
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
                    for j in range(size):
                        x[j] -= change * values[begin + j]
                else:
                    for j in range(size):
                        x[columns[begin + j]] -= change * values[begin + j]
                continue
            for j in range(size):
                column = np.intp(j if is_dense else columns[begin + j])
                own = give[column if len(give) > 1 else 0]
                aims[column] -= change * values[begin + j] * own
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
