"""One alert for each incident, raised once and ended once, for a service that pairs the two.

A report's own list of incidents cannot do that: a backfill moves their starts, and ends some
that later batches have overtaken. So each report brings the receiver's open alerts into line with
the incidents of all the batches stored so far.
"""

from __future__ import annotations

from collections.abc import Callable, Container, Sequence
from dataclasses import dataclass

from rks_monitor.checks.incident_records import IncidentRecord, incident_records
from rks_monitor.delivery import RefusedError
from rks_monitor.delivery.dispatch import Dispatch, dispatch_of
from rks_monitor.delivery.told import Told
from rks_monitor.render.addresses import token
from rks_monitor.report import Incident, Notice, Report
from rks_webhook.interest import Interest, lasting_incidents


@dataclass(frozen=True, kw_only=True)
class Pager:
    """`trigger` and `resolve` post an alert's key, or raise."""

    interest: Interest
    trigger: Callable[[str, Incident | IncidentRecord], None]
    resolve: Callable[[str], None]

    def follow(self, report: Report) -> None:
        if (dispatch := dispatch_of(report)) is None:
            self._by_report(report)
            return
        told = Told(dispatch.store.files, dispatch.queue, report.window)
        if report.notify or told.open:
            self._by_store(report, dispatch, told)

    def _by_store(self, report: Report, dispatch: Dispatch, told: Told) -> None:
        records = incident_records(dispatch.store, report.window, dispatch.entries())
        own = [one for one in records if report.notify and _tells(report, dispatch, one)]
        # A backfill may find an incident that is over, while a later one of its kind is open.
        past = {one.key for one in own if not one.is_open}
        paged, refusal = _followed(told.open, records, past).values(), None
        for record in own:
            known = [*told.open, *told.ended]
            is_told = record in paged if record.is_open else any(map(record.has_key, known))
            if not is_told and self.interest.wants(record.column, record.change):
                try:
                    self.trigger(record.key, record)
                except RefusedError as error:  # it must not cost the other incidents their page
                    refusal = error
                else:
                    told.note_raised(record.key)
        lasting = _followed(told.open, records, past)
        for key in [key for key in told.open if key not in lasting]:
            self.resolve(key)
            told.note_ended(key)
        if report.notify and not report.alarm and not own and not isinstance(report, Notice):
            self._by_report(report)
        if refusal is not None:
            raise refusal

    def _by_report(self, report: Report) -> None:
        """For a notice that no stored incident stands behind. Its key is only what it is about."""
        whole = Incident(
            column=report.top_column,
            change="unknown",
            status="new",
            since=report.batch_id,
            summary=report.reason,
        )
        ended = [one for one in report.incidents if one.status == "resolved"]
        raised = (lasting_incidents(report) or [whole]) if report.notify else []
        for one in [*ended, *raised]:
            if self.interest.wants(one.column, one.change):
                key = token(report.window, one.column, one.change)
                if one.status == "resolved":
                    self.resolve(key)
                else:
                    self.trigger(key, one)


def _tells(report: Report, dispatch: Dispatch, record: IncidentRecord) -> bool:
    if record.change == "performance":
        return isinstance(report, Notice) and record.is_open
    return dispatch.entry in record.told_in


def _followed(
    keys: Sequence[str], records: Sequence[IncidentRecord], past: Container[str]
) -> dict[str, IncidentRecord]:
    """The open incident that each key stands for, if there is one.

    It is the one that holds the key's time. If a correction has cleared that batch, it is
    what is left of the same fault.
    """
    unmatched, found = [one for one in records if one.is_open], {}
    for is_exact in (True, False):
        for key in keys:
            alike = (one for one in unmatched if key.startswith(one.fault))
            record = next((one for one in alike if one.has_key(key) or not is_exact), None)
            if record and key not in found and key not in past:
                found[key] = record
                unmatched.remove(record)
    return found
