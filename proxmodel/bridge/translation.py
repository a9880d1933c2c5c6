"""A CVXPY model as our objective and constraints, with the links that carry values both ways."""

from __future__ import annotations

import functools
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from proxmodel.atoms.reading import inputs_of, operands
from proxmodel.bridge.links import Links
from proxmodel.bridge.rules import RULES, Signed
from proxmodel.errors import DataError, UnsupportedError
from proxmodel.expressions import (
    Constant,
    Constraint,
    Expression,
    Maximize,
    Minimize,
)
from proxmodel.expressions.base import NONNEG, NONPOS
from proxmodel.expressions.complex_parts import real
from proxmodel.expressions.data import ingest_complex
from proxmodel.expressions.rearrange import reshape
from proxmodel.expressions.traverse import post_order

_REMEDY = "docs/cvxpy.md lists what is. Reformulate it, or solve this model with CVXPY's solvers."


class Translation:
    """Our `objective`, `constraints` and `links`. It holds no reference to the CVXPY problem."""

    def __init__(self, cp: Any, problem: Any) -> None:
        if not isinstance(problem, cp.Problem):
            kind = type(problem)
            raise DataError(f"Expected a cvxpy.Problem, not {kind.__module__}.{kind.__name__}.")
        self._cp = cp
        self._ours: dict[Any, Any] = {}
        self._inputs: dict[Any, Sequence[Any]] = {}  # found once, since a rule may build new nodes
        self.links = Links()
        constraints = problem.constraints
        for node in post_order([problem.objective.expr, *constraints], self._below):
            self._ours[node] = self._translate(node)
        direction = Maximize if isinstance(problem.objective, cp.Maximize) else Minimize
        self.objective = direction(self._ours[problem.objective.expr])
        self.constraints = [c for constraint in constraints for c in self._ours[constraint]]

    def _below(self, node: Any) -> Sequence[Any]:
        role = _role(self._cp, node.__class__)
        if role == "Variable":
            return [b for b in node.bounds or () if isinstance(b, self._cp.Expression)]
        if role in ("Constant", "Parameter"):
            return ()
        if (rule := RULES.get(_kind(node))) is not None:
            inputs = inputs_of(node, rule)
        else:
            inputs = node.args if role == "Constraint" else ()
        self._inputs[node] = inputs
        return inputs

    def _translate(self, node: Any) -> Any:
        role = _role(self._cp, node.__class__)
        if role == "Constant":
            return _constant(node.value)
        if role == "Variable":
            return self.links.variable(node, self._bounds(node))
        if role == "Parameter":
            return self.links.parameter(node)
        args = [self._ours[arg] for arg in self._inputs[node]]
        if role == "Constraint":
            return self.links.constraint(node, _constraints(node, args))
        try:
            return _operation(node, args)
        except UnsupportedError:
            if node.variables():
                raise
        # Any function of data alone is just more data, which CVXPY can evaluate.
        return self.links.computed(node) if node.parameters() else _constant(node.value)

    def _bounds(self, variable: Any) -> list[Any] | None:
        return variable.bounds and [self._bound(bound, variable) for bound in variable.bounds]

    def _bound(self, bound: Any, variable: Any) -> Any:
        if isinstance(bound, self._cp.Expression):
            ours = self._ours[bound]
            return ours if ours.shape in ((), variable.shape) else reshape(ours, ())
        is_absent = bound is None or (not sp.issparse(bound) and np.isinf(bound).all())
        return None if is_absent else bound


@functools.cache  # CVXPY's classes are abstract, which makes `isinstance` slow
def _role(cp: Any, cls: type) -> str:
    roles = ("Constant", "Variable", "Parameter", "Constraint")
    return next((role for role in roles if issubclass(cls, getattr(cp, role))), "Atom")


def _kind(node: Any) -> str:
    cls = type(node)
    return cls.__name__.removesuffix("Approx") if cls.__module__.startswith("cvxpy.") else ""


def _called(node: Any) -> str:
    """The name that a CVXPY user knows it by: geo_mean for GeoMeanApprox."""
    return re.sub(r"(?<=[a-z])(?=[A-Z])", "_", _kind(node)).lower() or type(node).__name__


def _text(node: Any) -> str:
    text = " ".join(str(node).split())
    return text if len(text) <= 80 else f"{text[:79]}…"


def _constant(value: Any) -> Constant:
    return Constant(ingest_complex(value, infinite=True))


def _operation(node: Any, args: list[Any]) -> Expression:
    rule = RULES.get(_kind(node))
    if rule is None:
        raise UnsupportedError(
            f"CVXPY's atom {_called(node)}, in {_text(node)}, is not supported. {_REMEDY}"
        )
    try:
        ours = rule(node, *args)
    except UnsupportedError as error:
        raise UnsupportedError(f"CVXPY's atom {_called(node)}, in {_text(node)}: {error}") from None
    if not ours.is_dcp() and all(arg.is_dcp() for arg in args if isinstance(arg, Expression)):
        # CVXPY may know a sign that we do not.
        signs = [_signs(theirs) for theirs in node.args] + [0] * len(args)
        signed = [Signed(a, s) if s and s & ~a.signs else a for a, s in zip(args, signs)]  # noqa: B905
        ours = rule(node, *signed)
    if ours.has_complex and ours.is_complex() and node.is_real():  # by a promise that we dropped
        ours = real(ours)
    return ours if ours.shape == node.shape else reshape(ours, node.shape)


def _signs(node: Any) -> int:
    return NONNEG * node.is_nonneg() | NONPOS * node.is_nonpos() if hasattr(node, "sign") else 0


def _constraints(node: Any, args: list[Expression]) -> list[Constraint]:
    """Our constraints, one for each of the node's `dual_variables` and with the same dual."""
    if (rule := RULES.get(_kind(node))) is not None:
        return list(rule(node, *args))
    match _kind(node):
        case "Equality":
            lhs, rhs = operands(args, node.shape)
            return [lhs == rhs]
        case "Inequality":
            lhs, rhs = operands(args, node.shape)
            return [lhs <= rhs]
        case "Zero":
            return [args[0] == 0.0]
        case "NonNeg":
            return [args[0] >= 0.0]
        case "NonPos":
            return [args[0] <= 0.0]
        case "PSD":
            return [args[0] >> 0.0]
    raise UnsupportedError(f"CVXPY's constraint {type(node).__name__} is not supported. {_REMEDY}")
