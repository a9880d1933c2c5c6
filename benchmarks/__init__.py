"""Times proxmodel against specialised solvers and CVXPY; see `python -m benchmarks --help`."""
