"""What the command prints: results on standard output, all else on standard error."""

from __future__ import annotations

import json
import logging
import os
import shlex
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import datetime
from functools import partial
from logging.handlers import BufferingHandler
from typing import TYPE_CHECKING, Any

from rks_monitor.render import overview_words, performance_chart, printable, words

if TYPE_CHECKING:
    import pandas as pd

Row = Mapping[str, Any]

_LONGEST_CELL = 60
_LONGEST_LAST_CELL = 200  # it pushes no other aside


def say(text: str = "") -> None:
    """Print a result. A reader that leaves early, as `head` does, changes no exit status."""
    try:
        print(text, flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def say_json(value: Any) -> None:
    say(json.dumps(value, indent=2, allow_nan=False))


def say_result(text: str, *, alarm: bool) -> None:
    """Print a report's text, with its verdict in colour on a terminal."""
    if not sys.stdout.isatty():
        return say(text)
    from rich.console import Console
    from rich.text import Text

    styled = Text(text)
    styled.highlight_regex(r"\A *(ALARM|No alarm)", "bold red" if alarm else "bold green")
    styled.highlight_regex(r"(?:(?<=  - )|(?<=  What:   )).+?(?=: )", "bold")
    styled.highlight_regex(r"(?m)^ +(What|Where|Since|Impact|Next|Rows):", "bold")
    styled.highlight_regex(r"(?m)^ +Note: .*", "dim")
    Console().print(styled, soft_wrap=True)


def tell(message: object) -> None:
    """Print something that is no part of the result."""
    print(printable(message), file=sys.stderr, flush=True)


def shell(*command: object) -> str:
    """A command that can be pasted into a shell."""
    return shlex.join(map(str, command))


def table(header: Sequence[str], rows: Sequence[Sequence[str]], right: Sequence[str] = ()) -> str:
    """Align cells by the room that they take on a terminal. Columns in `right` hold numbers."""
    from rich.cells import cell_len

    longest = [_LONGEST_CELL] * (len(header) - 1) + [_LONGEST_LAST_CELL]
    lines = [header, *(list(map(printable, row, longest)) for row in rows)]
    widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]

    def padded(cell: str, name: str, width: int) -> str:
        room = " " * (width - cell_len(cell))
        return room + cell if name in right else cell + room

    return "\n".join("  ".join(map(padded, line, header, widths)).rstrip() for line in lines)


def records(frame: pd.DataFrame) -> list[dict[str, Any]]:
    """The rows of a history, or of the incidents, as plain JSON values."""
    times = frame.select_dtypes("datetimetz").astype(object)
    frame = frame.assign(**times.map(lambda time: time.isoformat(), na_action="ignore"))
    plain = frame.astype(object)
    return plain.where(plain.notna(), None).to_dict("records")


def history_table(rows: Sequence[Row]) -> str:
    cells: dict[str, Callable[[Row], str]] = {
        "batch": lambda row: row["batch_id"],
        "time (UTC)": lambda row: row["at"][:16].replace("T", " "),
        "rows": lambda row: f"{row['n_batch']:,}",
        "p": lambda row: words.p_value(row["p_value"]),
        "period p": lambda row: words.p_value(row["period_p_value"]),
        "effect": lambda row: "n/a" if row["effect"] is None else f"{row['effect']:.2f}",
        "alarm": lambda row: "ALARM" if row["alarm"] else "-",
        "column": lambda row: (row["alarm"] and row["top_column"]) or "",
    }
    if any(row.get("distances") for row in rows):
        cells["furthest from the reference"] = lambda row: overview_words.furthest(row, 1)
    for heading, name in (("estimated", "estimated"), ("realised", "value")):
        if any(row.get(name) is not None for row in rows):
            cells[heading] = partial(_figure, name)
    if len({row["reference_version"] for row in rows}) > 1:
        cells["reference"] = lambda row: f"v{row['reference_version']}"
    if any(row.get("answer") for row in rows):
        cells["answer"] = lambda row: row["answer"] or ""
    if all(row["period_p_value"] is None for row in rows):
        del cells["period p"]
    if all(row["at"].startswith(row["batch_id"] + "T") for row in rows):
        del cells["time (UTC)"]
    body = [[cell(row) for cell in cells.values()] for row in rows]
    return table(list(cells), body, right=("rows", "p", "period p", "effect"))


