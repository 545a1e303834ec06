"""A stored reference version, as the present settings read it."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from rks_monitor.errors import InputError
from rks_monitor.periods.batch import MOST_PERIODS, Batch, scaled, whole_periods
from rks_monitor.periods.calendar import Period, split
from rks_monitor.periods.profile import Layout
from rks_monitor.periods.rows import Rows, day_comes_first, read_times, type_rows
from rks_monitor.periods.tails import with_tails
from rks_monitor.settings import MonitorSettings
from rks_monitor.store import Reference, Store
from rks_monitor.tables import names
from rks_monitor.tables.inference import infer_schema
from rks_monitor.tables.sampling import remember, sample
from rks_monitor.tables.schema import Schema
from rks_monitor.tables.source import FrameSource, Source

_PROFILE_FORMAT = 1  # raise it when profiles change: stored ones are then rebuilt from rows
_READING = ("missing_values", "decimal", "dayfirst", "time_column")
_TYPING = (*_READING, "columns", "exclude", "categorical", "numeric", "groups")
_PROFILING = (*_READING, "period", "segments", "max_rows")


@dataclass(frozen=True)
class Accepted:
    """How a version came from `parent`: by taking the batch of time `at` as the new normal.

    `columns` are those whose change was ever accepted, with None for the row count.
    """

    parent: int
    at: datetime
    n_rows: int
    era: int
    columns: tuple[str | None, ...]

    def to_dict(self) -> dict[str, Any]:
        return {**vars(self), "at": self.at.isoformat()}

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Accepted:
        parsed = {"at": datetime.fromisoformat(data["at"]), "columns": tuple(data["columns"])}
        return cls(**{**data, **parsed})


class Baseline:
    """What was stored is reused while the settings behind it stand, and rebuilt when they change.

    Nothing is read before it is needed, and nothing twice.
    """

    def __init__(
        self,
        store: Store,
        reference: Reference,
        settings: MonitorSettings,
        schema: Schema | None = None,
    ) -> None:
        self.reference = reference
        self.settings = settings = settled(settings, reference.meta["dayfirst"])
        self._store = store
        accepted = reference.meta.get("accepted")
        self.accepted = None if accepted is None else Accepted.from_dict(accepted)
        self.predictions: list[str] = reference.meta["predictions"]
        if schema is None and reference.meta["typing"] == digest_of(settings, _TYPING):
            schema = Schema.from_dict(reference.meta["schema"])
        self.schema = schema or infer(self.frame, settings, self.predictions)
        _require_named_columns(self.schema, settings)
        self.layout = Layout(self.schema)
        self.muted = frozenset(names.locate(settings.mute, self.schema.order).values())

    @property
    def era(self) -> int:
        return 0 if self.accepted is None else self.accepted.era

    @property
    def renewed(self) -> tuple[str | None, ...]:
        return () if self.accepted is None else self.accepted.columns

    @cached_property
    def frame(self) -> pd.DataFrame:
        """A bounded sample of the rows."""
        size = _sample_size(self.settings)
        stored = self._store.sample(self.reference)
        if stored is not None and self.reference.meta["sampling"] == _sampling(self.settings):
            remember(self.reference.rows, stored, self.reference.n_rows, size, self.settings)
            return stored
        return sample(self.reference.rows, size, self.settings, side="reference").frame

    @property
    def source(self) -> Source:
        """All the rows, knowing their stored sample, so that they are not sampled again."""
        _ = self.frame
        return self.reference.rows

    @cached_property
    def rows(self) -> Rows:
        return type_rows(self.frame, self.schema, self.settings).rows

    @cached_property
    def periods(self) -> list[Period]:
        """In time order; after an accept, the earlier periods too."""
        stored = unpack(self._store.extra(self.reference), self.schema, self.settings)
        if stored is not None:
            return stored
        if self.accepted is None:
            return _periods_of(self.reference.rows, self.schema, self.settings)
        own = self.sampled_periods(self.frame, self.accepted.n_rows, self.accepted.at)
        parent = self.parent(self.schema)
        starts = {period.start for period in own}
        earlier = [p for p in (parent.periods if parent else ()) if p.start not in starts]
        return [*earlier, *(replace(period, era=self.era) for period in own)]

    def sampled_periods(self, frame: pd.DataFrame, n_rows: int, at: datetime) -> list[Period]:
        """The periods of a batch of which only a sample is left."""
        batch = Batch.read(FrameSource(frame, "the batch"), self.schema, self.settings)
        return scaled(batch.periods(at, self.schema, self.settings), n_rows / max(len(frame), 1))

    def parent(self, schema: Schema | None = None) -> Baseline | None:
        """The version that an accept started from, unless it has been pruned."""
        if self.accepted is None:
            return None
        reference = self._store.reference(self.reference.window, self.accepted.parent)
        return Baseline(self._store, reference, self.settings, schema) if reference else None

    def with_schema(self, schema: Schema) -> Baseline:
        return Baseline(self._store, self.reference, self.settings, schema)

    def cut_at(self, offset: int) -> Baseline:
        """With periods that begin `offset` seconds later, so that they match a batch's own."""
        if not offset or self.accepted is not None:
            return self
        rows = _Earlier(self.reference.rows, offset, self.settings)
        reference = replace(self.reference, rows=rows, objects={})
        return Baseline(self._store, reference, self.settings, self.schema)


