"""Candidates for g: functions of plain entries of x, each tied to the rows that it came from."""

from __future__ import annotations

from copy import copy
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from proxmodel.canonicalize.rows import Bundle, Rows
from proxmodel.composite import Function
from proxmodel.functions import Budget, Chain, Consensus, Piecewise
from proxmodel.functions.chain import differences
from proxmodel.functions.partition import Partition
from proxmodel.linops import Array, LinOp


class Part:
    """function(x[index]). Its `blocks` are admitted to g or refused one by one, and may overlap.

    Where they do, the one with the lower label is preferred.
    """

    function: Function
    index: Array
    blocks: Partition
    ids: Array  # the rows that it stands for

    def take(self, kept: Array) -> Part:
        """The marked blocks."""
        raise NotImplementedError

    def duals(self, force: Array) -> Array:
        """A subgradient of `function`, as one for the rows `ids`."""
        raise NotImplementedError


class TermPart(Part):
    """Rows of a term that each read one entry, times `scale`. `lift` unfolds a stored triangle."""

    def __init__(
        self,
        function: Function,
        index: Array,
        labels: Array,
        ids: Array,
        scale: Array,
        lift: LinOp | None = None,
    ) -> None:
        self.function, self.index, self.blocks = function, index, Partition(labels)
        self.ids, self.scale, self.lift = ids, scale, lift

    def take(self, kept: Array) -> TermPart:
        entries = np.flatnonzero(kept[self.blocks.labels])
        function, labels = self.function.restrict(entries), self.blocks.take(entries)[1]
        return TermPart(
            function, self.index[entries], labels, self.ids[entries], self.scale[entries]
        )

    def duals(self, force: Array) -> Array:
        return force / self.scale if self.lift is None else self.lift.matvec(force / self.scale)


class BudgetPart(Part):
    """Constraint rows. Row i is parallel to row leaders[i]; the leaders' order is their rank."""

    function: Budget

    def __init__(self, rows: Rows, leaders: Array, ranks: Array) -> None:
        self.ids, self.leaders, self.ranks = rows.ids, leaders, ranks
        leads = leaders == np.arange(len(rows))
        label = np.zeros(len(rows), np.intp)
        label[np.flatnonzero(leads)[np.argsort(ranks[leads], kind="stable")]] = range(leads.sum())
        pattern = rows.pattern
        first = pattern.values[pattern.starts]
        is_sum = Partition(pattern.owners, len(rows)).is_constant(pattern.values)
        unit = np.where(is_sum, first, np.sign(first))  # so that a sum has coefficients 1
        factors = first / first[leaders] * unit[leaders]
        self.bundle = Bundle(rows, factors, label[leaders], int(leads.sum()))
        used = leads[pattern.owners]
        owners, self.index = pattern.owners[used], pattern.columns[used]
        free, limits = Piecewise.box(len(owners), -np.inf, np.inf), self.bundle.total
        normal = pattern.values[used] / unit[owners]
        self.function = Budget(free, label[owners], normal, limits.lower, limits.upper)
        self.blocks = self.function.blocks

    def take(self, kept: Array) -> BudgetPart:
        mask = kept[self.bundle.owners]
        leaders = (np.cumsum(mask) - 1)[self.leaders[mask]]
        return BudgetPart(self.bundle.rows.take(mask), leaders, self.ranks[mask])

    @property
    def is_single(self) -> Array:
        """Mask of the rows that are parallel to no other."""
        return np.bincount(self.leaders)[self.leaders] == 1

    def with_offsets(self, offset: Array) -> BudgetPart:
        """The same rows with other constants."""
        part, old, budget = copy(self), self.bundle, self.function
        part.bundle = Bundle(replace(old.rows, offset=offset), old.factors, old.owners, old.count)
        limits = part.bundle.total.lower, part.bundle.total.upper
        part.function = Budget(budget.entrywise, budget.labels, budget.normal, *limits)
        return part

    def duals(self, force: Array) -> Array:
        """`force` is one multiplier a block."""
        return self.bundle.duals(force)


class _LinkPart(Part):
    """Rows on the difference of two entries. `index` lists the entries, block by block."""

    def __init__(self, rows: Rows, index: Array, labels: Array) -> None:
        self.rows, self.ids, self.index, self.blocks = rows, rows.ids, index, Partition(labels)
        position = np.zeros(index.max() + 1, np.intp)
        position[index] = np.arange(len(index))
        self.tails, self.heads = position[rows.pattern.columns].reshape(-1, 2).T
        self.factors = rows.pattern.values[1::2]  # of x[head] − x[tail]

    def take(self, kept: Array) -> Part:
        labels = self.blocks.labels
        entries = np.flatnonzero(kept[labels])
        rows = self.rows.take(kept[labels[self.tails]])
        return type(self)(rows, self.index[entries], self.blocks.take(entries)[1])


class ChainPart(_LinkPart):
    """Differences along paths. `index` follows each path from one end to the other."""

    def __init__(self, rows: Rows, index: Array, labels: Array) -> None:
        super().__init__(rows, index, labels)
        factors, links = (
            self.factors * (self.heads - self.tails),
            np.minimum(self.tails, self.heads),
        )
        self.bundle = Bundle(rows, factors, links, len(index) - 1)
        self.function = Chain(
            len(index), *self.bundle.total.subdifferential(np.zeros(len(index) - 1))
        )

    def duals(self, force: Array) -> Array:
        labels, totals = self.blocks.labels, self.blocks.sum(force)
        carried = np.cumsum(force) - (np.cumsum(totals) - totals)[labels]
        return self.bundle.duals(-carried[:-1])


class ConsensusPart(_LinkPart):
    """Equalities between entries. Each connected set of them is a block."""

    @cached_property
    def function(self) -> Function:  # type: ignore[override]
        return Consensus(self.blocks.labels)

    def duals(self, force: Array) -> Array:
        from scipy.sparse.linalg import spsolve

        # The smallest flow along the equalities that delivers the force, with one node grounded.
        size = len(self.index)
        incidence = differences(self.tails, self.heads, size).matrix()
        grounds = np.bincount(self.blocks.members, minlength=size).astype(float)
        laplacian = (incidence.T @ incidence + sp.diags_array(grounds)).tocsc()
        return incidence @ spsolve(laplacian, force) / self.factors
