"""The permutation tests of one check: all columns, those that may alarm, and each segment."""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import replace
from functools import cached_property

import numpy as np

from rks_monitor import limits
from rks_monitor.batches.batch import Batch
from rks_monitor.batches.rows import Rows, Segment
from rks_monitor.comparison import pipeline
from rks_monitor.comparison.projection import placed
from rks_monitor.comparison.results import Comparison
from rks_monitor.counts.tails import TailCounts
from rks_monitor.detectors.rolling_counts import with_counts
from rks_monitor.reference.baseline import Version
from rks_monitor.reference.selection import Selection
from rks_monitor.reference.window import Window, rows_to_show
from rks_monitor.settings import MonitorSettings
from rks_monitor.stats import ONE_SIDED_95, bonferroni
from rks_monitor.tables.schema import SchemaChange


class RowTests:
    """Runs tests of one batch against its past, on request.

    `tails` counts every row of a batch that has no periods. `brief` tests are for a verdict
    alone, and need not serve a report.
    """

    def __init__(
        self, past: Selection, batch: Batch, tails: TailCounts | None = None, *, brief: bool = False
    ) -> None:
        self.past, self.batch, self.windows, self.brief = past, batch, past.windows, brief
        self.settings, self._tails = past.baseline.settings, tails
        # The schema changes that only a pass over every row has shown.
        self.changes: dict[str, SchemaChange] = {}
        self._tested: dict[tuple[int, frozenset[str], int], Comparison] = {}

    @property
    def reference(self) -> Rows:
        return self.windows[0].rows

    def window_of(self, column: str) -> Window:
        return next((one for one in self.windows if column in one.columns), self.windows[0])

    def whole(self, *, without: Collection[str] = (), level: float | None = None) -> Comparison:
        """Test all the rows, with enough permutations to reach `level` if one is given.

        Where columns have different windows, each has its own test and a share of the level.
        """
        parts = {at: own for at, w in enumerate(self.windows) if (own := w.columns - set(without))}
        if len(parts) > 1 and self.settings.period is None:
            level = (level or self.settings.alpha) / len(parts)
        settings = _reaching(self.settings, level)
        results = []
        for index, columns in parts.items():
            key = index, columns, settings.n_permutations
            if key not in self._tested:
                self._tested[key] = self._test(self.windows[index], columns, settings)
            results.append(self._tested[key])
        return _merged(results) if results else pipeline.untested(settings)

    def effect_upper(self, columns: Collection[str], segment: Segment | None = None) -> float:
        """A bound for the effect in these columns alone; infinite if it is plainly not small."""
        least, settings = self.settings.min_effect, self.settings
        # The margin of error alone often reaches min_effect, and then no test is needed.
        if least <= ONE_SIDED_95 / np.sqrt(min(self.batch.n_rows, settings.max_rows)):
            return math.inf
        others = set(self.past.baseline.layout.names) - set(columns)
        if segment is not None:
            found = self.segment(segment, others)
        else:
            tested = next(iter(self._tested.values()), None) or self.whole()
            if any(one.effect >= least for one in tested.columns if one.name in columns):
                return math.inf
            found = self.whole(without=others)
        return math.inf if found.p_value is None else found.effect_upper

    def among(self, columns: Collection[str], window: Window) -> Comparison:
        """A short search for the witness of a few columns alone. Its p-value is not used."""
        settings = self.settings.model_copy(update={"n_permutations": 1})
        return self._sampled(window, columns, settings)

    @cached_property
    def segment_rows(self) -> tuple[dict[Segment, np.ndarray], dict[Segment, np.ndarray]]:
        """Where each segment lies in the reference's sample, and in the batch's."""
        return self.reference.segments(None), self.batch.rows.segments(None)

    def within(self, segment: Segment | None, window: Window | None = None) -> tuple[Rows, Rows]:
        """The two samples, or their parts in a segment that both have."""
        old, new = (window or self.windows[0]).rows, self.batch.rows
        if segment is None:
            return old, new
        inside = self.segment_rows if window is None else (old.segments(None), self.segment_rows[1])
        if not all(segment in side for side in inside):
            return old, new
        return old.take(inside[0][segment]), new.take(inside[1][segment])

    def segment(
        self, segment: Segment, without: Collection[str] = (), level: float | None = None
    ) -> Comparison:
        columns = self.windows[0].sound - {*self.past.isolated, *without, segment[0]}
        return _compare(*self.within(segment), columns, _reaching(self.settings, level))

    def _test(
        self, window: Window, columns: frozenset[str], settings: MonitorSettings
    ) -> Comparison:
        broken = {fault.column for fault in self.past.standing if fault.change == "relation"}
        # A relation shows only beside the other columns, which then have no say themselves.
        beside = window.sound if settings.period is None and columns <= broken else columns
        if window.whole_version is not None:
            result = self._streamed(window.whole_version, beside, settings)
        else:
            result = self._sampled(window, beside, settings)
            if self._tails is not None and self._tails.rows > settings.max_rows:
                result = with_counts(result, self._tails, window, settings)
        if beside == columns or result.p_value is None:
            return result
        own = [column for column in result.columns if column.name in columns]
        least = min((min(c.p_value or 1, c.relation_p_value or 1) for c in own), default=1)
        return replace(result, columns=own, p_value=min(2 * least, 1))

    def _sampled(
        self, window: Window, columns: Collection[str], settings: MonitorSettings
    ) -> Comparison:
        batch, reference = self.batch, window.rows
        if settings.period is not None and settings.groups is None:
            reference = reference.thinned(rows_to_show(len(batch.rows)), settings.seed)
        if self.brief:  # the windows share the level, so each test has to reach its part
            settings = settings.model_copy(update={"alpha": settings.alpha / len(self.windows)})
        result = _compare(reference, batch.rows, columns, settings, brief=self.brief)
        notes = [*batch.notes, *window.notes, *result.notes]
        sampled = max(window.n_rows, batch.n_rows) > settings.max_rows
        if sampled and result.columns and settings.period is None:
            notes.append(
                f"A seeded sample of at most {settings.max_rows:,} rows a side was tested."
            )
        elif batch.n_rows > settings.max_rows and result.columns:
            notes.append(
                f"A seeded sample of {settings.max_rows:,} of the batch's rows was tested."
            )
        positions = batch.positions[batch.rows.chosen(settings.max_rows, settings.seed)]
        details = placed(result.details, None if batch.source.remote else positions)
        return replace(
            result, n_reference=window.n_rows, n_batch=batch.n_rows, notes=notes, details=details
        )

    def _streamed(
        self, version: Version, columns: Collection[str], settings: MonitorSettings
    ) -> Comparison:
        schema = self.past.baseline.schema
        if any(change.column == settings.groups for change in self.batch.changes):
            settings = settings.model_copy(update={"groups": None})
        specs = tuple(spec for spec in schema.columns if spec.name in columns)
        result, changes = pipeline.compare(
            version.source, self.batch.source, settings, schema=replace(schema, columns=specs)
        )
        self.changes |= {change.column: change for change in changes}
        return result


