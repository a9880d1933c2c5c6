"""Living with NumPy, SciPy and pandas: their operators, and the labels of pandas objects."""

from __future__ import annotations

import functools
import sys
import warnings
from collections.abc import Callable
from typing import Any

from proxmodel.errors import ProxmodelWarning, UnsupportedError

# These operators turn their right operand into an array instead of offering it the operation,
# and no protocol lets an operand object. Each gets a wrapper that steps aside for an expression
# and changes nothing else. None of the modules is imported for this.
_GREEDY = (
    ("scipy.sparse.linalg", "LinearOperator", "__matmul__"),
    ("pandas", "DataFrame", "__matmul__"),
    ("pandas", "Series", "__matmul__"),
)
_GREEDY_DASK = tuple(
    ("dask.dataframe", name, method)
    for name in ("Series", "DataFrame")
    for method in ("__add__", "__sub__", "__mul__")
)

# NumPy turns `array + x` into the ufunc `add`. Each maps to a builder and an argument order.
_UFUNCS = {name: (name, 1) for name in ("add", "subtract", "multiply", "divide", "matmul", "power")}
_UFUNCS |= {"less_equal": ("<=", 1), "greater_equal": ("<=", -1), "equal": ("==", -1)}
_UFUNCS |= {"less": ("<", -1), "greater": ("<", -1), "not_equal": ("!=", -1)}
_UFUNCS |= {"right_shift": (">>", 1), "left_shift": (">>", -1)}
_PRODUCTS = dict.fromkeys(("dot", "inner", "tensordot", "einsum", "multi_dot"), "the operator @")
_PRODUCTS |= {name: f"proxmodel's {name}" for name in ("vdot", "outer", "kron", "convolve")}


def operator_of(ufunc: Any, method: str, expression: Any) -> tuple[str, int]:
    """The operator that a NumPy ufunc stands for, and +1 or −1 for the order of its operands."""
    if method != "__call__" or ufunc.__name__ not in _UFUNCS:
        raise UnsupportedError(
            f"NumPy's {ufunc.__name__} cannot act on the expression {expression}. "
            "Use proxmodel's atom in a model, or apply NumPy to the expression's .value."
        )
    return _UFUNCS[ufunc.__name__]


def refuse_product(function: Any, expression: Any) -> None:
    """NumPy's products would take the expression for one number, and give an array of them."""
    if function.__name__ in _PRODUCTS:
        raise UnsupportedError(
            f"NumPy's {function.__name__} cannot act on the expression {expression}. "
            f"Use {_PRODUCTS[function.__name__]}."
        )


def make_libraries_defer(expression_type: type) -> None:
    """Let `frame @ x` and `operator @ x` reach the expression, in the libraries now loaded."""
    with_dask = "dask.dataframe" in sys.modules
    for module, name, method in _GREEDY + _GREEDY_DASK if with_dask else _GREEDY:
        owner = getattr(sys.modules.get(module), name, None)
        if owner is not None and not hasattr(getattr(owner, method), "defers_to_proxmodel"):
            setattr(owner, method, _deferring(getattr(owner, method), expression_type))


def _deferring(method: Callable[[Any, Any], Any], expression_type: type) -> Any:
    @functools.wraps(method)
    def wrapper(self: Any, other: Any) -> Any:
        return NotImplemented if isinstance(other, expression_type) else method(self, other)

    wrapper.defers_to_proxmodel = True  # type: ignore[attr-defined]
    return wrapper


def axis_labels(node: Any, axis: int) -> Any:
    """The pandas index along one axis of a node, or None."""
    return node.labels[axis] if node.labels and -len(node.labels) <= axis else None


def pair_axes(a: Any, axis_a: int, b: Any, axis_b: int) -> Any:
    """The labels of two axes that are matched by position. Warns if their orders differ."""
    first, second = axis_labels(a, axis_a), axis_labels(b, axis_b)
    if first is None or second is None:
        labels = second if first is None else first
        a.adopt_labels(axis_a, labels)
        b.adopt_labels(axis_b, labels)
        return labels
    if len(first) == len(second) and not first.equals(second) and set(first) == set(second):
        at = next(i for i, (p, q) in enumerate(zip(first, second, strict=True)) if p != q)
        warnings.warn(
            f"{a} and {b} carry the same labels in different orders: position {at} is "
            f"{first[at]!r} in one and {second[at]!r} in the other. Entries are matched by "
            "position, so reindex one of them first.",
            ProxmodelWarning,
            stacklevel=_user_level(),
        )
    return first


def pair_entrywise(a: Any, b: Any) -> tuple[Any, ...]:
    """The labels of an entrywise operation on two nodes."""
    return tuple(pair_axes(a, axis, b, axis) for axis in range(-max(a.ndim, b.ndim), 0))


def _user_level() -> int:
    frame, level = sys._getframe(1), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("proxmodel."):
        frame, level = frame.f_back, level + 1
    return level
