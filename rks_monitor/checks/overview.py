"""How every monitor in a store stands, from its index and its latest few reports."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, dataclass, field, replace
from datetime import UTC, datetime, timedelta
from itertools import pairwise
from typing import Any, Literal, get_args

import numpy as np

from rks_monitor.advisories import timelines
from rks_monitor.alerting.incidents import Run, incidents, open_runs
from rks_monitor.batches.calendar import DAY, SECOND, WEEK, Calendar, Times, as_datetime, as_times
from rks_monitor.checks.listing import drift_rows
from rks_monitor.detectors.volume import is_usually_empty
from rks_monitor.errors import RKSError
from rks_monitor.records import Timeline
from rks_monitor.reference.stored import acceptances, stored_starts
from rks_monitor.store import Entry, Store, list_monitors
from rks_monitor.store.locations import Location

Status = Literal["damaged", "incident", "overdue", "unused", "ok"]  # worst first

_RECENT = 30  # batches of history
_CHARTED = 90  # batches, among which labels and a change of reference are sought
_BODIES = 4  # reports that are opened, for their settings and the times of their checks
_HABIT = np.timedelta64(8 * WEEK, "s")  # of batches that show which days and hours are empty
_OF_THE_LAST = ("checked_at", "reason", "report_id")
_READERS = 8  # a bucket's requests mostly wait


@dataclass(frozen=True, kw_only=True)
class Standing:
    """One monitor, in plain JSON values.

    Attributes
    ----------
    problem : str or None
        Why a damaged monitor could not be read.
    due : str or None
        When the next batch would usually be checked; None until the batches show that.
    overdue_from : str or None
        That, and half the time between two batches.
    overdue_seconds : int
        How long ago it was due, or 0 before `overdue_from`.
    incidents, trends : list
        A trend is among the first only if its owner was told of it.
    distances : dict
        Each column's from the reference, the furthest first.
    performance : dict or None
        Of the latest batch that has labels, or else an estimate.
    reference_changed : dict or None
        The present `version`, and the `batch_id` from which it took another's place.
    """

    name: str
    folder: str
    status: Status
    problem: str | None = None
    last_batch: dict[str, Any] | None = None
    due: str | None = None
    overdue_from: str | None = None
    overdue_seconds: int = 0
    incidents: list[dict[str, Any]] = field(default_factory=list)
    history: list[dict[str, Any]] = field(default_factory=list)
    trends: list[dict[str, Any]] = field(default_factory=list)
    distances: dict[str, float] = field(default_factory=dict)
    performance: dict[str, Any] | None = None
    reference_changed: dict[str, Any] | None = None

    def at(self, now: datetime) -> Standing:
        """As it stands at a time, if its store is unchanged."""
        if not (self.due and self.overdue_from) or now <= datetime.fromisoformat(self.overdue_from):
            return self
        seconds = round((now - datetime.fromisoformat(self.due)).total_seconds())
        status: Status = "incident" if self.incidents else "overdue"
        return replace(self, status=status, overdue_seconds=seconds)


def overview(
    location: Location, now: datetime, storage_options: Mapping[str, Any] | None = None
) -> list[dict[str, Any]]:
    """The `Standing` of each monitor at the time `now`, worst first."""
    with ThreadPoolExecutor(_READERS) as pool:
        # The list gets no name, so that each store's index is freed once it has been read.
        found = pool.map(standing, list_monitors(location, storage_options=storage_options))
        return [asdict(one) for one in worst_first(found, now)]


def worst_first(monitors: Iterable[Standing], now: datetime) -> list[Standing]:
    return sorted((one.at(now) for one in monitors), key=_worst_first)


def _worst_first(one: Standing) -> tuple[int, int, int, int, str]:
    n_alarms = sum(batch["alarm"] for batch in one.history)
    rank = get_args(Status).index(one.status)
    return rank, -len(one.incidents), -one.overdue_seconds, -n_alarms, one.name


def standing(store: Store) -> Standing:
    """Before any batch is overdue."""
    try:
        return _standing(store)
    except Exception as error:  # whatever is wrong with one monitor must not hide the others
        problem = str(error) if isinstance(error, RKSError) else f"{type(error).__name__}: {error}"
        return Standing(name=store.folder, folder=store.folder, status="damaged", problem=problem)


def _standing(store: Store) -> Standing:
    entries = Timeline(store.entries()).stretches()[0].entries
    if not entries:
        return Standing(name=store.folder, folder=store.folder, status="unused")
    # One run can leave several reports of one time, as when it checks against two windows.
    runs = list({entry.at: entry for entry in entries}.values())
    reports = [store.report(entry) for entry in runs[-_BODIES:]]
    last, loud = reports[-1], _open_runs(store)
    still_open = [_listed(run) for run in loud if run.told or run.opening.change != "trend"]
    due, late = None, None
    if rhythm := _Rhythm.of(store, entries, last["settings"]):
        due = rhythm.due(reports)
        late = due + timedelta(seconds=float(rhythm.spacing / SECOND / 2))
    return Standing(
        name=last["monitor"],
        folder=store.folder,
        status="incident" if still_open else "ok",
        last_batch={**_batch(entries[-1]), **{key: last[key] for key in _OF_THE_LAST}},
        due=None if due is None else due.isoformat(timespec="seconds"),
        overdue_from=None if late is None else late.isoformat(timespec="seconds"),
        incidents=still_open,
        history=[_batch(entry) for entry in entries[-_RECENT:]],
        trends=[_listed(run) for run in loud if run.opening.change == "trend"],
        distances=last["details"].get("distances", {}),
        performance=_performance(store),
        reference_changed=_reference_changed(entries),
    )


def _performance(store: Store) -> dict[str, Any] | None:
    rows = [{"batch_id": name, **row} for name, row in drift_rows(store, _CHARTED).items()][::-1]
    known = (row for name in ("value", "estimated") for row in rows if row[name] is not None)
    found = next(known, None)
    return found and {name: found[name] for name in ("batch_id", "metric", "estimated", "value")}


def _reference_changed(entries: Sequence[Entry]) -> dict[str, Any] | None:
    own = [entry for entry in entries[-_CHARTED:] if entry.window == entries[-1].window]
    changes = [b for a, b in pairwise(own) if a.reference_version != b.reference_version]
    if not changes:
        return None
    return {"version": changes[-1].reference_version, "batch_id": changes[-1].batch_id}


def _batch(entry: Entry) -> dict[str, Any]:
    summary = entry.summary
    verdict = {name: summary[name] for name in ("n_batch", "alarm", "notify")}
    return {"batch_id": entry.batch_id, "at": entry.at.isoformat(), **verdict}


def _open_runs(store: Store) -> list[Run]:
    """The newest first, without those that are muted."""
    runs = []
    for window in store.windows():
        for timeline in timelines(store, window):
            runs += open_runs(timeline, acceptances(store, window))
    return incidents([run for run in runs if not run.latest.muted][::-1])[::-1]


def _listed(run: Run) -> dict[str, Any]:
    return run.to_dict() | {"window": run.last.entry.window}


@dataclass(frozen=True, kw_only=True)
class _Rhythm:
    """When a monitor's batches come. `calendar` has a period only if each batch is one.

    `times` are those of its recent batches, in order; `spacing` is the usual time between two.
    """

    calendar: Calendar
    times: Times
    spacing: np.timedelta64

    @classmethod
    def of(
        cls, store: Store, entries: Sequence[Entry], settings: Mapping[str, Any]
    ) -> _Rhythm | None:
        """None for a monitor that has no period and too few batches to show a spacing."""
        calendar = Calendar(settings.get("period"), settings.get("timezone"))
        times = np.array([entry.at_microseconds for entry in entries], dtype="datetime64[us]")
        if calendar.period is not None:
            times = calendar.floor(calendar.dated(times))
        times = np.unique(times)
        steps = np.sort(np.diff(times[-_RECENT:]))
        spacing = steps[(len(steps) - 1) // 2] if len(steps) >= 2 else None
        if calendar.period is not None and (spacing is None or spacing < calendar.length * 3 // 2):
            if times[-1] - times[0] < 2 * WEEK * SECOND:
                earlier = _reference_periods(store, entries[-1].window)
                times = np.union1d(earlier[earlier < times[0]], times)
            spacing = calendar.length
        elif spacing is None:
            return None
        else:
            calendar = Calendar(None, calendar.zone)
        return cls(calendar=calendar, times=times[times >= times[-1] - _HABIT], spacing=spacing)

    def due(self, reports: Sequence[Mapping[str, Any]]) -> datetime:
        """When the batch after these, the latest, would usually be checked."""
        calendar, last = self.calendar, self.times[-1]
        start = self._busy(calendar.following(last) if calendar.period else last + self.spacing)
        delay = self._usual_delay(reports)
        if delay is None:  # a period can be checked once it is over
            due = calendar.following(start) if calendar.period else start
        else:
            due = start + delay
        return as_datetime(self._busy(due))

    def _usual_delay(self, reports: Sequence[Mapping[str, Any]]) -> np.timedelta64 | None:
        """From a batch's time to its check. A backfill, checked all at once, does not show it."""
        ats, checks = (
            as_times(*(datetime.fromisoformat(report[key]).astimezone(UTC) for report in reports))
            for key in ("at", "checked_at")
        )
        if self.calendar.period is not None:
            ats = self.calendar.floor(self.calendar.dated(ats))
        punctual = np.diff(checks) >= self.spacing / 2
        if 2 * punctual.sum() <= len(punctual):
            return None
        delays = np.sort((checks - ats)[1:][punctual])
        return delays[(len(delays) - 1) // 2]

    def _busy(self, time: np.datetime64) -> np.datetime64:
        """This time, or a later one if batches do not come on its weekday or in its hour."""
        if self.spacing > DAY * 3 // 2 * SECOND:
            return time
        is_daily = self.spacing >= DAY * 3 // 4 * SECOND
        unit = Calendar(self.calendar.period or ("1D" if is_daily else "1h"), self.calendar.zone)
        past = list(np.unique(unit.floor(self.times)))
        later = time + unit.length * np.arange(WEEK // unit.seconds)
        return next((one for one in later if not is_usually_empty(one, past, unit)), time)


def _reference_periods(store: Store, window: str) -> Times:
    """Where they begin. They show a young monitor's empty days before its batches can."""
    reference = store.reference(window)
    stored = store.extra(reference) if reference and reference.meta.get("period") else None
    return stored_starts(stored)
