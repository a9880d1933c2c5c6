"""The recession function F∞(d) = lim F(x + td)/t: the slope of the objective far along d."""

from __future__ import annotations

import numpy as np

from proxmodel import linops
from proxmodel.composite import Composite, Function, Term
from proxmodel.linops import Array


def recession_terms(problem: Composite) -> list[Term] | None:
    """F∞(d) − cᵀd as terms in d; None if some function does not know its own."""
    terms = []
    for term in problem.terms:
        function, operator = term.function, term.operator
        if (recession := function.recession()) is None:
            return None
        if (rows := function.recession_rows()) is not None:
            operator = linops.compose(rows, operator)
        terms.append(Term(recession, operator, np.zeros(function.size)))
    return terms


def steepness(function: Function) -> Array:
    """For each row of a penalty that is not smooth, about the largest slope that it can have."""
    tail = None if function.is_smooth or function.is_indicator else function.recession()
    if tail is None:
        return np.zeros(function.size)
    up, down = (np.abs(tail.values(np.full(tail.size, sign))) for sign in (1.0, -1.0))
    slopes, labels = np.nan_to_num(np.maximum(up, down), posinf=0.0), tail.labels
    return slopes if labels is None else (slopes / np.bincount(labels))[labels]
