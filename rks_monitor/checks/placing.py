"""Which rows each fault of a batch is in, and what it did to them. It changes no verdict."""

from __future__ import annotations

import logging
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from rks_monitor.alerting.policy import Decision
from rks_monitor.batches.batch import Batch
from rks_monitor.batches.rows import MISSING_CATEGORY, Rows
from rks_monitor.checks.examine import Examined
from rks_monitor.comparison.results import Comparison
from rks_monitor.comparison.witness_values import score_typed
from rks_monitor.detectors.base import Anomaly
from rks_monitor.detectors.history import AmongPeriods
from rks_monitor.errors import InputError
from rks_monitor.explain import histogram
from rks_monitor.faults import FaultKey
from rks_monitor.profiles.period import row_keys
from rks_monitor.records import Outcome
from rks_monitor.slices import wording
from rks_monitor.slices.absences import absence
from rks_monitor.slices.places import Extent, Place
from rks_monitor.slices.predicates import Condition, Predicate
from rks_monitor.slices.scene import Located, Scene
from rks_monitor.slices.surveyor import Surveyor
from rks_monitor.stats import Indices, Mask
from rks_monitor.tables.outputs import is_output
from rks_monitor.tables.schema import ColumnSpec

_MOST_SEARCHED = 8  # faults of one batch
_MOST_PAST, _MOST_ROWS = 2_000, 5_000
_SNAPSHOTS = 4  # past periods, whose steps show what is usual

_log = logging.getLogger("rks_monitor")


def with_places(found: Examined, shown: Comparison) -> tuple[Examined, Comparison]:
    """Each fault that is not muted gets its place, and is described and drawn inside it."""
    loud: dict[FaultKey, tuple[Anomaly, list[Outcome]]] = {}
    for outcome in found.outcomes:
        for fault in outcome.faults:
            if isinstance(fault, Anomaly) and not fault.muted:
                loud.setdefault(fault.key, (fault, []))[1].append(outcome)
    if not loud:
        return found, shown
    placer = _Placer(found, shown, {key.column for key in loud})
    placed = {key: placer.place(*pair) for key, pair in loud.items()}

    def with_place(fault: Any) -> Any:
        own = placed.get(fault.key)
        return fault if own is None or fault.muted else replace(own, marginal=fault.marginal)

    outcomes = [replace(one, faults=tuple(map(with_place, one.faults))) for one in found.outcomes]
    words = {key.column: placed[key] for key in reversed(loud) if not placed[key].outright}
    columns = [
        replace(column, summary=words[column.name].summary) if column.name in words else column
        for column in shown.columns
    ]
    charts = {**shown.details.get("histograms", {}), **placer.histograms}
    details = shown.details | ({"histograms": charts} if charts else {})
    return replace(found, outcomes=outcomes), replace(shown, columns=columns, details=details)


def place_details(decision: Decision, batch: Batch) -> dict[str, Any]:
    """For a report. "order" is needed where the batch's columns were matched by position."""
    places = [
        {"column": incident.column, "change": incident.change, **place.to_dict()}
        for incident, place in decision.places
    ]
    named = {condition.column for _, place in decision.places for condition in place.predicate}
    order = {"order": list(batch.schema.order)} if named - set(batch.frame.columns) else {}
    return {"places": places, **order} if places else {}


