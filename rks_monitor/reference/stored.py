"""What is stored with a reference version, and the settings that it depends on."""

from __future__ import annotations

import hashlib
import json
import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import repeat
from typing import Any

import numpy as np
import pandas as pd

from rks_monitor.batches.batch import MOST_PERIODS, OVERSAMPLING
from rks_monitor.batches.calendar import Calendar, Times
from rks_monitor.batches.keys import latest_periods, serial_ids, snapshot_key
from rks_monitor.batches.rows import day_comes_first, past_rows, read_times
from rks_monitor.batches.split import Split, split
from rks_monitor.counts.tails import fit_gauge
from rks_monitor.errors import InputError
from rks_monitor.measures.collect import MOST_POOLED
from rks_monitor.profiles.period import Period
from rks_monitor.profiles.tables import count_periods, whole_periods
from rks_monitor.records import Acceptance
from rks_monitor.rules.misfits import misfits
from rks_monitor.settings import MonitorSettings
from rks_monitor.store import Store
from rks_monitor.tables import names
from rks_monitor.tables.inference import infer_schema
from rks_monitor.tables.sampling import Sample, sample
from rks_monitor.tables.schema import Schema
from rks_monitor.tables.source import Source
from rks_monitor.tables.times import zone_of

_log = logging.getLogger("rks_monitor")

_TIMES_OF_A_SNAPSHOT = 4  # at most
_PROFILE_FORMAT = 2  # raise it when profiles change: stored ones are then rebuilt from rows
_READING = ("missing_values", "decimal", "dayfirst", "time_column")
TYPING = (*_READING, "columns", "exclude", "categorical", "numeric", "groups", "label", "private")
_PROFILING = (*_READING, "period", "segments", "max_rows", "timezone", "key")


def store_reference(
    store: Store, window: str, source: Source, settings: MonitorSettings, predictions: list[str]
) -> int:
    """Check that a table can serve as a reference, and only then store it."""
    drawn = sample(source, sample_size(settings), settings, side="reference")
    if not drawn.n_rows:
        raise InputError(f"There are no rows in {source.label}. A reference needs some.")
    schema = infer(drawn.frame, drawn.n_rows, settings, predictions)
    require_named_columns(schema, settings)
    for note in misfits(drawn.frame, schema, settings):
        _log.warning("%s", note)
    settings = with_key(source, drawn, settled_by(drawn.frame, settings))
    if settings.time_column is not None:
        undated = pd.isna(read_times(drawn.frame, settings))
        if undated.all():
            raise InputError(
                f"Column {settings.time_column!r} of {source.label} holds no times. "
                "Fill it, or choose another `time_column`."
            )
        if undated.any() and settings.period is not None:
            n_undated = round(undated.mean() * drawn.n_rows)
            _log.warning("About %d rows of the reference have no time, so no period.", n_undated)
    if settings.label is not None and not names.locate([settings.label], drawn.frame.columns):
        _log.warning(
            "The reference has no column %r, so no performance is estimated.", settings.label
        )
    extra = None
    if settings.period is not None:
        extra = pack(periods_of(source, schema, settings, Calendar.of(settings)), schema, settings)
    meta = describe_version(schema, settings, predictions)
    drawn_rows = None if drawn.complete else drawn.frame
    return store.add_reference(window, source, meta, extra=extra, sample=drawn_rows, summary={})


def acceptances(store: Store, window: str, version: int | None = None) -> list[Acceptance]:
    """Those that led to a version, by default the current one; newest first."""
    found, summaries = [], store.version_summaries(window)
    version = version or store.windows().get(window)
    while version in summaries:
        summary = summaries[version]
        if summary is None:  # earlier releases kept it only beside the rows
            reference = store.reference(window, version)
            summary = {} if reference is None else reference.meta
        if not summary.get("accepted"):
            break
        found.append(Acceptance.from_dict(summary["accepted"], version))
        version = found[-1].parent
    return found


def describe_version(
    schema: Schema, settings: MonitorSettings, predictions: list[str]
) -> dict[str, Any]:
    return {
        "schema": schema.to_dict(),
        "typing": digest_of(settings, TYPING),
        "sampling": sampling(settings),
        "predictions": predictions,
        "dayfirst": settings.dayfirst,
        "timezone": settings.timezone,
        "period": settings.period,
        "key": list(settings.key),
    }


def settled(settings: MonitorSettings, **shown: Any) -> MonitorSettings:
    """With the settings that the reference showed, unless the user set them."""
    unset = {name: value for name, value in shown.items() if getattr(settings, name) in (None, ())}
    return settings.model_copy(update=unset)


def settled_by(frame: pd.DataFrame, settings: MonitorSettings) -> MonitorSettings:
    if settings.time_column is None:
        return settings
    zone = zone_of(frame, settings.time_column)
    return settled(settings, dayfirst=day_comes_first(frame, settings), timezone=zone)


