"""The leaves of a model: constants, parameters and variables."""

from __future__ import annotations

import copy
import itertools
import operator
from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy.sparse as sp

from proxmodel.errors import DataError, ShapeError, UnsupportedError
from proxmodel.expressions.base import (
    NONNEG,
    NONPOS,
    Expression,
    Shape,
    as_expression,
    build,
    builds,
)
from proxmodel.expressions.data import Data, as_dense, ingest, is_operator
from proxmodel.expressions.definite import extreme_eigenvalues, is_semidefinite, symmetric_part
from proxmodel.expressions.interop import axis_labels, make_libraries_defer
from proxmodel.expressions.printing import PRODUCT, TIGHT, Printer
from proxmodel.linops import Array, Gather

_ATTRIBUTES = frozenset(("nonneg", "nonpos", "pos", "neg", "bounds", "symmetric", "PSD", "NSD"))
_UNSUPPORTED = frozenset(("integer", "boolean", "complex", "imag", "hermitian", "diag", "sparsity"))
_serial = itertools.count(1)  # only for default names: a leaf's identity is the object itself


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
        self.data = value if isinstance(value, Data) else ingest(value, name or "")
        self.shape, self.labels, self._name = self.data.value.shape, self.data.labels, name
        self.size = 1
        for length in self.shape:
            self.size *= length

    @property
    def binding(self) -> int:  # type: ignore[override]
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


@builds("constant")
def _checked(value: Any, infinite: bool) -> Expression:
    if hasattr(value, "__dask_graph__"):
        return build("dask data", value)
    return Constant(ingest(value, "", infinite))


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
        self.id = next(_serial)
        self._name = f"{self.prefix}{self.id}" if name is None else name
        self.attributes = {k: v for k, v in attributes.items() if v is not None and v is not False}
        self.symmetric = False
        if self.attributes:
            self._check_attributes()
        make_libraries_defer(Expression)

    def _check_attributes(self) -> None:
        attributes = self.attributes
        for key in attributes.keys() - _ATTRIBUTES:
            if key in _UNSUPPORTED:
                raise UnsupportedError(
                    f"{self} is declared {key}, which proxmodel does not support. "
                    "It solves convex models of real, continuous variables; CVXPY has the rest."
                )
            raise DataError(f"{key!r} is not an attribute. Choose from {sorted(_ATTRIBUTES)}.")
        self.symmetric = not attributes.keys().isdisjoint(("symmetric", "PSD", "NSD"))
        if self.symmetric and (self.ndim != 2 or self.shape[0] != self.shape[1]):
            raise ShapeError(f"{self} is symmetric, so it must be square, not {self.shape}.")
        if "bounds" in attributes:
            bounds = attributes["bounds"]
            if not hasattr(bounds, "__len__") or len(bounds) != 2:
                raise DataError(f"The bounds of {self} must be a pair [lower, upper].")
            lower, upper = attributes["bounds"] = [self._bound(bound) for bound in bounds]
            fixed = isinstance(lower, Constant) and isinstance(upper, Constant)
            if fixed and np.any(lower.array() > upper.array()):
                raise DataError(f"A lower bound of {self} is above its upper bound.")

    def _bound(self, raw: Any) -> Any:
        if raw is None:
            return None
        bound = as_expression(raw, infinite=True)
        if not bound.constant:
            raise DataError(f"The bound {bound} of {self} has a variable. Write a constraint.")
        if bound.shape not in ((), self.shape):
            raise ShapeError(f"{self} has shape {self.shape}, but a bound has {bound.shape}.")
        return bound

    def _declared_signs(self) -> int:
        keys = self.attributes.keys()
        return NONNEG * bool(keys & {"nonneg", "pos"}) | NONPOS * bool(keys & {"nonpos", "neg"})

    def derive_signs(self) -> int:
        lower, upper = self.attributes.get("bounds", (None, None))
        signs = self._declared_signs()
        signs |= 0 if lower is None else lower.signs & NONNEG
        return signs | (0 if upper is None else upper.signs & NONPOS)

    def _validated(self, raw: Any, infinite: bool) -> Data:
        role = f"The value of {self._name}"
        data = ingest(raw, role, infinite)
        value = data.value
        if value.shape != self.shape:
            raise ShapeError(f"{role} has shape {value.shape}, but must have {self.shape}.")
        if not self.attributes:
            return data
        if is_operator(value):
            raise DataError(f"{role} is an operator, so its attributes cannot be checked.")
        lower, upper = self.attributes.get("bounds", (None, None))
        signs = self._declared_signs()
        if (signs & NONNEG and value.min() < 0) or (signs & NONPOS and value.max() > 0):
            raise DataError(f"{role} must be {'nonnegative' if signs & NONNEG else 'nonpositive'}.")
        for bound, outside in ((lower, np.less), (upper, np.greater)):
            if isinstance(bound, Constant) and outside(as_dense(value), bound.array()).any():
                raise DataError(f"{role} must lie within its bounds.")
        if self.symmetric:
            self._check_matrix(data, role)
        return data

    def _check_matrix(self, data: Data, role: str) -> None:
        half = symmetric_part(data.value)
        if half is not data.value and abs(half - data.value).max() > (
            data.epsilon**0.5 * abs(half).max()
        ):
            raise DataError(f"{role} must be symmetric. Use (M + M.T) / 2.")
        for key, sign in (("PSD", 1), ("NSD", -1)):
            if key in self.attributes and not is_semidefinite(sign * half, data.epsilon):
                worst = extreme_eigenvalues(half)[sign < 0]
                raise DataError(f"{role} must be {key}, but has the eigenvalue {worst:.3g}.")

    def show(self, printer: Printer) -> str:
        return printer.name(self._name)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.shape}, {self._name})"

    def _cvxpy_attributes(self) -> dict[str, Any]:
        return {key: True for key in self.attributes if key != "bounds"}


