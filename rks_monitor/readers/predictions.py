"""A model's outputs, as more columns of the table that it scored."""

from __future__ import annotations

import operator
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from rks_monitor.errors import InputError, quoted
from rks_monitor.readers.hiding import hidden, with_private_of
from rks_monitor.readers.opening import from_tensor, is_a, open_table
from rks_monitor.settings import ComparisonSettings
from rks_monitor.tables.outputs import NAME, is_output
from rks_monitor.tables.private import hide
from rks_monitor.tables.schema import Schema
from rks_monitor.tables.source import Source
from rks_monitor.tables.tokens import secret


class Scored(Source):
    """A table with its predictions beside it, matched by position."""

    def __init__(self, source: Source, predictions: Any, settings: ComparisonSettings) -> None:
        if source.remote:
            raise InputError(
                "The rows of a distributed table have no order to match `predictions` by. "
                f"Add them to the table as a column, such as {NAME!r}."
            )
        super().__init__(source.label)
        self.notes = source.notes
        self._source = source
        frame = as_frame(predictions, source, settings)
        self.names = [NAME] if frame.shape[1] == 1 else [f"{NAME}_{name}" for name in frame]
        self._predictions = hide(frame.set_axis(self.names, axis=1), settings, secret()).frame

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


def as_frame(predictions: Any, source: Source, settings: ComparisonSettings) -> pd.DataFrame:
    """A row for each of the source's, and a column for each number or label of a prediction."""
    if isinstance(predictions, Iterator | range):
        predictions = list(predictions)
    if isinstance(predictions, tuple) and hasattr(predictions, "__match_args__"):
        # Outputs by name, such as the values and indices of `torch.max`.
        predictions = dict(zip(predictions.__match_args__, predictions, strict=True))
    if isinstance(predictions, list | tuple):
        return _from_items(list(predictions), source, settings)
    if isinstance(predictions, Mapping):
        predictions = {name: output for name, output in predictions.items() if output is not None}
    if is_a(predictions, "torch", "Tensor"):
        predictions = from_tensor(predictions)
    if isinstance(predictions, np.ndarray) and predictions.ndim != 2:
        predictions = np.atleast_1d(predictions)
        if predictions.ndim > 2:
            predictions = predictions.reshape(len(predictions), np.prod(predictions.shape[1:]))
    return open_table(predictions, settings, label="the predictions").frame()


def _from_items(items: list[Any], source: Source, settings: ComparisonSettings) -> pd.DataFrame:
    """A list holds a prediction for each row, an array for each output, or one for each batch."""
    items = [from_tensor(item)[()] if is_a(item, "torch", "Tensor") else item for item in items]
    if not items or not all(len(getattr(item, "shape", ())) for item in items):
        return open_table(items or {NAME: []}, settings, label="the predictions").frame()
    n_rows = source.fold(lambda frame, _: len(frame), operator.add)
    lengths = [item.shape[0] for item in items]
    is_by_row = len(items) == n_rows and all(item.ndim == 1 for item in items)
    if set(lengths) == {n_rows} and not is_by_row:
        return _side_by_side(items, source, settings)
    if sum(lengths) == n_rows and not is_by_row:
        batches = [as_frame(item, source, settings) for item in items]
        return pd.concat(batches, ignore_index=True)
    return open_table([np.ravel(item) for item in items], settings, label="the predictions").frame()


def _side_by_side(outputs: list[Any], source: Source, settings: ComparisonSettings) -> pd.DataFrame:
    frames = []
    for at, output in enumerate(outputs):
        frame = as_frame(output, source, settings)
        spelt = [str(at)] if frame.shape[1] == 1 else [f"{at}_{name}" for name in frame]
        frames.append(frame.set_axis(spelt, axis=1))
    return pd.concat(frames, axis=1)


def open_scored(
    table: Any,
    predictions: Any,
    settings: ComparisonSettings,
    label: str,
    *,
    like: Schema | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> Source:
    """A user's table as all else is to see it: with its predictions, and no private value.

    `like` is the schema of its reference, unless it is one itself.
    """
    settings = with_private_of(like, settings)
    source = open_table(table, settings, label=label, storage_options=storage_options)
    if like is not None and predictions is not None:
        like = replace(like, order=tuple(name for name in like.order if not is_output(name)))
    source = hidden(source, settings, like)
    return source if predictions is None else Scored(source, predictions, settings)
