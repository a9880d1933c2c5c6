"""The composite form that the canonicalizer hands to the solvers.

    minimize  Σ fᵢ(Aᵢx + bᵢ) + cᵀx + constant  +  Σ gⱼ(x_Bⱼ)  +  Σ hₖ(Kₖx + cₖ)
              smooth                              blocks         coupled

x holds every variable, each flattened row by row. Solvers know nothing but this file.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from proxmodel.cones import ConeBuilder, Linear, NoConeForm
from proxmodel.linops import Array, Gather, LinOp, Symmetric


class Formula(NamedTuple):
    """A piece of mathematics, as plain text and as LaTeX."""

    text: str
    latex: str


class Face(NamedTuple):
    """The smooth piece of a function that a point lies on. Arrays have one value an entry."""

    free: Array  # mask of the entries that are at no kink, no bound and in no zero group
    gradient: Array  # of the piece; any finite value where not free
    lower: Array  # the piece holds while each free entry stays in [lower, upper]
    upper: Array
    hessian: Symmetric | None = None  # of the piece; None where it is linear
    normals: Array | None = None  # dense rows a, with aᵀz constant on the face


class KernelForm(NamedTuple):
    """A function as arrays, for the compiled inner loop.

    Σᵢ max(leftᵢ(zᵢ − kinkᵢ), rightᵢ(zᵢ − kinkᵢ)) on lower ≤ z ≤ upper, plus Σⱼ weightⱼ‖zⱼ‖₂.
    On a group, the entrywise part must be positively homogeneous.
    """

    kink: Array
    left: Array
    right: Array
    lower: Array
    upper: Array
    labels: Array  # the group of each entry, or -1
    weight: Array  # one value a group


class Stairs(NamedTuple):
    """An entrywise piecewise-linear function, by its slopes. Arrays have one column an entry."""

    kinks: Array  # sorted down each column
    slopes: Array  # before, between and after them
    lower: Array
    upper: Array

    def settle(self, aims: Array) -> Array:
        """Where this plus a convex function is least, given where it is for each linear piece."""
        z = np.maximum(np.minimum(aims[:-1], self.kinks).max(0), aims[-1])
        return np.minimum(np.maximum(z, self.lower), self.upper)


class Function:
    """A closed convex function φ of a flat vector: a sum over disjoint blocks of its entries.

    A subclass sets its traits and implements the methods that they promise. The rest are
    optional, and each one unlocks a speed-up or a certificate. Instances never change, and no
    method writes into an argument.
    """

    size: int
    name = "function"
    formula = Formula("φ(z)", r"\varphi(z)")
    prox_formula = Formula("argmin φ(z) + ½‖z − v‖²_U", r"\operatorname{prox}_{\varphi,U}(v)")

    is_smooth = False  # has `gradient` and `hessian` inside its domain
    is_quadratic = False  # its Hessian is constant
    has_prox = False
    is_indicator = False  # 0 on its domain
    is_homogeneous = False  # φ(tz) = tφ(z) for t > 0: a norm or a cone
    is_curved = False  # a set such as eᶻ ≤ t, whose entries have unrelated units and no bound
    has_faces = False  # has `violation`, `face` and `restrict` to any entries it rests on
    has_smooth_conjugate = False  # entrywise and strictly convex where weighted; has `maximizer`

    labels: Array | None = None  # each entry's block, 0, 1, …; None if each is its own
    ties: Array | None = None  # entries with one label need one metric value; None if any will do
    minimum = -np.inf  # a lower bound on φ

    def values(self, z: Array) -> Array:
        """φ on each block. A constraint counts 0, met or not; a smooth φ is inf off its domain."""
        raise NotImplementedError

    def value(self, z: Array) -> float:
        """φ(z), the sum of `values`."""
        return float(self.values(z).sum())

    def scaled(self, weight: float) -> Function:
        """weight · φ, for weight > 0."""
        raise NotImplementedError

    # Smooth functions

    def gradient(self, z: Array) -> Array:
        """∇φ(z)."""
        raise NotImplementedError

    def value_and_gradient(self, z: Array) -> tuple[float, Array]:
        """Both at once, for functions that can share the work."""
        return self.value(z), self.gradient(z)

    def hessian(self, z: Array) -> Symmetric:
        """∇²φ(z), or a generalised Hessian."""
        raise NotImplementedError

    def interior_point(self) -> Array | None:
        """A point well inside the domain of a smooth φ; None if φ is finite everywhere."""
        return None

    def fading(self, z: Array) -> Array | None:
        """Mask of entries far out on a tail that falls for ever, as log(1 + eᶻ) at z < -12.

        None if φ has no such tail.
        """
        return None

    def runs_away(self, problem: Composite, x: Array) -> bool:
        """For a φ that hides its rows: whether some fall for ever on a ray where nothing rises."""
        return False

    # Functions with a prox

    def prox(self, v: Array, u: Array) -> Array:
        """argmin φ(z) + ½ Σ uᵢ(zᵢ − vᵢ)², for a metric u > 0 that respects `ties`."""
        raise NotImplementedError

    def prox_near(self, v: Array, u: Array, guess: Array | None) -> Array:
        """The same, for a prox that is found by iteration and can start from a `guess`."""
        return self.prox(v, u)

    def prox_jacobian(self, v: Array, u: Array, p: Array) -> Symmetric:
        """J = U^½ (∂p/∂v) U^-½ at p = prox(v, u). It is symmetric, with 0 ⪯ J ⪯ I."""
        raise NotImplementedError

    def secant_jacobian(self, v: Array, u: Array, p: Array, dual: Array) -> Symmetric:
        """`prox_jacobian`, lowered so that Newton's method feels kinks before it hits them.

        It is the chord from v to the point whose subgradient is `dual`, as in a primal-dual
        method, and it becomes the Jacobian as `dual` approaches u(v − p).
        """
        return self.prox_jacobian(v, u, p)

    def next_dual(self, dual: Array | None, predicted: Array, slope: Array) -> Array | None:
        """The next `dual`: toward `predicted`, but short of the edge. None if none is used."""
        return None

    def pieces(self) -> Sequence[Term] | None:
        """Terms in z that add up to φ, for a φ that leaves `prox_jacobian` to them."""
        return None

    def shares(self, z: Array, slope: Array) -> Sequence[Array] | None:
        """A subgradient at z as one for each of the `pieces`; None if that is not known."""
        return None

    # The interior-point engine

    def cone_form(self, cones: ConeBuilder, z: Linear) -> Linear:
        """Add variables and cones, and return one height a block whose least value is φⱼ(zⱼ).

        A constraint returns zeros. By default, a function of one block adds up its `pieces`.
        """
        if (pieces := self.pieces()) is None:
            raise NoConeForm(f"{self.name} has no cone form")
        heights = [t.function.cone_form(cones, z.mapped(t.operator) + t.offset) for t in pieces]
        return Linear.join(heights).sum()

    # The dual route

    def conjugate_function(self) -> Function:
        """φ*, with a prox. By default that prox follows from φ's own."""
        return Conjugate(self)

    def maximizer(self, s: Array) -> Array:
        """The z that maximises sᵀz − φ(z). It is ∇φ*(s), where φ* is smooth."""
        raise NotImplementedError

    def growth(self) -> Array | None:
        """The rates r, if `maximizer` is exponential: a shift d of s multiplies it by exp(rd)."""
        return None

    def stairs(self) -> Stairs | None:
        """φ by its slopes, if it is entrywise and piecewise linear."""
        return None

    # Certificates

    def conjugate(self, s: Array) -> float:
        """φ*(s) = sup sᵀz − φ(z), for s in the domain of φ* up to rounding; inf if unknown."""
        return 0.0 if self.is_homogeneous else np.inf

    def gauge(self, s: Array) -> float | None:
        """For a norm, its dual norm: the least r with s/r in dom φ*. None for other functions."""
        return None

    def tangent(self, anchor: Array, slope: Array) -> tuple[Array, float]:
        """(s, h) for an s near `slope`, such that φ(z) ≥ h + sᵀ(z − anchor) everywhere.

        h is sᵀanchor − φ*(s). Without a conjugate, s is a subgradient near the anchor.
        """
        if (tail := self.recession()) is not None and self.recession_rows() is None:
            # By Moreau's identity, the prox of φ∞ is the part of a slope outside dom φ*.
            inside = slope - tail.prox(slope, np.ones(self.size))
            if (level := self.conjugate(inside)) < np.inf:
                return inside, float(inside @ anchor) - level
        touch = anchor
        if self.has_prox:
            force, size = np.abs(slope).max(), np.abs(anchor).max()
            metric = np.full(self.size, force / size if force and size else 1.0)
            shifted = anchor + slope / metric
            touch = self.prox(shifted, metric)
            slope = metric * (shifted - touch)
        if self.is_smooth:
            slope = self.gradient(touch)
        return slope, self.value(touch) + float(slope @ (anchor - touch))

    def retract(self, z: Array) -> Array:
        """A point close to z at which φ is finite; z itself if it is one."""
        domain = self.domain()
        return z if domain is None else domain.prox(z, np.ones(self.size))

    def shared_sizes(self, z: Array, sizes: Array) -> Array:
        """What a violation of each row is measured by, given the `sizes` of the rows' own terms."""
        if self.labels is None:
            return sizes
        return np.sqrt(np.bincount(self.labels, sizes * sizes))[self.labels]

    def cancellation(self, z: Array) -> float:
        """The size of any terms that cancel inside φ(z) itself, as they do in zᵀQz."""
        return 0.0

    def domain(self) -> Function | None:
        """The indicator of the closure of dom φ, with a prox; None if φ is finite everywhere."""
        return self if self.is_indicator else None

    def recession(self) -> Function | None:
        """φ∞(d) = lim φ(z + td)/t as t → ∞, with a prox; None if unknown."""
        return self if self.is_homogeneous and self.has_prox else None

    def recession_rows(self) -> LinOp | None:
        """A map to apply to d before `recession`, as Q is for zᵀQz."""
        return None

    # Working sets and Newton steps on a face

    def restrict(self, entries: Array, z: Array | None = None) -> Function:
        """φ as a function of the sorted `entries` alone, up to a constant.

        They are whole blocks, unless `has_faces` and the others are not free at z, where they
        then stay.
        """
        raise NotImplementedError

    def violation(self, z: Array, w: Array) -> Array:
        """For each entry, how far w is from ∂φ(z); 0 where z is optimal against the force w.

        Entries that can only leave zero together, as a group's, get the same score.
        """
        raise NotImplementedError

    def free(self, z: Array) -> Array:
        """A new mask of the entries that are at no kink, no bound and in no zero group."""
        return self.face(z).free

    def face(self, z: Array) -> Face:
        """The smooth piece that z lies on."""
        raise NotImplementedError

    def kernel_form(self) -> KernelForm | None:
        """φ as arrays for the compiled inner loop, if it has that form."""
        return None

    # Merging

    @property
    def kind(self) -> Any:
        """Functions with equal kinds can be concatenated; None if this one cannot."""
        return None

    @classmethod
    def concatenate(cls, functions: Sequence[Any]) -> Function:
        """(z₁, z₂, …) ↦ φ₁(z₁) + φ₂(z₂) + …, as one function that works in one vectorised call."""
        raise NotImplementedError