class Parameter(Declared):
    """A constant whose `value` can be set again between solves.

    It takes the attributes of `Variable`. A weight of a convex term needs `nonneg=True`.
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
            self._lent = lent

    def numeric(self, *values: Any) -> Any:
        self.refresh()
        return super().numeric()

    def to_cvxpy(self, cp: Any, args: Any) -> Any:
        attributes = self._cvxpy_attributes()
        if self.signs and not self._declared_signs():
            attributes["nonneg" if self.signs & NONNEG else "nonpos"] = True
        value = None if self.data is None else self.array()
        return cp.Parameter(self.shape, self._name, value, **attributes)


class Variable(Declared):
    """An unknown of the given shape. After a solve, `value` holds its optimal value.

    Attributes: `nonneg`, `nonpos`, `bounds=[lower, upper]`, `symmetric`, `PSD`, `NSD`.
    """

    prefix, constant = "var", False

    def __init__(self, shape: Any = (), name: str | None = None, **attributes: Any) -> None:
        initial = attributes.pop("value", None)
        super().__init__(shape, name, attributes)
        self._value: Array | None = None
        # A symmetric matrix is stored as its upper triangle.
        self.stored_size = self.shape[0] * (self.shape[0] + 1) // 2 if self.symmetric else self.size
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
        return self._value

    def adopt_labels(self, axis: int, labels: Any) -> None:
        if labels is not None and -self.ndim <= axis and len(labels) == self.shape[axis]:
            known = [axis_labels(self, i) for i in range(-self.ndim, 0)]
            known[axis] = labels
            self.labels = tuple(known)

    @property
    def domain(self) -> list[Any]:
        """The constraints that its attributes stand for."""
        if not self.attributes:
            return []
        signs, attributes = self._declared_signs(), self.attributes
        lower, upper = attributes.get("bounds", (None, None))
        lowers = [b for b in (0.0 if signs & NONNEG else None, lower) if b is not None]
        uppers = [b for b in (0.0 if signs & NONPOS else None, upper) if b is not None]
        found = [self >= bound for bound in lowers] + [self <= bound for bound in uppers]
        found += [self >> 0.0] if "PSD" in attributes else []
        return found + ([self << 0.0] if "NSD" in attributes else [])

    def reader(self, start: int, columns: int) -> Gather:
        """The isometry from x, where it is stored from `start` on, to its entries."""
        if not self.symmetric:
            return Gather.window(start, start + self.size, columns)
        rows, across = np.triu_indices(self.shape[0])
        index = np.empty(self.shape, np.intp)
        index[rows, across] = index[across, rows] = start + np.arange(len(rows))
        scale = np.where(np.eye(self.shape[0], dtype=bool), 1.0, 0.5**0.5)
        return Gather(index.ravel(), columns, scale.ravel())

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
        shape = (0,)
    size = 1
    for length in shape:
        if length < 1:
            raise ShapeError(f"{raw!r} is not a shape. Give a positive integer or a tuple of them.")
        size *= length
    return shape, size
