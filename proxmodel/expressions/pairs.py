"""A complex expression as two real ones, in the arrangements that atoms ask for."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from proxmodel.expressions.affine import checked_axes
from proxmodel.expressions.arithmetic import Multiply
from proxmodel.expressions.base import COMPLEX, IMAGINARY, REAL, Expression, Shape, build
from proxmodel.expressions.complex_parts import part_of
from proxmodel.expressions.leaves import Constant, trusted
from proxmodel.expressions.real_form import real_form
from proxmodel.expressions.rearrange import concatenate, reshape, stack


class Pair:
    """real + i imag. A part that is not given is zero."""

    is_fused = False  # both parts come from one product, which taking them apart would repeat

    def __init__(self, real: Expression | None, imag: Expression | None = None) -> None:
        self._given = [part for part in (real, imag) if part is not None]
        self.shape: Shape = self._given[0].shape
        self.field = REAL * (real is not None) | IMAGINARY * (imag is not None)

    @property
    def is_real(self) -> bool:
        """Whether it has no imaginary part."""
        return self.field == REAL

    def _part(self, which: int) -> Expression:
        if self.field & which:
            return self._given[0 if which == REAL else -1]
        return Multiply(0.0, self._given[0])  # a zero that keeps the variables in the model

    @cached_property
    def real(self) -> Expression:
        """The real part."""
        return self._part(REAL)

    @cached_property
    def imag(self) -> Expression:
        """The imaginary part."""
        return self._part(IMAGINARY)

    def by_unit(self) -> dict[complex, Expression]:
        """The parts that may be nonzero, by the unit 1 or 1j that multiplies each."""
        real = {1 + 0j: self.real} if self.field & REAL else {}
        return real | ({1j: self.imag} if self.field & IMAGINARY else {})

    def parts(self) -> list[Expression]:
        """The parts that may be nonzero."""
        return list(self.by_unit().values())

    def _padded(self) -> list[Expression]:
        parts = self.by_unit()
        return [parts[unit] if unit in parts else trusted(np.zeros(self.shape)) for unit in (1, 1j)]

    @cached_property
    def stacked(self) -> Expression:
        """Both parts, along a new first axis."""
        return stack(self._padded())

    def column_form(self) -> Expression:
        """The real part of a vector or matrix above its imaginary part."""
        return shaped(self.stacked, (2 * self.shape[0], *self.shape[1:]))

    def matrix_form(self) -> Expression:
        """[[Re, −Im], [Im, Re]] of a matrix or a batch. See `real_form` for its spectrum."""
        real, imag = self._padded()
        return concatenate([concatenate([real, -imag], -1), concatenate([imag, real], -1)], -2)

    def magnitudes(self) -> Expression:
        """|z|, entry by entry: the Euclidean norm of each pair."""
        if self.field != COMPLEX:
            return build("abs", *self.parts())
        return build("euclidean norm", self.stacked, 0)

    def reduced_with(self, atom: Expression, *others: Expression) -> Expression:
        """A reduction that depends only on sums of squares, taken over both parts at once."""
        if self.field != COMPLEX:
            return atom.rebuild([*self.parts(), *others])
        axis = atom.options["axis"]
        if axis is not None:
            axis = (0, *(i + 1 for i in checked_axes(atom.args[0], axis)))
        constructor: Any = type(atom)
        return shaped(constructor(self.stacked, *others, axis=axis), atom.shape)


class StackedPair(Pair):
    """A pair whose parts are the two slices of one expression."""

    def __init__(self, stacked: Expression, is_fused: bool) -> None:
        self.stacked, self.is_fused = stacked, is_fused
        self.shape, self.field = stacked.shape[1:], COMPLEX

    def _part(self, which: int) -> Expression:
        return self.stacked[int(which == IMAGINARY)]


class DataPair(Pair):
    """A fixed complex value. Sparse matrices and operators stay what they are."""

    def __init__(self, value: Any, field: int, epsilon: float) -> None:
        self.value, self.shape, self.field, self._epsilon = value, value.shape, field, epsilon

    def constant(self, value: Any, name: str | None = None) -> Constant:
        """A constant made from the value, which remembers the precision that it arrived in."""
        return Constant(trusted(value).data._replace(epsilon=self._epsilon), name)

    def _part(self, which: int) -> Expression:
        return self.constant(part_of(self.value, 1 if which == REAL else 1j))

    def matrix_form(self) -> Expression:
        return self.constant(real_form(self.value))


def shaped(x: Expression, shape: Shape) -> Expression:
    """The entries of x in this shape, row by row."""
    return x if x.shape == shape else reshape(x, shape, "C")
