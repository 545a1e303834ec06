"""Both samples along a witness, for its chart and for the rows to look at."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from rks_monitor.comparison.results import Witness
from rks_monitor.comparison.witness_values import neuron_values
from rks_monitor.stats import Floats, Indices

_TOP_ROWS = 20


def projection_details(
    witness: Witness, reference: Floats, batch: Floats, positions: Indices
) -> dict[str, Any]:
    """From each side's rows along the direction. The batch's rows stand at `positions`."""
    pooled = np.concatenate([reference, batch, [witness.offset]])
    edges = np.histogram_bin_edges(pooled.round(6), 40)
    shares = {
        side: (np.histogram(x.clip(edges[0], edges[-1]), edges)[0] / len(x)).round(5).tolist()
        for side, x in (("reference", reference), ("batch", batch))
    }
    rows = np.argsort(-batch, kind="stable")[:_TOP_ROWS]
    scores = neuron_values(witness, batch[rows])
    return {
        "projection": {"edges": edges.tolist(), **shares},
        "top_rows": [
            {"position": position, "score": score}
            for position, score in zip(positions[rows].tolist(), scores.tolist(), strict=True)
            if score > 0
        ],
    }


def placed(details: Mapping[str, Any], positions: Indices | None) -> dict[str, Any]:
    """With the rows that it lists numbered as in the whole batch, and not in its sample.

    `positions` has the place of each row of the sample. Spark's rows have none.
    """

    def place(rows: list[int]) -> list[int]:
        return [] if positions is None else positions[rows].tolist()

    top_rows = details.get("top_rows", [])
    places = place([row["position"] for row in top_rows])
    changed: dict[str, Any] = {
        "top_rows": [{**row, "position": at} for row, at in zip(top_rows, places, strict=False)]
    }
    if region := details.get("region"):
        changed["region"] = {**region, "rows": place(region["rows"])}
    return {**details, **changed}
