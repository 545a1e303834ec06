"""Taking a checked batch, or some of its columns, as the new normal."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from rks_monitor.advisories import trend_outcome
from rks_monitor.batches.calendar import as_datetime
from rks_monitor.batches.rows import read_times
from rks_monitor.errors import InputError, quoted
from rks_monitor.faults import Subject
from rks_monitor.records import Acceptance, Outcome, new_names, outcomes
from rks_monitor.reference import stored
from rks_monitor.reference.archive import Archive
from rks_monitor.reference.baseline import Baseline, with_columns_of
from rks_monitor.store import Entry, Store
from rks_monitor.tables import names
from rks_monitor.tables.source import FrameSource, renamed


def accept(store: Store, baseline: Baseline, entry: Entry, columns: Sequence[str] | None) -> int:
    """Store the batch's rows as a new version, which builds on the present one.

    Of several periods it takes the last, or the last with a fault if any has one. It raises
    `Overtaken` if the baseline's version is no longer the present one.
    """
    outcome = max(outcomes(entry), key=lambda one: (one.flagged, one.time))
    settings, frame, report = baseline.settings, store.sample(entry), store.report(entry)
    if frame is None or not len(frame):
        raise InputError(f"Batch {quoted([entry.batch_id])} has no rows, so it cannot be accepted.")
    frame = renamed(frame, new_names(baseline.acceptances, outcome.version))
    if outcome.start is not None:
        inside = baseline.calendar.starts(read_times(frame, settings)) == np.datetime64(
            outcome.start
        )
        frame = frame[inside].reset_index(drop=True) if inside.any() else frame
    changed = [change["column"] for change in report["schema_changes"]]
    # A batch may lack a muted column. That is no fault, so there is nothing to accept.
    lacking = baseline.muted & {
        change["column"] for change in report["schema_changes"] if change["change"] == "missing"
    }
    changed = [name for name in changed if name not in lacking]
    if columns is None:
        learnable = (f for f in outcome.faults if f.topic not in ("times", "rule"))
        faults = (f for f in learnable if f.column not in lacking)
        moved = [Subject.of(fault) for fault in [*faults] or trend_outcome(entry).faults]
        # A report of the first release lists what moved, and its index only the first of them.
        subjects = [*moved, *map(Subject, [*report["details"].get("moved", ()), *changed])]
    else:
        subjects = [Subject(name) for name in _chosen(columns, frame, baseline, outcome)]
    chosen = {subject.column for subject in subjects}

    schema = baseline.schema
    if chosen & set(changed) or chosen - {None, *schema.order, *baseline.layout.names}:
        try:
            own = stored.infer(frame, outcome.n_rows, settings, baseline.predictions)
            own = with_columns_of(own, schema, lacking)
            schema = own if columns is None else with_columns_of(schema, own, chosen)
            stored.require_named_columns(schema, settings)
        except InputError as error:
            raise InputError(
                f"Batch {quoted([entry.batch_id])} cannot be accepted. {error} If a column that a "
                "setting names is renamed or gone for good, change that setting, and then call "
                "`set_reference` with rows of the new kind."
            ) from error
        subjects += [Subject(s.name) for s in schema.columns if s.name not in baseline.layout.names]
    periods = []
    if settings.period is not None:
        renewed = Baseline(store, baseline.reference, settings, schema, outcome.offset)
        periods = Archive(renewed, store).periods_of(outcome)
    renames = {f.column: f.renamed_to for f in outcome.faults if f.column and f.renamed_to}
    accepted = Acceptance(
        parent=baseline.reference.version,
        at=as_datetime(np.datetime64(outcome.time, "us")),
        n_rows=outcome.n_rows,
        subjects=tuple(dict.fromkeys(subjects)),
        partial=columns is not None,
        start=str(periods[0].start) if periods else None,
        renamed={old: new for old, new in renames.items() if old in chosen},
    )
    summary = {"accepted": accepted.to_dict()}
    return store.add_reference(
        entry.window,
        FrameSource(frame, "the batch"),
        stored.describe_version(schema, settings, baseline.predictions) | summary,
        extra=stored.pack(periods, schema, settings) if periods else None,
        key=stored.digest("accept", entry.report_id, *sorted(columns or ())),
        summary=summary,
        only_after=baseline.reference.version,
    )


def _chosen(
    columns: Sequence[str], frame: pd.DataFrame, baseline: Baseline, outcome: Outcome
) -> list[str]:
    """The columns as the tables spell them. A renamed one brings its other name."""
    known = list(dict.fromkeys([*baseline.layout.names, *baseline.schema.order, *frame.columns]))
    chosen = [names.require(name, known, "columns") for name in columns]
    chosen += baseline.schema.named([name for name in chosen if name in baseline.schema.order])
    for fault in outcome.faults:
        pair = [name for name in (fault.column, fault.renamed_to) if name is not None]
        if set(pair) & set(chosen):
            chosen += pair
    return list(dict.fromkeys(chosen))
