"""The steps of `model_steps.py`, as one compiled loop."""

from __future__ import annotations

import time

import numpy as np

from proxmodel.composite import KernelForm
from proxmodel.jit import compiled
from proxmodel.linops import Array, Explicit, Symmetric
from proxmodel.solvers.working_set.model_steps import MEMORY, MU, SLACK, SOFTENING, Progress

_SECULAR_STEPS = 60  # Newton's method needs far fewer, unless a number has overflowed
_LAST_STEP = 1e-8  # it converges quadratically, so a step from this near reaches rounding


def compiled_steps(
    hessian: Symmetric,
    jacobi: Array,
    form: KernelForm,
    start: Progress,
    target: float,
    max_steps: int,
    dbb_steps: int,
    deadline: float = np.inf,
) -> Progress:
    """The same as `gradient_steps`, for a g in kernel form.

    The loop multiplies by a single-precision Gram matrix itself, and returns for any other product.
    """
    # Fresh arrays of one layout keep the kernel to few compiled signatures.
    size, labels, by_group = len(jacobi), None, None
    work, single = np.empty((15, size)), np.empty((2, size + 4), np.float32)
    work[:10] = start.x, start.gradient, jacobi, *form[:5], start.x, start.gradient
    work[10], moving = start.stiffness, np.zeros(size + 4, np.uint32)
    if len(form.weight):  # an entry in no group is in a last one, whose weight is zero
        by_group = np.tile(np.append(form.weight, 0.0), (4, 1))
        labels = (form.labels % by_group.shape[1]).astype(np.uint32)
    gram = hessian.array if is_single_gram(hessian) else np.zeros((0, 0))  # type: ignore[attr-defined]
    record = np.array([np.inf, start.stiffness, 0.0, 1.0, 0.0] + [0.0] * MEMORY)
    state = np.require(gram, np.float32, ["C", "W"]), work, record, moving, single, labels, by_group
    steps = compiled(_steps, True)
    while steps(*state, float(target), max_steps, dbb_steps) and time.perf_counter() < deadline:
        work[13] = hessian.apply(work[12])
    residual, stiffness, count = record[:3].tolist()
    residual = start.residual if residual == np.inf else residual
    return Progress(work[0], work[1], residual, stiffness, int(count))


def is_single_gram(hessian: Symmetric) -> bool:
    """Whether it is written out in single precision."""
    return isinstance(hessian, Explicit) and hessian.array.dtype == np.float32


def _shrink_groups(v: Array, reach: Array, labels: Array, by_group: Array) -> None:
    """Each group shrinks to the root of its secular equation."""
    weights, norms, sums, slopes = by_group[0], by_group[1], by_group[2], by_group[3]
    groups, is_moving, steps = len(weights), True, 0
    for j in range(groups):
        norms[j] = 0.0
    while is_moving and steps < _SECULAR_STEPS:
        for j in range(groups):
            sums[j] = slopes[j] = 0.0
        for i in range(len(v)):
            j = labels[i]
            if weights[j] > 0:
                inverse = 1.0 / (norms[j] + weights[j] * reach[i])
                square = v[i] * inverse * v[i] * inverse
                sums[j] += square
                slopes[j] += square * inverse
        is_moving, steps = False, steps + 1
        for j in range(groups):
            if sums[j] > 1:
                norms[j] += (np.sqrt(sums[j]) - 1) * sums[j] / slopes[j]
                is_moving |= sums[j] > 1 + _LAST_STEP
    for i in range(len(v)):
        j = labels[i]
        if weights[j] > 0:
            v[i] = v[i] * norms[j] / (norms[j] + weights[j] * reach[i])


def _product(gram: Array, s: Array, y: Array, moving: Array, single: Array) -> None:
    """y = Hs in single precision, four rows at a time, without the entries that rest."""
    moves, total, count, largest = single[0], single[1], 0, 0.0
    for i in range(len(s)):
        total[i], moving[count] = 0.0, i
        count += s[i] != 0
        largest = abs(s[i]) if abs(s[i]) > largest else largest
    for k in range(count + 3):
        moves[k] = s[moving[k]] / largest if k < count else 0.0
    for k in range(0, count, 4):
        a, b, c, d = gram[moving[k]], gram[moving[k + 1]], gram[moving[k + 2]], gram[moving[k + 3]]
        p, q, r, w = moves[k], moves[k + 1], moves[k + 2], moves[k + 3]
        for i in range(len(s)):
            total[i] += (a[i] * p + b[i] * q) + (c[i] * r + d[i] * w)
    for i in range(len(s)):
        y[i] = total[i] * largest


