"""`Expression`, the node type of a model, with the composition rule of convex programming."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
import scipy.sparse as sp

from proxmodel.errors import DataError, ShapeError, UnsupportedError
from proxmodel.expressions import traverse
from proxmodel.expressions.data import as_dense
from proxmodel.expressions.interop import make_libraries_defer
from proxmodel.expressions.members import ModelPart
from proxmodel.expressions.printing import TIGHT, Printer
from proxmodel.linops import Array

Shape = tuple[int, ...]
MAX_DEPTH = 10_000
_PICKLE_DEPTH = 40  # deeper graphs are pickled as flat lists

# Signs and monotonicities are sets of these flags. Zero has both signs.
NONNEG = INCREASING = 1
NONPOS = DECREASING = 2
# What is known of a square matrix is a set of these.
SYMMETRIC, SKEW, PSD, NSD, HERMITIAN = 1, 2, 4, 8, 16
# The parts of a value that may be nonzero.
REAL, IMAGINARY, COMPLEX = 1, 2, 3


class Degree(NamedTuple):
    """A polynomial of this power, or several of them that meet in pieces."""

    power: int
    has_pieces: bool


PIECEWISE_LINEAR, QUADRATIC, PIECEWISE_QUADRATIC = (
    Degree(1, True),
    Degree(2, False),
    Degree(2, True),
)

# The operators below build nodes that derive from Expression, so they find them here by name.
_BUILDERS: dict[str, Callable[..., Any]] = {}
_Builder = TypeVar("_Builder", bound=Callable[..., Any])


def builds(name: str) -> Callable[[_Builder], _Builder]:
    """Register a constructor under `name`."""

    def register(builder: _Builder) -> _Builder:
        _BUILDERS[name] = builder
        return builder

    return register


def build(name: str, *args: Any, **options: Any) -> Any:
    """Call the constructor registered under `name`."""
    return _BUILDERS[name](*args, **options)


def as_expression(value: Any, infinite: bool = False) -> Expression:
    """The value itself if it is an expression, or else a checked constant."""
    return value if isinstance(value, Expression) else _BUILDERS["constant"](value, infinite)


def flip(flags: int) -> int:
    """The sign or monotonicity of the negative."""
    return (0, 2, 1, 3)[flags]


def _operator(name: str, reflected: bool = False) -> Callable[[Any, Any], Any]:
    if reflected:
        return lambda self, other: _BUILDERS[name](other, self)
    return lambda self, other: _BUILDERS[name](self, other)


def _method(name: str) -> Callable[..., Any]:
    def method(self: Any, *args: Any, out: None = None, dtype: None = None, **options: Any) -> Any:
        return _BUILDERS[name](self, *args, **options)

    method.__doc__ = f"The same as the function `{name}`."
    return method


class Expression(ModelPart):
    """A node of a model. It never changes, and knows its shape and curvature from the start."""

    title = "expression"  # its name in CVXPY, or ours
    options: dict[str, Any] = {}  # noqa: RUF012  # keyword arguments that rebuild it; read-only
    bend: int | None = 0  # of the operation alone: 1 convex, -1 concave, 0 affine, None neither
    degree: Degree | None = None  # of an atom alone, if it is a polynomial piece by piece
    binding = TIGHT
    takes_sparse = False  # `numeric` accepts sparse matrices and operators
    labels: tuple[Any, ...] | None = None  # a pandas index, or None, for each axis
    remote = False  # it holds a Dask collection, whose rows stay on the workers
    field = REAL  # or IMAGINARY or COMPLEX
    has_complex = False  # it is complex, or something below it is
    takes_complex = 0  # how many of its first arguments may be complex
    is_variable = False
    _signs: int | None = None
    _caches: tuple[str, ...] = ("positions", "simplified", "_loss")  # left out of a pickle

    __array_priority__ = 100
    __pandas_priority__ = 5000

    def __init__(self, args: tuple[Expression, ...], shape: Shape) -> None:
        self.args: tuple[Expression, ...] = args
        self.shape = shape
        self.size: int = math.prod(shape)
        constant, linear, parametric, depth = True, True, False, 0
        for arg in args:
            constant &= arg.constant
            linear &= arg.linear
            parametric |= arg.parametric
            if arg.remote:
                self.remote = True
            if arg.has_complex:
                self.has_complex = True
            if arg.depth > depth:
                depth = arg.depth
        if self.has_complex:
            self.field = self.derive_field()
        if not self.size:
            constant = linear = True
        bend = self.bend
        self.constant: bool = constant  # it depends on no variable
        self.linear: bool = constant or (linear and bend == 0)  # no atom acts on a variable
        self.parametric: bool = parametric
        self.depth: int = check_depth(depth + 1)
        convex, concave = constant or bend in (0, 1), constant or bend in (0, -1)
        if not linear:
            for i, arg in enumerate(args):
                if not (arg.convex and arg.concave):
                    kept = INCREASING * arg.convex | DECREASING * arg.concave
                    slope = self.monotonicity(i)
                    convex &= bool(slope & kept)
                    concave &= bool(slope & flip(kept))
        self.convex: bool = convex
        self.concave: bool = concave

    # What a kind of node defines

    def numeric(self, *values: Any) -> Any:
        """Its value, given its arguments' values."""
        raise NotImplementedError

    def monotonicity(self, i: int) -> int:
        """How it moves with argument i: INCREASING, DECREASING, or 0 if neither is certain."""
        return 0

    def derive_signs(self) -> int:
        """NONNEG, NONPOS, both or 0, given its arguments' `signs`."""
        return 0

    def derive_field(self) -> int:
        """REAL, IMAGINARY or COMPLEX, given its arguments' `field`."""
        for arg in self.args[self.takes_complex :]:
            if arg.field != REAL:
                raise DataError(
                    f"{self.title} is not defined for the complex argument {arg}. "
                    "Apply it to real, imag or abs of that."
                )
        return REAL

    def of_pairs(self, *pairs: Any) -> Expression:
        """If it `takes_complex`: an equal real expression, given each argument as a `Pair`."""
        raise NotImplementedError

    def show(self, printer: Printer) -> str:
        """Its text or LaTeX."""
        shown = [(k, v) for k, v in self.options.items() if v is not None and v is not False]
        options = [printer.name(f"{key}={value}") for key, value in shown]
        return printer.call(self.title, printer.each(self.args) + options)

    def rebuild(self, args: Sequence[Expression]) -> Expression:
        """The same operation on other arguments."""
        constructor: Any = type(self)
        return constructor(*args, **self.options)

    def to_cvxpy(self, cp: Any, args: Sequence[Any]) -> Any:
        """The same operation in the module `cp`, on arguments that are already translated."""
        return getattr(cp, self.title)(*args, **self.options)

    def why_not_dcp(self) -> str | None:
        """The cause and remedy, if the operation itself is neither convex nor concave."""
        return None

    def adopt_labels(self, axis: int, labels: Any) -> None:
        """Hear that an axis was matched with labelled data."""

    # Facts

    @property
    def signs(self) -> int:
        """NONNEG, NONPOS, both or 0. Found on demand, because it may take a pass over data."""
        if self._signs is None:
            for node in traverse.post_order([self], _unsigned_args):
                if not node.size:
                    node._signs = NONNEG | NONPOS
                else:
                    node._signs = node.derive_signs() if node.field == REAL else 0
        return self._signs or 0

    @cached_property
    def positions(self) -> Array:
        """The flat position of each entry. Slices of it cost only their own size."""
        return np.arange(self.size).reshape(self.shape)

    @property
    def value(self) -> Any:
        """Its value at the variables' and parameters' values; None if one has none."""
        value = traverse.evaluate([self])[0]
        if sp.issparse(value) and not _has_sparse_data(self):
            value = as_dense(value)  # a large diagonal matrix is sparse only to save work
        if isinstance(value, np.ndarray):
            return value[()] if value.ndim == 0 else value if value.flags.owndata else value.copy()
        return value

    def matrix(self) -> Any:
        """The value of a constant expression as it is stored. Do not write into it."""
        return traverse.evaluate([self])[0] if self.args else self.numeric()

    def array(self) -> Array:
        """The same, dense."""
        return as_dense(self.matrix())

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self.shape)

    @property
    def curvature(self) -> str:
        """CONSTANT, AFFINE, CONVEX, CONCAVE or UNKNOWN."""
        names = ("UNKNOWN", "CONVEX", "CONCAVE", "AFFINE")
        return "CONSTANT" if self.constant else names[self.convex + 2 * self.concave]

    @property
    def sign(self) -> str:
        """ZERO, NONNEGATIVE, NONPOSITIVE or UNKNOWN."""
        return ("UNKNOWN", "NONNEGATIVE", "NONPOSITIVE", "ZERO")[self.signs]

    def is_constant(self) -> bool:
        return self.constant

    def is_affine(self) -> bool:
        return self.convex and self.concave

    def is_convex(self) -> bool:
        return self.convex

    def is_concave(self) -> bool:
        return self.concave

    def is_dcp(self, dpp: bool = False) -> bool:
        """Whether the rules prove it convex or concave; with `dpp`, see `is_dpp`."""
        if dpp and self.parametric:
            return self.is_dcp() and any(build("curvature in parameters", self))
        return self.convex or self.concave

    def is_nonneg(self) -> bool:
        return bool(self.signs & NONNEG)

    def is_nonpos(self) -> bool:
        return bool(self.signs & NONPOS)

    def is_zero(self) -> bool:
        return self.signs == NONNEG | NONPOS

    def is_real(self) -> bool:
        return self.field == REAL

    def is_imag(self) -> bool:
        """Whether its real part is known to be zero."""
        return self.field == IMAGINARY

    def is_complex(self) -> bool:
        """Whether it may have an imaginary part."""
        return self.field != REAL

    def is_scalar(self) -> bool:
        return self.size == 1

    def is_vector(self) -> bool:
        return self.ndim <= 1 or (self.ndim == 2 and 1 in self.shape)

    def is_matrix(self) -> bool:
        return self.ndim == 2 and 1 not in self.shape

    def is_symmetric(self) -> bool:
        """Whether it is known to equal its transpose. A scalar does."""
        return bool(build("matrix traits", self) & SYMMETRIC)

    def is_hermitian(self) -> bool:
        """Whether it is known to equal its conjugate transpose."""
        return bool(build("matrix traits", self) & HERMITIAN)

    def is_skew_symmetric(self) -> bool:
        """Whether it is known to equal minus its transpose."""
        return bool(build("matrix traits", self) & SKEW)

    def is_psd(self) -> bool:
        """Whether it is known to be Hermitian and positive semidefinite."""
        return bool(build("matrix traits", self) & PSD)

    def is_nsd(self) -> bool:
        """Whether it is known to be Hermitian and negative semidefinite."""
        return bool(build("matrix traits", self) & NSD)

    def _roots(self) -> Sequence[Expression]:
        return (self,)

    def is_pwl(self) -> bool:
        """Whether it is piecewise linear."""
        return build("degree", self) in (Degree(1, False), PIECEWISE_LINEAR)

    def is_quadratic(self) -> bool:
        """Whether it is a polynomial of degree two at most."""
        return build("degree", self) in (Degree(1, False), QUADRATIC)

    def is_qpwa(self) -> bool:
        """Whether it is a quadratic of piecewise affine parts, as a quadratic program's cost is."""
        found = build("degree", self)
        return found is not None and found.power <= 2

    # Operators

    __add__, __radd__ = _operator("add"), _operator("add", True)
    __sub__, __rsub__ = _operator("subtract"), _operator("subtract", True)
    __mul__, __rmul__ = _operator("*"), _operator("*", True)
    __truediv__, __rtruediv__ = _operator("divide"), _operator("divide", True)
    __matmul__, __rmatmul__ = _operator("matmul"), _operator("matmul", True)
    __pow__, __rpow__ = _operator("power"), _operator("power", True)
    __le__, __ge__ = _operator("<="), _operator("<=", True)
    __rshift__ = __rlshift__ = _operator(">>")
    __lshift__ = __rrshift__ = _operator(">>", True)
    __lt__ = __gt__ = _operator("<")
    __eq__, __ne__ = _operator("=="), _operator("!=")
    __getitem__ = _operator("index")
    __hash__ = object.__hash__
    __neg__, __abs__ = _method("negate"), _method("abs")
    sum, mean, max, min = _method("sum"), _method("mean"), _method("max"), _method("min")
    reshape, flatten = _method("reshape"), _method("vec")
    cumsum, trace = _method("cumsum"), _method("trace")
    std, var, ptp = _method("std"), _method("var"), _method("ptp")
    conj = conjugate = _method("conj")

    def __pos__(self) -> Expression:
        return self

    @property
    def T(self) -> Expression:
        """The transpose."""
        return self if self.ndim < 2 else build("transpose", self)

    @property
    def H(self) -> Expression:
        """The conjugate transpose."""
        return build("conj", self.T)

    def __iter__(self) -> Iterator[Expression]:
        if not self.shape:
            raise ShapeError(f"{self} is a scalar, so it has no entries to loop over.")
        return (self[i] for i in range(self.shape[0]))

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        name, operands = _BUILDERS["numpy ufunc"](self, ufunc, method, inputs, options)
        return _BUILDERS[name](*operands)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        return build("numpy function", self, function, args, options)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        # SciPy's sparse operators step aside for whatever converts to a 0-d object array.
        caller = sys._getframe(1)
        if caller.f_code.co_name == "dot":
            make_libraries_defer(Expression)
            raise UnsupportedError(f"This product with {self} needs matmul(matrix, expression).")
        if caller.f_globals.get("__name__", "").startswith("cvxpy."):
            raise UnsupportedError(
                f"{self} is proxmodel's, and CVXPY cannot use it. Build the whole model in one "
                "library, or convert the problem with to_cvxpy()."
            )
        holder = np.empty((), dtype=object)
        holder[()] = self
        return holder

    # Printing and pickling

    def name(self) -> str:
        """Its text."""
        return Printer()(self)

    def latex(self) -> str:
        """Its LaTeX, without dollar signs."""
        return Printer(latex=True)(self)

    def __str__(self) -> str:
        return Printer()(self)

    def __repr__(self) -> str:
        return f"Expression({self}, {self.curvature}, {self.shape})"

    def _repr_latex_(self) -> str:
        return f"${self.latex()}$"

    def __getstate__(self) -> dict[str, Any]:
        state = {key: value for key, value in vars(self).items() if key not in self._caches}
        return {**state, "args": self.args}

    def __reduce_ex__(self, protocol: Any) -> Any:
        if self.depth > _PICKLE_DEPTH:
            return traverse.restore_graph, (traverse.flatten_graph(self, _PICKLE_DEPTH),)
        return object.__reduce_ex__(self, 2)


def check_depth(depth: int) -> int:
    """Refuse a nesting deeper than MAX_DEPTH."""
    if depth > MAX_DEPTH:
        raise UnsupportedError(
            f"An expression is nested more than {MAX_DEPTH:,} levels deep. Sums may be of any "
            "length; for a recurrence, make each state a variable and each step a constraint."
        )
    return depth


def _has_sparse_data(root: Expression) -> bool:
    return any(sp.issparse(leaf.numeric()) for leaf in traverse.post_order([root]) if not leaf.args)


def _unsigned_args(node: Expression) -> list[Expression]:
    if getattr(node, "range_signs", 0):  # its sign needs no pass over the data below it
        return []
    return [arg for arg in node.args if arg._signs is None]
