"""One sum over remote rows, and what is remembered of the workers' answers about it."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from proxmodel.atoms.base import Atom, Entrywise
from proxmodel.distributed import worker
from proxmodel.distributed.chunks import Chunks, row_spans
from proxmodel.distributed.engine import Answer, Job, Traffic, no_traffic, round_trip
from proxmodel.distributed.recipe import Planner, Recipe, is_sum, squared
from proxmodel.distributed.table import Table, keep_if_they_fit
from proxmodel.errors import UnsupportedError, warn
from proxmodel.expressions import Expression
from proxmodel.expressions.traverse import evaluate, post_order
from proxmodel.linops import Array

# Up to about these many columns, a chunk's whole Gram matrix costs less than reading it again.
EAGER_WIDTH, WHOLE_WIDTH = 128, 512
_REMEMBERED = 4  # points
_MAX_CANCELLATION = 100.0


class Loss:
    """sign · node = smooth(z) + linearᵀz + constant, at the parameters' present values."""

    def __init__(self, node: Expression, previous: Loss | None = None) -> None:
        plan = Planner(node)
        self.recipe, self.inputs, self.name = plan.recipe, plan.inputs, plan.recipe.name
        self.sign = 1.0 if node.convex else -1.0
        self.size = sum(getattr(item, "stored_size", item.size) for item in plan.inputs)
        self.stamp = _stamp(node)
        self.node = weakref.ref(node)  # it holds this loss, and a cycle would pin the chunks
        # The largest array keeps its chunks, and the others are cut to match.
        remote = [pair for pair in plan.data if hasattr(pair[0], "collection")]
        if not remote:
            raise UnsupportedError(f"{node} is not a sum over the rows of a Dask collection.")
        lead, axis = max(remote, key=lambda pair: (pair[0].size, pair[0].collection.npartitions))
        spans = row_spans(lead.collection, axis)
        columns = [
            data.chunks(axis, spans) if hasattr(data, "collection") else Chunks(data, axis, spans)
            for data, axis in plan.data
        ]
        self.table: Table = Table(columns, previous.table if previous else None)
        if previous is None:
            _warn_if_unpaired(self.recipe, columns)
        self.traits: Answer = {}  # the answer to `worker.survey`
        self.traffic = no_traffic()
        self.wants_hessian = False  # the last point's was asked for, so the next one's will be
        self.gram = np.zeros(0, np.intp), np.zeros((0, 0))  # known columns, if it is quadratic
        self._samples: list[tuple[Array, Answer]] = []

    @property
    def is_quadratic(self) -> bool:
        """Whether its Hessian is constant."""
        return not self.traits["curved"]

    def job(self, question: Callable[..., Answer], *details: Any) -> Job:
        """A question about its convex version."""
        return Job(self.name, self.table, question, (self.recipe, self.sign, *details))

    def remember(self, z: Array, sample: Answer) -> None:
        """Keep the answer to `worker.sample` at z."""
        self._samples = [(z.copy(), sample), *self._samples[: _REMEMBERED - 1]]
        if self.is_quadratic and "hessian" in sample:
            self.gram = np.arange(self.size), sample.pop("hessian")

    def recall(self, z: Array) -> Answer | None:
        """The answer to `worker.sample` at z, if it can be had without the workers."""
        for point, sample in self._samples:
            if np.array_equal(point, z):
                return sample
        gram = self.whole_hessian(z) if self.is_quadratic else None
        for point, sample in self._samples if gram is not None else ():
            # A quadratic is its own Taylor series, which serves unless digits cancel in it.
            assert gram is not None
            step = z - point
            push = gram @ step
            value = sample["value"] + step @ (sample["gradient"] + push / 2)
            terms = sample["value"] + (np.abs(step) @ np.sqrt(gram.diagonal())) ** 2 / 2
            if terms <= _MAX_CANCELLATION * value:
                return {"value": value, "gradient": sample["gradient"] + push, "fading": 0}
        return None

    def whole_hessian(self, z: Array) -> Array | None:
        """The Hessian at z, if all of it is at hand."""
        if not self.is_quadratic:
            return (self.recall(z) or {}).get("hessian")
        index, gram = self.gram
        return gram if len(index) == self.size else None


