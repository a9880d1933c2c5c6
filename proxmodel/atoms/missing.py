"""The names of CVXPY that proxmodel lacks, so that using one gets an error that says so."""

from __future__ import annotations

from typing import NoReturn

from proxmodel.errors import UnsupportedError

_FUNCTIONS = """
    CallbackParam ExpCone FiniteSet NonNeg NonPos PSD PowCone3D PowConeND SOC Zero ceil
    condition_number conj conv cummax cumprod cvar diff_pos dist_ratio einsum eye_minus_inv floor
    gen_lambda_max geo_mean gmatmul harmonic_mean hermitian_wrap imag inv_prod lambda_sum_largest
    lambda_sum_smallest length log_normcdf loggamma matrix_frac moveaxis one_minus_pos
    partial_trace partial_transpose permute_dims perspective pf_eigenvalue prod ptp
    quantum_cond_entr quantum_rel_entr real resolvent sign skew_symmetric_wrap std suppfunc
    swapaxes symmetric_wrap tr_inv var vec_to_upper_tri von_neumann_entr xexp
"""
_SOLVERS = """
    CBC CLARABEL COPT CPLEX CVXOPT DAQP ECOS ECOS_BB GLOP GLPK GLPK_MI GUROBI HIGHS MOSEK OSQP
    PDLP PIQP PROXQP QOCO SCIP SCIPY SCS XPRESS installed_solvers
"""


class MissingName(UnsupportedError, AttributeError):
    """A name of CVXPY's. It is an AttributeError, so that `hasattr` answers False."""


def refuse(name: str) -> NoReturn:
    """Raise the error for an attribute that the package does not have."""
    if name in _FUNCTIONS.split():
        raise MissingName(
            f"CVXPY's {name} is not supported by proxmodel. docs/atoms.md lists what is, "
            "and SmoothAtom or ProxAtom lets you add your own."
        )
    if name in _SOLVERS.split():
        raise MissingName(
            f"CVXPY's {name} is not supported: proxmodel calls no outside solver. "
            "Leave out the solver argument."
        )
    if name in ("SolverError", "SolverWarning", "error"):
        raise MissingName(
            f"CVXPY's {name} is not in proxmodel. A failed solve sets the status and warns, and "
            "every error is a ProxmodelError."
        )
    raise AttributeError(f"module 'proxmodel' has no attribute {name!r}")
