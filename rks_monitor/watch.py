"""Checking what a scoring function sees, without ever getting in its way."""

from __future__ import annotations

import asyncio
import functools
import inspect
import logging
import os
import threading
import traceback
import warnings
import weakref
from collections.abc import Callable
from dataclasses import dataclass, field
from os import PathLike
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from rks_monitor.errors import DriftError, InputError, quoted
from rks_monitor.impact.autologging import is_being_logged
from rks_monitor.impact.calls import as_arguments, awaited, is_record
from rks_monitor.impact.models import is_replay
from rks_monitor.readers.opening import open_table
from rks_monitor.readers.streams import Tap, has_streams, is_plan, is_stream, unreadable
from rks_monitor.tables.sampling import fingerprint
from rks_monitor.tables.source import FrameSource

if TYPE_CHECKING:
    from rks_monitor.monitor import Monitor
    from rks_monitor.report import Report

OnAlarm = Literal["warn", "raise"] | Callable[["Report"], object]
OnError = Literal["log", "raise"]
Replay = Callable[[pd.DataFrame], pd.DataFrame]

_Call = tuple[pd.DataFrame, pd.DataFrame | None]  # rows, and what was predicted for them

_CALLS_REMEMBERED = 64
# Fewer rows than this may well come twice by chance, and then they count twice.
_ROWS_OF_A_BATCH = 20

logger = logging.getLogger("rks_monitor")


def check_options(
    on_alarm: object, min_rows: object, on_error: object, impact: object = False
) -> None:
    if not isinstance(impact, bool):
        raise InputError(f"impact cannot be {impact!r}: use True or False.")
    if not callable(on_alarm) and on_alarm not in ("warn", "raise"):
        raise InputError(f"on_alarm cannot be {on_alarm!r}: use 'warn', 'raise' or a function.")
    if not isinstance(min_rows, int | np.integer) or min_rows < 1:
        raise InputError(f"min_rows cannot be {min_rows!r}: use an integer from 1.")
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


def callers() -> list[tuple[str, str]]:
    """The module and function of each call that led here, innermost first."""
    frames = traceback.walk_stack(inspect.currentframe())
    return [(frame.f_globals.get("__name__", ""), frame.f_code.co_name) for frame, _ in frames]


