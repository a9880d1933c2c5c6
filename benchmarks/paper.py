"""The experiments of Park, Dhar, Boyd and Shah, run with the library's textbook solvers.

    python -m benchmarks.paper --data DIR

It prints three Markdown tables. docs/paper.md lists the choices that the paper leaves open.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import joblib
import numpy as np

import proxmodel as pm

Array = np.ndarray

SIZE, SAMPLES = 1000, 200
WEIGHT = {"LS": 1e-2, "LR": 1e-4}
TOLERANCE = {"QP": 1e-4, "LS": 1e-4, "LR": 1e-2}
MAX_ITERATIONS = 5000
MU_VALUES = (1e-8, 1e-2, 1e-1, 1.0)


class Setup(NamedTuple):
    """One column of the paper's tables."""

    name: str
    loss: str
    build: Callable[[np.random.Generator], pm.Problem]
    published: tuple[float, float] | None = None  # iterations of BB and of DBB


def quadratic_program(
    rng: np.random.Generator,
    kappa: float,
    spacing: Callable[..., Array] = np.linspace,
    nonneg: bool = True,
) -> pm.Problem:
    """½xᵀQx + qᵀx, with Q = HDHᵀ and D from 1 to κ."""
    H = np.linalg.qr(rng.standard_normal((SIZE, SIZE)))[0]
    Q = (H * spacing(1, kappa, SIZE)) @ H.T
    x = pm.Variable(SIZE, nonneg=nonneg)
    return pm.Problem(pm.Minimize(pm.quadratic(x, (Q + Q.T) / 2, rng.standard_normal(SIZE))))


def regression(A: Array, b: Array, loss: str, penalty: str) -> pm.Problem:
    """The mean loss on centred unit columns, with a lasso penalty or x ≥ 0."""
    A = A - A.mean(axis=0)
    norms = np.linalg.norm(A, axis=0)
    A = A / np.where(norms > 0, norms, 1.0)
    x = pm.Variable(A.shape[1])
    fit = pm.sum_squares(A @ x - b) if loss == "LS" else pm.logistic_loss(A @ x, b)
    g = WEIGHT[loss] * pm.norm1(x) if penalty == "lasso" else pm.nonneg(x)
    return pm.Problem(pm.Minimize(fit / len(b) + g))


def synthetic(rng: np.random.Generator, loss: str, penalty: str) -> pm.Problem:
    """Rows from N(0, GGᵀ/n), and a truth with a tenth of its entries nonzero."""
    A = rng.standard_normal((SAMPLES, SIZE)) @ rng.standard_normal((SIZE, SIZE)) / SIZE**0.5
    scores = A @ (rng.standard_normal(SIZE) * (rng.random(SIZE) < 0.1))
    if loss == "LS":
        return regression(A, scores + 0.2 * rng.standard_normal(SAMPLES), loss, penalty)
    noisy = 1 / (1 + np.exp(-scores)) + 0.2 * rng.random(SAMPLES)
    return regression(A, np.where(noisy >= 0.5, 1.0, -1.0), loss, penalty)


def images(rng: np.random.Generator, X: Array, y: Array, loss: str, rows: int) -> pm.Problem:
    """Least squares on the class number, or logistic regression of class 1 against class 5."""
    pool = np.arange(len(y)) if loss == "LS" else np.flatnonzero((y == 1) | (y == 5))
    chosen = rng.permutation(pool)[:rows]
    b = y[chosen].astype(float) if loss == "LS" else np.where(y[chosen] == 1, 1.0, -1.0)
    return regression(X[chosen].astype(float), b, loss, "lasso")


def _regression_setup(loss: str, penalty: str, published: Any = None) -> Setup:
    build = partial(synthetic, loss=loss, penalty=penalty)
    return Setup(f"{loss}, {penalty}", loss, build, published)


SYNTHETIC = [
    Setup("QP, κ = 10", "QP", partial(quadratic_program, kappa=10), (9.8, 8.2)),
    Setup("QP, κ = 10⁵", "QP", partial(quadratic_program, kappa=1e5), (22.1, 16.2)),
    _regression_setup("LS", "nonneg", (52.3, 46.15)),
    _regression_setup("LR", "nonneg", (54.5, 46.2)),
    _regression_setup("LS", "lasso", (82.1, 84.9)),
    _regression_setup("LR", "lasso", (61.5, 45.5)),
    Setup("QP, κ = 10⁴", "QP", partial(quadratic_program, kappa=1e4)),
    Setup(
        "QP, κ = 10⁴, geometric", "QP", partial(quadratic_program, kappa=1e4, spacing=np.geomspace)
    ),
]
MU_STUDY = [
    Setup("QP, κ = 10⁴, unconstrained", "QP", partial(quadratic_program, kappa=1e4, nonneg=False)),
    _regression_setup("LR", "lasso"),
    _regression_setup("LR", "nonneg"),
]
IMAGES = [
    ("MNIST", "mnist_5k", "LS", 240, (83, 78)),
    ("MNIST", "mnist_5k", "LR", 1250, (181, 133)),
    ("CIFAR", "cifar10_4k", "LS", 625, (175, 181)),
    ("CIFAR", "cifar10_4k", "LR", 500, (91, 49)),
]


