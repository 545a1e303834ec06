"""What the measures of rows read: a few hundred rows of each period, pooled."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from rks_monitor.measures.features import standardise
from rks_monitor.measures.regression import Regression, Residuals, regress, residuals
from rks_monitor.profiles.excerpt import Excerpt, Excerpts
from rks_monitor.profiles.layout import Layout
from rks_monitor.stats import Indices, Mask

if TYPE_CHECKING:
    from rks_monitor.engine.by_period import PeriodSearch

_MOST_CELLS = 4_000_000  # of the pooled features
_CELLS_OF_A_CATEGORY = 8
_MOST_REGRESSED = 600  # features


class PooledRows:
    """The rows of some of N periods, the new one last, in some of their columns."""

    def __init__(
        self,
        excerpts: Sequence[Excerpt | None],
        periods: Indices,
        layout: Layout,
        columns: Mask,
        degrees: Sequence[int],
    ) -> None:
        parts = [part for index in periods if (part := excerpts[index]) is not None]
        width = len(parts[0].centres) + _CELLS_OF_A_CATEGORY * len(layout.categorical)
        self.rows = Excerpts.of(parts, max(_MOST_CELLS // (width * len(parts)), 32))
        self.features = standardise(self.rows, layout, columns)
        self.periods, self.layout, self.columns, self.degrees = periods, layout, columns, degrees

    @cached_property
    def regression(self) -> Regression | None:
        """Vectors neither predict nor are predicted: the RKS degrees look after them."""
        scalar = np.array([spec.kind != "vector" for spec in self.layout.specs])
        features = self.features.of_columns(scalar)
        if not 0 < len(features.owners) <= _MOST_REGRESSED:
            return None
        return regress(features, self.rows.phases, len(self.layout.names))

    @cached_property
    def residuals(self) -> Residuals | None:
        return self.regression and residuals(self.regression, self.rows.firsts)

    @cached_property
    def search(self) -> PeriodSearch:
        import torch

        from rks_monitor.engine.by_period import PeriodSearch

        present = np.arange(self.rows.sizes.max()) < self.rows.sizes[:, None]  # (N, m)
        points = np.zeros((*present.shape, len(self.features.owners)), dtype=np.float32)
        points[present] = self.features.values.T
        return PeriodSearch(torch.from_numpy(points), torch.from_numpy(present.astype(np.float32)))
