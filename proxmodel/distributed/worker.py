"""What runs on the workers. A chunk's share is an ordinary expression, checked and compiled as any.

Each public function is a question about one chunk, and its answer adds up over the chunks. z holds
the entries of the loss's variables.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from proxmodel.atoms.base import Atom
from proxmodel.canonicalize.lower import Layout
from proxmodel.canonicalize.parts import Part
from proxmodel.composite import Term
from proxmodel.distributed import rays
from proxmodel.distributed.chunks import stored_bytes
from proxmodel.distributed.engine import Answer
from proxmodel.distributed.recipe import Recipe, stays_remote
from proxmodel.errors import DataError
from proxmodel.expressions import Expression, Variable
from proxmodel.expressions.data import as_dense, ingest
from proxmodel.expressions.traverse import evaluate
from proxmodel.linalg.gram import congruence
from proxmodel.linops import Array, Diagonal, Gather, Symmetric, dense, scale_rows
from proxmodel.linops.lazy import Product

Blocks = Sequence[Any]


class Point(NamedTuple):
    """Where a Hessian is wanted, and the solver's damping there."""

    z: Array
    damping: float = 1.0


@contextmanager
def _counting_from(rows: range, axis: int = 0) -> Iterator[None]:
    """Make the position in an error one in the whole array, not in the chunk."""
    try:
        yield
    except DataError as error:
        row = r"(position \[\d+, )(\d+)" if axis else r"(position \[?)(\d+)"
        message = re.sub(row, lambda found: f"{found[1]}{int(found[2]) + rows.start}", str(error))
        raise DataError(message) from None


def _checked(rows: range, block: Any, role: str, axis: int) -> Any:
    with _counting_from(rows, axis):
        value = ingest(block, role).value
    if value.shape[axis : axis + 1] != (len(rows),):
        raise DataError(
            f"{role} has a chunk of shape {value.shape} where it declares {len(rows)} rows. "
            "Give it its true chunks."
        )
    return value


def _share(rows: range, blocks: Blocks, recipe: Recipe) -> tuple[Expression, list[Variable]]:
    clean = [_checked(rows, b, *about) for b, about in zip(blocks, recipe.blocks, strict=True)]
    with _counting_from(rows):
        return recipe.follow(rows, clean)


class _Compiled:
    """The convex version of a chunk's share: smooth terms in z, a linear term and a constant."""

    def __init__(self, rows: range, blocks: Blocks, recipe: Recipe, sign: float) -> None:
        self.share, variables = _share(rows, blocks, recipe)
        self._copies = recipe.height / len(rows)
        part, layout = Part(summands=[(self.share, sign)]), Layout(variables)
        part.rewrite()
        pieces = part.rewriter.pieces
        if part.rewriter.auxiliaries or not all(piece.function.is_smooth for piece in pieces):
            raise stays_remote(
                f"{recipe.name} is not smooth, so the client would need a multiplier for each row."
            )
        self.size, self.lowered = layout.size, part.lower(layout)
        self.terms = self.lowered.terms

    def hessians(self, at: Point) -> Iterator[tuple[Term, Symmetric]]:
        """Each ∇²φ, raised where a row has a slope and no curvature, as the solver does."""
        for term in self.terms:
            function, argument = term.function, term.argument(at.z)
            hessian = function.hessian(argument)
            if isinstance(hessian, Diagonal) and not function.is_quadratic:
                value, slope = function.value_and_gradient(argument)
                if magnitude := self._copies * (abs(value) + abs(slope @ argument)):
                    floor = slope * (slope * (at.damping / magnitude))
                    hessian = Diagonal(np.maximum(hessian.d, floor))
            yield term, hessian

    def block(self, at: Point, index: Array, known: int = 0) -> Array:
        """The Hessian's rows `index` and columns `index[known:]`."""
        total = np.zeros((len(index), len(index) - known))
        is_all = np.array_equal(index, np.arange(self.size))
        for term, hessian in self.hessians(at):
            operator = term.operator
            while isinstance(operator, Product) and isinstance(outer := operator.outer, Gather):
                if not outer.is_diagonal:
                    break
                # Scaled rows, as by the signs of labels, would cost a copy of the chunk.
                operator, hessian = operator.inner, hessian.congruent(outer.values)
            columns = operator.matrix() if is_all else operator.columns(index)
            if known and isinstance(hessian, Diagonal):
                total += dense(columns.T @ scale_rows(columns[:, known:], hessian.d))
            else:
                total += congruence(columns, hessian)[:, known:]
        return total

    def sample(self, z: Array, with_hessian: bool) -> Answer:
        """The value and gradient of the smooth terms, and how many rows are far out on a tail."""
        answer: Answer = {"value": 0.0, "gradient": np.zeros(self.size), "fading": 0}
        for term in self.terms:
            argument = term.argument(z)
            value, slope = term.function.value_and_gradient(argument)
            answer["value"] += value
            answer["gradient"] += term.operator.rmatvec(slope)
            answer["fading"] += np.count_nonzero(rays.fading(term, argument))
        if with_hessian:
            answer["hessian"] = self.block(Point(z), np.arange(self.size))
        return answer