def _figure(name: str, row: Row) -> str:
    return performance_chart.figure(row.get(name))


def performance_table(rows: Sequence[Row]) -> str:
    header = ["batch", "metric", "estimated", "realised", "95% interval", "labelled rows"]
    body = [
        [
            row["batch_id"],
            performance_chart.metric_name(row["metric"] or "n/a"),
            performance_chart.figure(row["estimated"]),
            performance_chart.figure(row["value"]),
            performance_chart.interval(row),
            f"{row['n_labelled']:,}",
        ]
        for row in rows
    ]
    return table(header, body, right=header[2:])


def incident_table(rows: Sequence[Row]) -> str:
    body = [
        [
            words.subject(row) + " (trend)" * (row["change"] == "trend"),
            row["since"],
            (row["until"] or "OPEN") + " (corrected)" * row.get("corrected", False),
            f"{row['n_batches']:,}",
            row["summary"],
        ]
        for row in rows
    ]
    return table(["column", "since", "until", "batches", "what changed"], body, right=["batches"])


def overview_table(monitors: Sequence[Row], now: datetime) -> str:
    body = [
        [
            monitor["name"],
            "ok" if monitor["status"] == "ok" else monitor["status"].upper(),
            monitor["last_batch"]["batch_id"] if monitor["last_batch"] else "-",
            overview_words.next_batch(monitor, now) or "-",
            overview_words.recent_alarms(monitor) or "-",
            words.listed([_since(incident) for incident in monitor["incidents"]], 3),
        ]
        for monitor in monitors
    ]
    header = ["monitor", "status", "last batch", "next batch", "recent alarms", "open incidents"]
    total = f"{overview_words.tally(monitors)}."
    drifts = (
        f"{printable(monitor['name'], _LONGEST_CELL)}: {printable(' '.join(sentences))}"
        for monitor in monitors
        if (sentences := overview_words.drift(monitor))
    )
    parts = [table(header, body, right=["recent alarms"]) if body else "", "\n".join(drifts), total]
    return "\n\n".join(filter(None, parts))


def _since(incident: Row) -> str:
    return f"{words.subject(incident)} since {incident['since']}"


@contextmanager
def progress(description: str) -> Iterator[Callable[[int, int], None]]:
    """Show a bar on a terminal only. It pulses until it is told ``(done, total)``."""
    if not sys.stderr.isatty():
        yield lambda done, total: None
        return
    from rich import progress as bars
    from rich.console import Console

    columns = (
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.TaskProgressColumn(),
        bars.TimeElapsedColumn(),
    )
    console = Console(stderr=True)
    with bars.Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(printable(description, 70), total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


@contextmanager
def recorded_warnings() -> Iterator[list[logging.LogRecord]]:
    """The monitor's warnings meanwhile, which are printed as ever."""
    logger, handler = logging.getLogger("rks_monitor"), BufferingHandler(sys.maxsize)
    handler.setLevel(logging.WARNING)
    logger.addHandler(handler)
    try:
        yield handler.buffer
    finally:
        logger.removeHandler(handler)


class _OneLine(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        tell(f"Warning: {record.getMessage()}")


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Print each warning as one line, with no source line and no traceback."""
    logger, handler = logging.getLogger("rks_monitor"), _OneLine(logging.WARNING)
    logger.addHandler(handler)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: tell(f"Warning: {message}")
            yield
    finally:
        logger.removeHandler(handler)
