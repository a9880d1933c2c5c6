"""The errors of a point of f + g, from the products that a gradient method already has.

One proximal step p in the Jacobi metric D gives a subgradient s ∈ ∂g(p), and then

    F(x) − F* ≤ [g(x) − g(p) − sᵀ(x − p)]  +  ‖x − p‖_D ‖x − x*‖_D.
                 the gap                      the imbalance, with ‖x‖_D for the distance
"""

from __future__ import annotations

import numpy as np

from proxmodel.certify.claims import Stationary
from proxmodel.certify.errors import Errors
from proxmodel.certify.gap import duality_gap, least_curvature
from proxmodel.certify.tolerances import EPSILON, FAR, PROJECTED, RESOLUTION, ROUNDING, ZERO
from proxmodel.objective.jacobi import sure_curvature
from proxmodel.objective.separable import Separable


class ProxStep:
    """That step, on the claim's entries."""

    _true_gap: float | None = None

    def __init__(self, claim: Stationary, g: Separable, constant: float) -> None:
        self.claim, self.g = claim, g
        point, entries, metric = claim
        self.g_here = here = g if isinstance(entries, slice) else g.restrict(entries, point.x)
        x, gradient = point.x[entries], point.gradient[entries]
        p = here.prox(x - gradient / metric, metric)
        move = x - p
        pull, self._value_here = metric * move, here.value(x)
        self._pull = pull
        self.length = float(move @ pull) ** 0.5
        self.norm = float(x @ (metric * x)) ** 0.5
        self.g_value = self._value_here if here is g else g.value_at(point)
        reach, varying = max(self.norm, self.length), point.value + self.g_value
        work = float(np.abs(gradient) @ np.abs(x)) + abs(self.g_value)
        # The rows' own terms are not at hand, but ‖x‖_D is their size in the root of F's unit.
        magnitude = point.magnitude + work + self.norm * (point.magnitude**0.5 + ZERO * self.norm)
        for term, z in zip(point.f.terms, point.arguments, strict=True):
            magnitude += term.function.cancellation(z)
        self.errors = Errors(
            infeasibility=0.0,
            gap=abs(self._value_here - here.value(p) - float((pull - gradient) @ move)),
            imbalance=(self.length + EPSILON * self.norm) * reach,
            objective=varying + constant,
            scale=min(abs(varying + constant), abs(varying)),
            work=reach**2 + work,
            magnitude=magnitude,
        )

    def is_whole_story(self) -> bool:
        """Whether x is in the domain of g, and the other entries do rest where they are."""
        point, entries, metric = self.claim
        x, domain = point.x[entries], self.g_here.domain
        if domain.blocks and np.abs(domain.prox(x, metric) - x).max() > PROJECTED * np.abs(x).max():
            return False
        if self.g_here is self.g:
            return True
        scores = self.g.violation_at(point)
        return np.count_nonzero(scores) == np.count_nonzero(scores[entries])

    def is_far_out(self) -> bool:
        """Whether x is far larger than the data asks for, as it can be along a flat direction."""
        (point, entries, metric), size = self.claim, self.g.size
        nearest = point.f.at(self.g.domain.prox(np.zeros(size), np.ones(size)))
        natural = nearest.magnitude + float(metric @ nearest.x[entries] ** 2)
        return self.norm**2 > FAR**4 * natural

    @property
    def true_gap(self) -> float:
        """A bound on F(x) − F*: by a ridge, or the duality gap at −∇f scaled into dom g*."""
        if self._true_gap is None:
            gap = self._ridge_gap()
            is_tight = gap <= self.errors.gap + self.errors.imbalance + ROUNDING * self.errors.scale
            self._true_gap = gap if is_tight else min(self._duality_gap(), gap)
        return self._true_gap

    def _duality_gap(self) -> float:
        (point, entries, metric), g = self.claim, self.g_here
        noise = ROUNDING * (self.norm + point.magnitude**0.5) * np.sqrt(metric)
        above = point.value - point.f.minimum
        if g is not self.g and len(g.blocks) == len(self.g.blocks) and g.kernel_form is not None:
            # The resting entries are optimal on their own, and count as a part of f.
            rest = self.g_value - self.g.minimum - (self._value_here - g.minimum)
            above = above + rest if rest < np.inf else np.inf
        elif g is not self.g:
            spread = np.zeros(self.g.size)
            spread[entries] = noise
            g, entries, noise = self.g, slice(None), spread
        return duality_gap(point.x[entries], -point.gradient[entries], g, above, noise)

    def _ridge_gap(self) -> float:
        """The gap plus ½‖D(x − p)‖²_{1/μ}, which is a true bound if ∇²f ⪰ diag(μ) everywhere."""
        point, entries, metric = self.claim
        ridge = sure_curvature(point)
        # Only where g is separable do the resting entries keep their subgradient at p.
        if ridge is None or (self.g_here is not self.g and self.g.kernel_form is None):
            return np.inf
        if not (ridge := ridge[entries]).min() > 0:
            return np.inf
        length = float(self._pull @ (self._pull / ridge)) ** 0.5
        length += self._blur * float((metric / ridge).max()) ** 0.5
        return self.errors.gap + length**2 / 2 + RESOLUTION * self.errors.magnitude

    @property
    def _blur(self) -> float:
        """What rounding may hide of ‖x − p‖_D."""
        return 4 * EPSILON * self.g.size**0.5 * (self.norm + self.claim.point.magnitude**0.5)

    def gap_by_curvature(self, wanted: float) -> float:
        """The bound in which the least curvature σ of a quadratic f gives ‖x − p‖²_D / 2σ.

        It holds where rounding hides the gradient, as in a fit that is exact to seven digits.
        """
        (point, entries, metric), rise = self.claim, (self.length + self._blur) ** 2 / 2
        if not (point.f.is_quadratic and self.errors.gap + rise <= wanted):  # σ is at most 1
            return np.inf
        curvature = least_curvature(point, entries, metric)
        return self.errors.gap + rise / curvature if curvature > 0 else np.inf
