"""A first look at the columns alone, for a backtest. On most real days that settles it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch

from rks_monitor.comparison.pipeline import untested
from rks_monitor.comparison.pool import column_statistics, shuffle
from rks_monitor.comparison.results import ColumnResult, Comparison
from rks_monitor.engine.aggregate import adjusted_p_values, is_beyond_doubt
from rks_monitor.engine.threads import single_threaded
from rks_monitor.explain import UNCHANGED
from rks_monitor.settings import MonitorSettings
from rks_monitor.tables.typed import TypedTable

_SPLITS = 100


def plain_drift(
    reference: TypedTable, batch: TypedTable, settings: MonitorSettings
) -> Comparison | None:
    """The verdict of the whole test, if the columns put it beyond doubt. It has no witness."""
    is_default = (settings.method, settings.aggregate) == ("full", "min")
    if not is_default or settings.n_permutations < _SPLITS or settings.alpha < 1 / _SPLITS:
        return None
    with single_threaded():
        rows = shuffle(reference, batch, None, settings, torch.device("cpu"))
        columns = column_statistics(rows)
        evidence, shift = columns.scores(rows.bundles.labels(rows.splits.draw(0, _SPLITS)))
        effects = columns.effects(rows.bundles.labels(rows.splits.observed[None])).numpy()
        statistics = torch.stack([evidence.logsumexp(dim=0), shift], dim=1).double().numpy()
    if not is_beyond_doubt(statistics) or effects.max() < settings.min_effect:
        return None
    p_values = adjusted_p_values(evidence.T.double().numpy())
    names = list(rows.table.columns)
    results = [
        ColumnResult(
            name=names[at],
            kind=reference.columns[names[at]].kind,
            p_value=float(p_values[at]),
            relation_p_value=None,
            effect=float(effects[at]),
            **UNCHANGED._asdict(),
        )
        for at in np.argsort(-evidence[:, 0].numpy())
    ]
    effect = float(effects.max())
    return replace(
        untested(settings),
        p_value=1 / _SPLITS,
        effect=effect,
        effect_upper=effect,
        columns=results,
        n_permutations=_SPLITS - 1,
    )