def _merged(results: list[Comparison]) -> Comparison:
    """With the witness of the clearest, under Bonferroni's bound."""
    tested = [result for result in results if result.p_value is not None]
    if len(tested) <= 1:
        return (tested or results)[0]
    tested.sort(key=lambda result: (result.p_value, -result.effect))
    charts = {
        key: {name: chart for one in tested for name, chart in one.details.get(key, {}).items()}
        for key in ("histograms", "relations")
    }
    return replace(
        tested[0],
        p_value=bonferroni(tested[0].p_value or 0, len(tested)),
        effect=max(result.effect for result in tested),
        effect_upper=max(result.effect_upper for result in tested),
        columns=[column for result in tested for column in result.columns],
        n_reference=results[0].n_reference,
        notes=[note for result in results for note in result.notes],
        details={**tested[0].details, **charts},
    )


def _reaching(settings: MonitorSettings, level: float | None) -> MonitorSettings:
    needed = 0 if level is None else min(math.ceil(1 / level - 1e-9) - 1, limits.MAX_PERMUTATIONS)
    return settings.model_copy(update={"n_permutations": max(settings.n_permutations, needed)})


def _compare(
    reference: Rows,
    batch: Rows,
    columns: Collection[str],
    settings: MonitorSettings,
    *,
    brief: bool = False,
) -> Comparison:
    from rks_monitor.comparison.core import compare_typed  # loads torch
    from rks_monitor.comparison.glance import plain_drift

    old, new = (rows.thinned(settings.max_rows, settings.seed) for rows in (reference, batch))
    names = [name for name in old.table.columns if name in new.table.columns and name in columns]
    if not (names and len(old) and len(new)):
        return pipeline.untested(settings)
    groups = None
    if settings.groups and old.by_group.columns and new.by_group.columns:
        groups = old.by_group.columns[settings.groups], new.by_group.columns[settings.groups]
    tables = old.table.select(names), new.table.select(names)
    if brief and groups is None and (settled := plain_drift(*tables, settings)):
        return settled
    return compare_typed(*tables, settings, groups=groups, brief=brief)
