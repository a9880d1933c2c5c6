"""Models into and out of CVXPY, which is imported only when one of these calls needs it."""
