"""The neuron of the search by periods, as a `Witness` of the batch."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from rks_monitor.comparison.projection import projection_details
from rks_monitor.comparison.results import Witness
from rks_monitor.comparison.witness_values import saved_encoder
from rks_monitor.measures.pool import PooledRows
from rks_monitor.settings import MonitorSettings
from rks_monitor.stats import Mask
from rks_monitor.tables.encoding import Block, Encoder
from rks_monitor.tables.typed import TypedTable


class PeriodWitness(NamedTuple):
    witness: Witness
    details: dict[str, Any]  # as in a comparison's; rows are positions in the table given
    weights: dict[str, float]  # each column's share of the direction, heaviest first

    def heaviest(self, most: int = 3) -> list[str]:
        """The columns that carry it."""
        least = max(self.weights.values()) / 10
        return [name for name, weight in self.weights.items() if weight >= least][:most]


def period_witness(
    pool: PooledRows,
    degree: int,
    batch: TypedTable,
    categories: Mapping[int, str],
    settings: MonitorSettings,
) -> PeriodWitness:
    """`categories` has their names by key. One that neither sample has is left out."""
    from rks_monitor.engine.threads import single_threaded

    with single_threaded():
        found = pool.search.polish_last(degree)
    direction, threshold, past = (part.double().numpy() for part in found)
    features = pool.features
    named = features.is_number | np.isin(features.keys, list(categories))
    encoder = _encoder(pool, named, categories)
    scale = float(np.linalg.norm(direction[named])) or 1.0
    direction = direction[named] / scale
    projected = encoder.transform(batch, np.float64) @ direction
    past, offset = past / scale, float(threshold) / scale
    saved = saved_encoder(encoder, settings)
    witness = Witness(
        degree=degree,
        direction=dict(zip(encoder.names, direction.tolist(), strict=True)),
        offset=offset,
        scale=scale,
        reference_share=float((past > offset).mean()),
        batch_share=float((projected > offset).mean()),
        _encoder=saved,
    )
    weights = np.bincount(features.owners[named], direction**2)
    heaviest = {pool.layout.names[at]: float(weights[at]) for at in np.argsort(-weights)}
    along = projection_details(witness, past, projected, np.arange(len(projected)))
    details = {"witness_encoder": saved, **along}
    return PeriodWitness(witness, details, heaviest)


def _encoder(pool: PooledRows, named: Mask, categories: Mapping[int, str]) -> Encoder:
    features = pool.features.take(named)
    blocks = []
    for owner in np.unique(features.owners):
        spec, keys = pool.layout.specs[owner], features.keys[features.owners == owner]
        if spec.kind == "categorical":
            blocks.append(Block(spec.name, spec.kind, 0, [categories[int(k)] for k in keys], False))
        else:
            blocks.append(Block(spec.name, spec.kind, len(keys), (), False))
    return Encoder(tuple(blocks), features.low, features.high, features.center, features.scale)
