"""What a sink may ask about the report that it is being sent, beyond the report itself."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from rks_monitor.report import Notice, Report, Sink
from rks_monitor.store import Entry, Store


@dataclass(frozen=True, kw_only=True)
class Dispatch:
    """One stored report on its way through `queue`. `sinks` are all that the monitor has."""

    store: Store
    entry: Entry
    queue: str
    sinks: Sequence[Sink]

    def entries(self) -> list[Entry]:
        """The batches of its window as they stood when it was stored, in time order.

        So a queue that was held up tells the same story as one that was not. A report that was
        set aside comes out of turn, and is seen with the batches as they stand now. So is a notice.
        """
        if "notice" in self.entry.summary or self.entry not in self.store.pending(self.queue):
            return self.store.entries(window=self.entry.window)
        stored = [*self.store.stored_before(self.entry), self.entry]
        return sorted({entry.batch_id: entry for entry in stored}.values())


_current: ContextVar[Dispatch | None] = ContextVar("dispatch", default=None)


@contextmanager
def dispatching(dispatch: Dispatch) -> Iterator[None]:
    token = _current.set(dispatch)
    try:
        yield
    finally:
        _current.reset(token)


def dispatch_of(report: Report) -> Dispatch | None:
    """None if a sink's `send` was called by hand."""
    dispatch = _current.get()
    return dispatch if dispatch and dispatch.entry.report_id == queued_as(report) else None


def queued_as(report: Report) -> str:
    return report.notice_id if isinstance(report, Notice) else report.report_id
