"""One judge for any point: the model as written, evaluated without touching its variables."""

from __future__ import annotations

from typing import Any

import numpy as np

from proxmodel.atoms.indicators import Indicator, flatten_constraints
from proxmodel.expressions import Variable
from proxmodel.expressions.data import as_dense, probe
from proxmodel.expressions.traverse import evaluate, post_order
from proxmodel.linops import Array

_NUDGE = 1e-6


class Judge:
    """Points are flat arrays of all the `variables`. Indicators count as constraints."""

    def __init__(self, problem: Any) -> None:
        self._objective = problem.objective.expr
        constraints = flatten_constraints(problem.constraints)
        nodes = post_order([self._objective, *(side for c in constraints for side in c.args)])
        self.variables = [node for node in nodes if isinstance(node, Variable)]
        self._indicators = [node for node in nodes if isinstance(node, Indicator)]
        constraints += [c for indicator in self._indicators for c in indicator.constraints]
        self._constraints = constraints + [c for v in self.variables for c in v.domain]

    def point(self, values: list[Any]) -> Array | None:
        """The point with these values of the variables; None if one is missing."""
        if any(value is None for value in values):
            return None
        return np.concatenate([np.zeros(0), *(np.ravel(as_dense(value)) for value in values)])

    def values(self, x: Array) -> dict[Any, Any]:
        """Each variable's value at x."""
        parts = np.split(x, np.cumsum([variable.size for variable in self.variables]))
        pairs = zip(self.variables, parts, strict=False)
        return {v: (part.real if v.is_real() else part).reshape(v.shape) for v, part in pairs}

    def _evaluate(self, roots: list[Any], x: Array) -> list[Array]:
        known = self.values(x) | dict.fromkeys(self._indicators, np.float64(0.0))
        return [np.asarray(as_dense(value)) for value in evaluate(roots, known)]

    def objective(self, x: Array) -> float:
        """The objective at x."""
        return float(self._evaluate([self._objective], x)[0].item())

    def objective_scale(self, x: Array) -> float:
        """How much the objective moves if x shrinks by about half: a scale even where it is 0."""
        change = abs(self.objective(x * np.abs(probe(len(x))) / 2) - self.objective(x))
        return change if np.isfinite(change) else 0.0

    def violation(self, x: Array, size: float) -> tuple[float, float]:
        """The worst violation; and the worst relative to its constraint's terms, for x ~ size."""
        sides = [side for constraint in self._constraints for side in constraint.args]
        here = self._evaluate(sides, x)
        near = self._evaluate(sides, x + _NUDGE * size * np.abs(probe(len(x))))
        worst = relative = 0.0
        with np.errstate(all="ignore"):
            for i, constraint in enumerate(self._constraints):
                pair = here[2 * i : 2 * i + 2]
                is_defined = not any(np.isnan(side).any() for side in pair)
                excess = (
                    float(np.max(constraint.excess(*pair), initial=0.0)) if is_defined else np.inf
                )
                if excess > 0:
                    terms = pair + [(near[j] - here[j]) / _NUDGE for j in (2 * i, 2 * i + 1)]
                    scale = max(np.abs(t[np.isfinite(t)]).max(initial=0.0) for t in terms)
                    worst, relative = max(worst, excess), max(relative, float(excess / scale))
        return worst, relative
