"""When a Gram matrix is worth forming, by counts of work."""

from __future__ import annotations

from proxmodel import linops
from proxmodel.linalg.gram import MAX_COPIED
from proxmodel.linops import Array, LinOp

_DEAR_GRAM = 2e7  # multiplications in a dense Gram matrix that take about as long as a round
_SWEEP_GAIN = 4  # gradient steps that one coordinate sweep is worth
MAX_PIVOTED = 1500  # free entries; with more, a pivot costs as much as several gradient steps


def is_dense(operator: LinOp) -> bool:
    """Whether its columns are better held as dense vectors."""
    rows, width = operator.shape
    return operator.entries > 0.25 * rows * width or rows * width <= linops.SMALL


def is_dear(operator: LinOp, entries: Array) -> bool:
    """Whether a new Gram matrix costs more than the rounds that it would save."""
    rows = operator.shape[0]
    if is_dense(operator):
        return rows * len(entries) ** 2 > _DEAR_GRAM
    return operator.nonzeros_in(entries) ** 2 / rows > 8 * operator.cost + 150 * rows


def dense_gram_pays(operator: LinOp, size: int, steps: int) -> bool:
    """Whether the columns may be copied, or else a pass over them beats `steps` pairs of products.

    Products with so much data wait for memory, and get through some 70 times less arithmetic.
    """
    rows = operator.shape[0]
    if rows * size <= MAX_COPIED:
        return True
    has_bands = operator.band(slice(0, 1)) is not None
    return has_bands and rows * size**2 <= 70 * max(steps, 30) * operator.cost


def sparse_gram_pays(operator: LinOp, entries: Array, steps: int, can_sweep: bool) -> bool:
    """Whether forming the Gram matrix and stepping with it beats `steps` pairs of products.

    Sweeps need fewer, which counts against a matrix that is dear to form and too large for pivots.
    """
    nonzeros, size = operator.nonzeros_in(entries), len(entries)
    pairs = nonzeros * (nonzeros / operator.shape[0] + 1)
    suits_sweeps = can_sweep and size > MAX_PIVOTED and is_dear(operator, entries)
    passes = steps / _SWEEP_GAIN if suits_sweeps else steps
    return pairs + size**2 * (4 + steps / 12) < passes * (2 * nonzeros + 50_000)
