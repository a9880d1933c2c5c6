"""Faces on which entries move in pools, as those of a sorted ℓ1 norm or a total variation do."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from proxmodel.composite import Face, Function
from proxmodel.linops import Array


class Pools(NamedTuple):
    """A linear piece of a function. Entries with one label share the value t = sign · z."""

    face: Face  # a pool moves if all its entries are free; only its total slope counts
    labels: Array  # 0, 1, …
    signs: Array
    above: Array  # the piece holds while t[above] ≥ t[below], pair by pair
    below: Array

    @classmethod
    def apart(cls, face: Face) -> Pools:
        """Each entry of a face in a pool of its own."""
        size, no_pairs = len(face.free), np.zeros(0, np.intp)
        return cls(face, np.arange(size), np.ones(size), no_pairs, no_pairs)


class Pooled(Function):
    """A function whose faces are pools."""

    can_rest = False  # has `violation`, `free` and `restrict`, for a working set

    def pools(self, z: Array) -> Pools | None:
        """The piece that z lies on; None if it is not of this form."""
        raise NotImplementedError


def pools_of(function: Function, z: Array) -> Pools | None:
    """The same for any function."""
    if isinstance(function, Pooled):
        return function.pools(z)
    return Pools.apart(function.face(z)) if function.has_faces and function.labels is None else None
