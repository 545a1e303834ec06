"""The region of the data that moved, when the local statistic found one."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch

from rks_monitor.comparison.pool import Pool
from rks_monitor.comparison.results import CLEAR
from rks_monitor.engine.aggregate import adjusted_p_values
from rks_monitor.engine.permutation import Scores
from rks_monitor.explain.places import describe_place
from rks_monitor.stats import cohens_h

_LISTED_ROWS = 200
# The share of their evidence that a region needs. A changed cluster always upsets relations too.
_RIVALS = {"columns": 1.0, "relations": 0.3}
_LARGER, _GROSS = 1.2, 0.6  # a column's effect that outranks a region's, as a factor and in itself


class MovedRegion(NamedTuple):
    """`columns` mark it out, the narrowest first. `details` are plain JSON values."""

    columns: list[str]
    effect: float
    details: dict[str, Any]


def moved_region(pool: Pool, scores: Scores, n_reference: int) -> MovedRegion | None:
    """None unless the local statistic fired, and no column or relation tells the story better."""
    if (
        pool.local is None
        or max(scores.observed_p_values["local"], scores.aggregate("min")) > CLEAR
    ):
        return None
    in_batch = pool.splits.in_batch
    observed = pool.bundles.labels(pool.splits.observed[None])
    ball = pool.local.clearest_ball(observed, torch.as_tensor(in_batch, device=pool.points.device))
    if ball is None:
        return None
    own = max(ball.evidence, scores.by_name["local"][0])
    for name in scores.by_name.keys() & _RIVALS.keys():
        rival = scores.by_name[name]
        if own < _RIVALS[name] * rival[0].max() and adjusted_p_values(rival).min() <= CLEAR:
            return None

    rows = ball.rows.cpu().numpy()
    batch_rows = rows[in_batch[rows]]
    counts = len(rows) - len(batch_rows), len(batch_rows)
    sizes = int((~in_batch).sum()), int(in_batch.sum())
    shares = counts[0] / sizes[0], counts[1] / sizes[1]
    effect = float(cohens_h(*shares))
    if pool.columns.effects(observed).max() > max(_LARGER * effect, _GROSS):  # a whole column moved
        return None
    columns, summary = describe_place(pool.table, rows, counts, sizes)
    details = {
        "summary": summary,
        "columns": columns,
        "reference_share": shares[0],
        "batch_share": shares[1],
        "n_rows": counts[1],
        "rows": (pool.positions[batch_rows[:_LISTED_ROWS]] - n_reference).tolist(),
    }
    return MovedRegion(columns, effect, details)
