"""A stored reference version, as the present settings read it."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import replace
from datetime import datetime
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from rks_monitor.batches.batch import MOST_PERIODS, Batch, TimeSpan
from rks_monitor.batches.calendar import Calendar, as_times
from rks_monitor.batches.rows import Rows, past_rows
from rks_monitor.counts.tails import TailCounts, count_tails, fit_gauge
from rks_monitor.errors import StoreError
from rks_monitor.faults import Fault, Subject
from rks_monitor.profiles.layout import Layout
from rks_monitor.profiles.period import Period
from rks_monitor.profiles.tables import period_of
from rks_monitor.records import Acceptance, new_names
from rks_monitor.reference import stored
from rks_monitor.reference.set_aside import faults_in
from rks_monitor.settings import MonitorSettings
from rks_monitor.store import Reference, Store
from rks_monitor.tables.identifiers import ID
from rks_monitor.tables.sampling import remember, sample
from rks_monitor.tables.schema import Schema
from rks_monitor.tables.source import FrameSource, Renamed, Source, renamed
from rks_monitor.tables.times import zone_of

# A time this far from the reference's is a placeholder, or a count in the wrong unit.
_PLAUSIBLE = np.timedelta64(20 * 365, "D")
_FEWEST_CYCLES = 4
_RECENT_VERSIONS = 5


class Baseline:
    """A reference version and those that it came from by `accept`.

    What was stored is reused while the settings behind it stand, and rebuilt when they change.
    Nothing is read before it is needed, and nothing twice. `offset` is that of `Calendar`.

    Attributes
    ----------
    ancestry : list of Version
        Newest first, less any that have been pruned.
    """

    def __init__(
        self,
        store: Store,
        reference: Reference,
        settings: MonitorSettings,
        schema: Schema | None = None,
        offset: int = 0,
    ) -> None:
        self.reference, self.store, meta = reference, store, reference.meta
        self.acceptances = stored.acceptances(store, reference.window, reference.version)
        self.ancestry = [Version(self, one.version, one) for one in self.acceptances]
        oldest = self.acceptances[-1].parent if self.acceptances else reference.version
        if oldest in store.versions(reference.window) or not self.ancestry:
            self.ancestry.append(Version(self, oldest, None))
        self.latest, self.oldest = self.ancestry[0], self.ancestry[-1]
        self.settings = stored.settled(
            settings, dayfirst=meta["dayfirst"], key=tuple(meta.get("key", ()))
        )
        self.settings = stored.settled(self.settings, timezone=self._stored_zone())
        self.calendar = Calendar.of(self.settings, offset)
        self.predictions: list[str] = meta["predictions"]
        self.schema = schema or self._schema()
        stored.require_named_columns(self.schema, self.settings)
        self.layout = Layout(self.schema)
        self.muted = frozenset(self.schema.named(settings.mute))

    @property
    def size(self) -> int:
        """How many periods or batches the past has: `rolling`, or a few of each season."""
        if self.settings.rolling is None:
            return MOST_PERIODS
        cycle = {"weekday": 7, "hour": 24}.get(self.settings.season or "", 0)
        return max(self.settings.rolling, _FEWEST_CYCLES * cycle * bool(self.settings.period))

    @property
    def row_key(self) -> tuple[str, ...]:
        """`key`, or else the only column of ids."""
        ids = tuple(name for name, why in self.schema.left_out.items() if why == ID)
        return self.settings.key or (ids if len(ids) == 1 else ())

    @property
    def last_whole(self) -> Version:
        """The latest version that is not the accept of only some columns."""
        whole = (one for one in self.ancestry if not (one.accepted and one.accepted.partial))
        return next(whole, self.oldest)

    @cached_property
    def in_use(self) -> list[Version]:
        """The versions whose rows are read, so that a check is no slower after many accepts."""
        newest = {s: v for v in self.ancestry[::-1] if v.accepted for s in v.accepted.subjects}
        used = {*self.ancestry[:_RECENT_VERSIONS], *newest.values(), self.last_whole, self.oldest}
        return [version for version in self.ancestry if version in used]

    @cached_property
    def earlier_periods(self) -> list[tuple[Version, Period]]:
        """Of the last few references that this one replaced, if their profiles still fit."""
        summaries = self.store.version_summaries(self.reference.window)
        replaced = [n for n, one in summaries.items() if not (one or {}).get("accepted")]
        numbers = sorted(n for n in replaced if n < self.oldest.number)[-_RECENT_VERSIONS:]
        versions = (Version(self, number, None) for number in reversed(numbers))
        return [
            (version, period)
            for version in (() if self.calendar.offset else versions)
            if stored.unpack(self.store.extra(version.reference), self.schema, self.settings)
            for period in version.periods
        ]

    @cached_property
    def plausible(self) -> TimeSpan | None:
        """The times that a batch's rows can have."""
        if self.settings.time_column is None:
            return None
        times = np.concatenate([version.rows.times for version in self.in_use])
        times = np.sort(times[~np.isnat(times)])
        if not len(times):
            return None
        stray = len(times) // 100
        return TimeSpan(times[stray] - _PLAUSIBLE, times[-1 - stray] + _PLAUSIBLE)

    def renewals(self) -> dict[Subject, list[np.datetime64]]:
        """For each subject, from when each accepted change is normal."""
        found = defaultdict(list)
        for version, accepted in zip(self.ancestry, self.acceptances, strict=False):
            is_whole = not accepted.partial and self.settings.period is None
            for subject in map(Subject, self.layout.names) if is_whole else accepted.subjects:
                found[subject].append(version.start)
        return found

    def read(self, source: Source, *, timed: bool = False) -> Batch:
        """A batch, typed as this version is."""
        return Batch.read(source, self.schema, self.settings, timed=timed, plausible=self.plausible)

    def sampled_periods(
        self, frame: pd.DataFrame, n_rows: int, at: datetime, extra: Mapping[str, Any] | None
    ) -> list[Period]:
        """The periods of a batch of which a sample is left, and `extra` from when it was stored.

        If only the columns have changed since, what was counted in all its rows still holds.
        """
        parts = self.read(FrameSource(frame, "the batch")).parts(self.plausible)
        factor = n_rows / max(len(frame), 1)
        found = (stored.unpack(extra, schema, self.settings) for schema in self._earlier_schemas)
        counted = {period.start: period for period in next(filter(None, found), ())}
        return [
            replace(period, n_rows=old.n_rows, tails=old.tails)
            if (old := counted.get(period.start))
            else replace(period, n_rows=round(period.n_rows * factor))
            for period in filter(None, (period_of(part, at) for part in parts))
        ]

    def as_of(self, at: datetime) -> Baseline:
        """A rolling reference never holds a later batch, not even an accepted one."""
        earlier = (v for v in self.ancestry if v.accepted is None or v.accepted.at <= at)
        version = next(earlier, self.oldest)
        if self.settings.rolling is None or version is self.latest:
            return self
        return Baseline(self.store, version.reference, self.settings)

    def cut_at(self, offset: int) -> Baseline:
        """With periods that begin `offset` seconds later, so that they match a batch's own."""
        if offset == self.calendar.offset:
            return self
        return Baseline(self.store, self.reference, self.settings, self.schema, offset)

    @cached_property
    def _earlier_schemas(self) -> list[Schema]:
        return [Schema.from_dict(version.reference.meta["schema"]) for version in self.in_use]

    def _stored_zone(self) -> str | None:
        name, meta = self.settings.time_column, self.reference.meta
        if name is None or "timezone" in meta:
            return meta.get("timezone")
        return zone_of(self.latest.frame, name) if name in self.latest.frame else None

    def _schema(self) -> Schema:
        """As it was stored, unless the settings that decide the types have changed since."""
        typing, partial = stored.digest_of(self.settings, stored.TYPING), []
        for version in self.in_use:
            if version.reference.meta["typing"] == typing:
                schema = Schema.from_dict(version.reference.meta["schema"])
                break
            schema = stored.infer(
                version.frame, version.reference.n_rows, self.settings, self.predictions
            )
            if version is self.last_whole or version.accepted is None:
                break
            partial.append((schema, {subject.column for subject in version.accepted.subjects}))
        for own, columns in reversed(partial):
            schema = with_columns_of(schema, own, columns)
        return schema


