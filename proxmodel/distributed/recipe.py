"""How to write one chunk's share of a sum over rows, with no Dask collection in it.

The sum is walked from the top, and each node is asked for some of its rows. It passes the request
to the arguments that have those rows, and takes the others whole. The result is a list of steps
that is small enough to send with every question.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

from proxmodel.atoms.base import Atom, Defined, Reduction
from proxmodel.errors import UnsupportedError
from proxmodel.expressions import Expression, Variable
from proxmodel.expressions.affine import checked_axes
from proxmodel.expressions.arithmetic import Add, Scaling
from proxmodel.expressions.data import as_dense, is_operator
from proxmodel.expressions.leaves import trusted
from proxmodel.expressions.matmul import MatMul
from proxmodel.expressions.rearrange import Index, Stack, Transpose, reshape
from proxmodel.expressions.reductions import Sum

_ALL = slice(None)


class Step(NamedTuple):
    """One node of a chunk's expression. `inputs` are the positions of earlier steps."""

    kind: str  # "block", "variable", "constant", "rows", "reshape" or "apply"
    detail: Any
    inputs: tuple[int, ...] = ()


class Recipe(NamedTuple):
    """The steps, and what a worker needs to speak of the whole loss."""

    steps: list[Step]
    blocks: list[tuple[str, int]]  # what errors call each block, and the axis of its rows
    name: str
    height: int  # the number of rows in all

    def follow(self, rows: range, blocks: Sequence[Any]) -> tuple[Expression, list[Variable]]:
        """The share of these rows, and the variables that stand for the planner's `inputs`."""
        nodes: list[Expression] = []
        variables = []
        for kind, detail, inputs in self.steps:
            args = [nodes[i] for i in inputs]
            node: Expression
            if kind == "variable":
                shape, name, attributes = detail
                variables.append(node := Variable(shape, name, **attributes))
            elif kind in ("block", "constant"):
                node = trusted(blocks[detail] if kind == "block" else detail)
            elif kind == "rows":
                node = args[0][(*[_ALL] * detail, slice(rows.start, rows.stop))]
            elif kind == "reshape":
                node = reshape(args[0], detail)
            else:
                node = _operation(*detail).rebuild(args)
            nodes.append(node)
        return nodes[-1], variables


def squared(node: Expression) -> type | None:
    """The kind of total that the node is the square root of, if it is a Euclidean norm."""
    return node.squared if isinstance(node, Atom) else None


def is_sum(node: Expression) -> bool:
    """Whether the node, or its square, adds up over some axis."""
    if isinstance(node, Atom):
        return node.is_total or node.squared is not None
    return isinstance(node, Sum | MatMul)


def stays_remote(cause: str) -> UnsupportedError:
    """The error for a use of Dask data that the workers cannot serve."""
    return UnsupportedError(
        f"{cause} Dask data may stand in a term of the objective that is a sum over its rows of a "
        "smooth loss, such as sum_squares, huber or logistic_loss. For row-length values, apply "
        "Dask to the variables' values, as in A @ x.value. If the data is small, .compute() it."
    )


