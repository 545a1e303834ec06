"""Every row of a large batch against a rolling reference, which keeps samples and counts."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rks_monitor.comparison.results import Comparison
from rks_monitor.counts.significance import log_fisher_p
from rks_monitor.counts.tails import TailCounts, comparable
from rks_monitor.explain.counted import describe_probe
from rks_monitor.references.past import Window
from rks_monitor.settings import MonitorSettings
from rks_monitor.stats import ONE_SIDED_95, cohens_h

_PLAIN = 0.005  # a change that the sample saw this clearly keeps the sample's words


def with_counts(
    result: Comparison, batch: TailCounts, window: Window, settings: MonitorSettings
) -> Comparison:
    """Fisher's exact test of each probe. The counts and the sample share the error rate equally."""
    names = {column.name for column in result.columns}
    counts, rows = comparable(batch.gauge, [*map(window.archive.tails_of, window.pieces), batch])
    old, n_old = np.nansum(counts[:-1], axis=0), np.nan_to_num(rows[:-1]) @ ~np.isnan(counts[:-1])
    probes = [
        index
        for index, probe in enumerate(batch.gauge)
        if {probe.column, probe.partner} <= names
        and n_old[index]
        and batch.counts[index] is not None
    ]
    # Rows in groups are not independent, which this test needs.
    if not probes or settings.groups is not None or result.p_value is None:
        return result
    old, n_old, new = old[probes], n_old[probes], counts[-1, probes]
    log_p = log_fisher_p(old, n_old, new, batch.rows) + np.log(2 * len(probes))
    p_values = np.exp(log_p.clip(-690, 0))
    effects = cohens_h(old / n_old, new / batch.rows)

    columns = {c.name: replace(c, p_value=min(2 * (c.p_value or 1), 1.0)) for c in result.columns}
    leaders: list[str] = []
    clear = np.flatnonzero(p_values <= 0.05)
    for at in sorted(clear, key=lambda at: (batch.gauge[probes[at]].is_residual, log_p[at])):
        probe = batch.gauge[probes[at]]
        column = columns[probe.column]
        if probe.column in leaders or (probe.is_residual and leaders):
            continue
        leaders.append(probe.column)
        if (column.p_value or 1) > 2 * _PLAIN:
            words = describe_probe(probe, old[at] / n_old[at], new[at] / batch.rows)
            column = replace(column, **words._asdict(), effect=float(effects[at]))
        which = "relation_p_value" if probe.is_residual else "p_value"
        least = min(getattr(column, which) or 1, float(p_values[at]))
        columns[probe.column] = replace(column, **{which: least})  # type: ignore[arg-type]
    effect = float(effects[clear].max(initial=0))
    margin = ONE_SIDED_95 * float(np.sqrt(1 / n_old.min() + 1 / batch.rows))
    return replace(
        result,
        p_value=min(2 * result.p_value, float(p_values.min())),
        effect=max(result.effect, effect),
        effect_upper=max(result.effect_upper, effect + margin),
        columns=[*(columns.pop(name) for name in leaders), *columns.values()],
        rows_used={
            **result.rows_used,
            "counts": {"reference": int(n_old.max()), "batch": batch.rows},
        },
    )
