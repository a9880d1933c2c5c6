"""The leaves of a model: constants, parameters and variables."""

from __future__ import annotations

import copy
import math
import operator
from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy.sparse as sp

from proxmodel.errors import DataError, ShapeError
from proxmodel.expressions.attributes import (
    Attributes,
    check_declaration,
    conforming,
    in_field,
    project,
)
from proxmodel.expressions.base import (
    COMPLEX,
    IMAGINARY,
    NONNEG,
    NONPOS,
    Expression,
    Shape,
    build,
    builds,
)
from proxmodel.expressions.data import Data, as_dense, ingest_complex, is_dask, is_operator
from proxmodel.expressions.interop import axis_labels, make_libraries_defer
from proxmodel.expressions.members import serial_numbers
from proxmodel.expressions.printing import PRODUCT, SUM, TIGHT, Printer, visible
from proxmodel.linops import Array, Gather


class Leaf(Expression):
    """A node with no arguments."""

    args, depth = (), 0
    linear = convex = concave = constant = True
    parametric = False
    data: Data | None = None

    def numeric(self, *values: Any) -> Any:
        return None if self.data is None else self.data.value

    @property
    def value(self) -> Any:
        """Its value. It is read-only, because the model would not notice an edit."""
        value = self.numeric()
        if isinstance(value, np.ndarray):
            value = value.view()
            value.flags.writeable = False
        return value.copy() if sp.issparse(value) else value

    def rebuild(self, args: Any) -> Expression:
        return self


class Constant(Leaf):
    """A number, array, sparse matrix, pandas object or `LinearOperator`."""

    data: Data

    def __init__(self, value: Any, name: str | None = None) -> None:
        self.data = value if isinstance(value, Data) else ingest_complex(value, visible(name or ""))
        self.shape, self.labels, self._name = self.data.value.shape, self.data.labels, name
        self.size = 1
        for length in self.shape:
            self.size *= length
        if (dtype := self.data.value.dtype) is not None and dtype.kind == "c":
            self.has_complex, self.field = True, _field_of(self.data.value)

    @property
    def binding(self) -> int:  # type: ignore[override]
        if self.has_complex:
            return TIGHT if self.shape else PRODUCT if self.is_imag() else SUM
        return PRODUCT if not self.shape and self.data.value < 0 else TIGHT

    def derive_signs(self) -> int:
        value = self.data.value
        if self.shape:
            if is_operator(value):
                return 0
            return NONNEG * bool(value.min() >= 0) | NONPOS * bool(value.max() <= 0)
        return NONNEG * bool(value >= 0) | NONPOS * bool(value <= 0)

    def show(self, printer: Printer) -> str:
        return printer.name(self._name) if self._name else printer.data(self.data.value)

    def to_cvxpy(self, cp: Any, args: Any) -> Any:
        value = self.data.value
        return cp.Constant(as_dense(value) if is_operator(value) else value)


def _field_of(value: Any) -> int:
    if is_operator(value):
        return COMPLEX
    entries = value.data if sp.issparse(value) else value
    return IMAGINARY if entries.imag.any() and not entries.real.any() else COMPLEX


@builds("constant")
def _checked(value: Any, infinite: bool) -> Expression:
    if is_dask(value):
        return build("dask data", value)
    return Constant(ingest_complex(value, "", infinite))


def trusted(value: Any) -> Constant:
    """A constant from a float64 value that the library made itself."""
    return Constant(Data(np.float64(value) if isinstance(value, float | int) else value))


