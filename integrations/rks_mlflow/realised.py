"""Realised performance, logged at the steps of batches that were checked earlier."""

from __future__ import annotations

import time
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from mlflow.entities import Metric, Run, RunTag

from rks_mlflow import keys
from rks_mlflow.incident_tags import tag_text
from rks_mlflow.runs import POINTS_TAG
from rks_mlflow.tracking import Tracking
from rks_monitor.report import Notice


def log_realised(
    tracking: Tracking,
    run: Run,
    batches: Sequence[Mapping[str, Any]],
    prefix: str,
    model_id: str | None,
) -> None:
    """Log the figures that the run does not show yet, so that a repeat adds nothing."""
    shown: dict[str, dict[int, Metric]] = {}
    metrics, now = [], round(time.time() * 1000)
    for batch in batches:
        step = batch["sequence"]
        for name, value in keys.realised(batch).items():
            key = prefix + name
            if key not in shown:
                shown[key] = _latest_by_step(tracking, run, key)
            if (old := shown[key].get(step)) is None:
                timestamp = keys.milliseconds(batch["at"])
            elif old.value != value:
                timestamp = max(now, old.timestamp + 1)
            else:
                continue
            metrics.append(Metric(key, value, timestamp, step, model_id=model_id))
    if not metrics:
        return
    names = [batch["metric"] for batch in batches if batch["metric"]]
    tags = {prefix + keys.METRIC_TAG: names[-1]} if names else {}
    if not prefix and POINTS_TAG in run.data.tags:
        tags[POINTS_TAG] = str(int(run.data.tags[POINTS_TAG]) + len(metrics))
    tracking.log_batch(
        run.info.run_id, metrics=metrics, tags=[RunTag(*tag) for tag in tags.items()]
    )


def log_notice(
    tracking: Tracking, run: Run, notice: Notice, prefix: str, model_id: str | None
) -> None:
    """A tag with its words, and at its batch's step whether a performance incident is open."""
    key = f"{prefix}performance/incident"
    ended = {one.since for one in notice.incidents if one.status == "resolved"}
    is_open = any(one.since not in ended for one in notice.incidents)
    old, timestamp = _latest_by_step(tracking, run, key).get(notice.sequence), 0
    if old is not None:
        timestamp = old.timestamp + (old.value != is_open)
    timestamp = timestamp or keys.milliseconds(notice.at)
    tracking.log_batch(
        run.info.run_id,
        metrics=[Metric(key, float(is_open), timestamp, notice.sequence, model_id=model_id)],
        tags=[RunTag(f"rks.{prefix}performance_incident", tag_text(notice.reason))],
    )


def _latest_by_step(tracking: Tracking, run: Run, key: str) -> dict[int, Metric]:
    if key not in run.data.metrics:
        return {}
    points = tracking.call(partial(tracking.client.get_metric_history, run.info.run_id, key))
    return {point.step: point for point in sorted(points, key=lambda point: point.timestamp)}
