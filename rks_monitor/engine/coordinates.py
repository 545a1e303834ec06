"""Studentised statistics along fixed coordinates, pooled into evidence for each column.

A contrast is a function of a row with mean 0 over the pool: a truncated power of a coordinate's
normal score, or a flag. Its z-score compares the two samples' means. A column's evidence is the
log of a weighted mean of ``exp(z ** 2 / 2)`` over its contrasts, which, unlike their maximum,
does not pay twice for contrasts that say the same.

Shapes: N rows, S splits, C coordinates, Q bins, T contrasts a coordinate, F flags.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from rks_monitor.engine.bins import Ranked
from rks_monitor.engine.bundles import Bundles, Ints, Labels, RowSets

_KNOTS = np.array([0.5, 1.0, 1.5, 2.0])
# Frequency and phase of contrasts that see a dip between two modes, in the middle or to one side.
_WAVES = np.array([[2.5, 0.0], [3.5, 0.0], [3.0, np.pi / 2]])


class Prior(NamedTuple):
    """How a coordinate's weight is shared among the shapes of its contrasts."""

    shift: float
    spread: float
    steps: float
    one_tail: float
    both_tails: float
    waves: float = 0.0


def half_square(z: Tensor, skew: Tensor, labels: Labels) -> Tensor:
    """``z ** 2 / 2``, tempered on a skewed contrast's long side as in Bernstein's inequality.

    Without this, one rare row that lands in a small batch drowns every other column.
    """
    tempering = (z * skew).mul_(labels.skew * (2 / 3)).clamp_(min=0).add_(2)
    return z.square().div_(tempering)


