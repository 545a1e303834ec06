"""The permutation tests of one check: all columns, those not muted, and each segment."""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import replace
from functools import cached_property

import numpy as np

from rks_monitor import limits
from rks_monitor.comparison import pipeline
from rks_monitor.comparison.results import Comparison
from rks_monitor.periods.batch import Batch
from rks_monitor.periods.rows import Rows, Segment
from rks_monitor.references.baseline import Baseline
from rks_monitor.references.past import Past
from rks_monitor.settings import MonitorSettings
from rks_monitor.tables.schema import SchemaChange


class Evidence:
    """Runs tests of one batch against its past, on request. `changes` grows as they read more."""

    def __init__(self, baseline: Baseline, past: Past, batch: Batch) -> None:
        self.baseline, self.past, self.batch = baseline, past, batch
        self.settings = baseline.settings
        self.changes: dict[str, SchemaChange] = {c.column: c for c in batch.changes}

    @property
    def reference(self) -> Rows:
        return self.baseline.rows if self.past.rows is None else self.past.rows

    def whole(self, *, without: Collection[str] = (), level: float | None = None) -> Comparison:
        """Test all the rows, with enough permutations to reach `level` if one is given."""
        settings = _reaching(self.settings, level)
        if self.past.rows is None:
            return self._streamed(without, settings)
        result = _compare(self.reference, self.batch.rows, without, settings)
        notes = [*self.batch.notes, *self.past.notes, *result.notes]
        if max(self.past.n_rows, self.batch.n_rows) > settings.max_rows and result.columns:
            notes.append(
                f"A seeded sample of at most {settings.max_rows:,} rows a side was tested."
            )
        positions = self.batch.positions[self.batch.rows.chosen(settings.max_rows, settings.seed)]
        top_rows = [
            {**row, "position": int(positions[row["position"]])}
            for row in result.details.get("top_rows", ())
        ]
        return replace(
            result,
            n_reference=self.past.n_rows,
            n_batch=self.batch.n_rows,
            notes=notes,
            details={**result.details, "top_rows": top_rows},
        )

    @cached_property
    def segment_rows(self) -> tuple[dict[Segment, np.ndarray], dict[Segment, np.ndarray]]:
        """Where each segment lies in the reference's sample, and in the batch's."""
        return self.reference.segments(None), self.batch.rows.segments(None)

    def within(self, segment: Segment | None) -> tuple[Rows, Rows]:
        """The two samples, or their parts in a segment that both have."""
        old, new = self.reference, self.batch.rows
        if segment is None or not all(segment in side for side in self.segment_rows):
            return old, new
        return old.take(self.segment_rows[0][segment]), new.take(self.segment_rows[1][segment])

    def segment(self, segment: Segment, level: float | None = None) -> Comparison:
        without = {*self.baseline.muted, segment[0]}
        return _compare(*self.within(segment), without, _reaching(self.settings, level))

    def _streamed(self, without: Collection[str], settings: MonitorSettings) -> Comparison:
        schema = self.baseline.schema
        columns = tuple(spec for spec in schema.columns if spec.name not in without)
        if settings.groups in self.changes:
            settings = settings.model_copy(update={"groups": None})
        if not columns:
            return pipeline.untested(settings)
        result, changes = pipeline.compare(
            self.baseline.source,
            self.batch.source,
            settings,
            schema=replace(schema, columns=columns),
        )
        self.changes = {change.column: change for change in changes} | self.changes
        return result


def _reaching(settings: MonitorSettings, level: float | None) -> MonitorSettings:
    needed = 0 if level is None else min(math.ceil(1 / level - 1e-9) - 1, limits.MAX_PERMUTATIONS)
    return settings.model_copy(update={"n_permutations": max(settings.n_permutations, needed)})


def _compare(
    reference: Rows, batch: Rows, without: Collection[str], settings: MonitorSettings
) -> Comparison:
    from rks_monitor.comparison.core import compare_typed  # loads torch

    old, new = (rows.thinned(settings.max_rows, settings.seed) for rows in (reference, batch))
    names = [name for name in old.table.columns if name in new.table.columns]
    names = [name for name in names if name not in without]
    if not (names and len(old) and len(new)):
        return pipeline.untested(settings)
    groups = None
    if settings.groups and old.by_group.columns and new.by_group.columns:
        groups = old.by_group.columns[settings.groups], new.by_group.columns[settings.groups]
    return compare_typed(old.table.select(names), new.table.select(names), settings, groups=groups)
