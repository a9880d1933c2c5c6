"""Newton steps on one face after another, for a Gram matrix and an entrywise g.

An entry that meets a kink or a bound leaves the face, and at the face's minimiser the worst
violators join it. Each such pivot updates the Cholesky factor in O(k²) for k free entries. No
conditioning slows this down, and a warm start needs only as many pivots as entries change sides.

The factor R is upper triangular, so that every loop runs along a row. An entry that leaves keeps
its slot, with a zero on the diagonal, so that nothing has to be moved. R has the precision of the
Gram matrix: its rounding is then no worse than that matrix's own, and more of it stays in cache.
"""

from __future__ import annotations

import numpy as np

from proxmodel.composite import KernelForm
from proxmodel.jit import compiled
from proxmodel.linalg.cholesky import Cholesky, least_shift
from proxmodel.linalg.gram import Scratch
from proxmodel.linops import Array
from proxmodel.solvers.working_set.model_steps import Progress

_JOINING = 4  # entries at a time; with more, too many of them leave again at once
_SPARE_SLOTS = 60  # and a quarter more; when they run out, a new factor is due
_SORTED = 100  # entries, from which it pays to put last those that are likely to leave


def pivot_steps(
    gram: Array,
    jacobi: Array,
    form: KernelForm,
    free: Array,
    start: Progress,
    target: float,
    max_pivots: int,
) -> Progress:
    """Pivot from the face of `start`, whose entries `free` are, until the residual is `target`."""
    count = len(free)
    if count > _SORTED:
        free = free[np.argsort(-((start.x - form.kink) ** 2 * jacobi)[free])]
    room = count + count // 4 + _SPARE_SLOTS
    members, factor = np.empty(room, np.int64), np.empty((room, room), gram.dtype)
    shift = least_shift(gram.dtype)
    if count:
        block = Scratch().submatrix("face", gram, free).astype(float, copy=False)
        cholesky = Cholesky(block, jacobi[free], shift)
        factor[:count, :count], members[:count], shift = cholesky.upper, free, cholesky.shift
    work = np.array([start.x, start.gradient, jacobi, *form[:5], start.x, np.zeros(len(gram))])
    gram, by_slot = np.require(gram, None, ["C", "W"]), np.empty((5, room))
    enlist, descend, price = (compiled(kernel, True) for kernel in (_enlist, _descend, _price))

    pivots, settled, last, residual = 0, 0, np.inf, np.inf
    while residual > target and pivots < max_pivots and count + _JOINING <= room:
        count = enlist(gram, work, factor, members, by_slot, settled, count, shift)
        if pivots and count == settled and not residual < last / 2:  # only rounding is left
            break
        pivots += descend(work[0], factor, members, by_slot, count, max_pivots - pivots)
        settled, last, residual = count, residual, price(gram, work)
    return Progress(work[0], work[1], residual, start.stiffness, pivots)


def _solve_down(factor: Array, z: Array) -> None:
    """z ← R⁻ᵀz."""
    for a in range(len(z)):
        row, later = factor[a, a:], z[a:]
        solved = later[0] / row[0] if row[0] else 0.0
        for b in range(len(later) if solved else 0):
            later[b] -= solved * row[b]
        later[0] = solved


