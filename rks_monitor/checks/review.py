"""From the labels so far to performance incidents, and a notice of what has changed in them."""

from __future__ import annotations

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from statistics import median
from typing import Any

from rks_monitor.advisories import Verdicts, performance_timeline, stored_verdicts
from rks_monitor.alerting import policy
from rks_monitor.alerting.incidents import open_runs
from rks_monitor.answers import Answer, answers_in
from rks_monitor.detectors import performance
from rks_monitor.detectors.performance import Labelled
from rks_monitor.errors import RKSError
from rks_monitor.impact.late_labels import Labeller
from rks_monitor.records import Timeline
from rks_monitor.reference.stored import digest
from rks_monitor.report import Incident
from rks_monitor.settings import MonitorSettings
from rks_monitor.stats import Z_95
from rks_monitor.store import Entry, Store
from rks_monitor.store.labels import stored_labels, write_verdicts
from rks_monitor.tables import names

_log = logging.getLogger("rks_monitor")

_MOST_JUDGED = 500  # of the latest labelled batches
# A batch waits until it has this much of the share of labels that the batches before it got.
_NEARLY_ALL = 0.8
_HABIT, _FEWEST_OF_A_HABIT = 30, 4  # batches


def review(
    store: Store, labeller: Labeller, settings: MonitorSettings, sinks: Sequence[str]
) -> list[Incident]:
    """Those that are open, or have just ended. A start or an end is queued for `sinks`, once.

    The labels are stored whatever is wrong with earlier ones, so that only warns.
    """
    incidents: list[Incident] = []
    for window in store.windows():
        try:
            while (found := _attempt(store, window, labeller, settings, sinks)) is None:
                pass
            incidents += found
        except RKSError as error:
            _log.warning("The model's performance was not judged. %s", error)
    return incidents


def needed(store: Store, window: str) -> list[Entry]:
    """The batches of an open incident, and the record before them if there is no estimate."""
    entries = store.entries(window=window)
    timeline = performance_timeline(entries, answers_in(store), stored_verdicts(store, window))
    began = min((run.began.entry for run in open_runs(timeline, ())), default=None)
    if began is None:
        return []
    is_estimated = began.summary.get("performance", {}).get("estimated") is not None
    return entries[max(entries.index(began) - performance.RECORD * (not is_estimated), 0) :]


def _attempt(
    store: Store, window: str, labeller: Labeller, settings: MonitorSettings, sinks: Sequence[str]
) -> list[Incident] | None:
    """None if another writer came first."""
    labels, old = stored_labels(store), stored_verdicts(store, window)
    entries, answers = [e for e in store.entries() if e.window == window], answers_in(store)
    before = performance_timeline(entries, answers, old)
    scored = [e for e in entries if e.batch_id in labels or e.may_have("performance")]
    rows = _judged(labeller.evidence(scored[-4 * _MOST_JUDGED :]), answers, settings)
    new = _verdicts(rows, before, store, labeller, settings)
    if len(rows) == _MOST_JUDGED:
        earlier = (e.batch_id for e in before.entries if e < next(iter(rows)))
        new = {**{batch_id: old[batch_id] for batch_id in earlier}, **new}
    incidents = policy.revised(before, performance_timeline(entries, answers, new))
    if new == old:
        return incidents
    notice = None
    if news := [one for one in incidents if one.status != "ongoing"]:
        entry = max(rows or before.entries)
        notice = {
            "id": digest("notice", entry.report_id, repr(store.head())),
            "report_id": entry.report_id,
            "incidents": [one.to_dict() for one in news],
            "performance": rows.get(entry),
            "sinks": list(sinks),
        }
    return incidents if write_verdicts(store, window, labels, old, new, notice) else None


def _judged(
    evidence: Mapping[Entry, dict[str, Any]], answers: Sequence[Answer], settings: MonitorSettings
) -> dict[Entry, dict[str, Any]]:
    """Those of the latest metric, less any that were expected or still wait for many labels."""
    rows = {entry: row for entry, row in evidence.items() if row["value"] is not None}
    metric = next((row["metric"] for row in reversed(rows.values())), None)
    rows = {entry: row for entry, row in rows.items() if row["metric"] == metric}
    shares = [
        row["n_labelled"] / min(entry.summary["n_batch"], settings.max_rows)
        for entry, row in rows.items()
    ]
    expected = [
        answer for answer in answers if answer.columns is None or settings.label in answer.columns
    ]
    judged = {}
    for at, (entry, row) in enumerate(rows.items()):
        habit = shares[max(at - _HABIT, 0) : max(at + 1, _FEWEST_OF_A_HABIT)]
        usual = min(median(habit), 1) if len(habit) >= _FEWEST_OF_A_HABIT else 1
        is_expected = any(answer.expects(entry.at_microseconds) for answer in expected)
        if shares[at] >= _NEARLY_ALL * usual and not is_expected:
            judged[entry] = row
    return dict(list(judged.items())[-_MOST_JUDGED:])


def _verdicts(
    rows: Mapping[Entry, dict[str, Any]],
    before: Timeline,
    store: Store,
    labeller: Labeller,
    settings: MonitorSettings,
) -> Verdicts:
    if not rows or settings.label is None:
        return {}
    last = max(rows)
    versions = store.version_summaries(last.window)
    models = [number for number, summary in versions.items() if not (summary or {}).get("accepted")]
    dismissed = [
        answer.until
        for one in before.after()
        for answer in one.answers
        if answer.kind == "dismiss" and any(map(answer.covers, one.faults))
    ]
    # A dismissal covers the batches that had been checked by then, whenever their labels come.
    ends = {max((e for e in rows if e.at_microseconds <= t), default=None) for t in dismissed}
    batches = [
        Labelled(
            value=row["value"],
            expected=row["estimated"],
            variance=(max(row["high"] - row["value"], row["value"] - row["low"]) / Z_95) ** 2,
            n_rows=row["n_labelled"],
            model=sum(number <= entry.reference_version for number in models),
            is_normal=entry in ends,
        )
        for entry, row in rows.items()
    ]
    found = performance.detect(
        batches,
        label=settings.label,
        metric=rows[last]["metric"],
        alpha=settings.alpha,
        n_reference=labeller.n_reference(last.window),
    )
    is_muted = bool(names.locate([settings.label], settings.mute))
    verdicts: dict[str, Any] = {}
    for at, (entry, anomaly) in enumerate(zip(rows, found, strict=True)):
        if anomaly is not None:
            verdicts[entry.batch_id] = replace(anomaly, muted=is_muted).to_dict()
        elif at and found[at - 1] and not batches[at - 1].is_normal:
            verdicts[entry.batch_id] = None
    return verdicts
