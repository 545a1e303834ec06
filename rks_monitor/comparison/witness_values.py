"""A witness's value on the rows of any table, with NumPy alone."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from rks_monitor.errors import InputError
from rks_monitor.readers.opening import open_table
from rks_monitor.settings import ComparisonSettings
from rks_monitor.tables.conform import conform
from rks_monitor.tables.encoding import Encoder
from rks_monitor.tables.schema import ColumnSpec, Schema

if TYPE_CHECKING:
    from rks_monitor.comparison.results import Witness

_READING = {"missing_values", "separator", "decimal", "encoding", "header", "dayfirst"}


def saved_encoder(encoder: Encoder, settings: ComparisonSettings) -> dict[str, Any]:
    """All that `score_table` needs, as plain JSON values."""
    return {**encoder.to_dict(), "reading": settings.model_dump(mode="json", include=_READING)}


def neuron_values(witness: Witness, projected: NDArray[np.float64]) -> NDArray[np.float64]:
    """The neuron's value, from the rows' projections on its direction."""
    if witness.degree == 0:
        return (projected >= witness.offset).astype(float)
    return (witness.scale * np.maximum(projected - witness.offset, 0)) ** witness.degree


def score_table(witness: Witness, saved: Mapping[str, Any], table: Any) -> NDArray[np.float64]:
    encoder = Encoder.from_dict(saved)
    settings = ComparisonSettings.parse(saved["reading"])
    schema = Schema(tuple(ColumnSpec(b.column, b.kind, max(b.width, 1)) for b in encoder.blocks))
    direction = np.array([witness.direction[name] for name in encoder.names])
    scores = []
    for frame in open_table(table, settings, label="the table").frames():
        conformed = conform(frame, schema, settings)
        if conformed.changes:
            raise InputError(" ".join(str(change) for change in conformed.changes))
        features = encoder.transform(conformed.table, np.float64)
        scores.append(neuron_values(witness, features @ direction))
    return np.concatenate(scores)
