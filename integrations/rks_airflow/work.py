"""Carrying out a job, in the task's process or in another interpreter. Airflow is not imported."""

from __future__ import annotations

import logging
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from rks_airflow import batch_ids
from rks_airflow.jobs import Job, RunBatch, Services
from rks_airflow.webhooks import connected
from rks_mlflow import MlflowSink
from rks_mlflow.environment import environment
from rks_mlflow.loading import LazyModel, tracking_uri_for
from rks_monitor import InputError, Monitor, Report
from rks_monitor.config import Config, load_config
from rks_monitor.delivery.links import SITE_VARIABLE, report_link, site_report_link
from rks_monitor.delivery.sinks import build
from rks_monitor.delivery.summary import summarise
from rks_monitor.portable import ensure_reference
from rks_monitor.readers.opening import open_table, options_for
from rks_monitor.render import printable
from rks_monitor.store import open_store
from rks_monitor.store.locations import open_files
from rks_monitor.tables.source import Source
from rks_webhook import WebhookSink

_log = logging.getLogger("rks_monitor")


class NotifierSink:
    """One of a task's notifiers as a sink, so that the monitor's queue makes it fire once."""

    def __init__(self, name: str, position: int, services: Services) -> None:
        self.name = name
        self._position = position
        self._services = services

    def send(self, report: Report) -> None:
        if report.notify:
            self._services.notify(self._position, summarise(report, report_link(report)))

    send_notice = send


def carry_out(job: Job, services: Services) -> dict[str, Any]:
    """Store the reference or the labels, or check the batch. The result is plain JSON values."""
    written = load_config(job.config)
    config = _config(job, written, services)
    monitor = Monitor(**config.arguments())
    # The file's options serve its tables too, as in `Monitor`. A store's connection is its own.
    table = _table(job, replace(written, store=config.store), monitor, services)
    if job.on:
        _connect_sinks(monitor, job, config, services)
        with environment(_variables(job, _site(job, config))):
            added = monitor.add_labels(table, on=job.on)
        return {"added": added.to_dict(), "text": str(added)}
    if job.run is None:
        version = ensure_reference(monitor, table, job.window or "default")
        return {"monitor": monitor.name, "version": version}

    _connect_sinks(monitor, job, config, services)
    batch_id, at = _id_and_time(job, job.run, config, monitor, table)
    tracking_uri = job.mlflow_uri or tracking_uri_for(monitor.sinks)
    model = LazyModel(job.model_uri, tracking_uri) if job.model_uri else None
    site = _site(job, config)
    with environment(_variables(job, site)):
        report = monitor.check(table, batch_id=batch_id, at=at, window=job.window, model=model)
        if job.mlflow_uri:
            monitor.sync()  # only a task has the connection, so no one else can send what is left
        sink = next((sink for sink in monitor.sinks if isinstance(sink, MlflowSink)), None)
        mlflow_url = sink.run_url(monitor.name) if sink else None
        link = site_report_link(report)
    once_an_incident = monitor.settings.notify_on == "incident"
    return {
        "summary": {**summarise(report, link or mlflow_url), "mlflow_url": mlflow_url},
        "notes": [printable(note) for note in report.notes],
        "page": link if site is None else site_report_link(report, site),
        "emit": report.alarm and (report.notify or not once_an_incident),
    }


def _variables(job: Job, site: str | None) -> dict[str, str | None]:
    in_alerts = {SITE_VARIABLE: site} if site and "://" in site else {}
    return {**(job.mlflow_environment or {}), **in_alerts}


def _site(job: Job, config: Config) -> str | None:
    """The page in Airflow's UI, if it shows this monitor's store and no other site is named."""
    if job.site_store is None or os.environ.get(SITE_VARIABLE):
        return None
    shown, own = (open_files(store, "", {}).root for store in (job.site_store, config.store))
    return job.site_url if os.path.realpath(shown) == os.path.realpath(own) else None


def _config(job: Job, config: Config, services: Services) -> Config:
    """The monitor's file, with the task's store and its connection in place of the file's."""
    store = job.store or config.store
    if store is None:
        raise InputError(
            f"{job.config} names no store, and a task keeps nothing in memory. Add one."
        )
    if _is_in(job.replaced_folder, store.removeprefix("file://")):
        raise InputError(
            f"The store {store} is inside the copy of the DAGs that the next deploy replaces, so "
            "its references and reports would be lost. Set `store` to a URL, or to an absolute "
            "path elsewhere, and move there what it holds."
        )
    options = job.store_conn_id and services.storage_options(store, job.store_conn_id)
    return replace(config, store=store, storage_options=options or config.storage_options)


def _is_in(folder: str | None, path: str) -> bool:
    if folder is None or not os.path.isabs(path):
        return False
    return Path(path).resolve().is_relative_to(Path(folder).resolve())


def _table(job: Job, config: Config, monitor: Monitor, services: Services) -> Source:
    if not isinstance(job.table, str):
        label = "the batch" if job.run else "the labels" if job.on else "the reference"
        return open_table(job.table, monitor.settings, label=label)
    options = options_for(job.table, config.store, config.storage_options)
    if job.conn_id:
        options = services.storage_options(job.table, job.conn_id)
    return open_table(job.table, monitor.settings, label=job.table, storage_options=options)


def _connect_sinks(monitor: Monitor, job: Job, config: Config, services: Services) -> None:
    """Point the file's sinks, or new ones, at the task's connections, and add its notifiers."""
    if job.webhooks:
        monitor.sinks = [sink for sink in monitor.sinks if not isinstance(sink, WebhookSink)]
        monitor.sinks += build({"webhook": connected(config.sinks.get("webhook"), job.webhooks)})
    if job.mlflow_uri and "mlflow" not in config.sinks:
        monitor.sinks.append(MlflowSink())
    for sink in monitor.sinks:
        if isinstance(sink, MlflowSink):
            sink.tracking_uri = job.mlflow_uri or sink.tracking_uri
            if _is_in(job.replaced_folder, (sink.tracking_uri or "").removeprefix("sqlite:///")):
                _log.warning(
                    "MLflow's database %s is inside the copy of the DAGs that the next deploy "
                    "replaces. Give the task `mlflow_conn_id`, or move the database.",
                    sink.tracking_uri,
                )
    for position, name in enumerate(job.notifiers):
        monitor.sinks.append(NotifierSink(name, position, services))


def _id_and_time(
    job: Job, run: RunBatch, config: Config, monitor: Monitor, table: Source
) -> tuple[str, Any]:
    """The task's own, or else the run's. A time of None leaves it to the batch's own times."""
    settings = monitor.settings
    if job.batch_id is None:
        store = open_store(config.store, monitor.name, storage_options=config.storage_options)
        run = batch_ids.as_stored(run, store, table, settings)
    batch_id = job.batch_id or run.batch_id
    # A wrong time would call the batch stale, and a task that names its batch may check any day.
    is_sure = run.covers_at and batch_id == run.batch_id and settings.period is not None
    return batch_id, job.at or (run.at if is_sure or settings.time_column is None else None)
