"""The test of two sides' counts.

Shapes: R regions, U units, S splits.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rks_monitor.counts.binning import COLUMNS, RADIUS, RELATIONS, WITNESSES, Binning
from rks_monitor.counts.counting import Counts
from rks_monitor.counts.regions import Regions, choose_regions
from rks_monitor.settings import ComparisonSettings
from rks_monitor.stats import Floats, Mask, Stream, cohens_h

_FAMILY_WEIGHTS = {
    "full": {COLUMNS: 0.5, RELATIONS: 0.25, WITNESSES: 0.15, RADIUS: 0.1},
    "paper": {WITNESSES: 1.0},
}
_LOG_SMALLEST = math.log(1e-300)
_SPLIT_CELLS = 2**21


@dataclass(frozen=True)
class RegionTests:
    """What the counts say of each region.

    Attributes
    ----------
    p_value : float
        For any difference between the sides.
    adjusted : ndarray
        (R,) p-values, each adjusted for all the regions of its family.
    strength : ndarray
        (R,) scores that order the regions, even where their p-values tie.
    shares : ndarray
        (2, R), of the reference's rows and of the batch's.
    error : ndarray
        (R,) standard errors of `effect`.
    """

    regions: Regions
    p_value: float
    adjusted: Floats
    strength: Floats
    shares: Floats
    error: Floats

    @cached_property
    def effect(self) -> Floats:
        return cohens_h(*self.shares)

    def clearest(self, family: int) -> dict[int, int]:
        """For each owner in a family, the region where the sides differ most clearly."""
        members = np.flatnonzero(self.regions.family == family)
        rising = members[np.argsort(self.strength[members], kind="stable")]
        return dict(zip(self.regions.owner[rising].tolist(), rising.tolist(), strict=True))


def weigh(
    binning: Binning,
    reference: Counts,
    batch: Counts,
    settings: ComparisonSettings,
    samples: Sequence[Counts] = (),
) -> RegionTests:
    """`samples` are the two sides' other rows, in which the witnesses were found."""
    regions = choose_regions(binning, reference.bins.sum(axis=0) + batch.bins.sum(axis=0))
    sides = [(regions.sum(c.bins[c.rows > 0]), c.rows[c.rows > 0]) for c in (reference, batch)]
    sides = [(np.minimum(inside, rows[:, None]), rows) for inside, rows in sides]
    shares = np.stack([inside.sum(axis=0) / rows.sum() for inside, rows in sides])
    error = np.sqrt(sum(_angle_variance(*side) for side in sides))
    weights = _FAMILY_WEIGHTS[settings.method]
    weights = {family: w for family, w in weights.items() if (regions.family == family).any()}
    if settings.groups is None:
        # Where the tables share rows, a sample's excess is the other rows' shortfall. So a witness
        # counts only if it leans the same way in both.
        against = np.zeros(len(regions.family), dtype=bool)
        if samples:
            old, new = (regions.sum(one.bins).sum(axis=0) / one.rows.sum() for one in samples)
            against = (regions.family == WITNESSES) & ((new - old) * (shares[1] - shares[0]) < 0)
        tested = _test_rows(regions, weights, against, *(x[0] for side in sides for x in side))
    else:
        inside, rows = (np.concatenate(x) for x in zip(*sides, strict=True))
        tested = _test_units(regions, weights, inside, rows, len(sides[1][1]), settings)
    return RegionTests(regions, *tested, shares, error)


