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
from proxmodel.linops import Array, Gather, LinOp, Matrix, from_matrix
from proxmodel.linops.lazy import Product, Sum
from proxmodel.objective.separable import Separable
from proxmodel.solvers.dual.problem import Dual, Pair
from proxmodel.solvers.dual.progress import LONGEST, Progress, Stride
from proxmodel.solvers.dual.rest import joined_stairs
from proxmodel.solvers.dual.screening import spare_force
from proxmodel.solvers.dual.sweep_kernels import VISIT, shuffle, sweep_rows

_ENTRY = 2e-9  # seconds for each nonzero that a step reads
_CALL = 6e-6  # seconds to start a sweep, however few rows it has
_USUAL_SWEEPS = 30
_PASSES = 6  # the work between two looks at the gap, in sweeps of every row
_DEEPEST, _SHALLOWEST = 0.02, 0.3  # shares of their violation to which the active rows are solved
_FIRST = 0.1  # the same, before anything is known of the gap
_DEAF = 0.01  # rows that move by less than this share of an imbalance cannot mend it
_COOLING = 3.0  # the factor by which the ridge weakens from one copy of the problem to the next


def suits_sweeps(dual: Dual) -> bool:
    """Whether f has constant curvature but for entrywise blocks, and g is entrywise too."""
    pieces = [*dual.rows, *dual.parts.blocks]
    is_entrywise = all(piece.function.stairs() is not None for piece in pieces)
    return is_entrywise and not dual.parts.curves and dual.operator.entries < np.inf


def sweep_seconds(dual: Dual) -> float:
    """One sweep of every row."""
    return _ENTRY * (dual.operator.entries + VISIT * dual.size)


def expected_sweeps(dual: Dual, tol: float) -> float:
    """Few, unless the rows are sparse constraints: those tend to form long, stiff chains."""
    is_sparse = 4 * dual.operator.entries < dual.size * dual.problem.size
    is_chained = is_sparse and any(piece.domain is not None for piece in dual.rows)
    return (10 / tol) ** 0.5 if is_chained else _USUAL_SWEEPS


class Rows(NamedTuple):
    """Row i of K is scaleᵢ · values[startᵢ:stopᵢ], on the `columns` there or else on all."""

    values: Array
    columns: Array | None
    start: Array
    stop: Array
    scale: Array
    entries: Array  # the entry of x that each column reads
    stiffness: Array  # Σⱼ Kᵢⱼ² giveⱼ


def rows_of(operator: LinOp, give: Array) -> Rows:
    """The operator's rows on at least the entries that give. They may share the user's data."""
    matrix, picks, scale, entries = _peeled(operator, np.flatnonzero(give))
    if isinstance(matrix, np.ndarray):
        matrix = np.ascontiguousarray(matrix)
        values, columns = matrix.ravel(), None
        ends = np.arange(len(matrix) + 1, dtype=np.uint64) * np.uint64(matrix.shape[1])
    else:
        matrix = matrix.tocsr()
        values, ends = matrix.data, matrix.indptr.astype(np.uint64)
        columns = matrix.indices.astype(np.int32, copy=False).view(np.uint32)
    stiffness = from_matrix(matrix).row_squares(give[entries])[picks] * scale**2
    return Rows(values, columns, ends[picks], ends[picks + 1], scale, entries, stiffness)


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
    sweeper, share, whole = _Sweeper(dual, y), _FIRST, sweep_seconds(dual)
    passes = 0.0 if y.any() else sweeper.anneal(progress)
    while True:
        most = progress.steps_left
        passes += sweeper.sweep(share, max(min(_PASSES, LONGEST / whole, most - passes), 1))
        steps = int(np.clip(np.ceil(passes), 1, most))
        yield Stride(pair := sweeper.pair(), steps, (passes + 1) * whole)
        share = min(max(0.5 * progress.tol / progress.residual, _DEEPEST), _SHALLOWEST)
        sweeper.wake(pair.z)
        passes = 0.0


