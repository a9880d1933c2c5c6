"""Checks of an estimator's settings and sample weights."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
from sklearn.utils.validation import check_array

from proxmodel.errors import DataError, ShapeError
from proxmodel.linops import Array


def check_number(value: Any, name: str, need: str, holds: Callable[[Any], bool]) -> None:
    """Raise a DataError unless the value is a finite number for which `holds`."""
    if not (isinstance(value, numbers.Real) and np.isfinite(float(value)) and holds(value)):
        raise DataError(f"{name} must be a number, {need}, not {value!r}.")


def check_name(value: Any, role: str, names: Collection[str]) -> None:
    """Raise a DataError unless the value is one of the names."""
    if not (isinstance(value, str) and value in names):
        shown = ", ".join(map(repr, names))
        raise DataError(f"{role} must be a function, or one of {shown}, not {value!r}.")


def checked_weights(sample_weight: Any, count: int) -> Array | None:
    """One finite, nonnegative weight for each sample, or None."""
    if sample_weight is None:
        return None
    if isinstance(sample_weight, numbers.Real):
        sample_weight = np.full(count, sample_weight)
    weights = check_array(sample_weight, ensure_2d=False, dtype=float, input_name="sample_weight")
    if weights.shape != (count,):
        raise ShapeError(f"sample_weight has shape {weights.shape}, but there are {count} samples.")
    if weights.min() < 0:
        raise DataError(f"sample_weight must be nonnegative, but it has {weights.min():g}.")
    return weights
