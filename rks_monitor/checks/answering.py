"""Storing, listing and undoing `expect` and `dismiss`."""

from __future__ import annotations

from collections.abc import Sequence
from datetime import UTC, date, datetime
from typing import Any

import numpy as np
import pandas as pd

from rks_monitor.advisories import timelines
from rks_monitor.answers import answers_in
from rks_monitor.batches.calendar import Calendar, as_times, parse_time
from rks_monitor.errors import InputError, quoted
from rks_monitor.records import Timeline, outcomes
from rks_monitor.reference.baseline import Baseline
from rks_monitor.store import Entry, Store
from rks_monitor.store.ledger import Ledger
from rks_monitor.tables import names
from rks_monitor.tables.frames import typed_frame

_LONGEST_REASON = 1_000
_TIME = "datetime64[us, UTC]"
_TYPES = {
    "id": "int64",
    "kind": "object",
    "made_at": _TIME,
    "since": _TIME,
    "until": _TIME,
    **dict.fromkeys(("batch_id", "columns", "reason"), "object"),
    "undone_at": _TIME,
}


def expect(
    store: Store,
    baselines: Sequence[Baseline],
    span: tuple[Any, Any],
    columns: Sequence[str] | None,
    reason: str,
) -> int:
    calendar, (since, until) = baselines[0].calendar, span
    first, last = _moment(since, "since", calendar), _moment(until, "until", calendar, end=True)
    if last < first:
        raise InputError(f"`until` ({until}) is before `since` ({since}). Swap them.")
    if len(reason) > _LONGEST_REASON:
        raise InputError(f"`reason` should have at most {_LONGEST_REASON:,} characters.")
    if calendar.period is not None:
        first = calendar.floor(np.array([first]))[0]
    times = {"since": int(first.astype(np.int64)), "until": int(last.astype(np.int64))}
    return _add(store, kind="expect", columns=_spelt(columns, baselines), reason=reason, **times)


def dismiss(store: Store, baseline: Baseline, entry: Entry, columns: Sequence[str] | None) -> int:
    chosen = _spelt(columns, [baseline])
    own = (one for timeline in timelines(store, entry.window, [entry]) for one in timeline.after())
    faults = [fault for one in own for fault in one.faults if not fault.muted]
    at_fault = [fault.column for fault in faults]
    if not at_fault or (chosen is not None and not set(chosen) & set(at_fault)):
        where = "" if chosen is None else f" in {quoted(chosen)}"
        raise InputError(
            f"Batch {quoted([entry.batch_id])} has no fault{where}, so there is nothing to "
            "dismiss. `incidents` lists the batches that have."
        )
    if all(one.topic == "rule" for one in faults):
        raise InputError(
            f"Batch {quoted([entry.batch_id])} breaks a rule, which is no false alarm. "
            "Change the rule, or give it a `tolerance`."
        )
    present = Timeline(store.entries(window=entry.window)).stretches()[0]
    latest = max(next(present.before()).time, outcomes(entry)[-1].time)
    ids = {"batch_id": entry.batch_id, "report_id": entry.report_id}
    return _add(
        store, kind="dismiss", columns=chosen, since=entry.at_microseconds, until=latest, **ids
    )


def undo(store: Store, number: int) -> None:
    def propose(ledger: Ledger) -> dict[str, Any] | None:
        found = next((one for one in ledger.answers if one["id"] == number), None)
        if found is None:
            raise InputError(
                f"There is no answer {number!r}. `answers` lists them, with their ids."
            )
        undone = {**found, "undone_at": datetime.now(UTC).isoformat()}
        return None if found.get("undone_at") else {"event": "answer", "answer": undone}

    store.commit(propose)


def as_frame(store: Store) -> pd.DataFrame:
    rows = []
    for one in answers_in(store, undone=True):
        times = {"since": one.since, "until": one.until if one.kind == "expect" else one.since}
        rows.append(
            vars(one)
            | {name: pd.Timestamp(time, unit="us", tz=UTC) for name, time in times.items()}
            | {name: pd.Timestamp(getattr(one, name)) for name in ("made_at", "undone_at")}
        )
    return typed_frame(rows, _TYPES)


def _add(store: Store, **answer: Any) -> int:
    """The same answer again, as from a task that is retried, adds nothing."""
    number, compared = 0, answer.keys() - ({"until"} if answer["kind"] == "dismiss" else set())

    def propose(ledger: Ledger) -> dict[str, Any] | None:
        nonlocal number
        standing = (one for one in ledger.answers if not one.get("undone_at"))
        same = [one for one in standing if all(one.get(key) == answer[key] for key in compared)]
        number = same[0]["id"] if same else len(ledger.answers) + 1
        new = {"id": number, "made_at": datetime.now(UTC).isoformat(), **answer}
        return None if same else {"event": "answer", "answer": new}

    store.commit(propose)
    return number


def _moment(value: Any, name: str, calendar: Calendar, *, end: bool = False) -> np.datetime64:
    """A bare date is that whole day, by the monitor's clock."""
    time = as_times(parse_time(value, name))
    is_date = ":" not in value if isinstance(value, str) else type(value) is date
    if not is_date:
        return calendar.dated(time)[0]
    return calendar.instants(time + np.timedelta64(int(end), "D"))[0] - np.timedelta64(
        int(end), "us"
    )


def _spelt(columns: Sequence[str] | None, baselines: Sequence[Baseline]) -> list[str] | None:
    """As the references spell them, and a nested one with its parts."""
    if columns is None:
        return None
    known = [name for one in baselines for name in (*one.layout.names, *one.schema.order)]
    chosen = [names.require(name, list(dict.fromkeys(known)), "columns") for name in columns]
    return sorted({*chosen}.union(*(one.schema.named(chosen) for one in baselines)))
