"""The permutation test: every statistic on every split, in chunks, stopping early when quiet."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from rks_monitor.engine.aggregate import Floats, aggregate, is_beyond_doubt, split_p_values
from rks_monitor.engine.splits import Splits
from rks_monitor.engine.threads import map_chunks

# After this many splits, stop if the exact p-value on them is above this level, and return at
# least that p-value. Since the levels fall, a result at or below any level `a` implies that
# one fixed look's exact p-value was at or below `a`, so stopping adds no false alarms.
_LOOKS = ((100, 0.3), (300, 0.15))
# Shares of the level under the full method's "min" rule, by the power that each adds. The low
# degrees mostly repeat the mean and the relations; a high one alone finds a small far cluster.
# The mean gets the most, to stay near the tests that look for little else than a shift.
# The local statistic sets its own share from the pool.
_WEIGHTS = {"columns": 1.0, "mean": 1.6, "relations": 0.6, "radius": 0.3, "components": 0.2}
_WEIGHTS |= {f"degree {degree}": 0.1 for degree in range(3)}
_HIGH_DEGREE_WEIGHT = 0.5
_CHUNK_CELLS = 1_200_000  # splits times rows, whose activations should stay in cache
_FEWEST_SPLITS, _MOST_SPLITS = 10, 200


@dataclass(frozen=True)
class Scores:
    """By name, a statistic for each split, or evidence for each split and column."""

    by_name: dict[str, Floats]
    tested: tuple[str, ...]  # the names that the aggregate takes in
    own_weights: Mapping[str, float]

    @property
    def n_permutations(self) -> int:
        return len(self._statistics) - 1

    @cached_property
    def _statistics(self) -> Floats:
        """(splits, statistics), with the columns' evidence pooled."""
        tested = [self.by_name[name] for name in self.tested]
        return np.stack([x if x.ndim == 1 else np.logaddexp.reduce(x, axis=1) for x in tested], 1)

    @cached_property
    def observed_p_values(self) -> dict[str, float]:
        return dict(zip(self.tested, split_p_values(self._statistics)[0].tolist(), strict=True))

    def aggregate(self, rule: str) -> float:
        return self._least if rule == "min" else self._aggregate(rule)

    @cached_property
    def _least(self) -> float:
        return self._aggregate("min")

    def _aggregate(self, rule: str) -> float:
        weights = np.ones(len(self.tested))
        if "columns" in self.tested:
            known = {**_WEIGHTS, **self.own_weights}
            weights *= [known.get(name, _HIGH_DEGREE_WEIGHT) for name in self.tested]
        return aggregate(self._statistics, rule, weights)

    def settles(self, rule: str, level: float) -> bool:
        """Whether the p-value is at most `level`, and more splits would only lower it."""
        return self.p_value(rule, self.n_permutations + 1) <= level and is_beyond_doubt(
            self._statistics
        )

    def p_value(self, rule: str, n_permutations: int) -> float:
        """The test's p-value, given how many permutations were asked for."""
        if self.n_permutations < n_permutations:
            return max(self.aggregate(rule), self.aggregate("min"))
        return self.aggregate(rule)


def run_splits(
    statistics: Callable[[NDArray[np.bool_]], dict[str, Tensor]],
    splits: Splits,
    n_permutations: int,
    threads: int,
    untested: tuple[str, ...],
    own_weights: Mapping[str, float],
    is_enough: Callable[[Scores], bool],
) -> Scores:
    """Apply `statistics` to chunks of splits, the observed one being the first."""
    total = n_permutations + 1
    size = min(max(_CHUNK_CELLS // len(splits.in_batch), _FEWEST_SPLITS), _MOST_SPLITS)

    def work(chunk: range) -> dict[str, Floats]:
        scores = statistics(splits.draw(chunk.start, len(chunk)))
        # Copied out, since small tensors that stay alive pin torch's freed blocks.
        return {name: np.array(x.cpu().numpy(), dtype=float) for name, x in scores.items()}

    chunks: list[dict[str, Floats]] = []
    start = 0
    for end, level in [*(look for look in _LOOKS if look[0] < total), (total, 1.0)]:
        chunks += map_chunks(work, _chunks(start, end, size), threads)
        start = end
        by_name = {name: np.concatenate([chunk[name] for chunk in chunks]) for name in chunks[0]}
        tested = tuple(name for name in by_name if name not in untested)
        scores = Scores(by_name, tested, own_weights)
        if scores.aggregate("min") > level or is_enough(scores):
            break
    return scores


def _chunks(start: int, end: int, most: int) -> list[range]:
    """Of like size, and in pairs, so that two threads finish together.

    They do not depend on the number of threads, so neither does any result.
    """
    count = math.ceil((end - start) / most)
    if 2 * (end - start) > most:
        count += count % 2
    edges = np.linspace(start, end, count + 1).round().astype(int).tolist()
    return [range(*pair) for pair in pairwise(edges)]
