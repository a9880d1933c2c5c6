"""Figures of a solver at work. They run it on the composite form, away from the variables."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from proxmodel.canonicalize import Compiler
from proxmodel.canonicalize.form import Form
from proxmodel.complex_to_real import RealModel
from proxmodel.errors import DataError, ShapeError, UnsupportedError
from proxmodel.linops import Array
from proxmodel.objective.separable import Separable
from proxmodel.objective.smooth import Smooth
from proxmodel.options import checked_options
from proxmodel.plot.canvas import BLUE, GREEN, GREY, ORANGE, RED, axes, label, require_problem
from proxmodel.problem import Problem
from proxmodel.solvers.monitor import Budget, Options, State, outcome_of
from proxmodel.solvers.routes import solve_states
from proxmodel.solvers.textbook.metrics import MetricRule
from proxmodel.solvers.workspace import Workspace

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Solver = str | MetricRule

_FLOOR = 1e-13  # relative errors below this are rounding
_GRID = 101


def convergence(
    problem: Problem,
    solvers: Solver | Sequence[Solver] | Mapping[str, Solver] = ("dbb", "bb", "fista", "pg"),
    *,
    start: Any = None,
    tol: float = 1e-9,
    max_iters: int = 500,
    ax: Axes | None = None,
    **options: Any,
) -> Axes:
    """Each solver's relative error |F(xᵏ) − F*| / |F*| against the iteration k.

    `solvers` are names or `MetricRule`s, or a dict of them by label. All begin at `start`, which
    holds every unknown as `State.x` does, or at zero. F* comes from an accurate default solve; if
    it is 0, the error is relative to the largest one. `options` are `mu`, `memory` and `beta`.
    """
    form = compiled(problem, "convergence")
    listed = [solvers] if isinstance(solvers, str | MetricRule) else solvers
    named = listed.items() if isinstance(listed, Mapping) else [(solver_name(s), s) for s in listed]
    if not named:
        raise DataError("plot.convergence needs at least one solver, such as ['dbb'].")
    runs = []
    for name, solver in named:
        states = _states(form, solver, start, tol, max_iters, {} if solver == "auto" else options)
        pairs = [(state.iteration, form.user_objective(state.objective)) for state in states]
        runs.append((name, np.reshape(pairs, (-1, 2))))
    best = form.user_objective(optimum_of(form)[1])
    largest = max(np.abs(rows[:, 1] - best).max(initial=0.0) for _, rows in runs)
    is_zero = abs(best) <= 1e-12 * largest
    scale = (largest if is_zero else abs(best)) or 1.0

    ax = axes(ax)
    for name, rows in runs:
        errors = np.maximum(np.abs(rows[:, 1] - best) / scale, _FLOOR)
        ax.semilogy(rows[:, 0], errors, marker="." if len(rows) < 40 else "", label=label(name))
    ylabel = "objective error / largest error" if is_zero else "relative objective error"
    ax.set(xlabel="iteration", ylabel=ylabel)
    ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    ax.grid(alpha=0.3)
    ax.legend()
    return ax


def iterates(
    problem: Problem,
    start: Any = None,
    *,
    solver: Solver = "dbb",
    step: int | None = 2,
    max_iters: int = 30,
    ax: Axes | None = None,
    **options: Any,
) -> Axes:
    """The iterates from `start` over the contours of a problem with two unknowns.

    At iteration `step` it also shows where the scalar steps BB1 and BB2 would have led, as in the
    paper's Figure 1. Points that break a constraint are grey.
    """
    form = compiled(problem, "iterates")
    composite = form.composite
    if composite.size != 2:
        raise ShapeError(f"plot.iterates needs exactly 2 unknowns, not {composite.size}.")
    if not composite.is_separable:
        raise UnsupportedError(
            "plot.iterates draws steps in x, but this model has coupled terms, so no textbook "
            "solver steps in x. See explain()."
        )
    if step is not None and step < 2:
        raise DataError(f"BB steps need an earlier step, so step must be 2 or more, not {step}.")
    states = textbook_run(form, "iterates", solver, start, max_iters, options)
    trail = np.array([states[0].previous, *(state.x for state in states)])
    g, optimum = Separable(2, composite.blocks), optimum_of(form)[0]
    shown = next((s for s in states if s.iteration == step and s.bb1 > 0), None)
    rivals = {}
    if shown is not None:
        for name, size in (("BB1", shown.bb1), ("BB2", shown.bb2)):
            rivals[name] = g.prox(shown.previous - size * shown.gradient, np.full(2, 1 / size))

    ax = axes(ax, (7.0, 4.4))
    _contours(ax, form, g, np.array([*trail, optimum, *rivals.values()]))
    ax.plot(*trail.T, ".-", color=GREEN, linewidth=1, label="iterates")
    for k in range(min(len(trail), 1 if shown is None else shown.iteration))[-2:]:
        ax.annotate(f"$x^{{{k}}}$", trail[k], xytext=(5, 5), textcoords="offset points")
    if shown is not None:
        styles = [("s", RED), ("D", ORANGE), ("o", BLUE)]
        ends = [*rivals.items(), (solver_name(solver), shown.x)]
        for (name, end), (marker, colour) in zip(ends, styles, strict=True):
            line = np.array([shown.previous, end]).T
            ax.plot(*line, f"{marker}--", color=colour, markevery=[1], label=f"{name} step")
    ax.plot(*optimum, "k*", markersize=11, label="optimum")
    xlabel, ylabel = (label(form.describe(np.array([i]))) for i in range(2))
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return ax


def metric(
    problem: Problem,
    *,
    solver: Solver = "dbb",
    start: Any = None,
    entries: int = 20,
    max_iters: int = 40,
    ax: Axes | None = None,
    **options: Any,
) -> Axes:
    """The metric's diagonal uᵢ at each iteration, between the bounds 1/α_BB1 and 1/α_BB2.

    It draws up to `entries` of the uᵢ, evenly spaced. A cross marks an iteration at which the
    line search scaled the metric up, which may take it out of the bounds.
    """
    form = compiled(problem, "metric")
    if entries < 1:
        raise DataError(f"plot.metric needs entries of at least 1, not {entries}.")
    states = textbook_run(form, "metric", solver, start, max_iters, options)
    size = len(states[0].metric)  # the dual's, if the model has coupled terms
    chosen = np.linspace(0, size - 1, min(entries, size)).astype(int)
    k = np.array([state.iteration for state in states])
    u = np.array([state.metric[chosen] for state in states])
    lower, upper = 1 / np.array([(state.bb1, state.bb2) for state in states]).T

    ax = axes(ax)
    ax.fill_between(k, lower, upper, color=GREY, alpha=0.15, linewidth=0)
    ax.semilogy(k, upper, color=ORANGE, label=r"$1/\alpha_\mathrm{BB2}$")
    ax.semilogy(k, lower, color=RED, label=r"$1/\alpha_\mathrm{BB1}$")
    ax.plot(np.repeat(k, len(chosen)), u.ravel(), ".", color=BLUE, markersize=4, label="$u_i$")
    if (scaled := np.array([state.backtracks > 0 for state in states])).any():
        ax.plot(k[scaled], u[scaled].max(axis=1), "kx", label="backtracked")
    ax.set(xlabel="iteration", ylabel="metric")
    ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, frameon=False)
    return ax


def compiled(problem: Problem, figure: str) -> Form:
    """The composite form that the textbook solvers get."""
    require_problem(problem, figure)
    real = RealModel(problem.objective, problem.constraints)
    return Compiler(real.objective, real.constraints).compile(plain=True)


def solver_name(solver: Solver) -> str:
    """What a legend calls the solver."""
    return solver.upper() if isinstance(solver, str) else type(solver).__name__


def _states(
    form: Form, solver: Solver, start: Any, tol: float, max_iters: int, options: dict[str, Any]
) -> Iterator[State]:
    settings = checked_options(solver, tol, max_iters, None, options)
    size = form.composite.size
    guess = np.zeros(size) if start is None else np.array(start, dtype=float).ravel()
    if guess.size != size or not np.isfinite(guess).all():
        raise DataError(f"start needs {size} finite numbers, one for each unknown, not {guess}.")
    return solve_states(form.composite, guess, settings, Budget(settings.max_iters), Workspace())


def textbook_run(
    form: Form, figure: str, solver: Solver, start: Any, max_iters: int, options: dict[str, Any]
) -> list[Any]:
    """The states of a solver that reports single steps; at least one."""
    if solver_name(solver) == "AUTO":
        raise UnsupportedError(
            f"plot.{figure} shows single steps, which solver='auto' does not report. "
            "Choose 'dbb', 'bb', 'fista', 'pg' or a MetricRule."
        )
    if not (states := list(_states(form, solver, start, 1e-9, max_iters, options))):
        raise DataError(f"plot.{figure} has no step to draw. Call solve() to see why.")
    return states


def optimum_of(form: Form) -> tuple[Array, float]:
    """An accurate minimiser, and its objective in the composite form."""
    outcome = outcome_of(
        solve_states(form.composite, None, Options(tol=1e-12), Budget(100_000), Workspace())
    )
    if outcome.x is None or not (outcome.finding == "optimal" or outcome.residual < 1e-6):
        raise DataError(
            f"The figure needs the optimum, but the solve ended as {outcome.finding}. "
            "Call solve() to see why."
        )
    return outcome.x, outcome.objective


def _contours(ax: Axes, form: Form, g: Separable, points: Array) -> None:
    """Level sets of f + g in a window around the points, and grey outside the domain."""
    f = Smooth(2, form.composite.smooth, form.composite.linear)
    low, high = points.min(axis=0), points.max(axis=0)
    margin = 0.25 * np.where(high > low, high - low, (high - low).max() or 4.0)
    first, second = np.linspace(low - margin, high + margin, _GRID).T
    grid = np.stack(np.meshgrid(first, second), axis=-1).reshape(-1, 2)
    with np.errstate(all="ignore"):
        heights = np.array([f.at(x).value + g.value(x) for x in grid]).reshape(_GRID, _GRID)
        moves = np.array([g.domain.prox(x, np.ones(2)) - x for x in grid]) / margin
    heights = np.ma.masked_invalid(heights)
    outside = (np.abs(moves).max(axis=1) > 1e-9).reshape(heights.shape) | heights.mask
    if heights.count() and heights.max() > heights.min():
        levels = np.unique(np.quantile(heights.compressed(), np.linspace(0.07, 0.97, 12) ** 2))
        ax.contour(first, second, heights, levels, colors=GREY, linewidths=0.5, linestyles="-")
    if outside.any():
        ax.contourf(first, second, outside, [0.5, 1.5], colors=GREY, alpha=0.2)
