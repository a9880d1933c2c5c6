"""A model's real twin. Solving it fills in the values and duals of the model as written."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np

from proxmodel.atoms.base import Defined
from proxmodel.atoms.cone import Cone
from proxmodel.atoms.indicators import Indicator, flatten_constraints
from proxmodel.atoms.soc import SOC
from proxmodel.complex_to_real.affine import affine_pair, lifted
from proxmodel.complex_to_real.leaves import ParameterPart, StandIn, stand_in
from proxmodel.complex_to_real.rounding import without_noise
from proxmodel.errors import UnsupportedError
from proxmodel.expressions import Constraint, Expression, Objective, Parameter, Variable
from proxmodel.expressions.affine import Affine
from proxmodel.expressions.arithmetic import Add, Negate
from proxmodel.expressions.base import COMPLEX
from proxmodel.expressions.complex_parts import ImaginaryPart
from proxmodel.expressions.constraints import Equality, Semidefinite
from proxmodel.expressions.leaves import trusted
from proxmodel.expressions.pairs import DataPair, Pair
from proxmodel.expressions.printing import Printer, print_as
from proxmodel.expressions.rearrange import concatenate
from proxmodel.expressions.reductions import Sum
from proxmodel.expressions.traverse import post_order
from proxmodel.linalg.precision import EPSILON
from proxmodel.linops import Array

Way = Callable[[Array], Any]  # from the dual of a real constraint to that of the one as written


class RealModel:
    """A real `objective` and real `constraints`. A real model is its own, at no cost."""

    def __init__(self, objective: Objective, written: Iterable[Any]) -> None:
        constraints = self.written = flatten_constraints(written)
        self.objective, self.constraints = objective, constraints
        self._pairs: dict[Expression, Pair] = {}
        self._twins: dict[Constraint, Constraint] = {}
        self._stand_ins: dict[Variable, StandIn] = {}
        self._parts: dict[Parameter, list[ParameterPart]] = {}
        roots = [objective.expr, *[constraint.expr for constraint in constraints]]
        if not any(root.has_complex for root in roots):
            return
        # The compiler refuses a model that is not convex, and should do so in the user's terms.
        if not all(part.is_dcp() for part in (objective, *constraints)):
            return
        if any(root.remote for root in roots):
            raise UnsupportedError(
                "A model with Dask data must be real. Write the real and imaginary parts apart."
            )
        cost = self._pair(objective.expr).real
        self.constraints = [self._twin(constraint) for constraint in constraints]
        declared = [constraint for variable in self._stand_ins for constraint in variable.domain]
        self.constraints += map(self._twin, declared)
        # A variable that drops out, as y does from real(x + 1j * y), still needs a value.
        kept = set(post_order([cost, *(constraint.expr for constraint in self.constraints)]))
        for variable in self.leaves(node for node in post_order(roots) if node.is_variable):
            cost = cost if variable in kept else cost + 0.0 * Sum(variable)
        self.objective = type(objective)(cost)

    def leaves(self, written: Iterable[Any]) -> list[Any]:
        """The real variables or parameters that stand for these."""
        found: list[Any] = []
        for leaf in written:
            if leaf in self._stand_ins:
                found.append(self._stand_ins[leaf])
            else:
                found += [leaf] if leaf.is_real() else self._parts.get(leaf, [])
        return found

    def join_gradients(self) -> None:
        """Set each complex parameter's `gradient` to ∂/∂Re + i ∂/∂Im, from those of its parts."""
        for parameter, parts in self._parts.items():
            gradient = sum(part.unit * part.gradient for part in parts) + 0j
            if parameter.attributes.hermitian or parameter.symmetric:
                mirrored = np.swapaxes(gradient, -1, -2)
                gradient = (gradient + (mirrored if parameter.symmetric else mirrored.conj())) / 2
            parameter.gradient = gradient

    # Expressions

    def _pair(self, root: Expression) -> Pair:
        pairs = self._pairs
        for node in post_order([root], self._below):
            if node not in pairs:
                pairs[node] = self._rewritten(node, [pairs[arg] for arg in _operands(node)])
                if node.is_real() and (twin := pairs[node].real).args and twin not in pairs:
                    print_as(twin, node.show, node.binding)
        return pairs[root]

    def _below(self, node: Expression) -> Sequence[Expression]:
        return () if node in self._pairs else _operands(node)

    def _rewritten(self, node: Expression, below: list[Pair]) -> Pair:
        if not node.has_complex:
            return Pair(node)
        if not node.size:
            return Pair(trusted(np.zeros(node.shape)))
        if isinstance(node, Indicator):
            return Pair(Indicator(map(self._twin, node.constraints), node.title))
        if _is_fixed(node):
            return _data(node)
        if isinstance(node, Variable):
            self._stand_ins[node] = stand_in(node)
            return self._stand_ins[node].pair()
        if isinstance(node, Parameter):
            real, imag = None if node.is_imag() else ParameterPart(node, 1), ParameterPart(node, 1j)
            self._parts[node] = [imag] if real is None else [real, imag]
            return Pair(real, imag)
        if _is_expanded(node):
            return below[0]
        if _has_real_arguments(node) and not isinstance(node, ImaginaryPart):
            return Pair(node.rebuild([pair.real for pair in below]))
        if isinstance(node, Affine):
            return affine_pair(node, below)
        for arg, pair in zip(node.args, below, strict=True):
            if arg.is_complex() and not arg.constant:
                print_as(pair.stacked, partial(_show_stacked, arg))
        return Pair(node.of_pairs(*below))

    # Constraints

    def _twin(self, constraint: Constraint) -> Constraint:
        if not constraint.expr.has_complex:
            return constraint
        if constraint not in self._twins:
            twin, way_back = self._real_constraint(constraint)
            twin.relay = partial(_hand_over, constraint, way_back)
            print_as(twin, constraint.show)
            self._twins[constraint] = twin
        return self._twins[constraint]

    def _real_constraint(self, constraint: Constraint) -> tuple[Constraint, Way]:
        if isinstance(constraint, SOC) and constraint.X.is_complex():
            return _second_order(constraint, self._pair(constraint.t), self._pair(constraint.X))
        if isinstance(constraint, Cone):
            kind: Any = type(constraint)
            parts = [self._pair(part).real for part in constraint.parts]
            return kind(*parts, **constraint.settings), np.positive
        lhs, rhs = map(self._pair, constraint.args)
        if constraint.expr.is_real() or not constraint.size:
            return constraint.rebuild([lhs.real, rhs.real]), np.positive
        if isinstance(constraint, Semidefinite):
            return self._pair(constraint.expr).matrix_form() >> 0.0, _from_matrix_form
        if lhs.field | rhs.field != COMPLEX:
            return lhs.imag == rhs.imag, partial(np.multiply, 1j)
        shape = constraint.shape
        terms = [lifted(self._pair(term), shape) for term in _terms(constraint.args)]
        return Equality(
            *without_noise(lifted(lhs, shape), lifted(rhs, shape), terms)
        ), _from_stacked


