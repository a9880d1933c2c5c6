"""The support function of a set that is given by constraints."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from proxmodel.atoms.indicators import flatten_constraints
from proxmodel.atoms.reading import taking
from proxmodel.bridge.export import Export
from proxmodel.composite import Formula
from proxmodel.errors import DataError, ShapeError
from proxmodel.expressions import Constraint, Expression, Minimize, Variable, as_expression
from proxmodel.expressions.foreign import reads
from proxmodel.expressions.leaves import trusted
from proxmodel.expressions.printing import Printer
from proxmodel.expressions.rearrange import hstack, reshape
from proxmodel.problem import Problem
from proxmodel.transforms.conic import ConicForm
from proxmodel.transforms.solved import Solved


class suppfunc:
    """The function y ↦ max yᵀx over the x that meet the constraints. Call it on an affine y.

    The variables of the constraints only describe the set, and a solve gives them no value.
    """

    def __init__(self, x: Variable, constraints: Iterable[Any]) -> None:
        if not isinstance(x, Variable):
            raise DataError(f"suppfunc takes a Variable and its constraints, not {x!s:.60}.")
        self.x, self.constraints = x, flatten_constraints(constraints)
        for constraint in self.constraints:
            constraint.check()

    def __call__(self, y: Any) -> Expression:
        y = as_expression(y)
        if y.size != self.x.size:
            raise ShapeError(f"The set has points of shape {self.x.shape}, but {y} has {y.shape}.")
        return Support(y if y.shape == self.x.shape else reshape(y, self.x.shape), self)


class Support(Solved):
    """σ(y). By duality it is the least bᵀλ with Aᵀλ + y = 0, if the set has an interior."""

    title, arity = "suppfunc", 1
    formula = Formula("max yᵀz over the z that meet the constraints", r"\sup_{z \in C} y^\top z")
    examples = ("suppfunc(z, [norm(z - 1) <= 2, exp(z) <= 4])(x[:3])",)

    def __init__(self, y: Expression, region: suppfunc) -> None:
        self.region, self._constraints = region, [*region.constraints, *region.x.domain]
        parameters = dict.fromkeys(p for c in self._constraints for p in c.parameters())
        super().__init__((y, *parameters), ())

    def graph(self, height: Expression) -> list[Constraint]:
        form = ConicForm(trusted(0.0), self._constraints, [self.region.x])
        (y,), (force, bound, inside) = form.stored(self.args[:1]), form.dual()
        padded = hstack([y, np.zeros(form.size - y.size)]) if form.size > y.size else y
        return [force + padded == 0.0, bound <= height, *inside]

    def rebuild(self, args: Sequence[Expression]) -> Expression:
        return self.region(args[0])

    def show(self, printer: Printer) -> str:
        return printer.call(self.title, [printer(self.args[0])])

    def to_cvxpy(self, cp: Any, args: Sequence[Any]) -> Any:
        x = Variable(self.region.x.shape)  # CVXPY's takes no attributes, and no parameters
        model = Problem(Minimize(0.0), [x == self.region.x, *self.region.constraints])
        twin = Export(cp, model, frozen=True)
        return cp.suppfunc(twin.variables[x], twin.problem.constraints)(args[0])


@reads("SuppFuncAtom")
@taking(lambda node: [node.args[0], node._parent.x, *node._parent.constraints])
def _read(node: Any, y: Expression, x: Variable, *groups: list[Constraint]) -> Expression:
    return suppfunc(x, [constraint for group in groups for constraint in group])(y)
