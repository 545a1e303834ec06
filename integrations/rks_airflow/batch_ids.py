"""Keeping the batch ids of the first release, which named every batch by its run's time in UTC.

A run that it checked keeps that id, so that clearing the run adds no second batch.
"""

from __future__ import annotations

from dataclasses import replace
from datetime import UTC, datetime, time

from rks_airflow.jobs import RunBatch
from rks_monitor.readers.opening import open_table
from rks_monitor.settings import MonitorSettings
from rks_monitor.store import Entry, Store
from rks_monitor.tables.sampling import fingerprint, sample
from rks_monitor.tables.source import Source


def as_stored(run: RunBatch, store: Store, table: Source, settings: MonitorSettings) -> RunBatch:
    """The run's batch under the id and the time that it has in the store, or is to have."""
    run_at = datetime.fromisoformat(run.run_at).astimezone(UTC)
    is_midnight = run_at.time() == time()
    old_id = f"{run_at:%Y-%m-%d}" if is_midnight else run_at.isoformat()
    if old_id == run.batch_id:
        return run
    is_own_time = run.at == run.run_at
    if old := store.latest(old_id):
        if run.mapped:
            # Mapped tasks shared the id, so its report is that of the one with these rows.
            is_this_run = _from_release(store, old_id) and _same_rows(store, old, table, settings)
        else:
            # The same id may now be that of another run's partition, or of a local day.
            is_this_run = (is_own_time and not is_midnight) or _from_release(store, old_id)
        if is_this_run:
            return replace(run, batch_id=old_id, at=run.run_at, covers_at=False)
    if (run.partitioned or is_own_time) and _from_release(store, run.batch_id):
        return replace(run, batch_id=run.at)  # the bare date went to the run of midnight in UTC
    return run


def _from_release(store: Store, batch_id: str) -> bool:
    """Whether the first release made a batch's first report. It had no setting `notify_on`."""
    with store.ledger() as ledger:
        entries = (entry for entry in ledger.reports.values() if entry.batch_id == batch_id)
        first = min(entries, key=lambda entry: entry.summary["revision"], default=None)
    return first is not None and "notify_on" not in store.report(first)["settings"]


def _same_rows(store: Store, entry: Entry, table: Source, settings: MonitorSettings) -> bool:
    drawn = sample(table, settings.max_rows, settings, side="batch").frame
    stored, given = (
        fingerprint(open_table(rows, settings, label="the batch"))
        for rows in (store.sample(entry), drawn)
    )
    return stored == given
