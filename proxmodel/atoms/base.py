"""What an atom declares, and the three usual kinds: entrywise, reducing, and defined by others."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from proxmodel.composite import Formula, Function
from proxmodel.expressions import Expression, as_expression
from proxmodel.expressions.affine import Weights, block_labels, checked_axes, reduced
from proxmodel.expressions.dcp import fault
from proxmodel.expressions.printing import Printer
from proxmodel.expressions.rearrange import Rearrange, Stack, take
from proxmodel.functions import Piecewise
from proxmodel.linops import Array

AWAY_FROM_ZERO = -1  # as a `slope`: the atom grows with the magnitude of its argument
_SNAPPED = 1e-9  # of the largest entry: about how far a solver's point may be outside a domain


class Rewrite(NamedTuple):
    """An equal expression, and the rule that gave it; no rule if it is just a definition."""

    expression: Expression
    rule: str | None = None


class Limit(NamedTuple):
    """The constraint `excess` <= 0. Its row i limits the atom's entry `owners[i]`, or i."""

    excess: Expression
    owners: Array | None = None


class Atom(Expression):
    """A convex or concave operation. It needs `numeric`, and `function` or `simplify`.

    The lowering methods speak of its convex version: of −atom, if the atom is concave.
    """

    bend: int | None = 1
    slope = 0  # INCREASING, DECREASING or AWAY_FROM_ZERO, in each of its `arguments`
    range_signs = 0  # NONNEG or NONPOS, if all its values are
    arity: int | None = 1  # how many of its `args` may hold variables; None for all
    is_alias = False  # `simplify` only respells it, so other atoms' rules may look through it
    is_largest_entry = False  # whether it is the maximum of its argument's entries, or their sizes
    is_entrywise = False  # each entry depends on that entry of its broadcast arguments alone
    is_reduction = False  # it acts on each slice of its first argument, by `axis` and `keepdims`
    keeps_definite = False  # as a term of the objective, it keeps its matrix positive definite
    is_total = False  # it adds up one term for each entry of its first argument
    is_square = False  # it is the square of its argument
    squared: type[Atom] | None = None  # the total that it is the square root of

    formula: Formula
    # The prox of the first example, for docs/atoms.md, if it is not that of the atom's `function`.
    prox_text: str | None = None
    # Calls on the variables that docs/adding-an-atom.md lists. They enrol the atom in the generic
    # tests and in docs/atoms.md.
    examples: tuple[str, ...] = ()
    notation: str | None = None  # LaTeX with a # for the argument

    _caches = (*Expression._caches, "summands", "blocks", "arguments")

    def monotonicity(self, i: int) -> int:
        return self.args[i].signs if self.slope == AWAY_FROM_ZERO else self.slope

    def derive_signs(self) -> int:
        return self.range_signs

    def show(self, printer: Printer) -> str:
        if printer.latex and self.notation and self.options.get("axis") is None:
            return self.notation.replace("#", printer(self.args[0]))
        return super().show(printer)

    def to_cvxpy(self, cp: Any, args: Sequence[Any]) -> Any:
        if self.is_entrywise and self.arity != 1:  # CVXPY's atoms broadcast only scalars
            args = [a if a.shape in ((), self.shape) else a + np.zeros(self.shape) for a in args]
        return super().to_cvxpy(cp, args)

    # Data in chunks of rows

    def summed_axes(self) -> list[tuple[int, ...]]:
        """If it `is_total`, the choices of one axis of each argument that it adds up over."""
        arg, axis = self.args[0], self.options.get("axis")
        return [(i,) for i in (range(arg.ndim) if axis is None else checked_axes(arg, axis))]

    def tallies(self) -> dict[str, int]:
        """Counts of one chunk's data, for a check that no chunk can make alone."""
        return {}

    def check_tallies(self, totals: Mapping[str, Any]) -> None:
        """Raise a DataError if the `tallies` of all the chunks, added up, show a fault."""

    # Lowering to a function

    @property
    def arguments(self) -> tuple[Expression, ...]:
        """The expressions that, flattened and joined, are the argument of `function`."""
        return self.args[: self.arity]

    def function(self, weights: Weights) -> Function:
        """Σ weightsᵢ · atomᵢ over its entries, for weights ≥ 0."""
        raise NotImplementedError

    def entries_function(self) -> Function:
        """The function with unit weights whose `values` are the atom's entries."""
        return self.function(1.0)

    def implied(self) -> list[Any]:
        """Constraints that come with the atom, and that `function` does not enforce."""
        return []

    # Rewriting. The first two may depend on structure only, never on a parameter's value.

    def simplify(self) -> Rewrite | None:
        """An equal expression that is better wherever the atom stands."""
        return None

    def split(self) -> Rewrite | None:
        """An equal expression that is better as a term of the objective."""
        return None

    @cached_property
    def simplified(self) -> Rewrite | None:
        """The result of `simplify`."""
        return self.simplify()

    @cached_property
    def summands(self) -> Rewrite | None:
        """The result of `simplify`, or else of `split`."""
        return self.simplified or self.split()

    def as_norm(self, weights: Weights) -> tuple[str, Expression] | None:
        """("norm1" or "sum_squares", z), if Σ weightsᵢ · atomᵢ is that function of z."""
        return None

    # The constraint atom <= bound

    def sublevel(self, bound: Array) -> Function | None:
        """Its indicator as a function of the `arguments`, for a constant flat bound."""
        return None

    def multiplier(self, y: Array, bound: Array) -> Array:
        """Its dual, given a normal y to that set."""
        raise NotImplementedError

    def limits(self, bound: Expression) -> list[Limit] | None:
        """Simpler constraints that say the same. The bound has the atom's shape."""
        return None


