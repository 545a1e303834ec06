"""Calling a watched function again on other rows, in the form that its own caller used."""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Coroutine, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from contextvars import copy_context
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from rks_monitor.impact.models import in_form_of
from rks_monitor.readers.streams import Tap, is_piece


def is_record(table: Any) -> bool:
    """Whether this is one row, as a service is given it."""
    if isinstance(table, pd.Series):
        return table.index.inferred_type == "string"
    if isinstance(table, Mapping):
        return any(np.ndim(value) == 0 for value in table.values())
    return hasattr(table, "model_dump") and is_record(table.model_dump())


def as_arguments(like: Any, frame: pd.DataFrame) -> list[Any]:
    """The rows as the table of one call, or of a call each if `like` is one record."""
    if isinstance(like, Tap):
        return [_as_stream(like, frame)]
    if is_record(like):
        return _records(like, frame)
    if isinstance(like, list | tuple) and like:
        if is_record(like[0]):
            return [_records(like[0], frame)]
        return [(frame if np.ndim(like[0]) else frame.iloc[:, 0]).to_numpy().tolist()]
    if isinstance(like, pd.Series):
        return [frame.iloc[:, 0].rename(like.name)]
    if isinstance(like, Mapping) or hasattr(like, "model_dump"):
        columns = frame.to_dict("list")
        if isinstance(like, Mapping) and not isinstance(next(iter(like.values()), []), list):
            columns = {name: cells.to_numpy(copy=True) for name, cells in frame.items()}
        return [_as_type_of(like, columns)]
    return [in_form_of(like, frame)]


def _as_stream(like: Tap, frame: pd.DataFrame) -> Any:
    if isinstance(like.original, pa.RecordBatchReader):
        return pa.Table.from_pandas(frame, preserve_index=False).to_reader()
    example = like.example
    items = [in_form_of(example, frame)] if is_piece(example) else _records(example, frame)
    return (item for item in items)


def _records(like: Any, frame: pd.DataFrame) -> list[Any]:
    cells = frame.astype(object).where(frame.notna(), None)
    return [_as_type_of(like, record) for record in cells.to_dict("records")]


def _as_type_of(like: Any, values: dict[str, Any]) -> Any:
    if hasattr(like, "model_construct"):
        return like.model_construct(**values)
    return pd.Series(values) if isinstance(like, pd.Series) else values


def awaited(start: Callable[[], Coroutine[Any, Any, Any]], loop: asyncio.AbstractEventLoop) -> Any:
    """A coroutine's result: on the loop that its clients belong to, if that is free to run it."""
    is_free = loop.is_running()
    with suppress(RuntimeError):  # this thread has no loop
        is_free &= asyncio.get_running_loop() is not loop
    if is_free:
        return asyncio.run_coroutine_threadsafe(start(), loop).result()
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(copy_context().run, lambda: asyncio.run(start())).result()
