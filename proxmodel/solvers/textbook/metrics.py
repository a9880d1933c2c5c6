"""Rules that choose the metric U = diag(u) from the last step s and gradient change y."""

from __future__ import annotations

import numpy as np

from proxmodel.linops import Array


class MetricRule:
    """A rule for the metric of variable-metric proximal gradient.

    Subclass it, write `update`, and pass an instance as `solver=`. The line search then scales
    the metric up until the step decreases the objective, so any positive answer converges.
    """

    def update(self, s: Array, y: Array, metric: Array) -> Array | float:
        """The next diagonal u > 0, ideally with u ∘ s ≈ y.

        s = xᵏ − xᵏ⁻¹, y = ∇f(xᵏ) − ∇f(xᵏ⁻¹), and `metric` is the u of the last step.
        """
        raise NotImplementedError


def bb_steps(s: Array, y: Array) -> tuple[float, float]:
    """The long and short step sizes ‖s‖²/sᵀy and sᵀy/‖y‖²; NaN if s met no curvature."""
    sy, yy = float(s @ y), float(y @ y)
    if not (sy > 0 and yy > 0):
        return np.nan, np.nan
    return float(s @ s) / sy, sy / yy


class DiagonalBB(MetricRule):
    """argmin ‖Us − y‖² + μ‖U − U⁻‖² over diagonal U with 1/α_BB1 ≤ uᵢ ≤ 1/α_BB2.

    Entries with one label in `ties` share a value, which is the same problem with fewer unknowns.
    """

    def __init__(self, mu: float, ties: Array | None = None) -> None:
        self.mu, self.ties = mu, ties

    def update(self, s: Array, y: Array, metric: Array) -> Array:
        long, short = bb_steps(s, y)
        if not long > 0:
            return metric
        fit, weight = s * y + self.mu * metric, s * s + self.mu
        if self.ties is not None:
            fit, weight = (np.bincount(self.ties, part)[self.ties] for part in (fit, weight))
        return np.clip(fit / weight, 1 / long, 1 / short)


class ScalarBB(MetricRule):
    """The hybrid step: α_BB2 if α_BB1 < 2α_BB2, and otherwise α_BB1 − α_BB2/2."""

    def update(self, s: Array, y: Array, metric: Array) -> Array | float:
        long, short = bb_steps(s, y)
        if not long > 0:
            return metric
        return 1 / (short if long < 2 * short else long - short / 2)


class KeepMetric(MetricRule):
    """Plain proximal gradient: the step only ever shrinks, by backtracking."""

    def update(self, s: Array, y: Array, metric: Array) -> Array:
        return metric
