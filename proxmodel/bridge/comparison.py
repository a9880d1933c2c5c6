"""The report of `Problem.compare`."""

from __future__ import annotations

from dataclasses import dataclass, field
from html import escape
from typing import Any


@dataclass(frozen=True)
class Side:
    """One solver's result. A field is None where there is no point to measure."""

    solver: str
    status: str
    time: float  # seconds for the call to `solve`, canonicalization included
    solve_time: float | None = None  # the part of that which the solver itself reports
    iterations: int | None = None
    objective: float | None = None  # by the judge; ±inf if infeasible or unbounded
    violation: float | None = None  # the largest, over constraints, indicators and attributes
    relative_violation: float | None = None  # the same, each against the size of its terms
    zeros: int | None = None  # entries of the variables that are exactly 0
    error: str | None = None  # what the solver raised, if it failed
    values: dict[Any, Any] = field(default_factory=dict, repr=False, compare=False)  # by variable


@dataclass(frozen=True, repr=False)
class Comparison:
    """The same model solved by proxmodel and by CVXPY. It prints as a table and a verdict."""

    proxmodel: Side
    cvxpy: Side
    size: int  # the number of entries of the variables
    distance: float | None  # Euclidean, between the two points
    relative_distance: float | None  # the same, over the length of the longer point
    better: str | None  # "proxmodel", "cvxpy" or "tie"; None if neither has a feasible point
    not_unique: bool  # the points are apart, and all those between them are as good
    verdict: str

    @property
    def speedup(self) -> float:
        """CVXPY's time over ours."""
        return self.cvxpy.time / self.proxmodel.time

    def _rows(self) -> list[list[str]]:
        formats = (
            ("solver", "solver", "{}"),
            ("status", "status", "{}"),
            ("objective", "objective", "{:.10g}"),
            ("violation", "violation", "{:.2g}"),
            ("exact zeros", "zeros", f"{{:,}} of {self.size:,}"),
            ("iterations", "iterations", "{:,}"),
            ("time", "time", "{:.3g} s"),
            ("in the solver", "solve_time", "{:.3g} s"),
        )
        rows = [["", "proxmodel", "CVXPY"]]
        for title, name, form in formats:
            values = getattr(self.proxmodel, name), getattr(self.cvxpy, name)
            rows.append([title, *("-" if v is None else form.format(v) for v in values)])
        return rows

    def _remarks(self) -> list[str]:
        remarks = [self.verdict]
        if self.distance is not None:
            remarks.append(
                f"The points are {self.distance:.2g} apart, "
                f"or {self.relative_distance:.2g} of their length."
            )
        if self.not_unique:
            remarks.append(
                "They differ because the minimiser is not unique, at least to this accuracy: "
                "every point between them is as good."
            )
        return remarks

    def __str__(self) -> str:
        rows = self._rows()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        table = ["   ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        return "\n".join([*table, "", *self._remarks()])

    __repr__ = __str__

    def _repr_html_(self) -> str:
        header, *rows = [list(map(escape, row)) for row in self._rows()]
        head = "".join(f"<th>{cell}</th>" for cell in header)
        body = "".join(f"<tr><th>{t}</th><td>{a}</td><td>{b}</td></tr>" for t, a, b in rows)
        remarks = escape(" ".join(self._remarks()))
        return f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table><p>{remarks}</p>"