def signs(rows: range, blocks: Blocks, role: str) -> Answer:
    """Whether the data has an entry of each sign."""
    value = _checked(rows, blocks[0], role, 0)
    return {"negative": int(value.min() < 0), "positive": int(value.max() > 0)}


def value(rows: range, blocks: Blocks, recipe: Recipe, values: Sequence[Array]) -> Answer:
    """The share as it is written, at these values of its variables."""
    share, variables = _share(rows, blocks, recipe)
    found = evaluate([share], dict(zip(variables, values, strict=True)))[0]
    return {"value": as_dense(found), **_tallies(share)}


def survey(
    rows: range, blocks: Blocks, recipe: Recipe, sign: float, widths: tuple[int, int]
) -> Answer:
    """The traits, and a `sample` at z = 0. `widths` limit its Hessian: any, and a constant one."""
    chunk = _Compiled(rows, blocks, recipe, sign)
    functions = [term.function for term in chunk.terms]
    curved = sum(not function.is_quadratic for function in functions)
    with_hessian = chunk.size <= widths[not curved]
    linear = chunk.lowered.linear
    return {
        **chunk.sample(np.zeros(chunk.size), with_hessian),
        **_tallies(chunk.share),
        "terms": len(functions),
        "curved": curved,
        "limited": sum(function.interior_point() is not None for function in functions),
        "minimum": sum(function.minimum for function in functions),
        "linear": np.zeros(chunk.size) if linear is None else linear,
        "constant": chunk.lowered.constant,
        "bytes": sum(map(stored_bytes, blocks)),
        "without_hessian": int(not with_hessian),
    }


def _tallies(share: Expression) -> Answer:
    return share.tallies() if isinstance(share, Atom) else {}


def sample(
    rows: range, blocks: Blocks, recipe: Recipe, sign: float, z: Array, with_hessian: bool
) -> Answer:
    """The value and the gradient, and perhaps the whole Hessian."""
    return _Compiled(rows, blocks, recipe, sign).sample(z, with_hessian)


def block(
    rows: range, blocks: Blocks, recipe: Recipe, sign: float, at: Point, index: Array, known: int
) -> Answer:
    """The Hessian's rows `index` and columns `index[known:]`."""
    return {"block": _Compiled(rows, blocks, recipe, sign).block(at, index, known)}


def diagonal(rows: range, blocks: Blocks, recipe: Recipe, sign: float, at: Point) -> Answer:
    """The Hessian's diagonal, or an estimate of it."""
    pairs = _Compiled(rows, blocks, recipe, sign).hessians(at)
    return {"vector": sum(term.operator.column_squares(h.diagonal()) for term, h in pairs)}


def product(
    rows: range, blocks: Blocks, recipe: Recipe, sign: float, at: Point, v: Array
) -> Answer:
    """The Hessian times v."""
    pairs = _Compiled(rows, blocks, recipe, sign).hessians(at)
    images = (t.operator.rmatvec(h.apply(t.operator.matvec(v))) for t, h in pairs)
    return {"vector": sum(images)}


def aim(rows: range, blocks: Blocks, recipe: Recipe, sign: float) -> Answer:
    """The normal equations that fit each argument to a point inside its function's domain."""
    chunk = _Compiled(rows, blocks, recipe, sign)
    gram, target = np.zeros((chunk.size, chunk.size)), np.zeros(chunk.size)
    for term in chunk.terms:
        if (inside := term.function.interior_point()) is not None:
            gram += congruence(term.operator.matrix(), Diagonal(np.ones(len(inside))))
            target += term.operator.rmatvec(inside - term.offset)
    return {"gram": gram, "target": target}


def steady(
    rows: range, blocks: Blocks, recipe: Recipe, sign: float, z: Array, index: Array
) -> Answer:
    """The Gram matrix of the rows that are not far out on a tail."""
    return {"block": rays.steady_gram(_Compiled(rows, blocks, recipe, sign).terms, z, index)}


def far_along(
    rows: range, blocks: Blocks, recipe: Recipe, sign: float, z: Array, d: Array
) -> Answer:
    """What becomes of the terms far along the ray z + td."""
    return rays.far_along(_Compiled(rows, blocks, recipe, sign).terms, z, d)