class Version:
    """The rows of one version in a baseline's ancestry, read as that baseline reads them."""

    def __init__(self, baseline: Baseline, number: int, accepted: Acceptance | None) -> None:
        self._baseline, self.number, self.accepted = baseline, number, accepted

    @cached_property
    def reference(self) -> Reference:
        own = self._baseline.reference
        found = (
            own
            if self.number == own.version
            else self._baseline.store.reference(own.window, self.number)
        )
        if found is None:
            raise StoreError(f"Reference version {self.number} has just been pruned. Check again.")
        return found

    @cached_property
    def frame(self) -> pd.DataFrame:
        """A bounded sample of the rows."""
        reference, settings = self.reference, self._baseline.settings
        size, drawn = stored.sample_size(settings), self._baseline.store.sample(reference)
        if drawn is not None and reference.meta["sampling"] == stored.sampling(settings):
            drawn = renamed(drawn, self._names)
            remember(self._source, drawn, reference.n_rows, size, settings)
            return drawn
        return sample(self._source, size, settings, side="reference").frame

    @property
    def source(self) -> Source:
        """All the rows, knowing their stored sample, so that they are not sampled again."""
        _ = self.frame
        return self._source

    @cached_property
    def _source(self) -> Source:
        return Renamed(self.reference.rows, self._names) if self._names else self.reference.rows

    @cached_property
    def _names(self) -> dict[str, str]:
        return new_names(self._baseline.acceptances, self.number)

    @cached_property
    def rows(self) -> Rows:
        return past_rows(self.frame, self._baseline.schema, self._baseline.settings)

    @cached_property
    def periods(self) -> list[Period]:
        """In time order."""
        baseline, accepted = self._baseline, self.accepted
        extra = baseline.store.extra(self.reference)
        periods = stored.unpack(extra, baseline.schema, baseline.settings)
        if accepted is not None:
            return periods or baseline.sampled_periods(
                self.frame, accepted.n_rows, accepted.at, extra
            )
        if periods is not None and not baseline.calendar.offset:
            return periods
        return stored.periods_of(self.source, baseline.schema, baseline.settings, baseline.calendar)

    @cached_property
    def set_aside(self) -> dict[np.datetime64, tuple[Fault, ...]]:
        """The gross faults of its own periods, by their starts."""
        return faults_in(self.periods, self._baseline.layout)

    @cached_property
    def tails(self) -> TailCounts:
        """The rows outside the sample, counted by a gauge that the sample alone has fixed."""
        gauge, baseline = fit_gauge(self.rows.table), self._baseline
        if len(self.frame) == self.reference.n_rows:
            return TailCounts(gauge, 0, [0] * len(gauge))
        (every,), (drawn,) = (
            count_tails(source, gauge, baseline.schema, baseline.settings)
            for source in (self.source, FrameSource(self.frame, "the reference"))
        )
        pairs = zip(every.counts, drawn.counts, strict=True)
        counts = [None if n is None or k is None else n - k for n, k in pairs]
        return TailCounts(gauge, every.rows - drawn.rows, counts)

    @cached_property
    def start(self) -> np.datetime64:
        """From when its rows are the normal."""
        if self.accepted is None:
            return np.datetime64("0001", "us")
        period = self._baseline.settings.period
        if period and self.accepted.start and self not in self._baseline.in_use:
            return np.datetime64(self.accepted.start, "us")
        return self.periods[0].start if period and self.periods else as_times(self.accepted.at)[0]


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
