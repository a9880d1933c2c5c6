"""Derivatives and cross-validation, beside CVXPY, scikit-learn and celer.

    python -m benchmarks.validation [--data DIR] [backward] [folds] [alo]

backward  A lasso's solve and `backward()`, against CVXPY's, which needs the package diffcp.
folds     Five-fold cross-validation of the lasso over a grid of alphas, with its last fit. Each
          library gets the loosest tolerance, in powers of ten, at which its held-out losses
          are within --accuracy of the converged ones at every alpha.
alo       How close `cv="alo"` comes to exact leave-one-out, and what its choice of alpha costs.

Without --data, only generated data and the sets that come with scikit-learn are used.
`--cases news20 --peers celer` is a large sparse case, on which scikit-learn needs many minutes.
"""

import argparse
import importlib.util
import statistics
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.datasets import load_breast_cancer, load_diabetes, load_wine
from sklearn.linear_model import LassoCV
from sklearn.model_selection import KFold, LeaveOneOut

import proxmodel as pm
from benchmarks.datasets import Array, Matrix, Source, standardize
from benchmarks.report import FAILED, UNKNOWN, duration, number, table
from proxmodel.estimators import ClassifierCV, RegressorCV

PARTS = ("backward", "folds", "alo")
REFERENCE_TOL = 1e-11
MANY_ROUNDS = 1_000_000  # so that a peer's tolerance, not its limit, ends each fit
LONG_RUN = 10.0  # seconds; a run longer than this is timed once
HOPELESS = 3.0  # a peer that is this much slower than the other needs no tighter tolerance
FOLDS = KFold(5, shuffle=True, random_state=0)  # news20's rows come sorted by class
Clock = Callable[[], float]


def timed(clock: Clock, action: Callable[[], Any]) -> tuple[float, Any]:
    """The median time of three runs after a first one, and the result."""
    times = []
    while len(times) < 4 and not (times and times[-1] > LONG_RUN):
        start, result = clock(), action()
        times.append(clock() - start)
    return statistics.median(times[1:] or times), result


# Derivatives


def lasso_gradients(m: Any, A: Array, b: Array, weight: float) -> Array:
    """The gradient of sum(x) with respect to the weight and b, from building the model on."""
    x, target = m.Variable(A.shape[1]), m.Parameter(len(b), value=b)
    penalty = m.Parameter(nonneg=True, value=weight)
    problem = m.Problem(m.Minimize(m.sum_squares(A @ x - target) / 2 + penalty * m.norm1(x)))
    problem.solve(requires_grad=True)
    problem.backward()
    return np.append(penalty.gradient, target.gradient)


def exact_lasso_gradients(A: Array, b: Array, weight: float) -> Array:
    """The same from x = (AᵀA)⁻¹(Aᵀb − weight · sign x) on the support that scikit-learn finds."""
    from sklearn.linear_model import lasso_path

    x = lasso_path(A, b, alphas=[weight / len(b)], tol=1e-14, max_iter=MANY_ROUNDS)[1][:, 0]
    columns = A[:, x != 0]
    adjoint = np.linalg.solve(columns.T @ columns, np.ones(columns.shape[1]))
    return np.append(-adjoint @ np.sign(x[x != 0]), columns @ adjoint)


def backward(source: Source, clock: Clock) -> None:
    A, b = source.generated(200, 1000)
    weight = 0.1 * np.abs(A.T @ b).max()
    exact, libraries = exact_lasso_gradients(A, b, weight), [pm]
    if importlib.util.find_spec("diffcp"):
        libraries.append(importlib.import_module("cvxpy"))
    else:
        print("CVXPY is left out, since it needs diffcp.", file=sys.stderr)
    rows = []
    for m in libraries:
        seconds, gradient = timed(clock, partial(lasso_gradients, m, A, b, weight))
        error = np.linalg.norm(gradient - exact) / np.linalg.norm(exact)
        rows.append(["proxmodel" if m is pm else "CVXPY", duration(seconds), f"{error:.0e}"])
    print(table(["Library", "Build, solve and `backward()`", "Relative error"], rows), end="\n\n")


# Folds


def ours_curve(X: Matrix, y: Array, alphas: Array, tol: float) -> Array:
    return RegressorCV(alphas=alphas, cv=FOLDS, tol=tol).fit(X, y).cv_losses_


def sklearn_curve(X: Matrix, y: Array, alphas: Array, tol: float) -> Array:
    model = LassoCV(alphas=alphas, cv=FOLDS, tol=tol, max_iter=MANY_ROUNDS).fit(X, y)
    return model.mse_path_.mean(axis=1) / 2


