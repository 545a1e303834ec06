"""A witness's value on the rows of any table, with NumPy alone."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from rks_monitor.errors import InputError, quoted
from rks_monitor.readers.predictions import open_scored
from rks_monitor.settings import ComparisonSettings
from rks_monitor.tables import names, outputs
from rks_monitor.tables.columns import raw_columns
from rks_monitor.tables.conform import conform
from rks_monitor.tables.encoding import Block, Encoder
from rks_monitor.tables.guessing import recovered
from rks_monitor.tables.schema import ColumnSpec, Schema
from rks_monitor.tables.typed import TypedTable

if TYPE_CHECKING:
    from rks_monitor.comparison.results import Witness

_log = logging.getLogger("rks_monitor")

_READING = {"missing_values", "separator", "decimal", "encoding", "header", "dayfirst"}
_READING |= {"categorical"}  # a file's reader keeps such columns as they are written


def saved_encoder(encoder: Encoder, settings: ComparisonSettings) -> dict[str, Any]:
    """All that `score_table` needs, as plain JSON values."""
    saved = {**encoder.to_dict(), "reading": settings.model_dump(mode="json", include=_READING)}
    if encoder.schema is not None:
        used = {block.column for block in encoder.blocks}
        specs = tuple(spec for spec in encoder.schema.columns if spec.name in used)
        saved["schema"] = Schema(specs, order=encoder.schema.order).to_dict()
    return saved


def neuron_values(witness: Witness, projected: NDArray[np.float64]) -> NDArray[np.float64]:
    """The neuron's value, from the rows' projections on its direction."""
    if witness.degree == 0:
        return (projected >= witness.offset).astype(float)
    return (witness.scale * np.maximum(projected - witness.offset, 0)) ** witness.degree


def score_typed(
    witness: Witness, saved: Mapping[str, Any], table: TypedTable
) -> NDArray[np.float64]:
    """Columns that the table lacks count as average."""
    encoder = Encoder.from_dict(saved)
    given = np.isin([block.column for block in encoder.blocks], list(table.columns))
    direction = np.array([witness.direction[name] for name in encoder.names])
    features = encoder.of_columns(given).transform(table, np.float64)
    return neuron_values(witness, features @ direction[given[encoder.owners]])


def score_table(
    witness: Witness, saved: Mapping[str, Any], table: Any, predictions: Any = None
) -> NDArray[np.float64]:
    encoder = Encoder.from_dict(saved)
    tested = [block.column for block in encoder.blocks]
    # Naming the columns finds those that a frame holds in its index.
    settings = ComparisonSettings.parse({**saved["reading"], "columns": tested})
    schema, scores = None, []
    like = Schema.from_dict(saved["schema"]) if "schema" in saved else None
    for frame in open_scored(table, predictions, settings, "the table", like=like).frames():
        schema = schema or _schema(saved, encoder, frame, settings)
        conformed = conform(frame, schema, settings)
        if conformed.changes:
            raise InputError(" ".join(str(change) for change in conformed.changes))
        scores.append(score_typed(witness, saved, conformed.table))
    return np.concatenate(scores)


def _schema(
    saved: Mapping[str, Any], encoder: Encoder, frame: pd.DataFrame, settings: ComparisonSettings
) -> Schema:
    """How the witness's columns are read. Predictions that the table lacks are left out."""
    if "schema" in saved:
        schema = Schema.from_dict(saved["schema"])
    else:
        specs = tuple(_recovered(block, frame, settings) for block in encoder.blocks)
        schema = Schema(specs, order=tuple(spec.name for spec in specs))
    expected, given = ([*filter(outputs.is_output, side)] for side in (schema.order, frame))
    lacking = set(expected).difference(names.locate(expected, given))
    specs = tuple(spec for spec in schema.columns if spec.name not in lacking)
    if not specs or outputs.paired(expected, given):
        return schema
    if absent := [spec.name for spec in schema.columns if spec.name in lacking]:
        _log.warning(
            "The table has no %s, so its rows are scored as if their predictions were average. "
            "Add the predictions to it under such names.",
            quoted(absent),
        )
    return Schema(specs, order=tuple(name for name in schema.order if name not in lacking))


def _recovered(block: Block, frame: pd.DataFrame, settings: ComparisonSettings) -> ColumnSpec:
    """For a report that does not record how its reference was written."""
    spec = ColumnSpec(block.column, block.kind, max(block.width, 1))
    found = names.locate([block.column], frame.columns).values()
    return recovered(spec, block.categories, next(raw_columns(frame, found), None), settings)
