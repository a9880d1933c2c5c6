"""The language in which a function writes its cone form."""

from proxmodel.cones.builder import ConeBuilder, NoConeForm
from proxmodel.cones.linear import Linear

__all__ = ["ConeBuilder", "Linear", "NoConeForm"]
