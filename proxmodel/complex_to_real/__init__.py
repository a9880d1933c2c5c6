"""The one rewrite of a complex model to a real one. Nothing below it knows of complex numbers.

model.py    the walk over the objective and the constraints, and the way back for duals
leaves.py   real variables and parameters that read and write the complex ones' values
affine.py   sums, products and moves of pairs
rounding.py the rows of complex equations that say nothing
prox.py     `prox` of a complex expression

An atom that takes complex arguments has its own rule, `of_pairs`.
"""

from proxmodel.complex_to_real.model import RealModel

__all__ = ["RealModel"]
