"""Your own atom: a small class with a value, and a gradient or a prox."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from proxmodel.atoms.base import (
    Atom,
)
from proxmodel.composite import Function
from proxmodel.cones import ConeBuilder, Linear, NoConeForm
from proxmodel.errors import DataError, ShapeError, UnsupportedError
from proxmodel.expressions import Expression, as_expression
from proxmodel.expressions.affine import Weights, full
from proxmodel.expressions.data import probe
from proxmodel.linops import (
    Array,
    Diagonal,
    Implicit,
    Symmetric,
)

_STEP = 1e-6  # of finite differences, relative to the point
_SMALL = 1e-3  # of the point: the least size of an entry, and the length of a short move
_ROUNDING = 1e-11  # of a user's value; a difference quotient has a thousand times as much
_GRADIENT_ERROR, _PROX_ERROR = 1e-5, 1e-9  # beyond these shares, a formula is wrong


class _UserAtom:
    entrywise = False
    """Whether φ acts on each entry alone. Then `value` returns an array of the same shape."""

    def value(self, z: Array) -> Any:
        """φ(z), for z in the shape of the atom's argument. It must be convex."""
        raise NotImplementedError

    def __call__(self, x: Any) -> Expression:
        """The expression φ(x), for an affine x."""
        return _Applied(x, self)


class SmoothAtom(_UserAtom):
    """A convex function that is differentiable everywhere. Write `value` and `gradient`."""

    def gradient(self, z: Array) -> Array:
        """∇φ(z), in the shape of z."""
        raise NotImplementedError


class ProxAtom(_UserAtom):
    """A convex function that is finite everywhere, with a prox. Write `value` and `prox`."""

    def prox(self, v: Array, metric: Any) -> Array:
        """argmin φ(z) + ½ Σ metricᵢ(zᵢ − vᵢ)². The metric is a number, unless `entrywise`."""
        raise NotImplementedError


class _Applied(Atom):
    def __init__(self, x: Any, atom: _UserAtom) -> None:
        x = as_expression(x)
        self.atom, self.title = atom, type(atom).__name__
        super().__init__((x,), x.shape if atom.entrywise else ())

    def numeric(self, *values: Any) -> Any:
        return _checked(self.atom, "value", self.shape, values[0])

    def function(self, weights: Weights) -> Function:
        return UserFunction(self.atom, self.args[0].shape, full(weights, self.size))

    def rebuild(self, args: Sequence[Expression]) -> Expression:
        return self.atom(args[0])

    def to_cvxpy(self, cp: Any, args: Sequence[Any]) -> Any:
        translate = getattr(self.atom, "to_cvxpy", None)
        if translate is None:
            raise UnsupportedError(f"Give {self.title} a method to_cvxpy(cp, x) to translate it.")
        return translate(cp, args[0])


def _checked(atom: _UserAtom, method: str, shape: tuple[int, ...], z: Any, *more: Any) -> Array:
    result = np.array(getattr(atom, method)(np.array(z), *more), dtype=float)
    if result.shape != shape:
        raise ShapeError(
            f"{type(atom).__name__}.{method} returned shape {result.shape}, not {shape}. "
            "`value` returns one number, unless the class sets entrywise = True."
        )
    return result


