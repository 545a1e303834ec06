"""A table wherever it lives, read piece by piece."""

from __future__ import annotations

import os
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from functools import reduce
from importlib.metadata import entry_points
from itertools import chain, islice
from typing import Any, TypeVar

import pandas as pd

from rks_monitor.tables.arrow import EXACT_IN_A_FLOAT

T = TypeVar("T")

PIECE_CELLS = 2**21
_MOST_THREADS = 4  # each holds a piece and its working copies, so this bounds the memory


class Source(ABC):
    """A table that can be read any number of times.

    Attributes
    ----------
    label : str
        What messages call it: a file's name, or "the batch".
    notes : list of str
        What the user should know about how it was read; complete after the first frame.
    remote : bool
        Whether `fold` runs in other processes, so that `frames` is best avoided.
    memo : dict
        What passes over the rows have found, so that none is made twice.
    """

    remote = False

    def __init__(self, label: str) -> None:
        self.label = label
        self.notes: list[str] = []
        self.memo: dict[Any, Any] = {}

    @abstractmethod
    def frames(self) -> Iterator[pd.DataFrame]:
        """Yield the rows in order, in at least one frame, under distinct string column names."""

    def frame(self) -> pd.DataFrame:
        """All the rows at once."""
        pieces = list(self.frames())
        return pieces[0] if len(pieces) == 1 else stacked(pieces)

    def fold(self, summarise: Callable[[pd.DataFrame, int], T], merge: Callable[[T, T], T]) -> T:
        """Summarise each piece where it lives, and merge the summaries, in flat memory.

        `summarise` gets a piece and the position of its first row; positions rise through
        the table, with jumps if it is `remote`. It may run in several threads or processes.
        `merge` must give the same result in any order, and may reuse its first argument.
        """
        return reduce(merge, _in_threads(summarise, _numbered(self.frames())))


class FrameSource(Source):
    """A frame in memory whose column names are already distinct strings."""

    def __init__(self, frame: pd.DataFrame, label: str) -> None:
        super().__init__(label)
        self._frame = frame

    def frames(self) -> Iterator[pd.DataFrame]:
        n_rows, n_columns = self._frame.shape
        step = piece_rows(n_columns)
        if n_rows <= step:
            yield self._frame
            return
        for start in range(0, n_rows, step):
            yield self._frame.iloc[start : start + step].reset_index(drop=True)

    def frame(self) -> pd.DataFrame:
        return self._frame


class Renamed(Source):
    """Another source, with some columns under new names."""

    def __init__(self, source: Source, names: Mapping[str, str]) -> None:
        super().__init__(source.label)
        self._source, self._names = source, names

    def frames(self) -> Iterator[pd.DataFrame]:
        return (renamed(frame, self._names) for frame in self._source.frames())


def renamed(frame: pd.DataFrame, names: Mapping[str, str]) -> pd.DataFrame:
    """A column keeps its name where the new one is taken."""
    free = {old: new for old, new in names.items() if new not in frame}
    return frame.rename(columns=free) if free else frame


def stacked(pieces: list[pd.DataFrame]) -> pd.DataFrame:
    """One frame from several, even if one holds nanoseconds and another the year 9999."""
    pieces = _with_long_integers_kept(pieces)
    try:
        return pd.concat(pieces, ignore_index=True)
    except pd.errors.OutOfBoundsDatetime:
        return pd.concat(map(_in_microseconds, pieces), ignore_index=True)


def _with_long_integers_kept(pieces: list[pd.DataFrame]) -> list[pd.DataFrame]:
    """Beside a piece that has floats for its missing values, pandas would round long codes."""
    if not pieces or any(not piece.columns.equals(pieces[0].columns) for piece in pieces):
        return pieces
    kinds = zip(*([dtype.kind for dtype in piece.dtypes] for piece in pieces), strict=True)
    for name, found in zip(pieces[0].columns, kinds, strict=True):
        if "f" in found and any(
            kind in "iu" and (piece[name].abs() > EXACT_IN_A_FLOAT).any()
            for piece, kind in zip(pieces, found, strict=True)
        ):
            pieces = [piece.astype({name: object}) for piece in pieces]
    return pieces


def _in_microseconds(frame: pd.DataFrame) -> pd.DataFrame:
    times = {name: column for name, column in frame.items() if column.dtype.kind == "M"}
    return frame.assign(**{name: column.dt.as_unit("us") for name, column in times.items()})


def piece_rows(n_columns: int) -> int:
    return max(PIECE_CELLS // max(n_columns, 1), 1024)


def foreign_source(table: Any, label: str) -> Source | None:
    """Wrap another library's table, such as Spark's, or return None if nothing claims it.

    An entry point in the group ``rks_monitor.sources`` is named for the package whose tables
    it takes, and is called with the table and its label.
    """
    packages = {kind.__module__.partition(".")[0] for kind in type(table).__mro__}
    if packages & {"pandas", "numpy", "pyarrow", "polars", "torch"}:
        return None
    for entry in entry_points(group="rks_monitor.sources"):
        if entry.name in packages:
            return entry.load()(table, label)
    return None


def _numbered(frames: Iterable[pd.DataFrame]) -> Iterator[tuple[pd.DataFrame, int]]:
    start = 0
    for frame in frames:
        yield frame, start
        start += len(frame)


def _in_threads(work: Callable[..., T], tasks: Iterator[tuple[Any, ...]]) -> Iterator[T]:
    """Map in order, reading only as far ahead as the threads can use."""
    first = list(islice(tasks, 2))
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    n_threads = min(cores or 1, _MOST_THREADS) if len(first) > 1 else 1
    tasks = chain(iter(first), tasks)
    del first
    if n_threads == 1:
        yield from (work(*task) for task in tasks)
        return
    running: deque[Future[T]] = deque()
    with ThreadPoolExecutor(n_threads) as pool:
        for task in tasks:
            running.append(pool.submit(work, *task))
            if len(running) > n_threads:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
