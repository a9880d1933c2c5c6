"""Atoms that are made from a whole expression or model, by way of its cone form."""

from proxmodel.transforms.partial import partial_optimize
from proxmodel.transforms.perspectives import perspective
from proxmodel.transforms.support import suppfunc

__all__ = ["partial_optimize", "perspective", "suppfunc"]
