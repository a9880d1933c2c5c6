"""Shared shapes of the rules that carry atoms from CVXPY and back.

A rule gets CVXPY's node and its translated arguments. CVXPY itself is not imported.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from proxmodel.expressions import Constant, Expression
from proxmodel.expressions.base import Shape
from proxmodel.expressions.foreign import Rule
from proxmodel.expressions.rearrange import broadcast_to

_ROUNDING = 1e-14  # of an exponent such as 1/3, as a float

# CVXPY spells out some atoms in others as it builds a model. These read them back, or give None.
SPELLED_AS_SUMS: list[Callable[[Expression, Expression], Expression | None]] = []
SPELLED_AS_NEGATIVES: list[Callable[[Expression], Expression | None]] = []


def plain(build: Rule) -> Rule:
    """The rule for an atom that has arguments and nothing else."""
    return lambda node, *args: build(*args)


def entrywise(build: Rule) -> Rule:
    """The rule for an atom whose arguments broadcast."""
    return lambda node, *args: build(*operands(args, node.shape))


def along_axis(build: Rule) -> Rule:
    """The rule for a reduction."""
    return lambda node, x: build(x, node.axis if x.shape else None, node.keepdims)


def taking(find: Callable[[Any], Sequence[Any]]) -> Callable[[Rule], Rule]:
    """Give the rule what `find` lists, translated, for a node that holds more than its `args`."""

    def mark(rule: Rule) -> Rule:
        vars(rule)["inputs"] = find
        return rule

    return mark


def inputs_of(node: Any, rule: Rule) -> Sequence[Any]:
    """The expressions and constraints of CVXPY's that the rule is to be given."""
    return rule.inputs(node) if hasattr(rule, "inputs") else node.args


def operands(args: Sequence[Expression], shape: Shape) -> list[Expression]:
    """The arguments of an entrywise operation, with scalars as scalars again."""
    bare = [a.args[0] if isinstance(a, broadcast_to) and not a.args[0].shape else a for a in args]
    if not any(arg.shape == shape for arg in bare):
        # CVXPY lets a flat vector meet a column, which we only do when told to.
        return [broadcast_to(a, shape) if a.shape not in ((), shape) else a for a in args]
    return bare


def is_number(x: Expression, number: float) -> bool:
    """Whether x is that scalar constant."""
    return isinstance(x, Constant) and not x.shape and x.array() == number


def exactly(atom: Any, *args: Any, **options: Any) -> Any:
    """An atom of CVXPY's. It rounds exponents to fractions, which we allow if that changes none."""
    twin = atom(*args, **options)
    return twin if twin.approx_error <= _ROUNDING else atom(*args, approx=False, **options)
