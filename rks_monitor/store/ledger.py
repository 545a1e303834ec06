"""What a store holds: the state that its log's records add up to."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from itertools import compress
from typing import Any, NamedTuple

import pyarrow as pa

from rks_monitor.store.objects import Pointer, json_bytes

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)


def microseconds(time: datetime) -> int:
    return (time - _EPOCH) // _MICROSECOND


def version_pointers(record: Mapping[str, Any]) -> list[Pointer]:
    return [*record["objects"].values(), *record["rows"]]


class Entry(NamedTuple):
    """A stored report's line in the index. Reading it opens no object.

    `sequence` is the order in which its batch id was first stored, from 0.
    """

    at_microseconds: int
    sequence: int
    batch_id: str
    report_id: str
    window: str
    # The rest stays as JSON text until it is asked for, so that a long history opens quickly.
    text: str

    @property
    def at(self) -> datetime:
        return _EPOCH + self.at_microseconds * _MICROSECOND

    @property
    def summary(self) -> dict[str, Any]:
        return json.loads(self.text)["summary"]

    def may_have(self, key: str) -> bool:
        """False if its summary surely lacks a key. It is far quicker than parsing the summary."""
        return f'"{key}":' in self.text

    @property
    def reference_version(self) -> int:
        return json.loads(self.text)["reference_version"]

    @property
    def objects(self) -> dict[str, Pointer]:
        return json.loads(self.text)["objects"]


@dataclass
class Ledger:
    """Reports, reference versions and undelivered reports, as of one record of the log."""

    reports: dict[str, Entry] = field(default_factory=dict)  # by report id, superseded ones too
    latest: dict[str, Entry] = field(default_factory=dict)  # by batch id
    n_batches: int = 0
    # Each window's "current" and "highest" version numbers, and its "versions".
    windows: dict[str, dict[str, Any]] = field(default_factory=dict)
    outbox: dict[str, list[str]] = field(default_factory=dict)  # report ids by sink
    # By sink and report id, the "reason" that it left the queue unsent, and if that is "final".
    aside: dict[str, dict[str, dict[str, Any]]] = field(default_factory=dict)
    # By batch id, the "pointer" to its late labels and their "summary".
    labels: dict[str, dict[str, Any]] = field(default_factory=dict)
    answers: list[dict[str, Any]] = field(default_factory=list)  # by their ids, from 1
    # By window and batch id, its fault of performance, or None if the model recovered in it.
    performance: dict[str, dict[str, Any]] = field(default_factory=dict)
    # By id. Each is queued as a report is, and has the objects of the report that it is about.
    notices: dict[str, Entry] = field(default_factory=dict)

    def apply(self, record: Mapping[str, Any]) -> None:
        getattr(self, f"_apply_{record['event']}")(record)

    def version(self, window: str, version: int | None = None) -> dict[str, Any] | None:
        """The record of a reference version; by default the current one."""
        held = self.windows.get(window)
        if held is None:
            return None
        return held["versions"].get(str(held["current"] if version is None else version))

    def latest_in(self, window: str | None) -> dict[str, Entry]:
        """`latest`, where a check against another window supersedes nothing."""
        if window is None or len(self.windows) < 2:
            return self.latest
        return {entry.batch_id: entry for entry in self.reports.values() if entry.window == window}

    def last_report_id(self) -> str | None:
        return next(reversed(self.reports), None)  # they are kept in the log's order

    def queued(self, name: str) -> Entry:
        """The report or the notice that a queue has under this id."""
        return self.notices.get(name) or self.reports[name]

    def unsent(self, sink: str) -> list[str]:
        """The ids of the reports that a sink has not taken, queued or set aside."""
        return [*self.outbox.get(sink, []), *self.aside.get(sink, {})]

    def pointers(self) -> Iterator[Pointer]:
        """Every object that the store needs."""
        for window in self.windows.values():
            for record in window["versions"].values():
                yield from version_pointers(record)
        for entry in self.reports.values():
            yield from entry.objects.values()
        yield from (held["pointer"] for held in self.labels.values())

    def _apply_reference(self, record: Mapping[str, Any]) -> None:
        window = self.windows.setdefault(record["window"], {"versions": {}})
        window["versions"][str(record["version"])] = record
        window["current"] = window["highest"] = record["version"]

    def _apply_rollback(self, record: Mapping[str, Any]) -> None:
        self.windows[record["window"]]["current"] = record["version"]

    def _apply_report(self, record: Mapping[str, Any]) -> None:
        rest = {key: record[key] for key in ("summary", "reference_version", "objects")}
        entry = self.reports[record["report_id"]] = Entry(
            microseconds(datetime.fromisoformat(record["at"])),
            record["sequence"],
            record["batch_id"],
            record["report_id"],
            record["window"],
            json_bytes(rest).decode(),
        )
        self.n_batches = max(self.n_batches, record["sequence"] + 1)
        self.latest[entry.batch_id] = entry
        for sink in record["sinks"]:
            self.outbox.setdefault(sink, []).append(entry.report_id)

    def _apply_labels(self, record: Mapping[str, Any]) -> None:
        self.labels.update(record["batches"])

    def _apply_answer(self, record: Mapping[str, Any]) -> None:
        number = record["answer"]["id"]
        self.answers[number - 1 : number] = [record["answer"]]

    def _apply_performance(self, record: Mapping[str, Any]) -> None:
        verdicts = self.performance.setdefault(record["window"], {})
        verdicts.update(record["verdicts"])
        for batch_id in record["cleared"]:
            del verdicts[batch_id]
        if (notice := record["notice"]) and notice["sinks"]:
            about = self.reports[notice["report_id"]]
            text = json_bytes({**json.loads(about.text), "summary": {"notice": notice}}).decode()
            self.notices[notice["id"]] = about._replace(report_id=notice["id"], text=text)
            for sink in notice["sinks"]:
                self.outbox.setdefault(sink, []).append(notice["id"])

    def _apply_sent(self, record: Mapping[str, Any]) -> None:
        self._unqueue(record["sink"], set(record["report_ids"]))
        if "aside" in record:
            reasons = dict.fromkeys(record["report_ids"], record["aside"])
            self.aside.setdefault(record["sink"], {}).update(reasons)

    def _apply_prune(self, record: Mapping[str, Any]) -> None:
        for report_id in record["report_ids"]:
            entry = self.reports.pop(report_id)
            if self.latest.get(entry.batch_id) == entry:
                del self.latest[entry.batch_id]
                self.labels.pop(entry.batch_id, None)
                self.performance.get(entry.window, {}).pop(entry.batch_id, None)
        for batch_id in record.get("labels", ()):
            self.labels.pop(batch_id, None)
        notices = [name for name, one in self.notices.items() if one.batch_id not in self.latest]
        for name in notices:
            del self.notices[name]
        for sink in [*self.outbox, *self.aside]:
            self._unqueue(sink, {*record["report_ids"], *notices})
        for window, version in record["references"]:
            del self.windows[window]["versions"][str(version)]

    def _unqueue(self, sink: str, report_ids: set[str]) -> None:
        if waiting := [each for each in self.outbox.pop(sink, []) if each not in report_ids]:
            self.outbox[sink] = waiting
        aside = self.aside.pop(sink, {})
        if staying := {each: why for each, why in aside.items() if each not in report_ids}:
            self.aside[sink] = staying

    def to_table(self) -> pa.Table:
        """One row a report, with the rest of the state in the table's metadata."""
        entries = list(self.reports.values())
        columns = {name: [entry[i] for entry in entries] for i, name in enumerate(Entry._fields)}
        columns["latest"] = [self.latest.get(entry.batch_id) is entry for entry in entries]
        state = {"n_batches": self.n_batches, "windows": self.windows, "outbox": self.outbox}
        # Apart from "state", where the first release would fail on a key that it does not know.
        parts = {
            "state": state,
            "aside": self.aside,
            "labels": self.labels,
            "answers": self.answers,
            "performance": self.performance,
            "notices": list(self.notices.values()),
        }
        metadata = {name: json_bytes(part) for name, part in parts.items()}
        return pa.table(columns, metadata=metadata)

    @classmethod
    def from_table(cls, table: pa.Table) -> Ledger:
        columns = {name: table[name].to_numpy().tolist() for name in table.column_names}
        entries = list(map(Entry, *(columns[name] for name in Entry._fields)))
        notices = map(Entry._make, json.loads(table.schema.metadata.get(b"notices", b"[]")))
        return cls(
            reports=dict(zip(columns["report_id"], entries, strict=True)),
            latest={entry.batch_id: entry for entry in compress(entries, columns["latest"])},
            aside=json.loads(table.schema.metadata.get(b"aside", b"{}")),
            labels=json.loads(table.schema.metadata.get(b"labels", b"{}")),
            answers=json.loads(table.schema.metadata.get(b"answers", b"[]")),
            performance=json.loads(table.schema.metadata.get(b"performance", b"{}")),
            notices={notice.report_id: notice for notice in notices},
            **json.loads(table.schema.metadata[b"state"]),
        )
