"""The statistics that the full method adds to the RKS degrees, on the same splits."""

from __future__ import annotations

import torch
from torch import Tensor

from rks_monitor.engine.bins import Ranked
from rks_monitor.engine.coordinates import Labels, Ordered, Prior
from rks_monitor.engine.geometry import Components
from rks_monitor.engine.marginals import ColumnStatistics
from rks_monitor.engine.relations import RelationStatistics

_RADIUS = Prior(shift=0.6, spread=0.05, steps=0.2, one_tail=0.1, both_tails=0.05)
_COMPONENT = Prior(shift=0.1, spread=0.2, steps=0.15, one_tail=0.1, both_tails=0.2, waves=0.25)


class AddedStatistics:
    """`whitened` is the (N, D) pool, and `components` are the independent ones of its numbers."""

    def __init__(
        self,
        columns: ColumnStatistics,
        relations: RelationStatistics | None,
        whitened: Tensor,
        components: Components | None,
    ) -> None:
        self._columns, self._relations, self._components = columns, relations, components
        radii = torch.linalg.vector_norm(whitened, dim=1)[None]
        self._shapes = {
            name: Ordered(Ranked.of(values.cpu().numpy()), prior, whitened.device)
            for name, values, prior in [
                ("radius", radii, _RADIUS),
                ("components", None if components is None else components.values, _COMPONENT),
            ]
            if values is not None
        }

    def studentise_on(self, splits: Tensor) -> None:
        labels = Labels.of(splits)
        relations = [] if self._relations is None else self._relations.parts()
        for part in (*self._columns.parts(), *relations, *self._shapes.values()):
            part.studentise_on(labels)

    def scores(self, splits: Tensor) -> dict[str, Tensor]:
        """By name, an (S,) statistic or (S, columns) evidence."""
        labels = Labels.of(splits)
        columns, shift = self._columns.scores(labels)
        scores = {"columns": columns.T, "mean": shift}
        if self._relations is not None:
            scores["relations"] = self._relations.scores(labels).T
        for name, part in self._shapes.items():
            scores[name] = part.evidence(part.z_scores(labels), labels).logsumexp(dim=0)
        return scores

    def telling_component(self, labels: Labels) -> Tensor:
        """The weights on the numbers of the component along which one split differs most."""
        assert self._components is not None
        part = self._shapes["components"]
        return self._components.weights[part.evidence(part.z_scores(labels), labels).argmax()]