def _clip(v: float, low: float, high: float) -> float:
    v = low if v < low else v
    return high if v > high else v


def _steps(
    gram: Array,
    work: Array,
    record: Array,
    moving: Array,
    single: Array,
    labels: Array,
    by_group: Array | None,
    target: float,
    max_steps: int,
    dbb_steps: int,
) -> bool:
    """Step on from where `record` says. True asks for y = Hs, and then to be called again."""
    x, gradient, jacobi = work[0], work[1], work[2]
    kink, left, right, lower, upper = work[3], work[4], work[5], work[6], work[7]
    ahead, ahead_gradient, u, trial = work[8], work[9], work[10], work[11]
    s, y, reach, levels = work[12], work[13], work[14], record[5:]
    residual, stiffness, steps, t, level = (
        record[0],
        record[1],
        int(record[2]),
        record[3],
        record[4],
    )
    n = len(x)
    while True:
        if steps:  # take or refuse the step s
            sy = ss = yy = length = pull = uphill = 0.0
            for i in range(n):
                force, give = s[i] / reach[i], 1 / jacobi[i]
                sy, length = sy + s[i] * y[i], length + force * s[i]
                ss, yy = ss + s[i] * s[i] * jacobi[i], yy + y[i] * give * y[i]
                pull, uphill = pull + force * give * force, uphill - force * (trial[i] - x[i])
            share, growth = 0.0, sy / length if sy > 1.5 * length else 1.5
            if steps <= dbb_steps:
                highest = level
                for k in range(MEMORY):
                    highest = _clip(levels[k], highest, np.inf)
                is_taken = level + sy / 2 - length <= highest - length / 4
                if is_taken:
                    levels[steps % MEMORY] = level = level + sy / 2 - length
                if is_taken and sy > 0:
                    mu, stiffness = MU * ss / n, _clip(stiffness, sy / ss, np.inf)
                    for i in range(n):
                        fit = (s[i] * y[i] + mu * u[i]) / (s[i] * s[i] * jacobi[i] + mu)
                        u[i] = _clip(fit, sy / ss, yy / sy)
                for i in range(0 if is_taken else n):
                    u[i] *= growth
            else:
                is_taken = sy <= length * (1 + SLACK)
                stiffness *= SOFTENING if is_taken else growth
                if is_taken:
                    t = 1.0 if uphill > 0 else t
                    t_next = (1 + np.sqrt(1 + 4 * t * t)) / 2
                    share, t = (t - 1) / t_next, t_next
            for i in range(n if is_taken else 0):
                trial_gradient = ahead_gradient[i] + y[i]
                ahead[i] = trial[i] + share * (trial[i] - x[i])
                ahead_gradient[i] = trial_gradient + share * (trial_gradient - gradient[i])
                x[i], gradient[i] = trial[i], trial_gradient
            residual = np.sqrt(pull) if is_taken else residual
        is_done = steps >= max_steps or residual <= target
        if not is_done:  # the next prox: entrywise first, and then the groups
            steps += 1
            for i in range(n):
                reach[i] = 1.0 / ((u[i] if steps <= dbb_steps else stiffness) * jacobi[i])
                v = ahead[i] - ahead_gradient[i] * reach[i]
                v = _clip(kink[i], v - right[i] * reach[i], v - left[i] * reach[i])
                trial[i] = _clip(v, lower[i], upper[i])
            if by_group is not None:  # otherwise this is not even compiled
                _shrink_groups(trial, reach, labels, by_group)
            for i in range(n):
                s[i] = trial[i] - ahead[i]
        if is_done or len(gram) == 0:
            record[0], record[1], record[2], record[3] = residual, stiffness, steps, t
            record[4] = level
            return not is_done
        _product(gram, s, y, moving, single)
