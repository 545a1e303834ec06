"""From two sources to a comparison: test a sample of each, then count all the other rows."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from rks_monitor.comparison.combine import combine
from rks_monitor.comparison.counted_rows import Side, count_sides
from rks_monitor.comparison.projection import placed
from rks_monitor.comparison.results import Comparison
from rks_monitor.counts.binning import Maps
from rks_monitor.explain import histogram
from rks_monitor.settings import ComparisonSettings
from rks_monitor.tables.conform import conform, labels
from rks_monitor.tables.inference import infer_schema
from rks_monitor.tables.sampling import Sample, sample
from rks_monitor.tables.schema import Schema, SchemaChange
from rks_monitor.tables.source import Source
from rks_monitor.tables.typed import TypedTable

_MOST_HISTOGRAMS = 12


class Compared(NamedTuple):
    comparison: Comparison
    changes: list[SchemaChange]


class _BrokenColumnsError(Exception):
    """Rows beyond the sample break the schema, in the reference or in the batch."""

    def __init__(self, reference: dict[str, SchemaChange], batch: dict[str, SchemaChange]) -> None:
        self.reference, self.batch = reference, batch


def compare(
    reference: Source, batch: Source, settings: ComparisonSettings, *, schema: Schema | None = None
) -> Compared:
    """The comparison's `p_value` is None when the batch has no rows or no usable column."""
    samples = (
        sample(reference, settings.max_rows, settings, side="reference"),
        sample(batch, settings.max_rows, settings, side="batch"),
    )
    schema = schema or infer_schema(samples[0].frame, settings, n_rows=samples[0].n_rows)
    old, new = (conform(drawn.frame, schema, settings, n_rows=drawn.n_rows) for drawn in samples)
    notes = [*reference.notes, *batch.notes, *schema.notes, *new.notes]
    changes = list(new.changes)
    names = [name for name in old.table.columns if name in new.table.columns]
    result = untested(settings)
    while names and all(drawn.n_rows for drawn in samples):
        sides = (
            Side(reference, old.table.select(names), samples[0].n_rows),
            Side(batch, new.table.select(names), samples[1].n_rows),
        )
        tested = Schema(tuple(spec for spec in schema.columns if spec.name in names))
        try:
            result = _test(sides, samples, tested, settings)
            break
        except _BrokenColumnsError as broken:
            changes += broken.batch.values()
            notes += map(_unreadable_note, broken.reference)
            names = [name for name in names if name not in broken.reference | broken.batch]
    notes = list(dict.fromkeys(notes + result.notes))
    result = replace(result, notes=notes, n_reference=samples[0].n_rows, n_batch=samples[1].n_rows)
    return Compared(result, changes)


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


def _test(
    sides: tuple[Side, Side],
    samples: tuple[Sample, Sample],
    schema: Schema,
    settings: ComparisonSettings,
) -> Comparison:
    from rks_monitor.comparison.core import analyse  # loads torch

    groups = None
    if settings.groups is not None:
        first, second = (labels(drawn.frame, settings.groups, settings) for drawn in samples)
        groups = first, second
    analysis = analyse(sides[0].sample, sides[1].sample, settings, groups=groups)
    result = analysis.comparison
    if all(drawn.complete for drawn in samples):
        return result

    maps = Maps(analysis.encoder, analysis.whitening, analysis.residuals)
    counted = count_sides(sides, schema, settings, result, maps, partial(_fit_maps, settings))
    if counted is not None:
        if counted.reference.changes or counted.batch.changes:
            raise _BrokenColumnsError(counted.reference.changes, counted.batch.changes)
        result = combine(result, *counted, settings)
    details = placed(result.details, None if sides[1].source.remote else samples[1].positions)
    details["histograms"] = _histograms(result, sides)
    return replace(result, details=details, notes=[_stages_note(result), *result.notes])


def _fit_maps(settings: ComparisonSettings, table: TypedTable) -> Maps:
    """The maps of one sample alone. They are label-blind, so any two parts of it will do."""
    import torch

    from rks_monitor.comparison.pool import encode, shuffle
    from rks_monitor.engine.threads import single_threaded

    parts = [table.take(rows) for rows in np.array_split(np.arange(table.n_rows), 2)]
    device = torch.device("cpu")
    with single_threaded():
        pooled = shuffle(parts[0], parts[1], None, settings, device).table
        encoded = encode(pooled, device, full=settings.method == "full")
    whitening, residuals, _ = encoded.geometry
    residual_map = None if residuals is None else residuals.numpy().copy()
    return Maps(encoded.encoder, whitening.numpy().copy(), residual_map)


def _histograms(result: Comparison, sides: tuple[Side, Side]) -> dict[str, object]:
    known = result.details["histograms"]
    blamed = [column.name for column in result.columns if column.change != "none"]
    return {
        name: known.get(name) or histogram(*(side.sample.columns[name] for side in sides))
        for name in (blamed or list(known))[:_MOST_HISTOGRAMS]
    }


def _stages_note(result: Comparison) -> str:
    def sizes(stage: str) -> str:
        return "{reference:,} reference and {batch:,} batch rows".format(**result.rows_used[stage])

    note = f"The permutation test ran on a seeded sample of {sizes('test')}"
    if "counts" in result.rows_used:
        return f"{note}; {sizes('counts')} were counted at the thresholds that it fixed."
    return f"{note}. Raise max_rows to use more."


def _unreadable_note(name: str) -> str:
    return (
        f"Column {name!r} was left out: some rows of the reference hold it as another type. "
        "List such values in missing_values, or declare the column categorical."
    )
