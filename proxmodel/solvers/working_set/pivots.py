"""Newton steps on one face after another, for a Gram matrix and an entrywise g.

An entry that meets a kink or a bound leaves the face, and at the face's minimiser the worst
violator joins it. Each such pivot updates the Cholesky factor in O(k²) for k free entries. No
conditioning slows this down, and a warm start needs only as many pivots as entries change sides.
"""

from __future__ import annotations

import numpy as np

from proxmodel.composite import Face, KernelForm
from proxmodel.jit import compiled
from proxmodel.linalg.cholesky import Cholesky, least_shift
from proxmodel.linalg.gram import Scratch
from proxmodel.linops import Array
from proxmodel.solvers.working_set.model_steps import Progress


def pivot_steps(
    gram: Array,
    jacobi: Array,
    form: KernelForm,
    face: Face,
    start: Progress,
    target: float,
    max_pivots: int,
) -> Progress:
    """Pivot from the `face` of `start` until the residual is at most `target`."""
    free, shift = np.flatnonzero(face.free), least_shift(gram.dtype)
    count, room = len(free), min(len(free) + max_pivots, len(gram))
    factor, members = np.empty((room, room)), np.empty(room, np.int64)
    if count:
        block = Scratch().submatrix("face", gram, free).astype(float, copy=False)
        cholesky = Cholesky(block, jacobi[free], shift)
        factor[:count, :count], members[:count], shift = cholesky.upper.T, free, cholesky.shift
    work = np.array([start.x, start.gradient, jacobi, *form[:5], *face[1:4]])
    residual, pivots = compiled(_pivots)(
        np.require(gram, None, ["C", "W"]), work, factor, members, count, shift, target, max_pivots
    )
    return Progress(work[0], work[1], residual, start.stiffness, pivots)


def _pivots(
    gram: Array,
    work: Array,
    factor: Array,
    members: Array,
    count: int,
    shift: float,
    target: float,
    max_pivots: int,
) -> tuple[float, int]:
    x, gradient, jacobi = work[0], work[1], work[2]
    kink, left, right, lower, upper = work[3], work[4], work[5], work[6], work[7]
    slope, floor, ceiling = work[8], work[9], work[10]  # of the piece that a free entry is on
    n, room = len(x), len(members)
    known, is_free = x.copy(), np.zeros(n, np.bool_)  # `gradient` is that at `known`
    force, step, cosines, sines = np.empty(room), np.empty(room), np.empty(room), np.empty(room)
    for a in range(count):
        i = members[a]
        force[a], is_free[i] = -gradient[i] - slope[i], True
    pivots, last = 0, np.inf
    while True:
        # The Newton step on the face, as far as the first entry that it takes off its piece.
        pivots += 1
        for a in range(count):
            step[a] = (force[a] - np.dot(factor[a, :a], step[:a])) / factor[a, a]
        for a in range(count - 1, -1, -1):
            row = factor[a]
            step[a] = solved = step[a] / row[a]
            for b in range(a):
                step[b] -= row[b] * solved
        share, blocking = 1.0, -1
        for a in range(count):
            i = members[a]
            space = (ceiling[i] if step[a] > 0 else floor[i]) - x[i]
            if abs(space) < share * abs(step[a]):
                share, blocking = space / step[a], a
        for a in range(count):
            i = members[a]
            x[i] = min(max(x[i] + share * step[a], floor[i]), ceiling[i])
            force[a] *= 1 - share

        if blocking >= 0:  # its row leaves the factor, and rotations make that triangular again
            i = members[blocking]
            x[i], is_free[i] = ceiling[i] if step[blocking] > 0 else floor[i], False
            count -= 1
            for a in range(blocking, count):
                members[a], force[a] = members[a + 1], force[a + 1]
                row, old = factor[a], factor[a + 1]
                for b in range(blocking):
                    row[b] = old[b]
                carried = old[blocking]
                for b in range(blocking, a):
                    row[b] = cosines[b] * carried + sines[b] * old[b + 1]
                    carried = cosines[b] * old[b + 1] - sines[b] * carried
                row[a] = np.sqrt(carried**2 + old[a + 1] ** 2)
                cosines[a], sines[a] = carried / row[a], old[a + 1] / row[a]
            if pivots < max_pivots:
                continue

        for i in range(n):
            if x[i] != known[i]:
                line, move, known[i] = gram[i], x[i] - known[i], x[i]
                for j in range(n):
                    gradient[j] += move * line[j]
        total, worst, joining, rises = 0.0, 0.0, -1, False
        for i in range(n):
            up = 0.0 if x[i] >= upper[i] else -gradient[i] - (right if x[i] >= kink[i] else left)[i]
            down = (
                0.0 if x[i] <= lower[i] else gradient[i] + (left if x[i] <= kink[i] else right)[i]
            )
            if up > 0 or down > 0:
                gain = max(up, down) ** 2 / jacobi[i]
                total += gain
                if gain > worst and not is_free[i]:
                    worst, joining, rises = gain, i, up > 0
        is_stuck = joining < 0 and not total < last / 4  # rounding is all that is left
        if not total > target**2 or is_stuck or pivots >= max_pivots:
            return np.sqrt(total), pivots
        last = total

        if joining >= 0:
            i, row = joining, factor[count]
            is_above = x[i] > kink[i] or (x[i] == kink[i] and rises)
            is_bent = left[i] != right[i]
            slope[i] = right[i] if is_above else left[i]
            floor[i] = max(lower[i], kink[i]) if is_bent and is_above else lower[i]
            ceiling[i] = min(upper[i], kink[i]) if is_bent and not is_above else upper[i]
            for a in range(count):
                row[a] = (gram[i, members[a]] - np.dot(factor[a, :a], row[:a])) / factor[a, a]
            rest = gram[i, i] - np.dot(row[:count], row[:count])
            row[count] = np.sqrt(abs(rest) + shift * jacobi[i])
            members[count], is_free[i] = i, True
            count += 1
        for a in range(count):
            force[a] = -gradient[members[a]] - slope[members[a]]
