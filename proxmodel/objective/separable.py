"""The block-separable part g(x) = Σ gⱼ(x_Bⱼ). By the separability lemma its prox is blockwise."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from proxmodel.composite import Block, Face, Function, KernelForm, Window
from proxmodel.linops import Array, Implicit, Symmetric
from proxmodel.objective.smooth import Point
from proxmodel.pools import Pooled, Pools, pools_of


class Separable:
    """g, as functions on disjoint entries. It is zero on the entries that no block has."""

    _part: tuple[Array, Separable] | None = None  # the last restriction, and its entries

    def __init__(self, size: int, blocks: Sequence[Block]) -> None:
        self.size, self.blocks = size, blocks
        self.has_faces, self.can_rest = True, False
        for block in blocks:
            self.has_faces &= block.function.has_faces
            self.can_rest |= _can_rest(block.function)
        # The usual g is one function of all of x, and then needs no indexing.
        self._whole: Function | None = None
        if (
            len(blocks) == 1
            and blocks[0].function.size == size
            and isinstance(blocks[0].where, slice)
        ):
            self._whole = blocks[0].function

    @cached_property
    def is_entrywise(self) -> bool:
        """Whether each entry is a block of its own."""
        return all(block.function.labels is None for block in self.blocks)

    @property
    def minimum(self) -> float:
        """A lower bound on g."""
        return sum([block.function.minimum for block in self.blocks])

    def value(self, x: Array) -> float:
        """g(x), for x in its domain."""
        if self._whole is not None:
            return self._whole.value(x)
        return sum([block.function.value(x[block.where]) for block in self.blocks])

    def value_at(self, point: Point) -> float:
        """g at the point, worked out once."""
        known = point.facts_of(self)
        if "value" not in known:
            known["value"] = self.value(point.x)
        return known["value"]

    def violation_at(self, point: Point) -> Array:
        """`violation` under the force −∇f, worked out once. If no entry can rest, it is 1."""
        known = point.facts_of(self)
        if "violation" not in known:
            known["violation"] = (
                self.violation(point.x, -point.gradient) if self.can_rest else np.ones(self.size)
            )
        return known["violation"]

    def prox(self, v: Array, metric: Array) -> Array:
        """argmin g(x) + ½‖x − v‖²_U, for U = diag(metric) that `tie` leaves unchanged."""
        if self._whole is not None:
            return self._whole.prox(v, metric)
        x = v.copy()
        for block in self.blocks:
            x[block.where] = block.function.prox(v[block.where], metric[block.where])
        return x

    @cached_property
    def domain(self) -> Separable:
        """The indicator of dom g."""
        sets = [(s, b) for b in self.blocks if (s := b.function.domain()) is not None]
        return Separable(self.size, [b if s is b.function else Block(s, b.index) for s, b in sets])

    @cached_property
    def ties(self) -> Array | None:
        """Labels of the entries that must share one metric value; None if any metric will do."""
        ties, tied = np.arange(self.size), False
        for block in self.blocks:
            if (labels := block.function.ties) is not None:
                leader = np.empty(labels.max() + 1, np.intp)
                leader[labels] = block.index
                ties[block.index], tied = leader[labels], True
        return ties if tied else None

    def tie(self, metric: Array) -> Array:
        """The nearest metric in which the prox is exact."""
        return metric if self.ties is None else average_within(metric, self.ties)

    def level_groups(self, metric: Array) -> Array:
        """One value on each group of a norm where that changes little, for the quicker prox."""
        form = self.kernel_form
        if form is None or len(form.weight) == 0:
            return metric
        level = np.where(form.labels < 0, metric, average_within(metric, form.labels + 1))
        return level if (level < 3 * metric).all() and (metric < 3 * level).all() else metric

    def violation(self, x: Array, force: Array) -> Array:
        """For each entry, the distance from `force` to ∂g(x); 1 on a block that cannot tell."""
        if self._whole is not None and self.can_rest:
            return self._whole.violation(x, force)
        scores = np.abs(force)
        for block in self.blocks:
            function, at = block.function, block.where
            scores[at] = function.violation(x[at], force[at]) if _can_rest(function) else 1.0
        return scores

    def free(self, x: Array) -> Array:
        """A new mask of the entries that rest on nothing."""
        if self._whole is not None and self.can_rest:
            return self._whole.free(x)
        free = np.ones(self.size, bool)
        for block in self.blocks:
            if _can_rest(block.function):
                free[block.where] = block.function.free(x[block.where])
        return free

    def restrict(self, entries: Array, x: Array) -> Separable:
        """g as a function of the sorted `entries`, with the others resting where they are in x."""
        if len(entries) == self.size:
            return self
        if self._part is not None and self._part[0] is entries:
            return self._part[1]
        part = self._restricted(entries, x)
        # In these, x plays no part.
        if self.is_entrywise or (self.has_faces and part.kernel_form is not None):
            self._part = entries, part
        return part

    def _restricted(self, entries: Array, x: Array) -> Separable:
        if self._whole is not None:
            part = Window(self._whole.restrict(entries, x), 0)
            return Separable(len(entries), [part])
        blocks, position = list[Block](), None
        for block in self.blocks:
            if isinstance(span := block.where, slice):
                first, stop = entries.searchsorted([span.start, span.stop]).tolist()
                function = block.function
                if 0 < stop - first < function.size:
                    function = function.restrict(entries[first:stop] - span.start, x[span])
                blocks += [Window(function, first)] if first < stop else []
                continue
            if position is None:
                position = np.full(self.size, -1)
                position[entries] = np.arange(len(entries))
            index = position[block.where]
            kept = np.flatnonzero(index >= 0)
            if len(kept) == len(index):
                blocks.append(Block(block.function, index))
            elif len(kept):
                blocks.append(Block(block.function.restrict(kept, x[block.where]), index[kept]))
        return Separable(len(entries), blocks)

    def face(self, x: Array) -> Face:
        """The smooth piece of g that x lies on."""
        if self._whole is not None:
            return self._whole.face(x)
        free, gradient = np.ones(self.size, bool), np.zeros(self.size)
        lower, upper = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        hessians, normals = [], []
        for block in self.blocks:
            index = block.index
            face = block.function.face(x[index])
            free[index], gradient[index], lower[index], upper[index] = face[:4]
            if face.hessian is not None:
                hessians.append((face.hessian, index))
            if face.normals is not None:
                normals.append(np.zeros((len(face.normals), self.size)))
                normals[-1][:, index] = face.normals
        hessian = _BlockDiagonal(self.size, hessians) if hessians else None
        return Face(free, gradient, lower, upper, hessian, np.vstack(normals) if normals else None)

    def pools(self, x: Array) -> Pools | None:
        """The linear piece of g that x lies on, if each block has pools or is entrywise."""
        if self._whole is not None:
            return pools_of(self._whole, x)
        far, count = np.full(self.size, np.inf), 0
        whole = Pools.apart(Face(np.ones(self.size, bool), np.zeros(self.size), -far, far))
        whole.labels[:], pairs = -1, [np.zeros((2, 0), np.intp)]
        for block in self.blocks:
            if (own := pools_of(block.function, x[block.where])) is None:
                return None
            for array, part in zip(whole.face[:4], own.face[:4], strict=True):
                array[block.where] = part
            whole.labels[block.where], whole.signs[block.where] = own.labels + count, own.signs
            pairs.append(np.array([own.above, own.below]) + count)
            count += own.labels.max() + 1
        rest = whole.labels < 0
        whole.labels[rest] = count + np.arange(rest.sum())
        above, below = np.hstack(pairs)
        return whole._replace(above=above, below=below)

    @cached_property
    def kernel_form(self) -> KernelForm | None:
        """g as arrays for the compiled inner loop, if every block has that form."""
        if self._whole is not None:
            return self._whole.kernel_form()
        table, labels, weights = np.zeros((5, self.size)), np.full(self.size, -1), np.zeros(0)
        table[3], table[4] = -np.inf, np.inf
        for block in self.blocks:
            if (form := block.function.kernel_form()) is None:
                return None
            table[:, block.where] = form[:5]
            if len(form.weight):
                labels[block.where] = np.where(form.labels < 0, -1, form.labels + len(weights))
                weights = np.append(weights, form.weight)
        return KernelForm._make([*table, labels, weights])


def _can_rest(function: Function) -> bool:
    """Whether it knows which entries rest, so that a working set can leave those out."""
    return function.has_faces or (isinstance(function, Pooled) and function.can_rest)


def average_within(values: Array, labels: Array) -> Array:
    """Each value replaced by the mean over the entries that share its label."""
    return np.bincount(labels, values)[labels] / np.bincount(labels)[labels]


class _BlockDiagonal(Implicit):
    """Symmetric matrices on disjoint entries."""

    def __init__(self, size: int, parts: list[tuple[Symmetric, Array]]) -> None:
        self.size, self.parts = size, parts

    def apply(self, v: Array) -> Array:
        out = np.zeros(self.size)
        for part, index in self.parts:
            out[index] = part.apply(v[index])
        return out

    def diagonal(self) -> Array:
        out = np.zeros(self.size)
        for part, index in self.parts:
            out[index] = part.diagonal()
        return out

    def block(self, index: Array) -> Array:
        out = np.zeros((len(index), len(index)))
        for part, entries in self.parts:
            _, here, there = np.intersect1d(index, entries, return_indices=True)
            out[np.ix_(here, here)] = part.block(there)
        return out
