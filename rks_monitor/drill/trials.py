"""Each fault in each column of a few periods, judged as a check would judge it."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rks_monitor.checks.run import Checker
from rks_monitor.detectors.history import AmongPeriods
from rks_monitor.drill.faults import FAULTS, with_fault
from rks_monitor.drill.scoring import Rescorer
from rks_monitor.faults import FaultKey
from rks_monitor.impact.performance import prediction_names
from rks_monitor.reference.baseline import Baseline
from rks_monitor.stats import Stream
from rks_monitor.tables import names
from rks_monitor.tables.hashing import hash_text
from rks_monitor.tables.source import FrameSource


class Specimen(NamedTuple):
    """A sample of one real period of `n_rows`, and what a check finds in it as it is."""

    frame: pd.DataFrame
    n_rows: int
    at: datetime
    faults: frozenset[FaultKey] = frozenset()
    p_value: float = 1.0


class Rehearsal(NamedTuple):
    """`faults` are those that are not muted, and `p_value` is among past periods."""

    alarm: bool
    faults: frozenset[FaultKey]
    p_value: float


class Trial(NamedTuple):
    """`rows` has the faulty column alone. A trial is `flagged` even if persistence spared it."""

    found: bool
    flagged: bool
    p_value: float
    p_untouched: float
    changed: float
    rows: pd.DataFrame


def judged(checker: Checker, specimen: Specimen, frame: pd.DataFrame) -> Rehearsal:
    """`frame` is the specimen's rows, perhaps with a fault."""
    batch = checker.baseline.read(FrameSource(frame.reset_index(drop=True), "the batch"))
    batch = replace(batch, n_rows=round(len(frame) * specimen.n_rows / len(specimen.frame)))
    decision, found = checker.rehearse(batch, specimen.at)
    p_value = 1.0
    if found.leading.is_calibrated:
        attribution = found.leading.shared(AmongPeriods).attribution
        p_value = float(attribution.p_value(attribution.score))
    return Rehearsal(decision.alarm, frozenset(one.key for one in decision.anomalies), p_value)


class Drill:
    def __init__(
        self, checker: Checker, specimens: Sequence[Specimen], rescorer: Rescorer | None
    ) -> None:
        self._checker, self._specimens, self._rescorer = checker, specimens, rescorer
        self.kinds = _kinds(checker.baseline, specimens[0].frame)

    def plan(self) -> list[tuple[str | None, str]]:
        """Each column with each fault that suits it, and then the faults of the whole table."""
        in_columns = [
            (column, fault)
            for column, kind in self.kinds.items()
            for fault, its in FAULTS.items()
            if its.n_columns and kind in its.suits
        ]
        return [*in_columns, *((None, fault) for fault, its in FAULTS.items() if not its.n_columns)]

    def trials(self, column: str | None, fault: str, done: Callable[[], Any]) -> Iterator[Trial]:
        """A period that the fault leaves as it was, such as zeros times 100, is no trial."""
        seed = self._checker.settings.seed
        for number, specimen in enumerate(self._specimens):
            rng = Stream.DRILL.generator(seed, number, hash_text(repr((column, fault))))
            rows = self._faulty(specimen.frame, column, fault, rng)
            if rows is not None:
                changed = np.nan
                if self._rescorer is not None:
                    rows, changed = self._rescorer.after(number, rows, column)
                finding = judged(self._checker, specimen, rows)
                flagged = bool(finding.faults - specimen.faults)
                kept = rows if column is None else rows[[column]]
                p_values = finding.p_value, specimen.p_value
                yield Trial(finding.alarm and flagged, flagged, *p_values, changed, kept)
            done()

    def _faulty(
        self, frame: pd.DataFrame, column: str | None, fault: str, rng: np.random.Generator
    ) -> pd.DataFrame | None:
        columns = [] if column is None else [column]
        if FAULTS[fault].n_columns == 2:
            others = [n for n, kind in self.kinds.items() if kind == "numeric" and n != column]
            columns += rng.permutation(others)[:1].tolist()
        if len(columns) < FAULTS[fault].n_columns or frame[columns].isna().all().any():
            return None
        plain = frame.astype({name: _plain_type(frame[name]) for name in columns})
        rows = with_fault(plain, fault, columns, rng)
        if len(rows) == len(frame) and all(_same(plain[name], rows[name]) for name in columns):
            return None
        return rows


def _kinds(baseline: Baseline, frame: pd.DataFrame) -> dict[str, str]:
    """Of the inputs that the table has as columns. Numbers that are text take text's faults."""
    outputs = prediction_names(frame, baseline.predictions)
    specs = [spec for spec in baseline.schema.columns if spec.name not in outputs]
    spelt = names.locate([spec.name for spec in specs], frame.columns)
    kinds: dict[str, str] = {}
    for spec in (spec for spec in specs if spec.name in spelt and spec.kind != "vector"):
        is_text = spec.kind == "numeric" and frame[spelt[spec.name]].dtype.kind not in "iuf"
        kinds[spelt[spec.name]] = "text" if is_text else spec.kind
    return kinds


def _plain_type(cells: pd.Series) -> Any:
    """One that can take the fault's values, as a file's reader would choose it."""
    dtype = cells.dtype
    if dtype.kind in "iuf":
        return dtype if dtype in (np.dtype(np.int64), np.dtype(np.float32)) else float
    return object if dtype.kind == "b" or isinstance(dtype, pd.CategoricalDtype) else dtype


def _same(one: pd.Series, other: pd.Series) -> bool:
    before, after = one.to_numpy(object, na_value=None), other.to_numpy(object, na_value=None)
    return bool((before == after).all())
