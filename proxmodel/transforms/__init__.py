"""Atoms that are made from a whole expression or model, by way of its cone form."""

from proxmodel.atoms.exports import indicator  # CVXPY has it here
from proxmodel.transforms.partial import partial_optimize
from proxmodel.transforms.perspectives import perspective
from proxmodel.transforms.support import suppfunc

__all__ = ["indicator", "partial_optimize", "perspective", "suppfunc"]
