"""The public atoms. A new one is a file, and its name here."""

from proxmodel.atoms.cummax import cummax
from proxmodel.atoms.custom import ProxAtom, SmoothAtom, check_atom
from proxmodel.atoms.entropy import entr, kl_div, rel_entr
from proxmodel.atoms.exp_cone import ExpCone, RelEntrConeQuad
from proxmodel.atoms.exponential import exp, log, log1p, log_sum_exp, logistic
from proxmodel.atoms.geo_mean import geo_mean, inv_prod
from proxmodel.atoms.groups import group_norm
from proxmodel.atoms.huber import huber
from proxmodel.atoms.indicators import box, consensus, indicator, nonneg, simplex
from proxmodel.atoms.lambda_sum import lambda_sum_largest, lambda_sum_smallest
from proxmodel.atoms.learning import elastic_net, logistic_loss
from proxmodel.atoms.log_normcdf import log_normcdf
from proxmodel.atoms.loggamma import loggamma
from proxmodel.atoms.matrix_frac import matrix_frac
from proxmodel.atoms.norms import mixed_norm, norm, norm1, norm2, norm_inf, pnorm
from proxmodel.atoms.operator_entropy import OpRelEntrConeQuad
from proxmodel.atoms.order import Max as max
from proxmodel.atoms.order import Min as min
from proxmodel.atoms.order import dotsort, sum_largest, sum_smallest
from proxmodel.atoms.piecewise import Abs as abs
from proxmodel.atoms.piecewise import maximum, minimum, neg, pos, scalene
from proxmodel.atoms.pnorm import harmonic_mean
from proxmodel.atoms.pow_cone import PowCone3D, PowConeND
from proxmodel.atoms.power import inv_pos, power, sqrt, square, sum_squares
from proxmodel.atoms.quadratic import psd_wrap, quad_form, quad_over_lin, quadratic
from proxmodel.atoms.quantum import quantum_cond_entr, quantum_rel_entr
from proxmodel.atoms.signs import PSD, NonNeg, NonPos, Zero
from proxmodel.atoms.soc import SOC
from proxmodel.atoms.spectral import lambda_max, lambda_min, log_det, normNuc, sigma_max
from proxmodel.atoms.spread import cvar, ptp, std, var
from proxmodel.atoms.tr_inv import tr_inv
from proxmodel.atoms.variation import graph_tv, tv
from proxmodel.atoms.von_neumann import von_neumann_entr
from proxmodel.atoms.xexp import xexp

__all__ = [
    "PSD",
    "SOC",
    "ExpCone",
    "NonNeg",
    "NonPos",
    "OpRelEntrConeQuad",
    "PowCone3D",
    "PowConeND",
    "ProxAtom",
    "RelEntrConeQuad",
    "SmoothAtom",
    "Zero",
    "abs",
    "box",
    "check_atom",
    "consensus",
    "cummax",
    "cvar",
    "dotsort",
    "elastic_net",
    "entr",
    "exp",
    "geo_mean",
    "graph_tv",
    "group_norm",
    "harmonic_mean",
    "huber",
    "indicator",
    "inv_pos",
    "inv_prod",
    "kl_div",
    "lambda_max",
    "lambda_min",
    "lambda_sum_largest",
    "lambda_sum_smallest",
    "log",
    "log1p",
    "log_det",
    "log_normcdf",
    "log_sum_exp",
    "loggamma",
    "logistic",
    "logistic_loss",
    "matrix_frac",
    "max",
    "maximum",
    "min",
    "minimum",
    "mixed_norm",
    "neg",
    "nonneg",
    "norm",
    "norm1",
    "norm2",
    "normNuc",
    "norm_inf",
    "pnorm",
    "pos",
    "power",
    "psd_wrap",
    "ptp",
    "quad_form",
    "quad_over_lin",
    "quadratic",
    "quantum_cond_entr",
    "quantum_rel_entr",
    "rel_entr",
    "scalene",
    "sigma_max",
    "simplex",
    "sqrt",
    "square",
    "std",
    "sum_largest",
    "sum_smallest",
    "sum_squares",
    "tr_inv",
    "tv",
    "var",
    "von_neumann_entr",
    "xexp",
]
