"""What the store holds of checked batches, read no more often than needed."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from rks_monitor.batches.rows import Rows, past_rows
from rks_monitor.counts.tails import TailCounts
from rks_monitor.faults import Fault, is_stale
from rks_monitor.profiles.period import Period
from rks_monitor.records import Outcome, new_names
from rks_monitor.reference.baseline import Baseline, Version
from rks_monitor.reference.stored import unpack
from rks_monitor.store import Entry, Store
from rks_monitor.tables.source import renamed

_MOST_CACHED_BATCHES = 64


class Piece(NamedTuple):
    """Some of the past's rows: a checked batch, a reference version, or one period of either."""

    origin: Outcome | Version
    start: np.datetime64
    n_rows: int
    faults: tuple[Fault, ...] = ()
    period: Period | None = None


class Archive:
    """The batches in a store, typed and profiled as one baseline has it."""

    def __init__(self, baseline: Baseline, store: Store) -> None:
        self.baseline, self._store = baseline, store
        self._periods: dict[Entry, list[Period]] = {}
        self._rows: dict[Entry, Rows] = {}

    def entry(self, report_id: str) -> Entry | None:
        with self._store.ledger() as ledger:
            return ledger.reports.get(report_id)

    def keep_only(self, pieces: Iterable[Piece]) -> None:
        used = {piece.origin.entry for piece in pieces if isinstance(piece.origin, Outcome)}
        self._periods = {entry: found for entry, found in self._periods.items() if entry in used}

    def periods_of(self, outcome: Outcome) -> list[Period]:
        entry, baseline = outcome.entry, self.baseline
        if is_stale(outcome.faults):
            return []
        if entry not in self._periods:
            extra = self._store.extra(entry)
            periods = unpack(extra, baseline.schema, baseline.settings)
            if periods is None:
                frame, n_rows = self._frame(outcome), entry.summary["n_batch"]
                periods = baseline.sampled_periods(frame, n_rows, entry.at, extra)
            self._periods[entry] = periods
        return [one for one in self._periods[entry] if outcome.start in (None, str(one.start))]

    def tails_of(self, piece: Piece) -> TailCounts | None:
        if isinstance(piece.origin, Version):
            return piece.origin.tails
        stored = (self._store.extra(piece.origin.entry) or {}).get("tails")
        return stored and TailCounts.from_dict(stored)

    def rows_of(self, outcome: Outcome) -> Rows:
        """The sample of its whole batch."""
        rows = self._rows.pop(outcome.entry, None)
        if rows is None:
            rows = past_rows(self._frame(outcome), self.baseline.schema, self.baseline.settings)
        self._rows = dict([*self._rows.items(), (outcome.entry, rows)][-_MOST_CACHED_BATCHES:])
        return rows

    def _frame(self, outcome: Outcome) -> pd.DataFrame:
        frame = self._store.sample(outcome.entry)
        assert frame is not None
        return renamed(frame, new_names(self.baseline.acceptances, outcome.version))
