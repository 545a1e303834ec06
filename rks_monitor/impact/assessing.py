"""What an alarm's change does to a model's predictions, and to its performance."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from rks_monitor.batches.batch import Batch
from rks_monitor.batches.rows import Rows, Segment, past_rows
from rks_monitor.errors import quoted
from rks_monitor.faults import Fault
from rks_monitor.formatting import number, percent
from rks_monitor.impact.estimates import fit_estimator
from rks_monitor.impact.models import Model, ModelError
from rks_monitor.impact.performance import labels_in, prediction_names
from rks_monitor.impact.replay import Inputs, Suspects, replay, replay_within
from rks_monitor.impact.scoring import Outputs, Scorer
from rks_monitor.reference.baseline import Baseline
from rks_monitor.render.performance_chart import metric_name
from rks_monitor.report import Impact
from rks_monitor.slices.predicates import Predicate, read_for, rows_where
from rks_monitor.slices.scene import alike
from rks_monitor.stats import ONE_SIDED_95, Floats, Indices, Mask, Stream
from rks_monitor.tables import names

# So a model scores at most 3 * 5,000 + 10 * 1,000 rows, in 13 calls.
MOST_ROWS, COLUMN_ROWS, MOST_COLUMNS = 5_000, 1_000, 10
_FEWEST_ROWS = 10  # of a segment or a slice


class Assessor:
    """Scores the reference as it is and with the change replayed. It may raise `ModelError`."""

    def __init__(
        self,
        model: Model,
        baseline: Baseline,
        batch: Batch,
        faults: Sequence[Fault],
        segments: Mapping[str, Segment],
        slices: Mapping[str, Predicate],
    ) -> None:
        """`segments` and `slices` have the columns that are at fault only there."""
        settings, version = baseline.settings, baseline.last_whole
        self._model, self._faults = model, faults
        if private := sorted(baseline.schema.private.keys() & {f.column for f in faults}):
            raise ModelError(f"it cannot be given the values of the private {quoted(private)}")
        outputs = prediction_names(version.frame, baseline.predictions)
        self._reference, labelled, old = _inputs(*_normal_rows(baseline), outputs, baseline)
        self._batch, sampled, new = _inputs(batch.frame, batch.rows, outputs, baseline)
        self._labels = labels_in(labelled, settings)

        predictions = model.predict(self._reference.frame)
        self._width = predictions.shape[1]
        self._scorer = Scorer.of(predictions, self._labels, settings.metric)
        self._before = self._scorer.outputs(predictions)
        if not self._scorer.is_given(self._before).any():
            raise ModelError("it gave only missing values")
        suspects = _suspects(faults, outputs, baseline)
        self._changes = replay(self._reference, self._batch, suspects, settings.seed)
        cuts: dict[str, str | Predicate] = {
            **{name: segment[0] for name, segment in segments.items()},
            **slices,
        }
        for cut in dict.fromkeys(cuts.values()):
            at_fault = [name for name in suspects.at_fault if cuts.get(name) == cut]
            within = Suspects(at_fault, suspects.related, suspects.emptied, unnamed=())
            if isinstance(cut, str):
                parts = _segments(cut, old, new)
            else:
                inside = rows_where(cut, read_for(cut, sampled, settings, baseline.schema.order))
                parts = _slice(alike(cut, old, new.times[inside], batch.calendar), inside)
                within = within._replace(related=())
            self._changes |= replay_within(
                self._reference, self._batch, within, parts, settings.seed
            )
        # A segment has too few rows for the replay to show that its fault is harmless.
        self._never_spared = {None, settings.time_column, *outputs, *segments}

    def impact(self) -> Impact:
        after = self._scored(self._changes, MOST_ROWS) if self._changes else self._before
        changed = float(self._altered(after).mean())
        columns = dict.fromkeys(self._changes, changed)
        if len(self._changes) > 1:
            columns = {
                name: float(self._altered(self._scored({name: cells}, COLUMN_ROWS)).mean())
                for name, cells in list(self._changes.items())[:MOST_COLUMNS]
            }
        columns = dict(sorted(columns.items(), key=lambda item: -item[1]))
        figures = self._performance(after)
        summary = self._opening(changed, columns) + _of_performance(**figures)
        return Impact(changed=changed, columns=columns, summary=summary, **figures)

    def upper_bound(self, impact: Impact, faults: Sequence[Fault]) -> float:
        """On the share of predictions that these faults alter. One not replayed may alter all."""
        if not self._scorer.graded:  # a model can lose all its signal and give the same classes
            return 1.0
        if any(fault.column in self._never_spared for fault in faults):
            return 1.0
        share, n = impact.changed, len(self._before)
        unnamed = self._changes.keys() - {fault.column for fault in self._faults}
        chosen = {fault.column for fault in faults} | unnamed
        if chosen < impact.columns.keys() and not any(f.change == "relation" for f in faults):
            share = sum(share for name, share in impact.columns.items() if name in chosen)
            n = min(n, COLUMN_ROWS)
        return share + ONE_SIDED_95 * float(np.sqrt(share / n)) + ONE_SIDED_95**2 / n

    def _scored(self, changes: dict[str, pd.Series | None], most: int) -> Outputs:
        return self._outputs(_changed(self._reference.frame, changes).head(most))

    def _outputs(self, frame: pd.DataFrame) -> Outputs:
        predictions = self._model.predict(frame)
        if predictions.shape[1] != self._width:
            raise ModelError(f"it gave {predictions.shape[1]} outputs a row, and not {self._width}")
        return self._scorer.outputs(predictions)

    def _altered(self, after: Outputs) -> Mask:
        least = self._scorer.material(self._before, self._labels)
        return self._scorer.altered(self._before[: len(after)], after, least)

    def _performance(self, after: Outputs) -> dict[str, Any]:
        scorer = self._scorer
        if self._labels is None:
            return {}
        truth: Floats = scorer.truth(self._labels)
        estimator = fit_estimator(scorer, truth, self._before, self._reference.table)
        if_real = None
        if estimator is not None:
            if_real = estimator.estimate(self._outputs(self._batch_as_inputs()), self._batch.table)
        return {
            "metric": scorer.metric,
            "reference": scorer.score(truth, self._before),
            "if_broken": scorer.score(truth, after),
            "if_real": if_real,
        }

    def _batch_as_inputs(self) -> pd.DataFrame:
        """The batch's rows with only the reference's columns, under their names, in their order."""
        frame = self._batch.frame
        spelt = names.locate(list(self._reference.frame.columns), list(frame.columns))
        wanted = [name for name in self._reference.frame.columns if name in spelt]
        if not wanted:  # they were matched by position
            return frame
        return frame[[spelt[name] for name in wanted]].set_axis(wanted, axis=1)

    def _opening(self, changed: float, columns: dict[str, float]) -> str:
        share = f"{percent(changed)} of predictions" if changed else "no prediction"
        if not columns:
            return "No input column is at fault, so there is no change to replay"
        if len(self._changes) > 1:
            return f"The change in {quoted(columns, 3)} alters {share}"
        return f"The fault in {quoted(columns)} changes {share}"


def _suspects(faults: Sequence[Fault], outputs: Sequence[str], baseline: Baseline) -> Suspects:
    by_periods = baseline.settings.period is not None
    others = [name for name in baseline.layout.names if name not in baseline.muted]
    topics: dict[str, set[str]] = {}
    for fault in faults:
        if fault.column and fault.column not in outputs:
            topics.setdefault(fault.column, set()).add(fault.topic)
    return Suspects(
        at_fault=list(topics),
        related={fault.column for fault in faults if fault.column and fault.change == "relation"},
        # With periods, whatever has no fault of its own moved only as it does every day.
        emptied={name for name in topics if by_periods and topics[name] == {"missing"}},
        unnamed=[] if by_periods else [name for name in others if name not in topics],
    )


def _segments(column: str, old: Rows, new: Rows) -> list[tuple[Indices, Indices]]:
    before, after = old.segments(), new.segments()
    parts = [(before[one], after[one]) for one in before if one[0] == column and one in after]
    return [part for part in parts if min(map(len, part)) >= _FEWEST_ROWS]


def _slice(old: Mask, new: Mask) -> list[tuple[Indices, Indices]]:
    """If the reference hardly has such rows, the change is replayed in all of its rows."""
    is_enough = old.sum() >= _FEWEST_ROWS and new.any()
    return [(np.flatnonzero(old), np.flatnonzero(new))] * bool(is_enough)


def _normal_rows(baseline: Baseline) -> tuple[pd.DataFrame, Rows]:
    """The reference's rows, with each column that was accepted since as it now is."""
    whole = baseline.last_whole
    frame, rows = whole.frame, whole.rows
    for version in reversed(baseline.in_use[: baseline.in_use.index(whole)]):
        assert version.accepted is not None
        columns = [subject.column for subject in version.accepted.subjects if subject.column]
        added = [name for name in columns if name not in frame and name in version.frame]
        frame = frame.reset_index(drop=True).reindex(columns=[*frame.columns, *added])
        sides = Inputs(frame, rows.table), Inputs(version.frame, version.rows.table)
        changes = replay(*sides, Suspects(columns, (), (), ()), baseline.settings.seed)
        frame = _changed(frame, changes)
        rows = past_rows(frame, baseline.schema, baseline.settings)
    return frame, rows


