"""The measures that look at rows: each column given the others, and the RKS degrees."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from rks_monitor.explain.wordings import Measure
from rks_monitor.periods.excerpt import Excerpt, Excerpts
from rks_monitor.periods.features import Features, standardise
from rks_monitor.periods.layout import Layout
from rks_monitor.periods.measures import Measures, measures
from rks_monitor.periods.regression import Regression, regress, relation_measures
from rks_monitor.stats import Indices, Mask

if TYPE_CHECKING:
    from rks_monitor.engine.by_period import PeriodSearch

_MOST_CELLS = 4_000_000  # of the pooled features
_CELLS_OF_A_CATEGORY = 8
_FAR = 3.0  # deviations beyond a neuron's offset
_MOST_REGRESSED = 600  # features


class PooledRows:
    """The rows of some of N periods, the new one last, in some of their columns."""

    def __init__(
        self, excerpts: Sequence[Excerpt | None], periods: Indices, layout: Layout, columns: Mask
    ) -> None:
        parts = [part for index in periods if (part := excerpts[index]) is not None]
        width = len(parts[0].centres) + _CELLS_OF_A_CATEGORY * len(layout.categorical)
        self.rows = Excerpts.of(parts, max(_MOST_CELLS // (width * len(parts)), 32))
        self.features = standardise(self.rows, layout, columns)
        self.layout, self.columns = layout, columns
        self._periods, self._n_periods = periods, len(excerpts)

    @cached_property
    def regression(self) -> Regression | None:
        """Vectors neither predict nor are predicted: the RKS degrees look after them."""
        scalar = np.array([spec.kind != "vector" for spec in self.layout.specs])
        features = self.features.of_columns(scalar)
        if not 0 < len(features.owners) <= _MOST_REGRESSED:
            return None
        return regress(features, self.rows.phases, len(self.layout.names))

    def relation_measures(self) -> Iterator[Measures]:
        if self.regression is not None:
            yield from map(self._of_all, relation_measures(self.regression, self.rows.firsts))

    def degree_measures(self, degrees: Sequence[int]) -> Iterator[Measures]:
        from rks_monitor.engine.threads import single_threaded  # loads torch

        if not len(self.features.owners):
            return
        with single_threaded():
            found = self.search.solve(degrees)
        values = np.array([found[k].values.numpy() for k in degrees]).T  # (N, degrees)
        rows, joint = self.rows.sizes[:, None].astype(float), self.layout.joint
        # Where the search usually finds nothing, its record does not show what one far row adds.
        one_row = _FAR / np.median(rows) ** (1 / np.maximum(degrees, 1))
        floor = 2 * np.maximum(one_row - np.median(values, axis=0), 0)
        yield self._of_all(
            measures(Measure.DEGREE, values, rows, joint, floor=floor, parameters=degrees)
        )

    @cached_property
    def search(self) -> PeriodSearch:
        return period_search(self.features, self.rows.sizes)

    def _of_all(self, part: Measures) -> Measures:
        return part.among(self._periods, self._n_periods)


def period_search(features: Features, sizes: Indices) -> PeriodSearch:
    import torch

    from rks_monitor.engine.by_period import PeriodSearch

    present = np.arange(sizes.max()) < sizes[:, None]  # (N, m)
    points = np.zeros((*present.shape, len(features.owners)), dtype=np.float32)
    points[present] = features.values.T
    return PeriodSearch(torch.from_numpy(points), torch.from_numpy(present.astype(np.float32)))
