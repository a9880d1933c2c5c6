"""Solutions along a parameter, such as a regularisation path."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from proxmodel.canonicalize import Compiler
from proxmodel.composite import Composite
from proxmodel.errors import DataError
from proxmodel.expressions import Parameter, Variable
from proxmodel.linops import Array
from proxmodel.solvers.threshold import zeroing_weight

_POINTS, _LAST_SHARE = 100, 0.01


@dataclass(frozen=True)
class Path:
    """What `Problem.path` returns. Everything has one entry for each value of the parameter."""

    parameter: Parameter
    values: Array
    solutions: dict[Variable, Array]  # solutions[x][i] is x at values[i]; NaN if there is none
    objectives: Array
    statuses: list[str]

    def __len__(self) -> int:
        return len(self.values)

    def __repr__(self) -> str:
        solved = self.statuses.count("optimal")
        return f"Path({len(self)} values of {self.parameter}, {solved} optimal)"


def trace_path(
    problem: Any, compiler: Compiler, parameter: Parameter, values: Any, options: dict[str, Any]
) -> Path:
    """Solve `problem` at each value."""
    if not any(parameter is own for own in problem.parameters()):
        raise DataError(f"path needs a Parameter of this problem, and {parameter!r} is not one.")
    if values is None:
        values = _largest_weight(compiler, parameter) * np.geomspace(1, _LAST_SHARE, _POINTS)
    given, values = values, list(values) if np.iterable(values) else []
    if not values:
        raise DataError(f"path needs a sequence of values for {parameter}, not {given!r}.")
    for value in values:  # a bad value should fail before any work is done
        parameter.value = value

    solutions = {
        x: np.full((len(values), *x.shape), np.nan, float if x.is_real() else complex)
        for x in problem.variables()
    }
    objectives, statuses = np.empty(len(values)), []
    try:
        for i, value in enumerate(values):
            parameter.value = value
            objectives[i] = problem.solve(**options)
            compiler.checks_data = options.get("callback") is not None
            statuses.append(problem.status)
            for variable, solution in solutions.items():
                if variable.value is not None:
                    solution[i] = variable.value
    finally:
        compiler.checks_data = True
    return Path(parameter, np.array(values), solutions, objectives, statuses)


def _largest_weight(compiler: Compiler, parameter: Parameter) -> float:
    def composite_at(weight: float) -> Composite:
        parameter.value = np.full(parameter.shape, weight)
        return compiler.compile(plain=True).composite

    before = parameter.value
    weight = zeroing_weight(composite_at) if parameter.size == 1 and parameter.is_nonneg() else None
    if weight is None:
        parameter.value = before
        raise DataError(
            f"path found no value of {parameter} that zeroes a penalty in g. That needs a scalar "
            "nonneg Parameter that weights a norm, in a model of the form f + g. Pass `values`."
        )
    return weight
