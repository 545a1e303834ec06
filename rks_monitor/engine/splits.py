"""Random splits of the pooled rows into a reference and a batch."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from rks_monitor.stats import Stream

_FEWEST_BUNDLES = 200  # of the smaller sample


class Splits:
    """Draws splits that are exchangeable with the observed one when nothing drifted.

    Parameters
    ----------
    in_batch : (N,) bool
        The observed split.
    groups : (N,) int, optional
        Rows of one group move together. A group with rows on both sides swaps its two parts
        or stays; the others are dealt out afresh, as many to each side as before.
    bundle : bool
        Whether large samples without groups may move in bundles of rows.

    Attributes
    ----------
    bundle_of : (N,) int
        Each row's place in a drawn split.
    observed : (U,) bool
        The observed split, as `draw` gives it.
    """

    def __init__(
        self,
        in_batch: NDArray[np.bool_],
        groups: NDArray[np.integer] | None,
        seed: int,
        *,
        bundle: bool = False,
    ) -> None:
        self.in_batch = in_batch
        self.grouped = groups is not None
        self._seed = seed
        # The unit that moves: a group, or else the row itself.
        self.units = np.arange(len(in_batch))
        if groups is not None:
            self.units = np.unique(groups, return_inverse=True)[1]
        batch_share = np.bincount(self.units, in_batch) / np.bincount(self.units)
        self._paired = (batch_share > 0) & (batch_share < 1)
        self._n_whole = int(np.count_nonzero(~self._paired))
        self._n_whole_in_batch = int(np.count_nonzero(batch_share == 1))

        self.bundle_of, self.observed = np.arange(len(in_batch)), in_batch
        size = min(in_batch.sum(), (~in_batch).sum()) // _FEWEST_BUNDLES
        if bundle and not self.grouped and size > 1:
            self._bundle(int(size))

    def _bundle(self, size: int) -> None:
        """The few rows that fill no bundle come last, and never change sides."""
        # In any order but a random one, the bundles would show which of them share a side.
        rng = Stream.BUNDLES.generator(self._seed)
        sides = [rng.permutation(np.flatnonzero(self.in_batch == side)) for side in (False, True)]
        counts = [len(rows) // size for rows in sides]
        bundled = np.concatenate([rows[: n * size] for rows, n in zip(sides, counts, strict=True)])
        left_over = np.setdiff1d(np.arange(len(self.in_batch)), bundled, assume_unique=True)
        self._n_whole, self._n_whole_in_batch = sum(counts), counts[1]
        self.bundle_of[bundled] = np.arange(len(bundled)) // size
        self.bundle_of[left_over] = self._n_whole + np.arange(len(left_over))
        self.observed = np.append(np.repeat([False, True], counts), self.in_batch[left_over])

    def draw(self, stream: int, count: int) -> NDArray[np.bool_]:
        """``(count, U)`` splits, fixed by the seed and the stream. The very first is observed."""
        rng = Stream.SPLITS.generator(self._seed, stream)
        labels = _subsets(rng, count, self._n_whole, self._n_whole_in_batch)
        if self.grouped:
            by_unit = rng.random((count, len(self._paired))) < 0.5
            by_unit[:, ~self._paired] = labels
            labels = by_unit[:, self.units] ^ (self.in_batch & self._paired[self.units])
        elif len(staying := self.observed[self._n_whole :]):
            labels = np.hstack([labels, np.tile(staying, (count, 1))])
        if stream == 0:
            labels[0] = self.observed
        return labels

    def spare(self) -> NDArray[np.bool_]:
        """Splits apart from those of the test, on which to measure a statistic's spread."""
        return self.draw(2**31, 100)

    def log_count(self) -> float:
        """The natural log of the number of different splits."""
        taken = np.arange(self._n_whole_in_batch)
        choices = np.log((self._n_whole - taken) / (taken + 1)).sum()
        return float(choices + np.log(2) * self._paired.sum())


def _subsets(rng: np.random.Generator, count: int, n: int, size: int) -> NDArray[np.bool_]:
    """Uniform subsets of exactly `size`, as the smallest of random keys: quicker than shuffling."""
    if size in (0, n):
        return np.full((count, n), size > 0)
    keys = rng.bit_generator.random_raw((count, (n + 1) // 2)).view(np.uint32)[:, :n]
    chosen = keys <= np.partition(keys, size - 1, axis=1)[:, size - 1, None]
    for row in np.flatnonzero(chosen.sum(axis=1, dtype=np.int32) != size):  # tied keys
        chosen[row] = rng.permutation(n) < size
    return chosen
