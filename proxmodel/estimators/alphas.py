"""The range of alphas: from where the penalty has done all that it can, downwards."""

from __future__ import annotations

from functools import cache

import numpy as np

import proxmodel as pm
from proxmodel.estimators.penalties import NamedPenalty
from proxmodel.estimators.training import QuietProblem, Training
from proxmodel.linops import Array

_LEAST_ALPHA = float(np.finfo(float).resolution)  # where y gives w no reason to leave 0
_NULL_TOL = 1e-10  # of the intercepts alone, whose error goes straight into the largest alpha
_FLAT = 1e-3  # the share of the training loss's rise that may lie above the largest alpha
_MAX_DECADES = 12
_BISECTIONS = 7  # of a decade, which leaves 2%
_SHORTEST = 1e-6  # of the spread of y: a step along which any loss is still linear


def alpha_grid(training: Training, count: int, eps: float) -> Array:
    """`count` alphas in geometric steps, from the largest useful one down to `eps` of it.

    A penalty that shrinks for ever, as ℓ2 does, takes twice as many decades to do its work. Its
    grid starts a decade lower, where 1% of the work is left.
    """
    recipe, (_, y, weights) = training.recipe, training.samples
    scores = _null_scores(training)
    near = recipe.loss.near(scores, y, weights)
    force = -(training.X.T @ near.gradient.reshape(y.shape))
    largest = None
    if isinstance(recipe.penalty, NamedPenalty) and not (near.joints or recipe.constraints):
        largest = recipe.penalty.zeroing_alpha(force)
    if largest is None:
        largest, is_reached = _flat_from(training, _break_even(training, scores, force))
        if not is_reached:
            largest, eps = largest / 10, eps**2
    return max(largest, _LEAST_ALPHA) * np.geomspace(1.0, eps, count)


def _null_scores(training: Training) -> Array:
    """The scores of the best model with w = 0."""
    _, y, weights = training.samples
    if training.b is None:
        return np.zeros(y.shape) + training.level
    b = pm.Variable(y.shape[1:])
    loss = training.recipe.loss.mean(pm.broadcast_to(b, y.shape), y, weights)
    QuietProblem(loss, []).solve(tol=_NULL_TOL)
    return np.broadcast_to(b.value, y.shape).copy()


def _break_even(training: Training, scores: Array, force: Array) -> float:
    """An alpha at which the penalty matters, whatever the units of X and y.

    At this one, a step from w = 0 along the force costs as much in penalty as it saves in loss.
    The step is the shortest that saves half as much as any.
    """
    recipe, (_, y, weights) = training.recipe, training.samples
    move = training.X @ force
    if not move.any():
        return 1.0
    # A score is measured in the units of y, or in none, as a log-odds is.
    spread = float(np.std(y)) or 1.0
    steps = np.geomspace(_SHORTEST * min(spread, 1), 10 * max(spread, 1), 40) / np.abs(move).max()
    losses = [recipe.loss.values((scores + t * move)[None], y, weights)[0] for t in (0.0, *steps)]
    savings = np.nan_to_num(losses[0] - np.array(losses[1:]), nan=-np.inf)
    chosen = int(np.argmax(savings >= savings.max() / 2))
    cost = float(recipe.penalty_of(pm.Constant(steps[chosen] * force)).value)
    cost -= float(recipe.penalty_of(pm.Constant(0 * force)).value)
    is_usable = savings[chosen] > 0 and 0 < cost < np.inf
    return float(savings[chosen] / cost if is_usable else np.abs(force).max())


def _flat_from(training: Training, guess: float) -> tuple[float, bool]:
    """The alpha above which the training loss hardly rises, and whether it then stops."""

    @cache
    def loss(decades: float) -> float:
        training.fit(guess * 10.0**decades)
        return float(training.loss.value)

    # Constraints can hold w still at the guess, so first look down for where it moves.
    noise = training.recipe.options["tol"] * abs(loss(0))
    bottom = next((-k for k in range(1, _MAX_DECADES // 2) if loss(0) - loss(-k) > noise), None)
    if bottom is None:
        return guess, True

    def is_flat(low: float, high: float, share: float = _FLAT) -> bool:
        return loss(high) - loss(low) <= share * (loss(high) - loss(bottom)) + noise

    top = next((k for k in range(bottom + 2, _MAX_DECADES) if is_flat(k - 1, k)), _MAX_DECADES)
    low, high = top - 2.0, top - 1.0
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        low, high = (low, middle) if is_flat(middle, top) else (middle, high)
    # Half a decade further up, a loss that rises for ever still has a quarter of that share to go.
    return guess * 10.0**high, is_flat(high + 0.5, top, _FLAT / 20)
