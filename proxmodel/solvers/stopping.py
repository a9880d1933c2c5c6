"""When a point of f + g may be called optimal. No test here depends on the model's units.

One proximal step p in the Jacobi metric D gives a subgradient s ∈ ∂g(p), and then

    F(x) − F* ≤ [g(x) − g(p) − sᵀ(x − p)] + ‖x − p‖_D ‖x − x*‖_D.

Taking ‖x‖_D for the unknown distance turns this into an estimate. It must be small against the
objective *and* against the part of the objective that x can change, so that neither a large
constant nor a large misfit hides an error. A true duality gap then confirms it; where none can be
built, the estimate must hold with a thousandfold margin and the objective must have settled.

Rounding can keep both from ever being small, as in a fit that is exact to seven digits. Then the
least curvature σ of a quadratic f bounds the last term by ‖x − p‖²_D / 2σ.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from proxmodel.certify.gap import EPSILON, Gap, duality_gap
from proxmodel.linops import Array, Explicit
from proxmodel.objective.separable import Separable
from proxmodel.objective.smooth import Point
from proxmodel.solvers.monitor import Outcome
from proxmodel.solvers.working_set.curvature import least_curvature, row_curvatures

MARGIN = 1e-3  # on the tolerance, where there is no gap
ROUNDING = 1e-13  # what long sums and factorisations leave of double precision


@dataclass
class Assessment:
    """The error of `point`, measured on `entries`; all other entries must be optimal."""

    point: Point
    g: Separable
    constant: float
    entries: Array | slice
    g_on_entries: Separable
    metric: Array  # the Jacobi metric on the entries
    g_value: float

    def __post_init__(self) -> None:
        x, gradient = self.point.x[self.entries], self.point.gradient[self.entries]
        g, metric = self.g_on_entries, self.metric
        p = g.prox(x - gradient / metric, metric)
        move = x - p
        pull = metric * move
        self.step = float(move @ pull) ** 0.5
        self.norm = float(x @ (metric * x)) ** 0.5
        self.reach = max(self.norm, self.step)
        self._slack = abs(g.value(x) - g.value(p) - float((pull - gradient) @ move))
        self.bound = self._slack + (self.step + EPSILON * self.norm) * self.reach

        g_value = self.g_value
        work = float(np.abs(gradient) @ np.abs(x))
        varying = self.point.value + g_value
        self.objective = varying + self.constant
        self.magnitude = self.point.magnitude + abs(g_value) + work
        self.scale = min(abs(self.objective), abs(varying), self.reach**2 + work + abs(g_value))
        self.residual = relative(self.bound, self.scale)
        self._force_noise = ROUNDING * (self.norm + self.magnitude**0.5)

    @cached_property
    def gap(self) -> Gap:
        """The duality gap at the point."""
        point, g, entries = self.point, self.g_on_entries, self.entries
        noise, above = self._force_noise * np.sqrt(self.metric), point.value - point.f.minimum
        if g is not self.g and len(g.blocks) == len(self.g.blocks) and g.kernel_form is not None:
            # The resting entries are optimal on their own, and count as a part of f.
            rest = self.g_value - self.g.minimum - (g.value(point.x[entries]) - g.minimum)
            above = above + rest if rest < np.inf else np.inf
        elif g is not self.g:
            spread = np.zeros(self.g.size)
            spread[entries] = noise
            g, entries, noise = self.g, slice(None), spread
        return duality_gap(point.x[entries], -point.gradient[entries], g, above, noise)

    @cached_property
    def objective_noise(self) -> float:
        """How far rounding alone moves the objective."""
        noise = self.magnitude + self.magnitude**0.5 * self.norm + self._inside_forms
        return min(ROUNDING * noise, self._most_forgiven)

    @cached_property
    def _inside_forms(self) -> float:
        """The size of what cancels inside each zᵀQz."""
        pairs = zip(self.point.hessians, self.point.arguments, strict=True)
        return sum(float(h.diagonal() @ z**2) for h, z in pairs if isinstance(h, Explicit))

    @property
    def _is_blurred(self) -> bool:
        """Whether rounding in the gradient hides an error that the objective would show.

        That happens with data at a large common level. It excuses nothing, unless F is zero.
        Without blocks, the later test for nearly dependent columns tells the two cases apart.
        """
        parts = self.point.magnitude + abs(self.g_value) + self._inside_forms
        is_zero = self.scale <= 1e-11 * parts + 1e-26 * self.norm**2
        return bool(self.g.blocks) and self.residual > MARGIN and not is_zero

    @cached_property
    def _most_forgiven(self) -> float:
        """Far along a ray that leads down for ever, everything looks like rounding. Guard that."""
        has_floor = self.point.f.minimum + self.g.minimum > -np.inf
        return np.inf if has_floor else 1e-8 * self.magnitude

    @property
    def is_at_rounding(self) -> bool:
        """Whether the optimality conditions hold as well as arithmetic can show."""
        noise = self._force_noise * self.reach + ROUNDING * self.scale
        return self.bound <= min(noise, 100 * self._most_forgiven)

    def is_optimal(self, tol: float, decrease: float) -> bool:
        """Whether the promise holds. `decrease` is what the objective gained lately."""
        if not self.residual <= tol:
            return False
        if self.gap.value <= tol * abs(self.objective):
            return True
        return self.residual <= MARGIN * tol and self._is_settled(tol, decrease)

    def is_optimal_at_last(self, tol: float, decrease: float) -> bool:
        """The same for a solver that can get no further."""
        return self._is_within_rounding(tol, decrease) or self._is_confirmed_by_curvature(tol)

    def _is_confirmed_by_curvature(self, tol: float) -> bool:
        if not self.point.f.is_quadratic:  # its curvature here says nothing of elsewhere
            return False
        root = self.magnitude**0.5
        step = self.step + 4 * EPSILON * self.g.size**0.5 * (self.norm + root)
        allowed = 0.1 * tol * self.scale + EPSILON * self.norm * root - self._slack
        if not step**2 < 2 * allowed:  # σ is at most about 1, so there is no need to find it
            return False
        return step**2 < 2 * allowed * least_curvature(self.point, self.entries, self.metric)

    def _is_within_rounding(self, tol: float, decrease: float) -> bool:
        if not (self.residual <= tol or (self.is_at_rounding and not self._is_blurred)):
            return False
        if self.gap.value <= tol * abs(self.objective) + self.objective_noise:
            return True
        return self.is_at_rounding and not self.gap.is_sharp and self._is_settled(tol, decrease)

    def outcome(self, status: str) -> Outcome:
        """This point as the end of a solve."""
        gap = self.gap.value if status == "optimal" and self.gap.is_sharp else None
        magnitude = self.magnitude + self.norm**2
        return Outcome(
            status, self.point.x, self.residual, self.objective, magnitude=magnitude, gap=gap
        )

    def _is_settled(self, tol: float, decrease: float) -> bool:
        return decrease <= 10 * MARGIN * tol * self.scale + self.objective_noise


def relative(error: float, scale: float) -> float:
    """error / scale, where 0/0 is 0 and NaN is inf."""
    if error == 0:
        return 0.0
    return error / scale if scale > 0 and error >= 0 else np.inf


def assess(point: Point, g: Separable, constant: float, metric: Array) -> Assessment:
    """The error of `point` on every entry."""
    return Assessment(point, g, constant, slice(None), g, metric, g.value(point.x))


def full_metric(point: Point, g: Separable) -> Array:
    """The Jacobi metric on every entry."""
    magnitude, diagonal = point.magnitude + abs(g.value(point.x)), np.zeros(g.size)
    for term, hessian in zip(point.f.terms, row_curvatures(point, magnitude), strict=True):
        diagonal += term.operator.column_squares(hessian.diagonal())
    return g.tie(jacobi_metric(diagonal, point.gradient, magnitude))


def jacobi_metric(diagonal: Array, gradient: Array, magnitude: float) -> Array:
    """The Hessian's diagonal, made positive in the right units where f has no curvature."""
    if diagonal.min(initial=np.inf) > 1e-200:
        return diagonal
    # A step in this metric changes the objective by about its own size.
    metric = np.where(diagonal > 1e-200, diagonal, gradient**2 / (magnitude or np.inf))
    known = metric > 1e-200
    return np.where(known, metric, 1e-8 * metric[known].min() if known.any() else 1e-50)