def _warn_if_unpaired(recipe: Recipe, columns: Sequence[Chunks]) -> None:
    """Shuffled rows have no fixed position, so they pair only with those of the same shuffle."""
    if not any(column.shuffles for column in columns):
        return
    origins = {column.shuffles for column in columns if not column.has_equal_rows()}
    if len(origins) > 1 or any(step.kind == "rows" for step in recipe.steps):
        warn(
            f"In {recipe.name}, rows from a Dask merge or shuffle are matched by position with "
            "rows that were computed apart from them. Dask may order them differently each time, "
            "so they may be mispaired. Call .persist() on the DataFrame before you take anything "
            "from it, or pass its columns themselves, without .values or .to_dask_array()."
        )


def _stamp(node: Expression) -> list[int]:
    parameters = node.parameters() if node.parametric else []
    for parameter in parameters:
        parameter.refresh()
    return [parameter.version for parameter in parameters]


def loss_of(node: Expression) -> Loss:
    """The node's loss. It is kept on the node until a parameter in it changes."""
    loss = vars(node).get("_loss")
    if loss is None or loss.stamp != _stamp(node):
        loss = vars(node)["_loss"] = Loss(node, loss)
    return loss


def survey(losses: Sequence[Loss], traffic: Traffic) -> None:
    """Check the data of the new losses and find their traits, in one round trip."""
    new = [loss for loss in dict.fromkeys(losses) if not loss.traits]
    tables = [loss.table for loss in new]
    keep_if_they_fit(tables)
    answers = round_trip([s.job(worker.survey, (EAGER_WIDTH, WHOLE_WIDTH)) for s in new], traffic)
    for loss, answer in zip(new, answers, strict=True):
        _check_tallies(loss, answer)
        sample: Answer = {key: answer.pop(key) for key in ("value", "gradient", "fading")}
        hessian = answer.pop("hessian", None)
        if not answer["without_hessian"]:
            sample["hessian"] = hessian
        loss.traits = answer
        loss.remember(np.zeros(loss.size), sample)
    keep_if_they_fit(tables, sum(answer["bytes"] for answer in answers))  # sparse ones may now


def _check_tallies(loss: Loss, answer: Answer) -> None:
    if isinstance(node := loss.node(), Atom):
        node.check_tallies(answer)


def sums_over_rows(roots: Sequence[Any], known: Mapping[Any, Any]) -> dict[Any, Any]:
    """The value of each outermost sum over remote rows, in at most one round trip."""
    found: dict[Any, Any] = {}
    losses: dict[Expression, Loss] = {}
    equals: dict[Expression, Expression] = {}  # atoms that are such sums under another name

    def below(node: Any) -> Sequence[Any]:
        if not node.remote or node in known:
            return ()
        if is_sum(node):
            leaves = [leaf for leaf in post_order([node]) if not (leaf.args or leaf.remote)]
            if any(value is None for value in evaluate(leaves, known)):
                found[node] = None
                return ()
            with suppress(UnsupportedError):  # then a sum further down may serve
                losses[node] = loss_of(node)
                return ()
        if isinstance(node, Atom) and not isinstance(node, Entrywise) and node.simplified:
            equals[node] = node.simplified.expression
            return (equals[node],)
        return node.args

    order = post_order(roots, below)
    jobs: dict[Expression, Job] = {}
    for node, loss in losses.items():
        values = evaluate(loss.inputs, known)
        if (total := _recalled(loss, values)) is None:
            jobs[node] = Job(loss.name, loss.table, worker.value, (loss.recipe, values))
        else:
            found[node] = np.full(node.shape, total)
    if jobs:
        answers = round_trip(list(jobs.values()), losses[next(iter(jobs))].traffic)
        for node, answer in zip(jobs, answers, strict=True):
            _check_tallies(losses[node], answer)
            found[node] = answer["value"]
    found |= {node: np.sqrt(found[node]) for node in losses if squared(node)}
    for node in filter(equals.__contains__, order):
        found[node] = evaluate([equals[node]], {**known, **found})[0]
    return found


def _recalled(loss: Loss, values: Sequence[Array]) -> float | None:
    if not loss.traits or not values or sum(map(np.size, values)) != loss.size:
        return None
    z = np.concatenate([np.ravel(value) for value in values])
    sample = loss.recall(z) if loss.traits["terms"] else {"value": 0.0}
    if sample is None:
        return None
    return loss.sign * (sample["value"] + loss.traits["linear"] @ z + loss.traits["constant"])
