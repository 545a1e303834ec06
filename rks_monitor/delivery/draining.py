"""Sending the reports of one queue to its sink, in order."""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from rks_monitor.delivery.deadline import within_timeout
from rks_monitor.delivery.dispatch import Dispatch, dispatching
from rks_monitor.delivery.endings import with_untold_endings
from rks_monitor.delivery.failures import IncompleteError, RefusedError
from rks_monitor.delivery.locks import claim
from rks_monitor.report import Notice, Sink, stored_report, without_keys
from rks_monitor.store import Entry, Store
from rks_monitor.store.queues import QueueName

_LONGEST_REASON = 1_000

_log = logging.getLogger("rks_monitor")


def drain(
    store: Store,
    queue: str,
    sink: Sink,
    waiting: Callable[[], list[Entry]],
    *,
    sinks: Sequence[Sink],
    only_while_taken: bool = False,
) -> bool:
    """Send each report that is `waiting`, once. False if that stopped short.

    It stops when the sink fails, or with `only_while_taken` also when a report is set aside.
    `sinks` are all that the monitor has.
    """
    name = QueueName.parse(queue).sink
    tried: set[str] = set()
    while entries := [entry for entry in waiting() if entry.report_id not in tried]:
        head = entries[0]
        tried.add(head.report_id)
        try:
            if store.is_damaged(head.objects["report"]):  # it must not hold up later alarms
                _log.warning(
                    "Sink %r cannot get the report of batch %r: %s is damaged. "
                    "Restore that file from a backup, or prune that report.",
                    *(name, head.batch_id, store.files.where(head.objects["report"]["name"])),
                )
                continue
            with claim(store.files, queue, head.report_id) as mine:
                if not mine:
                    return False  # whoever holds the head of the queue goes on to the rest
                if head not in waiting():  # another check has just sent it
                    continue
                with dispatching(Dispatch(store=store, entry=head, queue=queue, sinks=sinks)):
                    is_taken = _send(store, queue, sink, head)
                if only_while_taken and not is_taken:
                    return False
        except Exception as error:
            _log.warning(
                "Sink %r failed (%s: %s). Reports kept for the next check or sync: %d.",
                *(name, type(error).__name__, error, len(entries)),
            )
            return False
    return True


def _send(store: Store, queue: str, sink: Sink, entry: Entry) -> bool:
    report = without_keys(stored_report(store.report(entry)))
    send: Any = sink.send
    if notice := entry.summary.get("notice"):
        report, send = Notice.of(report, notice), getattr(sink, "send_notice", lambda _: None)
    elif getattr(sink, "tells_endings", False):
        report = with_untold_endings(store, entry, report)
    mark_sent = partial(store.mark_sent, queue, [entry.report_id])
    try:
        within_timeout(sink, partial(send, report), if_late=mark_sent)
    except (RefusedError, IncompleteError) as error:
        reason, final = str(error)[:_LONGEST_REASON], isinstance(error, RefusedError)
        store.set_aside(queue, entry.report_id, reason, final=final)
        _log.warning(
            "Sink %r %s the report of batch %r, which is set aside %s: %s",
            QueueName.parse(queue).sink,
            "refused" if final else "took only a part of",
            entry.batch_id,
            "for good" if final else "to be sent again",
            reason,
        )
        return False
    mark_sent()
    return True
