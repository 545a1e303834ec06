"""Finding sinks by name, and getting every report to each of them in order."""

from __future__ import annotations

import inspect
import logging
from collections.abc import Iterable, Mapping
from importlib.metadata import entry_points
from typing import Any

from rks_monitor.delivery.locks import claim
from rks_monitor.errors import InputError, quoted
from rks_monitor.report import Report, Sink
from rks_monitor.store import Entry, Store

_log = logging.getLogger("rks_monitor")


def build(sinks: Iterable[Sink] | Mapping[str, Any] | Sink | None) -> list[Sink]:
    """Sinks as given, or made from a mapping of their names to their options."""
    if isinstance(sinks, Mapping):
        return [_load(name, options or {}) for name, options in sinks.items()]
    single = isinstance(sinks, Sink | str) or not isinstance(sinks, Iterable | None)
    listed: list[Any] = [sinks] if single else list(sinks or ())  # type: ignore[arg-type]
    for sink in listed:
        if isinstance(sink, type) or not isinstance(sink, Sink):
            raise InputError(
                f"A {type(sink).__name__} is not a sink. Pass objects that have a method "
                "`send(report)`, or names with options, as in {'mlflow': {}}."
            )
    return listed


def keyed(sinks: Iterable[Sink]) -> dict[str, Sink]:
    """Each sink under the name of its queue in the store, which is the same in every process."""
    found: dict[str, Sink] = {}
    for position, sink in enumerate(sinks):
        name = getattr(sink, "name", None)
        key = name if name and isinstance(name, str) else type(sink).__name__
        found[f"{key}#{position}" if key in found else key] = sink
    return found


def deliver(store: Store, sinks: Mapping[str, Sink]) -> dict[str, int]:
    """Send each sink its queue up to its first failure, and return how many reports are left."""
    return {key: _drain(store, key, sink) for key, sink in sinks.items()}


def _drain(store: Store, key: str, sink: Sink) -> int:
    damaged: set[str] = set()
    while queue := store.pending(key):
        head = next((entry for entry in queue if entry.report_id not in damaged), None)
        if head is None:
            break
        try:
            if store.is_damaged(head.objects["report"]):  # it must not hold up later alarms
                damaged.add(head.report_id)
                _log.warning(
                    "Sink %r cannot get the report of batch %r: %s is damaged. "
                    "Restore that file from a backup, or prune that report.",
                    *(key, head.batch_id, store.files.where(head.objects["report"]["name"])),
                )
            elif not _send_once(store, key, sink, head):
                break  # whoever holds the head of the queue goes on to the rest
        except Exception as error:
            _log.warning(
                "Sink %r failed (%s: %s). Reports kept for the next check or sync: %d.",
                *(key, type(error).__name__, error, len(queue)),
            )
            break
    return len(queue)


def _send_once(store: Store, key: str, sink: Sink, entry: Entry) -> bool:
    """Send a report, unless another check is sending it now (False) or has just done so."""
    with claim(store.files, key, entry.report_id) as mine:
        if mine and entry.report_id in (waiting.report_id for waiting in store.pending(key)):
            sink.send(Report._from_dict(store.report(entry)))
            store.mark_sent(key, [entry.report_id])
        return mine


def _load(name: str, options: Mapping[str, Any]) -> Sink:
    installed = entry_points(group="rks_monitor.sinks")
    if name not in installed.names:
        raise InputError(
            f"There is no sink {name!r}. Choose from {quoted(sorted(installed.names))}."
        )
    try:
        factory = installed[name].load()
    except ImportError as error:
        raise InputError(f"Sink {name!r} cannot be loaded: {error}. Install it.") from None
    signature = inspect.signature(factory)
    try:
        signature.bind(**options)
    except TypeError as error:
        known = quoted(signature.parameters, 20)
        raise InputError(f"Sink {name!r} {error}. Its options are {known}.") from None
    return factory(**options)
