"""Fields of nested columns that organise the rows, such as a time column called "meta.time"."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import TypeVar

import pandas as pd
import pyarrow as pa

from rks_monitor.errors import InputError
from rks_monitor.settings import ComparisonSettings
from rks_monitor.tables import names
from rks_monitor.tables.arrow import to_frame
from rks_monitor.tables.nested import Parts
from rks_monitor.tables.source import Source

T = TypeVar("T")


def with_fields(source: Source, settings: ComparisonSettings) -> Source:
    """The table with a column for each such field, so that nothing else need look inside."""
    wanted = (*settings.structural_columns(), *getattr(settings, "segments", ()))
    wanted = tuple(name for name in wanted if names.parents(name))
    return _WithFields(source, wanted, settings) if wanted else source


class _WithFields(Source):
    def __init__(
        self, source: Source, wanted: tuple[str, ...], settings: ComparisonSettings
    ) -> None:
        super().__init__(source.label)
        self.notes, self.remote = source.notes, source.remote
        self._source = source
        self._add = partial(_added, wanted, settings)

    def frames(self) -> Iterator[pd.DataFrame]:
        return map(self._add, self._source.frames())

    def fold(self, summarise: Callable[[pd.DataFrame, int], T], merge: Callable[[T, T], T]) -> T:
        add = self._add
        return self._source.fold(lambda frame, start: summarise(add(frame), start), merge)


def _added(
    wanted: tuple[str, ...], settings: ComparisonSettings, frame: pd.DataFrame
) -> pd.DataFrame:
    parts, found = Parts(frame, settings), names.locate(wanted, frame.columns)
    arrays = {}
    for name in wanted:
        if name not in found and parts.has_parent(name):
            with suppress(InputError):  # the column is then reported as missing
                array = parts.get(name)
                if array is not None or parts.is_parent_empty(name):
                    arrays[name] = pa.nulls(len(frame)) if array is None else array
    if not arrays:
        return frame
    return pd.concat([frame, to_frame(pa.table(arrays)).set_axis(frame.index)], axis=1)
