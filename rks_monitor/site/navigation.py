"""The links of one page. They are relative, so the site works under any prefix or proxy."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from rks_monitor.checks.incident_records import IncidentRecord
from rks_monitor.render import addresses
from rks_monitor.store import Entry

_LONGEST_COLUMN = 600  # bytes; a page cuts any text of over 1,000 characters, addresses too


@dataclass(frozen=True)
class Links:
    """`root` leads from the page to the overview. A link to what the store lacks is None.

    The rest is of the monitor that the page is about, and of its `window` if it has one.
    """

    root: str
    folder: str = ""
    window: str = ""
    entries: Sequence[Entry] = ()
    records: Sequence[IncidentRecord] = ()

    def monitor(self, folder: str = "") -> str:
        return self.root + addresses.monitor(folder or self.folder)

    def report(self, report_id: str, folder: str = "") -> str:
        return self.root + addresses.report(folder or self.folder, report_id)

    def batch(self, batch_id: str) -> str | None:
        report_id = self._report_ids.get(batch_id)
        return None if report_id is None else self.report(report_id)

    def column(self, name: str | None) -> str | None:
        if not name or len(name.encode(errors="surrogatepass")) > _LONGEST_COLUMN:
            return None
        return self.root + addresses.column(self.folder, name)

    def open_incident(self, folder: str, incident: Mapping[str, Any]) -> str:
        """Of an incident as the overview has it."""
        parts = (incident[name] for name in ("window", "column", "since", "change"))
        return self.root + addresses.incident(folder, addresses.incident_name(*parts))

    def incident(self, incident: Mapping[str, Any]) -> str | None:
        """Of an incident as a report or a chart has it. A correction may have removed it."""
        parts = (incident[name] for name in ("column", "since", "change"))
        name = addresses.incident_name(incident.get("window", self.window), *parts)
        record = self.find(name)
        return None if record is None else self.root + addresses.incident(self.folder, name)

    def find(self, name: str) -> IncidentRecord | None:
        """A backfill may have moved the incident's start, and changed what its change is called."""
        subject, _, change = name.partition("-")
        found = self._records.get(subject, [])
        return min(found, key=lambda record: record.change != change, default=None)

    @cached_property
    def _report_ids(self) -> dict[str, str]:
        return {e.batch_id: e.report_id for e in self.entries if e.window == self.window}

    @cached_property
    def _records(self) -> dict[str, list[IncidentRecord]]:
        found: dict[str, list[IncidentRecord]] = {}
        for record in self.records:
            for entry in record.entries:
                name = addresses.incident_name(record.window, record.column, entry.batch_id, "")
                found.setdefault(name.partition("-")[0], []).append(record)
        return found