class _Placer:
    def __init__(self, found: Examined, shown: Comparison, at_fault: set[str | None]) -> None:
        self._found, self._shown, self._at_fault = found, shown, at_fault
        self._batch, self._baseline = found.tests.batch, found.tests.past.baseline
        self._surveyor = Surveyor(self._batch, self._baseline.row_key)
        self._scenes: dict[tuple[int, Predicate], Scene] = {}
        self._n_searched = 0
        self.histograms: dict[str, Any] = {}

    def place(self, anomaly: Anomaly, periods: list[Outcome]) -> Anomaly:
        """`periods` are those of the batch that have this fault."""
        if not self._batch.n_rows:
            return replace(anomaly, place=Place(extent="absent", words=""))
        within: Predicate = ()
        if len(periods) < len(self._found.outcomes):
            first, last = (np.datetime64(periods[end].start) for end in (0, -1))
            within = self._surveyor.of_periods(first, last)
        if anomaly.outright and (anomaly.column is not None or anomaly.change == "stale"):
            is_of_some = anomaly.topic == "rule" or anomaly.change in ("repeats", "shape")
            return self._as_given(anomaly, within, "unknown" if is_of_some else "all")
        self._n_searched += 1
        if self._n_searched > _MOST_SEARCHED:
            return self._as_given(anomaly, within, "unknown")
        try:
            with np.errstate(all="ignore"):
                return self._searched(anomaly, within)
        except (ArithmeticError, LookupError, ValueError) as error:  # it must not cost the alarm
            _log.warning("The rows at fault could not be searched for (%s).", type(error).__name__)
            return self._as_given(anomaly, within, "unknown")

    def _searched(self, anomaly: Anomaly, within: Predicate) -> Anomaly:
        inside = np.flatnonzero(self._surveyor.rows_where(within))
        rows = inside[self._batch.rows.take(inside).chosen(_MOST_ROWS, self._batch.settings.seed)]
        scene = self._scene(anomaly.column, within, rows)
        located = self._search(anomaly, scene)
        is_lost = anomaly.change == "lost_level" and not (located and located.told_by)
        if is_lost or anomaly.key[1:] == ("rows", 0):
            return self._lacking(anomaly, scene)
        if located is None:
            return self._as_given(anomaly, within, "unknown")
        # A small change in one segment can pass for a smaller one in all rows, or in a tail.
        told_by = located.told_by
        is_plain = located.factor or (told_by and (told_by.missing or told_by.values))
        is_placed = (located.values or located.is_whole) and (is_plain or not anomaly.segment)
        if not (located.cut or is_placed):
            anomaly = self._as_given(anomaly, within, "unknown", rows[located.clearest])
            is_told = anomaly.segment or anomaly.where
            return anomaly if is_told else self._described(anomaly, located, scene)

        predicate, above = (*located.cut, *located.values), None
        if anomaly.topic == "joint" and located.values:
            predicate, above = located.cut, located.values[0].above
        place = self._surveyor.place(
            "some" if predicate or above is not None else "all",
            _narrowed(within, predicate),
            rows[located.clearest] if located.cut or located.values else None,
            witness_above=above,
            n_inside=located.inside.mean() * len(inside),
        )
        began, segment = self._surveyor.began(place.predicate), anomaly.segment
        anomaly = replace(anomaly, place=place, began=began, where=located.cut)
        if segment is None or not any(one.column == segment[0] for one in located.cut):
            anomaly = replace(anomaly, segment=None)
        elif len(located.cut) == 1:  # the replay then takes each segment apart
            anomaly = replace(anomaly, where=None)
        return self._described(anomaly, located, scene)

    def _search(self, anomaly: Anomaly, scene: Scene) -> Located | None:
        sides, witness = (scene.old.table, scene.new.table), self._shown.witness
        if not all(side.n_rows and side.columns for side in sides):
            return None
        if anomaly.topic == "joint" and witness is not None:
            saved = self._shown.details.get("witness_encoder") or self._shown.details["encoder"]
            return scene.of_scores(np.hstack([score_typed(witness, saved, one) for one in sides]))
        if anomaly.change == "duplicates":
            return scene.of_duplicates(np.hstack([_duplicated(scene.old), _duplicated(scene.new)]))
        spec = next((one for one in self._batch.schema.columns if one.name == anomaly.column), None)
        if spec is None or not all(spec.name in side.columns for side in sides):
            return None
        return scene.of_column(spec, missing=anomaly.topic == "missing", by_entity=self._has_steps)

    def _described(self, anomaly: Anomaly, located: Located, scene: Scene) -> Anomaly:
        name, place = anomaly.column, anomaly.place
        assert place is not None
        if name is None:
            return _with_words(anomaly, f"; in {place.words}") if located.cut else anomaly
        before, after = scene.within(name, located.cut)
        if located.cut:
            self.histograms[name] = histogram(before, after) | {"within": place.words}
        if (words := wording.summary(located, before, after)) is None:
            return anomaly
        where = f" in {place.words}" * (place.extent != "unknown")
        place = replace(place, what="".join(words))
        return replace(anomaly, summary=where.join(words), place=place)

    def _as_given(
        self, anomaly: Anomaly, within: Predicate, otherwise: Extent, listed: Indices | None = None
    ) -> Anomaly:
        """Where its detector said that it is, if it did."""
        where = anomaly.where
        if where is None and anomaly.segment and anomaly.segment[0] in self._specs:
            column, category = anomaly.segment
            values = () if category == MISSING_CATEGORY else (category,)
            where = (Condition(spec=self._specs[column], values=values, missing=not values),)
        try:
            listed = (
                np.flatnonzero(self._surveyor.rows_where((*within, *where))) if where else listed
            )
        except InputError:  # its column cannot be read, which is a fault of its own
            where = None
        extent: Extent = otherwise if where is None else "some" if where else "all"
        place = self._surveyor.place(extent, (*within, *(where or ())), listed)
        return replace(anomaly, place=place, began=self._surveyor.began(place.predicate))

    def _lacking(self, anomaly: Anomaly, scene: Scene) -> Anomaly:
        batch, column = self._batch, anomaly.column
        own = [spec for spec in self._specs.values() if spec.name == column]
        by_time = column is None and batch.settings.period is not None
        found = absence(scene, scene.specs if column is None else own, by_time=by_time)
        if found is None or batch.spans_several:
            return replace(anomaly, place=Place(extent="absent", words=wording.NO_ONE_PART))
        place, began = self._surveyor.of_absence(found, self._found.leading.start)
        anomaly = replace(anomaly, place=place, began=began)
        return anomaly if column else _with_words(anomaly, f"; {place.words}")

    @cached_property
    def _has_steps(self) -> bool:
        case = self._found.leading
        return case.is_calibrated and bool(case.shared(AmongPeriods).attribution.found.steps)

    @cached_property
    def _specs(self) -> dict[str, ColumnSpec]:
        """Of the columns that a predicate may name. None is private, or an id."""
        schema, segments = self._batch.schema, self._batch.settings.segments
        specs = {name: ColumnSpec(name, "categorical", 0, "regions") for name in segments}
        specs |= {spec.name: spec for spec in schema.columns}
        return {name: spec for name, spec in specs.items() if name not in schema.private}

    def _scene(self, column: str | None, within: Predicate, rows: Indices) -> Scene:
        window, settings = self._found.tests.window_of(column or ""), self._batch.settings
        if (key := (id(window), within)) not in self._scenes:
            old = window.latest(_SNAPSHOTS).rows if self._has_steps else window.rows
            old = old if self._has_steps else old.thinned(_MOST_PAST, settings.seed)
            keys = () if self._has_steps else self._baseline.row_key
            apart = {*self._at_fault, *self._baseline.muted, *keys, settings.time_column}
            specs = [s for n, s in self._specs.items() if n not in apart and not is_output(n)]
            times = self._surveyor.times
            times = times and (times[0], times[1].take(rows))
            new = self._batch.rows.take(rows)
            self._scenes[key] = Scene(old, new, specs, times, self._batch.calendar)
        return self._scenes[key]


def _with_words(anomaly: Anomaly, more: str) -> Anomaly:
    assert anomaly.place is not None
    place = replace(anomaly.place, what=anomaly.summary)
    return replace(anomaly, summary=anomaly.summary + more, place=place)


def _narrowed(within: Predicate, predicate: Predicate) -> Predicate:
    """Both, less a bound that the second one tightens."""

    def kind(one: Condition) -> tuple[str, bool]:
        return one.column, one.at_least is None

    tightened = set(map(kind, predicate))
    return (*(one for one in within if kind(one) not in tightened), *predicate)


def _duplicated(rows: Rows) -> Mask:
    return pd.Series(row_keys(rows)).duplicated(keep=False).to_numpy()
