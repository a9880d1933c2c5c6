"""Our model in CVXPY. Each node translates itself; this file covers where CVXPY is stricter."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from proxmodel.atoms.base import Atom, Defined
from proxmodel.atoms.indicators import Indicator, flatten_constraints
from proxmodel.bridge.optional import load_cvxpy
from proxmodel.errors import ParameterError, UnsupportedError
from proxmodel.expressions import Constant, Constraint, Expression, Parameter, Variable
from proxmodel.expressions.affine import block_labels
from proxmodel.expressions.complex_parts import imag, real
from proxmodel.expressions.data import Data
from proxmodel.expressions.pairs import Pair
from proxmodel.expressions.rearrange import Rearrange, swapaxes, take
from proxmodel.expressions.traverse import post_order

_COMPLEX_IN_CVXPY = (
    "abs",
    "norm1",
    "norm2",
    "norm_inf",
    "pnorm",
    "normNuc",
    "sigma_max",
    "group_norm",
)


def to_cvxpy(problem: Any) -> Any:
    """The same model as a `cvxpy.Problem`, with the same names and parameter values."""
    return Export(load_cvxpy("to_cvxpy"), problem).problem


class Export:
    """A CVXPY `problem`, and the twin of each of our `variables`.

    Its constraints are ours in order, then those of indicators in the objective, then any
    attributes that a CVXPY variable cannot hold. With `frozen`, parameters become constants.
    """

    def __init__(self, cp: Any, problem: Any, frozen: bool = False) -> None:
        self._cp, self._frozen = cp, frozen
        self._twins: dict[Expression, Any] = {}
        self._pending = flatten_constraints(problem.constraints)
        self.variables: dict[Variable, Any] = {}
        try:
            direction = cp.Minimize if problem.objective.sign > 0 else cp.Maximize
            objective = direction(*self._translate([problem.objective.expr]))
            # Translating a constraint may add more to the list.
            constraints = [self._constraint(constraint) for constraint in self._pending]
            self.problem = cp.Problem(objective, constraints)
            self.problem.variables()
        except RecursionError:
            raise UnsupportedError(
                "The model is nested too deeply for CVXPY, which recurses. For a recurrence, "
                "make each state a variable and each step a constraint."
            ) from None

    def _constraint(self, constraint: Constraint) -> Any:
        return constraint.to_cvxpy(self._cp, self._translate(constraint.exported))

    def _is_fixed(self, node: Expression) -> bool:
        return node.constant and (self._frozen or not node.parametric)

    def _below(self, node: Expression) -> Sequence[Expression]:
        is_done = node in self._twins or self._is_fixed(node) or isinstance(node, Indicator)
        return () if is_done else node.args

    def _translate(self, roots: Sequence[Expression]) -> list[Any]:
        twins = self._twins
        for node in post_order(roots, self._below):
            if node not in twins:
                twins[node] = self._twin(node)
        return [twins[root] for root in roots]

    def _twin(self, node: Expression) -> Any:
        cp = self._cp
        if isinstance(node, Indicator):
            self._pending += node.constraints
            return cp.Constant(0.0)
        if self._is_fixed(node):
            if (value := node.matrix()) is None:
                raise ParameterError(f"A parameter in {node} has no value. Set its .value first.")
            return Constant(Data(value)).to_cvxpy(cp, ())
        if isinstance(node, Parameter):
            return _parameter(cp, node)
        if isinstance(node, Variable):
            return self._variable(node)
        if (respelled := _respelled(node)) is not None:
            return self._translate([respelled])[0]
        args = [self._twins[arg] for arg in node.args]
        twin = _operation(cp, node, args)
        if not node.linear and (node.convex > twin.is_convex() or node.concave > twin.is_concave()):
            # We know signs that CVXPY does not, such as those that follow from bounds.
            twin = _operation(cp, node, list(map(self._signed, node.args, args)))
        return twin

    def _signed(self, node: Expression, twin: Any) -> Any:
        wraps = self._cp.atoms.affine.wraps
        if node.is_nonneg() and not twin.is_nonneg():
            return wraps.nonneg_wrap(twin)
        return wraps.nonpos_wrap(twin) if node.is_nonpos() and not twin.is_nonpos() else twin

    def _variable(self, variable: Variable) -> Any:
        bounds = variable.attributes.get("bounds", ())
        if len(variable.attributes) > 1 or any(b is not None and b.parametric for b in bounds):
            kept = variable.packing if variable.is_real() else self._complex_attribute(variable)
            twin = self._cp.Variable(variable.shape, variable.name(), **kept)
            self._pending += variable.domain
        else:
            twin = variable.to_cvxpy(self._cp, ())
        self.variables[variable] = twin
        return twin

    def _complex_attribute(self, variable: Variable) -> dict[str, bool]:
        """The one attribute that CVXPY keeps of a complex variable. Constraints say the rest."""
        if variable.attributes.hermitian:
            return {"hermitian": True}
        if variable.symmetric:
            self._pending.append(variable == swapaxes(variable, -1, -2))
        elif variable.packed:
            zeros = np.delete(variable.positions, variable.stored_positions())
            self._pending += [take(variable, zeros) == 0.0] * bool(len(zeros))
        return {"imag" if variable.is_imag() else "complex": True}


def _parameter(cp: Any, parameter: Parameter) -> Any:
    attributes = dict(parameter.attributes)
    if "PSD" in attributes or "NSD" in attributes:
        attributes.pop("symmetric", None)
    twin = Parameter(parameter.shape, parameter.name(), **attributes).to_cvxpy(cp, ())
    # We have checked the value. CVXPY's check has an absolute tolerance, which large data fails.
    twin.save_value(None if parameter.data is None else np.array(parameter.array()))
    return twin


def _respelled(node: Expression) -> Expression | None:
    """An atom of complex arguments in other terms, unless CVXPY takes it in all its forms."""
    if not isinstance(node, Atom) or all(arg.is_real() for arg in node.args):
        return None
    if node.title in _COMPLEX_IN_CVXPY or (node.title == "sum_squares" and _is_plain_total(node)):
        return None
    if isinstance(node, Defined):
        return node.expansion
    pairs = [Pair(arg) if arg.is_real() else Pair(real(arg), imag(arg)) for arg in node.args]
    return node.of_pairs(*pairs)


def _is_plain_total(node: Expression) -> bool:
    return not node.shape and node.args[0].ndim == 1 and not node.args[0].is_imag()


def _operation(cp: Any, node: Expression, args: list[Any]) -> Any:
    if isinstance(node, Rearrange):
        return _rearranged(cp, node, args)
    if isinstance(node, Atom) and node.is_reduction and node.args[0].shape:
        axis, keepdims = node.options["axis"], node.options["keepdims"]
        if keepdims or (axis is not None and (node.args[0].ndim != 2 or axis not in (0, 1))):
            return _reduced_by_rows(cp, node, args)
    return _shaped(cp, node.to_cvxpy(cp, args), node)


def _shaped(cp: Any, twin: Any, node: Expression) -> Any:
    return twin if twin.shape == node.shape else cp.reshape(twin, node.shape, order="C")


def _rearranged(cp: Any, node: Rearrange, args: list[Any]) -> Any:
    """CVXPY's own operation, or the list of positions if it lacks that part of NumPy's rules."""
    try:
        twin = node.to_cvxpy(cp, args)
        if twin.shape == node.shape:
            return twin
    except (ValueError, TypeError, IndexError, AssertionError):
        pass
    joined = cp.hstack([cp.vec(arg, order="C") for arg in args])
    return _shaped(cp, joined[node.origins], node)


def _reduced_by_rows(cp: Any, node: Expression, args: list[Any]) -> Any:
    """A reduction of a matrix with one slice a row: the only form that all CVXPY's atoms take."""
    x, others = node.args[0], node.args[1:]
    slices = np.argsort(block_labels(x, node.options["axis"]), kind="stable")
    rows = cp.reshape(cp.vec(args[0], order="C")[slices], (node.size, -1), order="C")
    constructor: Any = type(node)
    options = {**node.options, "axis": 1, "keepdims": False}
    plain = constructor(Variable(rows.shape), *others, **options)
    return _shaped(cp, plain.to_cvxpy(cp, [rows, *args[1:]]), node)
