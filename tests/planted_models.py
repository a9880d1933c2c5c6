"""Random models of 50 to 2,000 variables, built backwards from a known primal-dual pair.

    python -m tests.planted_models 0 2500

A point x* and a multiplier for every term are drawn first, and the linear cost is then whatever
makes them optimal. So the reference is exact, and owes nothing to any solver.
"""

import sys
import warnings
from collections import Counter
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.special import expit, logsumexp, softmax

import proxmodel as pm

TOL = 1e-6
DUAL_ERROR = 1e-3  # √TOL: a curved problem's duals move by the root of the error in its objective

# name: (the atom, its value, its gradient, whether its argument must be positive)
CURVED = {
    "squares": (pm.sum_squares, lambda z: z @ z, lambda z: 2 * z, False),
    "norm": (pm.norm2, np.linalg.norm, lambda z: z / np.linalg.norm(z), False),
    "exp": (lambda z: pm.sum(pm.exp(z)), lambda z: np.exp(z).sum(), np.exp, False),
    "log-sum-exp": (pm.log_sum_exp, logsumexp, softmax, False),
    "logistic": (
        lambda z: pm.sum(pm.logistic(z)),
        lambda z: np.logaddexp(0, z).sum(),
        expit,
        False,
    ),
    "cube": (
        lambda z: pm.sum(pm.abs(z) ** 3),
        lambda z: (abs(z) ** 3).sum(),
        lambda z: 3 * z * abs(z),
        False,
    ),
    "log": (lambda z: -pm.sum(pm.log(z)), lambda z: -np.log(z).sum(), lambda z: -1 / z, True),
    "entropy": (
        lambda z: -pm.sum(pm.entr(z)),
        lambda z: z @ np.log(z),
        lambda z: 1 + np.log(z),
        True,
    ),
    "inverse": (
        lambda z: pm.sum(pm.inv_pos(z)),
        lambda z: (1 / z).sum(),
        lambda z: -(z**-2.0),
        True,
    ),
    "root": (
        lambda z: -pm.sum(pm.sqrt(z)),
        lambda z: -np.sqrt(z).sum(),
        lambda z: -0.5 * z**-0.5,
        True,
    ),
}
KINDS = ("plain", "plain", "small", "zero", "spread", "rounded", "infeasible", "unbounded")


class Limit(NamedTuple):
    """A constraint, and what checks its dual: its gradient at x*, its slack, and its cone."""

    constraint: Any
    unit: float
    gradient: Any
    slack: np.ndarray
    cone: str


