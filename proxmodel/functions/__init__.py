"""The numerical functions behind the atoms: values, gradients, proxes and conjugates."""

from proxmodel.functions.budget import Budget
from proxmodel.functions.calculus import Affine, Conjugate, Regularized, Scaled, Tilted
from proxmodel.functions.chain import Chain
from proxmodel.functions.composed import Composed
from proxmodel.functions.consensus import Consensus
from proxmodel.functions.epigraph import epigraph
from proxmodel.functions.euclidean import Ball, GroupNorm
from proxmodel.functions.exponential import Exp, Logistic, LogSumExp
from proxmodel.functions.fused import Fused, SparseGroupNorm
from proxmodel.functions.l1 import L1
from proxmodel.functions.logarithmic import NegEntropy, NegLog
from proxmodel.functions.order import L1Ball, MaxAbs, SortedSum, SumLargest
from proxmodel.functions.perspective import QuadOverLin, RelativeEntropy
from proxmodel.functions.piecewise import Piecewise
from proxmodel.functions.power import Power
from proxmodel.functions.power_mean import PowerMean
from proxmodel.functions.quadratic import Quadratic, Squares, SumSquares
from proxmodel.functions.spectral import (
    LargestEigenvalue,
    NegLogDet,
    NuclearNorm,
    SemidefiniteCone,
    SpectralBall,
    SpectralNorm,
)

__all__ = [
    "L1",
    "Affine",
    "Ball",
    "Budget",
    "Chain",
    "Composed",
    "Conjugate",
    "Consensus",
    "Exp",
    "Fused",
    "GroupNorm",
    "L1Ball",
    "LargestEigenvalue",
    "LogSumExp",
    "Logistic",
    "MaxAbs",
    "NegEntropy",
    "NegLog",
    "NegLogDet",
    "NuclearNorm",
    "Piecewise",
    "Power",
    "PowerMean",
    "QuadOverLin",
    "Quadratic",
    "Regularized",
    "RelativeEntropy",
    "Scaled",
    "SemidefiniteCone",
    "SortedSum",
    "SparseGroupNorm",
    "SpectralBall",
    "SpectralNorm",
    "Squares",
    "SumLargest",
    "SumSquares",
    "Tilted",
    "epigraph",
]
