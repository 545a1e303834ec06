"""Telling sinks once that a monitor is overdue, and once that it no longer is."""

from __future__ import annotations

import logging
from collections.abc import Mapping, Sequence
from typing import Any

from rks_monitor.delivery.locks import claim
from rks_monitor.delivery.routing import keyed
from rks_monitor.delivery.told import Told
from rks_monitor.errors import RKSError, quoted
from rks_monitor.render.addresses import token
from rks_monitor.store.files import Files

_log = logging.getLogger("rks_monitor")


def tell_overdue(files: Files, monitor: Mapping[str, Any], sinks: Sequence[Any]) -> bool:
    """`monitor` is a line of an overview, and `files` its folder. False if a sink failed."""
    is_complete = True
    for queue, sink in keyed(sinks).items():
        try:
            _tell(files, monitor, queue, sink)
        except RKSError as error:
            _log.warning("Sink %r was not told of %s. %s", queue, quoted([monitor["name"]]), error)
            is_complete = False
    return is_complete


def _tell(files: Files, monitor: Mapping[str, Any], queue: str, sink: Any) -> None:
    is_overdue = bool(monitor["overdue_seconds"])
    if is_overdue == bool(Told(files, queue).open):
        return
    with claim(files, queue, "overdue") as mine:
        if not mine:
            return
        told = Told(files, queue)  # as it is now that no one else can change it
        if is_overdue and not told.open:
            key = f"overdue-{token(monitor['last_batch']['at'])}"
            sink.send_overdue(monitor, key, ended=False)
            told.note_raised(key)
        for key in [] if is_overdue else list(told.open):
            sink.send_overdue(monitor, key, ended=True)
            told.note_ended(key)