class Planner:
    """Writes the recipe of a node, or raises an error if it is not a sum over rows."""

    def __init__(self, total: Expression) -> None:
        self.steps: list[Step] = []
        self.data: list[tuple[Any, int]] = []  # a remote leaf or an array, and its axis of rows
        self.inputs: list[Expression] = []  # variables, and slices of them
        self._done: dict[Any, int] = {}
        self._share(total)
        if total.size > 1 and any(axis != getattr(d, "row_axis", axis) for d, axis in self.data):
            raise stays_remote(f"{total} has an entry for each row.")
        blocks = [(getattr(data, "role", ""), axis) for data, axis in self.data]
        data, axis = self.data[0]
        self.recipe = Recipe(self.steps, blocks, str(total), data.shape[axis])

    def _emit(self, kind: str, detail: Any, *inputs: int) -> int:
        self.steps.append(Step(kind, detail, inputs))
        return len(self.steps) - 1

    def _apply(self, node: Expression, inputs: Sequence[int], cls: type | None = None) -> int:
        dropped = {*node._caches, "args", "labels"}
        state = {key: value for key, value in vars(node).items() if key not in dropped}
        return self._emit("apply", (cls or type(node), state), *inputs)

    def _share(self, node: Expression, is_top: bool = True) -> int:
        """A step whose values on the chunks add up to the node."""
        refusal = _not_by_rows(node)
        cls = squared(node)
        for axes in _summed_axes(node) if is_top or cls is None else ():
            sizes = len(self.steps), len(self.data), len(self.inputs), dict(self._done)
            try:
                return self._apply(node, list(map(self._cut, node.args, axes)), cls)
            except UnsupportedError as error:
                del self.steps[sizes[0] :], self.data[sizes[1] :], self.inputs[sizes[2] :]
                refusal, self._done = error, sizes[3]
        # A linear map of sums over rows, such as their total over columns, is one too.
        remote = [arg for arg in node.args if arg.remote]
        if isinstance(node, Sum | Scaling | MatMul) and node.bend == 0 and len(remote) == 1:
            below = remote[0]
            is_linear = not isinstance(node, Scaling) or below is node.operand
            if is_linear and (is_sum(below) or isinstance(below, Scaling)):
                try:
                    inputs = [
                        self._share(a, False) if a.remote else self._cut(a) for a in node.args
                    ]
                except UnsupportedError:
                    raise refusal from None
                return self._apply(node, inputs)
        raise refusal

    def _cut(self, node: Expression, axis: int | None = None) -> int:
        """A step for a chunk of the node along `axis`, or for the whole node if that is None."""
        collection = getattr(node, "collection", None)
        key = node if collection is None else collection.name, axis
        if key not in self._done:
            self._done[key] = self._whole(node) if axis is None else self._rows(node, axis)
        return self._done[key]

    def _whole(self, node: Expression) -> int:
        if node.constant:
            return self._emit("constant", node.matrix())
        if node.remote:
            raise stays_remote(f"Every chunk would need the whole of {node}.")
        base = node.args[0] if isinstance(node, Index) else node
        if isinstance(base, Variable) and (base is node or not base.packed):
            self.inputs.append(node)
            kept = {**base.packing, "nonneg": node.is_nonneg()}
            return self._emit("variable", (node.shape, str(node), kept))
        return self._apply(node, [self._cut(arg) for arg in node.args])

    def _rows(self, node: Expression, axis: int) -> int:
        if node.constant and not (node.remote and node.args):
            data = node if node.remote else node.matrix()
            self.data.append((as_dense(data) if is_operator(data) else data, axis))
            return self._emit("block", len(self.data) - 1)
        if isinstance(node, Defined):
            return self._cut(node.expansion, axis)
        axes = _argument_axes(node, axis)
        if axes is None and node.remote:
            raise _not_by_rows(node)
        if axes is None:
            return self._emit("rows", axis, self._cut(node))
        inputs = list(map(self._cut, node.args, axes))
        if isinstance(node, reshape):
            shape = tuple(-1 if i == axis else length for i, length in enumerate(node.shape))
            return self._emit("reshape", shape, *inputs)
        return self._apply(node, inputs)


def _not_by_rows(node: Expression) -> UnsupportedError:
    return stays_remote(f"{node} needs rows from different chunks together, on the client.")


def _operation(cls: type, state: dict[str, Any]) -> Expression:
    """A node without its arguments, which is all that `rebuild` needs."""
    node: Expression = object.__new__(cls)
    vars(node).update(state)
    return node


def _reduced_axes(node: Expression) -> Sequence[int]:
    arg, axis = node.args[0], node.options["axis"]
    return range(arg.ndim) if axis is None else checked_axes(arg, axis)


def _summed_axes(node: Expression) -> list[tuple[int, ...]]:
    """The choices of an axis of each argument that the node adds up over."""
    if not is_sum(node) or not node.args[0].shape:
        return []
    if isinstance(node, MatMul):
        return [(node.args[0].ndim - 1, 0)]
    if isinstance(node, Atom):
        return node.summed_axes()
    return [(axis,) for axis in _reduced_axes(node)]


def _argument_axes(node: Expression, axis: int) -> Sequence[int | None] | None:
    """The axis of each argument that becomes the node's `axis`; None if the node mixes rows."""
    args, length = node.args, node.shape[axis]
    if isinstance(node, Add | Scaling) or (isinstance(node, Atom) and node.is_entrywise):
        ends = [axis - node.ndim + arg.ndim for arg in args]
        pairs = zip(args, ends, strict=True)
        return [i if i >= 0 and arg.shape[i] == length else None for arg, i in pairs]
    if isinstance(node, MatMul):
        return (0, None) if axis == 0 and args[0].ndim == 2 else (None, 1)
    if isinstance(node, Sum | Reduction) and len(args) == 1 and "axis" in node.options:
        gone = _reduced_axes(node)
        if node.options.get("keepdims"):
            return None if axis in gone else [axis]
        return [[i for i in range(args[0].ndim) if i not in gone][axis]]
    if isinstance(node, Transpose) and node.options["axes"] is None:
        return [node.ndim - 1 - axis]
    if isinstance(node, reshape) and length == node.size and length in args[0].shape:
        return [args[0].shape.index(length)]
    if isinstance(node, Index) and isinstance(node.key, tuple) and axis == 0:
        first, *others = node.key
        is_simple = len(others) == 1 and getattr(others[0], "ndim", 0) <= 1
        return [0] if isinstance(first, slice) and first == _ALL and is_simple else None
    if isinstance(node, Stack) and node.ndim == 2 and node.title == ("hstack", "vstack")[axis]:
        return [min(axis, arg.ndim - 1) for arg in args] if all(a.shape for a in args) else None
    return None
