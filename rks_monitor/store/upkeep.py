"""Checking a store against its checksums, and removing what it no longer needs."""

from __future__ import annotations

import errno
import re
from collections.abc import Collection, Iterator
from dataclasses import asdict, dataclass
from datetime import UTC, datetime, timedelta
from functools import cache
from typing import Any

from rks_monitor.errors import StoreError
from rks_monitor.store import log
from rks_monitor.store.files import Files
from rks_monitor.store.ledger import Entry, Ledger, version_pointers
from rks_monitor.store.objects import Damage, Pointer, checksum, damaged, fault
from rks_monitor.store.queues import QueueName
from rks_monitor.store.store import Store

# An object that no record names may belong to a write that is still going on.
_LONGEST_WRITE = timedelta(days=1)
_OBJECT_NAME = re.compile(r"\w+/(\d{8}T\d{6}Z)-[0-9a-f]{16}(\.json|\.parquet)?")


@dataclass(frozen=True, kw_only=True)
class Verified:
    """How many files were checked, and a sentence on each one that is damaged."""

    n_objects: int
    problems: list[str]

    @property
    def ok(self) -> bool:
        return not self.problems

    def to_dict(self) -> dict[str, Any]:
        return {"ok": self.ok, **asdict(self)}

    def __str__(self) -> str:
        if self.ok:
            return f"All {self.n_objects:,} stored objects match their checksums."
        total = f"{len(self.problems):,} of {self.n_objects:,} stored objects are damaged."
        return "\n".join([*self.problems, total])


@dataclass(frozen=True, kw_only=True)
class Pruned:
    """What was removed, or in a dry run would be.

    Attributes
    ----------
    reports : list of str
        The batch id of each report.
    references : list
        Each version's window and number.
    n_leftovers : int
        Files that killed writers left behind.
    """

    dry_run: bool
    reports: list[str]
    references: list[tuple[str, int]]
    n_leftovers: int
    n_bytes: int

    def to_dict(self) -> dict[str, Any]:
        references = [{"window": window, "version": number} for window, number in self.references]
        return {**asdict(self), "references": references}

    def __str__(self) -> str:
        return (
            f"{'Would remove' if self.dry_run else 'Removed'} {len(self.reports):,} report(s) and "
            f"{len(self.references):,} reference version(s), {self.n_bytes / 1e6:,.1f} MB in all, "
            f"and {self.n_leftovers:,} leftover file(s)."
        )


def verify(store: Store) -> Verified:
    """Read every record and object, and name each one that is not as it was written."""
    files, problems = store.files, []
    try:
        if not log.has_marker(files):
            raise StoreError(f"There is no store at {files.root}. Check its path and name.")
    except Damage as error:
        problems.append(error.args[0])
    indexes = list(filter(None, map(log.INDEX_NAME.fullmatch, files.names("index"))))
    numbers = [re.fullmatch(r"log/(\d{12})\.json", name) for name in files.names("log")]
    n_records = max((int(match[1]) for match in numbers + indexes if match), default=0)
    ledger = _replay(files, n_records, problems)
    for match in indexes:
        data = files.read(match[0])
        if data is not None and checksum(data) != match[2]:
            problems.append(f"{files.where(match[0])} is damaged. Delete it: it only saves time.")
    pointers = list(ledger.pointers())
    faults = {p["name"]: problem for p in pointers if (problem := fault(files.read(p["name"]), p))}
    if faults and not problems:  # another process may have pruned them meanwhile
        with store.ledger() as now:
            faults = {p["name"]: faults[p["name"]] for p in now.pointers() if p["name"] in faults}
    problems += [damaged(files, name, problem).args[0] for name, problem in faults.items()]
    return Verified(n_objects=1 + n_records + len(indexes) + len(pointers), problems=problems)


def _replay(files: Files, n_records: int, problems: list[str]) -> Ledger:
    ledger = Ledger()
    for number in range(1, n_records + 1):
        data = files.read(log.record_name(number))
        try:
            ledger.apply(log.unseal(files, number, data))
        except StoreError as error:
            problems.append(error.args[0])
        except KeyError:  # it builds on a record that is damaged
            if not problems:
                raise
    return ledger