class Declared(Leaf):
    """A leaf with a name, attributes and a value that can be set."""

    prefix = ""
    # `Problem.backward` reads a variable's gradient and sets a parameter's. `Problem.derivative`
    # reads a parameter's delta and sets a variable's.
    gradient: Any = None
    delta: Any = None

    def __init__(self, shape: Any, name: str | None, attributes: dict[str, Any]) -> None:
        self.shape, self.size = _as_shape(shape)
        if name is not None and not isinstance(name, str):
            raise DataError(f"A name must be a string, not {name!r}. A shape is one tuple: (m, n).")
        self.id = next(serial_numbers)  # only a name: a leaf's identity is the object itself
        self._name = f"{self.prefix}{self.id}" if name is None else name
        self.attributes = Attributes.declared(attributes)
        self.symmetric = False
        if self.attributes:
            check_declaration(self)
            self.symmetric = self.attributes.symmetric
            if self.attributes.is_complex:
                self.has_complex = True
                self.field = IMAGINARY if "imag" in self.attributes else COMPLEX
        make_libraries_defer(Expression)

    def derive_signs(self) -> int:
        lower, upper = self.attributes.get("bounds", (None, None))
        signs = self.attributes.signs
        signs |= 0 if lower is None else lower.signs & NONNEG
        return signs | (0 if upper is None else upper.signs & NONPOS)

    def _validated(self, raw: Any, infinite: bool) -> Data:
        role = f"The value of {visible(self._name)}"
        data = ingest_complex(raw, role, infinite)
        value = data.value
        if value.shape != self.shape:
            raise ShapeError(f"{role} has shape {value.shape}, but must have {self.shape}.")
        if self.has_complex or np.iscomplexobj(value):
            data = in_field(self.attributes, data, role)
        return conforming(self.attributes, data, role) if self.attributes else data

    def project(self, val: Any) -> Any:
        """The value nearest to `val` that its attributes allow. Only fixed bounds count."""
        value = as_dense(ingest_complex(val, "The value to project").value)
        if value.shape != self.shape:
            raise ShapeError(f"{self} has shape {self.shape}, so it has no value of {value.shape}.")
        return project(self.attributes, value)

    def project_and_assign(self, val: Any) -> None:
        """Set `value` to the projection of `val`."""
        self.value = self.project(val)  # type: ignore[misc]

    @property
    def bounds(self) -> list[Any] | None:
        """[lower, upper] as declared: arrays, or expressions where they hold parameters."""
        if "bounds" not in self.attributes:
            return None
        lower, upper = self.attributes["bounds"]
        ends = (
            trusted(-np.inf) if lower is None else lower,
            trusted(np.inf) if upper is None else upper,
        )
        return [end if end.parametric else np.array(end.array()) for end in ends]

    def get_bounds(self) -> tuple[Array, Array]:
        """The lowest and highest value of each entry, from its sign and its fixed bounds."""
        lower, upper = self.attributes.ends()
        upper = np.minimum(upper, 1.0) if self.attributes["boolean"] is True else upper
        return np.broadcast_to(lower, self.shape), np.broadcast_to(upper, self.shape)

    @property
    def sparse_idx(self) -> tuple[Array, ...] | None:
        """The coordinates of its `sparsity` pattern, row by row; None if it has none."""
        return self.attributes.get("sparsity")

    @property
    def value_sparse(self) -> Any:
        """Its value as a COO array, with an entry for each place in its pattern."""
        value, pattern = self.numeric(), self.attributes.pattern(self.shape)
        if value is None or pattern is None:
            return (
                None if value is None else sp.coo_array(value if self.shape else [value], copy=True)
            )
        coordinates = np.unravel_index(pattern, self.shape)
        return sp.coo_array((np.array(value[coordinates]), coordinates), shape=self.shape)

    @value_sparse.setter
    def value_sparse(self, raw: Any) -> None:
        self.value = raw  # type: ignore[misc]

    def is_pos(self) -> bool:
        return "pos" in self.attributes

    def is_neg(self) -> bool:
        return "neg" in self.attributes

    def is_diag(self) -> bool:
        return "diag" in self.attributes

    def name(self) -> str:
        return self._name

    def show(self, printer: Printer) -> str:
        return printer.name(self._name)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.shape}, {self})"

    def _cvxpy_attributes(self) -> dict[str, Any]:
        listed = {k: v for k, v in self.attributes.items() if k != "bounds"}
        return {key: value if isinstance(value, tuple) else True for key, value in listed.items()}


class Parameter(Declared):
    """A constant whose `value` can be set again between solves.

    It takes the attributes of `Variable`, and also `integer` and `boolean`. A weight of a convex
    term needs `nonneg=True`.
    """

    prefix, parametric = "param", True

    def __init__(
        self, shape: Any = (), name: str | None = None, value: Any = None, **attributes: Any
    ) -> None:
        super().__init__(shape, name, attributes)
        self.version = 0  # counts assignments, so that caches can tell when they are stale
        self._lent: Array | None = None
        self.value = value

    @property
    def value(self) -> Any:
        """Its value. Assign to it, or edit its entries; a borrowed matrix is read-only."""
        self.refresh()
        data = self.data
        if data is None or data.fingerprint is not None or not isinstance(data.value, np.ndarray):
            return super().value
        if self._lent is None:
            self._lent = data.value.copy()
        return self._lent

    @value.setter
    def value(self, raw: Any) -> None:
        data = None if raw is None else self._validated(raw, infinite=True)
        if data is not None and data.value is raw:
            # Caches tell values apart by identity, and an operator may have changed inside.
            data = data._replace(value=copy.copy(raw))
        self.data, self.labels, self._lent = data, None if data is None else data.labels, None
        self.version += 1

    def refresh(self) -> None:
        """Take up any edit of the array that `value` handed out."""
        lent, data = self._lent, self.data
        if lent is not None and data is not None and not np.array_equal(lent, data.value):
            self.value = lent.copy()
            lent[...] = self.data.value  # type: ignore[union-attr]  # as it was accepted
            self._lent = lent

    def numeric(self, *values: Any) -> Any:
        self.refresh()
        return super().numeric()

    def to_cvxpy(self, cp: Any, args: Any) -> Any:
        attributes = self._cvxpy_attributes()
        if self.signs and not self.attributes.signs:
            attributes["nonneg" if self.signs & NONNEG else "nonpos"] = True
        twin = cp.Parameter(self.shape, self._name, **attributes)
        # The value is checked already, and CVXPY's absolute tolerances fail on large data.
        twin.save_value(None if self.data is None else np.array(self.array()))
        return twin


