"""Writing one report into a run: its metrics first, so that nothing else can hold them up."""

from __future__ import annotations

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

from mlflow.entities import LoggedModelInput, Metric, Param, Run, RunTag
from mlflow.exceptions import MlflowException

from rks_mlflow import artifacts, datasets, incident_tags, keys
from rks_mlflow.runs import POINTS_TAG
from rks_mlflow.tracking import Tracking
from rks_monitor.delivery import IncompleteError, RefusedError
from rks_monitor.errors import RKSError

if TYPE_CHECKING:
    from rks_monitor import Report

_LOST_RACES = 2  # one to create the reference's dataset, and one to link it to the run
_LIMIT_CODES = ("RESOURCE_LIMIT_EXCEEDED", "QUOTA_EXCEEDED")
_INVALID_CODES = ("INVALID_PARAMETER_VALUE", "BAD_REQUEST")
_LIMIT_WORDS = re.compile(r"limit|quota|maximum|too many", re.IGNORECASE)


class RunFullError(RKSError):
    """The server takes no more metrics in this run."""


@dataclass(frozen=True, kw_only=True)
class RunEntry:
    """A report's place in a run. Every value comes from the report, so a repeat adds nothing.

    `prefix` starts every key and folder. It is empty in a run of the monitor's own.
    """

    tracking: Tracking
    run: Run
    report: Report
    prefix: str
    model_id: str | None

    def write(self, *, with_files: bool) -> None:
        """Log the report. If only its metrics arrive, raise `IncompleteError`."""
        parts: dict[str, Callable[[], None]] = {}
        if not datasets.is_recorded(self.run, self.report):  # not every store drops a repeat
            self._log_metrics()
            parts["dataset inputs"] = partial(self._despite_rivals, self._log_inputs)
        parts["parameters"] = partial(self._despite_rivals, self._log_parameters)
        if with_files:
            parts["files"] = self._upload
        problems = []
        for name, log in parts.items():
            try:
                log()
            except Exception as error:
                problems.append(f"its {name} ({str(error).rstrip('.')})")
        if problems:
            raise IncompleteError(f"the metrics are logged, but not {', nor '.join(problems)}")

    def _log_metrics(self) -> None:
        timestamp, step = keys.timestamp(self.report), self.report.sequence
        latest = {
            key.removeprefix(self.prefix): value
            for key, value in self.run.data.metrics.items()
            if key.startswith(self.prefix)
        }
        values = keys.metrics(self.report) | keys.cleared(self.report, latest)
        metrics = [
            Metric(self.prefix + key, value, timestamp, step, model_id=self.model_id)
            for key, value in values.items()
        ]
        tags = self._changed_settings() | incident_tags.tags(
            self.report, self.run.data.tags, self.prefix
        )
        if metric := self.report.details.get("performance", {}).get("metric"):
            tags[self.prefix + keys.METRIC_TAG] = metric
        if not self.prefix:
            tags[POINTS_TAG] = str(self._n_points() + len(metrics))
        try:
            self.tracking.log_batch(
                self.run.info.run_id, metrics=metrics, tags=[RunTag(*tag) for tag in tags.items()]
            )
        except MlflowException as error:
            is_invalid = error.error_code in _INVALID_CODES
            at_limit = is_invalid and _LIMIT_WORDS.search(error.message)
            if (at_limit or error.error_code in _LIMIT_CODES) and self.run.data.metrics:
                raise RunFullError(error.message) from None
            if is_invalid and self._is_active():
                raise RefusedError(error.message) from None
            raise

    def _n_points(self) -> int:
        """The metric points in the run. An earlier version kept no count, so that is estimated."""
        if POINTS_TAG in self.run.data.tags or not self.run.data.metrics:
            return int(self.run.data.tags.get(POINTS_TAG, 0))
        client, run_id = self.tracking.client, self.run.info.run_id
        n_reports = len(self.tracking.call(lambda: client.get_metric_history(run_id, "alarm")))
        return n_reports * len(self.run.data.metrics)

    def _is_active(self) -> bool:
        """A run that was deleted a moment ago refuses metrics, through no fault of the report."""
        return self._fresh_run().info.lifecycle_stage == "active"

    def _fresh_run(self) -> Run:
        return self.tracking.call(lambda: self.tracking.client.get_run(self.run.info.run_id))

    def _log_inputs(self, run: Run) -> None:
        linked = [each.model_id for each in run.inputs.model_inputs] if run.inputs else []
        model_id = self.model_id
        models = [LoggedModelInput(model_id)] if model_id and model_id not in linked else None
        client, inputs = self.tracking.client, datasets.inputs(self.report)
        self.tracking.call(lambda: client.log_inputs(run.info.run_id, inputs, models))

    def _changed_settings(self) -> dict[str, str]:
        """A parameter cannot change, so a setting that has changed since shows in a tag."""
        logged, tags = self.run.data, {}
        for key, value in self._settings().items():
            tag = f"rks.changed.{key}"
            if logged.params.get(key, value) != value or tag in logged.tags:
                tags[tag] = value
        return tags

    def _log_parameters(self, run: Run) -> None:
        new = [Param(*pair) for pair in self._settings().items() if pair[0] not in run.data.params]
        if new:
            self.tracking.log_batch(run.info.run_id, params=new)

    def _despite_rivals(self, log: Callable[[Run], None]) -> None:
        """MLflow looks and then inserts, so it fails one of two writers of the same thing."""
        run = self.run
        for _ in range(_LOST_RACES):
            with suppress(MlflowException):
                return log(run)
            run = self._fresh_run()
        log(run)

    def _settings(self) -> dict[str, str]:
        settings = keys.parameters(self.report.settings)
        return {self.prefix + name: value for name, value in settings.items()}

    def _upload(self) -> None:
        folder = self.prefix + keys.folder(self.report)
        artifacts.upload(self.tracking, self.run, self.report, folder)
