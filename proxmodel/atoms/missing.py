"""The names of CVXPY that proxmodel lacks, so that using one gets an error that says why."""

from __future__ import annotations

from typing import NoReturn

from proxmodel.errors import MissingName

_REASONS = {
    "cumprod diff_pos eye_minus_inv gmatmul one_minus_pos pf_eigenvalue prod resolvent": (
        "It is not convex, and belongs to geometric programs. Write the model in the logarithms "
        "of its variables, or use CVXPY with gp=True."
    ),
    "ceil condition_number dist_ratio floor gen_lambda_max length sign": (
        "It is only quasiconvex. Bisect on a Parameter that bounds it, or use CVXPY with qcp=True."
    ),
    "nlp": "Its atoms belong to nonlinear programs, which are not convex. Use CVXPY with nlp=True.",
    "FiniteSet logic": "It needs integer variables. Use CVXPY with a mixed-integer solver.",
    "CallbackParam": "Use a Parameter, and set its value before each solve.",
    "linearize": "Write the tangent with a Parameter for its slope.",
}


def refuse(name: str) -> NoReturn:
    """Raise the error for an attribute that the package does not have."""
    for names, reason in _REASONS.items():
        if name in names.split():
            raise MissingName(f"CVXPY's {name} is not supported by proxmodel. {reason}")
    raise AttributeError(f"module 'proxmodel' has no attribute {name!r}")
