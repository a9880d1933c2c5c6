"""The solvers that proxmodel is compared with, by case.

A solver is a function of (model, tol) that returns a point, or a point and a status. It imports
its own library, since each library runs in a process, and adelie in an environment, of its own.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import scipy.sparse as sp

from benchmarks import models
from benchmarks.peers import modelling, quadratic, regression


@dataclass
class Solver:
    """One library with one choice of options and of data layout."""

    library: str
    function: Callable[..., Any]
    variant: str = ""
    options: dict[str, Any] = field(default_factory=dict)
    layout: str = "F"
    first_tol: float = 1e-1  # where the search starts; near the answer if every run is slow
    has_tol: bool = True

    @property
    def name(self) -> str:
        return f"{self.library} ({self.variant})" if self.variant else self.library


def ours(layout: str) -> Solver:
    return Solver("proxmodel", modelling.proxmodel, layout, layout=layout)


def cvxpy_default() -> Solver:
    return Solver("CVXPY", modelling.cvxpy, has_tol=False)


def peers_of(family: str, model: models.Model) -> list[Solver]:
    """The peers of a case. The first also supplies a tightly solved reference point."""
    if family == "coupled":
        names = ["CLARABEL", "SCS"]
        if not isinstance(model, models.Inpainting | models.OverlappingGroups):
            names.append("OSQP")  # it has no second-order cones
        return [_cvxpy_with(name) for name in names]
    if family == "neighbour":
        return [Solver("proxmodel", modelling.fista, "fista")]
    if isinstance(model, models.Quadratic):
        return _quadratic_peers(model)
    if isinstance(model, models.Logistic):
        return _logistic_peers(model)
    if isinstance(model, models.Lasso):
        return _lasso_peers(model)
    return [
        Solver("scikit-learn", regression.sklearn_multitask),
        Solver("celer", regression.celer_multitask),
        Solver("skglm", regression.skglm_multitask, "p0=100", {"p0": 100}),
    ]


def _cvxpy_with(name: str) -> Solver:
    first_tol = 1e-6 if name == "CLARABEL" else 1e-5
    return Solver("CVXPY", modelling.cvxpy, name, {"solver": name}, first_tol=first_tol)


def _working_set_sizes(library: str, function: Callable[..., Any]) -> list[Solver]:
    return [Solver(library, function, f"p0={size}", {"p0": size}) for size in (100, 10)]


def _lasso_peers(model: models.Lasso) -> list[Solver]:
    peers = _working_set_sizes("celer", regression.celer_lasso)
    peers += _working_set_sizes("skglm", regression.skglm_lasso)
    if model.group == 1:
        tall = model.A.shape[0] > model.A.shape[1] and not sp.issparse(model.A)
        variant, options = ("Gram", {"precompute": True}) if tall else ("", {"precompute": False})
        peers.insert(0 if tall else 4, Solver("scikit-learn", regression.sklearn, variant, options))
        if tall:
            peers.insert(1, Solver("skglm", regression.skglm_gram, "Gram"))
    if isinstance(model, models.LassoPath):
        peers[1:1] = [  # early, since the fastest peer so far sets the others' cap
            Solver("adelie", regression.adelie, f"n_threads={count}", {"n_threads": count})
            for count in (1, 2)
        ]
    return peers


def _logistic_peers(model: models.Logistic) -> list[Solver]:
    peers = _working_set_sizes("skglm", regression.skglm_logistic)
    liblinear = Solver("liblinear", regression.liblinear, layout="C")
    peers.insert(0 if sp.issparse(model.A) else 2, liblinear)
    if not model.intercept:  # celer cannot fit one
        peers += _working_set_sizes("celer", regression.celer_logistic)
    return peers


def _quadratic_peers(model: models.Quadratic) -> list[Solver]:
    peers = [
        Solver("SciPy", quadratic.nnls, "nnls", layout="C", has_tol=False),
        Solver("SciPy", quadratic.lbfgsb, "L-BFGS-B"),
        Solver("PIQP", quadratic.piqp_sparse, "sparse", first_tol=1e-6),
        Solver("OSQP", quadratic.osqp, first_tol=1e-3),
        Solver("Clarabel", quadratic.clarabel, first_tol=1e-6),
    ]
    if not model.least_squares:
        peers[2] = Solver("PIQP", quadratic.piqp_dense, "dense")
    return peers
