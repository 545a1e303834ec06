"""A stored reference version, as the present settings read it."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from datetime import datetime
from functools import cached_property

import numpy as np
import pandas as pd

from rks_monitor.batches.batch import Batch, TimeSpan
from rks_monitor.batches.calendar import Calendar, as_times
from rks_monitor.batches.rows import Rows, past_rows
from rks_monitor.counts.tails import TailCounts, count_tails, fit_gauge
from rks_monitor.profiles.layout import Layout
from rks_monitor.profiles.period import Period
from rks_monitor.profiles.tables import batch_periods
from rks_monitor.records import Acceptance
from rks_monitor.reference import versions
from rks_monitor.settings import MonitorSettings
from rks_monitor.store import Reference, Store
from rks_monitor.tables.sampling import remember, sample
from rks_monitor.tables.schema import Schema
from rks_monitor.tables.source import FrameSource, Source
from rks_monitor.tables.times import zone_of

# A time this far from the reference's is a placeholder, or a count in the wrong unit.
_PLAUSIBLE = np.timedelta64(20 * 365, "D")


class Baseline:
    """What was stored is reused while the settings behind it stand, and rebuilt when they change.

    Nothing is read before it is needed, and nothing twice. `offset` is that of `Calendar`.
    """

    def __init__(
        self,
        store: Store,
        reference: Reference,
        settings: MonitorSettings,
        schema: Schema | None = None,
        offset: int = 0,
    ) -> None:
        self.reference, self._store, meta = reference, store, reference.meta
        self.settings = versions.settled(settings, dayfirst=meta["dayfirst"])
        self.settings = versions.settled(self.settings, timezone=self._stored_zone())
        self.calendar = Calendar.of(self.settings, offset)
        accepted = meta.get("accepted")
        self.accepted = Acceptance.from_dict(accepted, reference.version) if accepted else None
        self.predictions: list[str] = meta["predictions"]
        self.schema = schema or self._schema()
        versions.require_named_columns(self.schema, self.settings)
        self.layout = Layout(self.schema)
        self.muted = frozenset(self.schema.named(settings.mute))

    def _stored_zone(self) -> str | None:
        name, meta = self.settings.time_column, self.reference.meta
        if name is None or "timezone" in meta:
            return meta.get("timezone")
        return zone_of(self.frame, name) if name in self.frame else None

    def _schema(self) -> Schema:
        if self.reference.meta["typing"] == versions.digest_of(self.settings, versions.TYPING):
            return Schema.from_dict(self.reference.meta["schema"])
        own = versions.infer(self.frame, self.reference.n_rows, self.settings, self.predictions)
        if self.accepted is None or not self.accepted.partial or (parent := self.parent()) is None:
            return own
        return with_columns_of(parent.schema, own, {s.column for s in self.accepted.subjects})

    @cached_property
    def frame(self) -> pd.DataFrame:
        """A bounded sample of the rows."""
        size, settings = versions.sample_size(self.settings), self.settings
        stored = self._store.sample(self.reference)
        if stored is not None and self.reference.meta["sampling"] == versions.sampling(settings):
            remember(self.reference.rows, stored, self.reference.n_rows, size, settings)
            return stored
        return sample(self.reference.rows, size, settings, side="reference").frame

    @property
    def source(self) -> Source:
        """All the rows, knowing their stored sample, so that they are not sampled again."""
        _ = self.frame
        return self.reference.rows

    @cached_property
    def rows(self) -> Rows:
        return past_rows(self.frame, self.schema, self.settings)

    @cached_property
    def ancestry(self) -> list[Baseline]:
        """This version and those that it came from by `accept`, newest first."""
        parent = self.parent(self.schema)
        return [self, *(parent.ancestry if parent else ())]

    @property
    def last_whole(self) -> Baseline:
        """The latest version that is not the accept of only some columns."""
        whole = (one for one in self.ancestry if not (one.accepted and one.accepted.partial))
        return next(whole, self.ancestry[-1])

    @property
    def acceptances(self) -> list[Acceptance]:
        return [version.accepted for version in self.ancestry if version.accepted]

    @cached_property
    def periods(self) -> list[Period]:
        """Of this version's own rows, in time order."""
        if self.accepted is not None or not self.calendar.offset:
            stored = versions.unpack(self._store.extra(self.reference), self.schema, self.settings)
            if stored is not None:
                return stored
        if self.accepted is None:
            return versions.periods_of(self.source, self.schema, self.settings, self.calendar)
        return self.sampled_periods(self.frame, self.accepted.n_rows, self.accepted.at)

    def read(self, source: Source, *, timed: bool = False) -> Batch:
        """A batch, typed as this version is."""
        return Batch.read(source, self.schema, self.settings, timed=timed, plausible=self.plausible)

    def sampled_periods(self, frame: pd.DataFrame, n_rows: int, at: datetime) -> list[Period]:
        """The periods of a batch of which only a sample is left, at the sizes that they had."""
        batch, plausible = self.read(FrameSource(frame, "the batch")), self.plausible
        factor = n_rows / max(len(frame), 1)
        return [
            replace(p, n_rows=round(p.n_rows * factor)) for p in batch_periods(batch, at, plausible)
        ]

    @cached_property
    def plausible(self) -> TimeSpan | None:
        """The times that a batch's rows can have."""
        if self.settings.time_column is None:
            return None
        times = np.concatenate([version.rows.times for version in self.ancestry])
        times = np.sort(times[~np.isnat(times)])
        if not len(times):
            return None
        stray = len(times) // 100
        return TimeSpan(times[stray] - _PLAUSIBLE, times[-1 - stray] + _PLAUSIBLE)

    @cached_property
    def tails(self) -> TailCounts:
        """The rows outside the sample, counted by a gauge that the sample alone has fixed."""
        gauge = fit_gauge(self.rows.table)
        if len(self.frame) == self.reference.n_rows:
            return TailCounts(gauge, 0, [0] * len(gauge))
        sources = self.source, FrameSource(self.frame, "the reference")
        (every,), (drawn,) = (count_tails(s, gauge, self.schema, self.settings) for s in sources)
        pairs = zip(every.counts, drawn.counts, strict=True)
        counts = [None if n is None or k is None else n - k for n, k in pairs]
        return TailCounts(gauge, every.rows - drawn.rows, counts)

    @property
    def start(self) -> np.datetime64 | None:
        """From when an accepted version's change is normal."""
        if self.accepted is None:
            return None
        own = self.periods if self.settings.period else []
        return own[0].start if own else as_times(self.accepted.at)[0]

    def parent(self, schema: Schema | None = None) -> Baseline | None:
        """The version that an accept started from, unless it has been pruned."""
        if self.accepted is None:
            return None
        reference = self._store.reference(self.reference.window, self.accepted.parent)
        if reference is None:
            return None
        return Baseline(self._store, reference, self.settings, schema, self.calendar.offset)

    def cut_at(self, offset: int) -> Baseline:
        """With periods that begin `offset` seconds later, so that they match a batch's own."""
        if offset == self.calendar.offset:
            return self
        return Baseline(self._store, self.reference, self.settings, self.schema, offset)


def with_columns_of(schema: Schema, other: Schema, columns: Collection[str | None]) -> Schema:
    """`schema`, in which the chosen columns are as `other` has them, or gone if it has not."""
    taken = {spec.name: spec for spec in other.columns if spec.name in columns}
    kept = [taken.pop(s.name, None) if s.name in columns else s for s in schema.columns]
    order = [name for name in schema.order if name not in columns or name in other.order]
    order += [name for name in other.order if name in columns and name not in order]
    left_out = {name: why for name, why in schema.left_out.items() if name not in columns}
    left_out |= {name: why for name, why in other.left_out.items() if name in columns}
    specs = (*filter(None, kept), *taken.values())
    watched = [watch for watch in schema.watched if watch.name not in columns]
    watched += [watch for watch in other.watched if watch.name in columns]
    return replace(
        schema, columns=specs, left_out=left_out, order=tuple(order), watched=tuple(watched)
    )
