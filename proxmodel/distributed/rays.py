"""Rays along which nothing rises and some rows keep falling, so that no optimum is attained.

The solvers' own test needs every row. These are its pieces that add up over chunks.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from proxmodel.certify.tolerances import DESCENT, OUTWARD
from proxmodel.composite import Composite, Term
from proxmodel.distributed.engine import Answer
from proxmodel.linalg.gram import congruence
from proxmodel.linops import Array, Diagonal

_STILL = 1e-7  # a row that moves by less than this share of its terms does not move
_NULL = 1e-12  # an eigenvalue of a Gram matrix with a unit diagonal that only rounding made


def fading(term: Term, argument: Array) -> Array:
    """Mask of the rows that are far out on a tail that falls for ever."""
    mask = term.function.fading(argument)
    return np.zeros(len(argument), bool) if mask is None else mask


def movable_entries(problem: Composite, x: Array) -> Array:
    """Mask of the entries that g lets grow in proportion, at no cost."""
    movable = np.ones(problem.size, bool)
    for block in problem.blocks:
        far, z = block.function.recession(), x[block.index]
        held = np.ones(len(z), bool)
        if far is not None:
            held = far.values(z) > 0
            held = held if far.labels is None else held[far.labels]
            if (domain := far.domain()) is not None:
                held = (
                    held
                    | (z == 0)
                    | (np.abs(domain.prox(z, np.ones(len(z))) - z) > _STILL * abs(z))
                )
        movable[block.index[held]] = False
    return movable


def steady_gram(terms: Sequence[Term], x: Array, index: Array) -> Array:
    """The Gram matrix, on the columns `index`, of the rows that are not fading."""
    gram = np.zeros((len(index), len(index)))
    for term in terms:
        weights = 1.0 - fading(term, term.argument(x))
        gram += congruence(term.operator.columns(index), Diagonal(weights))
    return gram


def null_part(gram: Array, x: Array) -> Array:
    """The part of x that moves none of the rows with this Gram matrix."""
    norms = np.sqrt(gram.diagonal())
    norms = np.where(norms > 0, norms, 1.0)
    values, vectors = np.linalg.eigh(gram / np.outer(norms, norms))
    null = vectors[:, values <= _NULL * max(values[-1], 1.0)]
    d = null @ (null.T @ (norms * x)) / norms
    return np.where(np.abs(d) > DESCENT * np.abs(x), d, 0.0)


def far_along(terms: Sequence[Term], x: Array, d: Array) -> Answer:
    """The terms' slope far along x + td, the size of its parts, and the rows that keep falling."""
    slope, size, falling = 0.0, 0.0, 0
    for term in terms:
        function, z, image = term.function, term.argument(x), term.operator.matvec(d)
        noise = _STILL * np.sqrt(term.operator.row_squares(d * d))
        image = np.where(np.abs(image) > noise, image, 0.0)
        if not image.any():
            continue
        far = function.recession()
        domain = None if far is None else far.domain()
        inside = image if domain is None else domain.prox(image, np.ones(len(z)))
        if far is None or (np.abs(inside - image) > noise).any():
            return {"slope": np.inf, "size": 0.0, "falling": 0}
        values = far.values(inside)
        slope, size = slope + values.sum(), size + np.abs(values).sum()
        if function.is_smooth and function.labels is not None:  # only differences in a block count
            top = np.full(function.labels.max() + 1, -np.inf)
            np.maximum.at(top, function.labels, image)
            image = image - top[function.labels]
        falling += int(np.count_nonzero(fading(term, z) & (np.abs(image) > OUTWARD * np.abs(z))))
    return {"slope": slope, "size": size, "falling": falling}
