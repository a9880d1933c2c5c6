"""The statistics of a solve."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from proxmodel.solvers.monitor import Record


@dataclass
class SolverStats:
    """CVXPY's fields, and how near the optimum the solve came."""

    solver_name: str
    solve_time: float  # seconds
    setup_time: float  # seconds spent finding the composite form
    num_iters: int  # gradient steps plus Newton steps
    extra_stats: dict[str, Any]
    residual: float  # the estimate of the relative error that the stopping test used
    history: list[Record] = field(repr=False)  # (iteration, objective, residual, seconds)
    _find_gap: Callable[[], float | None] | None = field(default=None, repr=False, compare=False)
    _is_gap_dear: bool = field(default=False, repr=False, compare=False)

    @cached_property
    def gap(self) -> float | None:
        """A true duality gap: `value` is at most this far from the optimum. None if none is known.

        It is worked out when first read, because it may take more Newton steps. With coupled
        terms those can take longer than the solve, so a copy then has it only if it was read.
        """
        find, self._find_gap = self._find_gap, None
        return None if find is None else find()

    def __getstate__(self) -> dict[str, Any]:
        gap = vars(self).get("gap") if self._is_gap_dear else self.gap
        return {**vars(self), "gap": gap, "_find_gap": None}
