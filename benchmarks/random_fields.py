"""Data sets of random forcings under the envelope e^(−x²/16), for −u″ + u = f with u(0) = 0."""

from collections.abc import Callable

import numpy as np

PERIOD = 40.0
"""That of the smooth fields, which the envelope hides."""

GRID = np.linspace(0, 16, 256)


def envelope(x: np.ndarray) -> np.ndarray:
    return np.exp(-x * x / 16)


def gaussian(length: float, count: int, seed: int = 0) -> Callable[[np.ndarray], np.ndarray]:
    """Fields with the covariance e^(−r² / 2 length²), as Fourier series with normal amplitudes."""
    k = np.arange(0, 10 / length, 2 * np.pi / PERIOD)[:, None]
    heights = np.exp(-((k * length) ** 2) / 4)
    heights /= np.linalg.norm(heights)
    amplitudes = np.random.default_rng(seed).standard_normal((count, 2 * len(k)))

    def f(x: np.ndarray) -> np.ndarray:
        return amplitudes @ (
            np.vstack([heights * np.cos(k * x), heights * np.sin(k * x)]) * envelope(x)
        )

    return f


def matern(count: int, seed: int = 0, length: float = 0.5) -> np.ndarray:
    """Fields on `GRID` with Matérn's covariance of order 3/2, so with a single derivative."""
    r = np.sqrt(3) * abs(GRID[:, None] - GRID) / length
    factor = np.linalg.cholesky((1 + r) * np.exp(-r)).T * envelope(GRID)
    return np.random.default_rng(seed).standard_normal((count, len(GRID))) @ factor
