"""Having another Python interpreter carry out a job. `child` is the other end.

The job goes in as a line of JSON, so no secret is in a command line or a file. Of the lines that
come back, those that carry a random mark are requests or the result, and the rest are the log.
"""

from __future__ import annotations

import json
import os
import secrets
import subprocess
import tempfile
from collections import deque
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from rks_airflow.jobs import Job, Services
from rks_monitor.errors import InputError, RKSError, StoreError

_ERRORS = {error.__name__: error for error in (InputError, StoreError)}
_NOT_INHERITED = ("PYTHONPATH", "PYTHONHOME")  # they lead to the worker's own packages


class Interpreter:
    """One job's process. `log` is given each line that the process prints."""

    def __init__(self, python: str, services: Services, log: Callable[[str], object]) -> None:
        self._python = python
        self._services = services
        self._log = log
        self._process: subprocess.Popen[str] | None = None

    def carry_out(self, job: Job) -> dict[str, Any]:
        """As `work.carry_out`, whose errors are raised here."""
        with tempfile.TemporaryDirectory(prefix="rks-") as folder:
            order = _order(job, Path(folder))
            self._process = process = self._start()
            try:
                return self._converse(process, order)
            except BaseException:  # a timeout too, which Airflow raises from a signal
                self.kill()
                raise
            finally:
                process.communicate()

    def kill(self) -> None:
        """End the process. The store's writes are whole or absent, so any moment will do."""
        if self._process is not None:
            self._process.kill()

    def _start(self) -> subprocess.Popen[str]:
        try:
            return subprocess.Popen(
                [self._python, "-P", "-m", "rks_airflow.child"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                env={name: text for name, text in os.environ.items() if name not in _NOT_INHERITED},
                encoding="utf-8",
                errors="replace",
            )
        except OSError as error:
            raise InputError(
                f"Cannot start {self._python}: {error.strerror}. Set `python` to the interpreter "
                "of an environment that has rks-monitor, such as /opt/rks/bin/python."
            ) from None

    def _converse(self, process: subprocess.Popen[str], order: dict[str, Any]) -> dict[str, Any]:
        assert process.stdout is not None
        last_lines: deque[str] = deque(maxlen=3)
        _send(process, order)
        for line in process.stdout:
            printed, marked, text = line.rstrip("\n").partition(order["mark"])
            if printed:
                self._log(printed)
                last_lines.append(printed)
            if not marked:
                continue
            message = json.loads(text)
            if "result" in message:
                return message["result"]
            if "error" in message:
                raise _ERRORS.get(message["kind"], RKSError)(message["error"])
            _send(process, self._answer(message))
        raise RKSError(
            f"{self._python} ended with status {process.wait()} and no result. It needs Python "
            "3.11 or later, the same version of rks-monitor as the worker, and enough memory. "
            f"Its last lines were: {' | '.join(last_lines)}"
        )

    def _answer(self, request: dict[str, Any]) -> dict[str, Any]:
        try:
            return {"answer": getattr(self._services, request["service"])(*request["arguments"])}
        except Exception as error:
            return {"error": f"{type(error).__name__}: {error}"}


def _send(process: subprocess.Popen[str], message: dict[str, Any]) -> None:
    assert process.stdin is not None
    with suppress(BrokenPipeError):  # it has ended, and its output says why
        print(json.dumps(message, default=str), file=process.stdin, flush=True)


def _order(job: Job, folder: Path) -> dict[str, Any]:
    """The job as JSON values. A frame or a query's rows go through files in `folder`."""
    files = None
    if not isinstance(job.table, str | list | tuple | Mapping):
        files, job = _write_rows(job.table, folder), replace(job, table=None)
    return {"job": asdict(job), "files": files, "mark": secrets.token_hex(16)}


def _write_rows(rows: Any, folder: Path) -> list[str]:
    """A file for each piece, since pieces may differ in their types."""
    try:
        import pandas as pd
        from pyarrow import parquet

        from rks_monitor.readers.cursors import Fetching
        from rks_monitor.tables.arrow import to_arrow
    except ImportError as error:
        raise InputError(
            f"With `python`, the worker needs pandas and pyarrow to pass rows on ({error}). "
            "Install them, or write the rows to a file and give its path."
        ) from None
    if not isinstance(rows, pd.DataFrame | Fetching):
        raise InputError(
            f"With `python`, a table cannot be a {type(rows).__name__}. Give a path, a URL, "
            "a query, a pandas frame or a list of records."
        )
    files: list[str] = []
    pieces = rows.tables() if isinstance(rows, Fetching) else [to_arrow(rows.rename(columns=str))]
    for piece in pieces:
        files.append(str(folder / f"{len(files)}.parquet"))
        parquet.write_table(piece, files[-1])
    return files