class Variable(Declared):
    """An unknown of the given shape. After a solve, `value` holds its optimal value.

    Attributes: `nonneg`, `nonpos`, `bounds=[lower, upper]`, `symmetric`, `PSD`, `NSD`, `diag`,
    `sparsity=(rows, columns)`, `complex`, `imag` and `hermitian`.
    """

    prefix, constant, is_variable = "var", False, True

    def __init__(self, shape: Any = (), name: str | None = None, **attributes: Any) -> None:
        initial = attributes.pop("value", None)
        super().__init__(shape, name, attributes)
        self._value: Array | None = None
        self.stored_size = self.size
        self.packed = bool(self.attributes and self.packing)  # x has only some of its entries
        if self.symmetric:
            self.stored_size = math.prod(self.shape[:-1]) * (self.shape[-1] + 1) // 2
        elif self.packed:
            # An empty pattern still stores one number, which no entry reads.
            self.stored_size = max(len(self.stored_positions()), min(self.size, 1))
        if not self.size:  # nothing is left to choose
            self.constant = True
        if initial is not None:
            self.value = initial

    @property
    def value(self) -> Any:
        """The solution, or a starting point that you set; None before either."""
        return self._value

    @value.setter
    def value(self, raw: Any) -> None:
        self._value = None if raw is None else np.array(as_dense(self._validated(raw, False).value))

    def save_value(self, value: Array | None) -> None:
        """Set the value with no check and no copy."""
        self._value = value

    def numeric(self, *values: Any) -> Any:
        return self._value if self.size else np.zeros(self.shape)

    def adopt_labels(self, axis: int, labels: Any) -> None:
        if labels is not None and -self.ndim <= axis and len(labels) == self.shape[axis]:
            known = [axis_labels(self, i) for i in range(-self.ndim, 0)]
            known[axis] = labels
            self.labels = tuple(known)

    @property
    def domain(self) -> list[Any]:
        """The constraints that its attributes stand for."""
        if not (self.attributes and self.size):
            return []
        signs, attributes = self.attributes.signs, self.attributes
        lower, upper = attributes.get("bounds", (None, None))
        lowers = [b for b in (0.0 if signs & NONNEG else None, lower) if b is not None]
        uppers = [b for b in (0.0 if signs & NONPOS else None, upper) if b is not None]
        found = [self >= bound for bound in lowers] + [self <= bound for bound in uppers]
        found += [self >> 0.0] if "PSD" in attributes else []
        return found + ([self << 0.0] if "NSD" in attributes else [])

    @property
    def packing(self) -> dict[str, Any]:
        """The attribute, if any, by which fewer numbers than entries are stored."""
        if self.symmetric:
            return {"symmetric": True}
        return {key: self.attributes[key] for key in ("diag", "sparsity") if key in self.attributes}

    def stored_positions(self) -> Array:
        """The flat positions of the stored entries: its pattern, its upper triangle, or all."""
        if self.symmetric:
            return np.flatnonzero(np.triu(np.ones(self.shape, bool)))
        pattern = self.attributes.pattern(self.shape)
        return np.arange(self.size) if pattern is None else pattern

    def reader(self, start: int, columns: int) -> Gather:
        """The isometry from x, where it is stored from `start` on, to its entries."""
        if not self.packed:
            return Gather.window(start, start + self.size, columns)
        stored = self.stored_positions()
        index, scale = np.zeros(self.shape, np.intp), np.zeros(self.shape)
        index.flat[stored], scale.flat[stored] = np.arange(len(stored)), 1.0
        if self.symmetric:
            index = np.maximum(index, np.swapaxes(index, -1, -2))
            scale[...] = np.where(np.eye(self.shape[-1], dtype=bool), 1.0, 0.5**0.5)
        return Gather(start + index.ravel(), columns, scale.ravel())

    def to_cvxpy(self, cp: Any, args: Any) -> Any:
        """The CVXPY variable. Bounds that hold a parameter are left to `domain`."""
        attributes = self._cvxpy_attributes()
        bounds = self.attributes.get("bounds")
        if bounds and not any(bound is not None and bound.parametric for bound in bounds):
            attributes["bounds"] = [None if bound is None else bound.array() for bound in bounds]
        return cp.Variable(self.shape, self._name, **attributes)


def _as_shape(raw: Any) -> tuple[Shape, int]:
    try:
        shape = tuple(map(operator.index, raw if isinstance(raw, Iterable) else (raw,)))
    except TypeError:
        shape = (-1,)
    size = 1
    for length in shape:
        if length < 0:
            raise ShapeError(
                f"{raw!r} is not a shape. Give a count of entries, or a tuple of them."
            )
        size *= length
    return shape, size
