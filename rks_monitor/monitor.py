"""A named monitor: references, checks and their history."""

from __future__ import annotations

import logging
import os
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, Self

import pandas as pd

from rks_monitor import render
from rks_monitor.answers import answers_in
from rks_monitor.batches.batch import batch_sample_size
from rks_monitor.batches.calendar import parse_time
from rks_monitor.checks import answering, listing, notes, requests, review
from rks_monitor.checks.backtest import backtest
from rks_monitor.checks.run import Checker, Request
from rks_monitor.config import load_config
from rks_monitor.delivery import sinks as _sinks
from rks_monitor.drill.run import drill
from rks_monitor.errors import InputError, quoted
from rks_monitor.impact import late_labels, waiting_labels
from rks_monitor.impact.models import Model
from rks_monitor.readers.hiding import hidden, secret_notes, with_private_of
from rks_monitor.readers.opening import open_table, options_for
from rks_monitor.readers.predictions import Scored, open_scored
from rks_monitor.reference.accept import accept
from rks_monitor.reference.baseline import Baseline
from rks_monitor.reference.stored import acceptances, digest, sample_size, store_reference
from rks_monitor.report import Incident, Report, Sink, stored_report
from rks_monitor.rules.inspection import inspected
from rks_monitor.settings import MonitorSettings
from rks_monitor.store import Entry, Overtaken, Pruned, Store, Verified, open_store, prune, verify
from rks_monitor.store.exposure import of_new_rows, of_stored_rows
from rks_monitor.tables.sampling import fingerprint, sample
from rks_monitor.tables.schema import Schema
from rks_monitor.tables.source import Source

_log = logging.getLogger("rks_monitor")
_DEFAULT = "default"
_LONGEST_NAME = 1_000


