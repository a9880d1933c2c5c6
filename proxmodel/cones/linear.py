"""Vectors of affine expressions in the variables of a cone form."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from proxmodel.linops import Array, LinOp, filled

_NONE = np.zeros(0, np.intp)


class Linear:
    """Entry i is offsetᵢ + Σ values · v[columns], over the triplets whose row is i.

    It adds, subtracts and scales like a NumPy vector, and one entry broadcasts to many.
    """

    __array_ufunc__ = None  # so that `array * linear` comes here

    def __init__(self, rows: Array, columns: Array, values: Array, offset: Array) -> None:
        self.rows, self.columns, self.values, self.offset = rows, columns, values, offset

    @classmethod
    def constant(cls, size: int, value: float | Array = 0.0) -> Linear:
        """A vector that reads no variable."""
        return cls(_NONE, _NONE, np.zeros(0), filled(size, value))

    @classmethod
    def join(cls, parts: Sequence[Linear]) -> Linear:
        """The vectors end to end."""
        if len(parts) <= 1:
            return parts[0] if parts else cls.constant(0)
        rows, first = [], 0
        for part in parts:
            rows.append(part.rows + first)
            first += len(part)
        return cls(
            np.concatenate(rows),
            np.concatenate([part.columns for part in parts]),
            np.concatenate([part.values for part in parts]),
            np.concatenate([part.offset for part in parts]),
        )

    def __len__(self) -> int:
        return len(self.offset)

    def __getitem__(self, index: Array | slice) -> Linear:
        """The entries at a slice, a mask or a flat array of positions, which may repeat."""
        size = len(self)
        is_plain = isinstance(index, np.ndarray) and index.dtype.kind == "i"
        picked: Array = index if is_plain else np.arange(size)[index]  # type: ignore[assignment]
        rows, offset = np.arange(len(picked)), self.offset[picked]
        if len(self.rows) == size and (self.rows[1:] > self.rows[:-1]).all():
            return Linear(rows, self.columns[picked], self.values[picked], offset)
        counts = np.bincount(self.rows, minlength=size)
        starts, counts = (np.cumsum(counts) - counts)[picked], counts[picked]
        rows = np.repeat(rows, counts)
        where = np.arange(len(rows)) + (starts - np.cumsum(counts) + counts)[rows]
        where = np.argsort(self.rows, kind="stable")[where]
        return Linear(rows, self.columns[where], self.values[where], offset)

    def _stretched(self, size: int) -> Linear:
        return self[np.zeros(size, np.intp)] if len(self) == 1 != size else self

    def __add__(self, other: Linear | float | Array) -> Linear:
        if not isinstance(other, Linear):
            this = self._stretched(np.size(other)) if np.ndim(other) else self
            return Linear(this.rows, this.columns, this.values, this.offset + other)
        this, other = self._stretched(len(other)), other._stretched(len(self))
        return Linear(
            np.concatenate([this.rows, other.rows]),
            np.concatenate([this.columns, other.columns]),
            np.concatenate([this.values, other.values]),
            this.offset + other.offset,
        )

    def __mul__(self, factor: float | Array) -> Linear:
        if np.ndim(factor) == 0:
            return Linear(self.rows, self.columns, self.values * factor, self.offset * factor)
        this = self._stretched(np.size(factor))
        factor = np.broadcast_to(factor, len(this))
        values = this.values * factor[this.rows]
        return Linear(this.rows, this.columns, values, this.offset * factor)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> Linear:
        return self * -1.0

    def __sub__(self, other: Linear | float | Array) -> Linear:
        return self + -other

    def __rsub__(self, other: float | Array) -> Linear:
        return -self + other

    def sum(self, labels: Array | None = None, count: int | None = None) -> Linear:
        """The total of the entries with each label 0, 1, …, count − 1, or of all of them."""
        if labels is None:
            return Linear(0 * self.rows, self.columns, self.values, self.offset.sum(keepdims=True))
        offset = np.bincount(labels, self.offset, count or 0).astype(float)
        return Linear(labels[self.rows], self.columns, self.values, offset)

    def mapped(self, operator: LinOp) -> Linear:
        """The operator applied to this vector."""
        return Linear(*operator.triplets(), np.zeros(operator.shape[0])).of(self)

    def of(self, inner: Linear) -> Linear:
        """This vector, with the entries of `inner` in place of its variables."""
        return (inner[self.columns] * self.values).sum(self.rows, len(self)) + self.offset

    def at(self, v: Array) -> Array:
        """Its value."""
        return np.bincount(self.rows, self.values * v[self.columns], len(self)) + self.offset

    def pulled(self, y: Array, size: int) -> Array:
        """The gradient of yᵀ(this vector) in `size` variables."""
        return np.bincount(self.columns, self.values * y[self.rows], size).astype(float)
