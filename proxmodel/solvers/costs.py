"""What each route should cost on a problem, in seconds of a typical core.

The figures are counts of work, never readings of a clock, so the choice of route repeats exactly.
They need only be right to a factor of a few: a route that overruns hands over.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from proxmodel.composite import Composite, Function
from proxmodel.cones import NoConeForm
from proxmodel.linalg.fill import dense_core
from proxmodel.linops import MAX_DENSE_ENTRIES, LinOp
from proxmodel.linops.lazy import Stack, Sum
from proxmodel.solvers.interior_point.cone_form import ConeForm, cone_form_of

OVERRUN = 3.0  # a route hands over when it has cost this many times the next one's estimate

_ENGINE_STEPS, _NEWTON_STEPS = 20, 100  # that a solve usually takes
_SPARSE_FLOP, _DENSE_FLOP = 5e-10, 3e-11  # in a sparse factor, and in BLAS
_FILL_FLOP = 1e-10  # in the dense corner of a sparse factor
_ENGINE_ENTRY, _ENGINE_ROW = 4e-8, 5e-7  # a step's cost for each nonzero and each row
_NEWTON_STEP, _NEWTON_ROW = 1.5e-3, 1e-6  # the same for the multipliers, which run in Python
_GRADIENT_STEP, _PRODUCT = 1e-5, 5e-10  # a step on a working set, and each entry that it reads
_ROOT_SEARCH, _VECTORISED = 1e-2, 1000  # a step's projections on a curved set of this many rows
_SEARCH, _SEARCH_ENTRY = 1e-4, 1.5e-7  # a prox that sorts or seeks a root; for each of its entries
_MANY_BLOCKS = 3  # times that, if it does so on several blocks at once
_PRODUCTS = 50  # that a Newton step takes with a Jacobian that is not written out
_WHOLE = 10  # the order up to which a semidefinite cone is cheap in any case


class Costs:
    """The estimates for one problem, each worked out only if it is asked for."""

    def __init__(self, problem: Composite) -> None:
        self.problem = problem

    @cached_property
    def _rows(self) -> int:
        return self.problem.size + sum(term.function.size for term in self.problem.terms)

    @cached_property
    def _entries(self) -> float:
        return sum(term.operator.entries for term in self.problem.terms)

    @cached_property
    def form(self) -> ConeForm | str:
        """The cone form, or why the engine cannot serve."""
        for term in self.problem.terms:
            if term.operator.entries == np.inf:
                return "a matrix-free operator is never written out as a matrix"
        if self._entries > MAX_DENSE_ENTRIES:
            return f"its matrices would have {self._entries:.1e} entries"
        try:
            return cone_form_of([term.function for term in self.problem.terms])
        except NoConeForm as reason:
            return str(reason)

    @cached_property
    def _flops(self) -> float:
        """Of the products that put the rows' Gram matrices together."""
        return sum(_gram_flops(term.operator) for term in self.problem.terms)

    @cached_property
    def fill(self) -> float:
        """The flops for any part of a factor that is dense although the data is sparse."""
        return sum(dense_core(term.operator) ** 3 / 3 for term in self.problem.terms)

    @cached_property
    def engine(self) -> float:
        """A whole solve by the interior-point engine; inf if it cannot serve."""
        if isinstance(form := self.form, str):
            return np.inf
        step = _ENGINE_ROW * (self._rows + len(form.rows)) + _ENGINE_ENTRY * self._entries
        step += _SPARSE_FLOP * self._flops + _FILL_FLOP * self.fill
        for _, Q in form.forms:
            step += _ENGINE_ENTRY * Q.size + _SPARSE_FLOP * Q.size**2 / Q.shape[0] / 6
        for order in form.cones.matrices:
            # The engine splits a sparse matrix into cliques, of about this order.
            clique = (
                order * min(1.0, (3 * self._matrix_density) ** 0.5) if order > _WHOLE else order
            )
            step += order / clique * (_ENGINE_ENTRY * clique**4 / 8 + _DENSE_FLOP * clique**6 / 24)
        return _ENGINE_STEPS * step

    @cached_property
    def _matrix_density(self) -> float:
        """The share of the semidefinite cones' entries that are not always zero."""
        assert isinstance(self.form, ConeForm)
        ones, rows = np.ones(self.problem.size), self.form.rows
        used = [t.operator.row_squares(ones) + np.abs(t.offset) for t in self.problem.terms]
        used.append(np.ones(self.form.size - self.form.arguments))
        is_read = np.bincount(
            rows.rows, np.abs(rows.values) * np.concatenate(used)[rows.columns], len(rows)
        )
        height = sum(n * (n + 1) // 2 for n in self.form.cones.matrices)
        return max(int(np.count_nonzero(is_read[-height:])), 1) / height

    @property
    def least(self) -> float:
        """A lower bound on the cheaper of the engine and the multipliers, with no cone form."""
        step = _ENGINE_ROW * self._rows + _ENGINE_ENTRY * self._entries + _SPARSE_FLOP * self._flops
        return min(_ENGINE_STEPS * step, _NEWTON_STEPS * self._unfilled_step)

    @property
    def newton_step(self) -> float:
        """One step of the method of multipliers."""
        return self._unfilled_step + _DENSE_FLOP * self.fill

    @property
    def _unfilled_step(self) -> float:
        step = _NEWTON_STEP + _NEWTON_ROW * self._rows + _DENSE_FLOP * self._flops
        for term in self.problem.terms:
            function = term.function
            step += _ROOT_SEARCH * function.is_curved * (1 + function.size / _VECTORISED)
            if function.ties is not None and not function.ties.any():  # as a spectral function has
                step += _PRODUCTS * (_GRADIENT_STEP * 10 + 8 * _DENSE_FLOP * function.size**1.5)
        return step

    @property
    def multipliers(self) -> float:
        """A whole solve by that method."""
        return _NEWTON_STEPS * self.newton_step

    @property
    def gradient_step(self) -> float:
        """One step on a working set."""
        proxes = sum(_search_seconds(block.function) for block in self.problem.blocks)
        return _GRADIENT_STEP + _PRODUCT * min(self._entries, self.problem.size**2) + proxes


def _search_seconds(function: Function) -> float:
    """A prox that is no formula, and so runs outside the compiled steps."""
    if function.labels is None or function.kernel_form() is not None:
        return 0.0
    return (_SEARCH + _SEARCH_ENTRY * function.size) * (
        _MANY_BLOCKS if function.labels.any() else 1
    )


def _gram_flops(operator: LinOp) -> float:
    if isinstance(operator, Sum | Stack):
        return sum(map(_gram_flops, operator.parts))
    entries = operator.cost if operator.entries == np.inf else operator.entries
    height, width = operator.shape
    return entries * min(entries / max(height, 1), height) if height * width else 0.0
