"""The cone form of a problem's functions, in variables v = [z; t] and without any of its data.

    minimize  qᵀv + ½ vᵀPv     subject to     Gv + h ∈ K

z holds the arguments of all the terms, and t the variables that their cone forms add.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple
from weakref import WeakKeyDictionary, ref

import numpy as np

from proxmodel import linops
from proxmodel.composite import Function
from proxmodel.cones import ConeBuilder, Linear
from proxmodel.cones.builder import Quadratic, SecondOrder
from proxmodel.linalg.scaling import Units
from proxmodel.linops import Array, Matrix


class Cones(NamedTuple):
    """K, in the order of its rows."""

    zeros: int
    nonnegs: int
    second_orders: Array  # the size of each
    rotated: Array  # the first row of those whose rows are (t, s, z) with ‖z‖² ≤ ts
    exponentials: int
    powers: Array  # the α of each
    matrices: Sequence[int]  # the order of each

    @property
    def is_polyhedral(self) -> bool:
        """Whether the programme is linear or quadratic."""
        curved = self.second_orders, self.powers, self.matrices
        return not (self.exponentials or any(map(len, curved)))

    @property
    def limits(self) -> slice:
        """The rows of the linear inequalities."""
        return slice(self.zeros, self.zeros + self.nonnegs)

    @property
    def labels(self) -> Array:
        """For each row after those, its cone."""
        threes = np.full(self.exponentials + len(self.powers), 3)
        triangles = np.array([n * (n + 1) // 2 for n in self.matrices], np.intp)
        sizes = np.concatenate([self.second_orders, threes, triangles])
        return np.repeat(np.arange(len(sizes)), sizes)

    @property
    def first_curved(self) -> int:
        """The first row after the second-order cones."""
        return self.zeros + self.nonnegs + int(self.second_orders.sum())

    @property
    def exponential_rows(self) -> Array:
        """The first row of each exponential cone."""
        return self.first_curved + 3 * np.arange(self.exponentials)

    @property
    def inward(self) -> Array:
        """A direction into every cone but the zero cone, with the rotated ones made plain."""
        heads = [np.arange(n) == 0 for n in self.second_orders]
        threes = np.tile([-1, 1, 1], self.exponentials), np.tile([1, 1, 0], len(self.powers))
        identities = [np.equal(*np.tril_indices(n)) for n in self.matrices]
        parts = np.zeros(self.zeros), np.ones(self.nonnegs), *heads, *threes, *identities
        return np.concatenate(parts)


class ConeForm:
    """`rows` is Gv + h, and P is Σ 2wᵢrᵢrᵢᵀ over `squared`, plus the `forms`."""

    def __init__(self, functions: Sequence[Function]) -> None:
        builder = ConeBuilder()
        arguments = [builder.variables(function.size) for function in functions]
        self.arguments = builder.size
        heights = [f.cone_form(builder, z) for f, z in zip(functions, arguments, strict=True)]
        cost = Linear.join(heights)
        self.size = builder.size
        self.q = np.bincount(cost.columns, cost.values, self.size).astype(float)
        self.constant = float(cost.offset.sum())
        self.forms: list[tuple[Linear, Matrix]] = []  # (z, Q), for zᵀQz
        self.squared, self.weights = self._place_squares(builder)
        self.rows, self.cones, self.units = _stacked(builder)

    def _place_squares(self, builder: ConeBuilder) -> tuple[Linear, Array]:
        """Squares that a constraint reads become cones. The rest stay in the objective."""
        is_read = np.zeros(self.size, bool)
        records = *builder.intervals, *builder.second_orders, *builder.curved, *builder.quadratics
        for part in (*(part for record in records for part in record), *builder.matrices):
            if isinstance(part, Linear):
                is_read[part.columns] = True
        squared, weights = [], [np.zeros(0)]
        for quadratic in builder.quadratics:
            columns, z, labels, Q = quadratic
            if is_read[columns].any():
                _as_cone(builder, quadratic)
                continue
            prices, self.q[columns] = self.q[columns][labels], 0.0
            if Q is None:
                squared.append(z)
                weights.append(prices)
            else:
                self.forms.append((z, linops.scale_rows(Q, prices)))
        return Linear.join(squared), np.concatenate(weights)


# Under its last function, each form that a re-solve may ask for again. Functions never change.
_FORMS: WeakKeyDictionary[Function, tuple[list[ref[Function]], ConeForm]] = WeakKeyDictionary()


def cone_form_of(functions: Sequence[Function]) -> ConeForm:
    """The form of these functions. It is made once, and kept for as long as they are."""
    if not functions:
        return ConeForm(functions)
    known, form = _FORMS.get(functions[-1], ([], None))
    if form is None or [function() for function in known] != list(functions):
        _FORMS[functions[-1]] = list(map(ref, functions)), (form := ConeForm(functions))
    return form


def _as_cone(builder: ConeBuilder, quadratic: Quadratic) -> None:
    columns, z, labels, Q = quadratic
    if Q is not None:  # the symmetric root of a block-diagonal matrix has the same blocks
        values, vectors = np.linalg.eigh(linops.dense(Q))
        root = (vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T
        z = z.mapped(linops.Dense(root * (labels[:, None] == labels)))
    count = len(columns)
    bounds = Linear(np.arange(count), columns, np.ones(count), np.zeros(count))
    builder.rotated(z, labels, bounds, 1.0)


class _Stack:
    """Rows, and the units that the rows of each cone must share for it to stay that cone."""

    def __init__(self) -> None:
        self.parts: list[Linear] = []
        self.height = self._count = 0
        self._units: list[tuple[Array, Array, Array]] = []

    def add(self, rows: Linear, first: Array, second: Array, share: Array) -> None:
        self.parts.append(rows)
        self._units.append((first + self._count, second + self._count, share))
        self.height += len(rows)
        self._count += int(max(first.max(initial=-1), second.max(initial=-1))) + 1

    def add_alone(self, rows: Linear) -> None:
        each = np.arange(len(rows))
        self.add(rows, each, each, np.ones(len(rows)))

    def units(self) -> Units:
        first, second, share = map(np.concatenate, zip(*self._units, strict=True))
        return Units(first, first if (share == 1).all() else second, share, self._count)


def _stacked(builder: ConeBuilder) -> tuple[Linear, Cones, Units]:
    stack = _Stack()
    zeros, nonnegs = _add_intervals(stack, builder)
    none = np.zeros(0, np.intp)
    sizes, rotated = [none], [none]
    for record in builder.second_orders:
        top = stack.height
        sizes.append(_add_second_order(stack, record))
        if record.s is not None:
            rotated.append(top + np.cumsum(sizes[-1]) - sizes[-1])
    curved = sorted(builder.curved, key=lambda cone: cone.alpha is not None)
    for x, y, z, alpha in curved:
        count, rows = len(x), Linear.join([x, y, z])
        cone, place = np.divmod(np.arange(3 * count), 3)
        # x and y of an exponential cone share a unit, and z may have its own at a shift of x.
        shares = np.tile([1.0, 1.0, 0.0], count)
        if alpha is not None:
            shares = np.column_stack([np.ones(count), np.zeros(count), alpha]).ravel()
        stack.add(_moved(rows, np.argsort(place * count + cone)), cone, cone + count, shares)
    orders = [_add_matrix(stack, matrix) for matrix in builder.matrices]
    cones = Cones(
        zeros,
        nonnegs,
        np.concatenate(sizes),
        np.concatenate(rotated),
        sum(len(cone.x) for cone in curved if cone.alpha is None),
        np.concatenate([np.zeros(0), *(c.alpha for c in curved if c.alpha is not None)]),
        orders,
    )
    return Linear.join(stack.parts), cones, stack.units()


def _moved(rows: Linear, places: Array) -> Linear:
    return rows.sum(places, len(places))


def _add_intervals(stack: _Stack, builder: ConeBuilder) -> tuple[int, int]:
    rows = Linear.join([interval.rows for interval in builder.intervals])
    lower, upper = (
        np.concatenate([np.zeros(0), *(interval[end] for interval in builder.intervals)])
        for end in (0, 2)
    )
    is_equal = lower >= upper
    equal, above = np.flatnonzero(is_equal), np.flatnonzero(~is_equal & (lower > -np.inf))
    below = np.flatnonzero(~is_equal & (upper < np.inf))
    signs = np.repeat([1.0, -1.0], [len(equal) + len(above), len(below)])
    ends = np.concatenate([lower[equal], lower[above], upper[below]])
    stack.add_alone((rows[np.concatenate([equal, above, below])] - ends) * signs)
    return len(equal), len(above) + len(below)


def _add_second_order(stack: _Stack, cone: SecondOrder) -> Array:
    count, heads = len(cone.t), [cone.t] if cone.s is None else [cone.t, cone.s]
    labels = np.concatenate([np.tile(np.arange(count), len(heads)), cone.labels])
    order = np.argsort(labels, kind="stable")
    shares = np.ones(len(labels))
    if cone.s is not None:
        shares = np.repeat([1.0, 0.0, 0.5], [count, count, len(cone.z)])
    rows, first = _moved(Linear.join([*heads, cone.z]), np.argsort(order)), labels[order]
    stack.add(rows, first, first if cone.s is None else first + count, shares[order])
    return np.bincount(labels, minlength=count)


def _add_matrix(stack: _Stack, matrix: Linear) -> int:
    """The upper triangle of the symmetric part by columns, times √2 off the diagonal."""
    n = round(len(matrix) ** 0.5)
    later, earlier = np.tril_indices(n)
    places = np.empty((n, n), np.intp)
    places[later, earlier] = places[earlier, later] = np.arange(len(later))
    rows = (matrix * np.where(np.eye(n), 1.0, 0.5**0.5).ravel()).sum(places.ravel(), len(later))
    stack.add(rows, earlier, later, np.full(len(later), 0.5))
    return n
