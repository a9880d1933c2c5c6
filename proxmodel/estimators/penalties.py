"""The named penalties and constraints on w: one row a feature, one column an output."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri

import proxmodel as pm
from proxmodel.errors import DataError, ShapeError
from proxmodel.expressions import Expression
from proxmodel.linops import Array

_FALSE_DISCOVERY_RATE = 0.1  # of the default weights of sorted ℓ1, those of Benjamini and Hochberg


def nonneg(w: Expression) -> Any:
    """w ≥ 0."""
    return w >= 0


def simplex(w: Expression) -> Any:
    """w ≥ 0, and the coefficients of each output add up to 1."""
    return pm.simplex(w, axis=0)


CONSTRAINTS: dict[str, Callable[[Expression], Any]] = {"nonneg": nonneg, "simplex": simplex}
PENALTIES = ("l1", "l2", "elastic_net", "group", "sparse_group", "sorted_l1", "fused")


@dataclass(frozen=True)
class NamedPenalty:
    """One of PENALTIES, with the estimator's settings."""

    name: str
    l1_ratio: float
    groups: Any
    weights: Any

    def __call__(self, w: Expression) -> Expression:
        name, ratio = self.name, self.l1_ratio
        if name == "l1":
            return self._weighted(pm.abs(w), "features")
        if name == "l2":
            return self._weighted(pm.square(w), "features") / 2
        if name == "group":
            return self._group(w)
        if name == "sorted_l1":
            return pm.dotsort(pm.abs(w), self._sorted_weights(w.size))
        if name == "elastic_net":
            sparse = self._weighted(pm.abs(w), "features")
            other = self._weighted(pm.square(w), "features") / 2
        elif name == "sparse_group":
            sparse, other = pm.norm1(w), self._group(w)
        elif w.shape[0] > 1:
            sparse, other = (
                pm.norm1(w),
                self._weighted(pm.abs(w[1:] - w[:-1]), "neighbouring pairs"),
            )
        else:
            return ratio * pm.norm1(w)
        return (
            other if ratio == 0 else sparse if ratio == 1 else ratio * sparse + (1 - ratio) * other
        )

    def zeroing_alpha(self, force: Array) -> float | None:
        """The least alpha at which w = 0 withstands the force: its dual norm. None if not known."""
        if self.name == "group":
            features, members = self._members(len(force))
            if not np.array_equal(np.sort(features), np.arange(len(force))):
                return None  # the groups overlap, or leave features unpenalised
            squares = (force**2).reshape(len(force), -1).sum(axis=1)
            sizes, unit = np.sqrt(np.bincount(members, squares[features])), "groups"
        elif self.name == "l1" or (self.name == "elastic_net" and self.l1_ratio > 0):
            share = 1.0 if self.name == "l1" else self.l1_ratio
            sizes, unit = np.abs(force).reshape(len(force), -1).max(axis=1) / share, "features"
        else:
            return None
        weights = self._checked_weights(len(sizes), unit)
        return float((sizes / weights).max()) if weights.all() else None

    def _checked_weights(self, count: int, unit: str) -> Array:
        weights = np.ones(count) if self.weights is None else np.asarray(self.weights, float)
        if weights.shape != (count,):
            raise ShapeError(
                f"penalty={self.name!r} needs one of penalty_weights for each of the {count} "
                f"{unit}, but they have shape {weights.shape}."
            )
        if not (np.isfinite(weights) & (weights >= 0)).all():
            raise DataError("penalty_weights must be finite and nonnegative.")
        return weights

    def _weighted(self, terms: Expression, unit: str) -> Expression:
        if self.weights is None:
            return pm.sum(terms)
        return pm.sum(self._checked_weights(terms.shape[0], unit) @ terms)

    def _members(self, count: int) -> tuple[Array, Array]:
        """The features that are in a group, and the group of each."""
        norm = pm.group_norm(pm.Variable(count, "w"), 1 if self.groups is None else self.groups)
        return norm.entries, norm.members

    def _group(self, w: Expression) -> Expression:
        features, members = self._members(w.shape[0])
        weights = self._checked_weights(members.max() + 1, "groups")
        rows = w if np.array_equal(features, np.arange(w.shape[0])) else w[features]
        if w.ndim == 2:
            rows, members = pm.vec(rows, "C"), np.repeat(members, w.shape[1])
        return pm.group_norm(rows, members, weights)

    def _sorted_weights(self, count: int) -> Array:
        if self.weights is not None:
            return self._checked_weights(count, "coefficients")
        return -ndtri(_FALSE_DISCOVERY_RATE * np.arange(1, count + 1) / (2 * count))
