"""Which sink gets which queue. A report goes only to the destination that it was queued for."""

from __future__ import annotations

import logging
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import partial

from rks_monitor.delivery.deadline import patiently
from rks_monitor.delivery.draining import drain
from rks_monitor.errors import quoted
from rks_monitor.report import Sink
from rks_monitor.store import Entry, Store
from rks_monitor.store.queues import QueueName

_log = logging.getLogger("rks_monitor")


def keyed(sinks: Iterable[Sink]) -> dict[str, Sink]:
    """Each sink under the name of its queue in the store."""
    return {str(QueueName(name, _destination(sink))): sink for name, sink in _named(sinks).items()}


def deliver(store: Store, sinks: Mapping[str, Sink]) -> dict[str, int]:
    """Send each `keyed` sink its queue up to its first failure, and count what each lacks."""
    if not sinks:
        return {}
    routes = _Routes(store, sinks)
    for own, sink in sinks.items():
        for queue in routes.served[own]:
            if not _catch_up(store, queue, sink, list(sinks.values())):
                break
    return routes.lacking()


def sync(store: Store, sinks: Iterable[Sink], *, force: bool = False) -> dict[str, int]:
    """`deliver`, with all the time that it needs, and a try at each report that arrived in part.

    With `force`, also those that were refused, and those queued for a sink's other destinations.
    What waits for a destination and has no sink at all is then set aside.
    """
    by_queue = keyed(sinks)
    routes = _Routes(store, by_queue, any_destination=force)
    with patiently():
        for own, sink in by_queue.items():
            for queue in routes.served[own]:
                waiting = partial(_unsent, store, queue, refused=force)
                if not drain(store, queue, sink, waiting, sinks=list(by_queue.values())):
                    break
    lacking = routes.lacking()
    for queue in routes.orphans:
        name = QueueName.parse(queue)
        if force and name.destination:
            for entry in _unsent(store, queue):
                store.set_aside(queue, entry.report_id, "the monitor has no such sink", final=True)
        if n_reports := len(_unsent(store, queue)):
            _tell_orphan(name, n_reports)
            if name.destination:  # an Airflow connection may have added the sink
                lacking[name.sink] = lacking.get(name.sink, 0) + n_reports
    for queue in store.queues():
        _tell_refused(store, queue)
    return lacking


class _Routes:
    """The store's queues, sorted by what can be done with them.

    Attributes
    ----------
    served, elsewhere : dict
        For each sink's own queue: the queues that it gets, oldest first, and those of its name
        that are meant for another destination.
    orphans : list
        The queues of sinks that the monitor does not have.
    """

    def __init__(
        self, store: Store, sinks: Mapping[str, Sink], *, any_destination: bool = False
    ) -> None:
        self._store = store
        self._names = dict(zip(sinks, _named(sinks.values()), strict=True))
        self.served = {own: [own] for own in sinks}
        self.elsewhere: dict[str, list[str]] = {own: [] for own in sinks}
        self.orphans: list[str] = []
        for queue in store.queues():
            if queue not in sinks:
                self._place(queue, any_destination)

    def _place(self, queue: str, any_destination: bool) -> None:
        name = QueueName.parse(queue)
        owners = {own: QueueName.parse(own) for own in self.served}
        namesakes = [own for own, its in owners.items() if its.sink == name.sink]
        # Sinks of one kind are numbered by their position, which may have changed.
        kin = [own for own, its in owners.items() if _kind(its) == _kind(name)]
        if name.destination is None:  # queued before sinks told their destinations
            heirs, others = namesakes, []
        else:
            heirs = [own for own in kin if owners[own].destination == name.destination]
            others = namesakes or kin
        if takers := heirs or (others if any_destination else []):
            self.served[takers[0]].insert(-1, queue)
        elif others:
            self.elsewhere[others[0]].append(queue)
        else:
            self.orphans.append(queue)

    def lacking(self) -> dict[str, int]:
        """How many reports each sink has yet to get. Those it cannot get from here are told."""
        counts = {}
        for own, name in self._names.items():
            counts[name] = sum(len(_unsent(self._store, queue)) for queue in self.served[own])
            for queue in self.elsewhere[own]:
                if n_reports := len(_unsent(self._store, queue)):
                    counts[name] += n_reports
                    _log.warning(
                        "%d report(s) wait for %s, but sink %r now leads to %s. Point it there "
                        "and sync, or send them to the new place with `sync --force`.",
                        *(n_reports, QueueName.parse(queue).destination),
                        *(name, QueueName.parse(own).destination),
                    )
        return counts


def _catch_up(store: Store, queue: str, sink: Sink, sinks: list[Sink]) -> bool:
    """Drain a queue. If all of it is taken whole, go on to the reports that arrived in part."""
    aside = store.aside(queue)
    if not drain(store, queue, sink, partial(store.pending, queue), sinks=sinks):
        return False
    if aside and aside == store.aside(queue):
        drain(
            store, queue, sink, partial(_unsent, store, queue), sinks=sinks, only_while_taken=True
        )
    return True


def _unsent(store: Store, queue: str, *, refused: bool = False) -> list[Entry]:
    aside = [each.entry for each in store.aside(queue) if refused or not each.final]
    return store.pending(queue) + aside


def _tell_orphan(name: QueueName, n_reports: int) -> None:
    if name.destination:
        advice = "Add it and sync, or set them aside with `sync --force`."
    else:
        advice = "They go out with a check that has it."
    _log.warning(
        "%d report(s) wait for the sink %s, which this monitor does not have. %s",
        *(n_reports, name, advice),
    )


def _tell_refused(store: Store, queue: str) -> None:
    if refused := [each for each in store.aside(queue) if each.final]:
        _log.warning(
            "Sink %r did not take the report(s) of %s; `sync --force` offers them again. "
            "The last reason: %s",
            QueueName.parse(queue).sink,
            quoted(each.entry.batch_id for each in refused),
            refused[-1].reason,
        )


def _named(sinks: Iterable[Sink]) -> dict[str, Sink]:
    """Each sink under a name that is the same in every process."""
    found: dict[str, Sink] = {}
    for position, sink in enumerate(sinks):
        name = getattr(sink, "name", None)
        key = name if name and isinstance(name, str) else type(sink).__name__
        found[f"{key}#{position}" if key in found else key] = sink
    return found


def _kind(name: QueueName) -> str:
    return re.sub(r"#\d+$", "", name.sink)


def _destination(sink: Sink) -> str | None:
    """What the sink's `queue_destination()` says, if it has that method."""
    with suppress(Exception):  # no sink may break a check; its `send` will tell what is wrong
        return str(sink.queue_destination())  # type: ignore[attr-defined]
    return None
