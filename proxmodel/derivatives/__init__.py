"""How a solution moves with the parameters, from the optimality conditions.

A parameter can sit anywhere in a model, and the composite form no longer knows where. So the
conditions are written on the user's own graph:

    graph.py          the atoms and constraints, each as a function of one flat argument
    remote.py         a sum over the rows of Dask data, as one such atom
    lifted.py         the model solved again, so that each of them has a multiplier
    optimum.py        from those, an exact subgradient for each, and which are at a kink
    first_order.py    each atom replaced by its tangent, which leaves only sums and products
    sweep.py          the chain rule through those sums and products
    linearisation.py  that sweep, beside the curvature and kinks that the tangents left out
    system.py         the linearised conditions
    saddle.py         the two ways to solve them
    sensitivity.py    the derivative and its adjoint, from the parts above
    leaves.py         `gradient` and `delta`, in and out
"""

from proxmodel.derivatives.leaves import fill_deltas, fill_gradients
from proxmodel.derivatives.linearisation import Linearisation
from proxmodel.derivatives.sensitivity import Sensitivity

__all__ = ["Linearisation", "Sensitivity", "fill_deltas", "fill_gradients"]
