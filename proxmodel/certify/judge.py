"""The one place where a status is named. It knows the composite form, and nothing of any method.

optimal      The point is feasible, and verified multipliers bound its distance from the optimum.
infeasible   Verified multipliers add the constraints up to a contradiction larger than `tol`.
unbounded    The point is feasible, and the objective falls for ever along a verified ray.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from proxmodel.certify import rays
from proxmodel.certify.claims import (
    UNDECIDED,
    Candidate,
    Descent,
    Errors,
    Separation,
    Stationary,
    Verdict,
)
from proxmodel.certify.dependence import hides_descent
from proxmodel.certify.distance import Distance, Forces, Nearest
from proxmodel.certify.errors import Balance, Standing
from proxmodel.certify.escapes import escaping_term
from proxmodel.certify.stationary import ProxStep
from proxmodel.certify.tolerances import EPSILON, FAR, NEARLY, RESOLUTION, ROUNDING, ZERO
from proxmodel.composite import Composite
from proxmodel.linops import Array
from proxmodel.objective.separable import Separable
from proxmodel.objective.sizes import Sizes


def allowed_error(errors: Errors, tol: float) -> float:
    """How far above the optimum an `optimal` objective may be."""
    is_zero = errors.scale <= ZERO * errors.magnitude < np.inf
    return ZERO * errors.magnitude if is_zero else tol * errors.scale


def is_optimal(errors: Errors, tol: float) -> bool:
    """Feasibility, stationarity and the gap, each against the size of its own terms."""
    balanced = tol / FAR * min(errors.scale, errors.work) + ROUNDING * min(
        errors.magnitude, errors.work
    )
    return (
        errors.infeasibility <= tol
        and errors.magnitude < np.inf
        and errors.imbalance <= balanced
        and errors.gap + errors.imbalance <= allowed_error(errors, tol)
    )


def _unforgiven(errors: Errors, share: float = 0.0) -> Errors:
    """For a point far beyond the size of its data, whose rounding is its own fault and counts.

    Only that `share` of its terms can still make its objective count as zero.
    """
    gap, magnitude = errors.gap + EPSILON * errors.magnitude, errors.magnitude
    return replace(errors, gap=gap, magnitude=max(min(magnitude, errors.scale), share * magnitude))


def status_of(verdict: Verdict, was_limited: bool) -> str:
    """The status at the end of a solve, as one of CVXPY's strings."""
    if verdict.finding in ("optimal", "infeasible", "unbounded"):
        return verdict.finding
    if verdict.finding != "undecided":
        return "optimal_inaccurate"
    if was_limited:
        return "user_limit"
    return "optimal_inaccurate" if verdict.residual <= NEARLY else "solver_error"


