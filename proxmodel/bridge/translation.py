"""A CVXPY model as our objective and constraints, with the links that carry values both ways."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from proxmodel.atoms.norms import Norm2
from proxmodel.bridge.rules import RULES, Signed, operands
from proxmodel.errors import DataError, UnsupportedError
from proxmodel.expressions import (
    Constant,
    Constraint,
    Expression,
    Maximize,
    Minimize,
    Parameter,
    Variable,
)
from proxmodel.expressions.base import NONNEG, NONPOS
from proxmodel.expressions.data import as_dense, ingest
from proxmodel.expressions.rearrange import reshape
from proxmodel.expressions.traverse import post_order

_SETTINGS = {"huber": "M", "Power": "p"}  # expressions that an atom holds outside its `args`
_REMEDY = "docs/cvxpy.md lists what is. Reformulate it, or solve this model with CVXPY's solvers."


class Translation:
    """Our `objective` and `constraints`. It holds no reference to the CVXPY problem itself."""

    def __init__(self, cp: Any, problem: Any) -> None:
        if not isinstance(problem, cp.Problem):
            kind = type(problem)
            raise DataError(f"Expected a cvxpy.Problem, not {kind.__module__}.{kind.__name__}.")
        self._cp = cp
        self._ours: dict[Any, Any] = {}
        self._variables: list[tuple[Any, Variable]] = []
        self._parameters: list[tuple[Any, Parameter]] = []
        self._constraints: list[tuple[Any, list[Constraint]]] = []
        constraints = problem.constraints
        for node in post_order([problem.objective.expr, *constraints], self._below):
            self._ours[node] = self._translate(node)
        direction = Maximize if isinstance(problem.objective, cp.Maximize) else Minimize
        self.objective = direction(self._ours[problem.objective.expr])
        self.constraints = [c for constraint in constraints for c in self._ours[constraint]]

    # Structure

    def _below(self, node: Any) -> Sequence[Any]:
        if isinstance(node, self._cp.Variable):
            return [b for b in node.bounds or () if isinstance(b, self._cp.Expression)]
        kind = _kind(node)
        if kind in _SETTINGS:
            return [*node.args, getattr(node, _SETTINGS[kind])]
        return node.args if kind in RULES or isinstance(node, self._cp.Constraint) else ()

    def _translate(self, node: Any) -> Any:
        cp = self._cp
        if isinstance(node, cp.Constant):
            return _constant(node.value)
        if isinstance(node, cp.Variable):
            return self._variable(node)
        if isinstance(node, cp.Parameter):
            return self._parameter(node, node.name())
        args = [self._ours[arg] for arg in self._below(node)]
        if isinstance(node, cp.Constraint):
            self._constraints.append((node, _constraints(node, args)))
            return self._constraints[-1][1]
        try:
            return _operation(node, args)
        except UnsupportedError:
            if node.variables():
                raise
        # Any function of data alone is just more data, which CVXPY can evaluate.
        return self._parameter(node, None) if node.parameters() else _constant(node.value)

    def _variable(self, node: Any) -> Variable:
        attributes = {key: True for key, value in node.attributes.items() if value}
        if node.bounds:
            attributes["bounds"] = [self._bound(bound, node) for bound in node.bounds]  # type: ignore[assignment]
        self._variables.append((node, Variable(node.shape, node.name(), **attributes)))
        return self._variables[-1][1]

    def _bound(self, bound: Any, variable: Any) -> Any:
        if isinstance(bound, self._cp.Expression):
            ours = self._ours[bound]
            return ours if ours.shape in ((), variable.shape) else reshape(ours, ())
        return None if bound is None or np.isinf(as_dense(bound)).all() else bound

    def _parameter(self, node: Any, name: str | None) -> Parameter:
        declared = getattr(node, "attributes", {})
        attributes = {key: bool(declared.get(key)) for key in ("PSD", "NSD")}
        attributes |= {"nonneg": bool(node.is_nonneg()), "nonpos": bool(node.is_nonpos())}
        self._parameters.append((node, Parameter(node.shape, name, None, **attributes)))
        return self._parameters[-1][1]

    # Values

    def read_values(self) -> None:
        """Copy in CVXPY's values. A parameter that is as it was keeps the work done for it."""
        for theirs, parameter in self._parameters:
            value = _parameter_value(theirs, parameter)
            if value is None or not _is_equal(value, parameter.numeric()):
                parameter.value = value
        for theirs, variable in self._variables:
            value = None if theirs.value is None else np.array(as_dense(theirs.value), float)
            is_usable = value is not None and np.isfinite(value).all()
            variable.save_value(np.reshape(value, variable.shape) if is_usable else None)  # type: ignore[arg-type]

    def primal_values(self) -> dict[int, Any]:
        """Our variables' values, by the ids of CVXPY's."""
        # A variable that the translation drops, as x in x ** 0, may be anything in its domain.
        return {
            theirs.id: np.array(
                theirs.project(np.zeros(ours.shape)) if ours.value is None else ours.value
            )
            for theirs, ours in self._variables
        }

    def write_duals(self) -> None:
        """Copy our duals into CVXPY's constraints, those inside indicators included."""
        for theirs, ours in self._constraints:
            duals = [constraint.dual_value for constraint in ours]
            for holder, dual in zip(theirs.dual_variables, duals, strict=True):
                if dual is not None:
                    dual = np.reshape(np.array(dual), holder.shape)[()]
                holder.save_value(dual)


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
    return Constant(ingest(value, infinite=True))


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
        case "SOC":
            # The copy's multiplier is the cone's dual vector, even at the apex.
            t, X = args
            copy = Variable(X.shape, f"cone{node.id}")
            lengths = Norm2(copy, node.axis if X.ndim == 2 else None)
            return [lengths <= reshape(t, lengths.shape), copy == X]
    raise UnsupportedError(f"CVXPY's constraint {type(node).__name__} is not supported. {_REMEDY}")


def _parameter_value(theirs: Any, ours: Parameter) -> Any:
    """A private copy, because CVXPY's may be edited in place."""
    has_pattern = getattr(theirs, "sparse_idx", None) is not None
    value = theirs.value_sparse if has_pattern else theirs.value
    if value is None or sp.issparse(value):
        return value if value is None else value.copy()
    value = np.array(value).reshape(ours.shape)
    # CVXPY lets a sign be wrong by rounding.
    value = np.maximum(value, 0) if ours.is_nonneg() else value
    return np.minimum(value, 0) if ours.is_nonpos() else value


def _is_equal(new: Any, old: Any) -> bool:
    if old is None or sp.issparse(new) != sp.issparse(old):
        return False
    return (old != new).nnz == 0 if sp.issparse(new) else np.array_equal(new, old)
