"""A Spark DataFrame as a `Source` whose pieces are summarised on the executors."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial, reduce
from typing import Any, TypeVar

import pandas as pd
import pyarrow as pa
from pyspark import TaskContext
from pyspark.errors import PySparkException
from pyspark.serializers import CPickleSerializer
from pyspark.sql import DataFrame
from pyspark.sql.pandas.types import to_arrow_schema

from rks_monitor.errors import InputError, RKSError, quoted
from rks_monitor.tables.arrow import to_frame
from rks_monitor.tables.source import PIECE_CELLS, Source
from rks_spark._types import with_plain_types

T = TypeVar("T")

_PARTITION_BITS = 40  # a row's position is its partition's number, then its place there
_MERGERS = 32
# Spark's own transport between the executors and the driver; nothing is stored this way.
_WIRE = CPickleSerializer()


class SparkSource(Source):
    """Each pass is one Spark job, so cache a DataFrame that is costly or random to compute."""

    remote = True

    def __init__(self, table: Any, label: str) -> None:
        super().__init__(label)
        if not isinstance(table, DataFrame) and hasattr(table, "to_spark"):
            table = table.to_spark()
        if not isinstance(table, DataFrame):
            kind = type(table).__name__
            raise InputError(f"{label.capitalize()} is a Spark {kind}. Pass a Spark DataFrame.")
        if table.isStreaming:
            raise InputError(
                f"{label.capitalize()} is a stream. Check each micro-batch in foreachBatch."
            )
        if repeated := [name for name, count in Counter(table.columns).items() if count > 1]:
            raise InputError(
                f"More than one column of {label} is named {quoted(repeated)}. Rename them."
            )
        self._names = table.columns
        # Users' names may hold dots and backticks, which Spark would parse.
        self._table = with_plain_types(table.toDF(*(f"c{i}" for i in range(len(self._names)))))

    def fold(self, summarise: Callable[[pd.DataFrame, int], T], merge: Callable[[T, T], T]) -> T:
        """Only one summary, merged on the executors, reaches the driver."""
        with self._explained():
            work = partial(_summarise_partition, self._names, summarise, merge)
            summaries = self._table.mapInArrow(work, "summary binary")
            for n_tasks in self._merging_rounds():
                merging = partial(_merge_partition, merge)
                summaries = summaries.repartition(n_tasks).mapInArrow(merging, "summary binary")
            found = summaries.collect()
        if not found:
            return summarise(self._empty_frame(), 0)
        result = _WIRE.loads(found[0].summary)
        if isinstance(result, RKSError):
            raise result
        return result

    def frames(self) -> Iterator[pd.DataFrame]:
        """Bring the rows to the driver, a partition at a time. Prefer `fold`."""
        empty = True
        with self._explained():
            packed = self._table.mapInArrow(partial(_pack, self._names), "summary binary")
            for row in packed.toLocalIterator():
                empty = False
                yield _WIRE.loads(row.summary)
        if empty:
            yield self._empty_frame()

    def _merging_rounds(self) -> tuple[int, ...]:
        """Many files mean many summaries, which one task would be slow to merge."""
        return (_MERGERS, 1) if len(self._table.inputFiles()) > _MERGERS**2 else (1,)

    def _empty_frame(self) -> pd.DataFrame:
        return to_frame(
            to_arrow_schema(self._table.schema).empty_table().rename_columns(self._names)
        )

    @contextmanager
    def _explained(self) -> Iterator[None]:
        from py4j.protocol import Py4JJavaError

        try:
            yield
        except (PySparkException, Py4JJavaError) as error:
            if "No module named 'rks_" in str(error):
                raise InputError(
                    "Spark's executors cannot import rks-monitor. Install it there too, or point "
                    "PYSPARK_PYTHON at an environment that has it."
                ) from error
            cause = str(error).strip().split("\n\tat ")[0][-600:]
            raise InputError(f"Spark could not compute {self.label}: {cause}") from error


def _summarise_partition(
    names: list[str],
    summarise: Callable[[pd.DataFrame, int], T],
    merge: Callable[[T, T], T],
    batches: Iterable[pa.RecordBatch],
) -> Iterator[pa.RecordBatch]:
    def summaries() -> Iterator[T]:
        context = TaskContext.get()
        assert context is not None
        start = context.partitionId() << _PARTITION_BITS
        for frame in _pieces(names, batches):
            yield summarise(frame, start)
            start += len(frame)

    return _merged(merge, summaries())


def _merge_partition(
    merge: Callable[[T, T], T], batches: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    def summaries() -> Iterator[T]:
        for batch in batches:
            for cell in batch.column(0):
                summary = _WIRE.loads(cell.as_py())
                if isinstance(summary, RKSError):
                    raise summary
                yield summary

    return _merged(merge, summaries())


def _merged(merge: Callable[[T, T], T], summaries: Iterator[T]) -> Iterator[pa.RecordBatch]:
    """One row for all the summaries. Our own errors travel too, so that they keep their kind."""
    try:
        for first in summaries:
            yield _row(reduce(merge, summaries, first))
    except RKSError as error:
        yield _row(error)


def _pack(names: list[str], batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    return map(_row, _pieces(names, batches))


def _row(value: Any) -> pa.RecordBatch:
    return pa.record_batch({"summary": pa.array([_WIRE.dumps(value)], pa.binary())})


def _pieces(names: list[str], batches: Iterable[pa.RecordBatch]) -> Iterator[pd.DataFrame]:
    """Spark's small batches, gathered into pieces large enough to count quickly."""
    held: list[pa.RecordBatch] = []
    n_bytes = 0
    for batch in batches:
        held.append(batch)
        n_bytes += batch.nbytes
        if n_bytes >= 8 * PIECE_CELLS:
            yield to_frame(pa.Table.from_batches(held).rename_columns(names))
            held, n_bytes = [], 0
    if held:
        yield to_frame(pa.Table.from_batches(held).rename_columns(names))
