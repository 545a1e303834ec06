"""The paper's draws, under each setting and under its mixture null, and their statistics."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import stats

from benchmarks.common import PAPER_SETTINGS, Cache, paper_samples
from rks_monitor.engine.paper import PaperOptions, solve

Floats = NDArray[np.float64]

ROWS = 512
DIMENSIONS = (2, 4, 8, 16)
DEGREES = (0, 1, 2, 3)
BLOCK = 10  # Repetitions that are solved together, from one seed.
SIGNS = torch.tensor([-1 / ROWS, 1 / ROWS]).repeat_interleave(ROWS)


def draw_block(setting: str, dimension: int, block: int) -> Floats:
    """Pooled rows (2 BLOCK, 2 ROWS, dimension): a draw of the setting, one of its null, in turn."""
    rng = np.random.default_rng([PAPER_SETTINGS.index(setting), dimension, block])
    draws = []
    for _ in range(BLOCK):
        draws.append(np.concatenate(paper_samples(setting, dimension, rng, ROWS)))
        either = paper_samples(setting, dimension, rng, 2 * ROWS)
        draws.append(np.where(rng.random((2 * ROWS, 1)) < 0.5, *either))
    return np.stack(draws)


def centred(draws: Floats) -> Floats:
    return draws - draws.mean(axis=-2, keepdims=True)


def algorithm_one(draws: Floats, degree: int, seed: int, options: PaperOptions) -> list[float]:
    points, weights = torch.from_numpy(centred(draws)).float(), SIGNS.expand(len(draws), -1)
    return solve(points, weights, degree, seed=seed, options=options).values.tolist()


def unbiased_mmd(kernel: torch.Tensor) -> float:
    kernel.fill_diagonal_(0)
    (xx, xy), (_, yy) = kernel.view(2, ROWS, 2, ROWS).sum(dim=(1, 3)).tolist()
    return (xx + yy) / (ROWS * (ROWS - 1)) - 2 * xy / ROWS**2


def kernel_statistics(pooled: Floats) -> dict[str, float]:
    points = torch.from_numpy(centred(pooled)).float()
    products = points @ points.T
    lengths = products.diagonal()
    squares = (lengths[:, None] + lengths - 2 * products).clamp_(min=0)
    affine = 1 + products / points.shape[1]
    return {
        "Gaussian": unbiased_mmd((squares / -np.median(squares.numpy())).exp_()),
        "energy": unbiased_mmd(-squares.sqrt()),
        "linear": unbiased_mmd(products),
        "quadratic": unbiased_mmd(affine**2),
        "cubic": unbiased_mmd(affine**3),
    }


def likelihood_ratio(setting: str, pooled: Floats) -> float:
    """The oracle: the log likelihood of the setting against that of its mixture null."""
    moved = pooled if setting == "var-all" else pooled[:, :1]
    changed = {
        "pancake-shift": stats.norm(0.3),
        "ball-shift": stats.norm(0.2),
        "t-coord": stats.t(3),
        "var-one": stats.norm(0, 1.4**0.5),
        "var-all": stats.norm(0, 1.2**0.5),
    }[setting]
    p, q = stats.norm.logpdf(moved).sum(axis=1), changed.logpdf(moved).sum(axis=1)
    return float(p[:ROWS].sum() + q[ROWS:].sum() - (np.logaddexp(p, q) - np.log(2)).sum())


def every_statistic(setting: str, dimension: int, block: int) -> dict[str, list[float]]:
    draws = draw_block(setting, dimension, block)
    found = {f"k={k}": algorithm_one(draws, k, block, PaperOptions()) for k in DEGREES}
    kernels = [kernel_statistics(pooled) for pooled in draws]
    found |= {name: [row[name] for row in kernels] for name in kernels[0]}
    return found | {"oracle": [likelihood_ratio(setting, pooled) for pooled in draws]}


def repeated(
    cache: Cache, key: str, compute: Callable[[int], dict[str, list[float]]], repetitions: int
) -> dict[str, Floats]:
    """Each statistic as (repetitions, 2): under the setting, then under its null."""
    blocks = [cache.get(f"{key} {b}", partial(compute, b)) for b in range(repetitions // BLOCK)]
    return {name: np.reshape([block[name] for block in blocks], (-1, 2)) for name in blocks[0]}
