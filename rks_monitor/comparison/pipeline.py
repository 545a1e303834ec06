"""From two sources to a comparison: type them, sample them, and test what can be tested."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from rks_monitor.comparison.results import Comparison
from rks_monitor.settings import ComparisonSettings
from rks_monitor.tables.conform import conform, labels
from rks_monitor.tables.inference import infer_schema
from rks_monitor.tables.schema import Schema, SchemaChange
from rks_monitor.tables.source import Source


class Outcome(NamedTuple):
    comparison: Comparison
    changes: list[SchemaChange]


def compare(
    reference: Source, batch: Source, settings: ComparisonSettings, *, schema: Schema | None = None
) -> Outcome:
    """The comparison's `p_value` is None when the batch has no rows or no usable column."""
    from rks_monitor.comparison.core import compare_typed  # loads torch

    whole = reference.frame(), batch.frame()
    rng = np.random.default_rng([settings.seed, 2])
    frames = [_sample(frame, settings.max_rows, rng) for frame in whole]
    schema = schema or infer_schema(frames[0], settings)
    old, new = (conform(frame, schema, settings) for frame in frames)
    notes = [*reference.notes, *batch.notes, *schema.notes, *new.notes]
    if max(map(len, whole)) > settings.max_rows:
        notes.append(f"A seeded sample of at most {settings.max_rows:,} rows a side was tested.")

    names = [name for name in old.table.columns if name in new.table.columns]
    if names and all(map(len, frames)):
        groups = None
        if settings.groups is not None:
            first, second = (labels(frame, settings.groups, settings) for frame in frames)
            groups = first, second
        result = compare_typed(
            old.table.select(names), new.table.select(names), settings, groups=groups
        )
    else:
        result = untested(settings)
    sizes = {"n_reference": len(whole[0]), "n_batch": len(whole[1])}
    return Outcome(replace(result, notes=notes + result.notes, **sizes), new.changes)


def untested(settings: ComparisonSettings) -> Comparison:
    return Comparison(
        p_value=None,
        effect=0.0,
        effect_upper=0.0,
        degrees={},
        witness=None,
        columns=[],
        n_reference=0,
        n_batch=0,
        rows_used={},
        n_permutations=0,
        notes=[],
        settings=settings.to_dict(),
        details={},
    )


def _sample(frame: pd.DataFrame, size: int, rng: np.random.Generator) -> pd.DataFrame:
    if len(frame) <= size:
        return frame
    return frame.iloc[np.sort(rng.choice(len(frame), size, replace=False))]
