"""All the remote losses of a model as one smooth function, so that they share each round trip."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from proxmodel.certify.tolerances import DESCENT
from proxmodel.composite import Composite, Formula, Function, Term
from proxmodel.cones import ConeBuilder, Linear, NoConeForm
from proxmodel.distributed import rays, worker
from proxmodel.distributed.engine import Answer, Traffic, round_trip
from proxmodel.distributed.loss import WHOLE_WIDTH, Loss
from proxmodel.linops import Array, Matrix, Symmetric

_MAX_COLUMNS = 4000  # of the Gram matrices that find a point in the domain, or a ray


class Member(NamedTuple):
    """weight · loss(z[entries])."""

    loss: Loss
    weight: float
    entries: Array


class RemoteSum(Function):
    """Σₖ wₖ Σᵢ φₖᵢ(aₖᵢᵀz + bₖᵢ), with the inner sums on the workers."""

    name = "loss on Dask's workers"
    formula = Formula("Σ over chunks of φ(Aₖz + bₖ)", r"\sum_k \varphi_k(A_k z + b_k)")
    is_smooth = True

    def __init__(self, size: int, members: Sequence[Member], traffic: Traffic) -> None:
        self.size, self.members, self.traffic = size, members, traffic
        self.labels = np.zeros(size, np.intp)
        self.is_quadratic = all(member.loss.is_quadratic for member in members)
        self.minimum = sum(weight * loss.traits["minimum"] for loss, weight, _ in members)

    def ask(self, question: Callable[..., Answer], details: dict[int, Any]) -> dict[int, Answer]:
        """One round trip. `details` has the question's arguments for each member that is asked."""
        jobs = [self.members[k].loss.job(question, *own) for k, own in details.items()]
        return dict(zip(details, round_trip(jobs, self.traffic), strict=True))

    def gathered(self, vectors: Sequence[Array]) -> Array:
        """The weighted sum of one vector for each member."""
        pairs = zip(self.members, vectors, strict=True)
        return np.sum([np.bincount(m.entries, m.weight * v, self.size) for m, v in pairs], axis=0)

    def samples(self, z: Array) -> list[Answer]:
        """Each member's value and gradient."""
        known = [loss.recall(z[index]) for loss, _, index in self.members]
        details = {
            k: (z[index], loss.wants_hessian)
            for k, (loss, _, index) in enumerate(self.members)
            if known[k] is None
        }
        fresh = self.ask(worker.sample, details)
        for k, sample in fresh.items():
            self.members[k].loss.remember(details[k][0], sample)
            self.members[k].loss.wants_hessian = False
        return [sample or fresh[k] for k, sample in enumerate(known)]

    def value_and_gradient(self, z: Array) -> tuple[float, Array]:
        samples = self.samples(z)
        value = sum(m.weight * s["value"] for m, s in zip(self.members, samples, strict=True))
        return float(value), self.gathered([sample["gradient"] for sample in samples])

    def values(self, z: Array) -> Array:
        return np.array([self.value_and_gradient(z)[0]])

    def gradient(self, z: Array) -> Array:
        return self.value_and_gradient(z)[1]

    def hessian(self, z: Array) -> Symmetric:
        return _Hessian(self, z)

    def scaled(self, weight: float) -> RemoteSum:
        members = [member._replace(weight=weight * member.weight) for member in self.members]
        return RemoteSum(self.size, members, self.traffic)

    def cone_form(self, cones: ConeBuilder, z: Linear) -> Linear:
        raise NoConeForm("Dask data stays on its workers")

    def interior_point(self) -> Array | None:
        return self._aimed

    @cached_property
    def _aimed(self) -> Array | None:
        """The least-squares fit of the rows to points inside their domains."""
        limited = {k: () for k, member in enumerate(self.members) if member.loss.traits["limited"]}
        if not limited or self.size > _MAX_COLUMNS:
            return np.ones(self.size) if limited else None
        gram, target = np.zeros((self.size, self.size)), np.zeros(self.size)
        for k, answer in self.ask(worker.aim, limited).items():
            index = self.members[k].entries
            np.add.at(gram, np.ix_(index, index), answer["gram"])
            np.add.at(target, index, answer["target"])
        return np.linalg.lstsq(gram, target)[0]

    def runs_away(self, problem: Composite, x: Array) -> bool:
        """Whether some rows keep falling along a ray from x on which nothing rises."""
        own = next(term for term in problem.smooth if term.function is self)
        local, z = [term for term in problem.terms if term is not own], own.argument(x)
        fades = any(rays.fading(t, t.argument(x)).any() for t in local if t.function.is_smooth)
        if not (fades or any(sample["fading"] for sample in self.samples(z))):
            return False
        for d in self._candidate_rays(problem, own, x):
            parts = [(1.0, rays.far_along(local, x, d))]
            if not d.any() or parts[0][1]["slope"] == np.inf:
                continue
            along = own.operator.matvec(d)
            details = {k: (z[m.entries], along[m.entries]) for k, m in enumerate(self.members)}
            answers = self.ask(worker.far_along, details)
            parts += [(self.members[k].weight, answer) for k, answer in answers.items()]
            pushes = 0 * d if problem.linear is None else problem.linear * d
            slope = pushes.sum() + sum(weight * part["slope"] for weight, part in parts)
            size = np.abs(pushes).sum() + sum(weight * part["size"] for weight, part in parts)
            if slope <= DESCENT * size and any(part["falling"] for _, part in parts):
                return True
        return False

    def _candidate_rays(self, problem: Composite, own: Term, x: Array) -> Iterator[Array]:
        """x where g lets it grow, and then its part that moves no row but the fading ones."""
        movable = rays.movable_entries(problem, x)
        yield np.where(movable, x, 0.0)
        entries = np.flatnonzero(movable)
        if not 0 < len(entries) <= _MAX_COLUMNS:
            return
        gram = rays.steady_gram([term for term in problem.smooth if term is not own], x, entries)
        position = own.operator.matvec(np.where(movable, np.cumsum(movable) - 1, -1))
        z, places = own.argument(x), [position[member.entries] for member in self.members]
        details = {
            k: (z[member.entries], np.flatnonzero(places[k] >= 0))
            for k, member in enumerate(self.members)
            if (places[k] >= 0).any()
        }
        for k, answer in self.ask(worker.steady, details).items():
            at = places[k][places[k] >= 0].astype(np.intp)
            np.add.at(gram, np.ix_(at, at), answer["block"])
        d = np.zeros(len(x))
        d[entries] = rays.null_part(gram, x[entries])
        yield d

    def overlaps(self, index: Array) -> list[tuple[Array, Array]]:
        """For each member, which of its entries are in `index`, and where they are there."""
        position = np.full(self.size, -1)
        position[index] = np.arange(len(index))
        places = [position[member.entries] for member in self.members]
        return [(np.flatnonzero(place >= 0), place[place >= 0]) for place in places]


