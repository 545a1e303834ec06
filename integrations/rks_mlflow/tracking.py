"""Reaching a tracking store: within a deadline if it is a server, under a lock if it is a file."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import TypeVar

import mlflow
import requests
from filelock import FileLock
from mlflow.entities import Metric, Param, RunTag

from rks_mlflow.keys import digest
from rks_mlflow.target import Target, without_credentials
from rks_monitor.delivery.deadline import Deadline, start_thread
from rks_monitor.errors import RKSError

T = TypeVar("T")

_LOCK_SECONDS = 120  # another process may be creating the tables


class Tracking:
    """One visit to a tracking store. Every request goes through `call`."""

    def __init__(self, target: Target, timeout: float) -> None:
        self.target = target
        self.deadline = Deadline(timeout, without_credentials(target.uri))
        if target.is_http:
            self.deadline.call(self._knock)
        self.client = self.call(lambda: mlflow.MlflowClient(target.uri))

    def call(self, function: Callable[[], T], *, service: str = "") -> T:
        if self.target.path is None:
            return self.deadline.call(function, service=service)
        # No deadline for a file: leaving while its tables are being created would ruin it.
        name = digest(f"{os.path.expanduser('~')} {self.target.path}")[:16]
        with FileLock(Path(tempfile.gettempdir(), f"rks-mlflow-{name}.lock"), _LOCK_SECONDS):
            return function()

    def log_batch(
        self,
        run_id: str,
        *,
        metrics: Sequence[Metric] = (),
        params: Sequence[Param] = (),
        tags: Sequence[RunTag] = (),
    ) -> None:
        log = partial(self.client.log_batch, run_id, metrics, params, tags, synchronous=True)
        # In a thread of its own, because MLflow ties each metric to the thread's active model.
        self.call(lambda: start_thread(log)[1].result())

    def _knock(self) -> None:
        """Fail at once if the server is down. MLflow's own client would retry for minutes."""
        try:
            answer = requests.get(f"{self.target.uri}/health", timeout=self.deadline.seconds)
        except requests.exceptions.SSLError:
            return  # It is up, and MLflow's client may hold certificates that this request lacks.
        except requests.RequestException as error:
            raise RKSError(f"the server cannot be reached ({type(error).__name__})") from None
        if answer.status_code in (502, 503, 504):
            raise RKSError(f"the server answered {answer.status_code}")