def _enlist(
    gram: Array,
    work: Array,
    factor: Array,
    members: Array,
    by_slot: Array,
    settled: int,
    count: int,
    shift: float,
) -> int:
    """Give the worst violators a slot, and every new member its piece of g. Returns the count."""
    x, gradient, jacobi, kink, left, right = work[0], work[1], work[2], work[3], work[4], work[5]
    z, slope, floor, ceiling, pull = by_slot[0], by_slot[2], by_slot[3], by_slot[4], work[9]
    for a in range(count):
        if factor[a, a]:
            pull[members[a]] = 0.0
    for _ in range(_JOINING):
        joining, worst = -1, 0.0
        for i in range(len(x)):
            if abs(pull[i]) > worst:
                joining, worst = i, abs(pull[i])
        if joining < 0:
            break
        for a in range(count):
            z[a] = gram[joining, members[a]]
        _solve_down(factor, z[:count])
        rest = np.float64(gram[joining, joining])
        for a in range(count):
            factor[a, count], rest = z[a], rest - z[a] * z[a]
        factor[count, count] = np.sqrt(abs(rest) + shift * jacobi[joining])
        slope[count], pull[joining] = pull[joining], 0.0  # on a kink, its sign picks the piece
        members[count], count = joining, count + 1
    for a in range(count):
        i = members[a]
        if a >= settled:
            is_above = slope[a] > 0 if x[i] == kink[i] else x[i] > kink[i]
            slope[a], floor[a], ceiling[a] = (
                right[i] if is_above else left[i],
                work[6, i],
                work[7, i],
            )
            if left[i] != right[i] and floor[a] < kink[i] < ceiling[a]:
                by_slot[3 if is_above else 4, a] = kink[i]
        z[a] = -gradient[i] - slope[a]
    _solve_down(factor, z[:count])
    return count


def _descend(x: Array, factor: Array, members: Array, by_slot: Array, count: int, most: int) -> int:
    """Newton steps, each as far as the first entry that it takes off its piece. Counts them."""
    z, step, floor, ceiling = by_slot[0], by_slot[1], by_slot[3], by_slot[4]  # z is R⁻ᵀforce
    for pivots in range(1, most + 1):
        share, blocking = 1.0, -1
        for a in range(count - 1, -1, -1):  # step = R⁻¹z
            row, later = factor[a, a:], step[a:count]
            later[0] = total = 0.0
            for b in range(len(later) if row[0] else 0):
                total += row[b] * later[b]
            if row[0]:
                later[0] = (z[a] - total) / row[0]
                space = (ceiling[a] if later[0] > 0 else floor[a]) - x[members[a]]
                if abs(space) < share * abs(later[0]):
                    share, blocking = space / later[0], a
        for a in range(count):
            if step[a]:
                end, moved = (
                    ceiling[a] if step[a] > 0 else floor[a],
                    x[members[a]] + share * step[a],
                )
                x[members[a]] = end if a == blocking or (moved > end) == (step[a] > 0) else moved
            z[a] *= 1 - share
        if blocking < 0:
            return pivots

        factor[blocking, blocking] = 0.0  # its row is rotated into the later ones, and z with it
        for a in range(blocking + 1, count):
            row, spare = factor[a, a:count], factor[blocking, a:]
            if row[0]:
                length = np.sqrt(row[0] * row[0] + spare[0] * spare[0])
                cosine, sine = row[0] / length, spare[0] / length
                for b in range(len(row)):
                    kept = row[b]
                    row[b] = cosine * kept + sine * spare[b]
                    spare[b] = cosine * spare[b] - sine * kept
                z[a], z[blocking] = (
                    cosine * z[a] + sine * z[blocking],
                    cosine * z[blocking] - sine * z[a],
                )
    return most


def _price(gram: Array, work: Array) -> float:
    """Bring the gradient up to date, and measure the force on each entry that g does not hold."""
    x, gradient, jacobi, kink, left, right = work[0], work[1], work[2], work[3], work[4], work[5]
    known, pull, total = work[8], work[9], 0.0  # `gradient` is that at `known`
    for i in range(len(x)):
        line, move, known[i] = gram[i], x[i] - known[i], x[i]
        for j in range(len(x) if move else 0):
            gradient[j] += move * line[j]
    for i in range(len(x)):
        up = -gradient[i] - (right[i] if x[i] >= kink[i] else left[i])
        down = -gradient[i] - (left[i] if x[i] <= kink[i] else right[i])
        force = up if up > 0 and x[i] < work[7, i] else 0.0
        pull[i] = (down if down < 0 and x[i] > work[6, i] else force) / np.sqrt(jacobi[i])
        total += pull[i] * pull[i]
    return np.sqrt(total)
