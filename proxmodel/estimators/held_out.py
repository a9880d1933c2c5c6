"""The loss on samples that a fit has not seen, for each alpha: by folds, or by the derivative."""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from joblib import effective_n_jobs
from sklearn.utils.parallel import Parallel, delayed
from tqdm import tqdm

import proxmodel as pm
from proxmodel.errors import DataError
from proxmodel.estimators.training import Recipe, Samples, Training
from proxmodel.linops import Array, Matrix

_BAR_DELAY = 2.0  # seconds
_LEAST_ROOM = 1e-6  # 1 − leverage; below it, the fit interpolates the sample and says nothing of it
Tick = Callable[[int], Any]  # told of finished fits; `int` does nothing with them


class Curve(NamedTuple):
    """The mean held-out loss for each alpha, its standard error, and the solves' advice."""

    losses: Array
    errors: Array
    advice: list[str]


def by_folds(
    recipe: Recipe,
    data: tuple[Matrix, Array, Array | None],
    folds: Sequence[tuple[Array, Array]],
    alphas: Array,
    n_jobs: int | None,
    verbose: bool,
) -> Curve:
    """A warm path on each fold's training rows. Every fold counts alike."""
    jobs = [(recipe, data, train, test, alphas) for train, test in folds]
    results = _run(_fold, jobs, [len(alphas)] * len(jobs), n_jobs, verbose)
    losses = np.array([losses for losses, _ in results])
    equal = np.full(len(folds), 1 / len(folds))
    means, errors = np.transpose([_mean_and_error(column, equal) for column in losses.T])
    return Curve(means, errors, [line for _, advice in results for line in advice])


def _fold(
    recipe: Recipe,
    data: tuple[Matrix, Array, Array | None],
    train: Array,
    test: Array,
    alphas: Array,
    tick: Tick = int,
) -> tuple[list[float], list[str]]:
    X, y, weights = data
    seen, unseen = (
        Samples.weighted(X[rows], y[rows], None if weights is None else weights[rows])
        for rows in (train, test)
    )
    if not (len(seen.y) and len(unseen.y)):
        raise DataError("cv gave a fold with no training samples, or none to test on.")
    training, losses = Training(recipe, seen), []
    for stack in training.scores_along(alphas, unseen.X):
        losses += recipe.loss.values(stack, unseen.y, unseen.weights).tolist()
        tick(len(stack))
    return losses, training.problem.advice


def by_leverage(
    recipe: Recipe, samples: Samples, alphas: Array, n_jobs: int | None, verbose: bool
) -> Curve:
    """Approximate leave-one-out, from one fit for each alpha."""
    _, y, weights = samples
    if len(y) < 2:
        raise DataError("cv='alo' leaves one sample out, so it needs more than 1 sample.")
    if recipe.loss.near(np.zeros(y.shape), y, weights).joints:
        raise DataError(
            "cv='alo' needs a smooth loss, and this one has kinks. Use folds, as with cv=5, or "
            "a smooth loss such as 'huber' or 'squared_hinge'."
        )
    stretches = np.array_split(alphas, min(effective_n_jobs(n_jobs), len(alphas)))
    jobs = [(recipe, samples, stretch) for stretch in stretches]
    results = _run(_stretch, jobs, [len(stretch) for stretch in stretches], n_jobs, verbose)
    means, errors = np.transpose([pair for pairs, _ in results for pair in pairs])
    return Curve(means, errors, [line for _, advice in results for line in advice])


def _stretch(
    recipe: Recipe, samples: Samples, alphas: Array, tick: Tick = int
) -> tuple[list[tuple[float, float]], list[str]]:
    training, (_, y, weights), pairs = Training(recipe, samples), samples, []
    for alpha in alphas:
        # A fit without one sample divides its loss by n − 1. This one divides by n.
        training.fit(alpha * (1 - 1 / len(y)))
        scores = _left_out_scores(training) if training.problem.status == "optimal" else None
        unknown = np.inf, np.inf
        pairs.append(
            unknown if scores is None else _mean_and_error(*recipe.loss.parts(scores, y, weights))
        )
        tick(1)
    return pairs, training.problem.advice


def _left_out_scores(training: Training) -> Array | None:
    """Each sample's scores after one Newton step on the fit without it. None if there is no step.

    Dropping sample i takes away its force −gᵢ and its curvature Hᵢ. If Cᵢ is how its scores zᵢ
    yield to a force, they move by (I − CᵢHᵢ)⁻¹Cᵢgᵢ.
    """
    _, y, weights = training.samples
    z = training.scores.value
    count, width = len(y), y.size // len(y)
    near = training.recipe.loss.near(z, y, weights)
    slopes = near.gradient.reshape(count, width, 1)
    # No sample's loss reads another's scores, so one product gives a column of every Hᵢ.
    columns = [near.bend(np.tile(unit, count)).reshape(count, width) for unit in np.eye(width)]
    scores = pm.reshape(training.scores, (count, width), "C")
    compliance = training.problem.sensitivity().compliance(scores)
    if training.recipe.fit_intercept and training.b is None:
        compliance += np.eye(width)  # of the mean of y, on which the mean loss has curvature 1
    room = np.eye(width) - compliance @ np.stack(columns, axis=2)
    if not np.linalg.eigvals(room).real.min() > _LEAST_ROOM:
        return None
    return z + np.linalg.solve(room, compliance @ slopes).reshape(y.shape)


def _mean_and_error(values: Array, weights: Array) -> tuple[float, float]:
    """The weighted mean of independent values, and its standard error: 0 if there is only one."""
    if not np.isfinite(values).all():
        return np.inf, np.inf
    mean, count = float(weights @ values), len(values)
    return mean, float(
        np.linalg.norm(weights * (values - mean)) * (count / max(count - 1, 1)) ** 0.5
    )


def _run(
    work: Callable[..., Any],
    jobs: Sequence[tuple[Any, ...]],
    fits: Sequence[int],
    n_jobs: int | None,
    verbose: bool,
) -> list[Any]:
    """Each job's result. A bar counts the fits, if asked for or if a long run is being watched."""
    is_hidden = False if verbose or "ipykernel" in sys.modules else None  # None: unless a terminal
    delay = 0.0 if verbose else _BAR_DELAY
    with tqdm(
        desc="cross-validating",
        total=sum(fits),
        unit="fit",
        leave=verbose,
        disable=is_hidden,
        delay=delay,
    ) as bar:
        if effective_n_jobs(n_jobs) == 1:
            return [work(*job, tick=bar.update) for job in jobs]
        results = []
        finished = Parallel(n_jobs, return_as="generator")(delayed(work)(*job) for job in jobs)
        for result, count in zip(finished, fits, strict=True):
            results.append(result)
            bar.update(count)
        return results