class _Hessian(Symmetric):
    """∇² of a `RemoteSum`. A block, the diagonal and a product each take a round trip at most."""

    def __init__(self, function: RemoteSum, z: Array, damping: float = 1.0) -> None:
        self.function, self.size, self._z, self._damping = function, function.size, z, damping
        self._losses = [member.loss for member in function.members]
        self._points = [worker.Point(z[member.entries], damping) for member in function.members]
        self._whole = [
            loss.whole_hessian(point.z) if damping == 1 or loss.is_quadratic else None
            for loss, point in zip(self._losses, self._points, strict=True)
        ]

    def damped(self, damping: float) -> Symmetric:
        """The same, with the floor under the rows that have no curvature raised by this factor."""
        return self if damping == self._damping else _Hessian(self.function, self._z, damping)

    def _blocks(self, wanted: dict[int, Array]) -> dict[int, Array]:
        """Blocks of the members' Hessians. A constant one grows by the columns that it lacks."""
        details: dict[int, Any] = {}
        for k, index in wanted.items():
            loss, z = self._losses[k], self._points[k]
            is_most = loss.size <= WHOLE_WIDTH and 2 * len(index) >= loss.size
            loss.wants_hessian = is_most and self._damping == 1 and not loss.is_quadratic
            if self._whole[k] is None and loss.is_quadratic:
                held = loss.gram[0]
                new = np.setdiff1d(index, held)
                if len(new) and len(held) + len(new) > 2 * len(index) + 200:
                    details[k] = (z, index, 0)
                elif len(new):
                    details[k] = z, np.concatenate([held, new]), len(held)
            elif self._whole[k] is None:
                details[k] = z, np.arange(loss.size) if is_most else index, 0
        known = {k: self._losses[k].gram for k in wanted}
        for k, answer in self.function.ask(worker.block, details).items():
            loss, (_, index, old) = self._losses[k], details[k]
            known[k] = _grown(index, known[k][1][:old, :old], answer["block"])
            if loss.is_quadratic:
                loss.gram = known[k]
            if len(index) == loss.size:
                self._whole[k] = known[k][1]
        blocks = {}
        for k, index in wanted.items():
            whole = self._whole[k]
            at = index if whole is not None else np.searchsorted(known[k][0], index)
            blocks[k] = (known[k][1] if whole is None else whole)[np.ix_(at, at)]
        return blocks

    def block(self, index: Array) -> Array:
        overlaps = self.function.overlaps(index)
        out = np.zeros((len(index), len(index)))
        wanted = {k: own for k, (own, _) in enumerate(overlaps) if len(own)}
        for k, block in self._blocks(wanted).items():
            at = overlaps[k][1]
            np.add.at(out, np.ix_(at, at), self.function.members[k].weight * block)
        return out

    def matrix(self) -> Matrix:
        return self.block(np.arange(self.size))

    @cached_property
    def _narrow(self) -> list[Array | None]:
        """The Hessians that are small enough to fetch whole, which saves a round a product."""
        sizes = enumerate(loss.size for loss in self._losses)
        self._blocks({k: np.arange(size) for k, size in sizes if size <= WHOLE_WIDTH})
        return self._whole

    def _vector(self, question: Callable[..., Answer], local: Any, *extra: Array) -> Array:
        own = [[v[member.entries] for v in extra] for member in self.function.members]
        far = {k: (self._points[k], *own[k]) for k, h in enumerate(self._narrow) if h is None}
        answers = self.function.ask(question, far)
        return self.function.gathered(
            [
                answers[k]["vector"] if k in far else local(h, *own[k])
                for k, h in enumerate(self._narrow)
            ]
        )

    def apply(self, v: Array) -> Array:
        return self._vector(worker.product, np.matmul, v)

    @cached_property
    def _diagonal(self) -> Array:
        return self._vector(worker.diagonal, np.diagonal)

    def diagonal(self) -> Array:
        return self._diagonal


def _grown(index: Array, old: Array, columns: Array) -> tuple[Array, Array]:
    """A symmetric matrix from its leading block and its last columns, with `index` sorted."""
    if not len(old):
        return index, columns
    gram = np.hstack([np.vstack([old, columns[: len(old)].T]), columns])
    order = np.argsort(index)
    return index[order], gram[np.ix_(order, order)]
