"""The statistics that the full method adds to the RKS degrees, on the same splits."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from rks_monitor.engine.bins import Ranked
from rks_monitor.engine.bundles import Bundles, Labels
from rks_monitor.engine.coordinates import Ordered, Prior
from rks_monitor.engine.geometry import independent_components
from rks_monitor.engine.marginals import ColumnStatistics
from rks_monitor.engine.neighbourhoods import LocalStatistic
from rks_monitor.engine.relations import RelationStatistics

_RADIUS = Prior(shift=0.6, spread=0.05, steps=0.2, one_tail=0.1, both_tails=0.05)
_COMPONENT = Prior(shift=0.1, spread=0.2, steps=0.15, one_tail=0.1, both_tails=0.2, waves=0.25)


class Shapes:
    """The radius of the whitened (N, D) pool, and the independent components of its numbers."""

    def __init__(self, whitened: Tensor, numbers: Tensor, bundles: Bundles) -> None:
        self._components = independent_components(numbers)
        radii = torch.linalg.vector_norm(whitened, dim=1)[None]
        self.parts = {"radius": Ordered(Ranked.of(radii.cpu().numpy()), _RADIUS, bundles)}
        if self._components is not None:
            ranked = Ranked.of(self._components.values.cpu().numpy())
            self.parts["components"] = Ordered(ranked, _COMPONENT, bundles)

    def telling_component(self, labels: Labels) -> Tensor:
        """The weights on the numbers of the component along which one split differs most."""
        assert self._components is not None
        part = self.parts["components"]
        return self._components.weights[part.evidence(part.z_scores(labels), labels).argmax()]


class AddedStatistics(NamedTuple):
    columns: ColumnStatistics
    relations: RelationStatistics | None
    shapes: Shapes
    local: LocalStatistic | None

    def studentise_on(self, labels: Labels) -> None:
        relations = [] if self.relations is None else self.relations.parts()
        for part in (*self.columns.parts(), *relations, *self.shapes.parts.values()):
            part.studentise_on(labels)
        if self.local is not None:
            self.local.studentise_on(labels)

    def scores(self, labels: Labels) -> dict[str, Tensor]:
        """By name, an (S,) statistic or (S, columns) evidence."""
        columns, shift = self.columns.scores(labels)
        scores = {"columns": columns.T, "mean": shift}
        if self.relations is not None:
            scores["relations"] = self.relations.scores(labels).T
        for name, part in self.shapes.parts.items():
            scores[name] = part.evidence(part.z_scores(labels), labels).logsumexp(dim=0)
        if self.local is not None:
            scores["local"] = self.local.scores(labels)
        return scores
