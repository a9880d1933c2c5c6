"""NumPy's functions on an expression. Each keeps NumPy's meaning, or is refused."""

from __future__ import annotations

import inspect
from typing import Any

import numpy as np

from proxmodel.errors import ShapeError, UnsupportedError
from proxmodel.expressions import rearrange, reductions
from proxmodel.expressions.base import Expression, build, builds

# NumPy turns `array + x` into the ufunc `add`. Each maps to a builder and an argument order.
_UFUNCS = {name: (name, 1) for name in ("add", "subtract", "divide", "matmul", "power")}
_UFUNCS |= {"multiply": ("*", 1), "negative": ("negate", 1), "conjugate": ("conj", 1)}
_UFUNCS |= {"less_equal": ("<=", 1), "greater_equal": ("<=", -1), "equal": ("==", -1)}
_UFUNCS |= {"less": ("<", -1), "greater": ("<", -1), "not_equal": ("!=", -1)}
_UFUNCS |= {"right_shift": (">>", 1), "left_shift": (">>", -1)}

# These only move the entries of their first argument, so NumPy itself can say where they go.
_MOVERS = frozenset(
    getattr(np, name)
    for name in """
    atleast_1d atleast_2d atleast_3d broadcast_to delete diagonal expand_dims flip fliplr
    flipud matrix_transpose moveaxis ravel repeat reshape roll rollaxis rot90 squeeze swapaxes take
    take_along_axis tile transpose
    """.split()  # noqa: SIM905
)


def _reduction(name: str) -> Any:
    return lambda a, axis=None, *, keepdims=False: build(name, a, axis, keepdims)


# Only the arguments listed here are taken. Any other, such as `out` or `where`, is refused.
_FUNCTIONS: dict[Any, Any] = {
    np.shape: lambda a: a.shape,
    np.ndim: lambda a: a.ndim,
    np.size: lambda a, axis=None: a.size if axis is None else a.shape[axis],
    np.real: lambda val: build("real", val),
    np.imag: lambda val: build("imag", val),
    np.sum: _reduction("sum"),
    np.mean: _reduction("mean"),
    np.average: _reduction("mean"),
    np.max: _reduction("max"),
    np.amax: _reduction("max"),
    np.min: _reduction("min"),
    np.amin: _reduction("min"),
    np.cumsum: lambda a, axis=None: reductions.cumsum(a, axis),
    np.diff: lambda a, n=1, axis=-1: reductions.diff(a, n, axis),
    np.hstack: lambda tup: rearrange.hstack(tup),
    np.vstack: lambda tup: rearrange.vstack(tup),
    np.stack: lambda arrays, axis=0: rearrange.stack(arrays, axis),
    np.concatenate: lambda arrays, axis=0: rearrange.concatenate(arrays, axis),
}

_REMEDIES = dict.fromkeys(("dot", "inner", "tensordot", "multi_dot"), "Use the operator @.")
_REMEDIES |= {
    name: f"Use proxmodel's {name}."
    for name in """
    convolve diag einsum exp kron log log1p maximum minimum norm outer ptp sqrt square std trace var
    vdot
    """.split()  # noqa: SIM905
}
_REMEDIES |= dict.fromkeys(("absolute", "fabs"), "Use proxmodel's abs.")
_REMEDIES |= {f"log{base}": f"Write proxmodel's log(x) / np.log({base})." for base in (2, 10)}
_REMEDIES |= dict.fromkeys(("det", "slogdet"), "For its logarithm, use proxmodel's log_det.")
_REMEDIES |= dict.fromkeys(("inv", "solve"), "Use proxmodel's matrix_frac or tr_inv.")
_REMEDIES |= {"clip": "Use bounds, or proxmodel's maximum or minimum."}


def _refusal(name: str, expression: Expression, how: str = "") -> UnsupportedError:
    remedy = "Use proxmodel's atom in a model, or apply NumPy to the expression's .value."
    return UnsupportedError(
        f"NumPy's {name} cannot act on the expression {expression}{how}. "
        + _REMEDIES.get(name, remedy)
    )


@builds("numpy ufunc")
def _operator(
    expression: Expression, ufunc: Any, method: str, inputs: Any, options: dict[str, Any]
) -> tuple[str, Any]:
    """The builder that a ufunc stands for, and its operands."""
    if method != "__call__" or ufunc.__name__ not in _UFUNCS:
        raise _refusal(ufunc.__name__, expression)
    # `array += x` passes the array as `out`, and Python then binds its name to the result.
    in_place = options.get("out", (None,))[0] is inputs[0]
    if extra := [key for key in options if not (in_place and key in ("out", "axes"))]:
        raise _refusal(ufunc.__name__, expression, f" with the argument {extra[0]}")
    name, order = _UFUNCS[ufunc.__name__]
    if name == "==" and inputs[0] is expression:
        order = 1  # the sides decide the sign of the dual
    return name, inputs[::order]


@builds("numpy function")
def _function(expression: Expression, function: Any, args: Any, options: dict[str, Any]) -> Any:
    name = function.__name__
    if function in _MOVERS and args and args[0] is expression:
        return _moved(function, expression, args[1:], options)
    if function not in _FUNCTIONS:
        raise _refusal(name, expression)
    options = {key: value for key, value in options.items() if value is not None or key == "axis"}
    if np.dtype(options.get("dtype", int)) == (float if expression.is_real() else complex):
        del options["dtype"]
    try:
        inspect.signature(_FUNCTIONS[function]).bind(*args, **options)
    except TypeError:
        raise _refusal(name, expression, " with these arguments") from None
    return _FUNCTIONS[function](*args, **options)


def _moved(function: Any, x: Expression, args: Any, options: dict[str, Any]) -> Expression:
    name = function.__name__
    given = inspect.signature(function).bind(x, *args, **options).arguments
    writes_or_reads_memory = given.get("out") is not None or given.get("order") in ("A", "K")
    has_more = name.startswith("atleast") and args
    if has_more or writes_or_reads_memory or _has_expression(*args, *options.values()):
        raise _refusal(name, x, " with these arguments")
    try:
        positions = function(x.positions, *args, **options)
    except (ValueError, IndexError) as error:
        raise ShapeError(f"NumPy's {name} of {x}, of shape {x.shape}: {error}.") from None
    return rearrange.take(x, positions)


def _has_expression(*items: Any) -> bool:
    return any(isinstance(item, Expression) for item in items)
