"""Coordinate sweeps on a quadratic model plus an entrywise g, for a Hessian known by its columns.

Each entry in turn takes the exact minimum along itself, which is a proximal step in the metric Hᵢᵢ.
It reads one column, and the next entry already sees the move. So a sweep costs one gradient step
and gains several, and entries that rest firmly on a kink or a bound cost nothing.
"""

from __future__ import annotations

import numpy as np

from proxmodel.composite import KernelForm
from proxmodel.jit import compiled
from proxmodel.linalg.columns import ByColumns
from proxmodel.linops import Array
from proxmodel.solvers.working_set.model_steps import Progress


def coordinate_sweeps(
    hessian: ByColumns,
    jacobi: Array,
    form: KernelForm,
    start: Progress,
    target: float,
    max_sweeps: int,
) -> Progress:
    """Sweep until the residual is at most `target`. Partial sweeps count by their share."""
    table = np.column_stack([start.x, start.x, start.gradient, jacobi, hessian.ridge, *form[:5]])
    state = table, np.zeros(len(hessian.weights)), np.arange(len(table))
    residual, sweeps = compiled(_sweeps, True)(*hessian.arrays, *state, float(target), max_sweeps)
    x = table[:, 0].copy()
    # Nothing reads the gradient of a model that is solved.
    gradient = start.gradient + hessian.apply(x - start.x) if residual > target else x * np.nan
    return Progress(x, gradient, residual, start.stiffness, sweeps)


def _sweeps(
    starts: Array,
    stops: Array,
    rows: Array,
    values: Array,
    scale: Array,
    weights: Array,
    table: Array,
    image: Array,  # WC(x − x₀)
    order: Array,
    target: float,
    max_sweeps: int,
) -> tuple[float, int]:
    n, is_sparse = len(table), len(rows) > 0
    active, visits, residual, firm, seed = n, 0, np.inf, np.inf, 1
    while visits < max_sweeps * n:
        # A fresh random order each time: a fixed one can be far slower on correlated columns.
        for position in range(active - 1):
            seed = seed * 48271 % 2147483647
            other = position + int(seed / 2147483647 * (active - position))
            order[position], order[other] = order[other], order[position]
        is_whole, total, largest, kept = active == n, 0.0, 0.0, 0
        visits += active + n // 200
        for position in range(active):
            j = order[position]
            entry = table[j]
            x, origin, slope, metric, ridge = entry[0], entry[1], entry[2], entry[3], entry[4]
            kink, left, right, lower, upper = entry[5], entry[6], entry[7], entry[8], entry[9]
            column, at, product = values[starts[j] : stops[j]], rows[starts[j] : stops[j]], 0.0
            if is_sparse:
                for k in range(len(column)):
                    product += column[k] * image[at[k]]
            else:
                for k in range(len(column)):
                    product += column[k] * image[k]
            slope += product * scale[j] + ridge * (x - origin)
            moved = max(min(x - (slope + left) / metric, kink), x - (slope + right) / metric)
            moved = min(max(moved, lower), upper)
            if moved != x:
                table[j, 0], move = moved, (moved - x) * scale[j]
                gain = metric * (moved - x) ** 2
                total, largest = total + gain, max(largest, gain)
                if is_sparse:
                    for k in range(len(column)):
                        image[at[k]] += move * column[k] * weights[at[k]]
                else:
                    for k in range(len(column)):
                        image[k] += move * column[k] * weights[k]
            else:  # it sits out if it is held by more than any force of the last sweep
                up = np.inf if x >= upper else slope + (right if x >= kink else left)
                down = np.inf if x <= lower else -slope - (left if x <= kink else right)
                if min(up, down) ** 2 > firm * metric:
                    continue
            order[position], order[kept] = order[kept], j
            kept += 1
        active, firm = kept, largest
        if is_whole:
            residual = np.sqrt(total)
            if not residual > target:
                break
        elif total <= max(target, residual / 30) ** 2:
            active = n
    return residual, min(-(-visits // n), max_sweeps)
