"""What a method may put before the judge, and what comes back."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from proxmodel.certify.tolerances import ZERO
from proxmodel.linops import Array
from proxmodel.objective.smooth import Point


class Candidate(NamedTuple):
    """A point, and a multiplier yₖ for each term φₖ(Kₖx + cₖ) of `Composite.terms`."""

    x: Array
    slopes: Sequence[Array]  # the multipliers
    anchors: Sequence[Array]  # near where each is a subgradient; used if φ has no conjugate


class Stationary(NamedTuple):
    """A point of f + g, whose multiplier is −∇f. The rest spares the judge a pass over the data."""

    point: Point
    entries: Array | slice  # all others are claimed to rest on a kink or a bound
    metric: Array  # the diagonal of ∇²f on those entries


class Separation(NamedTuple):
    """Multipliers, one for each of `Composite.terms`, that add the constraints up to 0 > 0."""

    slopes: Sequence[Array]


class Descent(NamedTuple):
    """A feasible point, and a direction in which the objective falls for ever."""

    x: Array
    direction: Array


@dataclass(frozen=True)
class Errors:
    """The measurements on which `optimal` is decided. All but the first are in objective units."""

    infeasibility: float  # the worst violation, over the size of that constraint's terms
    gap: float
    imbalance: float  # what the leftover force could gain over a distance the size of x
    objective: float
    scale: float  # the objective, with or without its constant: whichever is smaller
    work: float  # what the objective's own forces do over that distance
    magnitude: float  # of the terms that cancel in the objective

    @property
    def residual(self) -> float:
        """One number for the relative error."""
        scale = self.scale if self.scale > ZERO * self.magnitude else self.magnitude
        error = relative(self.gap + self.imbalance, min(scale, self.work or np.inf))
        return max(error, self.infeasibility)


def relative(error: float, scale: float) -> float:
    """error / scale, where 0/0 is 0 and NaN is inf."""
    if error == 0:
        return 0.0
    return error / scale if scale > 0 and error >= 0 else np.inf


@dataclass(frozen=True)
class Verdict:
    """The judge's finding. At an optimum, ∇f(x) + Σ subgradients + Σ Kᵀ duals ≈ 0."""

    finding: str  # optimal, infeasible, unbounded, unattained, dependent, mismatch or undecided
    x: Array | None = None
    residual: float = np.inf  # an estimate of the relative error
    objective: float = np.nan
    is_feasible: bool = False
    subgradients: Sequence[Array] = ()  # one a block
    duals: Sequence[Array] = ()  # one a coupled term
    gap: float | None = None  # a true bound on objective − F*, where there is one
    magnitude: float = 0.0  # of the terms that cancel in the objective
    reach: Callable[[], Array] | None = None  # a size for each entry of x, even one near zero
    claim: Candidate | None = None  # what was judged, for the next method to start from
    errors: Errors | None = None
    detail: str = ""  # the evidence, in words

    @property
    def is_final(self) -> bool:
        """Whether no other method need try."""
        return self.finding in ("optimal", "infeasible", "unbounded", "unattained")


UNDECIDED = Verdict("undecided")
