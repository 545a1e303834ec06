"""What each page shows, from a store to its template."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from functools import cache, cached_property
from math import ceil
from typing import Any

from rks_monitor.answers import Answer, answers_in
from rks_monitor.checks.incident_records import IncidentRecord, corrected_records, incident_records
from rks_monitor.checks.listing import answer_to, chart_rows
from rks_monitor.errors import RKSError, StoreError
from rks_monitor.impact.late_labels import Labeller
from rks_monitor.impact.performance import Performance, Tracker
from rks_monitor.reference.baseline import Baseline
from rks_monitor.render import findings, page, performance_chart, timeline
from rks_monitor.settings import MonitorSettings
from rks_monitor.site.answers import answers
from rks_monitor.site.catalogue import Catalogue, NotFoundError, OpenStore
from rks_monitor.site.navigation import Links
from rks_monitor.site.rows import rows_to_look_at
from rks_monitor.store import Entry

_PER_PAGE = timeline.MOST_BATCHES


def overview(catalogue: Catalogue, root: str, now: datetime) -> str:
    return page.fill_overview(list(map(vars, catalogue.standings(now))), now, links=Links(root))


def problem(title: str, message: str, root: str, *, login: str | None = None) -> str:
    values = {"title": title, "message": message, "login": login}
    return page.fill_site("problem.html", links=Links(root), **values)


@dataclass(frozen=True, kw_only=True)
class Leaf:
    """One of `count` pages of batches, from 1. The newest batch is on the first."""

    number: int
    count: int
    entries: Sequence[Entry]

    @classmethod
    def of(cls, entries: Sequence[Entry], number: int) -> Leaf:
        count = max(ceil(len(entries) / _PER_PAGE), 1)
        if not 1 <= number <= count:
            raise NotFoundError(f"There is no page {number:,} of batches.")
        end = len(entries) - (number - 1) * _PER_PAGE
        return cls(number=number, count=count, entries=entries[max(end - _PER_PAGE, 0) : end])


class MonitorPages:
    """The pages of one monitor, for one request."""

    def __init__(self, store: OpenStore, root: str, now: datetime) -> None:
        self._store, self._root, self._now = store, root, now
        self._standing = store.standing().at(now)
        self._windows = list(store.windows())

    def monitor(self, number: int) -> str:
        leaf, past, damage = Leaf.of(self._entries, number), None, self._standing.problem
        last = leaf.entries[-1] if leaf.entries else None
        score_chart = None
        try:
            if last is not None:
                history, report = self._history(last), self._store.report(last)
                past = timeline.timeline(history, report)
                score_chart = performance_chart.chart(history, report)
        except StoreError as error:
            damage = str(error)
        return self._fill(
            "monitor.html",
            last.window if last else "",
            now=self._now,
            damage=damage,
            past=past,
            scores=None,
            score_chart=score_chart,
            leaf=leaf,
            batches=[self._batch(entry) for entry in reversed(leaf.entries)],
            incidents=_listed(self._records),
        )

    def report(self, report_id: str) -> str:
        with self._store.ledger() as ledger:
            stored = list(ledger.reports.values())
        entry = next((one for one in stored if one.report_id == report_id), None)
        if entry is None:
            raise NotFoundError("The monitor has no such report. It may have been pruned.")
        report, history = self._store.report(entry), None
        same = [e for e in stored if (e.batch_id, e.window) == (entry.batch_id, entry.window)]
        if entry == same[-1]:
            with suppress(StoreError):  # another report's damage shows on the monitor's page
                history = self._history(entry)
        standing = [one for one in self._entries if one.window == entry.window]
        others = [one for one in standing if one.batch_id != entry.batch_id]
        return page.fill(
            "page.html",
            report,
            history,
            links=self._links(entry.window),
            monitor=vars(self._standing),
            rows=rows_to_look_at(self._store, entry, report["top_column"]),
            revisions=same,
            previous=max((one for one in others if one < entry), default=None),
            following=min((one for one in others if one > entry), default=None),
        )

    def incident(self, name: str) -> str:
        record = self._links("").find(name)
        if record is None:
            raise NotFoundError("The monitor has no such incident. It may have been pruned.")
        first, last = (self._store.report(record.entries[at]) for at in (0, -1))
        opened = findings.incidents(first, "new")
        own = (
            one
            for one in opened
            if (one["column"], one["change"]) == (record.column, record.change)
        )
        return self._fill(
            "incident.html",
            record.window,
            incident=_listed([record])[0],
            first=first,
            told=self._store.report(record.told_in[0]) if record.told_in else None,
            correction=record.corrected_in and self._store.report(record.corrected_in),
            impact=first.get("impact") or last.get("impact"),
            n_rows=sum(one.summary["n_batch"] for one in record.entries),
            began=next((one.get("began") for one in own), None),
            rows=rows_to_look_at(self._store, record.entries[0], record.column, record.change),
            answers=answers(record, has_windows=len(self._windows) > 1),
            batches=[self._batch(one) for one in reversed(record.entries[-_PER_PAGE:])],
        )

    def column(self, name: str, number: int) -> str:
        leaf = Leaf.of(self._entries, number)
        self._store.read_ahead(leaf.entries)
        records = [record for record in self._records if record.column == name]
        at_fault = {entry for record in records for entry in record.entries}
        batches = [
            self._batch(entry) | self._finding(entry, name) | {"at_fault": entry in at_fault}
            for entry in leaf.entries
        ]
        values = {"name": name, "leaf": leaf, "batches": batches, "incidents": _listed(records)}
        return self._fill("column.html", "", **values)

    def _finding(self, entry: Entry, name: str) -> dict[str, Any]:
        try:
            report = self._store.report(entry)
        except StoreError:
            return {"effect": None, "summary": "The report is damaged."}
        column: Mapping[str, Any] = next(
            (one for one in report["columns"] if one["name"] == name), {}
        )
        breaks = (one["message"] for one in report["schema_changes"] if one["column"] == name)
        summary = next(breaks, column.get("summary", "Not tested."))
        return {"effect": column.get("effect"), "summary": summary}

    @cached_property
    def _entries(self) -> list[Entry]:
        return sorted(e for window in self._windows for e in self._store.entries(window=window))

    @cached_property
    def _records(self) -> list[IncidentRecord]:
        kinds = (incident_records, corrected_records)
        return [
            one for kind in kinds for window in self._windows for one in kind(self._store, window)
        ]

    def _links(self, window: str) -> Links:
        return Links(self._root, self._store.folder, window, self._entries, self._records)

    def _fill(self, template: str, window: str, **values: Any) -> str:
        return page.fill_site(
            template,
            links=self._links(window),
            monitor=vars(self._standing),
            has_windows=len(self._windows) > 1,
            **values,
        )

    def _history(self, last: Entry) -> list[dict[str, Any]]:
        earlier = [one for one in self._entries if one.window == last.window and one <= last]
        self._store.read_ahead(earlier[-_PER_PAGE:])
        return chart_rows(self._store, last, self._performance)

    def _performance(self, entries: Sequence[Entry]) -> list[dict[str, Any]]:
        """Under the settings of the latest check, since a store holds no monitor's file."""
        store = self._store

        @cache
        def tracker(window: str) -> Tracker:
            reference = store.reference(window)
            assert reference is not None
            return Tracker(Baseline(store, reference, settings))

        try:
            settings = MonitorSettings.parse(store.report(self._entries[-1])["settings"])
            return Labeller(store, settings, tracker).performance(entries)
        except RKSError:  # damaged labels, or the settings of a newer version
            return [Performance(**e.summary.get("performance", {}))._asdict() for e in entries]

    def _batch(self, entry: Entry) -> dict[str, Any]:
        place = {name: getattr(entry, name) for name in ("batch_id", "report_id", "window")}
        answer = answer_to(entry, self._answers) if self._answers else None
        return {**entry.summary, **place, "at": entry.at.isoformat(), "answer": answer}

    @cached_property
    def _answers(self) -> list[Answer]:
        return answers_in(self._store)


def _listed(records: Sequence[IncidentRecord]) -> list[Mapping[str, Any]]:
    """The open ones first, and then the latest."""
    return [
        {name: getattr(one, name) for name in ("window", "column", "change", "since", "summary")}
        | {
            "status": one.ended or ("open" if one.is_open else "muted"),
            "until": one.entries[-1].batch_id if one.ended else None,
            "n_batches": len(one.entries),
            "told_in": one.told_in[0] if one.told_in else None,
        }
        for one in sorted(records, key=lambda one: (not one.is_open, -one.start))
    ]
