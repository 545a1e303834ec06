"""The local statistic: evidence of a change inside one cluster or one corner of the data.

Some pooled rows serve as landmarks. A row's features are Gaussian bumps around them, at several
bandwidths. Whitened, the features' mean differences are nearly independent z-scores that each
still belong to one landmark. Their squares are summed over all landmarks, and over the
neighbours of some, and the sums are pooled like a column's contrasts.

Shapes: N rows, U bundles, S splits, M landmarks, B bandwidths.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from rks_monitor.engine.bundles import Bundles, Labels
from rks_monitor.engine.coordinates import chi_squared_evidence

_MOST_LANDMARKS = 160
_FEWEST_LANDMARKS = 12
_ROWS_A_LANDMARK = 4
_LANDMARKS_A_CENTRE = 3  # of a neighbourhood
_BANDWIDTHS = (0.01, 0.03, 0.1, 0.3)  # quantiles of the squared distance between two rows
_NEIGHBOURS = (0.04, 0.12, 0.4, 0.6)  # for each, how far a landmark's neighbours reach
_RIDGE = 0.1  # of the features' mean variance
_FITTED_ROWS = 3_072
_LEAST_EXPONENT = -20.0  # keeps products of far rows out of the slow subnormal range
# The weight is this over how near a row's neighbours are, beside a typical row.
_WEIGHT, _LEAST_WEIGHT, _MOST_WEIGHT = 0.14, 0.3, 4.0
_MOST_BY_OTHERS, _MOST_BY_MODES = 3.0, 20.0  # times that a number is stretched
_NORMAL_GAP = 0.358  # a fifth of the pairs of standard normal values are closer than this
_PAIRS = 1_024
_SPECTRUM_ROWS = 160
_BALL_CENTRES, _RADII = 10, 24
_FEWEST_INSIDE = 8
_OF_A_LOSS = 0.6


class Ball(NamedTuple):
    """The rows around one landmark, nearest first, and the evidence that their share changed."""

    rows: Tensor
    evidence: float


class LocalStatistic:
    """`distances` is (N, M), squared, and `spectrum` is a sorted sample of those above 0.

    Attributes
    ----------
    weight : float
        Its share of the level. In few dimensions or among clusters, neighbours are far nearer
        than other rows, and the statistic sees what no other does. Elsewhere it adds little.
    """

    def __init__(self, distances: Tensor, spectrum: NDArray[np.float32], bundles: Bundles) -> None:
        def quantile(share: float) -> float:
            return float(spectrum[int(share * len(spectrum))])

        self._distances = distances
        self._radii = quantile(0.003), quantile(0.3)
        nearness = quantile(0.03) / quantile(0.5)
        self.weight = min(max(_WEIGHT / nearness, _LEAST_WEIGHT), _MOST_WEIGHT)

        centres = distances.shape[1] // _LANDMARKS_A_CENTRE
        scratch = torch.empty_like(distances)
        fitted = [_whitened(distances, quantile(q), bundles, scratch) for q in _BANDWIDTHS]
        self._contrasts = torch.cat([contrasts for contrasts, _ in fitted])  # (B M, U)
        covariance = torch.stack([covariance for _, covariance in fitted])  # (B, M, M)
        reach = distances.new_tensor([quantile(q) for q in _NEIGHBOURS])[:, None, None]
        near = (distances[:centres] / -reach).clamp_(min=_LEAST_EXPONENT).exp_()
        self._sums = torch.cat([near, torch.ones_like(near[:, :1])], dim=1)  # (B, centres + 1, M)
        self._mean = (self._sums @ covariance.diagonal(dim1=1, dim2=2)[..., None]).clamp_min(1e-6)
        spread = (self._sums @ covariance.square() * self._sums).sum(dim=2, keepdim=True)
        self._variance = (2 * spread).clamp_min(1e-12)
        # The sum over all landmarks counts for as much as the neighbourhoods together.
        self._log_weights = distances.new_tensor([-math.log(centres)] * centres + [0.0])[:, None]

    @classmethod
    def fit(cls, points: Tensor, bundles: Bundles) -> LocalStatistic | None:
        """`points` is the (N, D) pool in random order. None if it has too few distinct rows."""
        m = min(_MOST_LANDMARKS, len(points) // _ROWS_A_LANDMARK)
        if m < _FEWEST_LANDMARKS:
            return None
        norms = torch.linalg.vector_norm(points, dim=1).square()
        distances = torch.addmm(norms[:m], points, points[:m].T, alpha=-2).add_(norms[:, None])
        distances.clamp_(min=0)
        some = distances[m : m + _SPECTRUM_ROWS]
        # Equal rows are a rounding error apart.
        spectrum = np.sort(some[some > 1e-5 * norms[:m] + 1e-12].cpu().numpy())
        return cls(distances, spectrum, bundles) if len(spectrum) else None

    def _z_scores(self, labels: Labels) -> Tensor:
        z = (self._contrasts @ labels.by_bundle).div_(labels.deviation)
        return z.unflatten(0, (len(_BANDWIDTHS), -1))

    def scores(self, labels: Labels) -> Tensor:
        """(S,) evidence."""
        evidence = self._evidence(self._z_scores(labels).square_())
        return evidence.add_(self._log_weights).flatten(0, 1).logsumexp(dim=0)

    def _evidence(self, squares: Tensor) -> Tensor:
        return chi_squared_evidence(torch.bmm(self._sums, squares), self._mean, self._variance)

    def studentise_on(self, labels: Labels) -> None:
        """Widen each bandwidth's scale to the spread on random splits, as clustered rows need."""
        seen = self._z_scores(labels).square().sum(dim=1).mean(dim=1)
        widening = (seen / self._mean[:, -1, 0]).sqrt().clamp_min(0.5)
        self._contrasts.unflatten(0, (len(widening), -1)).div_(widening[:, None, None])

    def clearest_ball(self, observed: Labels, in_batch: Tensor) -> Ball | None:
        """For display: the ball around a landmark whose shares of the samples differ most."""
        least, most = (math.log(radius) for radius in self._radii)
        step = max(most - least, 0.1) / _RADII
        squares = self._z_scores(observed).square_()
        # A landmark counts by its own difference, and by the evidence of those around it.
        shares = self._evidence(squares)[:, :-1].flatten().softmax(dim=0).view(len(squares), -1, 1)
        strength = (shares * self._sums[:, :-1] * squares.transpose(1, 2)).sum(dim=(0, 1))
        distances = self._distances[:, strength.argsort(descending=True)[:_BALL_CENTRES]]
        shells = distances.add(1e-30).log_().sub_(least - step).div_(step)
        shells = shells.clamp_(0, _RADII + 1).long()
        n, m = shells.shape
        # Each shell's batch rows are counted after all the shells' reference rows.
        cells = shells + (in_batch * (_RADII + 2))[:, None]
        cells = cells.mul_(m).add_(torch.arange(m, device=cells.device))
        counts = cells.flatten().bincount(minlength=2 * (_RADII + 2) * m).view(2, -1, m)
        reference, batch = counts.cumsum(dim=1)[:, :-1].double()
        inside, share = reference + batch, float(in_batch.sum()) / n
        variance = inside * (1 - inside / n) * share * (1 - share)
        evidence = (batch - share * inside).square() / (2 * variance)
        evidence = torch.where((inside >= _FEWEST_INSIDE) & (inside <= 0.4 * n), evidence, 0.0)
        if evidence.max() <= 0:
            return None
        # Rows that came are more use to look at than a place that they left.
        favoured = torch.where(batch > share * inside, evidence, _OF_A_LOSS * evidence)
        shell, landmark = divmod(int(favoured.argmax()), m)
        rows = (shells[:, landmark] <= shell).nonzero()[:, 0]
        nearest_first = distances[rows, landmark].argsort(stable=True)
        return Ball(rows[nearest_first], float(evidence.max()))


