"""The steps of `model_steps.py`, as one compiled loop."""

from __future__ import annotations

import numpy as np

from proxmodel.composite import KernelForm
from proxmodel.jit import compiled
from proxmodel.linops import Array
from proxmodel.solvers.working_set.model_steps import MEMORY, MU, Progress


def compiled_steps(
    gram: Array,
    jacobi: Array,
    form: KernelForm,
    start: Progress,
    target: float,
    max_steps: int,
    dbb_steps: int,
) -> Progress:
    """The same as `gradient_steps`, for a single-precision Gram matrix and a g in kernel form."""
    # Fresh arrays of one layout keep the kernel to a single compiled signature.
    work = np.array([start.x, start.gradient, jacobi, *form[:5]])
    labels, weights = form.labels.astype(np.int64), form.weight.astype(float)
    gram = np.require(gram, np.float32, ["C", "W"])
    residual, stiffness, steps = compiled(_steps)(
        gram, work, labels, weights, float(target), float(start.stiffness), max_steps, dbb_steps
    )
    return Progress(
        work[0],
        work[1],
        min(residual, start.residual) if residual == np.inf else residual,
        stiffness,
        steps,
    )


def _steps(
    gram: Array,
    work: Array,
    labels: Array,
    weights: Array,
    target: float,
    stiffness: float,
    max_steps: int,
    dbb_steps: int,
) -> tuple[float, float, int]:
    x, gradient, jacobi = work[0], work[1], work[2]
    kink, left, right, lower, upper = work[3], work[4], work[5], work[6], work[7]
    n, groups = len(x), len(weights)
    scratch, by_group = np.zeros((7, n)), np.zeros((3, groups))
    ahead, ahead_gradient, trial = scratch[0], scratch[1], scratch[2]
    s, y, u, reach = scratch[3], scratch[4], scratch[5], scratch[6]
    norms, sums, slopes = by_group[0], by_group[1], by_group[2]
    moving, moves, total = (
        np.zeros(n + 4, np.int64),
        np.zeros(n + 4, np.float32),
        np.zeros(n, np.float32),
    )
    levels, level = np.zeros(MEMORY), 0.0
    for i in range(n):
        ahead[i], ahead_gradient[i], u[i] = x[i], gradient[i], stiffness
    residual, t, steps = np.inf, 1.0, 0
    while steps < max_steps and not residual <= target:
        steps += 1
        is_dbb = steps <= dbb_steps

        # The prox: entrywise first, then each group shrinks to the root of its secular equation.
        for i in range(n):
            reach[i] = 1.0 / ((u[i] if is_dbb else stiffness) * jacobi[i])
            v = ahead[i] - ahead_gradient[i] * reach[i]
            v = max(min(v - left[i] * reach[i], kink[i]), v - right[i] * reach[i])
            trial[i] = min(max(v, lower[i]), upper[i])
        for j in range(groups):
            norms[j] = 0.0
        for _ in range(60 if groups else 0):
            for j in range(groups):
                sums[j], slopes[j] = 0.0, 0.0
            for i in range(n):
                j = labels[i]
                if j >= 0 and weights[j] > 0:
                    inverse = 1.0 / (norms[j] + weights[j] * reach[i])
                    sums[j] += (trial[i] * inverse) ** 2
                    slopes[j] += (trial[i] * inverse) ** 2 * inverse
            is_moving = False
            for j in range(groups):
                if sums[j] > 1 + 1e-15:
                    norms[j] += (np.sqrt(sums[j]) - 1) * sums[j] / slopes[j]
                    is_moving |= sums[j] > 1 + 1e-8
            if not is_moving:
                break
        for i in range(n if groups else 0):
            j = labels[i]
            if j >= 0 and weights[j] > 0:
                trial[i] = trial[i] * norms[j] / (norms[j] + weights[j] * reach[i]) + 0.0

        # y = Hs in single precision, four rows at a time, without the entries that rest.
        count, largest = 0, 1e-300
        for i in range(n):
            s[i], total[i], moving[count] = trial[i] - ahead[i], 0.0, i
            count, largest = count + (s[i] != 0), max(largest, abs(s[i]))
        for k in range(count + 3):
            moves[k] = s[moving[k]] / largest if k < count else 0.0
        for k in range(0, count, 4):
            a, b, c, d = (
                gram[moving[k]],
                gram[moving[k + 1]],
                gram[moving[k + 2]],
                gram[moving[k + 3]],
            )
            p, q, r, w = moves[k], moves[k + 1], moves[k + 2], moves[k + 3]
            for i in range(n):
                total[i] += (a[i] * p + b[i] * q) + (c[i] * r + d[i] * w)
        for i in range(n):
            y[i] = total[i] * largest
        sy = ss = yy = length = pull = uphill = 0.0
        for i in range(n):
            force = s[i] / reach[i]
            sy, ss, yy = sy + s[i] * y[i], ss + s[i] ** 2 * jacobi[i], yy + y[i] ** 2 / jacobi[i]
            length, pull = length + force * s[i], pull + force**2 / jacobi[i]
            uphill -= force * (trial[i] - x[i])

        share = 0.0
        if is_dbb:
            highest = level
            for k in range(MEMORY):
                highest = max(highest, levels[k])
            if not level + sy / 2 - length <= highest - length / 4:
                for i in range(n):
                    u[i] *= max(1.5, sy / length)
                continue
            level += sy / 2 - length
            levels[steps % MEMORY] = level
            if sy > 0:
                mu, stiffness = MU * ss / n, max(stiffness, sy / ss)
                for i in range(n):
                    fit = (s[i] * y[i] + mu * u[i]) / (s[i] ** 2 * jacobi[i] + mu)
                    u[i] = min(max(fit, sy / ss), yy / sy)
        elif sy <= length * (1 + 1e-5):
            t = 1.0 if uphill > 0 else t
            t_next = (1 + np.sqrt(1 + 4 * t * t)) / 2
            share, t, stiffness = (t - 1) / t_next, t_next, stiffness * 0.95
        else:
            stiffness *= max(1.5, sy / length)
            continue
        for i in range(n):
            trial_gradient = ahead_gradient[i] + y[i]
            ahead[i] = trial[i] + share * (trial[i] - x[i])
            ahead_gradient[i] = trial_gradient + share * (trial_gradient - gradient[i])
            x[i], gradient[i] = trial[i], trial_gradient
        residual = np.sqrt(pull)
    return residual, stiffness, steps
