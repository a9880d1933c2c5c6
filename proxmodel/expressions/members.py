"""What expressions, constraints and objectives all answer, as their twins in CVXPY do."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from functools import cached_property
from typing import Any, TypeVar

from proxmodel.errors import DataError, MissingName
from proxmodel.expressions.traverse import post_order

serial_numbers = itertools.count(1)
_Self = TypeVar("_Self", bound="ModelPart")


def _missing(member: str) -> str:
    return (
        f"CVXPY's {member} of an expression is not supported by proxmodel. Build the model in "
        "CVXPY, which has it, and solve that with method='proxmodel'."
    )


class ModelPart:
    """Something that is made of the expressions in `args`."""

    args: tuple[Any, ...]
    label: str | None = None  # for the user's own bookkeeping

    @cached_property
    def id(self) -> int:
        """A number that no other part made in this process has."""
        return next(serial_numbers)

    def set_label(self: _Self, label: object) -> _Self:
        """Set `label`, and return the part itself."""
        self.label = None if label is None else str(label)
        return self

    def _roots(self) -> Sequence[Any]:
        return self.args

    def variables(self) -> list[Any]:
        """Its variables, in order of appearance."""
        return [node for node in post_order(self._roots()) if node.is_variable]

    def parameters(self) -> list[Any]:
        """Its parameters, in order of appearance."""
        return [node for node in post_order(self._roots()) if not node.args and node.parametric]

    def constants(self) -> list[Any]:
        """Its fixed data, in order of appearance."""
        leaves = (node for node in post_order(self._roots()) if not node.args)
        return [leaf for leaf in leaves if not (leaf.is_variable or leaf.parametric)]

    def atoms(self) -> list[type]:
        """The classes of its operations, affine ones included, each once."""
        return list(dict.fromkeys(type(node) for node in post_order(self._roots()) if node.args))

    @property
    def grad(self) -> Any:
        """Refused, with the way to get it."""
        raise MissingName(_missing("grad"))

    @property
    def domain(self) -> Any:
        """Refused, except of a variable."""
        raise MissingName(_missing("domain"))

    def is_dcp(self, dpp: bool = False) -> bool:
        """Whether the rules of convex programming accept it; with `dpp`, see `is_dpp`."""
        raise NotImplementedError

    def is_dpp(self, context: str = "dcp") -> bool:
        """Whether CVXPY's stricter rules for parameters accept it. No solve here needs that."""
        if context.lower() not in ("dcp", "dgp"):
            raise DataError(f"context must be 'dcp' or 'dgp', not {context!r}.")
        return context.lower() == "dcp" and self.is_dcp(dpp=True)

    def is_dgp(self, dpp: bool = False) -> bool:
        """False: there are no rules for geometric programs."""
        return False

    def is_dqcp(self) -> bool:
        """The same as `is_dcp`: there are no further rules for quasiconvex programs."""
        return self.is_dcp()
