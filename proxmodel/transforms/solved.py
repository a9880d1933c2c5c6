"""Atoms whose value, too, has to be found by solving a model."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

from proxmodel.atoms.graph import Graph
from proxmodel.errors import ProxmodelWarning
from proxmodel.expressions import Minimize, Variable
from proxmodel.problem import Problem

_TOLERANCE = 1e-8  # the value must be sharper than the solve that it is checked in
# A minimiser often lies on the edge of the atom's domain, and so, to a solver's tolerance, outside
# it. Where the value is infinite, the arguments may move this much, relative to their size or to 1.
_SLACKS = (0.0, 1e-8, 1e-6)


class Solved(Graph):
    """A scalar atom. Its first `arity` arguments are expressions, and the rest its parameters."""

    arity: int

    def numeric(self, *values: Any) -> Any:
        values, sign = values[: self.arity], self.bend or 1
        if not all(np.isfinite(value).all() for value in values):
            return np.float64(np.nan)
        size = max([1.0, *(np.abs(value).max() for value in values)])
        points, height = [Variable(np.shape(value)) for value in values], Variable()
        twin: Any = self.rebuild(points)
        graph = twin.graph(height)
        for slack in np.multiply(_SLACKS, size):
            near = [abs(x - value) <= slack for x, value in zip(points, values, strict=True)]
            problem = Problem(Minimize(sign * height), graph + near)
            with warnings.catch_warnings(action="ignore", category=ProxmodelWarning):
                least = problem.solve(tol=_TOLERANCE)
            if problem.status in ("optimal", "unbounded"):
                break
        return np.float64(np.nan if least is None else sign * least)
