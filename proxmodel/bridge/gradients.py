"""CVXPY's `backward` and `derivative`, served by the twin of a problem that we solved."""

from __future__ import annotations

from typing import Any

import numpy as np

from proxmodel.bridge.links import Links
from proxmodel.errors import UnsupportedError


def check_differentiable(links: Links) -> None:
    """Raise an error if a parameter reaches the model by a way that we cannot differentiate."""
    for link in links.computed_data:
        raise UnsupportedError(
            f"requires_grad=True needs the derivative of {link.theirs[0]}, which only CVXPY can "
            "evaluate. Make it a parameter of its own."
        )


def backward(links: Links, solved: Any) -> None:
    """Read the `gradient` of CVXPY's variables, and set that of its parameters."""
    _carry(solved.backward, "gradient", links.variables, links.parameters)


def derivative(links: Links, solved: Any) -> None:
    """Read the `delta` of CVXPY's parameters, and set that of its variables."""
    _carry(solved.derivative, "delta", links.parameters, links.variables)


def _carry(compute: Any, field: str, sources: dict[int, Any], targets: dict[int, Any]) -> None:
    for ours, (theirs, *_) in sources.values():
        setattr(ours, field, getattr(theirs, field))
    compute()
    for ours, objects in targets.values():
        found = getattr(ours, field)  # None for a leaf that the translation dropped
        for theirs in objects:
            setattr(theirs, field, np.zeros(ours.shape) if found is None else found)
