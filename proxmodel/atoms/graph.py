"""Atoms that are the optimal value of a small model, in variables that the user never sees."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from proxmodel.atoms.base import Atom, Rewrite
from proxmodel.atoms.indicators import Indicator
from proxmodel.expressions import Constraint, Expression, Variable
from proxmodel.expressions.printing import Printer


class Hidden(Variable):
    """A variable of an atom's definition. It may be `symmetric`, and has no other attribute."""


def hidden_in(constraints: Iterable[Constraint]) -> list[Variable]:
    """The hidden variables of the constraints."""
    return [v for c in constraints for v in c.variables() if isinstance(v, Hidden)]


class Graph(Atom):
    """The least `height` that `graph` allows, or the greatest if the atom is concave.

    The rules of convexity only ever push a convex atom down, so the height can stand for it. The
    solvers then see ordinary constraints, and need nothing more from the atom.
    """

    arity: int | None = None

    def height(self) -> Expression:
        """An affine expression in new hidden variables, in the atom's shape."""
        return Hidden(self.shape, f"t_{self.title}")

    def graph(self, height: Expression) -> list[Constraint]:
        """Constraints that can be met just if atom <= height, or >= if the atom is concave.

        They are asked for again whenever a parameter changes, so they may use its value.
        """
        raise NotImplementedError

    def simplify(self) -> Rewrite | None:
        height = self.height()
        bound = _Bound(self, height)
        rule = f"{self.title} is the optimal value of a model in new variables"
        return Rewrite(height - bound if self.bend == -1 else height + bound, rule)


class _Bound(Indicator):
    """The indicator of an atom's graph."""

    def __init__(self, atom: Graph, height: Expression) -> None:
        self.atom, self.height, self.constraints, self.bend = atom, height, [], None
        Atom.__init__(self, (height, *atom.args), ())
        self.convex = True  # the atom has answered for its arguments

    def numeric(self, *values: Any) -> Any:
        return np.float64(0.0)  # only a solve gives the height a value, and that meets the graph

    def rebuild(self, args: Sequence[Expression]) -> Expression:
        atom: Any = self.atom.rebuild(args[1:])
        return _Bound(atom, args[0])

    def implied(self) -> list[Any]:
        return self.atom.graph(self.height)

    def show(self, printer: Printer) -> str:
        return self.atom.show(printer)