def image_setups(folder: Path) -> Iterator[Setup]:
    """The paper's subsets, with fewer rows if the file has too few."""
    for title, file, loss, rows, published in IMAGES:
        with np.load(folder / f"{file}.npz", allow_pickle=False) as data:
            X, y = data["X"], data["y"]
        rows = min(rows, len(y) if loss == "LS" else int(np.isin(y, (1, 5)).sum()))
        build = partial(images, X=X, y=y, loss=loss, rows=rows)
        yield Setup(f"{title}, {loss}, N = {rows}", loss, build, published)


def count_iterations(problem: pm.Problem, solver: str, tol: float, **options: Any) -> int:
    """The iterations until the residual rule holds, or else until the run ends.

    With v the gradient step, r = ∇f(x) + U(v − x) is a subgradient of F at x. The rule is that
    ‖r‖ is at most `tol` times the larger of its two parts, or `tol` times the first ‖r‖.
    """
    last, first_residual = None, 0.0
    norm = np.linalg.norm
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pm.ProxmodelWarning)
        # The library's own test is set so tight that it ends a run only at rounding error.
        for state in problem.iterate(
            solver, tol=1e-15, max_iters=MAX_ITERATIONS, warm_start=False, **options
        ):
            if last is not None:  # ∇f(last.x) arrives with the next state
                subgradient = last.metric * (last.gradient_step - last.x)
                residual = norm(state.gradient + subgradient)
                first_residual = first_residual or residual
                if residual <= tol * max(norm(state.gradient), norm(subgradient), first_residual):
                    break
            last = state
    return 0 if last is None else last.iteration


def _counts(setup: Setup, methods: Sequence[dict[str, Any]], seed: int) -> list[int]:
    problem = setup.build(np.random.default_rng(seed))
    return [count_iterations(problem, tol=TOLERANCE[setup.loss], **m) for m in methods]


def measure(setup: Setup, seeds: int, methods: Sequence[dict[str, Any]], jobs: int) -> Array:
    """Iterations by seed and method."""
    runs = (joblib.delayed(_counts)(setup, methods, seed) for seed in range(seeds))
    return np.array(joblib.Parallel(jobs)(runs))


def _mean(counts: Array) -> str:
    capped = np.count_nonzero(counts >= MAX_ITERATIONS)
    return f"{counts.mean():.1f}" + f" ({capped} capped)" * bool(capped)


def _ratio(bb: Array, dbb: Array) -> str:
    """DBB's mean over BB's, with two standard errors of that ratio for paired runs."""
    ratio = dbb.mean() / bb.mean()
    error = np.std(dbb - ratio * bb) / bb.mean() / max(len(bb) - 1, 1) ** 0.5
    return f"{ratio:.2f} ± {2 * error:.2f}"


def _row(*cells: str) -> None:
    print("| " + " | ".join(cells) + " |", flush=True)


def _head(title: str, *cells: str) -> None:
    print(f"\n{title}\n")
    _row(*cells)
    _row(*["---"] * len(cells))


def compare_table(title: str, setups: Sequence[Setup], seeds: int, jobs: int) -> None:
    """Print the mean iterations of BB and DBB, beside the paper's."""
    heads = ("Paper: BB", "DBB", "DBB/BB", "Here: BB", "DBB", "DBB/BB")
    _head(f"{title}, seeds: {seeds}", "Problem", *heads)
    for setup in setups:
        ours = measure(setup, seeds, [{"solver": "bb"}, {"solver": "dbb"}], jobs).T
        published = ["", "", ""]
        if setup.published:
            bb, dbb = setup.published
            published = [f"{bb}", f"{dbb}", f"{dbb / bb:.2f}"]
        _row(setup.name, *published, *map(_mean, ours), _ratio(*ours))


def mu_table(seeds: int, jobs: int) -> None:
    """Print DBB's mean iterations at each μ, with a monotone line search."""
    _head(f"The μ study, seeds: {seeds}", "Problem", *(f"μ = {mu:g}" for mu in MU_VALUES))
    methods = [{"solver": "dbb", "mu": mu, "memory": 1} for mu in MU_VALUES]
    for setup in MU_STUDY:
        _row(setup.name, *map(_mean, measure(setup, seeds, methods, jobs).T))


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, help="folder with mnist_5k.npz and cifar10_4k.npz")
    parser.add_argument("--seeds", type=int, default=100, help="of the synthetic table")
    parser.add_argument("--jobs", type=int, default=1, help="processes; -1 is one for each core")
    options = parser.parse_args(arguments)
    if options.seeds < 1:
        parser.error("--seeds must be at least 1")
    try:
        real = list(image_setups(options.data)) if options.data else []
    except FileNotFoundError as error:
        parser.error(f"{error.filename} does not exist")
    fewer = max(options.seeds // 10, 1)
    compare_table("Synthetic data", SYNTHETIC, options.seeds, options.jobs)
    if real:
        compare_table("MNIST and CIFAR", real, fewer, options.jobs)
    else:
        print("\nThe MNIST and CIFAR table is left out, because it needs --data.")
    mu_table(fewer, options.jobs)


if __name__ == "__main__":
    main()
