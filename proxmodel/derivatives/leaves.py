"""Read and write the `gradient` and `delta` of a model's variables and parameters."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

import numpy as np

from proxmodel.derivatives.sensitivity import Sensitivity
from proxmodel.errors import ProxmodelWarning
from proxmodel.expressions import Parameter, Variable
from proxmodel.expressions.attributes import read_companion


def fill_gradients(
    sensitivity: Sensitivity, variables: Sequence[Variable], parameters: Sequence[Parameter]
) -> None:
    """Set each parameter's `gradient`, from the variables' (ones, where they have none)."""
    given = {
        x: np.ones(x.shape) if x.gradient is None else read_companion(x, "gradient")
        for x in variables
    }
    for parameter, gradient in sensitivity.backward(given, parameters).items():
        parameter.gradient = ((gradient + gradient.T) / 2 if parameter.symmetric else gradient)[()]
    if not sensitivity.is_exact:
        _warn("The solution is not unique, and the variables' gradients tell the solutions apart")


def fill_deltas(
    sensitivity: Sensitivity, variables: Sequence[Variable], parameters: Sequence[Parameter]
) -> None:
    """Set each variable's `delta`, from the parameters' (zero, where they have none)."""
    moves = sensitivity.forward(
        {p: read_companion(p, "delta") for p in parameters if p.delta is not None}
    )
    for variable in variables:
        variable.delta = moves.get(variable, np.zeros(variable.shape))[()]
    if not sensitivity.is_exact:
        _warn("The solution jumps, or leaves its active constraints, along these deltas")


def _warn(cause: str) -> None:
    warnings.warn(
        f"{cause}, so there is no derivative. The result solves the linearised optimality "
        "conditions in least squares. A small sum_squares penalty makes a solution unique.",
        ProxmodelWarning,
        stacklevel=4,
    )
