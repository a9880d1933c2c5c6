"""Living with the libraries that hold data: their operators, and their labels."""

from __future__ import annotations

import functools
import inspect
import itertools
import sys
from collections.abc import Callable
from typing import Any

from proxmodel.errors import warn

# These operators turn their right operand into data instead of offering it the operation, and no
# protocol lets an operand object. Each gets a wrapper that steps aside for an expression and
# changes nothing else. None of the modules is imported for this.
_MATMUL = ("matmul",)
_COMPARISONS = ("eq", "ne", "le", "ge", "lt", "gt")
_ALL = (*_MATMUL, *_COMPARISONS, "add", "sub", "mul", "truediv", "pow", "rshift", "lshift")
_GREEDY: dict[str, tuple[tuple[str, ...], tuple[str, ...]]] = {
    "numpy.ma": (("MaskedArray",), _ALL),
    "scipy.sparse.linalg": (("LinearOperator",), _MATMUL),
    "pandas": (("DataFrame", "Series"), _MATMUL),
    "polars": (("DataFrame", "Series"), _ALL),
    "xarray": (("DataArray", "Variable"), _ALL),
    "dask.dataframe": (("DataFrame", "Series"), _ALL),
    "dask.dataframe.dask_expr": (("Scalar",), _ALL),
}
_deferring_modules: set[str] = set()


def make_libraries_defer(expression_type: type) -> None:
    """Let `frame @ x` and the like reach the expression, in the libraries now loaded."""
    for module in _GREEDY:
        if module in sys.modules and module not in _deferring_modules:
            names, operators = _GREEDY[module]
            owners = [getattr(sys.modules[module], name, None) for name in names]
            if all(owners):  # or else it is still being imported
                _deferring_modules.add(module)
                for owner, operator in itertools.product(owners, operators):
                    if inspect.isfunction(method := getattr(owner, f"__{operator}__", None)):
                        setattr(owner, f"__{operator}__", _deferring(method, expression_type))


def _deferring(method: Callable[[Any, Any], Any], expression_type: type) -> Any:
    @functools.wraps(method)
    def wrapper(self: Any, other: Any) -> Any:
        return NotImplemented if isinstance(other, expression_type) else method(self, other)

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
        warn(
            f"{a} and {b} carry the same labels in different orders: position {at} is "
            f"{first[at]!r} in one and {second[at]!r} in the other. Entries are matched by "
            "position, so reindex one of them first."
        )
    return first


def pair_entrywise(a: Any, b: Any) -> tuple[Any, ...]:
    """The labels of an entrywise operation on two nodes."""
    return tuple(pair_axes(a, axis, b, axis) for axis in range(-max(a.ndim, b.ndim), 0))
