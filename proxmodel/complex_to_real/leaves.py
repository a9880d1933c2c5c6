"""Real leaves that stand for complex ones. They keep no value of their own, so none goes stale."""

from __future__ import annotations

from typing import Any

import numpy as np

from proxmodel.expressions import Parameter, Variable
from proxmodel.expressions.arithmetic import Multiply
from proxmodel.expressions.attributes import read_companion
from proxmodel.expressions.complex_parts import part_of
from proxmodel.expressions.data import Data
from proxmodel.expressions.pairs import Pair, StackedPair
from proxmodel.expressions.rearrange import take
from proxmodel.linops import Array


class StandIn(Variable):
    """The real numbers of the complex variable `owner`. Its value is a view of the owner's."""

    def __init__(self, owner: Variable, shape: Any, name: str, **attributes: Any) -> None:
        start, self.owner = owner.value, owner
        super().__init__(shape, name, **attributes)
        owner.save_value(start)

    def pair(self) -> Pair:
        """The owner, in terms of this variable."""
        raise NotImplementedError

    def pack(self, value: Array) -> Array:
        """Its value, given the owner's. This is also the adjoint of `unpack`."""
        raise NotImplementedError

    def unpack(self, stored: Array) -> Array:
        """The owner's value, given its own."""
        raise NotImplementedError

    @property
    def _value(self) -> Array | None:  # type: ignore[override]
        return None if self.owner.value is None else self.pack(self.owner.value)

    @_value.setter
    def _value(self, stored: Array | None) -> None:
        self.owner.save_value(None if stored is None else np.asarray(self.unpack(stored)))

    @property
    def gradient(self) -> Array:  # type: ignore[override]
        is_unset = self.owner.gradient is None
        return self.pack(
            np.ones(self.owner.shape) if is_unset else read_companion(self.owner, "gradient")
        )

    @property
    def delta(self) -> Any:
        return None if self.owner.delta is None else self.pack(self.owner.delta)

    @delta.setter
    def delta(self, stored: Array) -> None:
        self.owner.delta = self.unpack(stored)


class _BothParts(StandIn):
    def __init__(self, owner: Variable) -> None:
        packing = owner.packing
        if (pattern := packing.get("sparsity")) is not None:
            parts = np.repeat([0, 1], len(pattern[0]))
            packing = {"sparsity": (parts, *(np.tile(axis, 2) for axis in pattern))}
        super().__init__(owner, (2, *owner.shape), f"(Re, Im)({owner.name()})", **packing)

    def pair(self) -> Pair:
        return StackedPair(self, is_fused=False)

    def pack(self, value: Array) -> Array:
        return np.stack([value.real, value.imag])

    def unpack(self, stored: Array) -> Array:
        return stored[0] + 1j * stored[1]


class _Imaginary(StandIn):
    def __init__(self, owner: Variable) -> None:
        super().__init__(owner, owner.shape, f"Im {owner.name()}", **owner.packing)

    def pair(self) -> Pair:
        return Pair(None, self)

    def pack(self, value: Array) -> Array:
        return np.array(value.imag)

    def unpack(self, stored: Array) -> Array:
        return 1j * stored + 0.0  # which turns −0 into 0


class _Hermitian(StandIn):
    """Real parts on and above the diagonal, and imaginary parts below it.

    Those off the diagonal are stored times √2, so unpacking keeps distances.
    """

    def __init__(self, owner: Variable) -> None:
        rows, columns = np.indices(owner.shape[-2:])
        self._share = np.where(rows == columns, 1.0, 0.5**0.5)
        self._side = np.sign(rows - columns) * self._share  # positive below the diagonal
        here, mirrored = owner.positions, np.swapaxes(owner.positions, -1, -2)
        self._upper, self._lower = np.minimum(here, mirrored), np.maximum(here, mirrored)
        super().__init__(owner, owner.shape, f"(Re, Im)({owner.name()})")

    def pair(self) -> Pair:
        real = Multiply(self._share, take(self, self._upper))
        return Pair(real, Multiply(self._side, take(self, self._lower)))

    def pack(self, value: Array) -> Array:
        nearest = (value + np.swapaxes(value, -1, -2).conj()) / 2
        return np.where(self._side > 0, nearest.imag, nearest.real) / self._share

    def unpack(self, stored: Array) -> Array:
        return self._share * stored.take(self._upper) + 1j * self._side * stored.take(self._lower)


def stand_in(variable: Variable) -> StandIn:
    """The real variable for a complex one."""
    if variable.attributes.hermitian:
        return _Hermitian(variable)
    return _Imaginary(variable) if variable.is_imag() else _BothParts(variable)


class ParameterPart(Parameter):
    """The real part of the parameter `owner` for the unit 1, or its imaginary part for 1j."""

    def __init__(self, owner: Parameter, unit: complex) -> None:
        super().__init__(owner.shape, f"{'Re' if unit == 1 else 'Im'} {owner.name()}")
        self.owner, self.unit, self.version = owner, unit, -1

    def refresh(self) -> None:
        owner = self.owner
        owner.refresh()
        if self.version != owner.version:
            data, self.version = owner.data, owner.version
            self.data = None if data is None else Data(part_of(data.value, self.unit), data.epsilon)

    @property
    def delta(self) -> Any:  # type: ignore[override]
        is_unset = self.owner.delta is None
        return None if is_unset else part_of(read_companion(self.owner, "delta"), self.unit)