class _Sweeper:
    """The arrays that the compiled sweeps work on."""

    def __init__(self, dual: Dual, y: Array) -> None:
        self.dual, rest = dual, dual.rest
        self.rows = rows = rows_of(dual.operator, rest.give)
        gives: Array = rest.give[rows.entries]
        is_even = len(gives) and (gives == gives[0]).all()
        self.give = float(gives[0]) if is_even else 1.0
        self.gives: Array | None = None if is_even else gives
        dual.constant_stiffness = rows.stiffness
        self.lent, self.stiffness = dual.lent_give(rows.stiffness), dual.metric(rest.centre)
        limits = _table(dual.g, np.arange(dual.size))
        assert limits is not None
        self.limits, self.blocks = limits, _table(rest.g, rows.entries)
        self._order, self._visits = np.empty((2, dual.size), np.intp)
        self.y = dual.g.domain.prox(y, self.stiffness).copy()
        self.held = np.zeros(len(dual.flat))  # the centres of the flat entries
        if y.any() and len(dual.flat):
            self.held = dual.pair(self.y).x[dual.flat]
        self.seed = np.array([0x9E3779B97F4A7C15], np.uint64)
        self._place(1.0)

    def _place(self, give_share: float) -> None:
        """Take x from y, for a P whose squares give that share as much as the model's."""
        dual, rest, y, entries = self.dual, self.dual.rest, self.y, self.rows.entries
        t = give_share * dual.operator.rmatvec(y) if y.any() else np.zeros(rest.size)
        self.x, self.excess = rest.response(t), dual.normals @ y + rest.cost[dual.flat]
        self.aims = (rest.centre - rest.give * t)[entries]  # where x would be without its blocks
        self.point = self.x[entries] if self.blocks is not None else self.aims
        self.active, self.margin = np.arange(dual.size), np.inf
        self._lent, normals = give_share * self.lent, dual.normals.T if len(dual.flat) else None
        by_row = _frozen(*self.rows[:5], dual.offset, give_share * self.stiffness, self.limits)
        by_column = _frozen(self.gives, self.blocks, normals, self._lent)
        self._fixed = *by_row, give_share * self.give, *by_column

    def anneal(self, progress: Progress) -> float:
        """A start from copies of the problem with a stronger ridge. Returns the sweeps it took.

        Under a weak ridge, a multiplier needs many short steps to cross its interval. Under a
        strong one it needs one, and mostly ends on the same side.
        """
        widths = self.limits[:, 1] - self.limits[:, 0]
        if not np.isfinite(widths).all():
            return 0.0
        pulls = np.abs(self.dual.operator.matvec(self.x) + self.dual.offset)
        give_share, passes = float(pulls.sum() / (widths * self.stiffness).sum()), 0.0
        while 0 < give_share < 1 / _COOLING and passes + _PASSES < progress.steps_left:
            self._place(give_share)
            passes += 1 + self.sweep(_FIRST, _PASSES - 1)
            give_share *= _COOLING
        if passes:
            self._place(1.0)
        return passes

    def sweep(self, share: float, most: float) -> float:
        """Cut the active rows' violation to that share. The work is counted in sweeps of all."""
        whole = sweep_seconds(self.dual) / _ENTRY
        state = self.y, self.aims, self.point, self.held, self.excess
        mix, sweep = compiled(shuffle, True), compiled(sweep_rows, True)
        active, visits, count, work, first = self.active, self._visits, len(self.active), 0.0, 0.0
        for _ in range(int(LONGEST / _CALL)):
            mix(active, count, self._order, visits, self.seed)
            plan = active, visits, count, self.margin
            count, spent, total, largest = sweep(*self._fixed, *state, *plan)
            imbalance = self._recentre() if len(self.held) else 0.0
            work, self.margin = work + spent, max(largest, imbalance)
            first = first or total + imbalance
            if work >= most * whole:
                break
            # If the rows that are left no longer answer an imbalance, others have to come back.
            if not total + imbalance > share * first or total < _DEAF * imbalance:
                break
        self.active = active[:count]
        return work / whole

    def _recentre(self) -> float:
        """Move the centres of the flat entries, and return the imbalance of their equations."""
        self.held -= self._lent * self.excess
        return float(np.abs(self.excess) @ np.sqrt(self._lent))

    def pair(self) -> Pair:
        """Where the sweeps stand."""
        dual, x = self.dual, self.x.copy()
        x[self.rows.entries], x[dual.flat] = self.point, self.held
        drift = float(self.excess @ (self.lent * self.excess))  # what the equations may yet cost
        return Pair(self.y.copy(), x, dual.operator.matvec(x) + dual.offset, drift)

    def wake(self, z: Array) -> None:
        """Make active every row that is near moving, given the rows' values."""
        spare = spare_force(self.dual, self.y, z)
        self.active = np.flatnonzero(spare < self.margin * np.sqrt(self.stiffness))


def _frozen(*arrays: Any) -> list[Array | None]:
    """Contiguous, read-only views. The compiler would start again for each other kind of array."""
    views = [None if array is None else np.ascontiguousarray(array).view() for array in arrays]
    for view in views:
        if view is not None:
            view.flags.writeable = False
    return views


def _table(g: Separable, index: Array) -> Array | None:
    """A row for each entry: its bounds, its first slope, then each kink and the slope after it."""
    stairs: Stairs | None = joined_stairs(g, index)
    if stairs is None:
        return None
    columns = [stairs.lower, stairs.upper, stairs.slopes[0]]
    for kink, slope in zip(stairs.kinks, stairs.slopes[1:], strict=True):
        columns += [kink, slope]
    is_uniform = all(c.strides == (0,) or (c == c[0]).all() for c in columns)
    return np.stack([c[:1] if is_uniform else c for c in columns], axis=1)
