"""From a predicate to its `Place` in one batch: its SQL, its size, its rows and its start."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from rks_monitor.batches.batch import Batch
from rks_monitor.batches.calendar import SECOND, as_datetime
from rks_monitor.slices import wording
from rks_monitor.slices.absences import Absence
from rks_monitor.slices.places import Extent, Place
from rks_monitor.slices.predicates import Condition, Predicate, read_for, rows_where
from rks_monitor.slices.slicers import slicers_of
from rks_monitor.slices.sql import as_sql
from rks_monitor.stats import Indices, Mask
from rks_monitor.tables import names
from rks_monitor.tables.arrow import float_text
from rks_monitor.tables.schema import ColumnSpec
from rks_monitor.tables.typed import Column, TypedTable

_LISTED_ROWS = 20


class Surveyor:
    """`key` has the columns by which rows are listed."""

    def __init__(self, batch: Batch, key: Sequence[str]) -> None:
        self._batch, self._key = batch, [name for name in key if name not in batch.schema.private]
        self._time_spec = ColumnSpec(str(batch.settings.time_column), "numeric", form="time")
        self._columns: dict[ColumnSpec, Column] = {}

    @cached_property
    def times(self) -> tuple[ColumnSpec, Column] | None:
        """The batch's times, as a condition reads them."""
        if not len(self._batch.times):
            return None
        spec = self._time_spec
        return spec, self._read((Condition(spec=spec),)).columns[spec.name]

    def rows_where(self, predicate: Predicate) -> Mask:
        """Of the batch's sample. It raises `InputError` if a column cannot be read."""
        return rows_where(predicate, self._read(predicate))

    def of_periods(self, first: np.datetime64, last: np.datetime64) -> Predicate:
        """The rows from the period that starts at `first` to the one that starts at `last`."""
        starts = self._batch.calendar.starts(self._batch.rows.times)
        inside = (starts >= first) & (starts <= last)
        slicer = self.times and next(slicers_of(*self.times), None)
        return slicer.predicate(np.unique(slicer.groups[inside])) if slicer and inside.any() else ()

    def place(
        self,
        extent: Extent,
        predicate: Predicate,
        listed: Indices | None = None,
        *,
        witness_above: float | None = None,
        n_inside: float | None = None,
    ) -> Place:
        """`listed` are rows of the sample, of which `n_inside` are at fault."""
        batch, which = self._batch, self._which(predicate)
        if witness_above is not None:
            which = " and ".join(filter(None, [which, "far out along the witness"]))
        n_inside = self.rows_where(predicate).sum() if n_inside is None else n_inside
        listed = np.zeros(0, dtype=np.intp) if listed is None else listed[:_LISTED_ROWS]
        return Place(
            extent=extent,
            words=wording.extent(extent, which, n_inside, len(batch.rows), batch.n_rows),
            predicate=predicate,
            sql=self._sql(predicate) if witness_above is None else None,
            witness_above=witness_above,
            rows=[] if batch.source.remote else batch.positions[listed].tolist(),
            keys=self._keys(listed),
        )

    def began(self, predicate: Predicate) -> str | None:
        """The time of its first row, if it holds only those from some time on."""
        if not any(one.spec == self._time_spec and one.at_least is not None for one in predicate):
            return None
        times = np.sort(self._batch.rows.times[self.rows_where(predicate)])
        return None if np.isnat(times).all() else as_datetime(times[0]).isoformat()

    def of_absence(self, found: Absence, start: np.datetime64) -> tuple[Place, str | None]:
        """With when it began, in the period that has this `start`."""
        began, spec = None, self._time_spec
        predicate: Predicate = () if found.condition is None else (found.condition,)
        if found.stretch is not None:
            start = start + self._batch.calendar.offset * SECOND
            first, last = (start + round(end) * SECOND for end in found.stretch)
            began = as_datetime(first).isoformat() if first > self._batch.times[0] else None
            low, high = (as_datetime(end).timestamp() for end in (first, last))
            predicate = Condition(spec=spec, at_least=low), Condition(spec=spec, below=high)
        words, sql = wording.absent(self._which(predicate), found.share), self._sql(predicate)
        return Place(extent="absent", words=words, predicate=predicate, sql=sql), began

    def _which(self, predicate: Predicate) -> str:
        plainly = wording.plainly(predicate, self._batch.calendar)
        if all(one.spec == self._time_spec and not one.missing for one in predicate):
            return plainly
        return f"where {self._sql(predicate) or plainly}"

    def _sql(self, predicate: Predicate) -> str | None:
        return as_sql(predicate, self._batch.frame, self._read(predicate))

    def _keys(self, rows: Indices) -> dict[str, list[str]]:
        spelt = names.locate(self._key, self._batch.frame.columns)
        cells = self._batch.frame.take(rows)[list(spelt.values())].dropna()
        return {
            name: [float_text(c) if isinstance(c, float) else str(c) for c in cells[own].tolist()]
            for name, own in spelt.items()
            if len(cells)
        }

    def _read(self, predicate: Predicate) -> TypedTable:
        batch = self._batch
        for one in (one for one in predicate if one.spec not in self._columns):
            table = read_for([one], batch.frame, batch.settings, batch.schema.order)
            self._columns[one.spec] = table.columns[one.column]
        return TypedTable(
            {one.column: self._columns[one.spec] for one in predicate}, len(batch.rows)
        )
