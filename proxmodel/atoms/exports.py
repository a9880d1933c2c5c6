"""The public atoms. A new one is a file, and its name here."""

from proxmodel.atoms.custom import ProxAtom, SmoothAtom, check_atom
from proxmodel.atoms.entropy import entr, kl_div, rel_entr
from proxmodel.atoms.exponential import exp, log, log1p, log_sum_exp, logistic
from proxmodel.atoms.groups import group_norm
from proxmodel.atoms.huber import huber
from proxmodel.atoms.indicators import box, consensus, indicator, nonneg, simplex
from proxmodel.atoms.learning import elastic_net, logistic_loss
from proxmodel.atoms.norms import mixed_norm, norm, norm1, norm2, norm_inf, pnorm
from proxmodel.atoms.order import Max as max
from proxmodel.atoms.order import Min as min
from proxmodel.atoms.order import dotsort, sum_largest, sum_smallest
from proxmodel.atoms.piecewise import Abs as abs
from proxmodel.atoms.piecewise import maximum, minimum, neg, pos, scalene
from proxmodel.atoms.power import inv_pos, power, sqrt, square, sum_squares
from proxmodel.atoms.quadratic import psd_wrap, quad_form, quad_over_lin, quadratic
from proxmodel.atoms.spectral import lambda_max, lambda_min, log_det, normNuc, sigma_max
from proxmodel.atoms.variation import graph_tv, tv

__all__ = [
    "ProxAtom",
    "SmoothAtom",
    "abs",
    "box",
    "check_atom",
    "consensus",
    "dotsort",
    "elastic_net",
    "entr",
    "exp",
    "graph_tv",
    "group_norm",
    "huber",
    "indicator",
    "inv_pos",
    "kl_div",
    "lambda_max",
    "lambda_min",
    "log",
    "log1p",
    "log_det",
    "log_sum_exp",
    "logistic",
    "logistic_loss",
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
    "quad_form",
    "quad_over_lin",
    "quadratic",
    "rel_entr",
    "scalene",
    "sigma_max",
    "simplex",
    "sqrt",
    "square",
    "sum_largest",
    "sum_smallest",
    "sum_squares",
    "tv",
]
