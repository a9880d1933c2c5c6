"""Infeasibility that is plain to see before any iteration, in words."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from proxmodel.canonicalize.candidates import BudgetPart, ConsensusPart, Part
from proxmodel.canonicalize.rows import Rows, tidy
from proxmodel.composite import Function
from proxmodel.functions import Ball, L1Ball, Piecewise, SpectralBall
from proxmodel.functions.roots import EPSILON
from proxmodel.linops import Array

Describe = Callable[[Array], str]


def negative_radius(function: Function) -> str | None:
    """A ball that is empty."""
    if isinstance(function, Ball | L1Ball | SpectralBall) and function.radii.min(initial=0) < 0:
        return f"a norm must be at most {function.radii.min():g}, but no norm is negative"
    return None


def false_constant(rows: Rows, scale: float) -> str | None:
    """A constraint that no variable enters, and that fails by more than the rounding of `scale`."""
    misses = np.abs(rows.offset - rows.function.clip(rows.offset))
    if misses.max() > min(8 * EPSILON * scale, 1e-12):
        return f"a constraint that does not depend on any variable is off by {misses.max():g}"
    return None


def crossed_bounds(function: Piecewise, name: Callable[[int], str]) -> str | None:
    """An entry with no room between its bounds."""
    lower, upper = function.lower, function.upper
    crossed = (lower > upper) | (lower == np.inf) | (upper == -np.inf)
    if not crossed.any():
        return None
    entry = int(crossed.argmax())
    low, high = _apart(lower[entry], upper[entry])
    return f"{name(entry)} must be at least {low} but at most {high}"


def part_against_bounds(part: Part, entrywise: Piecewise | None, describe: Describe) -> str | None:
    """A budget or a consensus that the bounds on its entries rule out."""

    def entries(block: int) -> str:
        return describe(np.sort(part.index[part.blocks.labels == block]))

    if isinstance(part, BudgetPart):
        found = crossed_bounds(part.bundle.total, lambda j: f"a weighted sum of {entries(j)}")
        if found or entrywise is None or not entrywise.is_bounded:
            return found
        return _out_of_reach(part, entrywise.restrict(part.index), entries)
    if isinstance(part, ConsensusPart) and entrywise is not None:
        shared = entrywise.restrict(part.index).collected(part.blocks.labels, part.blocks.count)
        return crossed_bounds(tidy(shared), lambda j: f"the common value of {entries(j)}")
    return None


def _out_of_reach(part: BudgetPart, bounds: Piecewise, entries: Callable[[int], str]) -> str | None:
    budget, blocks = part.function, part.blocks
    ends = bounds.table[:2] * budget.normal
    sides = (
        (ends.min(0), budget.ceiling, 1.0, "lower", "at most "),
        (ends.max(0), budget.floor, -1.0, "upper", "at least "),
    )
    for nearest, limit, sign, side, relation in sides:
        total, slack = blocks.sum(nearest), 4 * budget.rounding * blocks.sum(np.abs(nearest))
        if (beyond := sign * total > np.where(np.isinf(slack), 0, slack) + sign * limit).any():
            j = int(beyond.argmax())
            reached, wanted = _apart(total[j], limit[j])
            wanted = wanted if budget.floor[j] == budget.ceiling[j] else relation + wanted
            if (budget.normal[blocks.labels == j] == 1).all():
                return (
                    f"on {entries(j)}, the {side} bounds total {reached}, "
                    f"but the sum must be {wanted}"
                )
            return (
                f"a weighted sum of {entries(j)} must be {wanted}, "
                f"but within their bounds it gets no nearer than {reached}"
            )
    return None


def _apart(first: float, second: float) -> tuple[str, str]:
    """Two numbers, with enough digits to tell them apart."""
    digits = next((d for d in (6, 12) if f"{first:.{d}g}" != f"{second:.{d}g}"), 17)
    return f"{first + 0.0:.{digits}g}", f"{second + 0.0:.{digits}g}"
