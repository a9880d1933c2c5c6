"""Typical sizes for the variables and rows of a model, from its data alone and in any units."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from proxmodel import linops
from proxmodel.composite import Composite
from proxmodel.linalg.precision import HUGE
from proxmodel.linalg.scaling import Units, fit_sizes
from proxmodel.linops import Array, Explicit, Gather, LinOp
from proxmodel.linops.base import Triplets
from proxmodel.objective.pieces import Piece, pieces_of
from proxmodel.objective.recession import steepness

_MAX_READ = 2e7  # entries of a matrix that is written out for the fit
_SAMPLES = 16  # entries from each row and column of a large dense matrix: enough for their sizes
_PASSES = 3  # that equalise the norms, and so undo the pull of entries that are merely small
_BY_CHANCE = 100  # a curved constraint this much nearer the origin than usual is so by chance
_ABSURD = 1e40  # no data is this large or small; the edge of a domain or a wall of overflow is
_UNLIMITED = 1e60  # a HUGE point that is still this large after its projection met no ball


class _Hint(NamedTuple):
    """Rows Kx + offset, in groups that share one unit."""

    operator: LinOp
    offset: Array
    groups: Array
    is_slack: Array  # rows whose offset is a limit that the origin already meets


class Sizes:
    """The sizes of one problem, worked out when they are first asked for."""

    def __init__(self, problem: Composite) -> None:
        self.problem = problem

    @cached_property
    def pieces(self) -> list[Piece]:
        """The problem's pieces."""
        return pieces_of(self.problem)

    @cached_property
    def origin(self) -> Array:
        """The kinks and bounds of g, from which sizes count."""
        origin = np.zeros(self.problem.size)
        for piece in self.pieces:
            if (index := piece.entries) is not None:
                origin[index] = -piece.offset
        return origin

    @cached_property
    def _hints(self) -> list[_Hint]:
        return [_hint(piece, self.origin) for piece in self.pieces]

    @cached_property
    def variables(self) -> Array:
        """A size for each variable."""
        size, hints = self.problem.size, self._hints + self._costs()
        if not hints:
            return np.ones(size)
        firsts = np.cumsum([0] + [hint.groups.max(initial=-1) + 1 for hint in hints])
        groups = np.concatenate([hint.groups + k for hint, k in zip(hints, firsts, strict=False)])
        tops = np.cumsum([0] + [len(hint.offset) for hint in hints])
        parts = [_sampled(hint.operator) for hint in hints]
        rows = np.concatenate([part[0] + top for part, top in zip(parts, tops, strict=False)])
        columns, values = (np.concatenate([part[k] for part in parts]) for k in (1, 2))
        offset, is_slack = (np.concatenate([hint[k] for hint in hints]) for k in (1, 3))
        logs = fit_sizes((rows, columns, values), size, offset, is_slack, Units.of_groups(groups))
        is_whole = len(values) >= sum(hint.operator.entries for hint in hints) / 2
        operator = (
            linops.Coordinates(rows, columns, values, (len(offset), size))
            if is_whole and all(hint.operator.entries < np.inf for hint in hints)
            else linops.stack([hint.operator for hint in hints])
        )
        return _equalised(_Hint(operator, offset, groups, is_slack), np.exp(logs[0]))

    def rows(self) -> list[Array]:
        """For each piece, the size of its rows' terms."""
        return [_row_sizes(hint, self.variables) for hint in self._hints]

    def _costs(self) -> list[_Hint]:
        """The linear term and the slopes of the entrywise penalties, which also tell units."""
        squares = np.zeros(self.problem.size)
        for piece in self.pieces:
            function, is_direct = piece.function, isinstance(piece.operator, Gather)
            if is_direct and function.labels is None and not function.is_indicator:
                squares += piece.operator.column_squares(steepness(function) ** 2)
        zero = np.zeros(1, np.intp)
        return [
            _Hint(linops.Dense(row[None, :]), 0.0 * zero, zero, zero > 0)
            for row in (self.problem.linear, np.sqrt(squares))
            if row is not None and row.any()
        ]


