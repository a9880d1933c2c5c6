"""An interactive figure of single steps. Python records the runs; stepping.html only draws them."""

from __future__ import annotations

import html
import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib.resources import files
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from proxmodel.canonicalize.form import Form
from proxmodel.errors import DataError, ShapeError, UnsupportedError
from proxmodel.linops import Array
from proxmodel.objective.separable import Separable
from proxmodel.objective.smooth import Smooth
from proxmodel.plot.canvas import MissingMatplotlib
from proxmodel.plot.runs import Solver, compiled, optimum_of, solver_name, textbook_run
from proxmodel.problem import Problem
from proxmodel.solvers.textbook.metrics import MetricRule

_PIXELS = np.array([460, 360])  # of the plane's panel; one scale, so a scalar metric is a circle
_GRID = 47, 37  # ten pixels apart
_MARGIN = 1.3  # the first view over the extent of the iterates
_ZOOMS = 1, 2, 4, 10, 30
_LEVELS = np.linspace(0.07, 0.97, 12) ** 2  # shares of a view that lie below each contour
_RIM = 360  # points on the outline of the domain


@dataclass(frozen=True, repr=False)
class Stepper:
    """What `plot.stepper` returns. A notebook shows it, and `save` writes it as a page."""

    _record: dict[str, Any]

    def save(self, path: str | PathLike[str]) -> None:
        """Write one HTML file, which needs no server and no network."""
        Path(path).write_text(self._page(), encoding="utf-8")

    def _page(self) -> str:
        record = json.dumps(self._record, separators=(",", ":"), allow_nan=False)
        template = files(__package__).joinpath("stepping.html").read_text(encoding="utf-8")
        return template.replace("RECORD", record.replace("<", "\\u003c"))  # names cannot be tags

    def _repr_html_(self) -> str:
        # A frame keeps the script and the styles apart from the page that shows the figure.
        return (
            '<iframe title="The solver, one step at a time" sandbox="allow-scripts" '
            'style="width: 100%; max-width: 780px; height: 590px; border: 0" '
            f'srcdoc="{html.escape(self._page())}"></iframe>'
        )

    def __repr__(self) -> str:
        return f"Stepper({len(self._record['runs'])} runs: show it in a notebook, or save(path))"


def stepper(
    problem: Problem,
    start: Any = None,
    *,
    solvers: Solver | Sequence[Solver] | Mapping[str, Solver] = ("dbb", "bb", "fista", "pg"),
    mu: float | Sequence[float] = (1e-6, 1e-2, 1.0, 100.0),
    max_iters: int = 30,
    **options: Any,
) -> Stepper:
    """Step through the iterations from `start` on a model f + g with two unknowns.

    Each shows the gradient step v = x − U⁻¹∇f(x), the ellipses ‖z − v‖_U = constant, the prox of
    v, and the BB bounds on the metric. Every one of `solvers` is run beforehand, and "dbb" once for
    each `mu`, so the figure works without Python. `options` are `memory` and `beta`.
    """
    form = compiled(problem, "stepper")
    if form.composite.size != 2:
        raise ShapeError(f"plot.stepper needs exactly 2 unknowns, not {form.composite.size}.")
    if not form.composite.is_separable:
        raise UnsupportedError(
            "plot.stepper shows steps on a model f + g, and this one has coupled terms. "
            "explain() says why."
        )
    listed = [solvers] if isinstance(solvers, str | MetricRule) else solvers
    named = listed.items() if isinstance(listed, Mapping) else [(solver_name(s), s) for s in listed]
    mus = list(dict.fromkeys(np.ravel(mu).tolist()))
    if not named or not mus:
        raise DataError("plot.stepper needs at least one solver and one mu.")
    runs: list[dict[str, Any]] = []
    for name, solver in named:
        for value in mus if solver_name(solver) == "DBB" else [None]:
            settings = options if value is None else {**options, "mu": value}
            states = textbook_run(form, "stepper", solver, start, max_iters, settings)
            steps = [_step(state, form) for state in states]
            runs.append({"solver": str(name), "mu": value, "steps": steps})

    optimum, best = optimum_of(form)
    trails = [step[key] for run in runs for step in run["steps"] for key in ("previous", "x")]
    points = np.array([optimum, *trails, *(run["steps"][0]["gradient_step"] for run in runs)])
    low, high = points.min(axis=0), points.max(axis=0)
    pixel = _MARGIN * ((high - low) / _PIXELS).max() or 1 / _PIXELS.min()
    views = [_view(form, optimum if z > 1 else (low + high) / 2, pixel / z) for z in _ZOOMS]
    return Stepper(
        {
            "names": [form.describe(np.array([i])) for i in range(2)],
            "optimum": optimum.tolist(),
            "best": form.user_objective(best),
            "pixels": _PIXELS.tolist(),
            "views": views,
            "runs": runs,
        }
    )


def _step(state: Any, form: Form) -> dict[str, Any]:
    vectors = "previous", "gradient", "gradient_step", "x", "metric"
    has_bounds = math.isfinite(state.bb1 + state.bb2)
    return {
        **{name: getattr(state, name).tolist() for name in vectors},
        "bb": [state.bb1, state.bb2] if has_bounds else None,
        "backtracks": state.backtracks,
        "objective": form.user_objective(state.objective),
    }


def _view(form: Form, centre: Array, pixel: float) -> dict[str, Any]:
    """The contours of f + g and the domain of g around `centre`, in pixels from the top left."""
    try:
        from contourpy import contour_generator
    except ImportError as error:
        raise MissingMatplotlib(
            "plot.stepper needs Matplotlib's contours. Install them with: pip install matplotlib"
        ) from error
    problem, scale, middle = form.composite, np.array([pixel, -pixel]), _PIXELS / 2
    f, g = Smooth(2, problem.smooth, problem.linear), Separable(2, problem.blocks)
    across, down = np.meshgrid(*map(np.linspace, (0, 0), _PIXELS, _GRID))
    grid = centre + scale * (np.column_stack([across.ravel(), down.ravel()]) - middle)
    with np.errstate(all="ignore"):
        heights = np.ma.masked_invalid([f.at(x).value + g.value(x) for x in grid])
    levels = np.quantile(heights.compressed(), _LEVELS) if heights.count() else []
    tracer = contour_generator(across, down, heights.reshape(across.shape))
    lines: list[Any] = [line for level in np.unique(levels) for line in tracer.lines(level)]

    # The domain is convex, so a circle around the view projects onto its outline.
    angles = np.linspace(0, 2 * np.pi, _RIM)
    circle = centre + pixel * _PIXELS.max() * np.column_stack([np.cos(angles), np.sin(angles)])
    outline = np.array([g.domain.prox(x, np.ones(2)) for x in circle])
    return {
        "centre": centre.tolist(),
        "pixel": pixel,
        "contours": "".join(map(_svg_path, lines)),
        "domain": _svg_path((outline - centre) / scale + middle) + "Z",
    }


def _svg_path(points: Array) -> str:
    return "M" + " ".join(f"{across:.1f},{down:.1f}" for across, down in points)