def _is_fixed(node: Expression) -> bool:
    return node.constant and not node.parametric


def _has_real_arguments(node: Expression) -> bool:
    return all(arg.is_real() for arg in node.args)


def _is_expanded(node: Expression) -> bool:
    return isinstance(node, Defined) and not _has_real_arguments(node)


def _operands(node: Any) -> Sequence[Expression]:
    """The nodes whose pairs the node's pair is made from."""
    if not (node.has_complex and node.size) or _is_fixed(node) or isinstance(node, Indicator):
        return ()
    return (node.expansion,) if _is_expanded(node) else node.args


def _terms(sides: Sequence[Expression]) -> list[Expression]:
    """What the sides are sums of, signs apart."""

    def summands(node: Expression) -> Sequence[Expression]:
        return node.args if isinstance(node, Add | Negate) else ()

    return [node for node in post_order(sides, summands) if not summands(node)]


def _show_stacked(node: Expression, printer: Printer) -> str:
    return printer.call("(Re, Im)", [printer(node)])


def _data(node: Expression) -> Pair:
    epsilon = max((leaf.data.epsilon for leaf in node.constants()), default=EPSILON)
    data = DataPair(node.matrix(), node.field, epsilon)
    return Pair(data.constant(data.value, str(node))) if node.is_real() else data


def _second_order(cone: SOC, t: Pair, X: Pair) -> tuple[Constraint, Way]:
    """Each slice of X, with its imaginary parts after its real parts."""
    axis = cone.axis
    joined = concatenate([X.real, X.imag], 1) if axis else X.column_form() if X.shape else X.stacked
    twin = SOC(t.real, joined, axis)

    def way_back(stacked: Array) -> Array:
        heights, slices = twin.split(stacked)
        return np.append(_from_stacked(np.split(slices, 2, axis)), heights)

    return twin, way_back


def _from_stacked(dual: Any) -> Any:
    return dual[0] + 1j * dual[1]


def _from_matrix_form(dual: Array) -> Array:
    """The adjoint of `matrix_form`."""
    (a, b), (c, d) = (np.split(half, 2, -1) for half in np.split(dual, 2, -2))
    return a + d + 1j * (c - b)


def _hand_over(constraint: Constraint, way_back: Way, dual: Array | None) -> None:
    constraint.dual_value = None if dual is None else way_back(dual)