class Conjugate(Function):
    """φ*, whose prox follows from Moreau's identity: v − U⁻¹ prox_{φ,U⁻¹}(Uv)."""

    has_prox = True
    formula = Formula("φ*(z)", r"\varphi^*(z)")
    prox_formula = Formula(
        "v − U⁻¹p, where p is the prox of φ at Uv in the metric U⁻¹",
        r"v - U^{-1}\operatorname{prox}_{\varphi,U^{-1}}(Uv)",
    )

    def __init__(self, inner: Function) -> None:
        self.inner, self.size, self.ties = inner, inner.size, inner.ties
        self.name, self.labels = f"conjugate of {inner.name}", np.zeros(self.size, np.intp)

    def values(self, z: Array) -> Array:
        return np.array([self.inner.conjugate(z)])

    def prox(self, v: Array, u: Array) -> Array:
        return (u * v - self.inner.prox(u * v, 1 / u)) / u

    def prox_jacobian(self, v: Array, u: Array, p: Array) -> Symmetric:
        return self.inner.prox_jacobian(u * v, 1 / u, self.inner.prox(u * v, 1 / u)).complement()

    def conjugate_function(self) -> Function:
        return self.inner

    def conjugate(self, s: Array) -> float:
        return self.inner.value(s)

    def domain(self) -> Function | None:
        recession = self.inner.recession()
        return recession and Conjugate(recession)