class Judge:
    """Rules on claims about one problem. It keeps no record of the claims that it has seen."""

    def __init__(self, problem: Composite, tol: float) -> None:
        self.problem, self.tol = problem, tol
        self.g, self.sizes = Separable(problem.size, problem.blocks), Sizes(problem)

    def at_sight(self) -> Verdict:
        """What is plain before any method runs."""
        problem = self.problem
        if problem.contradiction is not None and problem.contradiction_margin > self.tol:
            return Verdict("infeasible", detail=problem.contradiction)
        if problem.size == 0:
            return Verdict("optimal", np.zeros(0), 0.0, problem.constant, True, gap=0.0)
        return UNDECIDED

    def errors(self, claim: Candidate) -> Errors:
        """The measurements alone, for a method to steer by."""
        return Balance(self._standing(claim.x), claim, self.tol / FAR).errors()

    def candidate(self, claim: Candidate) -> Verdict:
        """The verdict on a point with multipliers."""
        problem, standing = self.problem, self._standing(claim.x)
        balance = Balance(standing, claim, self.tol)
        errors, slopes = balance.errors(), balance.slopes
        may_be_zero = 2 * (errors.gap + errors.imbalance) >= errors.scale
        nested = balance.nested_terms() if may_be_zero and errors.infeasibility <= self.tol else 0.0
        if ZERO * nested > errors.scale:
            balance = Balance(standing, claim, self.tol, nested)
            errors = balance.errors()
        if self._leans_on_rounding(errors) and standing.level > FAR**2:
            errors = _unforgiven(errors)
        elif 0 < errors.scale <= ZERO * errors.magnitude and standing.level > FAR:
            # Far along a face of optima any value is small beside its terms, so those count less.
            errors = _unforgiven(errors, FAR / standing.level)
        passes = is_optimal(errors, self.tol)
        is_balanced = errors.imbalance <= ROUNDING * errors.work
        gap = errors.gap + errors.imbalance + RESOLUTION * errors.magnitude if is_balanced else None
        # Zero multipliers are always valid. They weigh no violation, so none may be left.
        above = standing.varying - problem.floor
        alone = replace(errors, magnitude=min(errors.magnitude, balance.own_magnitude))
        if above <= allowed_error(alone, self.tol) and standing.infeasibility(ROUNDING) <= ROUNDING:
            passes, gap, slopes = True, max(above, 0.0), [0 * y for y in slopes]
        verdict = Verdict(
            "optimal" if passes else "undecided",
            claim.x,
            errors.residual,
            errors.objective,
            errors.infeasibility <= self.tol,
            [slopes[k] for k in standing.blocks],
            slopes[standing.blocks.stop :],
            gap,
            errors.magnitude,
            lambda: balance.reach,
            claim,
            errors,
        )
        return self._confirmed(verdict, has_true_gap=above == gap) if passes else verdict

    def step(self, claim: Stationary) -> ProxStep:
        """The measurements of a point of f + g, for a method to steer by."""
        return ProxStep(claim, self.g, self.problem.constant)

    def stationary(self, step: ProxStep) -> Verdict:
        """The verdict on a point of f + g."""
        claim, errors, is_valid = step.claim, step.errors, step.is_whole_story()
        if self._leans_on_rounding(errors) and step.is_far_out():
            errors = _unforgiven(errors)
        allowed = allowed_error(errors, self.tol)
        gap = step.true_gap if is_valid else np.inf
        gap += errors.gap - step.errors.gap
        passes = is_valid and (gap <= allowed or is_optimal(errors, self.tol))
        if is_valid and not passes:
            gap = min(gap, step.gap_by_curvature(allowed))
            passes = gap <= allowed
        verdict = Verdict(
            "optimal" if passes else "undecided",
            claim.point.x,
            errors.residual,
            errors.objective,
            is_valid,
            [-claim.point.gradient[block.where] for block in self.problem.blocks],
            gap=gap if gap <= allowed else None,
            magnitude=errors.magnitude,
        )
        return self._confirmed(verdict, has_true_gap=gap <= allowed) if passes else verdict

    def nearest(self, distance: Distance) -> Verdict:
        """The verdict on the one prox that minimises a squared distance plus g."""
        found = Nearest(distance, self.g, self.problem.constant)
        (f, metric), x, errors, gap = distance, found.x, found.errors, found.true_gap
        is_plain = found.is_feasible and gap <= allowed_error(errors, self.tol) < np.inf
        if not is_plain or self._leans_on_rounding(errors):
            return self.stationary(self.step(Stationary(f.at(x), slice(None), metric)))
        measured = errors.residual, errors.objective, True, Forces(f, x, self.problem.blocks)
        return Verdict("optimal", x, *measured, gap=gap, magnitude=errors.magnitude)

    def separation(self, claim: Separation) -> Verdict:
        """The verdict on a certificate of infeasibility."""
        margin = rays.contradiction_margin(self.problem, claim.slopes)
        if margin > self.tol:
            return Verdict("infeasible")
        return replace(UNDECIDED, detail=rays.WITHIN_TOLERANCE) if margin > 0 else UNDECIDED

    def descent(self, claim: Descent) -> Verdict:
        """The verdict on a certificate of unboundedness."""
        if rays.is_descent(self.problem, claim.direction) and self.is_feasible(claim.x):
            return Verdict("unbounded")
        return UNDECIDED

    def infeasibility(self, x: Array) -> float:
        """The worst violation, for a method to choose among its points."""
        return self._standing(x).infeasibility(self.tol)

    def is_feasible(self, x: Array) -> bool:
        """Whether x meets the constraints, with a margin for a point that may be far out."""
        standing = self._standing(x)
        violation = standing.infeasibility(self.tol / FAR)
        return violation <= self.tol / FAR or violation * max(standing.level, 1.0) <= self.tol

    def escape(self, verdict: Verdict) -> Verdict:
        """The verdict again, unless its point is on its way to an optimum at infinity."""
        if verdict.x is None or not verdict.is_feasible:
            return verdict
        function = escaping_term(self.problem, verdict.x)
        if function is None:
            return verdict
        if function.minimum == -np.inf and function.interior_point() is not None:  # as −log does
            return Verdict("unbounded")
        return replace(verdict, finding="unattained", gap=None, detail=function.name)

    def _confirmed(self, verdict: Verdict, has_true_gap: bool) -> Verdict:
        """Two ways in which the optimality conditions can hold nearly, far from any optimum."""
        verdict = self.escape(verdict)
        is_estimate = verdict.finding == "optimal" and not has_true_gap
        if is_estimate and hides_descent(self.problem, verdict, self.tol):
            return replace(verdict, finding="dependent", gap=None)
        return verdict

    def _leans_on_rounding(self, errors: Errors) -> bool:
        return EPSILON * errors.magnitude > self.tol / FAR * errors.scale

    def _standing(self, x: Array) -> Standing:
        return Standing(self.problem, x, self.sizes, self.tol)
