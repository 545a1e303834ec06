"""Both samples along a witness, for its chart and for the rows to look at."""

from __future__ import annotations

from typing import Any

import numpy as np

from rks_monitor.comparison.results import Witness
from rks_monitor.comparison.scoring import neuron_values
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