def celer_curve(X: Matrix, y: Array, alphas: Array, tol: float) -> Array:
    """What its `LassoCV` does, which cannot be constructed on current scikit-learn."""
    from celer import celer_path

    def path(rows: Any, alphas: Array) -> tuple[Array, Array]:
        A, level = X[rows], y[rows].mean()
        means = np.ravel(np.asarray(A.mean(axis=0)))
        options = {"alphas": alphas, "tol": tol, "prune": True, "max_iter": MANY_ROUNDS // 1000}
        if sp.issparse(A):
            A, options = A.tocsc(), options | {"X_offset": means, "X_scale": np.ones(len(means))}
        else:
            A = np.subtract(A, means, order="F")
        W = celer_path(A, y[rows] - level, "lasso", **options)[1]
        return W, level - means @ W

    losses = []
    for train, test in FOLDS.split(y):
        W, b = path(train, alphas)
        losses.append(np.mean((X[test] @ W + b - y[test, None]) ** 2, axis=0) / 2)
    curve = np.mean(losses, axis=0)
    path(slice(None), alphas[[curve.argmin()]])
    return curve


CURVES = {"proxmodel": ours_curve, "celer": celer_curve, "scikit-learn": sklearn_curve}


def riboflavin(source: Source) -> tuple[Array, Array]:
    file = source.read("riboflavin")
    return standardize(file["X"].astype(float)), file["y"].astype(float)


def time_at_accuracy(
    clock: Clock, curve: Callable[[float], Array], reference: Array, accuracy: float, limit: float
) -> tuple[float, str]:
    """The time at the loosest accurate tolerance, or inf, and how a table shows it."""
    for tol in 10.0 ** -np.arange(3, 13):
        start = clock()
        error, seconds = np.abs(curve(tol) / reference - 1).max(), clock() - start
        if error <= accuracy:
            if seconds < min(limit, LONG_RUN):
                seconds = timed(clock, partial(curve, tol))[0]
            return seconds, f"{duration(seconds)} at {tol:.0e}"
        if seconds > limit:
            break
    return np.inf, f"not accurate after {duration(seconds)}"


def folds(source: Source, clock: Clock, arguments: argparse.Namespace) -> None:
    cases: dict[str, Callable[[], tuple[Matrix, Array]]] = {
        "generated": partial(source.generated, 200, 2000),
        "leukemia": source.leukemia,
        "riboflavin": partial(riboflavin, source),
        "news20": source.news20,
    }
    rows = []
    for name in arguments.cases or (["leukemia", "riboflavin"] if source.folder else ["generated"]):
        X, y = cases[name]()
        largest = np.abs(X.T @ (y - y.mean())).max() / len(y)
        alphas = largest * np.geomspace(1, arguments.eps, arguments.alphas)
        reference, results = ours_curve(X, y, alphas, REFERENCE_TOL), list[tuple[float, str]]()
        for library in ("proxmodel", *arguments.peers):
            limit = HOPELESS * min((seconds for seconds, _ in results[1:]), default=np.inf)
            curve = partial(CURVES[library], X, y, alphas)
            results.append(time_at_accuracy(clock, curve, reference, arguments.accuracy, limit))
        (ours, *theirs), texts = zip(*results, strict=True)
        ratio = number(min(theirs) / ours) if min(theirs) < np.inf else UNKNOWN
        title = f"{name}, {X.shape[0]:,} x {X.shape[1]:,}"
        rows.append([title, *texts, ratio if ours < np.inf else FAILED])
    print(table(["Data", "proxmodel", *arguments.peers, "Ratio"], rows), end="\n\n")


# Leave-one-out


def alo_cases(source: Source) -> Iterator[tuple[str, Any, Matrix, Array]]:
    X, y = load_diabetes(return_X_y=True)
    X, y = standardize(X[:80]), y[:80]
    yield "diabetes, ridge", RegressorCV(penalty="l2"), X, y
    yield "diabetes, lasso", RegressorCV(), X, y
    yield "diabetes, Huber + ℓ1", RegressorCV("huber", epsilon=40.0), X, y
    yield "diabetes, Poisson + ℓ1", RegressorCV("poisson"), X, y
    X, y = load_breast_cancer(return_X_y=True)
    X, y = standardize(X[::8]), y[::8]
    yield "cancer, logistic + ℓ2", ClassifierCV(penalty="l2"), X, y
    yield "cancer, logistic + ℓ1", ClassifierCV(eps=0.01), X, y
    X, y = load_wine(return_X_y=True)
    X, y = standardize(X[::4]), y[::4]
    yield "wine, softmax + group", ClassifierCV(penalty="group", eps=0.01), X, y
    if source.folder:
        yield "riboflavin, lasso", RegressorCV(eps=0.01), *riboflavin(source)
        yield "leukemia, logistic + ℓ1", ClassifierCV(eps=0.01), *source.leukemia()


def alo(source: Source, clock: Clock) -> None:
    rows = []
    for name, model, X, y in alo_cases(source):
        start = clock()
        quick = model.set_params(alphas=20, cv="alo").fit(X, y).cv_losses_
        middle = clock()
        exact = model.set_params(alphas=model.alphas_, cv=LeaveOneOut()).fit(X, y).cv_losses_
        speed_up = (clock() - middle) / (middle - start)
        errors = np.abs(quick / exact - 1)
        known = errors[np.isfinite(errors)]
        regret = exact[quick.argmin()] / exact.min() - 1  # of choosing by the approximation
        shares = np.median(known), errors[exact.argmin()], known.max(), regret
        missing = len(errors) - len(known)
        rows.append([name, *(f"{share:.1%}" for share in shares), missing, f"{speed_up:.0f}"])
    header = ["Model", "Median error", "At the best alpha", "Worst", "Regret", "Alphas with `inf`"]
    print(table([*header, "Speed-up"], rows))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", help=f"some of {', '.join(PARTS)}; all by default")
    parser.add_argument("--data", help="the folder of real data")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cases", nargs="+", help="only these data sets, for folds")
    parser.add_argument("--peers", nargs="+", choices=list(CURVES)[1:], default=list(CURVES)[1:])
    parser.add_argument("--alphas", type=int, default=100)
    parser.add_argument("--eps", type=float, default=0.01)
    parser.add_argument("--accuracy", type=float, default=1e-4)
    parser.add_argument("--cpu", action="store_true", help="processor time, for a busy machine")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()!r}")
    source = Source(arguments.data, arguments.seed)
    clock = time.process_time if arguments.cpu else time.perf_counter
    warnings.simplefilter("ignore")  # the loose tolerances that are tried first
    runs = {"backward": backward, "folds": partial(folds, arguments=arguments), "alo": alo}
    for part in arguments.parts or PARTS:
        runs[part](source, clock)


if __name__ == "__main__":
    main()
