"""CVXPY's constants for its solvers and compilers, so that a program which names one runs here."""

CBC, CLARABEL, COPT, COSMO, CPLEX = "CBC", "CLARABEL", "COPT", "COSMO", "CPLEX"
CUCLARABEL, CUOPT, CVXOPT, DAQP, DIFFCP = "CUCLARABEL", "CUOPT", "CVXOPT", "DAQP", "DIFFCP"
ECOS, ECOS_BB, GLOP, GLPK, GLPK_MI = "ECOS", "ECOS_BB", "GLOP", "GLPK", "GLPK_MI"
GUROBI, HIGHS, IPOPT, KNITRO, MOREAU = "GUROBI", "HIGHS", "IPOPT", "KNITRO", "MOREAU"
MOSEK, MPAX, NAG, OSQP, PDCS, PDLP = "MOSEK", "MPAX", "NAG", "OSQP", "PDCS", "PDLP"
PIQP, PROXQP, QOCO, QPALM, SCIP, SCIPY = "PIQP", "PROXQP", "QOCO", "QPALM", "SCIP", "SCIPY"
SCS, SDPA, UNO, XPRESS = "SCS", "SDPA", "UNO", "XPRESS"
CVXPY_SOLVERS = tuple(name for name in dir() if name.isupper())

COO_CANON_BACKEND, CPP_CANON_BACKEND = "COO", "CPP"
RUST_CANON_BACKEND, SCIPY_CANON_BACKEND = "RUST", "SCIPY"
ROBUST_KKTSOLVER = "robust"

__all__ = [name for name in dir() if name.isupper() and name != "CVXPY_SOLVERS"]