def replayer(score: Callable[[Any], Any], table: Any, rows: Any) -> Replay:
    """A function of one table as a check's `model`. The rest is what `Watcher.before` gave."""
    like = rows if isinstance(rows, Tap) else table

    def replay(frame: pd.DataFrame) -> pd.DataFrame:
        if isinstance(like, str | os.PathLike):
            raise InputError("the function takes a path, so it cannot be given other rows")
        tables = as_arguments(like, frame)
        parts = [_as_predictions(score(one), len(frame) // len(tables)) for one in tables]
        if any(part is None for part in parts):
            raise InputError("the function's result is not a prediction for each row")
        return pd.concat(parts, ignore_index=True)

    return replay


@dataclass
class _Seen:
    """What some rows were scored for, and the report of the check that they set off."""

    purposes: set[str] = field(default_factory=set)
    report: Report | None = None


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
        self._start_empty()

    def _start_empty(self) -> None:
        self._calls: list[_Call] = []
        self._n_rows = 0
        self._replay: Replay | None = None  # of the latest call that was gathered
        self._seen: dict[str, _Seen] = {}
        self._lock = threading.Lock()

    def __getstate__(self) -> dict[str, Any]:
        """A copy for a worker. The rows gathered so far stay here, to be checked once."""
        kept = ("monitor", "_on_alarm", "_min_rows", "_on_error")
        return {name: getattr(self, name) for name in kept}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._start_empty()
        weakref.finalize(self, _tell_unchecked, self._calls)

    def before(self, table: Any) -> tuple[Any, Any]:
        """What to score in place of a call's input, and what to `observe` of it afterwards.

        The second is None if the input is unreadable, or the call is a replay or MLflow's trial.
        """
        if is_replay() or is_being_logged(callers()):
            return table, None
        if tap := Tap.on(table):
            return tap.stream(), tap
        return table, guarded(self._on_error, self._snapshot, table)

    def observe(self, rows: Any, predictions: Any = None, replay: Replay | None = None) -> None:
        """Take in what `before` gave, and what was predicted for it."""
        if (
            isinstance(rows, Tap)
            and not rows.has_ended
            and (is_stream(predictions) or not rows.n_rows)
        ):
            rows.on_end = functools.partial(self.observe, rows, None, replay)  # it has yet to read
        elif rows is not None:
            self._react(guarded(self._on_error, self._observe, rows, predictions, replay))

    def pass_on(self, table: Any, purpose: str) -> Any:
        """Observe a table, and return it unread.

        Rows that come again for another purpose, or as a batch, count once.
        """
        table, rows = self.before(table)
        if isinstance(rows, Tap):
            table, rows = (
                rows.read_ahead(),
                guarded(self._on_error, rows.rows, self.monitor.settings),
            )
        if rows is not None:
            self._react(guarded(self._on_error, self._observe_once, rows, purpose))
        return table

    def flush(self) -> Report | None:
        """Check the rows gathered so far, however few. None if there are none."""
        report = guarded(self._on_error, self._check_gathered, 1)
        self._react(report)
        return report

    def _snapshot(self, table: Any) -> Any:
        """A call's input before scoring can alter it."""
        if has_streams(table):
            raise unreadable(table)
        if isinstance(table, str | PathLike):  # the monitor opens it, with its storage options
            return table
        if is_plan(table):  # it may run only once, so the function has the first turn
            return table
        return self._opened(table)

    def _opened(self, table: Any) -> Any:
        source = open_table(_as_table(table), self.monitor.settings, label="the scoring input")
        in_memory = isinstance(source, FrameSource)
        return source.frame().copy() if in_memory else source

    def _observe(self, rows: Any, predictions: Any, replay: Replay | None = None) -> Report | None:
        if isinstance(rows, Tap):
            predictions = _as_predictions(predictions, rows.n_rows)
            rows = rows.rows(self.monitor.settings)
            predictions = None if predictions is None else predictions.head(len(rows))
        elif is_plan(rows):
            plan, rows = rows, self._opened(rows)
            if isinstance(rows, pd.DataFrame) and len(rows) == 0:
                name = type(plan).__name__
                logger.warning("The input, a %s, has no rows left to check after scoring.", name)
        if not isinstance(rows, pd.DataFrame):  # a file or a cluster's table is a batch as it is
            return self.monitor.check(
                rows, predictions=_as_predictions(predictions, None), model=replay
            )
        if len(rows) == 0:
            return None
        call = rows, _as_predictions(predictions, len(rows))
        with self._lock:
            self._calls.append(call)
            self._n_rows += len(rows)
            self._replay = replay
        return self._check_gathered(self._min_rows)

    def _observe_once(self, rows: Any, purpose: str) -> Report | None:
        rows = self._opened(rows) if is_plan(rows) else rows
        if not isinstance(rows, pd.DataFrame):
            return self._observe(rows, None)
        seen, is_repeat = self._remember(rows, purpose)
        if not is_repeat:
            seen.report = self._observe(rows, None)
        elif len(rows) >= self._min_rows and (not seen.report or seen.report.n_batch == len(rows)):
            return self.monitor.check(rows)  # a retry, unless the reference has changed since
        return seen.report

    def _remember(self, rows: pd.DataFrame, purpose: str) -> tuple[_Seen, bool]:
        """What is known of these rows, and whether they have been counted already."""
        key = fingerprint(FrameSource(rows, "the scoring input"))
        with self._lock:
            earlier = self._seen.pop(key, None)
            if earlier is not None and purpose in earlier.purposes:
                # After a verdict they get a fresh one, since their change may have been accepted.
                is_new_call = len(rows) < _ROWS_OF_A_BATCH or earlier.report is not None
                earlier = None if is_new_call else earlier
            seen = self._seen[key] = earlier or _Seen()
            seen.purposes.add(purpose)
            if len(self._seen) > _CALLS_REMEMBERED:
                del self._seen[next(iter(self._seen))]
        return seen, earlier is not None

    def _check_gathered(self, at_least: int) -> Report | None:
        with self._lock:
            if self._n_rows < at_least:
                return None
            calls, self._n_rows = self._calls.copy(), 0
            self._calls.clear()
            replay, self._replay = self._replay, None
        rows = pd.concat([rows for rows, _ in calls], ignore_index=True)
        if all(predictions is None for _, predictions in calls):
            return self.monitor.check(rows, model=replay)
        parts = [pd.DataFrame(index=r.index) if part is None else part for r, part in calls]
        return self.monitor.check(
            rows, predictions=pd.concat(parts, ignore_index=True), model=replay
        )

    def _react(self, report: Report | None) -> None:
        if report is None or not report.alarm:
            return
        if callable(self._on_alarm):
            guarded(self._on_error, self._on_alarm, report)
        elif self._on_alarm == "raise":
            raise DriftError(str(report), report)
        else:
            warnings.warn(str(report), stacklevel=4)


def _tell_unchecked(calls: list[_Call]) -> None:
    if n_rows := sum(len(rows) for rows, _ in calls):
        logger.warning(
            "A worker's copy of a watched function ended with %d rows unchecked. "
            "Lower `min_rows`, or call its `flush()` in the worker.",
            n_rows,
        )


def _as_table(table: Any) -> Any:
    """Let one record stand for a table of one row, as services pass it."""
    if hasattr(table, "model_dump"):
        table = table.model_dump()
    if isinstance(table, list | tuple) and table and hasattr(table[0], "model_dump"):
        table = [record.model_dump() for record in table]
    if is_record(table):
        return pd.DataFrame([table.to_dict() if isinstance(table, pd.Series) else table])
    return table


def _as_predictions(result: Any, n_rows: int | None) -> pd.DataFrame | None:
    """A result as a frame with a row for each input row, or None if it is something else."""
    if not isinstance(result, str) and has_streams(result):
        return None
    if isinstance(result, list) and _are_pieces(result, n_rows):
        parts = [_as_predictions(piece, None) for piece in result]
        return None if any(part is None for part in parts) else pd.concat(parts, ignore_index=True)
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


def _are_pieces(results: list[Any], n_rows: int | None) -> bool:
    """Whether each holds the predictions for one piece of a stream."""
    if len(results) == n_rows or not all(len(getattr(one, "shape", ())) for one in results):
        return False
    return sum(one.shape[0] for one in results) == n_rows


def watch(
    monitor: Monitor,
    on_alarm: OnAlarm,
    *,
    min_rows: int,
    on_error: OnError,
    argument: str | None,
    impact: bool = False,
) -> Callable[[Callable[..., Any]], Any]:
    """The decorator behind `Monitor.watch`."""
    check_options(on_alarm, min_rows, on_error, impact)

    def decorate(score: Callable[..., Any]) -> Any:
        if not callable(score):
            raise InputError(
                f"`watch` decorates a function, and not a {type(score).__name__}. "
                "Write `@monitor.watch()`, with the parentheses."
            )
        watcher = Watcher(monitor, on_alarm, min_rows=min_rows, on_error=on_error)
        place = _TableArgument(score, argument)

        def replay_of(rows: Any, args: Any, kwargs: Any, loop: Any = None) -> Replay | None:
            def score_again(table: Any) -> Any:
                positional, named = place.holding(table, args, kwargs)
                call = functools.partial(score, *positional, **named)
                return call() if loop is None else awaited(call, loop)

            return replayer(score_again, place.of(args, kwargs), rows) if impact else None

        @functools.wraps(score)
        def watched(*args: Any, **kwargs: Any) -> Any:
            table, rows = watcher.before(place.of(args, kwargs))
            args, kwargs = place.holding(table, args, kwargs)
            result = score(*args, **kwargs)
            watcher.observe(rows, result, replay_of(rows, args, kwargs))
            return result

        @functools.wraps(score)
        async def watched_coroutine(*args: Any, **kwargs: Any) -> Any:
            table, rows = watcher.before(place.of(args, kwargs))
            args, kwargs = place.holding(table, args, kwargs)
            result = await score(*args, **kwargs)
            replay = replay_of(rows, args, kwargs, asyncio.get_running_loop())
            await asyncio.to_thread(
                watcher.observe, rows, result, replay
            )  # or the loop would stall
            return result

        wrapper: Any = watched_coroutine if inspect.iscoroutinefunction(score) else watched
        wrapper.flush = watcher.flush
        return wrapper

    return decorate


class _TableArgument:
    """Where a call has its table: under a given name, or else in the first argument after self."""

    def __init__(self, score: Callable[..., Any], argument: str | None) -> None:
        signature = inspect.signature(score)
        names = [name for name in signature.parameters if name not in ("self", "cls")]
        if not names or (argument is not None and argument not in names):
            raise InputError(
                f"The watched function has no argument {argument or 'for its table'}. "
                f"It takes: {quoted(names) or 'nothing'}."
            )
        self._parameter = signature.parameters[argument or names[0]]
        self._position = list(signature.parameters).index(self._parameter.name)

    def of(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        if self._is_among(args):
            return args[self._position]
        return kwargs.get(self._parameter.name, self._parameter.default)

    def holding(
        self, table: Any, args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> tuple[tuple[Any, ...], dict[str, Any]]:
        """The same arguments, with this table."""
        if table is self.of(args, kwargs):
            return args, kwargs
        if self._is_among(args):
            return (*args[: self._position], table, *args[self._position + 1 :]), kwargs
        return args, {**kwargs, self._parameter.name: table}

    def _is_among(self, args: tuple[Any, ...]) -> bool:
        is_positional = self._parameter.kind is not inspect.Parameter.KEYWORD_ONLY
        return is_positional and self._position < len(args)
