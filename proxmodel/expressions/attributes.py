"""What a variable or parameter may be declared to be, and the values that this allows."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from proxmodel.errors import DataError, ShapeError, UnsupportedError
from proxmodel.expressions.base import NONNEG, NONPOS, Expression, Shape, as_expression
from proxmodel.expressions.data import (
    Data,
    as_dense,
    ingest,
    ingest_complex,
    is_finite,
    is_operator,
)
from proxmodel.expressions.definite import extreme_eigenvalues, is_semidefinite, symmetric_part
from proxmodel.expressions.real_form import real_form
from proxmodel.linops import Array

_SYMMETRIC = ("symmetric", "PSD", "NSD")
_WHOLE = ("integer", "boolean")
_ORDERED = ("nonneg", "nonpos", "pos", "neg", "bounds", *_WHOLE)  # these need real numbers
COMPLEX_ATTRIBUTES = ("complex", "imag", "hermitian")
_KNOWN = frozenset(("diag", "sparsity", *_ORDERED, *_SYMMETRIC, *COMPLEX_ATTRIBUTES))
_NAMES_OF_BOUNDS = ("lb", "ub", "lower", "upper", "lowBound", "upBound")  # in other languages

# How far CVXPY lets a value miss. Such a value is accepted, and moved onto its set.
_ENTRY_SLACK = 1e-10
_EIGENVALUE_SLACK = 1e-8


class Attributes(dict[str, Any]):
    """The attributes that were declared. As in CVXPY, any other reads as False."""

    @classmethod
    def declared(cls, given: dict[str, Any]) -> Attributes:
        """Those that are switched on. A flag may be any kind of boolean, or 0 or 1."""
        attributes = cls()
        for key, value in given.items():
            if key not in _KNOWN:  # even one that is off: lb=0 would be a bound that is not there
                hint = " For limits, write bounds=[lower, upper]." * (key in _NAMES_OF_BOUNDS)
                raise DataError(f"{key!r} is not an attribute.{hint} Choose from {sorted(_KNOWN)}.")
            value = bool(value) if isinstance(value, int | np.bool_ | np.integer) else value
            lists_none = key in _WHOLE and isinstance(value, list | tuple) and not value
            if value is not None and value is not False and not lists_none:
                attributes[key] = value
        return attributes

    def __missing__(self, key: str) -> Any:
        if key not in _KNOWN:
            raise KeyError(key)
        return None if key == "bounds" else False

    @property
    def signs(self) -> int:
        """The signs that were declared as such, and not through bounds."""
        nonneg = "nonneg" in self or "pos" in self or self["boolean"] is True
        return NONNEG * nonneg | NONPOS * ("nonpos" in self or "neg" in self)

    @property
    def symmetric(self) -> bool:
        """Whether it is symmetric, or real and PSD or NSD."""
        return not (self.keys().isdisjoint(_SYMMETRIC) or self.hermitian)

    @property
    def is_complex(self) -> bool:
        """Whether it is complex, imag or hermitian."""
        return "complex" in self or "imag" in self or "hermitian" in self

    @property
    def hermitian(self) -> bool:
        """Whether it is hermitian, or complex and PSD or NSD."""
        return "hermitian" in self or ("complex" in self and ("PSD" in self or "NSD" in self))

    def pattern(self, shape: Shape) -> Array | None:
        """The sorted flat positions that may be nonzero; None if all may."""
        if "sparsity" in self:
            return np.ravel_multi_index(self["sparsity"], shape)
        if "diag" in self:
            n = shape[-1]
            starts = n * n * np.arange(int(np.prod(shape[:-2])))
            return (starts[:, None] + (n + 1) * np.arange(n)).ravel()
        return None

    def ends(self) -> tuple[Any, Any]:
        """The lowest and highest value of each entry, from its sign and its fixed bounds."""
        low, high = self["bounds"] or (None, None)
        lower = -np.inf if low is None or low.parametric else low.array()
        upper = np.inf if high is None or high.parametric else high.array()
        signs = self.signs
        return (
            np.maximum(lower, 0.0) if signs & NONNEG else lower,
            np.minimum(upper, 0.0) if signs & NONPOS else upper,
        )


# Declaring


def check_declaration(leaf: Any) -> None:
    """Refuse attributes that do not fit the leaf, and put the others in their standard form."""
    attributes, shape = leaf.attributes, leaf.shape
    for key in attributes:
        if key in _WHOLE and leaf.is_variable:
            raise UnsupportedError(
                f"{leaf} is declared {key}, which proxmodel does not support. "
                "It solves convex models of continuous variables; CVXPY has the rest."
            )
    if attributes.is_complex:
        _check_complex(leaf)
    if attributes.symmetric + ("diag" in attributes) + ("sparsity" in attributes) > 1:
        raise DataError(f"{leaf} can be only one of diag, sparsity, and symmetric, PSD or NSD.")
    is_square = len(shape) > 1 and shape[-1] == shape[-2]
    if (attributes.symmetric or "diag" in attributes) and not is_square:
        kind = "symmetric" if attributes.symmetric else "diagonal"
        raise ShapeError(f"{leaf} is {kind}, so it must be square, not {shape}.")
    for key in ("sparsity", *_WHOLE):
        if key in attributes and (key == "sparsity" or attributes[key] is not True):
            attributes[key] = _coordinates(leaf, key)
    if "bounds" in attributes:
        _check_bounds(leaf)


def _check_complex(leaf: Any) -> None:
    attributes, shape = leaf.attributes, leaf.shape
    kind, excluded = "complex", list(_ORDERED)
    if "imag" in attributes:
        kind, excluded = "imag", [*excluded, "hermitian", "PSD", "NSD"]
    elif attributes.hermitian:
        kind, excluded = "hermitian", [*excluded, "symmetric", "diag", "sparsity"]
        if len(shape) < 2 or shape[-1] != shape[-2]:
            raise ShapeError(f"{leaf} is hermitian, so it must be square, not {shape}.")
    for key in excluded:
        if key in attributes:
            raise DataError(f"{leaf} cannot be both {kind} and {key}. Write a constraint instead.")


def _coordinates(leaf: Any, key: str) -> tuple[Array, ...]:
    """The entries that an attribute lists, sorted and each once."""
    try:
        axes = [np.asarray(axis) for axis in leaf.attributes[key]]
        axes = [axis if axis.size else axis.astype(np.intp) for axis in axes]
        flat = np.ravel_multi_index(axes, leaf.shape)
    except (TypeError, ValueError):
        raise ShapeError(
            f"{key} of {leaf} must be one sequence of indices for each axis, as np.nonzero gives, "
            f"all within the shape {leaf.shape}."
        ) from None
    return np.unravel_index(np.unique(flat), leaf.shape)


def _check_bounds(leaf: Any) -> None:
    attributes = leaf.attributes
    if not hasattr(attributes["bounds"], "__len__") or len(attributes["bounds"]) != 2:
        raise DataError(f"The bounds of {leaf} must be a pair [lower, upper].")
    bounds = attributes["bounds"] = [_bound(leaf, raw) for raw in attributes["bounds"]]
    lower, upper = (None if b is None or b.parametric else b.array() for b in bounds)
    if lower is not None and upper is not None and np.any(lower > upper):
        raise DataError(f"A lower bound of {leaf} is above its upper bound.")
    if (pattern := attributes.pattern(leaf.shape)) is not None:
        lower, upper = attributes.ends()
        excludes = (lower > 0) | (upper < 0)
        if np.any(excludes) and np.delete(np.broadcast_to(excludes, leaf.shape), pattern).any():
            raise DataError(f"The bounds of {leaf} must allow 0 outside its pattern.")


def _bound(leaf: Any, raw: Any) -> Expression | None:
    if raw is None:
        return None
    bound = as_expression(raw, infinite=True)
    if bound.is_complex():
        raise DataError(f"The bound {bound} of {leaf} is complex. Bounds must be real.")
    if not bound.constant:
        raise DataError(f"The bound {bound} of {leaf} has a variable. Write a constraint.")
    if bound.shape in ((), leaf.shape):
        return bound
    if bound.size == 1:
        return bound.reshape(())
    raise ShapeError(f"{leaf} has shape {leaf.shape}, but a bound has {bound.shape}.")


# Values


def project(attributes: Attributes, value: Array) -> Array:
    """The nearest allowed value. A cone that is declared with bounds is projected on last."""
    value = _nearest_in_field(attributes, value)
    if attributes.symmetric:
        value = (value + np.swapaxes(value, -1, -2)) / 2
    if not attributes.is_complex:
        value = np.clip(_rounded(attributes, value), *attributes.ends())
    value = _on_pattern(attributes, value)
    for sign in _cones(attributes):
        value = sign * _nearest_semidefinite(sign * value)
    return value


def _nearest_in_field(attributes: Attributes, value: Any) -> Any:
    if attributes.hermitian:
        mirrored = value.T if value.ndim == 2 else np.swapaxes(value, -1, -2)
        return (value + mirrored.conj()) / (2 + 0j)
    if "imag" in attributes:
        return value.imag * np.complex128(1j)
    return value.astype(complex, copy=False) if attributes.is_complex else value.real.copy()


def in_field(attributes: Attributes, data: Data, role: str) -> Data:
    """The data as real, imaginary, complex or Hermitian, if it misses that only by rounding."""
    value = data.value
    if is_operator(value):
        if not attributes.is_complex:
            raise DataError(f"{role} must be real. Declare it with complex=True.")
        return data
    if not is_finite(value):
        raise DataError(f"{role} must be finite. Only a real bound may be infinite.")
    nearest = _nearest_in_field(attributes, value)
    rounding = data.epsilon**0.5 if attributes.hermitian else data.epsilon  # as for symmetry
    if 0 not in value.shape and abs(value - nearest).max() > max(
        rounding * abs(nearest).max(), _ENTRY_SLACK
    ):
        if attributes.hermitian:
            raise DataError(f"{role} must be Hermitian. Use (M + M.conj().T) / 2.")
        kind = "imaginary" if attributes.is_complex else "real"
        raise DataError(f"{role} must be {kind}. Declare it with complex=True.")
    return data._replace(value=nearest, fingerprint=None)


def conforming(attributes: Attributes, data: Data, role: str) -> Data:
    """The data if the attributes allow it, moved onto their set if it misses only by rounding."""
    value = data.value
    if len(attributes) == 1 and "nonneg" in attributes and not value.shape and value >= 0:
        return data  # a weight, which a path sets again for every solve
    if len(attributes) == 1 and "complex" in attributes:
        return data
    if is_operator(value):
        raise DataError(f"{role} is an operator, so its attributes cannot be checked.")
    if 0 in value.shape:
        return data

    if attributes.signs or "bounds" in attributes:
        lower, upper = attributes.ends()
        if np.any(value.min() < lower) or np.any(value.max() > upper):
            sign = "be nonnegative" if attributes.signs & NONNEG else "be nonpositive"
            must = f"{role} must {'lie within its bounds' if 'bounds' in attributes else sign}."
            value = _settled(value, np.clip(as_dense(value), lower, upper), data.epsilon, must)
    if not attributes.keys().isdisjoint(_WHOLE):
        must = f"{role} must hold {'0 or 1' if 'boolean' in attributes else 'whole numbers'}."
        value = _settled(value, _rounded(attributes, as_dense(value)), data.epsilon, must)
    if (nearest := _on_pattern(attributes, value)) is not value:
        must = f"{role} must be zero outside its diagonal or pattern."
        value = _settled(value, nearest, data.epsilon, must)
    is_mirrored = attributes.symmetric or attributes.hermitian
    if is_mirrored and value.ndim == 2:
        value = _conforming_matrix(attributes, value, data.epsilon, role)
    elif is_mirrored:
        batch = value.reshape(-1, *value.shape[-2:])
        matrices = [_conforming_matrix(attributes, one, data.epsilon, role) for one in batch]
        value = np.reshape(matrices, value.shape)
    return data if value is data.value else data._replace(value=value, fingerprint=None)


def _settled(value: Any, nearest: Array, epsilon: float, complaint: str) -> Any:
    """`nearest` in the format of `value`, if only rounding lies between them."""
    given = as_dense(value)
    with np.errstate(invalid="ignore"):
        is_close = np.abs(given - nearest) <= _ENTRY_SLACK + epsilon * np.abs(nearest)
    if not np.all((given == nearest) | (is_close & np.isfinite(nearest))):
        raise DataError(complaint)
    return sp.csr_array(nearest) if sp.issparse(value) else nearest


def _rounded(attributes: Attributes, value: Array) -> Array:
    for key, ends in (("integer", (-np.inf, np.inf)), ("boolean", (0.0, 1.0))):
        if key in attributes:
            where = ... if attributes[key] is True else attributes[key]
            value = np.array(value)
            value[where] = np.clip(np.round(value[where]), *ends)
    return value[()]


def _on_pattern(attributes: Attributes, value: Any) -> Any:
    """The value with zeros outside the pattern; the same object if it has them already."""
    pattern = attributes.pattern(value.shape)
    if pattern is None:
        return value
    if np.isin(np.ravel_multi_index(value.nonzero(), value.shape), pattern).all():
        return value
    kept = np.zeros(value.shape, value.dtype)
    kept.flat[pattern] = as_dense(value).flat[pattern]
    return kept


def _cones(attributes: Attributes) -> list[int]:
    return [sign for key, sign in (("PSD", 1), ("NSD", -1)) if key in attributes]


def _nearest_semidefinite(matrices: Array) -> Array:
    values, vectors = np.linalg.eigh(matrices)
    if (values >= 0).all():
        return matrices
    return (vectors * np.maximum(values, 0.0)[..., None, :]) @ np.swapaxes(vectors, -1, -2).conj()


def _conforming_matrix(attributes: Attributes, matrix: Any, epsilon: float, role: str) -> Any:
    if attributes.hermitian:  # its real form has the same eigenvalues
        n = matrix.shape[0]
        real = Attributes({key: True for key in ("PSD", "NSD") if key in attributes})
        form = _conforming_matrix(real, real_form(matrix), epsilon, role)
        return form[:n, :n] + 1j * form[n:, :n]
    half = symmetric_part(matrix)
    if half is not matrix:
        slack = max(epsilon**0.5 * abs(half).max(), _ENTRY_SLACK)
        if abs(half - matrix).max() > slack:
            raise DataError(f"{role} must be symmetric. Use (M + M.T) / 2.")
    for sign in _cones(attributes):
        if is_semidefinite(sign * half, epsilon):
            continue
        identity = sp.eye_array(half.shape[0], format="csr")
        if not is_semidefinite(sign * half + _EIGENVALUE_SLACK * identity, epsilon):
            cone, worst = "PSD" if sign > 0 else "NSD", extreme_eigenvalues(half)[sign < 0]
            raise DataError(f"{role} must be {cone}, but has the eigenvalue {worst:.3g}.")
        matrix = half = sign * _nearest_semidefinite(sign * as_dense(half))
    return matrix


def read_companion(leaf: Expression, name: str) -> Array:
    """The `gradient` or `delta` that the user gave a leaf, checked and in the leaf's shape."""
    role, check = f"The {name} of {leaf}", ingest if leaf.is_real() else ingest_complex
    value = as_dense(check(getattr(leaf, name), role).value)
    if value.shape not in ((), leaf.shape):
        raise ShapeError(f"{role} has shape {value.shape}, but must have {leaf.shape}.")
    return np.broadcast_to(value, leaf.shape)