def stretches(features: Tensor, residuals: Tensor | None) -> Tensor:
    """For (N, D) standardised numbers, factors that put each in units of its spread in a cluster.

    Otherwise the very columns that set clusters apart would count least inside one. The spread is
    what the other columns leave unexplained, by the (D, D) map `residuals`, or that of one mode.
    """
    some = features[: _PAIRS + 1]
    gaps = some.diff(dim=0).abs_().cpu().numpy().T.copy()
    gaps.sort(axis=1)
    ties = (gaps == 0).sum(axis=1)
    place = np.minimum(ties + (gaps.shape[1] - ties) // 5, gaps.shape[1] - 1)
    close = some.new_tensor(gaps[np.arange(len(gaps)), place]).clamp_min(1e-6)
    # Of two modes, only half of the pairs lie in one.
    by_modes = (2 * _NORMAL_GAP / close - 1).clamp(1, _MOST_BY_MODES)
    if residuals is None:
        return by_modes
    unexplained = (some @ residuals).square().mean(dim=0).sqrt()
    return torch.maximum(by_modes, 1 / unexplained.clamp(1 / _MOST_BY_OTHERS, 1))


def _whitened(
    distances: Tensor, bandwidth: float, bundles: Bundles, scratch: Tensor
) -> tuple[Tensor, Tensor]:
    """(M, U) contrasts of the bumps, and the (M, M) covariance of their z-scores."""
    n, m = distances.shape
    bumps = torch.mul(distances, -1 / bandwidth, out=scratch).clamp_(min=_LEAST_EXPONENT).exp_()
    # A landmark would be the only row near its own peak, and drown the others.
    bumps[:m].diagonal().zero_()
    bumps[:m].diagonal().copy_(bumps[:_FITTED_ROWS].amax(dim=0))
    fitted = bumps[:_FITTED_ROWS] - bumps[:_FITTED_ROWS].mean(dim=0)
    values, vectors = torch.linalg.eigh(fitted.T @ fitted / len(fitted))
    values = values.clamp_min(0)
    ridged = values + _RIDGE * values.mean() + 1e-12
    # The symmetric root keeps each whitened feature close to its own landmark.
    whitening = (vectors * (n * ridged).rsqrt()) @ vectors.T
    covariance = (vectors * (values / ridged)) @ vectors.T
    sums = bundles.sums(bumps)
    centred = sums - bundles.sizes[:, None] * sums.sum(dim=0) / n
    return whitening @ centred.T, covariance
