"""Jobs on signals, images and matrices."""

from typing import Any

import numpy as np
from scipy import optimize

import proxmodel as pm
from benchmarks.datasets import Array, Source
from benchmarks.everyday.job import Job, minimiser


def denoise_a_photograph(source: Source) -> Job:
    """Total-variation denoising, 256 x 256"""
    import skimage

    weight, photograph = 0.1, skimage.data.camera()[::2, ::2] / 255.0
    noisy = source.rng.normal(photograph, 0.1)

    def ours(tol: float) -> Array:
        U = pm.Variable(noisy.shape)
        # `tv` leaves out the last row and column, which scikit-image counts.
        variation = pm.tv(U) + pm.tv(U[-1]) + pm.tv(U[:, -1])
        return minimiser(U, 0.5 * pm.sum_squares(U - noisy) + weight * variation, tol)

    def peer(tol: float) -> Array:
        return skimage.restoration.denoise_tv_chambolle(noisy, weight, eps=tol, max_num_iter=10_000)

    def objective(U: Array) -> Any:
        padded = np.pad(U, (0, 1), "edge")
        variation = np.hypot(padded[1:, :-1] - U, padded[:-1, 1:] - U).sum()
        return 0.5 * np.square(U - noisy).sum() + weight * variation

    return Job(objective, ours, {"scikit-image": peer}, 1e-4)


def isotonic(source: Source) -> Job:
    """Isotonic regression, 10⁶ points"""
    series = source.rng.normal(np.log(np.linspace(1, 1001, 1_000_000)))

    def ours(tol: float) -> Array:
        x = pm.Variable(series.size)
        return minimiser(x, pm.sum_squares(x - series), tol, pm.diff(x) >= 0)

    def objective(x: Array) -> Any:
        return np.square(x - series).sum() if np.diff(x).min() >= 0 else np.inf

    return Job(objective, ours, {"SciPy": lambda tol: optimize.isotonic_regression(series).x})


def complete_a_matrix(source: Source) -> Job:
    """Nuclear-norm completion of rank 5, 400 x 400"""
    rng, side, weight = source.rng, 400, 8.0
    left, right = rng.standard_normal((2, side, 5))
    matrix, known = rng.normal(left @ right.T, 0.3), rng.random((side, side)) < 0.2

    def ours(tol: float) -> Array:
        X = pm.Variable(matrix.shape)
        loss = 0.5 * pm.sum_squares(X[known] - matrix[known])
        return minimiser(X, loss + weight * pm.normNuc(X), tol)

    def soft_impute(tol: float) -> Array:
        estimate, change = np.zeros(matrix.shape), np.inf
        while change > tol * np.linalg.norm(estimate):
            P, sigma, Q = np.linalg.svd(estimate + known * (matrix - estimate))
            shrunk = P * (sigma - weight).clip(min=0) @ Q
            estimate, change = shrunk, float(np.linalg.norm(shrunk - estimate))
        return estimate

    def objective(X: Array) -> Any:
        return 0.5 * np.square(X - matrix)[known].sum() + weight * np.linalg.svdvals(X).sum()

    return Job(objective, ours, {"plain Soft-Impute": soft_impute}, 1e-5)


def nonnegative_spectra(source: Source) -> Job:
    """Nonnegative least squares on overlapping peaks, 2,000 x 600"""
    rng, distances = (
        source.rng,
        np.subtract.outer(np.linspace(0, 100, 2000), np.linspace(0, 100, 600)),
    )
    peaks = np.exp(-np.square(distances))
    spectrum = rng.normal(peaks @ np.where(rng.random(600) < 0.05, rng.random(600), 0.0), 0.01)

    def ours(tol: float) -> Array:
        heights = pm.Variable(peaks.shape[1], nonneg=True)
        return minimiser(heights, pm.sum_squares(peaks @ heights - spectrum), tol)

    def objective(heights: Array) -> Any:
        return np.square(peaks @ heights - spectrum).sum() if heights.min() >= 0 else np.inf

    return Job(objective, ours, {"SciPy": lambda tol: optimize.nnls(peaks, spectrum)[0]})
