"""`real`, `imag` and `conj`. They are affine, and are gone before a model is compiled."""

from __future__ import annotations

from typing import Any

from proxmodel.expressions.affine import Affine
from proxmodel.expressions.base import NONNEG, NONPOS, REAL, Expression, as_expression, builds
from proxmodel.expressions.data import is_operator
from proxmodel.expressions.foreign import reads
from proxmodel.expressions.printing import Printer
from proxmodel.expressions.real_form import component, real_form


class _OfEachEntry(Affine):
    takes_sparse = True
    notation: str  # LaTeX with a # for the argument

    def __init__(self, x: Expression) -> None:
        self.labels = x.labels
        super().__init__((x,), x.shape)

    def show(self, printer: Printer) -> str:
        if printer.latex:
            return self.notation.replace("#", printer(self.args[0]))
        return super().show(printer)


class Component(_OfEachEntry):
    """The real or the imaginary part."""

    unit: complex

    def derive_field(self) -> int:
        return REAL

    def numeric(self, *values: Any) -> Any:
        return part_of(values[0], self.unit)


def part_of(value: Any, unit: complex) -> Any:
    """The real part of any clean value for the unit 1, and the imaginary part for 1j."""
    return real_form(value, [unit], [1]) if is_operator(value) else component(value, unit)


class RealPart(Component):
    """Re x."""

    title, unit, notation = "real", 1, r"\operatorname{Re}\left(#\right)"


class ImaginaryPart(Component):
    """Im x."""

    title, unit, notation = "imag", 1j, r"\operatorname{Im}\left(#\right)"
    has_complex = True  # even of a real argument, so that it never reaches the compiler

    def derive_signs(self) -> int:
        return (NONNEG | NONPOS) * self.args[0].is_real()


class Conjugate(_OfEachEntry):
    """Re x − i Im x."""

    title, notation = "conj", r"\overline{#}"

    def numeric(self, *values: Any) -> Any:
        return values[0].H.T if is_operator(values[0]) else values[0].conj()


@builds("real")
def real(expr: Any) -> Expression:
    """The real part, entry by entry."""
    expr = as_expression(expr)
    return expr if expr.is_real() else RealPart(expr)


@builds("imag")
def imag(expr: Any) -> Expression:
    """The imaginary part, entry by entry."""
    return ImaginaryPart(as_expression(expr))


@builds("conj")
def conj(expr: Any) -> Expression:
    """The complex conjugate, entry by entry."""
    expr = as_expression(expr)
    return expr if expr.is_real() else Conjugate(expr)


reads("real")(lambda node, x: real(x))
reads("imag")(lambda node, x: imag(x))
reads("conj")(lambda node, x: conj(x))
