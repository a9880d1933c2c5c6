"""The one door through which data enters a model: it is checked and made clean float64.

Complex data becomes complex128, and is let in only where the caller asks for it.

A model never sees a later edit. Vectors and small matrices are copied. A large clean matrix is
borrowed, and a fingerprint of it is checked again before each solve.
"""

from __future__ import annotations

import math
import numbers
import sys
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from proxmodel.errors import DataError, UnsupportedError
from proxmodel.expressions.real_form import operator_times, real_form
from proxmodel.linalg.precision import EPSILON
from proxmodel.linops import MAX_DENSE_ENTRIES, Array, MatrixFree

COPY_LIMIT = 2**16  # entries
_OPERATOR_ROUNDING = 1e3  # units of rounding that a user's operator may add up in one product
_ADJOINT = 1e-5  # an rmatvec that is further than this from the transpose is a mistake


class Data(NamedTuple):
    """A clean value, and what is known about where it came from."""

    value: Any  # a float64 array or scalar, a CSR or CSC array, or a LinearOperator
    epsilon: float = EPSILON  # the rounding unit that it arrived in
    labels: tuple[Any, ...] | None = None  # a pandas index for each axis
    fingerprint: Array | None = None  # of borrowed data


def ingest(raw: Any, role: str = "", infinite: bool = False) -> Data:
    """Check and convert `raw`. Errors call it `role`; `infinite` allows ±inf, as bounds do."""
    if isinstance(raw, int | float) and abs(raw) <= sys.float_info.max:
        return Data(np.float64(raw))
    if type(raw) is np.ndarray:
        return _dense(raw, role, infinite)
    if sp.issparse(raw):
        return _sparse(raw, role, infinite)
    if is_operator(raw):
        return _operator(raw, role)
    pandas = sys.modules.get("pandas")
    if pandas is not None and isinstance(raw, pandas.DataFrame | pandas.Series):
        return _labelled(raw, role, infinite)
    if _is_xarray(raw) and not is_dask(raw):
        labels = tuple(getattr(raw, "indexes", {}).get(axis) for axis in raw.dims)
        return ingest(raw.to_numpy(), role, infinite)._replace(labels=labels or None)
    if isinstance(raw, np.ma.MaskedArray) and np.ma.is_masked(raw):
        where = _position(np.argwhere(np.ma.getmaskarray(raw))[0])
        raise DataError(f"{_called(raw, role)} has a masked entry{where}. Fill or drop it.")
    if is_dask(raw):
        raise UnsupportedError("A Dask collection cannot stand here. Call .compute() on it.")
    try:
        array = np.asarray(raw)
    except ValueError as error:
        raise DataError(
            f"{role or 'The data'} is not a rectangular array of numbers. "
            "To join expressions, use hstack or vstack."
        ) from error
    return _dense(array, role, infinite)


def ingest_complex(raw: Any, role: str = "", infinite: bool = False) -> Data:
    """The same as `ingest`, but `raw` may be complex. Complex entries are always copied."""
    try:
        return ingest(raw, role, infinite)
    except _NotReal as refusal:
        value = raw if sp.issparse(raw) else refusal.value
    if is_operator(value):
        role = _called(value, role)
        return Data(value, _operator(real_form(value), role, "conjugate transpose").epsilon)
    role = role or _called(value, role)
    real, imag = ingest(value.real.copy(), role), ingest(value.imag.copy(), role)
    pandas = sys.modules.get("pandas")
    is_labelled = pandas is not None and isinstance(raw, pandas.DataFrame | pandas.Series)
    return Data(
        real.value + 1j * imag.value, real.epsilon, tuple(raw.axes) if is_labelled else None
    )


class _NotReal(DataError):
    """The refusal of complex data, which it holds as an array or operator in `value`."""

    value: Any


def _is_xarray(value: Any) -> bool:
    xarray = sys.modules.get("xarray")
    return xarray is not None and isinstance(value, xarray.DataArray | xarray.Variable)


def is_dask(value: Any) -> bool:
    """Whether `value` is computed by Dask. Wrappers have its protocol whatever they hold."""
    if not hasattr(value, "__dask_graph__"):
        return False
    # Asking a DataFrame of Dask's own for its graph would optimise it.
    return type(value).__module__.startswith("dask") or value.__dask_graph__() is not None


def is_operator(value: Any) -> bool:
    """Whether `value` is a SciPy `LinearOperator`."""
    module = sys.modules.get("scipy.sparse.linalg")
    return isinstance(value, getattr(module, "LinearOperator", ()))