@dataclass(frozen=True, eq=False)
class Term:
    """φ(Ax + b). `sources` are the parts of the model that it came from; solvers ignore them."""

    function: Function
    operator: LinOp
    offset: Array
    sources: Sequence[Any] = ()

    def argument(self, x: Array) -> Array:
        """Ax + b."""
        return self.operator.matvec(x) + self.offset

    def offset_after(self, inner: Array) -> Array:
        """Its constant once its argument has the constant `inner`, which is usually zero."""
        return self.argument(inner) if inner.any() else self.offset

    def __repr__(self) -> str:
        return f"Term({self.function.name}, {self.function.size} entries)"


@dataclass(frozen=True, eq=False)
class Block:
    """φ(x[index]), with distinct entries. Blocks of one kind are held together as one."""

    function: Function
    index: Array
    sources: Sequence[Any] = ()
    reason: str = ""  # why this prox is exact

    @cached_property
    def where(self) -> Array | slice:
        """`index`, as a slice if it is one."""
        return Gather(self.index, 0).span or self.index

    def __repr__(self) -> str:
        return f"Block({self.function.name}, {self.function.size} entries)"


class Window(Block):
    """A block on consecutive entries. Its `index` takes no memory unless it is asked for."""

    def __init__(
        self, function: Function, start: int, sources: Sequence[Any] = (), reason: str = ""
    ) -> None:
        where = slice(start, start + function.size)
        vars(self).update(function=function, where=where, sources=sources, reason=reason)

    @cached_property
    def index(self) -> Array:  # type: ignore[override]
        """The entries."""
        assert isinstance(self.where, slice)
        return np.arange(self.where.start, self.where.stop)


