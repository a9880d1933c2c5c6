"""Infeasibility that is plain to see before any iteration, in words."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from proxmodel.canonicalize.candidates import BudgetPart, ConsensusPart, Part
from proxmodel.canonicalize.rows import Rows
from proxmodel.composite import Composite, Function
from proxmodel.expressions.data import as_dense
from proxmodel.expressions.traverse import evaluate
from proxmodel.functions import Ball, L1Ball, Piecewise, SpectralBall
from proxmodel.linalg.precision import EPSILON, ONCE_EQUAL
from proxmodel.linops import Array

Describe = Callable[[Array], str]

_MOST_FORGIVEN = 1e-12  # so that a huge constant in another row does not excuse a false one


class Contradiction(NamedTuple):
    """Why no point is feasible, and by what share of its own terms it misses."""

    reason: str
    margin: float = np.inf


def worst(*found: Contradiction | None) -> Contradiction | None:
    """The first of those that miss by most."""
    return max(filter(None, found), key=lambda each: each.margin, default=None)


def marked(composite: Composite, found: Contradiction | None) -> Composite:
    """The composite form with that contradiction, unless it has a worse one."""
    if found is None or (composite.contradiction and composite.contradiction_margin > found.margin):
        return composite
    return replace(composite, contradiction=found.reason, contradiction_margin=found.margin)


def negative_radius(function: Function) -> Contradiction | None:
    """A ball that is empty."""
    if isinstance(function, Ball | L1Ball | SpectralBall) and function.radii.min(initial=0) < 0:
        radius = function.radii.min()
        return Contradiction(f"a norm must be at most {radius:g}, but no norm is negative")
    return None


def false_constant(
    rows: Rows, scale: float, sources: Callable[[Array], Sequence[Any]]
) -> Contradiction | None:
    """A constraint that no variable enters, and that fails by more than the rounding of `scale`."""
    misses = np.abs(rows.offset - rows.function.clip(rows.offset))
    if not (failing := misses > min(8 * EPSILON * scale, _MOST_FORGIVEN)).any():
        return None
    reason = f"a constraint that does not depend on any variable is off by {misses.max():g}"
    margins = [_margin_at_zero(source, misses[failing]) for source in sources(rows.ids[failing])]
    return Contradiction(reason, max(margins, default=np.inf))


def _margin_at_zero(source: Any, misses: Array) -> float:
    """The misses of a constraint's constant rows, against its sides there."""
    if not hasattr(source, "excess") or not all(side.linear for side in source.args):
        return np.inf
    zeros = {variable: np.zeros(variable.shape) for variable in source.variables()}
    lhs, rhs = map(as_dense, evaluate(source.args, zeros))
    excess, sizes = np.broadcast_arrays(source.excess(lhs, rhs), np.maximum(abs(lhs), abs(rhs)))
    found = np.isin(excess, misses)
    return float((excess[found] / sizes[found]).max()) if found.any() else np.inf


def _shares(misses: Array, sizes: Array) -> Array:
    """Each miss over the size of its terms: 0 where there is none, and inf for an endless one."""
    shares = np.where(misses > 0, np.inf, 0.0)
    return np.divide(misses, sizes, out=shares, where=(misses > 0) & (misses < np.inf))


def crossed_bounds(function: Piecewise, name: Callable[[int], str]) -> Contradiction | None:
    """The entry with the least room between its bounds, if it has none."""
    lower, upper = function.lower, function.upper
    crossed = np.flatnonzero((lower > upper) | (lower == np.inf) | (upper == -np.inf))
    if len(crossed) == 0:
        return None
    lower, upper = lower[crossed], upper[crossed]
    misses = np.subtract(lower, upper, out=np.full(len(crossed), np.inf), where=lower != upper)
    margins = _shares(misses, np.maximum(np.abs(lower), np.abs(upper)))
    if margins[k := int(margins.argmax())] <= ONCE_EQUAL:
        return None
    low, high = _apart(lower[k], upper[k])
    reason = f"{name(int(crossed[k]))} must be at least {low} but at most {high}"
    return Contradiction(reason, float(margins[k]))


def part_against_bounds(
    part: Part, entrywise: Piecewise | None, describe: Describe
) -> Contradiction | None:
    """A budget or a consensus that the bounds on its entries rule out."""

    def entries(block: int) -> str:
        return describe(np.sort(part.index[part.blocks.labels == block]))

    if isinstance(part, BudgetPart):
        found = crossed_bounds(part.bundle.as_written, lambda j: f"a weighted sum of {entries(j)}")
        if entrywise is None or not entrywise.is_bounded:
            return found
        return worst(found, *_out_of_reach(part, entrywise.restrict(part.index), entries))
    if isinstance(part, ConsensusPart) and entrywise is not None:
        shared = entrywise.restrict(part.index).collected(part.blocks.labels, part.blocks.count)
        return crossed_bounds(shared, lambda j: f"the common value of {entries(j)}")
    return None


def _out_of_reach(
    part: BudgetPart, bounds: Piecewise, entries: Callable[[int], str]
) -> Iterator[Contradiction]:
    budget, blocks = part.function, part.blocks
    ends = bounds.table[:2] * budget.normal
    sides = (
        (ends.min(0), budget.ceiling, 1.0, "lower", "at most "),
        (ends.max(0), budget.floor, -1.0, "upper", "at least "),
    )
    for nearest, limit, sign, side, relation in sides:
        total, sizes = blocks.sum(nearest), blocks.sum(np.abs(nearest))
        slack = np.where(np.isinf(sizes), 0, 4 * budget.rounding * sizes)
        if not (beyond := sign * total > slack + sign * limit).any():
            continue
        misses = np.abs(np.subtract(total, limit, out=np.zeros(len(total)), where=beyond))
        margins = _shares(misses, np.maximum(sizes, np.abs(limit)))
        j = int(margins.argmax())
        reached, wanted = _apart(total[j], limit[j])
        wanted = wanted if budget.floor[j] == budget.ceiling[j] else relation + wanted
        if (budget.normal[blocks.labels == j] == 1).all():
            reason = (
                f"on {entries(j)}, the {side} bounds total {reached}, but the sum must be {wanted}"
            )
        else:
            reason = (
                f"a weighted sum of {entries(j)} must be {wanted}, "
                f"but within their bounds it gets no nearer than {reached}"
            )
        yield Contradiction(reason, float(margins[j]))


def _apart(first: float, second: float) -> tuple[str, str]:
    """Two numbers, with enough digits to tell them apart."""
    digits = next((d for d in (6, 12) if f"{first:.{d}g}" != f"{second:.{d}g}"), 17)
    return f"{first + 0.0:.{digits}g}", f"{second + 0.0:.{digits}g}"
