"""Turn a solver's outcome into one of CVXPY's statuses, and a warning that says what to try."""

from __future__ import annotations

from proxmodel.solvers.monitor import Budget, Options, Outcome

_NEARLY = 1e-3  # a stall with a smaller residual than this is `optimal_inaccurate`


def status_and_advice(outcome: Outcome, options: Options, budget: Budget) -> tuple[str, str]:
    """The public status, and the text of its warning; empty for `optimal`."""
    reached = (
        f"The estimated relative error is {outcome.residual:.1e}, against tol={options.tol:g}."
    )
    if outcome.residual <= options.tol:
        reached += " But no duality gap confirms that estimate."
    switch = "" if options.solver == "auto" else " Try solver='auto' or warm_start=False."
    match outcome.status:
        case "optimal":
            return "optimal", ""
        case "infeasible":
            cause = outcome.advice or "a combination of the constraints contradicts itself"
            return "infeasible", f"The problem is infeasible: {cause}. Relax or drop a constraint."
        case "unbounded":
            return "unbounded", (
                "The problem is unbounded: the objective improves without limit along a feasible "
                "ray. Check the signs of the terms, or add a bound or a penalty."
            )
        case "unattained":
            return "optimal_inaccurate", (
                f"The optimum is not attained: the {outcome.advice or 'objective'} keeps "
                "falling as the variables grow, as when a classifier separates some of its data. "
                "The values are an arbitrary point on the way. Add a penalty or a bound."
            )
        case "dependent":
            return "optimal_inaccurate", (
                "Some columns are so nearly dependent that the objective can still fall, along a "
                "direction that rounding hides from the solver. Use a better basis, such as "
                "orthogonal polynomials or centred data, or add a small penalty."
            )
        case "mismatch":
            return "optimal_inaccurate", (
                f"The solver converged, but {outcome.advice}. Rounding probably swamps the "
                "answer: centre the data, or cancel large terms by hand."
            )
        case "interrupted":
            return "user_limit", f"The solve was stopped early. {reached} Solve again to go on."
        case "user_limit":
            is_count = budget.iterations >= options.max_iters
            limit = "max_iters" if is_count else "time_limit"
            return "user_limit", (
                f"The solve reached {limit}={getattr(options, limit)}. {reached} The best point "
                f"is in the variables: solve again to go on, or raise {limit}.{switch}"
            )
    return "optimal_inaccurate" if outcome.residual <= _NEARLY else "solver_error", (
        f"The solver can make no more progress. {reached}{switch} Nearly dependent columns or "
        "constraints, constraints that leave no interior or no point at all, and optima at "
        "infinity cause this: check the constraints, centre the data, add a small penalty or a "
        "bound, or loosen tol."
    )
