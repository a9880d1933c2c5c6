"""The warning that goes with a status: what was shown, and what to try."""

from __future__ import annotations

from proxmodel.certify.claims import Verdict
from proxmodel.solvers.monitor import Budget, Options


def advice_for(verdict: Verdict, status: str, options: Options, budget: Budget) -> str:
    """The text of the warning; empty for `optimal`."""
    match verdict.finding:
        case "optimal":
            return ""
        case "infeasible":
            cause = verdict.detail or "a combination of the constraints contradicts itself"
            return f"The problem is infeasible: {cause}. Relax or drop a constraint."
        case "unbounded":
            return (
                "The problem is unbounded: the objective improves without limit along a feasible "
                "ray. Check the signs of the terms, or add a bound or a penalty."
            )
        case "unattained":
            return (
                f"The optimum is not attained: the {verdict.detail} keeps falling as the variables "
                "grow, as when a classifier separates some of its data. The values are an "
                "arbitrary point on the way. Add a penalty or a bound."
            )
        case "dependent":
            return (
                "Some columns are so nearly dependent that the objective can still fall, along a "
                "direction that rounding hides from the solver. Use a better basis, such as "
                "orthogonal polynomials or centred data, or add a small penalty."
            )
        case "mismatch":
            return (
                f"The solver converged, but {verdict.detail}. If large terms cancel there, centre "
                "the data or cancel them by hand."
            )
    reached = (
        f"The estimated relative error is {verdict.residual:.1e}, against tol={options.tol:g}."
    )
    if verdict.residual <= options.tol:
        reached += " But no multipliers confirm that estimate."
    switch = "" if options.solver == "auto" else " Try solver='auto' or warm_start=False."
    if status != "user_limit":
        shown = f" Along the way, {verdict.detail}." if verdict.detail else ""
        return (
            f"The solver can make no more progress. {reached}{shown}{switch} No cause was shown. "
            "It may help to remove redundant constraints, to leave the constraints some room, to "
            "centre the data, to add a small penalty or a bound, or to loosen tol."
        )
    if budget.is_stopped:
        return f"The solve was stopped early. {reached} Solve again to go on."
    limit = "max_iters" if budget.iterations >= options.max_iters else "time_limit"
    return (
        f"The solve reached {limit}={getattr(options, limit)}. {reached} The best point is in the "
        f"variables: solve again to go on, or raise {limit}.{switch}"
    )
