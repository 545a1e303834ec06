"""Writing one report into a run."""

from __future__ import annotations

import json
from functools import partial
from typing import TYPE_CHECKING

from mlflow.entities import LoggedModelInput, Metric, Param, Run, RunTag
from mlflow.exceptions import MlflowException
from mlflow.tracking import _get_store

from rks_mlflow import layout
from rks_mlflow.tracking import Tracking

if TYPE_CHECKING:
    from rks_monitor import Report

_METRICS_A_REQUEST = 1000


def write(
    tracking: Tracking, run: Run, report: Report, *, prefix: str, model_id: str | None
) -> None:
    """Log a report. Every value comes from the report, so a repeat adds nothing."""
    client, run_id = tracking.client, run.info.run_id
    files = {
        "report.json": json.dumps(report.to_dict(), allow_nan=False),
        "report.html": report.to_html(),
    }
    for name, text in files.items():
        path = f"{prefix}{layout.folder(report)}/{name}"
        tracking.call(partial(client.log_text, run_id, text, path))
    linked = {model.model_id for model in run.inputs.model_inputs} if run.inputs else set()
    if model_id and model_id not in linked:
        tracking.call(partial(client.log_inputs, run_id, models=[LoggedModelInput(model_id)]))
    timestamp = layout.timestamp(report)
    metrics = [
        Metric(prefix + key, value, timestamp, report.sequence, model_id=model_id)
        for key, value in layout.metrics(report).items()
    ]
    # Through the store, because the client would tie each metric to the caller's active model.
    store = _get_store(tracking.uri)
    try:
        tracking.call(partial(store.log_batch, run_id, [], *_settings(run, report, prefix)))
    except MlflowException:  # another process logged the parameters first
        run = tracking.call(partial(client.get_run, run_id))
        tracking.call(partial(store.log_batch, run_id, [], *_settings(run, report, prefix)))
    for start in range(0, len(metrics), _METRICS_A_REQUEST):
        some = metrics[start : start + _METRICS_A_REQUEST]
        tracking.call(partial(store.log_batch, run_id, some, [], []))


def _settings(run: Run, report: Report, prefix: str) -> tuple[list[Param], list[RunTag]]:
    """A parameter cannot change, so a setting that has changed since shows in a tag."""
    params, tags = [], []
    for name, value in layout.parameters(report.settings).items():
        key, tag = prefix + name, f"rks.changed.{prefix}{name}"
        if key not in run.data.params:
            params.append(Param(key, value))
        elif run.data.params[key] != value or tag in run.data.tags:
            tags.append(RunTag(tag, value))
    return params, tags