class UserFunction(Function):
    """Σ wᵢφ(z)ᵢ for a user's φ. Second derivatives come from finite differences."""

    def __init__(self, atom: _UserAtom, shape: tuple[int, ...], weights: Array) -> None:
        self.atom, self.shape, self.weights = atom, shape, weights
        self.size, self.name = int(np.prod(shape)), type(atom).__name__
        self.is_smooth, self.has_prox = isinstance(atom, SmoothAtom), isinstance(atom, ProxAtom)
        if not atom.entrywise:
            self.labels = self.ties = np.zeros(self.size, np.intp)

    def scaled(self, weight: float) -> UserFunction:
        return UserFunction(self.atom, self.shape, weight * self.weights)

    def values(self, z: Array) -> Array:
        shape = self.shape if self.atom.entrywise else ()
        return self.weights * _checked(self.atom, "value", shape, z.reshape(self.shape)).ravel()

    def gradient(self, z: Array) -> Array:
        slopes = _checked(self.atom, "gradient", self.shape, z.reshape(self.shape))
        return self.weights * slopes.ravel()

    def prox(self, v: Array, u: Array) -> Array:
        metric = u / np.where(self.weights > 0, self.weights, 1.0)
        given = metric.reshape(self.shape) if self.atom.entrywise else float(metric[0])
        z = _checked(self.atom, "prox", self.shape, v.reshape(self.shape), given)
        return np.where(self.weights > 0, z.ravel(), v)

    def hessian(self, z: Array) -> Symmetric:
        return self._derivative(self.gradient, z, np.inf)

    def prox_jacobian(self, v: Array, u: Array, p: Array) -> Symmetric:
        return self._derivative(lambda point: self.prox(point, u), v, 1.0)

    def cone_form(self, cones: ConeBuilder, z: Linear) -> Linear:
        raise NoConeForm(f"{self.name} is your own atom, with no cone form")

    def _derivative(self, field: Any, z: Array, most: float) -> Symmetric:
        scale = np.abs(z).max() or 1.0
        if self.atom.entrywise:
            step = _STEP * np.maximum(np.abs(z), _SMALL * scale)
            return Diagonal(np.clip((field(z + step) - field(z - step)) / (2 * step), 0.0, most))

        def product(v: Array) -> Array:
            step = _STEP * scale / (np.abs(v).max() or 1.0)
            return (field(z + step * v) - field(z - step * v)) / (2 * step)

        v = probe(self.size)
        return Implicit(product, np.full(self.size, np.clip(v @ product(v) / (v @ v), 0.0, most)))


def check_atom(atom: SmoothAtom | ProxAtom, shape: Any = 5, scale: float = 1.0) -> None:
    """Test an atom's convexity, and its gradient or prox, at random points of about `scale`.

    Raises a DataError that says what failed.
    """
    shape = np.empty(shape).shape
    size, rng = int(np.prod(shape)), np.random.default_rng(0)
    function = UserFunction(atom, shape, np.ones(size if atom.entrywise else 1))
    for width in np.repeat([0.1, 1.0, 3.0], 8) * scale:
        a, b = width * rng.normal(size=(2, size))
        ends, middle = (function.value(a), function.value(b)), function.value((a + b) / 2)
        rounding = _ROUNDING * (abs(ends[0]) + abs(ends[1]))
        if not np.isfinite([*ends, middle]).all():
            raise DataError(f"{function.name}.value is not finite near {a}.")
        if middle > sum(ends) / 2 + rounding:
            raise DataError(f"{function.name}.value is not convex between {a} and {b}.")
        if function.is_smooth:
            measured = (function.value(a + _STEP * b) - function.value(a - _STEP * b)) / (2 * _STEP)
            terms = function.gradient(a) * b
            allowed = _GRADIENT_ERROR * np.abs(terms).sum() + rounding / _SMALL
            if not abs(terms.sum() - measured) <= allowed:
                raise DataError(
                    f"{function.name}.gradient is wrong at {a}: it gives the slope "
                    f"{terms.sum():.6g} in a direction where the value changes at {measured:.6g}."
                )
        if function.has_prox:
            u = np.exp(rng.normal(size=size if atom.entrywise else 1)) * np.ones(size) / scale
            _check_prox(function, a, u, rng)


def _check_prox(function: Function, v: Array, u: Array, rng: np.random.Generator) -> None:
    """p is the prox if and only if u(v − p) is a subgradient there."""
    p = function.prox(v, u)
    base, slope = function.value(p), u * (v - p)
    directions = [v, p, v - p, *np.diag(v)[:20], *(np.abs(v).max() * rng.normal(size=(5, len(v))))]
    for move in (t * d for d in directions for t in (1.0, -1.0, _SMALL, -_SMALL)):
        value = function.value(p + move)
        if not value - base >= slope @ move - _PROX_ERROR * (abs(base) + abs(value) + (u * v) @ v):
            raise DataError(
                f"{function.name}.prox is wrong at {v} in the metric {u}: it gives {p}."
            )
