"""Operators that store a reference, check a batch, and branch on the result."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from datetime import datetime, time
from typing import Any, Literal

from airflow.providers.standard.operators.branch import BranchMixIn
from airflow.sdk import Asset, AssetAlias, Context
from airflow.sdk.exceptions import AirflowFailException, AirflowSkipException

from rks_airflow.base import MonitorOperator, run_time
from rks_airflow.links import MlflowRunLink
from rks_airflow.notifiers import NotifierSink
from rks_monitor.delivery.summary import summarise

__all__ = ["RKSBranchOperator", "RKSDriftOperator", "RKSReferenceOperator"]

Notifier = Callable[[Any], None]


class RKSReferenceOperator(MonitorOperator):
    """Store a table as the monitor's new reference, and return the version's number.

    If those rows are the current reference already, as on a retry, no version is added.

    Parameters
    ----------
    reference : path, URL or ObjectStoragePath
        The table, unless `sql` gives it.

    The other parameters are those of `RKSDriftOperator` that name the monitor and the table.
    """

    template_fields: Sequence[str] = ("reference", *MonitorOperator.template_fields)

    def __init__(self, *, reference: Any = None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.reference = reference
        self._require_one_source("reference", reference)

    def execute(self, context: Context) -> int:
        from rks_monitor.references.carried import ensure_reference

        monitor = self._monitor()
        table = self._table(self.reference, monitor)
        version = ensure_reference(monitor, table, str(self.window or "default"))
        self.log.info("The reference of %s is now version %d.", monitor.name, version)
        return version


class _CheckOperator(MonitorOperator):
    """Checks a batch and tells whoever should know. A subclass acts on the summary."""

    template_fields: Sequence[str] = (
        *("batch", "batch_id", "at", *MonitorOperator.template_fields, "mlflow_conn_id"),
    )
    operator_extra_links = (MlflowRunLink(),)

    def __init__(
        self,
        *,
        batch: Any = None,
        batch_id: str | None = None,
        at: str | datetime | None = None,
        mlflow_conn_id: str | None = None,
        notifiers: Notifier | Sequence[Notifier] = (),
        alarm_asset: Asset | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.batch = batch
        self.batch_id = batch_id
        self.at = at
        self.mlflow_conn_id = mlflow_conn_id
        self.notifiers = [notifiers] if callable(notifiers) else list(notifiers)
        self.alarm_asset = alarm_asset
        self._mlflow_url: str | None = None
        self._require_one_source("batch", batch)
        if alarm_asset is not None:
            # A plain outlet would emit on every success. As an inlet, it shows what it emitted.
            self._alias = AssetAlias(f"rks-alarm:{alarm_asset.name}")
            self.outlets = [*self.outlets, self._alias]
            self.inlets = [*self.inlets, self._alias]

    def _check(self, context: Context) -> dict[str, Any]:
        from rks_airflow import connections
        from rks_mlflow import MlflowSink

        monitor = self._monitor()
        for position, notifier in enumerate(self.notifiers):
            monitor.sinks.append(NotifierSink(notifier, self._dated(context), position))
        moment = run_time(context)
        default_id = f"{moment:%Y-%m-%d}" if moment.time() == time() else moment.isoformat()
        at = self.at or (None if monitor.settings.time_column else moment)
        conn_id = self.mlflow_conn_id
        table = self._table(self.batch, monitor)
        with connections.logging_to_mlflow(monitor, conn_id) if conn_id else nullcontext():
            report = monitor.check(
                table, batch_id=str(self.batch_id or default_id), at=at, window=self.window or None
            )
            sink = next((sink for sink in monitor.sinks if isinstance(sink, MlflowSink)), None)
            self._mlflow_url = sink.run_url(monitor.name) if sink else None
        summary = {**summarise(report), "mlflow_url": self._mlflow_url}
        (self.log.warning if report.alarm else self.log.info)("%s", summary["text"])
        if report.alarm and self.alarm_asset is not None:
            self._emit(context, self.alarm_asset, summary)
        return summary

    def _emit(self, context: Context, asset: Asset, summary: dict[str, Any]) -> None:
        """Emit one event for a report, however often its task is cleared."""
        latest = context["inlet_events"][self._alias].ascending(False).limit(1000)
        if all((event.extra or {}).get("report_id") != summary["report_id"] for event in latest):
            context["outlet_events"][self._alias].add(asset, extra=summary)

    def _push(self, context: Context, summary: dict[str, Any]) -> None:
        """Keep the summary in XCom when `execute` will raise, and so return nothing."""
        if self.do_xcom_push:
            context["ti"].xcom_push(key="return_value", value=summary)


class RKSDriftOperator(_CheckOperator):
    """Check a batch for drift. The report's summary goes to XCom, alarm or not.

    Parameters
    ----------
    config : path
        The monitor's YAML file. Relative paths start at the DAG's file.
    batch : path, URL or ObjectStoragePath
        The table to check, unless `sql` gives it.
    on_alarm : {"fail", "skip", "warn"}
        Fail without retries, skip this task and so those after it, or only log a warning.
    sql, parameters : optional
        A query or a ``.sql`` file, and the values to bind to it.
    conn_id : str, optional
        The connection to the database, or to the object storage that holds `batch`.
    batch_id, at : optional
        The batch's name and time. By default from the run's logical date, or its `run_after`.
    window : str, optional
        The reference window to compare with.
    store : path or URL, optional
        Overrides the file's store.
    store_conn_id, mlflow_conn_id : str, optional
        The connections to the store's object storage and to the MLflow server.
    notifiers : Airflow notifiers
        Each is called once for a report whose `notify` is true. Its templates can use ``rks``,
        the summary.
    alarm_asset : Asset, optional
        Gets an event on an alarm. Needs ``on_alarm="warn"``.
    """

    def __init__(
        self, *, on_alarm: Literal["fail", "skip", "warn"] = "fail", **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        if on_alarm not in ("fail", "skip", "warn"):
            raise ValueError(f"on_alarm cannot be {on_alarm!r}: use 'fail', 'skip' or 'warn'.")
        if self.alarm_asset is not None and on_alarm != "warn":
            raise ValueError(
                "Airflow drops the asset events of a failed or skipped task. "
                "With alarm_asset, use on_alarm='warn' or RKSBranchOperator."
            )
        self.on_alarm = on_alarm

    def execute(self, context: Context) -> dict[str, Any]:
        summary = self._check(context)
        if not summary["alarm"] or self.on_alarm == "warn":
            return summary
        self._push(context, summary)
        stop = AirflowFailException if self.on_alarm == "fail" else AirflowSkipException
        raise stop(f"Alarm on batch {summary['batch_id']}: {summary['reason']}")


class RKSBranchOperator(_CheckOperator, BranchMixIn):
    """Check a batch, and follow one path on an alarm and another without one.

    Parameters
    ----------
    if_alarm, if_quiet : str, list of str or None
        The ids of the tasks or task groups to follow. None skips every task after this one.

    The other parameters are those of `RKSDriftOperator`, but for `on_alarm`.
    """

    inherits_from_skipmixin = True

    def __init__(
        self,
        *,
        if_alarm: str | Sequence[str] | None,
        if_quiet: str | Sequence[str] | None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.if_alarm = if_alarm
        self.if_quiet = if_quiet

    def execute(self, context: Context) -> dict[str, Any]:
        summary = self._check(context)
        self._push(context, summary)  # Airflow skips the other path by raising.
        self.do_branch(context, self.if_alarm if summary["alarm"] else self.if_quiet)
        return summary
