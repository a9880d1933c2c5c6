"""Maps that come from a model's structure: slices, scalings, sums, differences."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from proxmodel.linops.base import LONG, Array, LinOp, Matrix, Triplets, repeated

_FEW_ROWS = 2000  # up to which a general loop is as quick as looking for a special case


def unrepeated(values: Array) -> Array:
    """A `repeated` array as its one value, which broadcasts as it does; any other as it is."""
    return values[:1] if values.strides == (0,) else values


def times(factor: float, values: Array) -> Array:
    """factor · values. A `repeated` array stays one."""
    if values.strides == (0,) and len(values):
        return np.broadcast_to(factor * values[0], len(values))
    return factor * values


def weighted_squares(weights: Array, z: Array) -> float:
    """Σ weightsᵢzᵢ². With `repeated` weights it makes no temporary array."""
    if weights.strides == (0,) and len(z):
        return float(weights[0] * (z @ z))
    return float((weights * z) @ z)


class Gather(LinOp):
    """(Ax)ᵢ = scaleᵢ · x[indexᵢ]: the identity, a slice, a diagonal or a broadcast.

    `scale` is None for all ones. A row with scale 0 reads nothing.
    """

    def __init__(self, index: Array | range, columns: int, scale: Array | None = None) -> None:
        self._index, self.scale = index, scale
        self.shape = (len(index), columns)
        self.entries = len(index)

    @classmethod
    def window(cls, start: int, stop: int, columns: int, scale: Array | None = None) -> Gather:
        """scale · x[start:stop]."""
        gather = cls(range(start, stop), columns, scale)
        gather.span = slice(start, stop)
        return gather

    @property
    def index(self) -> Array:
        """The entry that each row reads. A window does not store it."""
        index = self._index
        return np.arange(index.start, index.stop) if isinstance(index, range) else index

    def reads(self, rows: Array) -> Array:
        """The entry that each of these rows reads, in time proportional to their number."""
        index = self._index
        return index.start + rows if isinstance(index, range) else index[rows]

    @classmethod
    def identity(cls, size: int) -> Gather:
        """x itself."""
        return cls.window(0, size, size)

    @classmethod
    def zero(cls, rows: int, columns: int) -> Gather:
        """The map that sends everything to zero."""
        return cls(np.zeros(rows, np.intp), columns, np.zeros(rows))

    @cached_property
    def span(self) -> slice | None:
        """The index as a slice, if it is consecutive."""
        index = self._index
        if isinstance(index, range):
            return slice(index.start, index.stop) if index else None
        if len(index) and index[-1] - index[0] == len(index) - 1 and (index[1:] > index[:-1]).all():
            return slice(int(index[0]), int(index[-1]) + 1)
        return None

    @property
    def is_diagonal(self) -> bool:
        """Whether row i reads entry i, for every entry."""
        return self.shape[0] == self.shape[1] and self.span is not None

    @property
    def is_identity(self) -> bool:
        """Whether Ax = x."""
        return self.scale is None and self.is_diagonal

    @property
    def values(self) -> Array:
        """The scale of each row, as an array."""
        return repeated(self.shape[0], 1.0) if self.scale is None else self.scale

    @cached_property
    def sources(self) -> Array | None:
        """For each column the row that reads it, or -1. None if two rows read one column."""
        rows = np.arange(self.shape[0])
        sources = np.full(self.shape[1], -1, np.int32 if self.shape[0] < 2**31 else np.intp)
        sources[self.index] = rows
        return sources if (sources[self.index] == rows).all() else None

    def _take(self, x: Array) -> Array:
        return x[self.index if self.span is None else self.span]

    def _spread(self, y: Array) -> Array:
        if (
            self.span is None and len(y) > _FEW_ROWS and self._extent[0] == self._extent[1]
        ):  # an intercept
            out = np.zeros(self.shape[1])
            out[self._extent[0]] = y.sum()
            return out
        if self.span is None:
            return np.bincount(self.index, y, self.shape[1])
        if self.shape[0] == self.shape[1]:
            return y
        out = np.zeros(self.shape[1])
        out[self.span] = y
        return out

    def matvec(self, x: Array) -> Array:
        return self._take(x) if self.scale is None else self._take(x) * self.scale

    def rmatvec(self, y: Array) -> Array:
        return self._spread(y if self.scale is None else y * self.scale)

    def row_squares(self, weights: Array) -> Array:
        return self._take(weights) * self.values**2

    def column_squares(self, weights: Array) -> Array:
        return self._spread(weights if self.scale is None else weights * self.scale**2)

    def reads_any(self, index: Array) -> bool:
        first, last = self._extent
        return bool(((index >= first) & (index <= last)).any())

    @cached_property
    def _extent(self) -> tuple[int, int]:
        return int(self.index.min(initial=self.shape[1])), int(self.index.max(initial=-1))

    def columns(self, index: Array) -> Matrix:
        if self.shape[0] * len(index) > 20_000:
            return super().columns(index)
        return (self.index[:, None] == index) * self.values[:, None]  # too small for SciPy's set-up

    def band(self, rows: slice | Array) -> Gather:
        index, scale = self._index, None if self.scale is None else self.scale[rows]
        if isinstance(rows, slice):
            return Gather(index[rows], self.shape[1], scale)
        return Gather(self.reads(rows), self.shape[1], scale)

    def matrix(self) -> Matrix:
        # Wide indices here would spread to every matrix that this one is added to.
        kind = np.int32 if max(self.shape) < 2**31 - 1 else np.int64
        pointers = np.arange(self.shape[0] + 1, dtype=kind)
        return sp.csr_array((self.values.copy(), self.index.astype(kind), pointers), self.shape)

    def triplets(self) -> Triplets:
        return np.arange(len(self.index)), self.index, self.values


class Coordinates(LinOp):
    """A sparse map held as triplets, which are much cheaper to build than a SciPy matrix."""

    def __init__(self, rows: Array, columns: Array, values: Array, shape: tuple[int, int]) -> None:
        self._triplets = rows, columns, values
        self.shape, self.entries = shape, len(values)

    @cached_property
    def _csr(self) -> Matrix:
        rows, columns, values = self._triplets
        if self.entries > LONG and (rows[1:] >= rows[:-1]).all():  # then they need no sorting
            ends = rows.searchsorted(np.arange(self.shape[0] + 1))
            index = np.int32 if max(self.entries, *self.shape) < 2**31 else np.int64
            parts = np.array(values, float), columns.astype(index), ends.astype(index)
            matrix = sp.csr_array(parts, shape=self.shape)
            matrix.sum_duplicates()
        else:
            matrix = sp.csr_array((values, (rows, columns)), shape=self.shape)
        matrix.eliminate_zeros()
        return matrix

    @cached_property
    def _transpose(self) -> Matrix:
        return self._csr.T

    @cached_property
    def _is_incidence(self) -> bool:
        """Whether it is long and holds only ones, as sums do. It is then its own square."""
        is_ones = self.entries > LONG and bool((self._triplets[2] == 1).all())
        return is_ones and self._csr.nnz == self.entries

    def matvec(self, x: Array) -> Array:
        rows, columns, values = self._triplets
        if self.entries > 2000:
            return self._csr @ x
        return _totals(rows, values * x[columns], self.shape[0])

    def rmatvec(self, y: Array) -> Array:
        rows, columns, values = self._triplets
        if self.entries > 5000:
            return self._transpose @ y
        return _totals(columns, values * y[rows], self.shape[1])

    def row_squares(self, weights: Array) -> Array:
        if self._is_incidence:
            return self.matvec(weights)
        rows, columns, values = self._triplets
        return _totals(rows, values**2 * weights[columns], self.shape[0])

    def column_squares(self, weights: Array) -> Array:
        if self._is_incidence:
            return self.rmatvec(weights)
        rows, columns, values = self._triplets
        return _totals(columns, values**2 * weights[rows], self.shape[1])

    def matrix(self) -> Matrix:
        return self._csr

    def band(self, rows: slice | Array) -> LinOp:
        index = np.arange(*rows.indices(self.shape[0])) if isinstance(rows, slice) else rows
        return self.take_rows(Gather(index, self.shape[0]))

    def triplets(self) -> Triplets:
        return self._triplets

    def take_rows(self, gather: Gather) -> Coordinates:
        """gather ∘ self, in time proportional to the result."""
        if gather.is_diagonal:
            rows, columns, values = self._triplets
            return Coordinates(rows, columns, values * gather.values[rows], self.shape)
        sorted_rows, columns, values = self._by_row
        index = gather.index
        starts = np.searchsorted(sorted_rows, index)
        counts = np.searchsorted(sorted_rows, index, "right") - starts
        rows = np.repeat(np.arange(len(counts)), counts)
        where = np.arange(len(rows)) + (starts - np.cumsum(counts) + counts)[rows]
        shape = (len(counts), self.shape[1])
        return Coordinates(rows, columns[where], values[where] * gather.values[rows], shape)

    @cached_property
    def _by_row(self) -> Triplets:
        """Each nonzero once, row by row. Left apart, repeats would double at each difference."""
        rows, columns, values = self._triplets
        order = np.argsort(rows.astype(np.int64) * self.shape[1] + columns, kind="stable")
        rows, columns = rows[order], columns[order]
        is_first = np.ones(len(rows), bool)
        is_first[1:] = (rows[1:] != rows[:-1]) | (columns[1:] != columns[:-1])
        first = np.flatnonzero(is_first)
        totals = _totals(np.cumsum(is_first) - 1, values[order], len(first))
        return rows[first[totals != 0]], columns[first[totals != 0]], totals[totals != 0]


class Stencil(Coordinates):
    """(Ax)ᵢ = Σₖ tapₖ · x[i + k], such as a long difference. Its triplets wait until asked for."""

    def __init__(self, taps: dict[int, float], shape: tuple[int, int]) -> None:
        self.taps = {offset: tap for offset, tap in sorted(taps.items()) if tap}
        self.shape, self.entries = shape, shape[0] * len(self.taps)

    @staticmethod
    def taps_of(operator: LinOp) -> dict[int, float] | None:
        """Those of a stencil, or of a long slice with one scale; otherwise None."""
        if isinstance(operator, Stencil):
            return operator.taps
        if not isinstance(operator, Gather) or operator.shape[0] <= LONG:
            return None
        if operator.values.strides != (0,) or operator.span is None:
            return None
        return {operator.span.start: float(operator.values[0])}

    @cached_property
    def _triplets(self) -> Triplets:  # type: ignore[override]
        rows, offsets = np.arange(self.shape[0]), np.array(list(self.taps), np.intp)
        values = np.tile(np.array(list(self.taps.values())), len(rows))
        return rows.repeat(len(offsets)), (rows[:, None] + offsets).ravel(), values

    def matvec(self, x: Array) -> Array:
        out = np.zeros(self.shape[0])
        for offset, tap in self.taps.items():
            out += tap * x[offset : offset + len(out)]
        return out

    def rmatvec(self, y: Array) -> Array:
        out = np.zeros(self.shape[1])
        for offset, tap in self.taps.items():
            out[offset : offset + len(y)] += tap * y
        return out


def _totals(index: Array, values: Array, size: int) -> Array:
    # bincount returns integers for empty input.
    return np.bincount(index, values, size) if len(index) else np.zeros(size)
