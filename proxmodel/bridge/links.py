"""The twins of a CVXPY model's leaves and constraints, and the values that pass between them.

CVXPY knows a leaf by its id. After pickling, or with `var_id=`, several objects are one leaf: they
share a twin here, and the first of them gives it its attributes and its value.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from proxmodel.atoms.cone import Cone
from proxmodel.errors import DataError, ParameterError
from proxmodel.expressions import Constraint, Parameter, Variable
from proxmodel.expressions.attributes import COMPLEX_ATTRIBUTES
from proxmodel.expressions.data import as_dense


class Link(NamedTuple):
    """Our leaf, and every object of CVXPY's that stands for it."""

    ours: Any
    theirs: list[Any]


class Links:
    """The `variables` and `parameters` by CVXPY's ids, and the constraints."""

    def __init__(self) -> None:
        self.variables: dict[int, Link] = {}
        self.parameters: dict[int, Link] = {}
        self.computed_data: list[Link] = []  # functions of parameters that only CVXPY can evaluate
        self._constraints: list[tuple[Any, list[Constraint]]] = []

    def variable(self, node: Any, bounds: list[Any] | None) -> Variable:
        """The twin of a variable, whose `bounds` are translated already."""
        if node.id not in self.variables:
            attributes = _attributes(node) | {"bounds": bounds}
            self.variables[node.id] = Link(Variable(node.shape, node.name(), **attributes), [])
        return _join(self.variables[node.id], node)

    def parameter(self, node: Any) -> Parameter:
        """The twin of a parameter."""
        if node.id not in self.parameters:
            attributes = {k: v for k, v in _attributes(node).items() if k in _OF_PARAMETERS}
            twin = Parameter(node.shape, node.name(), **attributes, **_signs(node))
            self.parameters[node.id] = Link(twin, [])
        return _join(self.parameters[node.id], node)

    def computed(self, node: Any) -> Parameter:
        """A parameter that stands for a function of CVXPY's parameters."""
        ours = Parameter(node.shape, complex=bool(node.is_complex()), **_signs(node))
        self.computed_data.append(Link(ours, [node]))
        return self.computed_data[-1].ours

    def constraint(self, node: Any, ours: list[Constraint]) -> list[Constraint]:
        """Note that `ours` hold the duals of the node, one for each of its `dual_variables`."""
        self._constraints.append((node, ours))
        return ours

    def read_values(self, required: bool) -> None:
        """Copy in CVXPY's values. A parameter that is as it was keeps the work done for it."""
        for parameter, (theirs, *_) in (*self.parameters.values(), *self.computed_data):
            value = _parameter_value(theirs, parameter)
            if value is None and required:
                unset = next((p for p in theirs.parameters() if _value(p) is None), theirs)
                raise ParameterError(
                    f"The parameter {unset.name()} has no value. Set its .value before solving."
                )
            if value is None or not _is_equal(value, parameter.numeric()):
                parameter.value = value
        for variable, (theirs, *_) in self.variables.values():
            variable.save_value(_starting_value(theirs, variable))

    def write_values(self, has_point: bool) -> dict[int, Any]:
        """Copy our variables' values into CVXPY's, and return them by id."""
        values = {}
        for key, (variable, objects) in self.variables.items():
            values[key] = _in_cvxpys_form(objects[0], variable.value) if has_point else None
            for theirs in objects:
                theirs.save_value(values[key])
        return values

    def write_duals(self) -> None:
        """Copy our duals into CVXPY's constraints, those inside indicators included."""
        for theirs, ours in self._constraints:
            duals = [constraint.dual_value for constraint in ours]
            if isinstance(ours[0], Cone):  # it has one dual for each of its parts
                duals = duals[0] or [None] * len(theirs.dual_variables)
            if len(duals) != len(theirs.dual_variables):  # CVXPY defines no dual for it
                continue
            for holder, dual in zip(theirs.dual_variables, duals, strict=True):
                if dual is not None:
                    dual = np.reshape(np.array(dual), holder.shape)[()]
                holder.save_value(dual)


# A parameter's other attributes matter only through the sign that they imply.
_OF_PARAMETERS = ("PSD", "NSD", "diag", "sparsity", "integer", "boolean", *COMPLEX_ATTRIBUTES)


def _attributes(leaf: Any) -> dict[str, Any]:
    declared = {key: value for key, value in leaf.attributes.items() if value and key != "bounds"}
    return declared | ({"sparsity": leaf.sparse_idx} if "sparsity" in declared else {})


def _signs(node: Any) -> dict[str, Any]:
    if node.is_complex():
        return {}
    return {"nonneg": bool(node.is_nonneg()), "nonpos": bool(node.is_nonpos())}


def _join(link: Link, node: Any) -> Any:
    if node.shape != link.ours.shape:
        raise DataError(
            f"{link.ours} of shape {link.ours.shape} and {node.name()} of shape {node.shape} have "
            f"the same id, {node.id}, so CVXPY takes them for one. Build both in one process."
        )
    link.theirs.append(node)
    return link.ours


def _value(node: Any) -> Any:
    return node.value if getattr(node, "sparse_idx", None) is None else node.value_sparse


def _starting_value(theirs: Any, ours: Variable) -> Any:
    if (value := _value(theirs)) is None:
        return None
    value = np.asarray(value.toarray() if sp.issparse(value) else value).reshape(ours.shape)
    value = value.real.astype(float) if ours.is_real() else value.astype(complex)
    return value if np.isfinite(value).all() else None


def _in_cvxpys_form(theirs: Any, value: Any) -> Any:
    if value is None:  # the translation dropped it, as x in x ** 0, so any point of its domain does
        value = np.zeros(theirs.shape)
        value = value if theirs.sparse_idx is not None else theirs.project(value)
    value = np.array(as_dense(value))
    return sp.diags_array(value.diagonal()) if theirs.attributes["diag"] else value


def _parameter_value(theirs: Any, ours: Parameter) -> Any:
    """A private copy, because CVXPY's may be edited in place."""
    value = _value(theirs)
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
