"""Solve a model written in CVXPY: `from_cvxpy`, `method="proxmodel"` and `as_cvxpy_solver`."""

from __future__ import annotations

import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

from proxmodel.bridge import gradients
from proxmodel.bridge.foreign_options import refuse_other_grammars
from proxmodel.bridge.links import Links
from proxmodel.bridge.optional import load_cvxpy
from proxmodel.bridge.redirect import left_to_cvxpy, redirected
from proxmodel.bridge.results import write_result
from proxmodel.bridge.translation import Translation
from proxmodel.errors import (
    DataError,
    ParameterError,
    ProxmodelWarning,
    ShapeError,
    SolverError,
    UnsupportedError,
    warn,
)
from proxmodel.options import check_keywords
from proxmodel.problem import Problem

_METHOD = "proxmodel"
# The arguments of CVXPY's `solve` in their order, as far as any of them matters here.
_POSITIONAL = ("solver", "warm_start", "verbose", "bibtex", "gp", "qcp", "requires_grad")
# What a library asks of any solver, as against the settings of the one that it names.
_FOR_ANY_SOLVER = ("warm_start", "verbose", "time_limit", "requires_grad", "gp", "qcp", "nlp")
_IGNORE_ALL = ("ignore", None, Warning, None, 0)  # the filter of warnings.simplefilter("ignore")


@dataclass
class _Twin:
    """Our version of a CVXPY problem."""

    problem: Problem
    links: Links
    solution: Any = None  # CVXPY's record of our last solve, if that asked for derivatives


# An entry lives as long as its CVXPY problem, and stays out of that problem's pickles and copies.
_translated: WeakKeyDictionary[Any, _Twin] = WeakKeyDictionary()


def from_cvxpy(problem: Any) -> Problem:
    """The same model as a proxmodel `Problem`, independent of the original.

    Its variables and parameters keep their names and start with copies of their values. Find
    them in `var_dict` and `param_dict`.
    """
    twin = _translate(load_cvxpy("from_cvxpy"), problem)
    twin.links.read_values(required=False)
    return twin.problem


def register_cvxpy() -> None:
    """Let any CVXPY problem be solved by `problem.solve(method="proxmodel", **options)`.

    The options are those of `Problem.solve`. Values, duals, `status` and `solver_stats` arrive
    in CVXPY's own objects. A problem is translated once, however often its parameters change.
    """
    load_cvxpy("register_cvxpy").Problem.register_solve(_METHOD, _solve)


@contextmanager
def as_cvxpy_solver(**options: Any) -> Iterator[None]:
    """Inside this block, every CVXPY solve comes to proxmodel, whatever solver the caller names.

    `options` go to each `Problem.solve`, in place of the settings meant for that solver. A model
    that proxmodel lacks, such as an integer one, stays with CVXPY, with a warning. Blocks nest,
    and the innermost applies. A block covers only the thread or asyncio task that enters it.
    """
    cp = load_cvxpy("as_cvxpy_solver")
    check_keywords(options)  # or a library might catch the error, or the model stay with CVXPY
    block = _Block(options)
    with redirected(cp, block.solve):
        yield
    for message in dict.fromkeys(block.unheard):
        warnings.warn(message, ProxmodelWarning, stacklevel=3)


class _Block:
    """One use of `as_cvxpy_solver`."""

    def __init__(self, options: dict[str, Any]) -> None:
        self._options = options
        self.unheard: list[str] = []  # warnings that a library silenced, as skfolio does

    def solve(self, original: Any, problem: Any, *args: Any, **given: Any) -> Any:
        """Serve a call to CVXPY's `solve`, which is `original`."""
        if (method := given.get("method")) == _METHOD:
            del given["method"]
            return _solve(problem, **self._options | _by_name(args, given))
        if method is not None:  # an extension of CVXPY, whose own calls to `solve` come back here
            return original(problem, *args, **given)
        asked = {k: v for k, v in _by_name(args, given).items() if k in _FOR_ANY_SOLVER}
        try:
            return _solve(problem, **asked | self._options)
        except ParameterError:
            raise
        except (UnsupportedError, ShapeError, DataError) as error:
            # CVXPY takes some shapes and data that we refuse, and has its own errors for the rest.
            message = f"A model stays with CVXPY. {error}"
        if warnings.filters[:1] == [_IGNORE_ALL]:
            self.unheard.append(message)
        warn(message)
        with left_to_cvxpy():
            return original(problem, *args, **given)


def _by_name(args: tuple[Any, ...], options: dict[str, Any]) -> dict[str, Any]:
    return dict(zip(_POSITIONAL, args, strict=False)) | options


def _translate(cp: Any, problem: Any) -> _Twin:
    translation = Translation(cp, problem)
    return _Twin(Problem(translation.objective, translation.constraints), translation.links)


def _solve(problem: Any, *args: Any, **options: Any) -> float:
    cp = load_cvxpy('method="proxmodel"')
    from proxmodel.bridge.cvxpy_errors import also_cvxpys

    options = _by_name(args, options)
    with also_cvxpys(problem):
        refuse_other_grammars(options)
        started = time.perf_counter()
        if (twin := _translated.get(problem)) is None:
            twin = _translated[problem] = _translate(cp, problem)
        if requires_grad := options.pop("requires_grad", False):
            gradients.check_differentiable(twin.links)
        twin.solution = None
        twin.links.read_values(required=True)
        translating = time.perf_counter() - started

        twin.problem.solve(**options)
        if twin.problem.status == cp.SOLVER_ERROR:
            # This is what a CVXPY program catches in order to try another solver.
            raise SolverError(
                "proxmodel failed, for the reason in its warning. Try another solver."
            )
        write_result(cp, problem, twin.links, twin.problem, translating)
    if requires_grad:
        twin.solution = problem.solution
        problem.backward = partial(_differentiate, problem, "backward")
        problem.derivative = partial(_differentiate, problem, "derivative")
    return problem.value


def _differentiate(problem: Any, name: str) -> None:
    """Our derivative if the last solve was ours and asked for it, and else CVXPY's method."""
    from proxmodel.bridge.cvxpy_errors import also_cvxpys

    twin = _translated.get(problem)
    if twin is None or twin.solution is not problem.solution:
        return getattr(type(problem), name)(problem)
    with also_cvxpys(problem):
        return getattr(gradients, name)(twin.links, twin.problem)