def prune(
    store: Store,
    *,
    before: datetime | None,
    keep_batches: Collection[str] = (),
    keep_versions: Collection[tuple[str, int]] = (),
    sinks: Collection[str] = (),
    dry_run: bool = False,
) -> Pruned:
    """Remove the reports of batches earlier than `before` (None: no reports), and unused versions.

    These stay, unless damaged: the batches in `keep_batches`, and reports that one of `sinks` has
    yet to get. So do `keep_versions`, each window's current version, and every version that a
    remaining report was checked against. Labels go with their batch, or if they are damaged.
    """
    entries: list[Entry] = []
    versions: list[dict[str, Any]] = []
    labels: list[Pointer] = []
    kept_batches = set(keep_batches)

    @cache
    def is_whole(entry: Entry, role: str | None = None) -> bool:
        pointers = (pointer for its, pointer in entry.objects.items() if role in (None, its))
        return not any(map(store.is_damaged, pointers))

    def propose(ledger: Ledger) -> dict[str, Any] | None:
        early = {e.batch_id for e in ledger.latest.values() if before and e.at < before}
        waiting = _awaited(ledger, sinks)
        unsent = {e.batch_id for e in waiting if e.batch_id in early and is_whole(e, "report")}
        kept = early & kept_batches
        standing = (e for window in ledger.windows for e in ledger.latest_in(window).values())
        broken = {e.batch_id for e in standing if e.batch_id in kept and not is_whole(e)}
        old = early - unsent - (kept - broken)
        entries[:] = [entry for entry in ledger.reports.values() if entry.batch_id in old]
        versions[:] = _unused_versions(ledger, old, keep_versions)
        held = {batch: its["pointer"] for batch, its in ledger.labels.items()}
        forgotten = [batch for batch in held if batch in old or store.is_damaged(held[batch])]
        labels[:] = [held[batch] for batch in forgotten]
        if dry_run or not (entries or versions or labels):
            return None
        return {
            "event": "prune",
            "report_ids": [entry.report_id for entry in entries],
            "references": [[record["window"], record["version"]] for record in versions],
            "labels": forgotten,
        }

    leftovers = _leftovers(store)
    try:
        store.commit(propose)  # first, so that nothing visible ever points at a deleted object
    except StoreError as error:
        if getattr(error.__cause__, "errno", None) not in (errno.ENOSPC, errno.EDQUOT):
            raise
        # The record needs room too, and an index only saves time.
        for name in [*leftovers, *filter(log.INDEX_NAME.fullmatch, store.files.names("index"))]:
            store.files.delete(name)
        store.commit(propose)
    pointers: list[Pointer] = [p for entry in entries for p in entry.objects.values()]
    pointers += [p for record in versions for p in version_pointers(record)] + labels
    if not dry_run:
        for name in [pointer["name"] for pointer in pointers] + leftovers:
            store.files.delete(name)
    return Pruned(
        dry_run=dry_run,
        reports=[entry.batch_id for entry in entries],
        references=[(record["window"], record["version"]) for record in versions],
        n_leftovers=len(leftovers),
        n_bytes=sum(pointer["size"] for pointer in pointers),
    )


def _awaited(ledger: Ledger, sinks: Collection[str]) -> Iterator[Entry]:
    """What these sinks have yet to get, at any destination. They will never get a refused one."""
    names = {QueueName.parse(sink).sink for sink in sinks}
    for queue in {*ledger.outbox, *ledger.aside}:
        if QueueName.parse(queue).sink in names:
            refused = {each for each, why in ledger.aside.get(queue, {}).items() if why["final"]}
            yield from (ledger.queued(each) for each in set(ledger.unsent(queue)) - refused)


def _unused_versions(
    ledger: Ledger, old_batches: set[str], kept: Collection[tuple[str, int]]
) -> Iterator[dict[str, Any]]:
    staying = (entry for entry in ledger.reports.values() if entry.batch_id not in old_batches)
    used = {(entry.window, entry.reference_version) for entry in staying} | set(kept)
    for name, window in ledger.windows.items():
        for record in window["versions"].values():
            if record["version"] != window["current"] and (name, record["version"]) not in used:
                yield record


def _leftovers(store: Store) -> list[str]:
    folders = ("references", "reports", "labels", "drafts")
    names = [name for folder in folders for name in store.files.names(folder)]
    with store.ledger() as ledger:
        needed = {pointer["name"] for pointer in ledger.pointers()}
    newest = datetime.now(UTC) - _LONGEST_WRITE
    matches = (_OBJECT_NAME.fullmatch(name) for name in names if name not in needed)
    return [match[0] for match in matches if match and datetime.fromisoformat(match[1]) < newest]
