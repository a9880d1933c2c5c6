"""`constraints` and `settings`: CVXPY's other addresses for names that are at our top level."""

from __future__ import annotations

from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any

_CONSTRAINTS = {
    "constraint": "Constraint",
    "exponential": "ExpCone OpRelEntrConeQuad RelEntrConeQuad",
    "nonpos": "NonNeg NonPos",
    "power": "PowCone3D PowConeND",
    "psd": "PSD",
    "second_order": "SOC",
    "zero": "Zero",
}
_KINDS_OF_STATUS = {
    "SOLUTION_PRESENT": "OPTIMAL OPTIMAL_INACCURATE USER_LIMIT",
    "INF_OR_UNB": "INFEASIBLE INFEASIBLE_INACCURATE UNBOUNDED UNBOUNDED_INACCURATE",
    "INACCURATE": "OPTIMAL_INACCURATE INFEASIBLE_INACCURATE UNBOUNDED_INACCURATE USER_LIMIT",
    "ERROR": "SOLVER_ERROR",
}


def constraints(public: Mapping[str, Any]) -> SimpleNamespace:
    """Each constraint among the `public` names, directly and under its module in CVXPY."""
    members: dict[str, Any] = {}
    for module, names in _CONSTRAINTS.items():
        classes = {name: public[name] for name in names.split()}
        members |= classes | {module: SimpleNamespace(**classes)}
    return SimpleNamespace(**members)


def settings(public: Mapping[str, Any]) -> SimpleNamespace:
    """The statuses and solver names among the `public` names, and the lists of statuses."""
    words = {name: public[name] for name in public["__all__"] if isinstance(public[name], str)}
    kinds = {kind: [words[n] for n in names.split()] for kind, names in _KINDS_OF_STATUS.items()}
    return SimpleNamespace(**words, **kinds)
