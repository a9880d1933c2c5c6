"""The outside engines, behind one interface. What they say of their own answer is only a hint."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np
import scipy.sparse as sp

from proxmodel.linops import Array
from proxmodel.solvers.interior_point.scaled import Scaled

Hint = Literal["solution", "infeasible", "unbounded", "unsure"]
Watch = Callable[[int, float, float], bool]  # iteration, objective, error → whether to stop

MAX_STEPS = 200

_NORMWISE = 30  # Clarabel divides its residuals by norms of whole vectors, which flatter them
_NEARLY = 100  # within this factor of the accuracy, idle steps end a solve
_LOST = 30  # steps since its best one, in which an engine should have found any ray
_BROKEN = 1e-2  # an engine that gives up before its error is below this had its factors fail
_FAINT = 1e-3  # a row with a smaller entry is a far limit, which as a bound would stall PIQP
_PIQP_STEPS = 60  # it seldom recovers after these
_STURDY_RIDGE = 1e-8  # Clarabel's own; with less, a low-rank semidefinite optimum fails early
_RAY_ACCURACY = 1e-11  # as the judge takes a ray only where its sums vanish to about rounding


class EngineFailure(Exception):
    """The engine refused its input, or broke down."""


class Answer(NamedTuple):
    """A point and duals of the scaled programme, or a ray in one of the two."""

    hint: Hint
    u: Array
    duals: Array
    iterations: int
    is_converged: bool  # to about the accuracy that was asked for
    slacks: Array | None = None  # strictly inside the cones, and within the accuracy of Au + b
    is_broken: bool = False  # it gave up far from any answer, so its point says nothing of sizes


class Engine:
    """An engine that has been set up for one scaled programme."""

    name: str
    finds_rays = False  # whether its failures hint that there is no optimum

    def __init__(self, scaled: Scaled) -> None:
        self.scaled = scaled
        self._solver: Any = None

    def solve(self, accuracy: float, max_iters: int, watch: Watch) -> Answer:
        """Solve with the present offsets and costs. A second call only updates those."""
        try:
            answer = self._solve(accuracy, max_iters, watch)
        except (KeyboardInterrupt, SystemExit, MemoryError):
            raise
        except BaseException as error:  # a panic in Rust is not an `Exception`
            self._solver = None
            raise EngineFailure(f"{self.name} failed: {error}") from None
        if not (np.isfinite(answer.u).all() and np.isfinite(answer.duals).all()):
            raise EngineFailure(f"{self.name} overflowed")
        return answer

    def _solve(self, accuracy: float, max_iters: int, watch: Watch) -> Answer:
        raise NotImplementedError


class Clarabel(Engine):
    """Takes every cone, finds rays, and can be watched and stopped."""

    name, finds_rays = "Clarabel", True
    ridge = 1e-10  # its own 1e-8 suits unscaled data, and would cap the accuracy
    pull = 0.0  # the weight of a term ½‖u‖²
    strides = 0.99, 0.9  # the share of the way to the boundary; less on the cones that are curved
    patience = 4  # idle steps that end a solve which is near its accuracy

    def _solve(self, accuracy: float, max_iters: int, watch: Watch) -> Answer:
        import clarabel

        scaled, settings = self.scaled, clarabel.DefaultSettings()
        settings.verbose, settings.max_iter, settings.presolve_enable = False, max_iters, False
        settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = accuracy / _NORMWISE
        settings.tol_infeas_abs = settings.tol_infeas_rel = _RAY_ACCURACY
        settings.static_regularization_constant = max(
            self.ridge, _STURDY_RIDGE * bool(scaled.cones.matrices)
        )
        is_curved = bool(scaled.cones.exponentials or len(scaled.cones.powers))
        settings.max_step_fraction = self.strides[is_curved]
        if self._solver is not None and self._solver.is_data_update_allowed():
            self._solver.update(q=scaled.q.tolist(), b=scaled.b.tolist(), settings=settings)
        else:
            cones, A = self._cones(clarabel), _Lists(scaled.A, -1.0)
            P = scaled.P + self.pull * sp.identity(len(scaled.q)) if self.pull else scaled.P
            self._solver = clarabel.DefaultSolver(
                _Lists(P.tocsc()), scaled.q.tolist(), A, scaled.b.tolist(), cones, settings
            )

        errors = [np.inf]

        def hook(info: Any) -> bool:
            errors.append(max(min(info.gap_abs, info.gap_rel), info.res_primal, info.res_dual))
            # On curved cones, rounding can keep the last digits out of reach for many steps.
            recent, earlier = errors[-self.patience :], errors[: -self.patience]
            is_stuck = min(recent) > min(earlier, default=np.inf) / 2
            is_done = is_stuck and errors[-1] < min(_NEARLY * accuracy, 3 * min(errors))
            is_lost = errors[-1] > 1 and len(errors) - errors.index(min(errors)) > _LOST
            return watch(info.iterations, info.cost_primal, errors[-1]) or is_done or is_lost

        self._solver.set_termination_callback(hook)
        try:
            solution = self._solver.solve()
        finally:
            self._solver.unset_termination_callback()
        hints: dict[str, Hint] = {
            "Solved": "solution",
            "PrimalInfeasible": "infeasible",
            "DualInfeasible": "unbounded",
        }
        hint = hints.get(str(solution.status).removeprefix("Almost"), "unsure")
        u, duals, slacks = solution.x, solution.z, np.array(solution.s) if is_curved else None
        steps, error = solution.iterations, errors[-1]
        return Answer(
            hint,
            np.array(u),
            np.array(duals),
            steps,
            error <= accuracy,
            slacks,
            min(errors) > _BROKEN,
        )

    def _cones(self, clarabel: Any) -> list[Any]:
        cones = self.scaled.cones
        return [
            *[clarabel.ZeroConeT(cones.zeros)] * (cones.zeros > 0),
            *[clarabel.NonnegativeConeT(cones.nonnegs)] * (cones.nonnegs > 0),
            *map(clarabel.SecondOrderConeT, cones.second_orders.tolist()),
            *[clarabel.ExponentialConeT()] * cones.exponentials,
            *map(clarabel.PowerConeT, cones.powers.tolist()),
            *map(clarabel.PSDTriangleConeT, cones.matrices),
        ]


class CarefulClarabel(Clarabel):
    """The same with shorter steps, which do not get caught on the edge of a curved cone."""

    strides, patience = (0.9, 0.8), 15


class SturdyClarabel(CarefulClarabel):
    """The same with a larger ridge, which is less accurate but carries a singular system."""

    ridge = _STURDY_RIDGE


class AnchoredClarabel(SturdyClarabel):
    """The same with a faint pull to zero. If the solutions reach to infinity, so do the steps."""

    pull = _STURDY_RIDGE


class _Lists:
    """A sparse matrix with lists for arrays, which Clarabel reads several times faster."""

    has_canonical_format = True

    def __init__(self, matrix: Any, sign: float = 1.0) -> None:
        self.shape, self.data = matrix.shape, (sign * matrix.data).tolist()
        self.indices, self.indptr = matrix.indices.tolist(), matrix.indptr.tolist()


class PIQP(Engine):
    """Takes linear and quadratic programmes, at about twice the speed, but cannot be stopped."""

    name = "PIQP"

    def __init__(self, scaled: Scaled) -> None:
        super().__init__(scaled)
        data, places, zeros = scaled.A.data, scaled.lone_entries, scaled.cones.zeros
        # A row with one entry is a bound, which PIQP keeps out of its matrix. A column has two.
        single = zeros + np.flatnonzero(places[zeros:] >= 0)
        single = single[np.abs(data[places[single]]) > _FAINT]
        sides = 2 * scaled.columns_of(places[single]) + (data[places[single]] < 0)
        self._sides, first = np.unique(sides, return_index=True)
        self._bounds = single[first]
        self._factors = data[places[self._bounds]]
        self._general = np.arange(len(places)) >= zeros
        self._general[self._bounds] = False

    def _solve(self, accuracy: float, max_iters: int, watch: Watch) -> Answer:
        import piqp

        scaled, zeros, general = self.scaled, self.scaled.cones.zeros, self._general
        ends = np.tile([-np.inf, np.inf], len(scaled.q))
        ends[self._sides] = -scaled.b[self._bounds] / self._factors
        data = {"c": scaled.q, "x_l": ends[::2].copy(), "x_u": ends[1::2].copy()}
        data |= {"b": -scaled.b[:zeros]} if zeros else {}
        data |= {"h_l": -scaled.b[general]} if general.any() else {}
        is_new = self._solver is None
        self._solver = solver = piqp.SparseSolver() if is_new else self._solver
        settings = solver.settings
        settings.max_iter = min(max_iters, _PIQP_STEPS)
        settings.eps_abs, settings.eps_rel = accuracy, accuracy / 100
        settings.eps_duality_gap_abs = settings.eps_duality_gap_rel = accuracy
        if is_new:
            masks = {"A": np.arange(len(general)) < zeros, "G": general}
            data |= {name: _rows(scaled.A, mask) for name, mask in masks.items() if mask.any()}
            solver.setup(scaled.P, **data)
        else:
            solver.update(**data)
        status, result = solver.solve(), solver.result
        duals = np.empty(len(scaled.b))
        duals[:zeros], duals[general] = -result.y, result.z_l
        walls = np.column_stack([result.z_bl, result.z_bu]).ravel()
        duals[self._bounds] = walls[self._sides] / np.abs(self._factors)
        is_solved = status == piqp.PIQP_SOLVED
        hint: Hint = "solution" if is_solved else "unsure"
        hint = "infeasible" if status == piqp.PIQP_PRIMAL_INFEASIBLE else hint
        return Answer(hint, np.array(result.x), duals, result.info.iter, is_solved)


def _rows(matrix: Any, mask: Array) -> Any:
    """matrix[mask] by columns, without SciPy's two conversions."""
    kept = mask[matrix.indices]
    pointers = np.append(0, np.cumsum(kept))[matrix.indptr].astype(np.int32)
    rows = (np.cumsum(mask, dtype=np.int32) - 1)[matrix.indices[kept]]
    return sp.csc_matrix((matrix.data[kept], rows, pointers), (int(mask.sum()), matrix.shape[1]))
