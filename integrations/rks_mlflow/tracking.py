"""Reaching a tracking store: within a deadline if it is a server, under a lock if it is a file."""

from __future__ import annotations

import os
import re
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TypeVar
from urllib.parse import unquote

import mlflow
import requests
from filelock import FileLock
from mlflow.entities import Run
from mlflow.exceptions import MlflowException

from rks_mlflow.layout import digest
from rks_monitor.delivery.deadline import Deadline
from rks_monitor.errors import RKSError

T = TypeVar("T")

_SQLITE = "sqlite:///"
_SETTLING_SECONDS = 1.0
_LOCK_SECONDS = 120  # another process may be creating the tables


def without_credentials(text: str) -> str:
    return re.sub(r"(?<=://)[^/\s]*@", "", text)


class Tracking:
    """One visit to a tracking store. Every request goes through `call`."""

    def __init__(self, uri: str | None, timeout: float) -> None:
        self.uri = uri or mlflow.get_tracking_uri()
        self.is_http = self.uri.startswith(("http://", "https://"))
        self._file: Path | None = None
        if self.uri.startswith(_SQLITE):
            # MLflow keeps one connection for each URI, so a relative one would outlive a chdir.
            self._file = Path(self.uri.removeprefix(_SQLITE)).absolute()
            self.uri = f"{_SQLITE}{self._file}"
        self._deadline = Deadline(timeout, without_credentials(self.uri))
        if self.is_http:
            self._deadline.call(partial(self._knock, timeout))
        self.client = self.call(lambda: mlflow.MlflowClient(self.uri))

    def call(self, function: Callable[[], T]) -> T:
        if self._file is None:
            return self._deadline.call(function)
        # No deadline for a file: leaving while its tables are being created would ruin it.
        name = digest(f"{os.path.expanduser('~')} {self._file}")[:16]
        with FileLock(Path(tempfile.gettempdir(), f"rks-mlflow-{name}.lock"), _LOCK_SECONDS):
            return function()

    def _knock(self, timeout: float) -> None:
        """Fail at once if the server is down. MLflow's own client would retry for minutes."""
        try:
            status = requests.get(f"{self.uri.rstrip('/')}/health", timeout=timeout).status_code
        except requests.exceptions.SSLError:
            return  # It is up, and MLflow's client may hold certificates that this request lacks.
        except requests.RequestException as error:
            raise RKSError(f"the server cannot be reached ({type(error).__name__})") from None
        if status in (502, 503, 504):
            raise RKSError(f"the server answered {status}")

    def find_run(self, experiment: str, monitor: str) -> Run | None:
        """The monitor's run, if it has one."""
        found = self.call(lambda: self.client.get_experiment_by_name(experiment))
        return self._oldest_run(found.experiment_id, monitor) if found else None

    def monitor_run(self, experiment: str, monitor: str) -> Run:
        """The monitor's one run, made if need be.

        MLflow cannot create a run only if it is absent. So whoever finds none makes one, waits
        for rivals to do the same, and yields to the oldest. The chosen run is marked finished.
        """
        experiment_id = self._experiment_id(experiment)
        run = self._oldest_run(experiment_id, monitor)
        if run is not None and run.info.status != "RUNNING":
            return run
        mine = run is None and self.call(lambda: self._create_run(experiment_id, monitor))
        self.call(lambda: time.sleep(0 if self._file else _SETTLING_SECONDS))
        chosen = self._oldest_run(experiment_id, monitor)
        if chosen is None:
            raise RKSError("the monitor's run was deleted as it was being made")
        if mine and mine.info.run_id != chosen.info.run_id:
            self.call(lambda: self.client.delete_run(mine.info.run_id))
        # Not set_terminated, which prints links to the caller's standard output.
        self.call(lambda: self.client.update_run(chosen.info.run_id, status="FINISHED"))
        return chosen

    def _create_run(self, experiment_id: str, monitor: str) -> Run:
        if self._file and (run := self._search(experiment_id, monitor)):
            return run  # made since we last held the lock
        tags = {"rks.monitor": monitor, "rks.monitor_id": digest(monitor)}
        return self.client.create_run(experiment_id, tags=tags, run_name=monitor)

    def _oldest_run(self, experiment_id: str, monitor: str) -> Run | None:
        return self.call(lambda: self._search(experiment_id, monitor))

    def _search(self, experiment_id: str, monitor: str) -> Run | None:
        # By digest, since a name in a filter would need quoting that MLflow does not offer.
        runs = self.client.search_runs(
            [experiment_id],
            f"tags.`rks.monitor_id` = '{digest(monitor)}'",
            order_by=["attributes.start_time ASC"],
            max_results=1,
        )
        return runs[0] if runs else None

    def _experiment_id(self, name: str) -> str:
        found = self.call(lambda: self.client.get_experiment_by_name(name))
        if found is None:
            # MLflow's default for a file is ./mlruns, which moves with the working directory.
            beside = self._file and Path(unquote(str(self._file.parent)))
            folder = (beside / "mlruns" / digest(name)[:12]).as_uri() if beside else None
            try:
                return self.call(lambda: self.client.create_experiment(name, folder))
            except MlflowException:
                found = self.call(lambda: self.client.get_experiment_by_name(name))
                if found is None:
                    raise
        if found.lifecycle_stage != "active":
            raise RKSError(f"experiment {name!r} is deleted; restore it, or name another")
        return found.experiment_id
