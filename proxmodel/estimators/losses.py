"""Losses of scores z against targets y: the named ones, and what is asked of any.

A loss gives a value for each sample, or for each sample and output. A scalar is their total.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import xlogy

import proxmodel as pm
from proxmodel.derivatives import Linearisation
from proxmodel.errors import DataError, ShapeError
from proxmodel.expressions import Expression
from proxmodel.linops import Array

_PARTS = 20  # that the samples are dealt into for a standard error, if the loss is only a total


def squared(z: Expression, y: Array) -> Expression:
    """½(z − y)²."""
    return pm.square(z - y) / 2


def huber(z: Expression, y: Array, epsilon: float) -> Expression:
    """½(z − y)² up to |z − y| = ε, and linear beyond."""
    return pm.huber(z - y, epsilon) / 2


def quantile(z: Expression, y: Array, quantile: float) -> Expression:
    """q max(y − z, 0) + (1 − q) max(z − y, 0)."""
    return pm.scalene(z - y, 1 - quantile, quantile)


def poisson(z: Expression, y: Array) -> Expression:
    """eᶻ − yz + y log y − y, half the deviance of the mean eᶻ."""
    if y.min() < 0:
        raise DataError(f"The Poisson loss needs y ≥ 0, but y has the value {y.min():g}.")
    return pm.exp(z) - pm.multiply(y, z) + (xlogy(y, y) - y)


def logistic(z: Expression, y: Array) -> Expression:
    """log(1 + exp(−yz)), for y = ±1."""
    return pm.logistic(pm.multiply(-y, z))


def multinomial(z: Expression, y: Array) -> Expression:
    """log Σₖ exp(zₖ) − z at the class where y is 1."""
    return pm.log_sum_exp(z, axis=1) - pm.sum(pm.multiply(1.0 * (y > 0), z), axis=1)


def hinge(z: Expression, y: Array) -> Expression:
    """max(1 − yz, 0), for y = ±1."""
    return pm.pos(1 - pm.multiply(y, z))


def squared_hinge(z: Expression, y: Array) -> Expression:
    """max(1 − yz, 0)², for y = ±1."""
    return pm.square(hinge(z, y))


@dataclass(frozen=True)
class Loss:
    """A loss function. Sample `weights` add up to 1, and None stands for equal ones."""

    function: Callable[[Expression, Array], Any]

    def _of(self, z: Expression, y: Array) -> Expression:
        loss = self.function(z, y)
        if not isinstance(loss, Expression):
            raise DataError(
                f"loss(z, y) must return an expression of proxmodel, not a {type(loss).__name__}."
            )
        if loss.shape[:1] not in ((), (len(y),)):
            raise ShapeError(
                f"loss(z, y) has shape {loss.shape}. It must have one row for each of the "
                f"{len(y)} samples, or be a scalar: their total."
            )
        return loss

    def mean(self, z: Expression, y: Array, weights: Array | None) -> Expression:
        """The weighted mean over the samples."""
        loss = self._of(z, y)
        if weights is None:
            return pm.sum(loss) / len(y)
        if loss.shape:
            return pm.sum(pm.multiply(weights.reshape(-1, *[1] * (loss.ndim - 1)), loss))
        levels, labels = np.unique(weights, return_inverse=True)
        classes = np.split(np.argsort(labels), np.cumsum(np.bincount(labels))[:-1])
        totals = [self._of(z[rows], y[rows]) for rows in classes]
        return levels @ pm.hstack(totals)

    def values(self, stack: Array, y: Array, weights: Array | None) -> Array:
        """`mean` at each of a stack of arrays of scores."""
        all_y = np.concatenate([y] * len(stack))
        loss = self._of(pm.Constant(stack.reshape(all_y.shape)), all_y)
        if not loss.shape:
            return np.array([self.mean(pm.Constant(z), y, weights).value for z in stack])
        by_sample = loss.value.reshape(len(stack), len(y), -1).sum(axis=2)
        return np.average(by_sample, axis=1, weights=weights)

    def parts(self, z: Array, y: Array, weights: Array | None) -> tuple[Array, Array]:
        """The loss and the weight of each sample, or if it is only a total, of a few shares."""
        weights = np.full(len(y), 1 / len(y)) if weights is None else weights
        loss = self._of(pm.Constant(z), y)
        if loss.shape:
            return loss.value.reshape(len(y), -1).sum(axis=1), weights
        shares = [slice(i, None, _PARTS) for i in range(min(len(y), _PARTS))]
        totals = np.array([weights[rows].sum() for rows in shares])
        means = [
            self.mean(pm.Constant(z[rows]), y[rows], weights[rows] / total).value
            for rows, total in zip(shares, totals, strict=True)
        ]
        return np.array(means), totals

    def near(self, z: Array, y: Array, weights: Array | None) -> Linearisation:
        """The derivatives of `mean` with respect to the scores, at z."""
        scores = pm.Variable(z.shape)
        with np.errstate(all="ignore"):
            return Linearisation.at(self.mean(scores, y, weights), scores, z)
