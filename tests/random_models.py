"""Random convex models from the whole catalogue, in random units, judged by CVXPY.

    python -m tests.random_models 0 5000

A seed fixes a model. proxmodel gets it disguised: rescaled, shifted, permuted and made sparse.
CVXPY gets it plain, and judges proxmodel's point on that.
"""

import sys
import warnings
from collections import Counter
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import proxmodel as pm

TOL = 1e-6
REFERENCE_ERROR = 2e-8  # absolute; the plain models have data of size 1


@dataclass
class Disguise:
    """Changes that leave a model's answer as it is. Sizes reach 10^±decades."""

    seed: int = 0
    decades: float = 0.0
    shuffle: bool = False

    def __post_init__(self):
        self.rng = np.random.default_rng([self.seed, 1])
        kinds = ("objective", "variable", "column", "constraint", "constant", "sparse")
        self.uses = {kind: self.shuffle and self.rng.random() < 0.5 for kind in kinds}

    def factor(self, kind, size=None):
        if not self.uses[kind]:
            return 1.0
        return 10.0 ** self.rng.uniform(-self.decades, self.decades, size)

    def order(self, items):
        return [items[i] for i in self.rng.permutation(len(items))] if self.shuffle else items


class Builder:
    def __init__(self, m, seed, disguise):
        self.m, self.rng, self.disguise = m, np.random.default_rng(seed), disguise
        self.n = int(self.rng.integers(4, 16))
        self.leaves = []
        self.x = self.variable(self.n, by_column=True)
        self.inside = self.rng.uniform(0.1, 1, self.n)  # most constraints hold here
        self.intercept = self.variable(()) if self.rng.random() < 0.3 else None

    def variable(self, shape, by_column=False, **attributes):
        scale = self.disguise.factor("variable")
        if by_column and self.disguise.uses["column"]:
            scale = self.disguise.factor("column", shape)
        leaf = self.m.Variable(shape, **attributes)
        self.leaves.append((leaf, scale))
        return leaf if np.all(scale == 1.0) else self.m.multiply(scale, leaf)

    def pick(self, options):
        return options[self.rng.integers(len(options))]

    def data(self, rows):
        A = self.rng.normal(size=(rows, self.n))
        if self.rng.random() < 0.3:
            A *= self.rng.random(A.shape) < 0.4
        return A

    def image(self, rows=None, positive=False):
        """A x + b, and its value at the inside point."""
        rows = rows or int(self.rng.integers(2, 25))
        A = self.data(rows)
        at = self.rng.uniform(0.3, 2, rows) if positive else self.rng.normal(size=rows)
        z = (sp.csr_array(A) if self.disguise.uses["sparse"] else A) @ self.x
        z = z + (at - A @ self.inside)
        if self.intercept is not None and self.rng.random() < 0.7:
            z = z + self.intercept
        return z, at

    def part(self, positive=False):
        """Some entries of x, perhaps weighted or shifted, and their value at the inside point."""
        start = int(self.rng.integers(self.n - 2))
        stop = int(self.rng.integers(start + 2, self.n + 1))
        index = self.pick(
            [slice(None), slice(None), slice(start, stop), self.rng.permutation(self.n)[:3]]
        )
        z, at = self.x[index], self.inside[index]
        if self.rng.random() < 0.15:
            weights = self.rng.uniform(0.5, 2, len(at))
            z, at = self.m.multiply(weights, z), weights * at
        if self.rng.random() < 0.15 and not positive:
            shift = self.rng.normal(size=len(at))
            z, at = z - shift, at - shift
        return z, at

    def argument(self, share_of_parts, positive=False):
        if self.rng.random() < share_of_parts:
            return self.part(positive)
        return self.image(positive=positive)

    def convex(self, table, share_of_parts):
        """An atom of an affine map, and its value at the inside point."""
        name = self.pick(list(table))
        z, at = self.argument(share_of_parts, positive=name in POSITIVE)
        seed = self.rng.integers(2**32)
        value = table[name](cp, cp.Constant(at), np.random.default_rng(seed)).value
        return table[name](self.m, z, np.random.default_rng(seed)), float(value)

    def cost(self):
        kind = self.rng.random()
        if kind < 0.1:
            return self.rng.normal(size=self.n) @ self.x
        table, share = (
            (SMOOTH, 0.3) if kind < 0.45 else (NONSMOOTH, 0.7) if kind < 0.92 else (NESTED, 0.5)
        )
        return 10 ** self.rng.uniform(-1.5, 1) * self.convex(table, share)[0]

    def limits(self):
        """Triples (left, relation, right)."""
        m, rng = self.m, self.rng
        room = rng.uniform(0.05, 1) * (-3 if rng.random() < 0.06 else 1)
        kind = self.pick(
            ["bounds", "bounds", "budget", "rows", "equal", "atom", "atom", "order", "cone"]
        )
        if kind == "bounds":
            z, at = self.part()
            sides = [(at - room, "<=", z), (z, "<=", at + rng.random(len(at))), (0, "<=", self.x)]
            return sides[rng.integers(3) :][: rng.integers(1, 3)]
        if kind == "budget":
            z, at = self.part(positive=True)
            return [(0, "<=", z), (m.sum(z), self.pick(["==", "<="]), at.sum() * np.sign(room))]
        if kind == "order":
            return [(0, "<=", m.diff(self.part()[0]))]
        if kind in ("rows", "equal"):
            z, at = self.image(
                int(rng.integers(1, 2 * self.n if kind == "rows" else self.n // 2 + 1))
            )
            return [(z, "<=", at + room)] if kind == "rows" else [(z, "==", at)]
        atom, value = self.convex(self.pick([SMOOTH, NONSMOOTH, NONSMOOTH, NESTED]), 0.5)
        if kind == "atom":
            return [(atom, "<=", value + room)]
        slope = rng.normal(size=self.n)
        return [(atom, "<=", slope @ self.x + (value + room - slope @ self.inside))]

    def matrix_part(self):
        """A cost and constraints on a matrix variable."""
        m, rng = self.m, self.rng
        C = rng.normal(size=(4, 4))
        kind = self.pick(["nuclear", "spectral", "psd", "cone", "logdet", "eigen", "tv", "rows"])
        symmetric = kind in ("cone", "logdet", "eigen")
        X = self.variable((4, 4), **({"PSD": True} if kind == "psd" else {"symmetric": symmetric}))
        fit = m.sum_squares(m.multiply(rng.uniform(0.3, 2, (4, 4)), X - C))
        tie = [(X[0, 1], "==", self.x[0])] if rng.random() < 0.4 else []
        if kind == "cone":
            return fit, [*tie, (X, ">>", 0), (m.trace(X), "==", 2)]
        if kind == "logdet":
            return m.trace((C @ C.T + np.eye(4)) @ X) - m.log_det(X) + 0.2 * m.sum(m.abs(X)), tie
        atoms = {"nuclear": m.normNuc, "spectral": m.sigma_max, "eigen": m.lambda_max, "tv": m.tv}
        atoms |= {"psd": m.trace, "rows": lambda X: m.sum(m.norm(X, 2, axis=1))}
        if rng.random() < 0.3:
            return fit, [*tie, (atoms[kind](X), "<=", 1.5)]
        return fit + atoms[kind](X), tie


def gram(z, rng):
    root = rng.normal(size=(rng.integers(1, z.size + 3), z.size))
    return root.T @ root


SMOOTH = {
    "squares": lambda m, z, rng: m.sum_squares(z),
    "squared norm": lambda m, z, rng: m.norm(z) ** 2,
    "weighted squares": lambda m, z, rng: rng.uniform(0, 2, z.size) @ m.square(z),
    "form": lambda m, z, rng: m.quad_form(z, gram(z, rng), assume_PSD=True),
    "huber": lambda m, z, rng: m.sum(m.huber(z, 0.7)),
    "logistic": lambda m, z, rng: m.sum(m.logistic(z)),
    "poisson": lambda m, z, rng: m.sum(m.exp(z)) - rng.uniform(0.5, 2, z.size) @ z,
    "log-sum-exp": lambda m, z, rng: m.log_sum_exp(z),
    "squared hinge": lambda m, z, rng: m.sum_squares(m.pos(z)),
    "quartic": lambda m, z, rng: m.sum(m.power(z, 4)),
    "power": lambda m, z, rng: m.sum(m.power(m.pos(z), 1.5)),
    "log": lambda m, z, rng: m.sum(z) - m.sum(m.log(z)),
    "log1p": lambda m, z, rng: m.sum(z) / 2 - m.sum(m.log1p(z)),
    "entropy": lambda m, z, rng: -m.sum(m.entr(z)),
    "root": lambda m, z, rng: m.sum(z) - m.sum(m.sqrt(z)),
    "inverse": lambda m, z, rng: m.sum(m.inv_pos(z)) + m.sum(z),
    "divergence": lambda m, z, rng: m.sum(m.kl_div(z, rng.uniform(0.5, 2, z.size))),
    "relative entropy": lambda m, z, rng: m.sum(m.rel_entr(z[1:], z[:-1])) + m.sum(z),
    "ratio": lambda m, z, rng: m.quad_over_lin(z[1:], z[0]) + z[0],
}
POSITIVE = {"log", "log1p", "entropy", "root", "inverse", "divergence"}
POSITIVE |= {"relative entropy", "ratio", "log of minimum"}
NONSMOOTH = {
    "l1": lambda m, z, rng: m.norm1(z),
    "weighted l1": lambda m, z, rng: rng.uniform(0, 2, z.size) @ m.abs(z),
    "l2": lambda m, z, rng: m.norm2(z),
    "groups": lambda m, z, rng: sum(
        m.norm(z[i : i + 3]) for i in range(0, z.size, rng.integers(2, 4))
    ),
    "max norm": lambda m, z, rng: m.norm_inf(z),
    "hinge": lambda m, z, rng: m.sum(m.pos(z)),
    "negative part": lambda m, z, rng: m.sum(m.neg(z)),
    "pinball": lambda m, z, rng: m.sum(m.scalene(z, 0.8, 0.2)),
    "maximum": lambda m, z, rng: m.sum(m.maximum(z, 0.3 - 2 * z, 0.2)),
    "max": lambda m, z, rng: m.max(z),
    "min": lambda m, z, rng: -m.min(z),
    "largest": lambda m, z, rng: m.sum_largest(z, 2),
    "sorted": lambda m, z, rng: m.dotsort(m.abs(z), rng.uniform(0.1, 1, z.size)),
    "variation": lambda m, z, rng: m.tv(z),
}
NESTED = {
    "squared l1": lambda m, z, rng: m.square(m.norm1(z)) / 10,
    "dead zone": lambda m, z, rng: m.sum(m.pos(m.abs(z) - 0.5)),
    "norm of hinge": lambda m, z, rng: m.norm(m.pos(z)),
    "worst square": lambda m, z, rng: m.max(m.square(z)),
    "squared logistic": lambda m, z, rng: m.sum_squares(m.logistic(z)),
    "worse norm": lambda m, z, rng: m.maximum(m.norm2(z), m.norm1(z) / 2 + 0.1),
    "log of minimum": lambda m, z, rng: m.sum(z) - m.log(m.min(z)),
}


def build(m, seed, disguise):
    """The problem, its leaves with their scales, and the scale and constant of its objective."""
    b = Builder(m, seed, disguise)
    costs = [b.cost() for _ in range(b.rng.integers(1, 4))]
    if b.rng.random() < 0.5:
        costs.append(m.sum_squares(b.image(b.n + 3)[0]))
    limits = [limit for _ in range(b.pick([0, 0, 1, 1, 2, 3])) for limit in b.limits()]
    if b.rng.random() < 0.15:
        cost, more = b.matrix_part()
        costs, limits = [*costs, cost], limits + more
    constraints = []
    for left, relation, right in disguise.order(limits):
        factor = disguise.factor("constraint")
        left, right = factor * left, factor * right
        relations = {
            "<=": lambda a, b: a <= b,
            "==": lambda a, b: a == b,
            ">>": lambda a, b: a >> b,
        }
        constraints.append(relations[relation](left, right))
    scale = disguise.factor("objective")
    constant = scale * 10**disguise.decades if disguise.uses["constant"] else 0.0
    objective = scale * sum(disguise.order(costs)) + constant
    return m.Problem(m.Minimize(objective), constraints), b.leaves, scale, constant


def reference(seed):
    """CVXPY's plain model, solved, and its variables."""
    problem, leaves, _, _ = build(cp, seed, Disguise())
    for tolerance in (1e-10, 1e-8):
        try:
            problem.solve(
                solver="CLARABEL", tol_gap_abs=tolerance, tol_gap_rel=tolerance, tol_feas=tolerance
            )
        except cp.SolverError:
            continue
        if problem.status in ("optimal", "infeasible", "unbounded"):
            break
    return problem, [leaf for leaf, _ in leaves]


def trial(seed, decades):
    """proxmodel's status, CVXPY's, and what is false about ours, if anything."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        plain, twins = reference(seed)
        best, truth = plain.value, plain.status
        problem, leaves, scale, constant = build(pm, seed, Disguise(seed, decades, shuffle=True))
        problem.solve()
        status = "unattained" if "not attained" in str(caught and caught[-1]) else problem.status
        if status == "infeasible" and truth in ("unbounded", "unbounded_inaccurate"):
            # Clarabel reports a ray without looking for a feasible point, so ask it for one.
            feasibility = cp.Problem(cp.Minimize(0), plain.constraints)
            feasibility.solve(solver="CLARABEL")
            truth = "infeasible" if feasibility.status == "infeasible" else truth
        if status in ("infeasible", "unbounded"):
            is_contradicted = truth in ("optimal", "infeasible", "unbounded") and truth != status
            return status, truth, f"CVXPY says {truth}" if is_contradicted else ""
        if status != "optimal":
            return status, truth, ""
        # If Clarabel says infeasible, the check of our point below decides who is right.
        if truth == "unbounded":
            return status, truth, f"CVXPY says {truth}"
        for twin, (leaf, unit) in zip(twins, leaves, strict=True):
            twin.save_value(
                np.zeros(twin.shape) if leaf.value is None else np.asarray(unit * leaf.value)
            )
        domain = [d for part in (plain.objective, *plain.constraints) for d in part.expr.domain]
        if not np.isfinite(plain.objective.value) or not np.isfinite(_violations(plain)).all():
            plain = _at_the_same_point(seed, twins)
        fault = _fault(
            plain, domain, best if truth == "optimal" else None, problem, scale, constant
        )
        if fault and (second := _second_opinion(seed)) is not None:
            fault = _fault(plain, domain, second, problem, scale, constant)
        return status, truth, fault


def _second_opinion(seed):
    """SCS's optimum. With large multipliers, Clarabel's slight infeasibility lowers its value."""
    problem = build(cp, seed, Disguise())[0]
    problem.solve(solver="SCS", eps=1e-11, max_iters=500_000)
    return problem.value if problem.status == "optimal" else None


def _violations(plain):
    return [np.max(constraint.violation()) for constraint in plain.constraints]


def _at_the_same_point(seed, twins):
    """Our plain model. On the edge of a domain CVXPY gives NaN, as for 0²/0, and we the limit."""
    problem, leaves, _, _ = build(pm, seed, Disguise())
    for twin, (leaf, _) in zip(twins, leaves, strict=True):
        leaf.value = twin.value
    return problem


def _fault(plain, domain, best, problem, scale, constant):
    size = max([1.0, *(np.abs(x.value).max() for x in plain.variables())])
    for constraint in [*plain.constraints, *domain]:
        size_here = max(size, *(np.abs(side.value).max() for side in constraint.args))
        if not (violation := np.max(constraint.violation())) <= TOL * size_here:
            return f"a constraint is broken by {violation:.1e}"
    reached = plain.objective.value
    if not abs(problem.value - constant - scale * reached) <= 1e-9 * scale * size + 1e-12 * abs(
        problem.value
    ):
        return f"reports {(problem.value - constant) / scale}, is at {reached}"
    if best is None:
        return ""
    if not reached - best <= TOL * abs(best) + REFERENCE_ERROR * size:
        return f"objective {reached} against {best}"
    gap = problem.solver_stats.gap
    if gap is not None and reached - best > gap / scale + REFERENCE_ERROR * max(size, abs(best)):
        return f"the gap {gap / scale:.1e} understates {reached - best:.1e}"
    return ""


def main(first, last):
    """Odd seeds are in units from 1e-8 to 1e8, and even seeds only permuted."""
    counts, faults = Counter(), 0
    for seed in range(first, last):
        status, truth, fault = trial(seed, 8 * (seed % 2))
        counts[status, truth] += 1
        faults += bool(fault)
        if fault or status != truth:
            print(seed, status, truth, fault, flush=True)
    for (status, truth), count in counts.most_common():
        print(f"{count:6} proxmodel: {status:20} CVXPY: {truth}")
    print(f"{faults} false")
    return faults


if __name__ == "__main__":
    sys.exit(bool(main(int(sys.argv[1]), int(sys.argv[2]))))
