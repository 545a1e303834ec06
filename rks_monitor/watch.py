"""Checking what a scoring function sees, without ever getting in its way."""

from __future__ import annotations

import asyncio
import functools
import inspect
import logging
import threading
import warnings
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from rks_monitor.errors import DriftError, InputError, quoted
from rks_monitor.readers.opening import open_table
from rks_monitor.tables.source import FrameSource

if TYPE_CHECKING:
    from rks_monitor.monitor import Monitor
    from rks_monitor.report import Report

OnAlarm = Literal["warn", "raise"] | Callable[["Report"], object]
OnError = Literal["log", "raise"]

logger = logging.getLogger("rks_monitor")


def check_options(on_alarm: object, min_rows: object, on_error: object) -> None:
    if not callable(on_alarm) and on_alarm not in ("warn", "raise"):
        raise InputError(f"on_alarm cannot be {on_alarm!r}: use 'warn', 'raise' or a function.")
    if not isinstance(min_rows, int | np.integer) or min_rows < 1:
        raise InputError(f"min_rows cannot be {min_rows!r}: use a whole number from 1.")
    if on_error not in ("log", "raise"):
        raise InputError(f"on_error cannot be {on_error!r}: use 'log' or 'raise'.")


def guarded(on_error: OnError, action: Callable[..., Any], *args: Any) -> Any:
    """Run a step of monitoring. Its failure is logged and gives None, unless asked otherwise."""
    try:
        return action(*args)
    except Exception as error:
        if on_error == "raise" or isinstance(error, DriftError):
            raise
        logger.exception("The drift monitor failed, and scoring goes on: %s", error)
        return None


class Watcher:
    """Gathers the rows of small calls, and checks them when there are enough. Thread-safe."""

    def __init__(
        self, monitor: Monitor, on_alarm: OnAlarm, *, min_rows: int, on_error: OnError
    ) -> None:
        check_options(on_alarm, min_rows, on_error)
        self.monitor = monitor
        self._on_alarm = on_alarm
        self._min_rows = min_rows
        self._on_error = on_error
        self._calls: list[tuple[pd.DataFrame, pd.DataFrame | None]] = []
        self._n_rows = 0
        self._lock = threading.Lock()

    def snapshot(self, table: Any) -> Any:
        """A call's input as it is now, since scoring may alter it. None if it cannot be read."""
        return guarded(self._on_error, self._snapshot, table)

    def observe(self, rows: Any, predictions: Any = None) -> None:
        """Take in a `snapshot`, and what was predicted for it."""
        if rows is not None:
            self._react(guarded(self._on_error, self._observe, rows, predictions))

    def flush(self) -> Report | None:
        """Check the rows gathered so far, however few. None if there are none."""
        report = guarded(self._on_error, self._check_gathered, 1)
        self._react(report)
        return report

    def _snapshot(self, table: Any) -> Any:
        source = open_table(_as_table(table), self.monitor.settings, label="the scoring input")
        in_memory = isinstance(source, FrameSource)
        return source.frame().copy() if in_memory else source

    def _observe(self, rows: Any, predictions: Any) -> Report | None:
        if not isinstance(rows, pd.DataFrame):  # a file or a cluster's table is a batch as it is
            return self.monitor.check(rows, predictions=_as_predictions(predictions, None))
        if len(rows) == 0:
            return None
        call = rows, _as_predictions(predictions, len(rows))
        with self._lock:
            self._calls.append(call)
            self._n_rows += len(rows)
        return self._check_gathered(self._min_rows)

    def _check_gathered(self, at_least: int) -> Report | None:
        with self._lock:
            if self._n_rows < at_least:
                return None
            calls, self._calls, self._n_rows = self._calls, [], 0
        rows = pd.concat([rows for rows, _ in calls], ignore_index=True)
        if all(predictions is None for _, predictions in calls):
            return self.monitor.check(rows)
        parts = [pd.DataFrame(index=r.index) if part is None else part for r, part in calls]
        return self.monitor.check(rows, predictions=pd.concat(parts, ignore_index=True))

    def _react(self, report: Report | None) -> None:
        if report is None or not report.alarm:
            return
        if callable(self._on_alarm):
            guarded(self._on_error, self._on_alarm, report)
        elif self._on_alarm == "raise":
            raise DriftError(str(report), report)
        else:
            warnings.warn(str(report), stacklevel=4)