def _changed(frame: pd.DataFrame, changes: Mapping[str, pd.Series | None]) -> pd.DataFrame:
    frame = frame.copy()
    for name, cells in changes.items():
        if cells is None:
            del frame[name]
        else:
            frame[name] = cells
    return frame


def _inputs(
    frame: pd.DataFrame, rows: Rows, outputs: Sequence[str], baseline: Baseline
) -> tuple[Inputs, pd.DataFrame, Rows]:
    """Some of the rows in a random order: as a model's inputs, with all columns, and typed."""
    settings = baseline.settings
    chosen = Stream.REPLAYED_ROWS.generator(settings.seed).permutation(len(frame))[:MOST_ROWS]
    whole = frame.take(chosen).reset_index(drop=True)
    inputs = whole.drop(columns=[*outputs, settings.label], errors="ignore")
    rows = rows.take(chosen)
    table = rows.table.select([name for name in rows.table.columns if name not in outputs])
    return Inputs(inputs, table), whole, rows


def _of_performance(
    metric: str = "",
    reference: float | None = None,
    if_broken: float | None = None,
    if_real: float | None = None,
) -> str:
    if reference is None or if_broken is None:
        return "."
    before, after = (_figure(value) for value in (reference, if_broken))
    course = f"{'fall' if if_broken < reference else 'rise'} to {after}"
    words = metric_name(metric)
    sentence = f"; {words} {before} would {'stay the same' if before == after else course}"
    if if_real is None or _figure(if_real) == after:
        return f"{sentence}."
    return f"{sentence} if the data is broken, and be {_figure(if_real)} if the change is real."


def _figure(value: float) -> str:
    return f"{value:.2f}" if 0.1 <= value <= 1 else number(value)
