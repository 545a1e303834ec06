"""Which incidents a webhook wants, and which of a report's are news."""

from __future__ import annotations

import difflib
import logging
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Self

from rks_monitor.checks.incident_records import incident_records
from rks_monitor.delivery.dispatch import dispatch_of
from rks_monitor.errors import InputError, quoted
from rks_monitor.report import Incident, Notice, Report
from rks_monitor.tables import names

CHANGES = (
    *("moved", "spread", "shape", "pile", "gaps", "relation", "joint"),
    *("new_level", "lost_level", "levels", "missing", "type", "absent", "repeats"),
    *("rows", "duplicates", "times", "stale", "rule", "performance", "trend", "overdue"),
)

_log = logging.getLogger("rks_monitor")


@dataclass(frozen=True)
class Interest:
    """An incident is wanted if it passes both lists. None lets every incident pass."""

    columns: tuple[str, ...] | None = None
    changes: tuple[str, ...] | None = None

    @classmethod
    def parse(cls, columns: Any, changes: Any) -> Self:
        interest = cls(_listed(columns, "columns"), _listed(changes, "changes"))
        for change in set(interest.changes or ()) - set(CHANGES):
            close = difflib.get_close_matches(change, CHANGES, n=1)
            advice = f"Did you mean {close[0]!r}?" if close else f"Use {quoted(CHANGES, 30)}."
            raise InputError(f"A webhook's changes cannot hold {quoted([change])}. {advice}")
        return interest

    @property
    def is_narrow(self) -> bool:
        return self != Interest()

    def wants(self, column: str | None, change: str) -> bool:
        if self.changes is not None and change not in self.changes:
            return False
        return self.columns is None or bool(column and names.covered(self.columns, [column]))

    def narrowed(self, report: Report) -> Report:
        """With the wanted incidents alone, and `notify` only if one of them is news."""
        if not self.is_narrow:
            return report
        wanted = [one for one in report.incidents if self.wants(one.column, one.change)]
        notify = report.notify and any(self.wants(*subject) for subject in news_of(report))
        return replace(report, incidents=wanted, notify=notify)

    def warn_of_unknown_columns(self, report: Report, sink: str) -> None:
        """A misspelt name would keep the webhook silent for good."""
        known = [column.name for column in report.columns]
        if self.columns is None or not known or report.alarm:  # a fault may hide a column
            return
        known += filter(None, [report.settings.get(name) for name in ("time_column", "label")])
        if unknown := sorted(set(self.columns) - names.covered(self.columns, known).keys()):
            _log.warning(
                "Sink %r wants the column(s) %s, which monitor %s did not test. "
                "Correct its `columns`.",
                *(sink, quoted(unknown), quoted([report.monitor])),
            )


def news_of(report: Report) -> list[tuple[str | None, str]]:
    """The column and change of each incident that a report's notice is about."""
    lasting = lasting_incidents(report)
    news = []
    if report.settings.get("notify_on") == "incident" and not isinstance(report, Notice):
        if dispatch := dispatch_of(report):  # an ongoing incident is news if its notice waited
            records = incident_records(dispatch.store, report.window, dispatch.entries())
            news = [(one.column, one.change) for one in records if one.told_in == [dispatch.entry]]
            news = [subject for subject in news if subject[1] != "performance"]  # a notice tells
        news = news or [(one.column, one.change) for one in lasting if one.status == "new"]
    subjects = [(one.column, one.change) for one in lasting or report.incidents]
    return news or subjects or [(report.top_column, "unknown")]


def lasting_incidents(report: Report) -> list[Incident]:
    return [one for one in report.incidents if one.status != "resolved"]


def _listed(value: Any, option: str) -> tuple[str, ...] | None:
    if value is None:
        return None
    values = [value] if isinstance(value, str) or not isinstance(value, Iterable) else list(value)
    if isinstance(value, dict) or not values or not all(isinstance(v, str | int) for v in values):
        raise InputError(
            f"A webhook's {option} should be a list of names. Leave it out to get every incident."
        )
    return tuple(map(str, values))