def log_fisher_p(a: Any, n_a: Any, b: Any, n_b: Any) -> Floats:
    """Fisher's two-sided exact test of `a` in `n_a` against `b` in `n_b`, never too small.

    Each term of a hypergeometric tail shrinks by more than the one before, so a geometric
    series bounds it from above. Beyond four standard errors the bound is within a tenth.
    """
    a, n_a, b, n_b = (np.asarray(x, dtype=np.float64) for x in (a, n_a, b, n_b))
    log_mass = _log_choose(n_a, a) + _log_choose(n_b, b) - _log_choose(n_a + n_b, a + b)
    rising = (n_a - a) * b / ((a + 1) * (n_b - b + 1))
    falling = (n_b - b) * a / ((b + 1) * (n_a - a + 1))
    ratio = np.minimum(np.minimum(rising, falling), 1 - 1e-15)
    return np.minimum(math.log(2) + log_mass - np.log1p(-ratio), 0.0)


def from_logs(log_p: Any) -> Floats:
    """P-values from their logarithms, kept between 1e-300 and 1."""
    return np.exp(np.clip(log_p, _LOG_SMALLEST, 0))


def _log_choose(n: Floats, k: Floats) -> Floats:
    from scipy.special import gammaln  # slow to load, and only large tables need it

    return gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)


def _test_rows(
    regions: Regions, weights: dict[int, float], ignored: Mask, *table: Any
) -> tuple[float, Floats, Floats]:
    """Independent rows: an exact test of each region, under a weighted Bonferroni bound."""
    log_p = np.where(ignored, 0, log_fisher_p(*table)) - np.log(regions.weight)
    for family in np.unique(regions.family):
        members = regions.family == family
        log_p[members] += math.log(len(np.unique(regions.owner[members])))
    total = sum(weights.values())
    overall = [log_p[regions.family == f].min() - math.log(w / total) for f, w in weights.items()]
    return float(from_logs(min(overall, default=0.0))), from_logs(log_p), -log_p


def _test_units(
    regions: Regions,
    weights: dict[int, float],
    inside: NDArray[np.int64],
    rows: NDArray[np.int64],
    n_batch: int,
    settings: ComparisonSettings,
) -> tuple[float, Floats, Floats]:
    """Grouped rows: permute whole units, the last `n_batch` being the batch's."""
    excess = inside - np.outer(rows, inside.sum(axis=0) / rows.sum())  # (U, R), label-blind
    excess /= np.maximum(np.linalg.norm(excess, axis=0), 1e-6)
    labels = np.zeros((settings.n_permutations + 1, len(rows)))
    labels[:, -n_batch:] = 1
    Stream.COUNTED_SPLITS.generator(settings.seed).permuted(labels[1:], axis=1, out=labels[1:])

    families = np.unique(regions.family).tolist()
    largest = {family: np.empty(len(labels)) for family in families}
    step = max(_SPLIT_CELLS // max(len(regions.family), 1), 1)
    for first in range(0, len(labels), step):
        scores = np.abs(labels[first : first + step] @ excess)  # (S, U) @ (U, R) -> (S, R)
        for family, maxima in largest.items():
            maxima[first : first + step] = scores[:, regions.family == family].max(axis=1)

    observed = np.abs(labels[0] @ excess)
    adjusted = np.ones(len(observed))
    for family, maxima in largest.items():
        adjusted[regions.family == family] = _rank(observed[regions.family == family], maxima)
    overall = np.max([np.zeros(len(labels)), *(largest[family] for family in weights)], axis=0)
    return float(_rank(overall[0], overall)), adjusted, observed


def _rank(observed: Any, splits: Floats) -> Floats:
    """The share of splits, the observed one among them, that score as high but for rounding."""
    return (len(splits) - np.searchsorted(np.sort(splits), observed - 1e-9)) / len(splits)


def _angle_variance(inside: NDArray[np.int64], rows: NDArray[np.int64]) -> Floats:
    """Of one side's term in Cohen's h: 1 / n for independent rows, and more for clustered ones."""
    n, n_units = float(rows.sum()), len(rows)
    share = inside.sum(axis=0) / n
    scatter = np.square(inside - np.outer(rows, share)).sum(axis=0) * n_units / max(n_units - 1, 1)
    return np.maximum(scatter / np.maximum(n * share * (1 - share), 1e-12), 1.0) / n