class Planted:
    """A model in random units. `optimum` is in those of the plain model, whose terms total 1."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng([seed, 2])
        self.kind, self.decades = KINDS[rng.integers(len(KINDS))], 8 * (seed % 2)
        self.n = n = int(50 * 40 ** (rng.random() ** 3))
        self.star = rng.normal(size=n) * (rng.random(n) < 0.7)
        if self.kind == "spread":
            self.star *= 10 ** rng.uniform(-20, 0, n)
        self.scales = self.unit(n) if rng.random() < 0.5 else np.full(n, self.unit())
        self.variable = pm.Variable(n)
        self.x = pm.multiply(self.scales, self.variable)
        self.limits, self.costs = [], []
        self.pull, self.smooth, self.value = np.zeros(n), np.zeros(n), 0.0
        self.l1, self.size = np.zeros(n), 0.0
        self.add_equations()
        for add, chance in (
            (self.add_inequalities, 0.7),
            (self.add_bounds, 0.7),
            (self.add_curved_limit, 0.4),
            (self.add_curved_limit, 0.2),
            (self.add_matrix_inequality, 0.25),
            (self.add_curved_cost, 0.4),
            (self.add_l1, 0.2),
        ):
            if rng.random() < chance:
                add()
        self.problem = self.finish()

    def unit(self, size=None):
        return 10 ** self.rng.uniform(-self.decades, self.decades, size)

    def rows(self, count):
        """Rows of five entries, near each other but for one."""
        rng, n = self.rng, self.n
        columns = (rng.integers(n, size=(count, 1)) + rng.integers(12, size=(count, 5))) % n
        columns[:, 0] = np.where(
            rng.random(count) < 30 / n, rng.integers(n, size=count), columns[:, 0]
        )
        where = np.repeat(np.arange(count), 5), columns.ravel()
        return sp.csr_array((rng.normal(size=5 * count), where), (count, n))

    def duals_and_slacks(self, count):
        """Active rows, slack rows, and a few that are neither."""
        state = self.rng.choice(3, count, p=[0.45, 0.5, 0.05])
        sizes = self.rng.uniform(0.1, 2, count)
        return sizes * (state == 0), sizes * (state == 1)

    def limit(self, left, relation, right, gradient, dual, slack):
        unit = self.unit()
        left, right = unit * left, unit * right
        constraint = {"<=": left.__le__, "==": left.__eq__, ">>": left.__rshift__}[relation](right)
        self.limits.append(Limit(constraint, unit, gradient, slack, relation))
        self.pull += gradient.T @ dual
        self.size += np.abs(dual) @ (abs(gradient) @ np.abs(self.star))

    def add_equations(self):
        self.A = A = self.rows(int(self.n * self.rng.uniform(0.1, 0.5)))
        b, count = A @ self.star, A.shape[0]
        self.limit(A @ self.x, "==", b, A, self.rng.normal(size=count), 0 * b)
        mix = self.rng.uniform(0.5, 1, count) * (np.arange(count) < 6)
        total = sp.csr_array((mix @ A)[None])
        if self.kind in ("rounded", "infeasible"):
            miss = (np.abs(b) @ mix + (self.kind == "infeasible")) * 10 ** (
                self.rng.uniform(-12, -8) if self.kind == "rounded" else self.rng.uniform(-3, 0)
            )
            relation = "==" if self.kind == "rounded" else "<="
            self.limit(
                total @ self.x,
                relation,
                [mix @ b - miss] * np.ones(1),
                total,
                np.zeros(1),
                np.zeros(1),
            )

    def add_inequalities(self):
        G = self.rows(int(self.n * self.rng.uniform(0.2, 1.5)))
        dual, slack = self.duals_and_slacks(G.shape[0])
        self.limit(G @ self.x, "<=", G @ self.star + slack, G, dual, slack)

    def add_bounds(self):
        index = np.flatnonzero(self.rng.random(self.n) < 0.7)
        dual, slack = self.duals_and_slacks(len(index))
        gradient = -sp.eye_array(self.n, format="csr")[index]
        self.limit(-self.x[index], "<=", slack - self.star[index], gradient, dual, slack)

    def curved(self):
        """An atom of an affine map, with its value and gradient at x*."""
        atom, value, gradient, is_positive = list(CURVED.values())[self.rng.integers(len(CURVED))]
        A = self.rows(int(self.rng.integers(3, self.n // 2)))
        at = self.rng.uniform(0.3, 2, A.shape[0])
        at = at if is_positive else at * self.rng.choice([-1, 1], len(at))
        return atom(A @ self.x + (at - A @ self.star)), value(at), gradient(at) @ A

    def add_curved_limit(self):
        atom, value, gradient = self.curved()
        dual, slack = (
            self.duals_and_slacks(1) if self.rng.random() < 0.3 else (np.ones(1), np.zeros(1))
        )
        bound = value + slack[0]
        if self.rng.random() < 0.5:
            slope = self.rows(1).toarray()[0]
            bound, gradient = slope @ self.x + (bound - slope @ self.star), gradient - slope
        self.limit(atom, "<=", bound, gradient[None], dual, slack)

    def add_matrix_inequality(self):
        order = int(self.rng.integers(2, 8))
        basis = np.linalg.qr(self.rng.normal(size=(order, order)))[0]
        is_null = np.arange(order) < self.rng.integers(1, order)
        sizes = self.rng.uniform(0.3, 2, order)
        dual, slack = (((basis * sizes * mask) @ basis.T).ravel() for mask in (is_null, ~is_null))
        F = self.rows(order**2)
        F = (F + F[np.arange(order**2).reshape(order, order).T.ravel()]) / 2
        matrix = pm.reshape(F @ self.x + (slack - F @ self.star), (order, order), order="C")
        self.limit(matrix, ">>", np.zeros((order, order)), -F, dual, slack)

    def add_curved_cost(self):
        atom, value, gradient = self.curved()
        self.costs.append(atom)
        self.smooth, self.value = self.smooth + gradient, self.value + value
        self.size += abs(value)

    def add_l1(self):
        self.l1 = self.rng.uniform(0.1, 1, self.n)
        self.costs.append(self.l1 @ pm.abs(self.x))
        inside = self.rng.uniform(-0.9, 0.9, self.n)
        self.pull += self.l1 * np.where(self.star == 0, inside, np.sign(self.star))
        self.value += self.l1 @ np.abs(self.star)

    def finish(self):
        """The cost that balances all the forces, tilted along an equation to set the optimum."""
        cost, constant = -(self.pull + self.smooth), 0.0
        self.size += np.abs(cost) @ np.abs(self.star)
        if self.kind in ("small", "zero"):
            excess = self.value + cost @ self.star - (self.kind == "small") * 1e-7 * self.size
            b = self.A @ self.star
            if self.rng.random() < 0.5:
                cost = cost - excess * (b @ self.A) / (b @ b)
            else:
                constant = -excess
        self.smooth, self.optimum = (
            self.smooth + cost,
            (self.value + cost @ self.star + constant) / self.size,
        )
        objective = sum(self.costs, start=cost @ self.x + constant)
        constraints = [limit.constraint for limit in self.limits]
        if self.kind == "unbounded":
            free, row = self.unit() * pm.Variable(3), self.rows(1)
            constraints += [row @ self.x <= free[0] - free[1], pm.norm(free[1:]) <= 2 * free[0]]
            objective = objective + free[0] - (1 + 10 ** self.rng.uniform(-4, 0)) * free[1]
        self.weight = self.unit() / self.size
        return pm.Problem(pm.Minimize(self.weight * objective), constraints)

    def fault(self):
        """What is false about the answer, if anything."""
        status = self.problem.status
        truth = self.kind if self.kind in ("infeasible", "unbounded") else "optimal"
        if status not in ("optimal", "infeasible", "unbounded"):
            return ""
        if status != truth:
            return f"it is {truth}"
        if status != "optimal":
            return ""
        reached = self.problem.value / (self.weight * self.size)
        # Equations that disagree move the optimum by their multipliers times the disagreement.
        allowed = {"zero": 1e-11, "rounded": 1e-7}.get(self.kind, 0.0) + TOL * abs(self.optimum)
        if not abs(reached - self.optimum) <= allowed:
            return f"objective {reached} against {self.optimum}"
        size = max(np.abs(self.x.value).max(), 1.0)
        for limit in self.limits:
            terms = size * abs(limit.gradient).sum(axis=1).max()
            if not np.max(limit.constraint.violation()) <= TOL * limit.unit * terms:
                return (
                    f"a constraint is broken by {np.max(limit.constraint.violation()) / limit.unit}"
                )
        return self.dual_fault()

    def dual_fault(self):
        """Any optimal duals meet the optimality conditions together with x*, unique or not."""
        force, forces, waste = self.smooth.copy(), np.abs(self.smooth) + self.l1, 0.0
        for limit in self.limits:
            dual = np.ravel(limit.constraint.dual_value) * limit.unit / self.weight
            order = round(len(dual) ** 0.5)
            signs = np.linalg.eigvalsh(dual.reshape(order, -1)) if limit.cone == ">>" else dual
            if limit.cone != "==" and not signs.min() >= -TOL * (1 + np.abs(signs).max()):
                return f"a dual has the wrong sign: {signs.min()}"
            force, waste = force + limit.gradient.T @ dual, waste + dual @ limit.slack
        # Where x* is as good as zero, any subgradient of the ℓ1 term will do.
        is_zero = np.abs(self.star) < TOL
        held = np.where(is_zero, np.clip(-force, -self.l1, self.l1), self.l1 * np.sign(self.star))
        if not np.linalg.norm(force + held) <= DUAL_ERROR * np.linalg.norm(forces):
            return f"the duals leave a force of {np.linalg.norm(force + held):.1e}"
        return "" if waste <= 10 * TOL * self.size else f"duals rest on slack: {waste:.1e}"


def trial(seed, **options):
    """The kind of model, proxmodel's status, and what is false about it, if anything."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = Planted(seed)
        model.problem.solve(**options)
        return model.kind, model.problem.status, model.fault()


def main(first, last):
    """Odd seeds are in units from 1e-8 to 1e8."""
    counts, faults = Counter(), 0
    for seed in range(first, last):
        kind, status, fault = trial(seed)
        counts[kind, status] += 1
        faults += bool(fault)
        if fault or status not in ("optimal", "infeasible", "unbounded"):
            print(seed, kind, status, fault, flush=True)
    for (kind, status), count in sorted(counts.items()):
        print(f"{count:6} {kind:12} {status}")
    print(f"{faults} false")
    return faults


if __name__ == "__main__":
    sys.exit(bool(main(int(sys.argv[1]), int(sys.argv[2]))))