def with_key(source: Source, drawn: Sample, settings: MonitorSettings) -> MonitorSettings:
    """With the key of a table of snapshots, unless the user named one."""
    if settings.key or settings.period is None:
        return settings
    frame, calendar = drawn.frame, Calendar.of(settings)
    times = read_times(frame, settings)
    starts = calendar.starts(times)
    if not drawn.complete:
        if len(np.unique(times)) > _TIMES_OF_A_SNAPSHOT * len(np.unique(starts)):
            return settings  # rows with times of their own are events, and not worth another pass
        frame = latest_periods(source, frame, starts, calendar, settings)
        starts = calendar.starts(read_times(frame, settings))
    unfit = names.locate([*settings.structural_columns(), *settings.numeric], frame.columns)
    return settled(settings, key=snapshot_key(frame.drop(columns=[*unfit.values()]), starts))


def infer(
    frame: pd.DataFrame, n_rows: int, settings: MonitorSettings, predictions: list[str]
) -> Schema:
    """From a sample of `n_rows`. Predictions are tested even where `columns` does not name them."""
    if settings.columns is not None:
        inputs = (name for name in settings.columns if name != settings.label)
        columns = (*inputs, *(name for name in predictions if name in frame))
        settings = settings.model_copy(update={"columns": columns})
    ids: list[str] = []
    if settings.period is not None and names.locate([settings.time_column or ""], frame.columns):
        starts = Calendar.of(settings).starts(read_times(frame, settled_by(frame, settings)))
        ids = serial_ids(frame, starts, settings.key)
    schema = infer_schema(frame, settings, n_rows=n_rows, ids=ids)
    if not schema.columns:
        notes = " ".join(schema.notes) or "Name some in `columns`, or exclude fewer."
        raise InputError(f"The reference has no column left to test. {notes}")
    return schema


def require_named_columns(schema: Schema, settings: MonitorSettings) -> None:
    for setting in ("time_column", "groups", "segments", "mute", "key"):
        value = getattr(settings, setting) or ()
        for name in (value,) if isinstance(value, str) else value:
            names.require(name, schema.order, setting)
    for name in settings.rules or ():
        if name != settings.label:  # which only the batches may have
            names.require(name, schema.order, "rules")


def periods_of(
    source: Source, schema: Schema, settings: MonitorSettings, calendar: Calendar
) -> list[Period]:
    most = max(MOST_PERIODS, settings.rolling or 0)
    return profiled(
        source, split(source, calendar, settings, most=most), schema, settings, calendar
    )


def profiled(
    source: Source, pieces: Split, schema: Schema, settings: MonitorSettings, calendar: Calendar
) -> list[Period]:
    """The periods of `pieces`, with every row of `source` counted if they are large."""
    periods = whole_periods(pieces, schema, settings, calendar)
    first_pooled = len(periods) - max(MOST_POOLED, settings.rolling or 0)
    periods = [replace(p, excerpt=None) if i < first_pooled else p for i, p in enumerate(periods)]
    if all(period.n_rows <= settings.max_rows for period in periods):
        return periods
    some = pieces.frame.iloc[:: max(len(pieces.frame) // sample_size(settings), 1)]
    gauge = fit_gauge(past_rows(some, schema, settings).table)
    counts = count_periods(source, [p.start for p in periods], gauge, schema, settings, calendar)
    return [replace(period, tails=tails) for period, tails in zip(periods, counts, strict=True)]


def pack(periods: Sequence[Period], schema: Schema, settings: MonitorSettings) -> dict[str, Any]:
    packed = [period.to_dict() for period in periods]
    more = [period.pop("more") for period in packed]
    return {"key": _profiling(schema, settings), "periods": packed, "more": more}


def unpack(
    stored: Mapping[str, Any] | None, schema: Schema, settings: MonitorSettings
) -> list[Period] | None:
    """None if the periods were not stored, or were profiled under other settings."""
    if stored is None or stored.get("key") != _profiling(schema, settings):
        return None
    pairs = zip(stored["periods"], stored.get("more") or repeat({}), strict=False)
    return [Period.from_dict({**period, "more": more}) for period, more in pairs]


def stored_starts(stored: Mapping[str, Any] | None) -> Times:
    """Where the stored periods begin, whatever settings they were profiled under."""
    starts = [period["start"] for period in (stored or {}).get("periods", ())]
    return np.array(starts, dtype="datetime64[us]")


def digest(*parts: Any) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:32]


def digest_of(settings: MonitorSettings, names: Sequence[str]) -> str:
    # A reference that was stored before these settings existed keeps its digest.
    unset = {name for name in ("label", "key", "private") if not getattr(settings, name)}
    included = set(names) - unset
    return digest(settings.model_dump(mode="json", include=included))


def sample_size(settings: MonitorSettings) -> int:
    """More than one test uses, where only a part of it will be compared."""
    is_cut = settings.segments or settings.season or (settings.rolling and settings.period)
    return settings.max_rows * (OVERSAMPLING if is_cut else 1)


def sampling(settings: MonitorSettings) -> str:
    return digest(sample_size(settings), settings.seed, settings.groups)


def _profiling(schema: Schema, settings: MonitorSettings) -> str:
    columns = [(spec.name, spec.kind, spec.width, spec.form) for spec in schema.columns]
    return digest(_PROFILE_FORMAT, columns, digest_of(settings, _PROFILING))
