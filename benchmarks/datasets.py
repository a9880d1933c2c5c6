"""Generated and real data, prepared the same way for every solver.

Seed 0 gives the published cases. Another seed redraws generated data, picks other rows, targets
or classes of the image and text sets, and swaps in another gene-expression set or market.
"""

from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

Array = np.ndarray
Matrix = Any  # a NumPy array or a SciPy sparse matrix

TRUE_COEFFICIENTS = 50
SIGNAL_TO_NOISE = 3.0


class MissingData(Exception):
    """A case needs real data and no folder was given."""


def standardize(A: Array) -> Array:
    """Centre the columns, give them unit norm and drop the constant ones."""
    A = A - A.mean(axis=0)
    norms = np.linalg.norm(A, axis=0)
    return np.ascontiguousarray(A[:, norms > 0] / norms[norms > 0])


def ar1_design(rng: np.random.Generator, rows: int, columns: int, rho: float) -> Array:
    """Standardised Gaussian columns with corr(aᵢ, aⱼ) = ρ^|i − j|."""
    A = rng.standard_normal((columns, rows))
    for j in range(1, columns):
        A[j] = rho * A[j - 1] + np.sqrt(1 - rho**2) * A[j]
    return standardize(A.T)


def sparse_truth(rng: np.random.Generator, size: int, group: int = 1) -> Array:
    """A vector with 50 Gaussian entries, in whole groups, and zeros elsewhere."""
    x = np.zeros((size // group, group))
    chosen = rng.choice(len(x), TRUE_COEFFICIENTS // group, replace=False)
    x[chosen] = rng.standard_normal((len(chosen), group))
    return x.ravel()


def add_noise(rng: np.random.Generator, signal: Array) -> Array:
    noise = rng.standard_normal(signal.shape)
    return signal + noise * np.linalg.norm(signal) / (SIGNAL_TO_NOISE * np.linalg.norm(noise))


def signs(values: Array) -> Array:
    return np.where(values > 0, 1.0, -1.0)


class Source:
    """The data sets, as (matrix, target) pairs, for one folder and seed."""

    def __init__(self, folder: Path | str | None, seed: int) -> None:
        self.folder, self.seed = folder, seed
        self.rng = np.random.default_rng(seed)

    def read(self, name: str) -> Any:
        if self.folder is None:
            raise MissingData(f"needs {name}.npz: pass --data DIR")
        return np.load(Path(self.folder) / f"{name}.npz", allow_pickle=False)

    def generated(
        self, rows: int, columns: int, rho: float = 0.6, group: int = 1
    ) -> tuple[Array, Array]:
        A = ar1_design(self.rng, rows, columns, rho)
        return A, add_noise(self.rng, A @ sparse_truth(self.rng, columns, group))

    def images(self, name: str, rows: int) -> tuple[Array, Array]:
        """A random subset of the images, with class numbers 0 to 9."""
        file = self.read(name)
        chosen = np.sort(self.rng.choice(len(file["y"]), rows, replace=False))
        numbers = self.rng.permutation(10) if self.seed else np.arange(10)
        return standardize(file["X"][chosen].astype(float)), 1.0 * numbers[file["y"][chosen]]

    def cifar_pair(self) -> tuple[Array, Array]:
        file = self.read("cifar10_4k")
        pair = self.rng.choice(10, 2, replace=False) if self.seed else (1, 5)
        chosen = np.isin(file["y"], pair)
        return standardize(file["X"][chosen].astype(float)), signs(file["y"][chosen] == pair[0])

    def leukemia(self) -> tuple[Array, Array]:
        file = self.read(("leukemia", "prostate", "colon")[self.seed % 3])
        return standardize(file["X"].astype(float)), file["y"].astype(float)

    def sparse(self, name: str) -> tuple[Matrix, Array]:
        file = self.read(name)
        parts = file["data"].astype(float), file["indices"], file["indptr"]
        return sp.csr_matrix(parts, shape=tuple(file["shape"])), file["y"].astype(float)

    def a9a(self) -> tuple[Matrix, Array]:
        """Unit-norm columns, left uncentred so that they stay sparse."""
        A, y = self.sparse(("a9a", "w8a")[self.seed % 2])
        A.data /= np.sqrt(np.bincount(A.indices, A.data**2))[A.indices]
        return A, y

    def news20(self) -> tuple[Matrix, Array]:
        """Tf-idf rows of unit norm; ten newsgroups against the other ten."""
        from sklearn.feature_extraction.text import TfidfTransformer

        A, group = self.sparse("news20")
        positive = self.rng.permutation(20)[:10] if self.seed else np.arange(10)
        return TfidfTransformer().fit_transform(A).sorted_indices(), signs(np.isin(group, positive))

    def market(self) -> tuple[Array, Array]:
        """Covariance and mean of weekly returns; seed 0 is the Nikkei."""
        file = self.read(f"orlib_port{5 - self.seed % 5}")
        return file["X"].astype(float), file["y"].astype(float)

    def trend(self, size: int) -> Array:
        """A noisy piecewise linear series with a kink about every 100 samples."""
        piece = np.cumsum(self.rng.random(size) < 0.01)
        slopes = self.rng.uniform(-0.5, 0.5, piece[-1] + 1)
        return np.cumsum(slopes[piece]) + self.rng.standard_normal(size)

    def picture(self, side: int) -> Array:
        """Overlapping grey discs on a gradient, with a little texture."""
        row, column = np.mgrid[:side, :side] / side
        image = 0.25 * (row + column)
        for y, x, radius, grey in self.rng.random((20, 4)):
            image[np.hypot(row - y, column - x) < 0.05 + 0.2 * radius] = grey
        return image + 0.02 * self.rng.standard_normal(image.shape)
