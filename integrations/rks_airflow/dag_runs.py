"""Which data a DAG run is for, and so the name and the time of its batch."""

from __future__ import annotations

import copy
import re
from datetime import UTC, datetime, time
from typing import TYPE_CHECKING, Any

import pendulum

from rks_airflow.jobs import RunBatch

if TYPE_CHECKING:
    from airflow.sdk import Context


def batch_time(context: Context) -> datetime:
    """The start of the run's partition or data interval, else the run's own time. Local."""
    moment = _partition_start(context) or _interval_start(context) or _run_time(context)
    return _local(moment, context)


def with_dates(context: Context) -> Context:
    """A copy with `batch_time`, and with `ds` and its kin on every kind of run.

    A `ds` that Airflow took from the logical date stays, since other tasks name their files by it.
    """
    dated: Any = copy.copy(context)
    if "dag_run" not in context:
        return dated
    moment = dated["batch_time"] = batch_time(context)
    if "ds" not in context or _partition_start(context):
        dated["ds"], dated["ds_nodash"] = moment.strftime("%Y-%m-%d"), moment.strftime("%Y%m%d")
        dated["ts"], dated["ts_nodash"] = moment.isoformat(), moment.strftime("%Y%m%dT%H%M%S")
    return dated


def run_batch(context: Context, source: str) -> RunBatch:
    """The batch of this task. `source` is its path, or its query with the parameters."""
    moment, run_time = batch_time(context), _local(_run_time(context), context)
    if _partition_start(context):
        covers_at = True
    elif moment == run_time:
        covers_at = _interval_start(context) is not None
    else:
        covers_at = False
        if not _reads_interval(context, source, moment, run_time):
            moment = run_time

    batch_id = moment.strftime("%Y-%m-%d") if moment.time() == time() else moment.isoformat()
    key = _partition_key(context)
    if key and _as_time(key) is None:
        # A key such as "2024-06-01|eu" names one batch, but "eu" comes again with new rows.
        batch_id = key if covers_at else f"{batch_id}/{key}"
    index = context["ti"].map_index
    mapped = index is not None and index >= 0
    return RunBatch(
        batch_id=f"{batch_id}[{index}]" if mapped else batch_id,
        at=moment.isoformat(),
        covers_at=covers_at,
        run_at=run_time.isoformat(),
        mapped=mapped,
        partitioned=key is not None,
    )


def _reads_interval(context: Context, source: str, start: datetime, run_time: datetime) -> bool:
    """Whether a manual run's task reads the run's interval, which ends before its logical date.

    A task that reads by `ds`, or a file from the run's `conf`, holds other rows. Under the
    interval's name they would replace the report of the scheduled run.
    """
    digits = re.sub(r"\D", "", source)
    pattern = "%Y%m%d" if start.date() != run_time.date() else "%Y%m%d%H"

    def named(moment: datetime) -> bool:
        return any(zoned.strftime(pattern) in digits for zoned in (moment, moment.astimezone(UTC)))

    return named(start) or not (named(run_time) or context["dag_run"].conf)


def _run_time(context: Context) -> datetime:
    """Manual, asset-triggered and partitioned runs of Airflow 3 may have no logical date."""
    return context.get("logical_date") or context["dag_run"].run_after


def _interval_start(context: Context) -> datetime | None:
    run: Any = context["dag_run"]
    start, end = run.data_interval_start, run.data_interval_end
    # Airflow 2 gives a run that a dataset starts the interval of the runs that came before it.
    return start if start and end and start < end and run.run_type != "dataset_triggered" else None


def _partition_key(context: Context) -> str | None:
    return getattr(context["dag_run"], "partition_key", None)


def _partition_start(context: Context) -> datetime | None:
    """Airflow 3.2 gives a task the key alone, which for a period is its local start."""
    if start := getattr(context["dag_run"], "partition_date", None):
        return start
    key = _partition_key(context)
    return _local(start, context) if key and (start := _as_time(key)) else None


def _as_time(key: str) -> datetime | None:
    try:
        return datetime.fromisoformat(key)
    except ValueError:
        return None


def _local(moment: datetime, context: Context) -> datetime:
    """In the zone of the DAG's timetable if that has one, else in the zone of its start date."""
    dag = context["dag"]
    # The timetables of Airflow's core, unlike those of its SDK, have no public name for the zone.
    zone = getattr(dag.timetable, "timezone", None) or getattr(dag.timetable, "_timezone", None)
    zone = zone or dag.timezone
    return pendulum.instance(moment, tz=zone).in_timezone(zone)
