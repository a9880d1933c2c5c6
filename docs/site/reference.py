"""The pages of the reference, which Sphinx fills from the docstrings."""

from __future__ import annotations

import inspect
import re
from collections import defaultdict
from pathlib import Path

import proxmodel as pm
from docs.site.pages import ROOT
from proxmodel.bridge.comparison import Comparison
from proxmodel.path import Path as SolutionPath
from proxmodel.plot.stepping import Stepper
from proxmodel.report.stats import SolverStats
from proxmodel.solvers.monitor import State

# A name goes to the first page that lists the start of its module.
_PAGES = {
    "Problems": ("problem", "proximal", "options", "solvers", "expressions.objectives"),
    "Variables and expressions": ("expressions.base", "expressions.leaves"),
    "Constraints": ("expressions.constraints",),
    "Affine operations": ("expressions",),
    "Your own atoms": ("atoms.custom",),
    "Atoms": ("atoms", "transforms"),
    "CVXPY": ("cvxpy_method", "bridge"),
    "Estimators": ("estimators",),
    "Figures": ("plot",),
    "Errors": ("errors",),
}
_FIRST = pm.Problem, pm.Minimize, pm.Maximize, pm.Variable, pm.Parameter, pm.ProxmodelError
_RESULTS = SolverStats, State, SolutionPath, Comparison, Stepper  # returned, but not exported


def public_names() -> dict[str, object]:
    """Every exported function and class, by its full name."""
    named = {
        f"{module.__name__}.{name}": getattr(module, name)
        for module in (pm, pm.plot, pm.estimators)
        for name in sorted(module.__all__, key=str.lower)
    }
    return {name: thing for name, thing in named.items() if callable(thing)}


def write_reference(folder: Path) -> None:
    """One page for each kind of name, and their index."""
    # What the manual mentions is public. Other members are internal, underscore or not.
    manual = "".join(page.read_text(encoding="utf-8") for page in (ROOT / "docs").rglob("*.md"))
    mentioned = set(re.findall(r"(?:`|`[\w.]+\.)([a-zA-Z]\w*)(?=[`(])", manual))
    entries = defaultdict(list)
    named = public_names()
    for name in sorted(named, key=lambda name: _rank(named[name])):
        thing = named[name]
        entries[_page_of(thing)].append(_entry(name, thing, mentioned))
    entries["Results"].append("Calls return these. :doc:`/docs/api` lists their fields.")
    for result in _RESULTS:
        entry = _entry(f"{result.__module__}.{result.__name__}", result, mentioned, "()")
        entries["Results"].append(entry)

    folder.mkdir(parents=True)
    names = []
    for title in [*_PAGES, "Results"]:
        names.append(title.lower().replace(" ", "-"))
        page = "\n\n".join([f"{title}\n{'=' * len(title)}", *entries[title]])
        (folder / f"{names[-1]}.rst").write_text(page + "\n", encoding="utf-8")
    index = "# Functions and classes\n\nThe docstring of each name in [the API](../docs/api.md)."
    index += "\n\n```{toctree}\n:maxdepth: 1\n" + "\n".join(names) + "\n```\n"
    (folder / "index.md").write_text(index, encoding="utf-8")


def _rank(thing: object) -> int:
    """A page starts with the class that it is about."""
    return _FIRST.index(thing) if thing in _FIRST else len(_FIRST)


def _page_of(thing: object) -> str:
    if inspect.isclass(thing) and issubclass(thing, pm.Constraint):
        return "Constraints"
    module = thing.__module__.removeprefix("proxmodel.")
    return next((title for title, starts in _PAGES.items() if module.startswith(starts)), "Atoms")


def _entry(name: str, thing: object, mentioned: set[str], signature: str = "") -> str:
    module, _, short = name.rpartition(".")
    head = f".. currentmodule:: {module}\n\n"
    # An atom is a class, but is spelled and used as a function.
    if not inspect.isclass(thing) or short[0].islower():
        return f"{head}.. autofunction:: {short}"
    if pm.Constraint in thing.__mro__[1:]:  # a cone adds no public member
        return f"{head}.. autoclass:: {short}"
    is_leaf = pm.Expression in thing.__mro__[1:]
    members = [
        member
        for member, value in inspect.getmembers_static(thing)
        if member in mentioned
        and not (is_leaf and hasattr(pm.Expression, member))
        and hasattr(value, "__get__")  # a method or a property
        and (value.__doc__ or "").strip()
        and any(member in vars(c) for c in thing.__mro__ if c.__module__.startswith("proxmodel"))
    ]
    options = f"\n   :members: {', '.join(members)}" if members else ""
    return f"{head}.. autoclass:: {short}{signature}{options}"
