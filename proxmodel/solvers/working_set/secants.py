"""Bring a Gram matrix that is out of date nearer to the Hessian, by the gradients seen since."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from proxmodel.linops import Array
from proxmodel.objective.smooth import Point

_MEMORY = 4  # steps
_PLAUSIBLE = 5.0  # a curvature further off than this factor is rounding, or a kink


class Secants:
    """The last few points and gradients."""

    def __init__(self) -> None:
        self._seen: list[tuple[Array, Array]] = []

    def note(self, point: Point, is_fresh: bool) -> None:
        """Add a point. A fresh Gram matrix knows more than the steps before it."""
        self._seen = [*([] if is_fresh else self._seen[-_MEMORY:]), (point.x, point.gradient)]

    def correct(self, gram: Array, entries: Array) -> None:
        """The BFGS update H ← H + yyᵀ/sᵀy − HssᵀH/sᵀHs, in place, for each step on the entries."""
        for (before, old), (after, new) in pairwise(self._seen):
            s, y = after[entries] - before[entries], new[entries] - old[entries]
            if not 0 < np.count_nonzero(s) == np.count_nonzero(after != before):
                continue
            s, y = s / np.abs(s).max(), y / np.abs(s).max()
            image = gram @ s.astype(gram.dtype)
            met, expected = float(s @ y), float(s @ image)
            if expected / _PLAUSIBLE < met < _PLAUSIBLE * expected:
                roots = np.array([y / met**0.5, image / expected**0.5], gram.dtype)
                gram += (roots.T * np.array([1, -1], gram.dtype)) @ roots
