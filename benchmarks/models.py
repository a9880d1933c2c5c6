"""The models, each written twice: for a modelling module and, for the judge, in plain NumPy.

`build(m)` takes `proxmodel` or `cvxpy` and returns the problem and its variables. A *point* is
the variables' values, flattened in C order and joined.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from scipy.special import logsumexp

from benchmarks.datasets import Array, Matrix

Built = tuple[Any, list[Any]]


def group_norm(m: Any, x: Any, size: int) -> Any:
    """Σ‖x_G‖₂ over consecutive groups, in the module's fastest spelling."""
    if size == 1:
        return m.norm1(x)
    if hasattr(m, "group_norm"):
        return m.group_norm(x, size)
    return m.sum(m.norm(m.reshape(x, (size, x.size // size), order="F"), 2, axis=0))


def logistic_loss(m: Any, z: Any, y: Array) -> Any:
    if hasattr(m, "logistic_loss"):
        return m.logistic_loss(z, y)
    return m.sum(m.logistic(m.multiply(-y, z)))


def group_norms(x: Array, size: int) -> Array:
    return np.linalg.norm(x.reshape(-1, size), axis=1)


@dataclass
class Model:
    """A problem with data matrix `A` (None if it has none), target `b` and penalty weight."""

    A: Matrix
    b: Array
    weight: float = 0.0

    def build(self, m: Any) -> Built:
        raise NotImplementedError

    def objective(self, point: Array) -> Any:
        raise NotImplementedError

    def violation(self, point: Array) -> float:
        """The largest constraint violation, relative to that constraint's scale."""
        return 0.0

    def repair(self, point: Array) -> Array:
        """A feasible point nearby, whose objective cannot lie below the optimum."""
        return point

    def solve(self, m: Any, **options: Any) -> tuple[Array, str]:
        """Build and solve from nothing; return the point and the status."""
        problem, variables = self.build(m)
        problem.solve(**options)
        if variables[0].value is None:
            raise RuntimeError(f"no point, status {problem.status}")
        return np.concatenate([np.ravel(v.value) for v in variables]), problem.status

    def layouts(self) -> tuple[str, ...]:
        if self.A is None:
            return ("C",)
        return ("CSR", "CSC") if sp.issparse(self.A) else ("C", "F")

    def in_layout(self, layout: str) -> Self:
        """The same model with `A` stored by rows ("C", "CSR") or by columns ("F", "CSC")."""
        by_rows = layout in ("C", "CSR")
        if self.A is None:
            return self
        if sp.issparse(self.A):
            return replace(self, A=self.A.tocsr() if by_rows else self.A.tocsc())
        return replace(self, A=np.asarray(self.A, order="C" if by_rows else "F"))


@dataclass
class Lasso(Model):
    """½‖Ax − b‖² + λ Σ‖x_G‖₂, with groups of `group` entries (1 gives the plain lasso)."""

    group: int = 1

    def build(self, m: Any, weight: Any = None) -> Built:
        x = m.Variable(self.A.shape[1])
        penalty = (self.weight if weight is None else weight) * group_norm(m, x, self.group)
        return m.Problem(m.Minimize(0.5 * m.sum_squares(self.A @ x - self.b) + penalty)), [x]

    def objective(self, point: Array) -> Any:
        loss = 0.5 * np.sum((self.A @ point - self.b) ** 2)
        return loss + self.weight * group_norms(point, self.group).sum()


class LassoPath(Lasso):
    """The lasso at 100 weights from `weight` down to a hundredth of it; one point a row."""

    @property
    def weights(self) -> Array:
        return self.weight * np.geomspace(1, 0.01, 100)

    def solve(self, m: Any, **options: Any) -> tuple[Array, str]:
        weight = m.Parameter(nonneg=True)
        problem, (x,) = self.build(m, weight)
        if hasattr(problem, "path"):
            result = problem.path(weight, self.weights, **options)
            return result.solutions[x], ", ".join(sorted(set(result.statuses)))
        points, statuses = [], set()
        for weight.value in self.weights:
            problem.solve(**options)
            points.append(x.value)
            statuses.add(problem.status)
        return np.array(points), ", ".join(sorted(statuses))

    def objective(self, point: Array) -> Any:
        losses = 0.5 * np.sum((point @ self.A.T - self.b) ** 2, axis=1)
        return losses + self.weights * [group_norms(x, self.group).sum() for x in point]


class MultitaskLasso(Model):
    """½‖AW − B‖² + λ Σ‖row of W‖₂."""

    def build(self, m: Any) -> Built:
        W = m.Variable((self.A.shape[1], self.b.shape[1]))
        penalty = self.weight * m.sum(m.norm(W, 2, axis=1))
        return m.Problem(m.Minimize(0.5 * m.sum_squares(self.A @ W - self.b) + penalty)), [W]

    def objective(self, point: Array) -> Any:
        tasks = self.b.shape[1]
        loss = 0.5 * np.sum((self.A @ point.reshape(-1, tasks) - self.b) ** 2)
        return loss + self.weight * group_norms(point, tasks).sum()


@dataclass
class Logistic(Model):
    """Σ log(1 + exp(−bᵢ(aᵢᵀx + c))) + λ‖x‖₁, with c = 0 unless `intercept`."""

    intercept: bool = False

    def build(self, m: Any) -> Built:
        x = m.Variable(self.A.shape[1])
        variables = [x, m.Variable()] if self.intercept else [x]
        z = self.A @ x + variables[1] if self.intercept else self.A @ x
        objective = logistic_loss(m, z, self.b) + self.weight * m.norm1(x)
        return m.Problem(m.Minimize(objective)), variables

    def objective(self, point: Array) -> Any:
        x, c = (point[:-1], point[-1]) if self.intercept else (point, 0.0)
        return np.logaddexp(0, -self.b * (self.A @ x + c)).sum() + self.weight * np.abs(x).sum()


@dataclass
class Quadratic(Model):
    """½xᵀAx + bᵀx, or ½‖Ax − b‖² if `least_squares`, over x ≥ 0 or the simplex."""

    simplex: bool = False
    least_squares: bool = False

    def build(self, m: Any) -> Built:
        x = m.Variable(self.A.shape[1])
        if self.least_squares:
            objective = 0.5 * m.sum_squares(self.A @ x - self.b)
        else:
            objective = 0.5 * m.quad_form(x, self.A, assume_PSD=True) + self.b @ x
        constraints = [x >= 0, m.sum(x) == 1] if self.simplex else [x >= 0]
        return m.Problem(m.Minimize(objective), constraints), [x]

    def objective(self, point: Array) -> Any:
        if self.least_squares:
            return 0.5 * np.sum((self.A @ point - self.b) ** 2)
        return 0.5 * point @ self.A @ point + self.b @ point

    def violation(self, point: Array) -> float:
        below = max(0.0, -point.min())
        if self.simplex:
            return max(below, abs(point.sum() - 1))
        return below and below / np.abs(point).max()

    def repair(self, point: Array) -> Array:
        point = np.maximum(point, 0)
        return point / point.sum() if self.simplex else point


class TrendFilter(Model):
    """½‖x − b‖² + λ‖second differences of x‖₁."""

    def build(self, m: Any) -> Built:
        x = m.Variable(len(self.b))
        objective = 0.5 * m.sum_squares(x - self.b) + self.weight * m.norm1(m.diff(x, 2))
        return m.Problem(m.Minimize(objective)), [x]

    def objective(self, point: Array) -> Any:
        return 0.5 * np.sum((point - self.b) ** 2) + self.weight * np.abs(np.diff(point, 2)).sum()


class Inpainting(Model):
    """The image of least isotropic total variation that equals `b` where `b` is not NaN."""

    def build(self, m: Any) -> Built:
        U = m.Variable(self.b.shape)
        known = 1.0 * np.isfinite(self.b)
        return m.Problem(m.Minimize(m.tv(U)), [m.multiply(known, U) == np.nan_to_num(self.b)]), [U]

    def objective(self, point: Array) -> Any:
        U = point.reshape(self.b.shape)
        return np.hypot(np.diff(U, axis=0)[:, :-1], np.diff(U, axis=1)[:-1]).sum()

    def violation(self, point: Array) -> float:
        return np.nanmax(np.abs(point - self.b.ravel())) / np.nanmax(np.abs(self.b))

    def repair(self, point: Array) -> Array:
        return np.where(np.isnan(self.b.ravel()), point, self.b.ravel())


class OverlappingGroups(Model):
    """½‖Ax − b‖² + λ Σ‖x_G‖₂, with a group of 10 starting at every fifth entry."""

    def build(self, m: Any) -> Built:
        x = m.Variable(self.A.shape[1])
        penalty = self.weight * (group_norm(m, x, 10) + group_norm(m, x[5:-5], 10))
        return m.Problem(m.Minimize(0.5 * m.sum_squares(self.A @ x - self.b) + penalty)), [x]

    def objective(self, point: Array) -> Any:
        penalty = group_norms(point, 10).sum() + group_norms(point[5:-5], 10).sum()
        return 0.5 * np.sum((self.A @ point - self.b) ** 2) + self.weight * penalty


class SparseSVM(Model):
    """Σ max(0, 1 − bᵢ(aᵢᵀx + c)) + λ‖x‖₁."""

    def build(self, m: Any) -> Built:
        x, c = m.Variable(self.A.shape[1]), m.Variable()
        loss = m.sum(m.pos(1 - m.multiply(self.b, self.A @ x + c)))
        return m.Problem(m.Minimize(loss + self.weight * m.norm1(x))), [x, c]

    def objective(self, point: Array) -> Any:
        x, c = point[:-1], point[-1]
        return np.maximum(0, 1 - self.b * (self.A @ x + c)).sum() + self.weight * np.abs(x).sum()


class BasisPursuit(Model):
    """‖x‖₁ subject to Ax = b."""

    def build(self, m: Any) -> Built:
        x = m.Variable(self.A.shape[1])
        return m.Problem(m.Minimize(m.norm1(x)), [self.A @ x == self.b]), [x]

    def objective(self, point: Array) -> Any:
        return np.abs(point).sum()

    def violation(self, point: Array) -> float:
        return np.abs(self.A @ point - self.b).max() / np.abs(self.b).max()

    def repair(self, point: Array) -> Array:
        return point + np.linalg.lstsq(self.A, self.b - self.A @ point, rcond=1e-10)[0]


class HuberSparseGroup(Model):
    """Σ huber(Ax − b) + λ(‖x‖₁ + Σ‖x_G‖₂) over x ≥ 0, with groups of 10."""

    def build(self, m: Any) -> Built:
        x = m.Variable(self.A.shape[1])
        penalty = self.weight * (m.norm1(x) + group_norm(m, x, 10))
        return m.Problem(m.Minimize(m.sum(m.huber(self.A @ x - self.b)) + penalty), [x >= 0]), [x]

    def objective(self, point: Array) -> Any:
        r = np.abs(self.A @ point - self.b)
        penalty = np.abs(point).sum() + group_norms(point, 10).sum()
        return np.where(r <= 1, r**2, 2 * r - 1).sum() + self.weight * penalty

    def violation(self, point: Array) -> float:
        below = max(0.0, -point.min())
        return below and below / np.abs(point).max()

    def repair(self, point: Array) -> Array:
        return np.maximum(point, 0)


class Poisson(Model):
    """Σ (exp(zᵢ) − bᵢzᵢ) + λ Σ wⱼ|xⱼ| with z = Ax + c and w rising from 0.5 to 1.5."""

    @property
    def weights(self) -> Array:
        return self.weight * np.linspace(0.5, 1.5, self.A.shape[1])

    def build(self, m: Any) -> Built:
        x, c = m.Variable(self.A.shape[1]), m.Variable()
        z = self.A @ x + c
        objective = m.sum(m.exp(z)) - self.b @ z + m.norm1(m.multiply(self.weights, x))
        return m.Problem(m.Minimize(objective)), [x, c]

    def objective(self, point: Array) -> Any:
        z = self.A @ point[:-1] + point[-1]
        return np.exp(z).sum() - self.b @ z + self.weights @ np.abs(point[:-1])


class Multinomial(Model):
    """Σ (log Σₖ exp(Zᵢₖ) − Bᵢ·Zᵢ) + λ Σ‖row of W‖₂ with Z = AW and one-hot B."""

    def build(self, m: Any) -> Built:
        W = m.Variable((self.A.shape[1], self.b.shape[1]))
        Z = self.A @ W
        loss = m.sum(m.log_sum_exp(Z, axis=1)) - m.sum(m.multiply(self.b, Z))
        return m.Problem(m.Minimize(loss + self.weight * m.sum(m.norm(W, 2, axis=1)))), [W]

    def objective(self, point: Array) -> Any:
        classes = self.b.shape[1]
        Z = self.A @ point.reshape(-1, classes)
        loss = logsumexp(Z, axis=1).sum() - np.sum(self.b * Z)
        return loss + self.weight * group_norms(point, classes).sum()
