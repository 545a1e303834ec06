"""One monitor's references and reports. Every write is whole or absent, whoever else writes."""

from __future__ import annotations

import json
import os
import threading
from bisect import bisect_left
from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import datetime
from itertools import islice, takewhile
from types import EllipsisType
from typing import Any

import pandas as pd

from rks_monitor.errors import InputError, StoreError, quoted
from rks_monitor.store import objects
from rks_monitor.store.files import Files
from rks_monitor.store.ledger import Entry, Ledger, microseconds
from rks_monitor.store.locations import Location, folder_name, is_folder_name, open_files
from rks_monitor.store.log import Log
from rks_monitor.store.objects import MARKER, Pointer, StoredRows
from rks_monitor.tables.source import Source


class Overtaken(Exception):
    """Another report or version was stored after the one that a writer had taken for the last."""


@dataclass(frozen=True, kw_only=True)
class Reference:
    """One version of a window: all its rows, and the dict that was stored with them."""

    window: str
    version: int
    n_rows: int
    meta: dict[str, Any]
    rows: Source
    objects: dict[str, Pointer]


@dataclass(frozen=True, kw_only=True)
class SetAside:
    """A report that left a sink's queue unsent. If that is `final`, the sink refused it."""

    entry: Entry
    reason: str
    final: bool


def open_store(
    location: Location | None,
    name: str,
    *,
    storage_options: Mapping[str, Any] | None = None,
) -> Store:
    """The store of the monitor `name`, in a folder, at an fsspec URL, or in memory for None.

    Nothing is read or made until it is used.
    """
    return Store(open_files(location, folder_name(name), storage_options or {}))


def list_monitors(
    location: Location,
    *,
    storage_options: Mapping[str, Any] | None = None,
    known: Container[str] = (),
) -> list[Store]:
    """The store of every monitor in a folder or at an fsspec URL, in the order of their folders.

    No file is read, so a damaged monitor raises only when it is used. Folders that are `known`
    to be monitors' are not looked into.
    """
    options = storage_options or {}
    place = open_files("" if location is None else location, "", options)
    children = place.children()
    if not children and not os.path.isdir(place.root):
        raise StoreError(f"There is no store at {place.root}. Check its path or URL.")
    if MARKER in children:
        raise StoreError(f"{place.root} is one monitor's folder. Give the folder that holds it.")
    folders = {n: open_files(location, n, options) for n in children if is_folder_name(n)}
    return [Store(files) for n, files in folders.items() if n in known or _holds_a_monitor(files)]


def _holds_a_monitor(files: Files) -> bool:
    try:
        return not {MARKER, "log"}.isdisjoint(files.children())
    except StoreError as error:  # a folder that cannot be listed may be a monitor's
        return not isinstance(error.__cause__, NotADirectoryError)


