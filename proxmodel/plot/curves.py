"""Figures of a function of one number: a prox, a path, and a held-out loss."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from proxmodel import proximal
from proxmodel.errors import DataError, ShapeError
from proxmodel.expressions import Variable, as_expression
from proxmodel.path import Path
from proxmodel.plot.canvas import BLUE, GREY, RED, axes, label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = 121
_MAX_NAMED = 10  # Matplotlib's colours repeat after this many


def prox(
    g: Any,
    metrics: float | Sequence[float] = (0.5, 1.0, 4.0),
    *,
    limits: tuple[float, float] = (-3.0, 3.0),
    ax: Axes | None = None,
) -> Axes:
    """argmin g(x) + ½u(x − v)² against v within `limits`, for each u in `metrics`.

    `g` is an expression of one scalar variable.
    """
    g = as_expression(g)
    variables = g.variables()
    if (count := sum(variable.size for variable in variables)) != 1:
        raise ShapeError(
            f"plot.prox needs an expression of one scalar Variable(), but {g} has {count} unknowns."
        )
    v, shape = np.linspace(*limits, _POINTS), variables[0].shape
    curves = [
        (u, [proximal.prox(g, np.full(shape, point), u).item() for point in v])
        for u in np.ravel(metrics)
    ]
    ax = axes(ax, (4.8, 4.0))
    ax.plot(v, v, ":", color=GREY, label="identity")
    for u, curve in curves:
        ax.plot(v, curve, label=f"u = {u:g}")
    ax.set(xlabel="v", ylabel="prox(v)", title=label(g, 45))
    ax.grid(alpha=0.3)
    ax.legend()
    return ax


def path(
    result: Path,
    variable: Variable | None = None,
    *,
    names: Sequence[Any] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Each entry of `variable` against the parameter, from what `Problem.path` returned.

    The default variable is the largest. With `names`, one an entry, the ten entries that reach
    farthest from zero get a legend and the rest are grey.
    """
    if not isinstance(result, Path):
        raise DataError(
            f"plot.path takes what problem.path(parameter) returns, not a {type(result).__name__}."
        )
    if variable is None:
        variable = max(result.solutions, key=lambda candidate: candidate.size, default=None)
    if not isinstance(variable, Variable) or variable not in result.solutions:
        raise DataError(f"plot.path needs a Variable of the path's problem, not {variable!r}.")
    if result.parameter.size != 1:
        raise ShapeError(f"plot.path needs a scalar parameter, but {result.parameter} is not one.")
    if names is not None and len(names) != variable.size:
        raise ShapeError(f"{variable} has {variable.size} entries, but {len(names)} names came.")
    values = result.values.ravel()
    order = np.argsort(values)
    values, curves = values[order], result.solutions[variable].reshape(len(values), -1)[order]
    reach = np.abs(np.nan_to_num(curves)).max(axis=0)
    moving = np.argsort(-reach, kind="stable")[: np.count_nonzero(reach)]

    ax = axes(ax)
    ax.axhline(0, color=GREY, linewidth=0.8)  # stands for every entry that stays at zero
    if names is None:
        ax.plot(values, curves[:, moving], linewidth=1)
    elif len(moving):
        texts = [label(name, 28) for name in names]
        ax.plot(values, curves[:, moving[_MAX_NAMED:]], color=GREY, linewidth=0.6, alpha=0.6)
        lines = ax.plot(values, curves[:, moving[:_MAX_NAMED]])
        legend = [texts[i] for i in moving[:_MAX_NAMED]]
        ax.legend(lines, legend, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    if values[0] > 0 and values[-1] >= 20 * values[0]:
        ax.set_xscale("log")
    ax.set(xlabel=label(result.parameter), ylabel=f"entries of {label(variable)}")
    return ax


def validation(estimator: Any, *, ax: Axes | None = None) -> Axes:
    """The held-out loss of a fitted `RegressorCV` or `ClassifierCV` against alpha.

    Bars are one standard error each way. The dotted line is that far above the least loss, and
    `rule="1se"` chooses the largest alpha below it.
    """
    if not hasattr(estimator, "cv_standard_errors_"):
        raise DataError(
            "plot.validation takes a fitted RegressorCV or ClassifierCV, "
            f"and this {type(estimator).__name__} has no held-out losses."
        )
    known = np.isfinite(estimator.cv_losses_)
    alphas, losses = estimator.alphas_[known], estimator.cv_losses_[known]
    errors, best = estimator.cv_standard_errors_[known], losses.argmin()

    ax = axes(ax)
    ax.errorbar(alphas, losses, errors, fmt=".-", color=BLUE, ecolor=GREY, elinewidth=0.6)
    limit = losses[best] + errors[best]
    ax.axhline(limit, color=GREY, linestyle=":", label="least loss + one standard error")
    ax.axvline(
        estimator.alpha_, color=RED, linestyle="--", label=f"alpha_ = {estimator.alpha_:.3g}"
    )
    if alphas.min() > 0:
        ax.set_xscale("log")
    elif alphas.max() > 0:
        ax.set_xscale("symlog", linthresh=alphas[alphas > 0].min())
    ax.set(xlabel="alpha", ylabel="mean held-out loss")
    ax.legend()
    return ax