def _equalised(hint: _Hint, columns: Array) -> Array:
    for _ in range(_PASSES):
        load = hint.operator.column_squares(_row_sizes(hint, columns) ** -2.0) * columns**2
        if (used := load > 0).any():
            columns = columns / np.where(used, load / np.exp(np.log(load[used]).mean()), 1) ** 0.25
    return columns


def _row_sizes(hint: _Hint, columns: Array) -> Array:
    squares, groups = hint.operator.row_squares(columns**2), hint.groups
    means = np.bincount(groups, squares) / np.maximum(np.bincount(groups, squares > 0), 1)
    return np.sqrt(np.where(means[groups] > 0, means[groups], hint.offset**2 + (hint.offset == 0)))


def _sampled(operator: LinOp) -> Triplets:
    """The map's entries, or some of those in every row and column if it is large and dense."""
    height, width = operator.shape
    if operator.entries > _MAX_READ:
        return np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros(0)
    if operator.entries <= max(4 * _SAMPLES * (height + width), height * width / 2):
        return operator.triplets()
    rng, matrix = np.random.default_rng(0), linops.dense(operator.matrix())
    rows = np.append(
        np.repeat(range(height), _SAMPLES), rng.integers(height, size=_SAMPLES * width)
    )
    columns = np.append(
        rng.integers(width, size=_SAMPLES * height), np.repeat(range(width), _SAMPLES)
    )
    return rows, columns, matrix[rows, columns]


def _hint(piece: Piece, origin: Array) -> _Hint:
    """What the piece says about sizes: its rows, their constants, and which share a unit."""
    function, operator = piece.function, piece.operator
    offset = piece.offset + operator.matvec(origin) if origin.any() else piece.offset
    groups, nowhere = _groups(piece), np.zeros(function.size, bool)
    if piece.is_plain and function.is_quadratic:
        hessian = function.hessian(offset)
        root = np.sqrt(np.maximum(hessian.diagonal(), 0))  # to the unit of the objective's root
        offset = offset * root * (not isinstance(hessian, Explicit))
        return _Hint(linops.scaled(operator, root), offset, groups, nowhere)
    if function.is_smooth and not (function.is_homogeneous or offset.any()):
        return _Hint(operator, 1.0 + offset, groups, ~nowhere)  # exp and log bend at about 1
    if piece.is_plain or piece.domain is None:
        return _Hint(operator, offset, groups, nowhere)
    # A constraint's constants are its distance from the origin, or else its nearest limit.
    distance, limit = _distance(piece, offset), offset
    if function.labels is None:
        room = np.abs(piece.limits - offset)
        limit = np.nan_to_num(np.where(room > 0, room, np.inf).min(axis=0), posinf=0.0)
    elif not (function.is_homogeneous or function.is_curved or offset.any()):  # a ball
        limit = function.retract(HUGE * np.cos(np.arange(function.size)))
        limit = limit * (np.abs(limit).max() < _UNLIMITED)
    constants = np.where(distance == 0, limit, distance)
    if function.is_curved:  # as in log Σ pᵢ exp(zᵢ) ≤ log 1
        usual = np.abs([_distance(piece, share * offset) for share in (0.0, 0.9, 1.1)]).max(axis=0)
        is_tiny = (constants != 0) & (_BY_CHANCE * np.abs(constants) < usual)
        constants = np.where(is_tiny, usual, constants)
    return _Hint(operator, constants, groups, distance == 0)


def _distance(piece: Piece, z: Array) -> Array:
    """How far z is outside the domain. An edge, or a wall of overflow, is no distance to go by."""
    distance = z - piece.function.retract(z)
    return np.where((np.abs(distance) > 1 / _ABSURD) & (np.abs(distance) < _ABSURD), distance, 0.0)


def _groups(piece: Piece) -> Array:
    """A label for each row. Rows with one label get one size."""
    function = piece.function
    if piece.is_plain:
        return np.zeros(function.size, np.intp)
    is_one_unit = function.ties is None or (function.is_homogeneous and function.labels is not None)
    groups = function.labels if is_one_unit and not function.is_curved else function.ties
    return np.arange(function.size) if groups is None else groups
