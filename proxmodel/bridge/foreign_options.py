"""Tell the arguments that a CVXPY program gives to `solve` from misspellings of our own."""

from __future__ import annotations

from collections.abc import Mapping
from difflib import get_close_matches
from typing import Any

from proxmodel.bridge.solver_names import CVXPY_SOLVERS
from proxmodel.errors import DataError, UnsupportedError

OURS = (
    *("solver", "tol", "max_iters", "time_limit", "warm_start", "verbose", "callback"),
    *("mu", "memory", "beta"),
)
# These steer CVXPY's compiler or its printing, and change no answer.
_WITHOUT_EFFECT = (
    *("requires_grad", "enforce_dpp", "ignore_dpp", "canon_backend", "use_quad_obj"),
    *("bibtex", "solver_verbose"),
)
_GRAMMARS = {"gp": "a geometric", "qcp": "a quasiconvex", "nlp": "a nonlinear"}

# A program that names no solver may still pass the options of one that CVXPY chooses by default.
_DEFAULT_SOLVERS = {
    "CLARABEL": """
        accept_unknown chordal_decomposition_compact chordal_decomposition_complete_dual
        chordal_decomposition_enable chordal_decomposition_merge_method direct_kkt_solver
        direct_solve_method dynamic_regularization_delta dynamic_regularization_enable
        dynamic_regularization_eps equilibrate_enable equilibrate_max_iter equilibrate_max_scaling
        equilibrate_min_scaling input_sparse_dropzeros iterative_refinement_abstol
        iterative_refinement_enable iterative_refinement_max_iter iterative_refinement_reltol
        iterative_refinement_stop_ratio linesearch_backtrack_step max_iter max_step_fraction
        max_threads min_switch_step_length min_terminate_step_length pardiso_iparm pardiso_verbose
        presolve_enable reduced_tol_feas reduced_tol_gap_abs reduced_tol_gap_rel
        reduced_tol_infeas_abs reduced_tol_infeas_rel reduced_tol_ktratio
        static_regularization_constant static_regularization_enable
        static_regularization_proportional tol_feas tol_gap_abs tol_gap_rel tol_infeas_abs
        tol_infeas_rel tol_ktratio
    """,
    "OSQP": """
        adaptive_rho adaptive_rho_fraction adaptive_rho_interval adaptive_rho_tolerance algebra
        alpha cg_max_iter cg_precond cg_tol_fraction cg_tol_reduction check_dualgap
        check_termination delta device eps_abs eps_dual_inf eps_prim_inf eps_rel linsys_solver
        max_iter polish polish_refine_iter polishing rho rho_is_vec scaled_termination scaling
        sigma solver_type warm_starting
    """,
    "SCS": """
        acceleration_interval acceleration_lookback acceleration_regularization
        acceleration_relaxation acceleration_type_1
        adaptive_diag_scale adaptive_scale alpha cudss eps eps_abs eps_infeas eps_rel gpu
        linear_solver log_csv_filename mkl normalize rho_x scale time_limit_secs
        use_indirect write_data_filename
    """,
    "ECOS": "abstol abstol_inacc feastol feastol_inacc reltol reltol_inacc",
}
_WELL_KNOWN = {"solver_path", *" ".join(_DEFAULT_SOLVERS.values()).split()}
# The other solvers take hundreds of names, so any will do that is not nearly one of ours, or is
# one of these.
_LOOKALIKES = {"atol", "rtol", "maxiter", "maxiters", "timelimit"}
_FOR_TOL = ("eps", "tolerance")
_RESEMBLANCE = 0.8  # by difflib's ratio: about one slip in a short name, or two in a long one

# For these solvers `max_iters` is their own option. It counts their steps, which are not like ours.
COUNT_THEIR_OWN_STEPS = ("SCS", "ECOS", "ECOS_BB", "CVXOPT", "DIFFCP", "QOCO")


def cvxpy_solver(solver: Any) -> str | None:
    """The name of CVXPY's solver, given as a name in any case or as an object; None if not one."""
    if isinstance(solver, str):
        return solver.upper() if solver.upper() in CVXPY_SOLVERS else None
    is_theirs = any(cls.__module__.startswith("cvxpy.") for cls in type(solver).__mro__)
    return str(solver.name()) if is_theirs and hasattr(solver, "solve_via_data") else None


def refuse_other_grammars(options: Mapping[str, Any]) -> None:
    """Raise an error if the options ask for a kind of program that is not convex as written."""
    for name, kind in _GRAMMARS.items():
        if options.get(name):
            raise UnsupportedError(
                f"{name}=True asks for {kind} program. proxmodel solves only models that are "
                "convex as written; CVXPY has the rest."
            )


def _misspelled(name: str) -> str | None:
    """The option of ours that the name is a slip for. A longer word, as kktsolver, is no slip."""
    if name in _FOR_TOL:
        return "tol"
    as_long = [option for option in OURS if abs(len(option) - len(name)) <= 2]
    return next(iter(get_close_matches(name, as_long, 1, _RESEMBLANCE)), None)


def ignored_options(solver: str | None, options: Mapping[str, Any], is_ours: bool) -> list[str]:
    """The options that are meant for CVXPY's `solver`. Any that is nobody's raises an error.

    `options` holds none of ours. `is_ours` says that a method of proxmodel's was chosen by name.
    """
    refuse_other_grammars(options)
    ignored = []
    for name, value in options.items():
        if name in _WITHOUT_EFFECT or name in _GRAMMARS:
            continue
        if name == "method" and value in (None, "proxmodel"):
            continue
        meant = _misspelled(name)
        if solver is None:
            is_foreign = name in _WELL_KNOWN and not (meant or is_ours)
        elif solver in _DEFAULT_SOLVERS:
            is_foreign = name in _WELL_KNOWN
        else:
            is_foreign = name in _WELL_KNOWN or name in _LOOKALIKES or not meant
        if not is_foreign:
            guess = f" Did you mean {meant}?" if meant else ""
            raise DataError(
                f"solve has no option {name!r}.{guess} It takes {', '.join(OURS[:-1])} and "
                f"{OURS[-1]}."
            )
        ignored.append(name)
    return ignored
