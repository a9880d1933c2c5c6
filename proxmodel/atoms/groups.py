"""The group norm."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from proxmodel.atoms.base import (
    Atom,
    Defined,
    squared_sizes,
)
from proxmodel.atoms.norms import Norm2
from proxmodel.composite import Formula
from proxmodel.errors import DataError, ShapeError
from proxmodel.expressions import Expression, as_expression
from proxmodel.expressions.pairs import Pair
from proxmodel.expressions.printing import Printer
from proxmodel.expressions.rearrange import (
    take,
    vec,
)
from proxmodel.expressions.reductions import Sum
from proxmodel.linops import (
    Array,
)


class _BlockNorms(Norm2):
    """The Euclidean norm of each labelled block of a vector."""

    title, is_reduction, squared = "group_norms", False, None

    def __init__(self, x: Expression, blocks: Array) -> None:
        self._blocks = blocks
        Atom.__init__(self, (x,), (int(blocks.max()) + 1,))

    @property
    def blocks(self) -> Array:  # type: ignore[override]
        return self._blocks

    def numeric(self, *values: Any) -> Any:
        return np.sqrt(np.bincount(self.blocks, squared_sizes(values[0])))

    def of_pairs(self, *pairs: Pair) -> Expression:
        return _BlockNorms(vec(pairs[0].stacked, "C"), np.tile(self.blocks, 2))

    def simplify(self) -> None:
        return None


class group_norm(Defined):
    """Σ wⱼ‖x_Gⱼ‖₂.

    `groups` is a block size, one label for each entry, or a list of index lists, which may
    overlap or leave entries out. With labels, `weights` follow their sorted order.
    """

    title, takes_complex = "group_norm", 1
    formula = Formula("Σ wⱼ‖x_Gⱼ‖₂", r"\sum_j w_j \|x_{G_j}\|_2")
    examples = ("group_norm(x, 2)", "group_norm(x, [[0, 5], [1, 2, 3]], [2, 1])")

    def __init__(self, x: Any, groups: Any, weights: Any = None) -> None:
        x = as_expression(x)
        self.entries, self.members = _parse(groups, x)
        count = int(self.members.max()) + 1
        weights = as_expression(1.0 if weights is None else weights)
        if weights.shape not in ((), (count,)):
            raise ShapeError(
                f"group_norm has {count} groups, but weights of shape {weights.shape}."
            )
        if not (weights.constant and weights.is_nonneg()):
            raise DataError(
                f"group_norm's weights {weights} must be ≥ 0, or a Parameter with nonneg=True."
            )
        super().__init__(x, weights)

    def numeric(self, *values: Any) -> Any:
        z = np.ravel(values[0])[self.entries]
        return np.sum(values[1] * np.sqrt(np.bincount(self.members, squared_sizes(z))))

    def expand(self, *args: Any, **options: Any) -> Expression:
        return Sum(args[1] * _BlockNorms(take(args[0], self.entries), self.members))

    def _index_lists(self) -> list[Array]:
        ordered = self.entries[np.argsort(self.members, kind="stable")]
        return np.split(ordered, np.cumsum(np.bincount(self.members))[:-1])

    def rebuild(self, args: Sequence[Expression]) -> Expression:
        return group_norm(vec(args[0], "C"), self._index_lists(), args[1])

    def show(self, printer: Printer) -> str:
        return printer.call(self.title, [printer(self.args[0])])

    def to_cvxpy(self, cp: Any, args: Sequence[Any]) -> Any:
        x, lists = cp.vec(args[0], order="C"), self._index_lists()
        if len({len(group) for group in lists}) == 1:
            rows = cp.reshape(x[np.concatenate(lists)], (len(lists), -1), order="C")
            norms = cp.norm(rows, 2, axis=1)
        else:
            norms = cp.hstack([cp.norm(x[group]) for group in lists])
        return cp.sum(cp.multiply(args[1], norms))


def _parse(groups: Any, x: Expression) -> tuple[Array, Array]:
    """The flat positions that are in a group, and the group of each."""
    everything = np.arange(x.size)
    if not x.is_vector():
        if not (isinstance(groups, np.ndarray) and groups.shape == x.shape):
            raise ShapeError(
                f"The groups of the matrix {x} must be an array of labels of shape {x.shape}. "
                "For rows, write sum(norm(X, 2, axis=1))."
            )
        return everything, _numbered(groups)
    if isinstance(groups, int | np.integer):
        if groups < 1 or x.size % groups:
            raise ShapeError(f"The {x.size} entries of {x} do not split into blocks of {groups}.")
        return everything, everything // groups
    if not isinstance(groups, Iterable):
        raise DataError(f"groups must be a block size, labels or index lists, not {groups!r}.")
    groups = groups if hasattr(groups, "shape") else list(groups)
    first = next(iter(groups), None)
    if isinstance(first, Iterable) and not isinstance(first, str):
        lists = [_indices(group, j, x) for j, group in enumerate(groups)]
        return np.concatenate(lists), np.repeat(np.arange(len(lists)), [len(g) for g in lists])
    if len(groups) != x.size:
        raise ShapeError(f"There are {len(groups)} group labels for the {x.size} entries of {x}.")
    return everything, _numbered(np.asarray(groups))


def _numbered(labels: Array) -> Array:
    if labels.dtype.kind in "fO":
        for position, label in enumerate(labels.flat):
            if not isinstance(label, str | int | float | np.number) or label != label:
                raise DataError(f"The group label at position {position} is missing: {label}.")
    return np.unique(labels.ravel(), return_inverse=True)[1]


def _indices(group: Any, j: int, x: Expression) -> Array:
    index = np.asarray(group if isinstance(group, np.ndarray) else list(group))
    if index.dtype == bool and index.shape == (x.size,):
        index = np.flatnonzero(index)
    if index.ndim != 1 or index.size == 0 or index.dtype.kind not in "iu":
        raise DataError(f"Group {j} must be a list of one or more integers, not {group!r:.60}.")
    index = index.astype(np.intp)
    outside = (index < -x.size) | (index >= x.size)
    if outside.any():
        raise ShapeError(
            f"Group {j} has the index {index[outside][0]}, but {x} has {x.size} entries."
        )
    return index % x.size