def chi_squared_evidence(total: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
    """``z ** 2 / 2`` for a sum of squares. Its cube root is close to normal (Wilson, Hilferty)."""
    spread = variance / (9 * mean.square())
    root = total.div(mean).clamp_(min=1e-30).log_().div_(3).exp_()
    return root.add_(spread - 1).div_(spread.sqrt()).relu_().square_().div_(2)


def cohens_h(batch_share: Tensor, reference_share: Tensor) -> Tensor:
    angles = [share.clamp(0, 1).sqrt().asin() for share in (batch_share, reference_share)]
    return 2 * (angles[0] - angles[1]).abs()


def _effects(in_batch: Tensor, sizes: Tensor, labels: Labels) -> Tensor:
    n_reference = labels.n_rows - labels.n_batch
    return cohens_h(in_batch / labels.n_batch, (sizes - in_batch) / n_reference)


def log_sum_by(terms: Tensor, owners: Tensor, n_owners: int) -> Tensor:
    """The log of the sum of ``exp(terms)`` over each owner's rows; about 0 where it has none."""
    blank = terms.new_zeros((n_owners, terms.shape[1]))
    largest = blank.scatter_reduce(0, owners[:, None].expand_as(terms), terms, "amax")
    total = blank.index_add(0, owners, (terms - largest[owners]).exp_())
    return total.masked_fill_(total == 0, 1.0).log_().add_(largest)


def largest_by(values: Tensor, owners: Tensor, n_owners: int) -> Tensor:
    return values.new_zeros(n_owners).scatter_reduce_(0, owners, values, "amax")


class Ordered:
    """Truncated powers of degree 0, 1 and 2 along each of C coordinates.

    Missing values count for neither side.
    """

    def __init__(self, ranked: Ranked, prior: Prior, bundles: Bundles) -> None:
        sizes, device = ranked.bin_sizes(), bundles.device
        self._sets = RowSets(ranked.order, sizes, bundles)
        self._sizes = torch.as_tensor(sizes[:, :-1], dtype=torch.float32, device=device)
        shapes, weights = _shapes(sizes[:, :-1], prior)
        contrasts = torch.as_tensor(shapes, dtype=torch.float64, device=device)  # (C, T, Q)
        rows = self._sizes.double()[:, :, None]
        contrasts -= contrasts @ rows / rows.sum(dim=1, keepdim=True).clamp_min(1)
        length = (contrasts.square() @ rows).sqrt()
        contrasts *= torch.where(length > 1e-6, 1 / length, 0.0)
        self._contrasts = contrasts.float()
        self._skew = (contrasts**3 @ rows).float()
        self._log_weights = self._skew.new_tensor(np.log(weights))[:, None]

    def _counts(self, labels: Labels) -> Tensor:
        return self._sets.count(labels).unflatten(0, (len(self._sizes), -1))[:, :-1]

    def z_scores(self, labels: Labels) -> Tensor:
        """(C, T, S); the first contrast is the plain shift."""
        return torch.bmm(self._contrasts, self._counts(labels)).div_(labels.deviation)

    def evidence(self, z: Tensor, labels: Labels) -> Tensor:
        return half_square(z, self._skew, labels).add_(self._log_weights).logsumexp(dim=1)

    def studentise_on(self, labels: Labels) -> None:
        """Widen the scales to the spread seen on random splits, as clustered rows need."""
        self._contrasts /= _spread(self.z_scores(labels))

    def effects(self, labels: Labels) -> Tensor:
        """(C, S) largest Cohen's h over the regions below and above each threshold."""
        counts, sizes = self._counts(labels), self._sizes[:, :, None]
        in_batch, rows = (torch.cat([x.cumsum(1), x.flip(1).cumsum(1)], 1) for x in (counts, sizes))
        return _effects(in_batch, rows, labels).amax(dim=1)


class Flags:
    """The share of rows that carry each of F flags."""

    def __init__(self, members: Sequence[Ints], bundles: Bundles) -> None:
        sizes = np.array([len(rows) for rows in members])
        self._sets = RowSets(np.concatenate(members), sizes, bundles)
        self.sizes = bundles.sizes.new_tensor(sizes)[:, None]
        self._share = self.sizes / bundles.n_rows
        length = (self.sizes * (1 - self._share)).sqrt()
        self._scale = torch.where(length > 0, 1 / length, 0.0)
        self._widening = torch.ones_like(self._scale)
        counts = torch.arange(bundles.n_rows + 1, dtype=torch.float64, device=bundles.device)
        self._x_log_x = counts.xlogy(counts)  # looking one up is quicker than a logarithm

    def z_scores(self, labels: Labels) -> Tensor:
        excess = self._sets.count(labels).sub_(self._share * labels.n_batch)
        return excess.mul_(self._scale / self._widening).div_(labels.deviation)

    def evidence(self, labels: Labels) -> Tensor:
        """The log likelihood ratio of each 2 x 2 table, which suits rare flags better than z."""
        n, n_batch, sizes = labels.n_rows, labels.n_batch.long(), self.sizes.long()
        both = self._sets.count(labels).long()
        cells = (both, sizes - both, n_batch - both, n - n_batch - sizes + both)
        margins = (sizes, n - sizes, n_batch, n - n_batch)
        joint, apart = (sum(map(self._x_log_x.take, counts)) for counts in (cells, margins))
        ratio = joint - apart + n * np.log(n)
        return ratio.float().clamp_(min=0) / self._widening.square()

    def studentise_on(self, labels: Labels) -> None:
        self._widening = _spread(self.z_scores(labels))

    def effects(self, labels: Labels) -> Tensor:
        return _effects(self._sets.count(labels), self.sizes, labels)

    def joint_evidence(self, labels: Labels, sets: Tensor) -> Tensor:
        """Evidence from Pearson's chi-squared over each set of categories, in a 0/1 (sets, F)."""
        smaller_side = torch.minimum(labels.n_batch, labels.n_rows - labels.n_batch)
        # Categories too rare to expect a row on each side would swamp the sum; `evidence` has them.
        weights = (1 - self._share) * (self._share * smaller_side > 0.99)  # (F, S)
        freedom = sets @ weights
        mean = freedom.clamp_min(1)
        # Few rows a category change the variance of z ** 2 by the labels' excess kurtosis.
        variance = sets @ (weights * (2 + (labels.skew.square() - 2) / self.sizes))
        total = sets @ (weights * self.z_scores(labels).square())
        return chi_squared_evidence(total, mean, variance.clamp_min(mean)) * (freedom > 0.5)


class Dense:
    """The mean of each column of an (N, F) matrix, which comes a few columns at a time."""

    def __init__(self, blocks: Iterable[Tensor], n_columns: int, bundles: Bundles) -> None:
        """Overwrites the blocks."""
        self._skew = bundles.sizes.new_empty((n_columns, 1))
        self._contrasts = bundles.sizes.new_empty((n_columns, len(bundles.sizes)))
        end = 0
        for values in blocks:
            own = slice(end, end := end + values.shape[1])
            values -= values.mean(dim=0)
            powers = values.square()
            length = powers.sum(dim=0).sqrt().clamp_min(1e-6)
            self._skew[own, 0] = powers.mul_(values).sum(dim=0) / length**3
            self._contrasts[own] = (bundles.sums(values) / length).T

    def z_scores(self, labels: Labels) -> Tensor:
        return (self._contrasts @ labels.by_bundle).div_(labels.deviation)

    def evidence(self, z: Tensor, labels: Labels) -> Tensor:
        return half_square(z, self._skew, labels)

    def studentise_on(self, labels: Labels) -> None:
        self._contrasts /= _spread(self.z_scores(labels))


def _spread(z: Tensor) -> Tensor:
    return z.square().mean(dim=-1, keepdim=True).sqrt().clamp_min(0.5)


def _shapes(sizes: Ints, prior: Prior) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Each contrast's value on each bin, (C, T, Q), and the (T,) weights."""
    above = sizes.cumsum(axis=1)
    ranks = (above - sizes / 2) / np.maximum(above[:, -1:], 1)
    scores = torch.special.ndtri(torch.as_tensor(ranks.clip(1e-7, 1 - 1e-7))).numpy()[:, None, :]
    knots = _KNOTS[:, None]
    c, q = sizes.shape
    families = [
        (prior.shift, scores),
        (prior.spread, scores**2),
        (prior.steps, np.broadcast_to(np.tri(q - 1, q), (c, q - 1, q))),
        (prior.one_tail, np.concatenate([scores - knots, -scores - knots], axis=1).clip(min=0)),
        (prior.both_tails, (np.abs(scores) - knots).clip(min=0)),
        (prior.waves, np.cos(_WAVES[:, :1] * scores + _WAVES[:, 1:])),
    ]
    families = [family for family in families if family[0]]
    weights = [np.full(shape.shape[1], weight / shape.shape[1]) for weight, shape in families]
    return np.concatenate([shape for _, shape in families], axis=1), np.concatenate(weights)