def as_dense(value: Any) -> Any:
    """A clean value as a NumPy array or scalar."""
    if isinstance(value, np.ndarray | np.generic | float):
        return value
    if math.prod(value.shape) > MAX_DENSE_ENTRIES:
        raise DataError(
            f"This use of a matrix of shape {value.shape} would make it dense, and the limit is "
            f"{MAX_DENSE_ENTRIES:,} entries. Use it only in products with @."
        )
    if sp.issparse(value):
        return value.toarray()
    if np.iscomplexobj(value):
        return operator_times(value, np.eye(value.shape[1]))
    return MatrixFree(value).matrix()


def is_finite(value: Any) -> bool:
    """Whether a clean value has no NaN and no infinity. It makes no temporary array."""
    if is_operator(value):
        return True
    entries = value.data if sp.issparse(value) else value
    return entries.size == 0 or bool(np.isfinite(entries.min()) and np.isfinite(entries.max()))


@lru_cache(maxsize=4)
def probe(size: int) -> Array:
    """A fixed vector with no small entry and no pattern."""
    uniform = np.random.default_rng(size).uniform(-1, 1, size)
    vector = uniform + np.copysign(0.5, uniform)
    vector.flags.writeable = False
    return vector


def is_unchanged(data: Data) -> bool:
    """Whether borrowed data is still what it was."""
    if data.fingerprint is None:
        return True
    value, now = data.value, _fingerprint(data.value)
    if np.array_equal(now, data.fingerprint, equal_nan=True):
        return True
    # The same product rounds differently with another number of threads.
    if isinstance(value, np.ndarray):
        slack = 64 * EPSILON * np.sqrt(np.einsum("ij,ij->i", value, value))
    else:
        slack = _OPERATOR_ROUNDING * data.epsilon * np.abs(now).max() if is_operator(value) else 0.0
    return bool(np.isfinite(now).all() and (np.abs(now - data.fingerprint) <= slack).all())


def _fingerprint(matrix: Any) -> Array:
    with np.errstate(all="ignore"):
        return np.array(matrix @ probe(matrix.shape[1]).copy(), dtype=float)


def _dense(array: Array, role: str, infinite: bool) -> Data:
    if array.size == 0:
        return Data(np.zeros(array.shape))
    if array.dtype.kind == "O":
        array = _from_objects(array, role)
    epsilon = _precision(array, role)
    contiguous = array.flags.aligned and (array.flags.c_contiguous or array.flags.f_contiguous)
    large = array.ndim == 2 and array.size > COPY_LIMIT and min(array.shape) > 1
    if large and contiguous and array.dtype == np.float64:
        fingerprint = _fingerprint(array)
        if np.isfinite(fingerprint).all():
            return Data(array.view(), epsilon, None, fingerprint)
    clean = array.astype(np.float64)
    if not np.isfinite(clean).all():
        _refuse_nonfinite(clean, clean.ravel(), None, role, infinite)
    return Data(clean if clean.ndim else clean[()], epsilon)


def _precision(value: Any, role: str) -> float:
    kind = value.dtype.kind
    if kind == "f":
        return EPSILON if value.dtype.itemsize >= 8 else float(np.finfo(value.dtype).eps)
    if kind in "iub":
        return EPSILON
    where = ""
    if isinstance(value, np.ndarray):
        first = int(np.argmax(value.imag != 0)) if kind == "c" else 0
        where = f": {value.flat[first]}{_position(np.unravel_index(first, value.shape))}"
    what = {"c": "complex numbers", "U": "strings", "S": "strings"}.get(kind, f"{value.dtype}")
    complaint = f"{_called(value, role)} holds {what}{where}."
    if kind != "c":
        raise DataError(f"{complaint} Only numbers are supported.")
    refusal = _NotReal(f"{complaint} Only real numbers can stand here.")
    refusal.value = value
    raise refusal


def _from_objects(array: Array, role: str) -> Array:
    for position, item in np.ndenumerate(array):
        if not isinstance(item, numbers.Complex | np.bool_) and type(item).__name__ != "Decimal":
            remedy = "Convert or drop it."
            if hasattr(item, "curvature"):
                remedy = "Join expressions with hstack or vstack, and write A @ x for A.dot(x)."
            if type(item).__module__.startswith("cvxpy"):
                remedy = "It is CVXPY's: build the whole model in one library, or use from_cvxpy."
            raise DataError(
                f"{_called(array, role)} holds {item!r:.60} ({type(item).__name__})"
                f"{_position(position)}, which is not a number. {remedy}"
            )
    is_complex = any(isinstance(item, complex | np.complexfloating) for item in array.flat)
    return array.astype(complex if is_complex else np.float64)