def _as_table(table: Any) -> Any:
    """Let one record stand for a table of one row, as services pass it."""
    if hasattr(table, "model_dump"):
        table = table.model_dump()
    if isinstance(table, list | tuple) and table and hasattr(table[0], "model_dump"):
        table = [record.model_dump() for record in table]
    if isinstance(table, pd.Series) and table.index.inferred_type == "string":
        table = table.to_dict()
    if isinstance(table, Mapping) and any(np.ndim(value) == 0 for value in table.values()):
        return pd.DataFrame([table])
    return table


def _as_predictions(result: Any, n_rows: int | None) -> pd.DataFrame | None:
    """A result as a frame with a row for each input row, or None if it is something else."""
    if hasattr(result, "detach"):
        result = result.detach().cpu().numpy()
    elif hasattr(result, "to_pandas"):
        result = result.to_pandas()
    elif isinstance(result, pd.Index | pd.api.extensions.ExtensionArray):
        result = pd.Series(result)
    is_one_row = isinstance(result, list) and len(result) > 1 and all(map(np.isscalar, result))
    if n_rows == 1 and (is_one_row or np.isscalar(result)):
        result = [result]
    if not isinstance(result, pd.DataFrame | pd.Series | np.ndarray | list):
        return None
    if isinstance(result, np.ndarray):
        if result.ndim > 2:
            return None
        result = result.reshape(1, -1) if n_rows == 1 else np.atleast_1d(result)
    frame = pd.DataFrame(result)
    if frame.shape[1] == 1:  # so that calls stack, whatever each named its result
        frame = frame.set_axis([0], axis=1)
    return frame.reset_index(drop=True).copy() if n_rows in (None, len(frame)) else None


def watch(
    monitor: Monitor, on_alarm: OnAlarm, *, min_rows: int, on_error: OnError, argument: str | None
) -> Callable[[Callable[..., Any]], Any]:
    """The decorator behind `Monitor.watch`."""
    check_options(on_alarm, min_rows, on_error)

    def decorate(score: Callable[..., Any]) -> Any:
        if not callable(score):
            raise InputError(
                f"`watch` decorates a function, and not a {type(score).__name__}. "
                "Write `@monitor.watch()`, with the parentheses."
            )
        watcher = Watcher(monitor, on_alarm, min_rows=min_rows, on_error=on_error)
        table_of = _table_finder(score, argument)

        @functools.wraps(score)
        def watched(*args: Any, **kwargs: Any) -> Any:
            rows = watcher.snapshot(table_of(args, kwargs))
            result = score(*args, **kwargs)
            watcher.observe(rows, result)
            return result

        @functools.wraps(score)
        async def watched_coroutine(*args: Any, **kwargs: Any) -> Any:
            rows = watcher.snapshot(table_of(args, kwargs))
            result = await score(*args, **kwargs)
            await asyncio.to_thread(watcher.observe, rows, result)  # or the loop would stall
            return result

        wrapper: Any = watched_coroutine if inspect.iscoroutinefunction(score) else watched
        wrapper.flush = watcher.flush
        return wrapper

    return decorate


def _table_finder(score: Callable[..., Any], argument: str | None) -> Callable[..., Any]:
    """How to pick the table out of a call: by name, or else the first argument after self."""
    signature = inspect.signature(score)
    names = [name for name in signature.parameters if name not in ("self", "cls")]
    if not names or (argument is not None and argument not in names):
        raise InputError(
            f"The watched function has no argument {argument or 'for its table'}. "
            f"It takes: {quoted(names) or 'nothing'}."
        )
    parameter = signature.parameters[argument or names[0]]
    position = list(signature.parameters).index(parameter.name)

    def table_of(args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        if parameter.kind is not parameter.KEYWORD_ONLY and position < len(args):
            return args[position]
        return kwargs.get(parameter.name, parameter.default)

    return table_of
