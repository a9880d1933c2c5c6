"""The prox of a complex expression, from that of its real twin."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from proxmodel.atoms.indicators import Indicator
from proxmodel.complex_to_real.model import RealModel
from proxmodel.expressions import Expression, Minimize
from proxmodel.linops import Array


def prox_of_pairs(prox: Callable[..., Array], g: Expression, v: Array, metric: Array) -> Array:
    """argmin g(x) + ½ Σᵢ metricᵢ |xᵢ − vᵢ|², where `prox` does that for real expressions."""
    objective, (variable,) = Minimize(g), g.variables()
    objective.check()
    model = RealModel(objective, [])
    twin = model.objective.expr + Indicator(model.constraints)
    if variable.is_real():
        return prox(twin, v, metric)
    (stored,) = model.leaves([variable])
    # A stored number stands in two entries of a Hermitian matrix, and has their mean weight.
    weights = stored.pack(metric * stored.unpack(np.ones(stored.shape)))
    return stored.unpack(prox(twin, stored.pack(metric * v) / weights, weights))