def _sparse(raw: Any, role: str, infinite: bool) -> Data:
    if raw.ndim != 2 or 0 in raw.shape:
        return _dense(raw.toarray(), role, infinite)
    epsilon = _precision(raw, role)
    compressed = raw.format in ("csr", "csc")
    layout = sp.csc_array if raw.format == "csc" else sp.csr_array
    if compressed:
        matrix = layout((raw.data, raw.indices, raw.indptr), shape=raw.shape)
        if matrix.nnz > COPY_LIMIT and matrix.dtype == np.float64 and matrix.has_canonical_format:
            fingerprint = _fingerprint(matrix)
            if np.isfinite(fingerprint).all():
                return Data(matrix, epsilon, None, fingerprint)
        parts = matrix.data.astype(np.float64), matrix.indices.copy(), matrix.indptr.copy()
        matrix = layout(parts, shape=raw.shape)
    else:
        # Convert before duplicates are added up, which could overflow a small integer type.
        coo = raw.tocoo()
        matrix = layout((coo.data.astype(np.float64), (coo.row, coo.col)), shape=raw.shape)
    matrix.sum_duplicates()
    if not np.isfinite(matrix.data).all():
        coo = matrix.tocoo()
        _refuse_nonfinite(matrix, coo.data, (coo.row, coo.col), role, infinite)
    return Data(matrix, epsilon)


def _operator(raw: Any, role: str, adjoint: str = "transpose") -> Data:
    name = _called(raw, role)
    if 0 in raw.shape:
        return Data(np.zeros(raw.shape))
    epsilon = EPSILON if raw.dtype is None else _precision(raw, role)
    x, y = probe(raw.shape[1]), probe(raw.shape[0] + 1)[1:]
    try:
        forward, backward = _fingerprint(raw), MatrixFree(raw).rmatvec(y)
    except NotImplementedError as error:
        raise DataError(f"{name} has no rmatvec. Gradients need the transpose.") from error
    if not (np.isfinite(forward).all() and np.isfinite(backward).all()):
        raise DataError(f"{name} returns NaN or inf for a finite vector.")
    scale = np.linalg.norm(forward) + np.linalg.norm(backward)
    if abs(forward @ y - x @ backward) > max(_ADJOINT, _OPERATOR_ROUNDING * epsilon) * scale:
        raise DataError(f"{name} has an rmatvec that is not the {adjoint} of its matvec.")
    return Data(raw, epsilon, None, forward)


def _labelled(raw: Any, role: str, infinite: bool) -> Data:
    dtypes = set(raw.dtypes) if raw.ndim == 2 else {raw.dtype}
    title = f" {raw.name!r}" if raw.ndim == 1 and raw.name is not None else ""
    role = role or f"The {type(raw).__name__}{title} of shape {raw.shape}"
    if not all(dtype.kind in "fiub" for dtype in dtypes):
        return _dense(raw.to_numpy(), role, infinite)._replace(labels=tuple(raw.axes))
    if all(isinstance(dtype, np.dtype) for dtype in dtypes):
        array = raw.to_numpy(dtype=np.float64)
    else:
        array = raw.to_numpy(dtype=np.float64, na_value=np.nan)
    single = any(dtype.kind == "f" and getattr(dtype, "itemsize", 8) < 8 for dtype in dtypes)
    epsilon = float(np.finfo(np.float32).eps) if single else EPSILON
    return _dense(array, role, infinite)._replace(epsilon=epsilon, labels=tuple(raw.axes))


def _refuse_nonfinite(
    value: Any, entries: Array, coordinates: tuple[Array, Array] | None, role: str, infinite: bool
) -> None:
    bad = np.isnan(entries) if infinite else ~np.isfinite(entries)
    if not bad.any():
        return
    first = int(np.argmax(bad))
    if coordinates is None:
        where = _position(np.unravel_index(first, value.shape))
    else:
        where = _position([axis[first] for axis in coordinates])
    if np.isnan(entries[first]):
        raise DataError(f"{_called(value, role)} has NaN{where}. Fill or drop missing values.")
    raise DataError(
        f"{_called(value, role)} has {entries[first]}{where}. "
        "An infinity may only be a bound, alone on its side of an inequality."
    )


def _called(value: Any, role: str) -> str:
    if role or not value.shape:
        return role or "The constant"
    kind = "array" if isinstance(value, np.ndarray) else "matrix"
    return f"The {'operator' if is_operator(value) else kind} of shape {value.shape}"


def _position(index: Any) -> str:
    return f" at position [{', '.join(str(int(i)) for i in index)}]" if len(index) else ""
