"""Taking a checked batch as the new normal."""

from __future__ import annotations

from dataclasses import replace

from rks_monitor.errors import InputError, quoted
from rks_monitor.periods.calendar import Period
from rks_monitor.references.baseline import (
    Accepted,
    Baseline,
    describe_version,
    digest,
    infer,
    pack,
)
from rks_monitor.references.past import Archive
from rks_monitor.store import Entry, Store
from rks_monitor.tables.source import FrameSource


def accept(store: Store, baseline: Baseline, entry: Entry) -> int:
    """Store the batch's rows as a new version, with the past periods that calibrate it."""
    settings = baseline.settings
    frame, report = store.sample(entry), store.report(entry)
    if frame is None or not len(frame):
        raise InputError(f"Batch {quoted([entry.batch_id])} has no rows, so it cannot be accepted.")
    if report["schema_changes"]:
        baseline = baseline.with_schema(infer(frame, settings, baseline.predictions))
    changed = [change["column"] for change in report["schema_changes"]]
    renewed = tuple(dict.fromkeys([*baseline.renewed, *report["details"]["moved"], *changed]))
    era = baseline.era + 1
    accepted = Accepted(baseline.reference.version, entry.at, report["n_batch"], era, renewed)

    extra = None
    if settings.period is not None:
        archive = Archive(baseline.cut_at(entry.summary.get("offset", 0)), store)
        own = [replace(period, alarmed=False, era=era) for period in archive.read_periods(entry)]
        extra = pack([*_before(own, entry, archive), *own], baseline.schema, settings)
    meta = describe_version(baseline.schema, settings, baseline.predictions)
    return store.add_reference(
        entry.window,
        FrameSource(frame, "the batch"),
        {**meta, "accepted": accepted.to_dict()},
        extra=extra,
        key=digest("accept", entry.report_id),
    )


def _before(own: list[Period], entry: Entry, archive: Archive) -> list[Period]:
    starts = {period.start for period in own}
    periods = archive.baseline.periods
    if archive.settings.rolling is not None and own:
        entries = archive.earlier(entry.batch_id, entry.at)
        periods = archive.rolling_periods(entries, own[0].start)[0] or periods
    return [period for period in periods if period.start not in starts]
