"""Label-blind linear maps of the standardised pool: whitening, residuals and components."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

# Whitening stretches no direction more than 1 / sqrt(this), or noise along nearly collinear
# features would take over the witness's weights. Residuals cover those tight relations.
_WHITENING_RIDGE = 0.02
_RESIDUAL_RIDGE = 1e-4
_NOISE_DEVIATIONS = 3.5
_MOST_COMPONENTS = 64
_ROWS_A_COMPONENT = 16
_FREQUENCIES = torch.linspace(1.2, 2.7, 30).tolist()


class Geometry(NamedTuple):
    """(D, D) maps, applied as ``features @ map``.

    With under two rows a feature the pool says too little about the relations: `whitening` then
    only rescales, and `residuals` is None.
    """

    whitening: Tensor
    # Column j gives feature j less its regression on the other columns' features.
    residuals: Tensor | None = None
    # Entry (i, j) is the share of feature j's variance that feature i explains.
    reliance: Tensor | None = None


def fit_geometry(features: Tensor, damping: Tensor, owners: Tensor) -> Geometry:
    """`damping` is added to each feature's variance, to keep rare flags from being stretched."""
    n, d = features.shape
    if n < 2 * d:
        return Geometry(torch.diag((1 + damping).rsqrt()).float())
    covariance = _covariance(features)
    sampling_noise = (d / n) ** 2
    ridge = damping + _WHITENING_RIDGE + sampling_noise
    whitening = _inverse_root(torch.diag(ridge).add_(covariance)).float()
    if owners[-1] == 0:
        return Geometry(whitening)
    covariance.diagonal().add_(_RESIDUAL_RIDGE + sampling_noise)
    residuals = _regressions(torch.cholesky_inverse(torch.linalg.cholesky(covariance)), owners)
    reliance = (residuals * covariance).neg_().float()
    reliance.masked_fill_(owners[:, None] == owners[None, :], 0)
    return Geometry(whitening, _without_noise(residuals, covariance, n).float(), reliance)


def _covariance(features: Tensor) -> Tensor:
    exact = features.double()
    return (exact.T @ exact).div_(len(exact))


def _regressions(precision: Tensor, owners: Tensor) -> Tensor:
    """Divide each column's rows of the precision by its own block, in place."""
    start = 0
    for width in owners.bincount().tolist():
        own = slice(start, start := start + width)
        precision[own] = torch.linalg.solve(precision[own, own], precision[own])
    return precision.T


def _without_noise(residuals: Tensor, covariance: Tensor, n: int) -> Tensor:
    """Drop from each regression the uncorrelated features, if together they fit only noise.

    However small its coefficient, such a feature orders a flag's or a count's tied rows, and any
    shift in it would then pass for a changed relation.
    """
    unrelated = covariance.abs() * n**0.5 < _NOISE_DEVIATIONS
    unrelated.fill_diagonal_(False)
    part = residuals * unrelated
    fitted = (covariance @ part).mul_(part).sum(dim=0) / (residuals * covariance).sum(dim=0)
    by_chance = (unrelated.sum(dim=0).sqrt() + _NOISE_DEVIATIONS) ** 2 / n
    return residuals.sub_(part.mul_(fitted < by_chance))


class Components(NamedTuple):
    values: Tensor  # (K, N)
    weights: Tensor  # (K, D), on the numbers


def can_show_components(n_rows: int, n_numbers: int) -> bool:
    return 2 <= n_numbers <= min(_MOST_COMPONENTS, n_rows // _ROWS_A_COMPONENT)


def independent_components(numbers: Tensor) -> Components | None:
    """The least Gaussian coordinates of (N, D) float64 numbers, if the rows can show them.

    A batch with a new mode or tail leaves the pool far from Gaussian in that direction. This is
    FastICA with a fixed number of steps from the columns' own axes, since on Gaussian data it
    never settles. Its contrast is a cosine: a slow one sees a direction from afar, and a quick one
    tells two modes from one far better than the usual log cosh does.
    """
    n, d = numbers.shape
    if not can_show_components(n, d):
        return None
    turn = torch.eye(d, dtype=numbers.dtype, device=numbers.device)
    whitening = _inverse_root(numbers.T @ numbers / n + _RESIDUAL_RIDGE * turn)
    white, turn = (numbers @ whitening).float(), turn.float()
    for frequency in _FREQUENCIES:
        phases = white @ (frequency * turn)
        step = white.T @ phases.sin() / n - frequency * turn * phases.cos_().mean(dim=0)
        left, _, right = torch.linalg.svd(step)
        turn = left @ right
    return Components((white @ turn).T.contiguous(), (whitening.float() @ turn).T)


def _inverse_root(covariance: Tensor) -> Tensor:
    """The symmetric root, which keeps each whitened axis closest to its own column."""
    values, vectors = torch.linalg.eigh(covariance)
    return (vectors * values.rsqrt()) @ vectors.T
