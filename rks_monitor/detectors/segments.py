"""Which segments a batch has, which it lost or gained, and what is said of each."""

from __future__ import annotations

from rks_monitor.batches.rows import MOST_SEGMENTS, Segment
from rks_monitor.detectors.row_tests import RowTests
from rks_monitor.errors import quoted
from rks_monitor.formatting import percent
from rks_monitor.profiles.period import SMALLEST_SEGMENT
from rks_monitor.report import SegmentResult

_EXPECTED = 5  # rows that one side should have held, for a segment's absence to be news


def survey(tests: RowTests) -> dict[Segment, SegmentResult]:
    """Each notable segment's status. Those marked "tested" still await their p-value."""
    reference, batch = tests.reference, tests.batch
    if not tests.settings.segments or not batch.n_rows:
        return {}
    old, new = tests.segment_rows
    results = {}
    for segment in {**reference.segments(), **batch.rows.segments()}:
        if segment[0] not in batch.rows.by_segment.columns:
            continue
        n_old, n_new = len(old.get(segment, ())), len(new.get(segment, ()))
        before, after = n_old / len(reference), n_new / len(batch.rows)
        if not n_new and before * len(batch.rows) >= _EXPECTED:
            status, summary = "gone", f"gone; it held {percent(before)} of the reference"
        elif not n_old and after * len(reference) >= _EXPECTED:
            status, summary = "new", f"new; it holds {percent(after)} of the batch"
        elif min(n_old, n_new) >= SMALLEST_SEGMENT:
            status, summary = "tested", "no clear change"
        else:
            status, summary = "small", "too few rows to test"
        results[segment] = SegmentResult(
            column=segment[0],
            level=segment[1],
            status=status,
            n_batch=round(after * batch.n_rows),
            p_value=None,
            top_column=None,
            summary=summary,
        )
    return results


def crowded_notes(tests: RowTests) -> list[str]:
    columns = tests.batch.rows.by_segment.columns
    crowded = [name for name, column in columns.items() if len(column.categories) > MOST_SEGMENTS]
    note = f"Only the {MOST_SEGMENTS} commonest categories of {quoted(crowded)} are segments."
    return [note] if crowded else []


def most_telling_first(
    results: dict[Segment, SegmentResult], flagged: list[Segment]
) -> list[SegmentResult]:
    """Those that drifted, in the order given; then the lost and the new; then the others."""
    others = [result for segment, result in results.items() if segment not in flagged]
    others.sort(key=lambda result: (result.status not in ("gone", "new"), result.p_value or 2))
    return [*(results[segment] for segment in flagged), *others]


def most_of_all(column: str) -> str:
    return f"most clearly in {quoted([column])}"


def named(segment: Segment) -> str:
    return f"segment {segment[0]} = {quoted([segment[1]])}"
