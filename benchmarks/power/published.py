"""Six settings from other people's papers, and the best power that was published for each.

The mixture and the perturbed uniform are those of Biggs, Schrab and Gretton, "MMD-FUSE". The blobs
are those of Kübler, Stimper, Buchholz, Muandet and Schölkopf, "AutoML Two-Sample Test".
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

Rng = np.random.Generator
Samples = tuple[np.ndarray, np.ndarray]

_CORNERS = 20.0 * np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
_BLOB_VARIANCE = 0.03
_BLOB_COVARIANCES = (-0.020, -0.022, -0.024, -0.026, 0, 0.020, 0.022, 0.024, 0.026)


def mixture(deviation: float, n: int, rng: Rng) -> Samples:
    """Four unit Gaussians far apart. In the batch, one of them has another standard deviation."""
    corners, noise = rng.integers(4, size=(2, n)), rng.normal(size=(2, n, 2))
    noise[1, corners[1] == 0] *= deviation
    reference, batch = _CORNERS[corners] + noise
    return reference, batch


def _bump(t: np.ndarray) -> np.ndarray:
    """Smooth, positive on (-1, 1) with a peak of 1, and 0 elsewhere."""
    return np.exp(1 - 1 / np.maximum(1 - t**2, 1e-3))


def perturbed_uniform(d: int, amplitude: float, n: int, rng: Rng) -> Samples:
    """The batch's density on the unit cube has a wave of random sign in each of 2 ** d cells."""
    signs = rng.choice([-1, 1], size=(2,) * d)
    proposed = rng.random((8 * n, d))
    cells = (2 * proposed).astype(int)
    t = 2 * proposed - (cells + 1)
    wave = (_bump(4 * t + 3) - _bump(4 * t + 1)).prod(axis=1)
    density = 1 + amplitude * signs[tuple(cells.T)] * wave
    kept = rng.random(len(proposed)) * (1 + amplitude) < density
    return rng.random((n, d)), proposed[kept][:n]


def blobs(n: int, rng: Rng) -> Samples:
    """Nine round clusters on a grid. In the batch, all but the middle one are stretched."""
    centres = np.array([(row, column) for row in range(3) for column in range(3)])
    blob, noise = rng.integers(9, size=(2, n)), rng.normal(size=(2, n, 2))
    matrices = [[[_BLOB_VARIANCE, c], [c, _BLOB_VARIANCE]] for c in _BLOB_COVARIANCES]
    stretched = np.einsum("ni,nij->nj", noise[1], np.linalg.cholesky(matrices)[blob[1]])
    return centres[blob[0]] + noise[0] * _BLOB_VARIANCE**0.5, centres[blob[1]] + stretched


class Published(NamedTuple):
    draw: Callable[[Rng], Samples]
    best: float
    by: str


PUBLISHED = {
    "mixture, 0.7": Published(partial(mixture, 0.7, 500), 0.51, "MMD-FUSE"),
    "mixture, 1.6": Published(partial(mixture, 1.6, 500), 0.68, "MMDAgg"),
    "perturbed uniform, d=1": Published(partial(perturbed_uniform, 1, 0.3, 500), 0.61, "MMDAgg"),
    "perturbed uniform, d=2": Published(partial(perturbed_uniform, 2, 0.6, 500), 0.49, "MMD-FUSE"),
    "blobs, 180 rows": Published(partial(blobs, 180), 0.56, "AutoML"),
    "blobs, 360 rows": Published(partial(blobs, 360), 0.98, "AutoML"),
}
