"""The permutation test: every statistic on every split, in chunks, stopping early when quiet."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from rks_monitor.engine.aggregate import Floats, aggregate, split_p_values
from rks_monitor.engine.splits import Splits
from rks_monitor.engine.threads import map_chunks

# After this many splits, stop if the exact p-value on them is above this level, and return at
# least that p-value. Since the levels fall, a result at or below any level `a` implies that
# one fixed look's exact p-value was at or below `a`, so stopping adds no false alarms.
_LOOKS = ((100, 0.3), (300, 0.15))
# Shares of the level under the full method's "min" rule, by the power that each adds. The low
# degrees mostly repeat the mean and the relations; a high one alone finds a small far cluster.
# The mean gets the most, to stay near the tests that look for little else than a shift.
_WEIGHTS = {"columns": 1.0, "mean": 1.6, "relations": 0.6, "radius": 0.3, "components": 0.2}
_WEIGHTS |= {f"degree {degree}": 0.1 for degree in range(3)}
_HIGH_DEGREE_WEIGHT = 0.5


@dataclass(frozen=True)
class Scores:
    """By name, a statistic for each split, or evidence for each split and column."""

    by_name: dict[str, Floats]
    tested: tuple[str, ...]  # the names that the aggregate takes in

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
        weights = np.ones(len(self.tested))
        if "columns" in self.tested:
            weights *= [_WEIGHTS.get(name, _HIGH_DEGREE_WEIGHT) for name in self.tested]
        return aggregate(self._statistics, rule, weights)

    def p_value(self, rule: str, n_permutations: int) -> float:
        """The test's p-value, given how many permutations were asked for."""
        if self.n_permutations < n_permutations:
            return max(self.aggregate(rule), self.aggregate("min"))
        return self.aggregate(rule)


def run_splits(
    statistics: Callable[[Tensor], dict[str, Tensor]],
    splits: Splits,
    n_permutations: int,
    device: torch.device,
    threads: int,
    untested: tuple[str, ...] = (),
) -> Scores:
    """Apply `statistics` to (S, N) chunks of 0/1 labels, the observed split being the first."""
    total = n_permutations + 1
    size = _chunk_size(len(splits.in_batch))

    def work(start: int) -> dict[str, Floats]:
        drawn = splits.draw(start, min(size, total - start))
        scores = statistics(torch.as_tensor(drawn.astype(np.float32), device=device))
        # Copied out, since small tensors that stay alive pin torch's freed blocks.
        return {name: np.array(x.cpu().numpy(), dtype=float) for name, x in scores.items()}

    chunks: list[dict[str, Floats]] = []
    for end, level in [*(look for look in _LOOKS if look[0] < total), (total, 1.0)]:
        chunks += map_chunks(work, range(len(chunks) * size, end, size), threads)
        by_name = {name: np.concatenate([chunk[name] for chunk in chunks]) for name in chunks[0]}
        scores = Scores(by_name, tuple(name for name in by_name if name not in untested))
        if scores.aggregate("min") > level:
            break
    return scores


def _chunk_size(n: int) -> int:
    """The most splits whose activations stay in cache. Each size divides every look."""
    return next((size for size in (100, 50, 25) if size * n <= 520_000), 10)
