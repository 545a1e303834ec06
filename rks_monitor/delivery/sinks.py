"""What a monitor does with its sinks: building them by name, and getting reports to them."""

from __future__ import annotations

import inspect
import logging
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from importlib.metadata import entry_points
from typing import Any

from rks_monitor.delivery.deadline import within_timeout
from rks_monitor.delivery.routing import deliver, keyed, sync
from rks_monitor.errors import InputError, quoted
from rks_monitor.report import Sink
from rks_monitor.store import Entry

__all__ = ["build", "deliver", "hears", "keyed", "send_performance", "sync"]

_log = logging.getLogger("rks_monitor")


def build(sinks: Iterable[Sink] | Mapping[str, Any] | Sink | None) -> list[Sink]:
    """Sinks as given, or made from a mapping of their names to options or lists of options."""
    if isinstance(sinks, Mapping):
        return [
            _load(name, one or {})
            for name, options in sinks.items()
            for one in (options if isinstance(options, list | tuple) else [options])
        ]
    single = isinstance(sinks, Sink | str) or not isinstance(sinks, Iterable | None)
    listed: list[Any] = [sinks] if single else list(sinks or ())  # type: ignore[arg-type]
    for sink in listed:
        if isinstance(sink, type) or not isinstance(sink, Sink):
            raise InputError(
                f"A {type(sink).__name__} is not a sink. Pass objects that have a method "
                "`send(report)`, or names with options, as in {'mlflow': {}}."
            )
    return listed


def hears(sink: Sink) -> bool:
    """Whether it has asked for notices of performance incidents."""
    return hasattr(sink, "send_notice")


def send_performance(
    sinks: Sequence[Sink], monitor: str, entries: Sequence[Entry], rows: Sequence[dict[str, Any]]
) -> None:
    """Tell the sinks that have a `send_performance` how these batches have turned out."""
    batches = [
        {**row, "sequence": entry.sequence, "window": entry.window, "report_id": entry.report_id}
        for entry, row in zip(entries, rows, strict=True)
    ]
    for sink in sinks:
        try:
            if hasattr(sink, "send_performance"):
                within_timeout(sink, partial(sink.send_performance, monitor, batches))
        except Exception as error:
            _log.warning(
                "The labels are stored, but %s did not get the performance (%s). "
                "Add them again to retry.",
                type(sink).__name__,
                type(error).__name__,
            )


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