class _Earlier(Source):
    """A table whose times are put back by `offset` seconds."""

    def __init__(self, source: Source, offset: int, settings: MonitorSettings) -> None:
        super().__init__(source.label)
        self._source, self._offset, self._settings = source, offset, settings

    def frames(self) -> Iterator[pd.DataFrame]:
        for frame in self._source.frames():
            name = names.require(str(self._settings.time_column), frame.columns)
            moved = frame.copy(deep=False)
            moved[name] = read_times(frame, self._settings) - np.timedelta64(self._offset, "s")
            yield moved


def store_reference(
    store: Store, window: str, source: Source, settings: MonitorSettings, predictions: list[str]
) -> int:
    """Check that a table can serve as a reference, and only then store it."""
    drawn = sample(source, _sample_size(settings), settings, side="reference")
    if not drawn.n_rows:
        raise InputError(f"There are no rows in {source.label}. A reference needs some.")
    schema = infer(drawn.frame, settings, predictions)
    _require_named_columns(schema, settings)
    settings = settled(settings, day_comes_first(drawn.frame, settings))
    if settings.time_column is not None and pd.isna(read_times(drawn.frame, settings)).all():
        raise InputError(
            f"Column {settings.time_column!r} of {source.label} holds no times. "
            "Fill it, or choose another `time_column`."
        )
    periods = None if settings.period is None else _periods_of(source, schema, settings)
    return store.add_reference(
        window,
        source,
        describe_version(schema, settings, predictions),
        extra=None if periods is None else pack(periods, schema, settings),
        sample=None if drawn.complete else drawn.frame,
    )


def lineage(store: Store, window: str) -> Iterator[int]:
    """The versions that led by `accept` to the current one, newest first.

    Backfills are compared with them, and past periods are rebuilt from them when settings change.
    """
    reference = store.reference(window)
    while reference is not None and (accepted := reference.meta.get("accepted")):
        yield accepted["parent"]
        reference = store.reference(window, accepted["parent"])


def describe_version(
    schema: Schema, settings: MonitorSettings, predictions: list[str]
) -> dict[str, Any]:
    return {
        "schema": schema.to_dict(),
        "typing": digest_of(settings, _TYPING),
        "sampling": _sampling(settings),
        "predictions": predictions,
        "dayfirst": settings.dayfirst,
    }


def settled(settings: MonitorSettings, dayfirst: bool | None) -> MonitorSettings:
    """With `dayfirst` as the reference showed it, unless the user set it."""
    if settings.dayfirst is not None:
        return settings
    return settings.model_copy(update={"dayfirst": dayfirst})


def infer(frame: pd.DataFrame, settings: MonitorSettings, predictions: list[str]) -> Schema:
    """Predictions are tested even where `columns` does not name them."""
    if settings.columns is not None:
        columns = (*settings.columns, *(name for name in predictions if name in frame))
        settings = settings.model_copy(update={"columns": columns})
    schema = infer_schema(frame, settings)
    if not schema.columns:
        notes = " ".join(schema.notes) or "Name some in `columns`, or exclude fewer."
        raise InputError(f"The reference has no column left to test. {notes}")
    return schema


def pack(periods: Sequence[Period], schema: Schema, settings: MonitorSettings) -> dict[str, Any]:
    return {"key": _profiling(schema, settings), "periods": [p.to_dict() for p in periods]}


def unpack(
    stored: Mapping[str, Any] | None, schema: Schema, settings: MonitorSettings
) -> list[Period] | None:
    """None if the periods were not stored, or were profiled under other settings."""
    if stored is None or stored["key"] != _profiling(schema, settings):
        return None
    return [Period.from_dict(period) for period in stored["periods"]]


def digest(*parts: Any) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:32]


def digest_of(settings: MonitorSettings, names: Sequence[str]) -> str:
    return digest(settings.model_dump(mode="json", include=set(names)))


def _profiling(schema: Schema, settings: MonitorSettings) -> str:
    columns = [(spec.name, spec.kind, spec.width, spec.form) for spec in schema.columns]
    return digest(_PROFILE_FORMAT, columns, digest_of(settings, _PROFILING))


def _sample_size(settings: MonitorSettings) -> int:
    """More than one test uses, where only a part of it will be compared."""
    is_cut = settings.segments or settings.season or (settings.rolling and settings.period)
    return settings.max_rows * (10 if is_cut else 1)


def _sampling(settings: MonitorSettings) -> str:
    return digest(_sample_size(settings), settings.seed, settings.groups)


def _periods_of(source: Source, schema: Schema, settings: MonitorSettings) -> list[Period]:
    assert settings.period is not None
    most = max(MOST_PERIODS, settings.rolling or 0)
    periods = whole_periods(split(source, settings.period, settings, most=most), schema, settings)
    drawn = sample(source, _sample_size(settings), settings, side="reference")
    table = type_rows(drawn.frame, schema, settings).rows.table
    return with_tails(periods, (), source, table, schema, settings)


def _require_named_columns(schema: Schema, settings: MonitorSettings) -> None:
    for setting in ("time_column", "groups", "segments", "mute"):
        value = getattr(settings, setting) or ()
        for name in (value,) if isinstance(value, str) else value:
            names.require(name, schema.order, setting)