@dataclass(frozen=True, eq=False)
class Composite:
    """A model in composite form: `smooth` terms, disjoint `blocks` and `coupled` terms."""

    size: int
    smooth: Sequence[Term] = ()
    blocks: Sequence[Block] = ()
    coupled: Sequence[Term] = ()
    linear: Array | None = None
    constant: float = 0.0
    contradiction: str | None = None  # why no point is feasible, where that is plain to see
    notes: Sequence[Any] = field(default=(), repr=False)  # the record that `explain` prints
    contradiction_margin: float = np.inf  # by what share of its own terms the contradiction fails

    @property
    def is_separable(self) -> bool:
        """Whether the model is f + g, with no coupled terms."""
        return not self.coupled

    @cached_property
    def terms(self) -> list[Term]:
        """The smooth terms, the blocks and the coupled terms, in that order and all as terms."""
        blocks = [
            Term(b.function, Gather(b.index, self.size), np.zeros(len(b.index)), b.sources)
            for b in self.blocks
        ]
        return [*self.smooth, *blocks, *self.coupled]

    @property
    def floor(self) -> float:
        """A lower bound on the objective less its constant: the sum of the terms' minima."""
        if self.linear is not None and self.linear.any():
            return -np.inf
        return sum(term.function.minimum for term in self.terms)
