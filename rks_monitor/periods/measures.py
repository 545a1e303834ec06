"""K measures of each of N periods, as one table. The new period is the last."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from rks_monitor.explain.wordings import Measure
from rks_monitor.stats import Floats, Indices, median, share_of


class Measures(NamedTuple):
    values: Floats  # (N, K); NaN where a period cannot tell
    weights: Floats  # (N, K) up to 1; less for a period with fewer rows than usual
    noise: Floats  # (K,) the standard error of sampling, in a period of the usual size
    owners: Indices  # (2, K) its subject twice, or a column and its partner
    kinds: Indices  # (K,)
    parameters: Floats  # (K,) a threshold, a category's key, a probe's position or a degree

    def take(self, chosen: Any) -> Measures:
        return Measures._make(field[..., chosen] for field in self)

    def identities(self) -> list[tuple[int, ...]]:
        """For pairing with another set: each measure's kind, owners, and place among such."""
        seen: Counter[tuple[int, ...]] = Counter()
        identities = []
        for key in zip(self.kinds.tolist(), *self.owners.tolist(), strict=True):
            identities.append((*key, seen[key]))
            seen[key] += 1
        return identities

    def among(self, positions: Indices, n_periods: int) -> Measures:
        """The measures of some periods, placed at their positions among all."""
        values = np.full((n_periods, len(self.kinds)), np.nan)
        weights = np.zeros_like(values)
        values[positions], weights[positions] = self.values, self.weights
        return self._replace(values=values, weights=weights)


def measures(
    kind: Measure,
    values: Floats,
    rows: Floats,
    owners: Any,
    *,
    sampling: Any = 1.0,
    floor: Any = 0.0,
    parameters: Any = np.nan,
) -> Measures:
    """(N, K) values of one kind, each from so many `rows`.

    `sampling` is the standard error that one row would have, and `floor` is added to the noise.
    """
    size = values.shape[1]
    rows = np.broadcast_to(rows, values.shape)
    typical = np.maximum(np.nan_to_num(median(np.where(rows > 0, rows, np.nan))), 1)
    # A small period is shrunk as if all its variation were sampling noise, which errs to quiet.
    weights = np.sqrt(np.clip(np.nan_to_num(rows) / typical, 0, 1))
    return Measures(
        values,
        weights,
        sampling / np.sqrt(typical) + floor + np.zeros(size),
        np.broadcast_to(owners, (2, size)),
        np.full(size, kind, dtype=np.intp),
        np.broadcast_to(np.asarray(parameters, dtype=float), size),
    )


def fall_to_none(kind: Measure, shares: Measures, *, of_rest: bool = False) -> Measures:
    """The logarithm of shares, or of their complements, with half a row added."""
    plain = 1 - share_of(shares.values) if of_rest else share_of(shares.values)
    return shares._replace(
        values=np.log(plain + shares.noise**2 / 2),
        noise=np.ones_like(shares.noise),
        kinds=np.full_like(shares.kinds, kind),
    )


def join(parts: Iterable[Measures]) -> Measures:
    return Measures(*(np.concatenate(field, axis=-1) for field in zip(*parts, strict=True)))
