"""A model's outputs, as more columns of the table that it scored."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from rks_monitor.errors import InputError, quoted
from rks_monitor.readers.opening import open_table
from rks_monitor.settings import MonitorSettings
from rks_monitor.tables.source import Source

NAME = "prediction"


class Scored(Source):
    """A table with its predictions beside it, matched by position."""

    def __init__(self, source: Source, predictions: Any, settings: MonitorSettings) -> None:
        if source.remote:
            raise InputError(
                "The rows of a distributed table have no order to match `predictions` by. "
                f"Add them to the table as a column, such as {NAME!r}."
            )
        super().__init__(source.label)
        self.notes = source.notes
        self._source = source
        if isinstance(predictions, list | tuple):
            predictions = pd.DataFrame(list(predictions) or {NAME: []})
        frame = open_table(predictions, settings, label="the predictions").frame()
        self.names = [NAME] if frame.shape[1] == 1 else [f"{NAME}_{name}" for name in frame]
        self._predictions = frame.set_axis(self.names, axis=1)

    def frames(self) -> Iterator[pd.DataFrame]:
        seen = 0
        for frame in self._source.frames():
            if taken := [name for name in self.names if name in frame]:
                raise InputError(
                    f"There is already a column {quoted(taken)} in {self.label}. "
                    "Rename it, or leave out `predictions`."
                )
            piece = self._predictions.iloc[seen : seen + len(frame)]
            seen += len(frame)
            if len(piece) == len(frame):
                yield pd.concat([frame, piece.set_axis(frame.index)], axis=1)
        if seen != len(self._predictions):
            raise InputError(
                f"There are {len(self._predictions):,} predictions for the {seen:,} rows of "
                f"{self.label}. Give one for each row."
            )


def open_scored(
    table: Any,
    predictions: Any,
    settings: MonitorSettings,
    label: str,
    *,
    storage_options: Mapping[str, Any] | None = None,
) -> Source:
    source = open_table(table, settings, label=label, storage_options=storage_options)
    return source if predictions is None else Scored(source, predictions, settings)