class Entrywise(Atom):
    """A scalar function, applied to each entry. Later arguments are constant settings."""

    is_entrywise, has_domain = True, False

    def __init__(self, x: Any) -> None:
        self._attach(x)

    def _attach(self, x: Any, *settings: Expression) -> None:
        x = as_expression(x)
        self.labels = x.labels
        super().__init__((x, *settings), x.shape)

    def applied_to(self, x: Expression) -> Expression:
        """The same function of another argument."""
        return self.rebuild([x, *self.args[1:]])

    def simplify(self) -> Rewrite | None:
        x = self.args[0]
        if isinstance(x, Rearrange) and not x.linear and not self.has_domain:
            return self._inside(x)
        return None

    def split(self) -> Rewrite | None:
        return self._inside(self.args[0]) if isinstance(self.args[0], Stack) else None

    def _inside(self, x: Rearrange) -> Rewrite | None:
        if any(setting.size > 1 for setting in self.args[1:]):
            return None
        moved = x.rebuild([self.applied_to(arg) for arg in x.args])
        return Rewrite(moved, "an entrywise atom of a stack is a stack of atoms")

    def interval(self, bound: Array) -> tuple[Any, Any] | None:
        """The lower and upper ends of the set atom <= bound, if it is smooth there."""
        return None

    def sublevel(self, bound: Array) -> Function | None:
        ends = self.interval(bound)
        return None if ends is None else Piecewise.box(self.size, *ends)

    def multiplier(self, y: Array, bound: Array) -> Array:
        lower, upper = self.interval(bound) or (0.0, 0.0)
        slope = self.function(1.0).gradient(np.where(y > 0, upper, lower))
        return np.divide(y, slope, out=np.zeros(len(y)), where=y * np.sign(slope) > 0)


class Reduction(Atom):
    """A function of all the entries, or of each slice along an axis."""

    is_reduction = True

    def __init__(self, x: Any, axis: Any = None, keepdims: bool = False) -> None:
        x = as_expression(x)
        self.options = {"axis": axis, "keepdims": keepdims}
        super().__init__((x,), reduced(x, axis, keepdims))

    @cached_property
    def blocks(self) -> Array:
        """For each entry of the argument, the entry of the atom that it belongs to."""
        return block_labels(self.args[0], self.options["axis"])

    def repeated(self, bound: Expression) -> Expression:
        """A bound on the atom, with its value at each entry of the argument."""
        return take(bound, self.blocks.reshape(self.args[0].shape)) if self.shape else bound

    def per_entry(self, weights: Weights) -> Weights:
        """The weight of each entry of the argument."""
        return weights[self.blocks] if isinstance(weights, np.ndarray) else weights


class Defined(Atom):
    """An atom that is short for an expression of other atoms, which `expand` builds."""

    is_alias, arity = True, None

    def __init__(self, *args: Any, **options: Any) -> None:
        self.options = options
        self.args = tuple(map(as_expression, args))
        expansion = self.expansion
        self.bend = None
        super().__init__(self.args, expansion.shape)
        self.convex, self.concave = expansion.convex, expansion.concave

    def expand(self, *args: Any, **options: Any) -> Expression:
        """Its definition."""
        raise NotImplementedError

    def simplify(self) -> Rewrite:
        return Rewrite(self.expand(*self.args, **self.options))

    @property
    def expansion(self) -> Expression:
        """The result of `expand`."""
        assert self.simplified is not None
        return self.simplified.expression

    def derive_signs(self) -> int:
        return self.range_signs or self.expansion.signs

    def why_not_dcp(self) -> str:
        return fault(self.expansion)[1]


def unaliased(expr: Expression) -> Expression:
    """The expression under any other names that it was written by."""
    while isinstance(expr, Atom) and expr.is_alias and expr.simplified and not expr.constant:
        expr = expr.simplified.expression
    return expr


def weight_of(weights: Weights) -> float:
    """The weight of a scalar atom."""
    return float(weights[0] if isinstance(weights, np.ndarray) else weights)


def squared_sizes(x: Array) -> Array:
    """|x|², entry by entry."""
    return (x * x.conj()).real


def snapped(x: Array) -> Array:
    """x, with negative entries that are within a solver's tolerance of 0 moved there."""
    return np.where((x < 0) & (x >= -_SNAPPED * np.abs(x).max(initial=0.0)), 0.0, x)