class Monitor:
    """Checks batches against a stored reference, and decides which deserve an alarm.

    Parameters
    ----------
    name : str
        Monitors of different names can share a store.
    store : path or URL, optional
        Where references and reports are kept; by default in memory.
    sinks : sequence of Sink
        Each gets every report, in order. One that fails gets what it missed later.
    storage_options : dict, optional
        Passed to fsspec, for a store behind a URL.
    **settings
        Those of `rks_test`, and ``alpha=0.01``, ``min_effect=0.05``, `time_column`, `period`,
        `timezone`, `segments`, ``persistence=(1, 1)``, ``cooldown=0``, ``notify_on="alarm"``,
        `mute`, `rules`, `rolling`, `season`, `label`, `metric` and ``min_impact=0``.

    Notes
    -----
    Real days differ, so without `time_column` and `period` most of them alarm.

    Examples
    --------
    >>> import numpy as np
    >>> reference, batch = np.random.default_rng(0).normal(size=(2, 200, 3))
    >>> monitor = Monitor("example")
    >>> monitor.set_reference(reference)
    1
    >>> batch[:, 1] += 2.0
    >>> report = monitor.check(batch, batch_id="first")
    >>> report.alarm, report.top_column
    (True, '1')
    """

    _storage: tuple[Any, Any] = None, None  # of a monitor that was saved without it
    _held: list[str] | None = None

    def __init__(
        self,
        name: str,
        *,
        store: str | os.PathLike[str] | None = None,
        sinks: Iterable[Sink] | Mapping[str, Any] = (),
        storage_options: Mapping[str, Any] | None = None,
        **settings: Any,
    ) -> None:
        self.name = _as_name(name, "name")
        self.settings = MonitorSettings.parse(settings)
        self.sinks: list[Sink] = _sinks.build(sinks)
        self._store = open_store(store, self.name, storage_options=storage_options)
        self._storage = store, storage_options
        self._checkers: dict[str, Checker] = {}

    @classmethod
    def from_yaml(cls, path: str | os.PathLike[str], **overrides: Any) -> Self:
        """The monitor that a file describes. A keyword replaces the file's value."""
        return cls(**{**load_config(path, overridden=overrides).arguments(), **overrides})

    def __repr__(self) -> str:
        return f"Monitor({self.name!r})"

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_checkers": {}, "_held": None}

    def set_reference(self, table: Any, *, window: str = _DEFAULT, predictions: Any = None) -> int:
        """Store a new version of a window's reference, and return its number, from 1.

        Old versions stay, for `rollback`. A rolling reference starts afresh from these rows,
        but with `period` the earlier periods still give each column's usual variation.
        `predictions`, one for each row, are monitored as the column "prediction".
        """
        window = _as_name(window, "window")
        source = self._open(table, predictions, "the reference")
        names = source.names if isinstance(source, Scored) else []
        rows = sample(source, sample_size(self.settings), self.settings, side="reference").frame
        for note in [*secret_notes(self.settings), *self._exposure(rows)]:
            _log.warning("%s", note)
        version = store_reference(self._store, window, source, self.settings, names)
        if self.settings.period is not None:
            baseline = self._checker(window).baseline
            n_earlier = len(baseline.earlier_periods) + len(self._store.entries(window=window))
            n_used = min(len(baseline.latest.periods) + n_earlier, baseline.size)
            for note in (*notes.history_notes(n_used, self.settings), *notes.set_aside(baseline)):
                _log.warning("%s", note)
        return version

    def reference(self, window: str | None = None) -> pd.DataFrame:
        """The rows of a window's current version.

        After an `accept` of some columns, these are the rows that the others still have.
        """
        rows = self._checker(window).baseline.last_whole.reference.rows
        return hidden(rows, self.settings, Schema(())).frame()  # it may be older than `private`

    def check(
        self,
        batch: Any,
        *,
        batch_id: str | None = None,
        at: Any = None,
        window: str | None = None,
        predictions: Any = None,
        model: Callable[[Any], Any] | None = None,
    ) -> Report:
        """Test a batch, store the report and send it to the sinks.

        A retry returns the stored report. Other data, other settings or a new reference under
        the same id give a report that supersedes it.

        Parameters
        ----------
        batch_id : str, optional
            By default a hash of the data.
        at : datetime or str, optional
            The batch's time, in UTC unless it names a zone. By default it comes from
            `time_column`, or else is when the id was first seen. With `period`, a batch whose
            own times are far from it is stale, and alarms.
        window : str, optional
            The reference to use; by default "default", or the only one there is.
        model : callable, optional
            From a table to its predictions. An alarm then has an `impact`. It is called only
            for an alarm or a trend, and never stored.
        """
        settings = self.settings
        scoring = None if model is None else Model(model, batch, settings)
        batch_id = None if batch_id is None else _as_name(batch_id, "batch_id")
        at = None if at is None else parse_time(at, "at")
        checker = self._checker(window)
        schema, options = checker.baseline.schema, options_for(batch, *self._storage)
        reading = with_private_of(schema, settings)
        unhidden = open_table(batch, reading, label="the batch", storage_options=options)
        source = self._open(unhidden, predictions, "the batch", schema)
        size, ruled = (
            batch_sample_size(settings),
            inspected(source, unhidden, schema, checker.settings),
        )
        drawn = sample(ruled, size, checker.settings, side="batch", fingerprint=True)
        source.notes += self._exposure(drawn.frame)
        timed = at is not None
        rows = checker.baseline.read(source, timed=timed)
        batch_id = batch_id or requests.default_id(self._store, rows, fingerprint(source), at)
        previous = self._store.latest(batch_id)
        at = at or requests.default_time(self._store, rows, checker.baseline, previous)
        if (older := checker.baseline.as_of(at)) is not checker.baseline:
            checker, rows = Checker(self.name, older, self._store), older.read(source, timed=timed)

        reference, sinks = checker.baseline.reference, _sinks.keyed(self.sinks)
        chosen = settings.model_dump(mode="json", exclude_defaults=True)
        chosen |= {"model": True} if scoring else {}
        key = digest(batch_id, fingerprint(source), chosen, reference.window, reference.version)
        entry = previous and self._store.latest(batch_id, reference.window)
        if entry and not requests.is_retry(entry, key, at if timed else None, rows):
            entry = None
        if entry is None or (scoring and requests.lacks_impact(self._store, entry)):
            request = Request(
                batch_id=batch_id,
                at=at,
                report_id=digest(self.name, key, previous and previous.report_id),
                timed=timed,
                key=key,
                previous=previous,
                sinks=list(sinks),
                model=scoring,
                retried=entry,
            )
            entry = checker.check(rows, request)
        _sinks.deliver(self._store, sinks)
        self._send_performance(claimed := self._labeller().claim([entry]))
        if claimed or entry.summary.get("performance", {}).get("n_labelled"):
            self._review()
        return stored_report(self._store.report(entry))

    def accept(self, batch_id: str, *, columns: Iterable[str] | str | None = None) -> int:
        """Take a checked batch as the new normal, and return the new reference version.

        With `columns`, only their change becomes normal, and other incidents stay open. With
        `period`, the earlier periods still give each column's usual variation.
        """
        entry = self._entry(batch_id)
        chosen = None if columns is None else _as_names(columns, "columns")
        while True:
            with suppress(Overtaken):  # by another accept, on which this one must then build
                return accept(self._store, self._checker(entry.window).baseline, entry, chosen)

    def expect(
        self,
        *,
        since: Any,
        until: Any,
        columns: Iterable[str] | str | None = None,
        reason: str = "",
    ) -> int:
        """Say that unusual data is expected in a span of time, past or future; both ends included.

        Such batches alarm only for breaks, and nothing is learnt from them. Stored reports stay
        as they are. It returns an id for `undo`.
        """
        baselines = [
            self._checker(window).baseline for window in self._store.windows() or [_DEFAULT]
        ]
        chosen = None if columns is None else _as_names(columns, "columns")
        return answering.expect(self._store, baselines, (since, until), chosen, str(reason))

    def dismiss(self, batch_id: str, *, columns: Iterable[str] | str | None = None) -> int:
        """Say that a batch's alarm was false, and return an id for `undo`.

        Its incident ends, and batches like it are ordinary from now on. The old normal stays.
        """
        entry = self._entry(_as_name(batch_id, "batch_id"))
        chosen = None if columns is None else _as_names(columns, "columns")
        return answering.dismiss(self._store, self._checker(entry.window).baseline, entry, chosen)

    def answers(self) -> pd.DataFrame:
        """A row for each `expect` and `dismiss`, with when it was made and perhaps undone."""
        return answering.as_frame(self._store)

    def undo(self, answer_id: int) -> None:
        """Take back an `expect` or a `dismiss`."""
        answering.undo(self._store, answer_id)

    def incidents(self, *, corrected: bool = False) -> pd.DataFrame:
        """A row for each incident, the oldest first.

        `since` and `until` are the ids of its first and last batches; `until` is None while it
        is open. `corrected` adds those that a correction removed, and the columns `corrected`,
        `told_at` and `corrected_at`.
        """
        return listing.incident_frame(self._store, corrected=corrected)

    def add_labels(
        self, table: Any, *, on: str | Iterable[str] | None = None
    ) -> late_labels.LabelsAdded:
        """Join true outcomes, in the column `label`, to checked rows by the key column `on`.

        By default that is `key`, or else the table's only id.
        Labels may come in any order and in parts, and a later one corrects an earlier one. The
        result counts the rows that matched, and those that wait for their batch to be checked.
        If the model does worse than expected, it has the incident, of which the sinks hear once.
        """
        if self.settings.label is None:
            raise InputError("Set `label` to the name of the column of true outcomes.")
        baselines = [self._checker(window).baseline for window in self._store.windows()]
        like = Schema((), watched=tuple(w for one in baselines for w in one.schema.watched))
        if on is None and not (on := next((one.row_key for one in baselines), self.settings.key)):
            raise InputError("Name the column that joins labels to rows, in `on` or in `key`.")
        source = self._open(table, None, "the labels", like)
        added = self._labeller().add(source, _as_names(on, "on"))
        for problem in added.problems():
            _log.warning("%s", problem)
        self._send_performance([e for e in self._store.entries() if e.batch_id in added.batches])
        return replace(added, incidents=self._review())

    def performance(self) -> pd.DataFrame:
        """A row for each batch, in time order: its `estimated` performance, and its real `value`.

        The value, and its 95% interval from `low` to `high`, rest on `n_labelled` stored rows.
        Both need a batch that was checked with its `predictions`.
        """
        return late_labels.as_frame(self._labeller().performance(self._store.entries()))

    def rollback(self, version: int, *, window: str | None = None) -> None:
        """Make an earlier reference version the current one."""
        if version is None:
            raise InputError("`rollback` needs a version's number; `history` shows those in use.")
        self._store.rollback(self._window(window), version)

    def history(self) -> pd.DataFrame:
        """A row for each batch's latest report, in time order."""
        return listing.as_frame(self._store.entries(), answers_in(self._store))

    def report(self, batch_id: str) -> Report:
        """A batch's latest report."""
        return stored_report(self._store.report(self._entry(batch_id)))

    def to_html(
        self, path: str | os.PathLike[str] | None = None, batch_id: str | None = None
    ) -> str:
        """The page of a batch, by default the latest, with the history that led to it."""
        entry = self._entry(batch_id)
        rows = listing.chart_rows(self._store, entry, self._labeller().performance)
        return render.html(self._store.report(entry), rows, path)

    def backtest(
        self,
        table: Any,
        *,
        window: str | None = None,
        progress: Callable[[int, int], object] | None = None,
    ) -> pd.DataFrame:
        """Replay a table period by period, and return its `history`. Nothing is stored or sent.

        The table's first periods serve as the reference if none is stored, or if a rolling
        one would otherwise start from their future. `progress` gets periods done and in all.
        """
        baseline = self._checker(window).baseline if window or self._store.windows() else None
        source = self._open(table, None, "the table", baseline.schema if baseline else None)
        return backtest(self.name, source, baseline, self.settings, progress)

    def drill(
        self,
        table: Any,
        *,
        model: Callable[[Any], Any] | None = None,
        window: str | None = None,
        progress: Callable[[int, int], object] | None = None,
    ) -> pd.DataFrame:
        """Put faults into copies of a table's recent periods. Nothing is stored or sent.

        It gives a row for each `column` and `fault`, the worst miss first: the share of `n_trials`
        that is `found`, with a `model` the share of predictions `changed`, and a `remedy`.
        """
        scoring = None if model is None else Model(model, table, self.settings)
        checker = self._checker(window)
        source = self._open(table, None, "the table", checker.baseline.schema)
        return drill(checker, source, scoring, progress)

    def watch(
        self,
        on_alarm: Any = "warn",
        *,
        min_rows: int = 200,
        on_error: Any = "log",
        argument: Any = None,
        impact: bool = False,
    ) -> Any:
        """Decorate a scoring function, so that its input and its predictions are checked.

        With `impact`, an alarm calls the function again on other rows, as the `model` of `check`.
        """
        from rks_monitor.watch import watch

        return watch(
            self, on_alarm, min_rows=min_rows, on_error=on_error, argument=argument, impact=impact
        )

    def sync(self, *, force: bool = False) -> dict[str, int]:
        """Send the sinks what they missed, and return how many reports each still lacks.

        It waits as long as a slow server needs. `force` also sends the reports that a sink
        refused, and those that were queued for another address of it.
        """
        return _sinks.sync(self._store, self.sinks, force=force)

    def verify(self) -> Verified:
        """Check every stored object against its checksum."""
        return verify(self._store)

    def prune(self, *, before: Any = None, dry_run: bool = False) -> Pruned:
        """Remove unused reference versions, and the reports of batches earlier than `before`.

        What the next check or an open incident needs stays, and so does whatever a sink has yet
        to get.
        """
        needed: list[Entry] = []
        origins: list[tuple[str, int]] = []
        for window in self._store.windows():
            accepted = acceptances(self._store, window)
            if self.settings.period or self.settings.rolling or any(a.partial for a in accepted):
                origins += [(window, one.parent) for one in accepted]
            needed += [*self._checker(window).needed(), *review.needed(self._store, window)]
        if before is not None and not dry_run:
            waiting_labels.forget(self._store, parse_time(before, "before"))
        return prune(
            self._store,
            before=None if before is None else parse_time(before, "before"),
            keep_batches={entry.batch_id for entry in needed},
            keep_versions=origins,
            sinks=list(_sinks.keyed(self.sinks)),
            dry_run=dry_run,
        )

    def _send_performance(self, entries: list[Entry]) -> None:
        if entries:
            rows = self._labeller().performance(entries)
            _sinks.send_performance(self.sinks, self.name, entries, rows)

    def _review(self) -> list[Incident]:
        sinks = {q: sink for q, sink in _sinks.keyed(self.sinks).items() if _sinks.hears(sink)}
        incidents = review.review(self._store, self._labeller(), self.settings, list(sinks))
        if any(map(self._store.pending, sinks)):
            _sinks.deliver(self._store, sinks)
        return incidents

    def _labeller(self) -> late_labels.Labeller:
        return late_labels.Labeller(self._store, self.settings, lambda w: self._checker(w).tracker)

    def _open(self, table: Any, predictions: Any, label: str, like: Schema | None = None) -> Source:
        options = options_for(table, *self._storage)
        return open_scored(
            table, predictions, self.settings, label, like=like, storage_options=options
        )

    def _exposure(self, rows: pd.DataFrame) -> list[str]:
        """Notes on the personal values in the store, and in these rows that it is to get."""
        if self._storage[0] is None:
            return []
        if self._held is None or self._held:  # a clean store stays clean
            self._held = of_stored_rows(self._store, self.settings)
        return [*self._held, *of_new_rows(rows, self.settings)]

    def _window(self, window: str | None) -> str:
        """The name of a window that has a reference."""
        windows = self._store.windows()
        if window is None:
            window = next(iter(windows)) if len(windows) == 1 else _DEFAULT
        window = _as_name(window, "window")
        if window not in windows:
            others = f", or choose from {quoted(windows)}" if windows else ""
            raise InputError(
                f"Monitor {quoted([self.name])} has no reference in window {quoted([window])}. "
                f"Store one with `set_reference` or `rks-monitor reference`{others}."
            )
        return window

    def _checker(self, window: str | None) -> Checker:
        window = self._window(window)
        checker = self._checkers.get(window)
        if checker and self._store.is_current(checker.baseline.reference):
            return checker
        reference = self._store.reference(window)
        assert reference is not None
        baseline = Baseline(self._store, reference, self.settings)
        checker = self._checkers[window] = Checker(self.name, baseline, self._store)
        return checker

    def _entry(self, batch_id: str | None) -> Entry:
        if batch_id is not None and (entry := self._store.latest(_as_name(batch_id, "batch_id"))):
            return entry
        latest = self._store.entries(last=5)[::-1]
        if batch_id is None and latest:
            return latest[0]
        wanted = "" if batch_id is None else f" of batch {quoted([batch_id])}"
        ids = quoted(entry.batch_id for entry in latest)
        advice = f"The latest batches are {ids}." if latest else "Check a batch first."
        raise InputError(f"Monitor {quoted([self.name])} has no report{wanted}. {advice}")


def _as_names(value: Any, argument: str) -> list[str]:
    single = isinstance(value, str) or not isinstance(value, Iterable)
    names = [str(name) for name in ([value] if single else value)]
    if not names:
        raise InputError(f"`{argument}` is empty. Name at least one column.")
    return names


def _as_name(value: object, what: str) -> str:
    """Users' text as it is; a number or a date as it prints."""
    text = "" if value is None else str(value)
    if not text.strip() or len(text) > _LONGEST_NAME:
        raise InputError(f"`{what}` should be text of 1 to {_LONGEST_NAME:,} characters.")
    return text


def store_of(monitor: Monitor) -> Store:
    """For this package's own use. A store is not part of the public interface."""
    return monitor._store


def source_of(monitor: Monitor, batch: Any, window: str | None) -> Source:
    """For this package's own use: a batch as `check` sees it, to be read more than once."""
    return monitor._open(batch, None, "the batch", monitor._checker(window).baseline.schema)
