"""Recover a complex image from a fifth of its Fourier coefficients, as an MRI scanner might.

The image is sparse: thin vessels on a dark ground, with a phase that drifts across it. Its l1 norm
is a group norm of real and imaginary parts, and the FFT is never formed as a matrix.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.sparse.linalg import LinearOperator

import proxmodel as pm

n, rng = 128, np.random.default_rng(0)
brightness = np.zeros((n, n))
for heading in np.linspace(0, 2 * np.pi, 12, endpoint=False):
    steps = np.exp(1j * (heading + np.cumsum(rng.normal(0, 0.12, 58))))
    vessel = n / 2 * (1 + 1j) + np.cumsum(steps)
    brightness[vessel.real.astype(int), vessel.imag.astype(int)] = np.linspace(1, 0.4, len(steps))
original = brightness * np.exp(2j * np.pi * np.add.outer(np.arange(n), np.arange(n) / 2) / n)
sampled = rng.random((n, n)) < 0.2


def scan(image):
    return np.fft.fft2(image.reshape(n, n), norm="ortho")[sampled]


def zero_filled(samples):
    spectrum = np.zeros((n, n), complex)
    spectrum[sampled] = samples.ravel()
    return np.fft.ifft2(spectrum, norm="ortho").ravel()


F = LinearOperator((sampled.sum(), n * n), scan, zero_filled, dtype=complex)
noise = rng.normal(0, 0.005, (2, F.shape[0]))
samples = scan(original) + noise[0] + 1j * noise[1]

z = pm.Variable(n * n, name="z", complex=True)
problem = pm.Problem(pm.Minimize(pm.sum_squares(F @ z - samples) + 0.01 * pm.norm1(z)))
problem.solve()

pictures = {
    "original": original,
    "zero-filled inverse FFT": zero_filled(samples).reshape(n, n),
    "recovered": z.value.reshape(n, n),
}
naive, error = (
    np.linalg.norm(picture - original) / np.linalg.norm(original)
    for picture in list(pictures.values())[1:]
)
print(f"{problem.status}: relative error {error:.3f} ({naive:.3f} for the inverse FFT)")

figure, panels = plt.subplots(1, 3, figsize=(8, 3), layout="constrained")
for ax, (title, picture) in zip(panels, pictures.items(), strict=True):
    ax.imshow(np.abs(picture), cmap="gray", vmin=0, vmax=1)
    ax.set(title=title, xticks=[], yticks=[])
figure.savefig("fourier_imaging.png")
print("Wrote fourier_imaging.png")
