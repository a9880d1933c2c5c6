"""Where an operation declares how to read its twin in a CVXPY model. CVXPY is not imported."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

# Called with CVXPY's node, then its translated arguments. For a constraint it returns a list of
# ours, one for each of the node's dual variables.
Rule = Callable[..., Any]

# Keyed by the exact class name: several of CVXPY's atoms derive from one with another meaning.
RULES: dict[str, Rule] = {}


def reads(*class_names: str) -> Callable[[Rule], Rule]:
    """Make the decorated function the rule for these classes of CVXPY's."""

    def register(rule: Rule) -> Rule:
        RULES.update(dict.fromkeys(class_names, rule))
        return rule

    return register