class Store:
    """Plain JSON dicts and rows. Every method sees what other processes have written.

    Safe to share between threads. Failures raise `StoreError` and leave the store as it was.
    """

    def __init__(self, files: Files) -> None:
        self.files = files
        self._log = Log(files)
        self._lock = threading.RLock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Store, (self.files,)

    @property
    def folder(self) -> str:
        """The name of the monitor's folder, which is the monitor's own name if that is plain."""
        return os.path.basename(self.files.root)

    @contextmanager
    def ledger(self) -> Iterator[Ledger]:
        """The present state, held still. For this package's own use."""
        with self._lock:
            yield self._log.read()

    def head(self, *, quick: bool = False) -> bytes | None:
        """The log's last record. It changes with every write, whoever makes it.

        `quick` saves a request, and does not notice that the store was replaced.
        """
        with self._lock:
            if not quick or self._log.has_grown():
                self._log.read()
            return self._log.head

    def commit(self, propose: Callable[[Ledger], dict[str, Any] | None]) -> bool:
        """See `Log.commit`. For this package's own use."""
        with self._lock:
            return self._log.commit(propose)

    # References

    def add_reference(
        self,
        window: str,
        rows: Source,
        meta: Mapping[str, Any],
        *,
        extra: Mapping[str, Any] | None = None,
        sample: pd.DataFrame | None = None,
        key: str | None = None,
        summary: Mapping[str, Any] | None = None,
        only_after: int | None = None,
    ) -> int:
        """Stream all the rows in as the window's next version, from 1, and make it current.

        If the current version was stored with the same `key`, this is a retry: nothing is
        added, and that version's number is returned. `extra` and `sample` are read on demand,
        and `summary` goes in the index. Unless the version `only_after` is still the current
        one, nothing is stored, and `Overtaken` is raised.
        """
        version = 0

        def is_retry(ledger: Ledger) -> bool:
            nonlocal version
            current = ledger.version(window)
            if key is None or current is None or current["key"] != key:
                return False
            version = current["version"]
            return True

        def propose(ledger: Ledger) -> dict[str, Any] | None:
            nonlocal version
            version, held = 0, ledger.windows.get(window, {})
            if is_retry(ledger) or only_after not in (None, held.get("current")):
                return None
            version = held.get("highest", 0) + 1
            return {"event": "reference", "window": window, "version": version, **contents}

        texts = _as_json(meta=meta, extra=extra)
        with self.ledger() as ledger:
            if is_retry(ledger):
                return version
        with self.writing(propose) as written:
            n_rows = objects.write_table(self.files, "references", rows, written)
            contents: dict[str, Any] = {"key": key, "n_rows": n_rows, "rows": written.copy()}
            contents["summary"] = summary
            contents["objects"] = self._write_objects("references", texts, sample, written)
        if not version:
            raise Overtaken
        return version

    def reference(self, window: str, version: int | None = None) -> Reference | None:
        """A version, by default the current one; None if there is none. It never changes."""
        with self.ledger() as ledger:
            record = ledger.version(window, version)
        if record is None:
            return None
        return Reference(
            window=window,
            version=record["version"],
            n_rows=record["n_rows"],
            meta=json.loads(objects.read(self.files, record["objects"]["meta"])),
            objects=record["objects"],
            rows=StoredRows(self.files, record["rows"], "the reference"),
        )

    def version_summaries(self, window: str) -> dict[int, dict[str, Any] | None]:
        """Of the versions that have not been pruned; None for one that was stored without."""
        with self.ledger() as ledger:
            records = ledger.windows.get(window, {}).get("versions", {}).values()
            return {record["version"]: record.get("summary") for record in records}

    def is_current(self, reference: Reference) -> bool:
        """By its files and not its number, which a store that is made anew uses again."""
        with self.ledger() as ledger:
            record = ledger.version(reference.window)
        return record is not None and record["objects"] == reference.objects

    def windows(self) -> dict[str, int]:
        """Each window's current version."""
        with self.ledger() as ledger:
            return {name: window["current"] for name, window in ledger.windows.items()}

    def versions(self, window: str) -> list[int]:
        """The window's versions that have not been pruned, oldest first."""
        with self.ledger() as ledger:
            return _versions(ledger, window)

    def rollback(self, window: str, version: int) -> None:
        """Make a stored version current. Raises `InputError` if there is no such version."""

        def propose(ledger: Ledger) -> dict[str, Any] | None:
            record = ledger.version(window, version)
            if record is None:
                known = ", ".join(map(str, _versions(ledger, window)[-10:]))
                raise InputError(
                    f"Window {quoted([window])} has no reference version {version!r}. "
                    + (f"Choose from: {known}." if known else "Set its reference first.")
                )
            if record is ledger.version(window):
                return None
            return {"event": "rollback", "window": window, "version": record["version"]}

        self.commit(propose)

    # Reports

    def add_report(
        self,
        report: Mapping[str, Any],
        *,
        summary: Mapping[str, Any],
        sample: pd.DataFrame | None = None,
        extra: Mapping[str, Any] | None = None,
        keys: Mapping[str, Any] | None = None,
        sinks: Sequence[str] = (),
        only_after: str | EllipsisType | None = ...,
    ) -> Entry:
        """Store a report as the latest of its batch, and queue it for the named sinks.

        `report` has at least report_id, batch_id, at (ISO text with a zone), window and
        reference_version; the store sets its sequence. If the report_id is already stored,
        the first writer's report stays, so use `report(entry)` from here on. `summary` goes in
        the index, so keep it to a few kilobytes; anything larger goes in `extra`, or in `keys`
        if it is what labels find the batch by.

        With `only_after`, a new report is stored only if that is still `last_report_id()`.
        Otherwise nothing is stored, and `Overtaken` is raised.
        """
        named = ("report_id", "batch_id", "at", "window", "reference_version")
        record = {"event": "report", **{key: report[key] for key in named}, "sinks": list(sinks)}
        # What cannot be replayed must never reach the log.
        microseconds(datetime.fromisoformat(report["at"]))
        _require_text(report["batch_id"], report["window"])
        texts = _as_json(report=report, extra=extra, keys=keys)

        def propose(ledger: Ledger) -> dict[str, Any] | None:
            if report["report_id"] in ledger.reports:
                return None
            if only_after is not ... and only_after != ledger.last_report_id():
                return None
            earlier = ledger.latest.get(report["batch_id"])
            sequence = ledger.n_batches if earlier is None else earlier.sequence
            return {**record, "sequence": sequence, "summary": summary, "objects": pointers}

        with self.writing(propose) as written:
            pointers = self._write_objects("reports", texts, sample, written)
        with self.ledger() as ledger:
            if report["report_id"] not in ledger.reports and only_after is not ...:
                raise Overtaken
            return ledger.reports[report["report_id"]]

    def last_report_id(self) -> str | None:
        """The report that was stored most recently, of those that are not pruned."""
        with self.ledger() as ledger:
            return ledger.last_report_id()

    def latest(self, batch_id: str, window: str | None = None) -> Entry | None:
        """The report that stands for this batch, in all windows or in one."""
        with self.ledger() as ledger:
            entry = ledger.latest.get(batch_id)
            if entry is None or window in (None, entry.window):
                return entry
            return ledger.latest_in(window).get(batch_id)

    def entries(
        self, *, window: str | None = None, before: datetime | None = None, last: int | None = None
    ) -> list[Entry]:
        """Each batch's latest report (in `window`), by time and sequence. `before` is strict."""
        with self.ledger() as ledger:
            entries = sorted(ledger.latest_in(window).values())
        if before is not None:
            del entries[bisect_left(entries, (microseconds(before),)) :]
        newest_first = (entry for entry in reversed(entries) if window in (None, entry.window))
        return list(islice(newest_first, last))[::-1]

    def stored_before(self, entry: Entry) -> list[Entry]:
        """The reports of its window that came before it in the log, superseded ones too."""
        with self.ledger() as ledger:
            earlier = takewhile(lambda each: each != entry, ledger.reports.values())
            return [each for each in earlier if each.window == entry.window]

    def report(self, entry: Entry) -> dict[str, Any]:
        """The whole report."""
        report = json.loads(objects.read(self.files, entry.objects["report"]))
        return {**report, "sequence": entry.sequence}

    def is_damaged(self, pointer: Pointer) -> bool:
        """Whether an object is missing or altered. One that is only out of reach raises."""
        return objects.fault(self.files.read(pointer["name"]), pointer) is not None

    def extra(self, entry: Entry | Reference, role: str = "extra") -> dict[str, Any] | None:
        """A dict that was stored beside a report or a reference."""
        pointer = entry.objects.get(role)
        return None if pointer is None else json.loads(objects.read(self.files, pointer))

    def sample(self, entry: Entry | Reference) -> pd.DataFrame | None:
        """The bounded rows that were stored beside a report or a reference."""
        pointer = entry.objects.get("sample")
        return None if pointer is None else StoredRows(self.files, [pointer], "the batch").frame()

    # Sinks

    def queues(self) -> list[str]:
        """The sinks that have reports queued or set aside."""
        with self.ledger() as ledger:
            return list(dict.fromkeys([*ledger.outbox, *ledger.aside]))

    def pending(self, sink: str) -> list[Entry]:
        """The reports that a sink has yet to get, in the order they were queued."""
        with self.ledger() as ledger:
            return [ledger.queued(report_id) for report_id in ledger.outbox.get(sink, [])]

    def aside(self, sink: str) -> list[SetAside]:
        """The reports that were set aside from a sink's queue."""
        with self.ledger() as ledger:
            reasons = ledger.aside.get(sink, {})
            return [SetAside(entry=ledger.queued(each), **why) for each, why in reasons.items()]

    def mark_sent(self, sink: str, report_ids: Iterable[str]) -> None:
        """Take reports off a sink's queue, or from among those set aside."""
        self._unqueue(sink, set(report_ids))

    def set_aside(self, sink: str, report_id: str, reason: str, *, final: bool) -> None:
        """Take a report off a sink's queue unsent, and keep the reason."""
        self._unqueue(sink, {report_id}, aside={"reason": reason, "final": final})

    def _unqueue(self, sink: str, report_ids: set[str], **details: Any) -> None:
        def propose(ledger: Ledger) -> dict[str, Any] | None:
            found = [report_id for report_id in ledger.unsent(sink) if report_id in report_ids]
            record = {"event": "sent", "sink": sink, "report_ids": found, **details}
            return record if found else None

        self.commit(propose)

    @contextmanager
    def writing(
        self, propose: Callable[[Ledger], dict[str, Any] | None]
    ) -> Iterator[list[Pointer]]:
        """Collect objects, then commit. They are removed if they surely stayed invisible.

        For this package's own use.
        """
        written: list[Pointer] = []
        self._log.prepare()
        try:
            yield written
        except Exception:
            self._discard(written)
            raise
        try:
            if not self.commit(propose):
                self._discard(written)
        except StoreError:
            if not self.files.networked:
                with suppress(StoreError), self.ledger() as ledger:
                    if written[0] not in ledger.pointers():
                        self._discard(written)
            raise

    def _write_objects(
        self,
        folder: str,
        texts: dict[str, bytes],
        sample: pd.DataFrame | None,
        written: list[Pointer],
    ) -> dict[str, Pointer]:
        pointers = {}
        for role, text in texts.items():
            pointers[role] = objects.write(self.files, folder, "json", text)
            written.append(pointers[role])
        if sample is not None:
            pointers["sample"] = objects.write_rows(self.files, folder, sample)
            written.append(pointers["sample"])
        return pointers

    def _discard(self, pointers: Iterable[Pointer]) -> None:
        with suppress(StoreError):
            for pointer in pointers:
                self.files.delete(pointer["name"])


def _as_json(**dicts: Mapping[str, Any] | None) -> dict[str, bytes]:
    return {role: objects.json_bytes(value) for role, value in dicts.items() if value is not None}


def _versions(ledger: Ledger, window: str) -> list[int]:
    return sorted(map(int, ledger.windows.get(window, {}).get("versions", ())))


def _require_text(*names: str) -> None:
    for name in names:
        if any("\ud800" <= character <= "\udfff" for character in name):
            raise InputError(f"The name {name!a:.80} is not valid Unicode. Choose another.")
