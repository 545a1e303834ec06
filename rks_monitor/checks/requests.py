"""Which batch a call of `check` means: its id, its time, and whether it was checked before."""

from __future__ import annotations

from datetime import UTC, datetime

from rks_monitor.batches.batch import Batch
from rks_monitor.batches.calendar import as_datetime
from rks_monitor.reference.baseline import Baseline
from rks_monitor.reference.stored import digest
from rks_monitor.store import Entry, Store


def default_id(store: Store, batch: Batch, fingerprint: str, at: datetime | None) -> str:
    """A hash of the data. The same data at another time, such as no rows, is another batch."""
    first = store.latest(fingerprint[:16])
    if at is None and not batch.n_rows and batch.settings.period is not None:
        at = datetime.now(UTC)
    if first is None or at is None or _is_at(first, at, batch):
        return fingerprint[:16]
    when = batch.calendar.start_at(at) if batch.settings.period else at
    return digest(fingerprint, str(when))[:16]


def is_retry(entry: Entry, key: str, at: datetime | None, batch: Batch) -> bool:
    """Whether a stored report answers this request. `at` is the time that the caller gave."""
    if entry.summary["key"] != key:
        return False
    return at is None or batch.settings.period is None or _is_at(entry, at, batch)


def lacks_impact(store: Store, entry: Entry) -> bool:
    """Whether a stored alarm says nothing of the model, as when the model failed."""
    return entry.summary["alarm"] and not store.report(entry).get("impact")


def _is_at(entry: Entry, at: datetime, batch: Batch) -> bool:
    """Whether a stored batch has this time, to the period."""
    if batch.settings.period is None:
        return entry.at == at
    return bool(batch.calendar.start_at(entry.at) == batch.calendar.start_at(at))


def default_time(
    store: Store, batch: Batch, baseline: Baseline, previous: Entry | None
) -> datetime:
    """The batch's own time. One whose times are broken takes the period that was due."""
    own, now = batch.time(), datetime.now(UTC)
    if own is not None or previous is not None:
        return own or previous.at  # type: ignore[union-attr]
    if batch.settings.period is None or not batch.n_rows:
        return now
    last = store.entries(window=baseline.reference.window, last=1)
    starts = [batch.calendar.start_at(entry.at) for entry in last]
    starts += [period.start for period in baseline.latest.periods[-1:]]
    return min(as_datetime(batch.calendar.following(max(starts))), now) if starts else now
