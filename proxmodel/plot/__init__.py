"""Matplotlib figures of models and solvers.

Each function but the interactive `stepper` draws on `ax`, or on a new figure, and returns the axes.
None changes a variable's value, a dual or a status. Matplotlib is imported on the first call.
"""

from proxmodel.plot.curves import path, prox, validation
from proxmodel.plot.runs import convergence, iterates, metric
from proxmodel.plot.stepping import stepper
from proxmodel.plot.structure import graph

__all__ = ["convergence", "graph", "iterates", "metric", "path", "prox", "stepper", "validation"]
