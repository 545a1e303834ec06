"""Operators that store a reference, check a batch, branch on the result, and add labels."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime
from typing import TYPE_CHECKING, Any, Literal

from airflow.providers.common.compat.sdk import AirflowFailException, AirflowSkipException

from rks_airflow import assets, connections, site_settings
from rks_airflow.base import MonitorOperator
from rks_airflow.compatibility import XCOM_HOLDS_NONE, BranchMixIn
from rks_airflow.dag_runs import run_batch
from rks_airflow.hooks import MlflowHook
from rks_airflow.jobs import Job
from rks_airflow.links import MlflowRunLink, ReportLink
from rks_airflow.services import Notifier

if TYPE_CHECKING:
    from airflow.sdk import Asset, Context

__all__ = ["RKSBranchOperator", "RKSDriftOperator", "RKSLabelsOperator", "RKSReferenceOperator"]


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
        stored = self._carry_out(self._job(context, "reference"), context)
        self.log.info("The reference of %s is version %d.", stored["monitor"], stored["version"])
        return stored["version"]


class RKSLabelsOperator(MonitorOperator):
    """Add true outcomes to the rows of checked batches, and return how many of them matched.

    If they show that the model does worse than expected, an incident opens, and the sinks and
    notifiers hear of it once. A retry changes nothing.

    Parameters
    ----------
    labels : path, URL or ObjectStoragePath
        The table of keys and outcomes, unless `sql` gives it.
    on : str or list of str
        The key column, or columns, that the batches and the labels share.
    on_incident : {"warn", "fail", "skip"}
        What the task does if these labels open an incident.
    mlflow_conn_id : str, optional
        The connection to MLflow, which gets each labelled batch's performance.
    webhook_conn_id, notifiers : optional
        Whom to tell of an incident, as in `RKSDriftOperator`.

    The other parameters are those of `RKSDriftOperator` that name the monitor and the table.
    """

    template_fields: Sequence[str] = (
        *("labels", *MonitorOperator.template_fields),
        *("mlflow_conn_id", "webhook_conn_id"),
    )

    def __init__(
        self,
        *,
        on: str | Sequence[str],
        labels: Any = None,
        on_incident: Literal["warn", "fail", "skip"] = "warn",
        mlflow_conn_id: str | None = None,
        webhook_conn_id: str | Sequence[str] | None = None,
        notifiers: Notifier | Sequence[Notifier] = (),
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.on = on
        self.labels = labels
        self.mlflow_conn_id = mlflow_conn_id
        self.webhook_conn_id = webhook_conn_id
        self.notifiers = [notifiers] if callable(notifiers) else list(notifiers)
        self.on_incident = on_incident
        self._require_one_source("labels", labels)
        if on_incident not in ("fail", "skip", "warn"):
            raise ValueError(
                f"on_incident cannot be {on_incident!r}: use 'warn', 'fail' or 'skip'."
            )
        if not on:
            raise ValueError(f"Task {self.task_id!r} needs `on`, the name of the key column.")

    def execute(self, context: Context) -> dict[str, Any]:
        job = _with_sinks(self._job(context, "labels"), self, context)
        on = (self.on,) if isinstance(self.on, str) else tuple(self.on)
        done = self._carry_out(replace(job, on=on), context, self.notifiers)
        added = done["added"]
        (self.log.warning if added["notify"] else self.log.info)("%s", done["text"])
        if not added["notify"] or self.on_incident == "warn":
            return added
        self._push(context, added)
        stop = AirflowFailException if self.on_incident == "fail" else AirflowSkipException
        raise stop(done["text"])


def _with_sinks(job: Job, task: RKSLabelsOperator | _CheckOperator, context: Context) -> Job:
    queue = f"airflow:{context['ti'].dag_id}.{context['ti'].task_id}"
    return replace(
        _with_webhooks(_with_mlflow(job, task.mlflow_conn_id), task.webhook_conn_id),
        notifiers=tuple(f"{queue}:{position}" for position in range(len(task.notifiers))),
        site_store=(shown := site_settings.store()),
        site_url=shown and site_settings.site_url(),
    )


def _with_mlflow(job: Job, conn_id: str | None) -> Job:
    if not conn_id:
        return job
    hook = MlflowHook(conn_id)
    return replace(job, mlflow_uri=hook.tracking_uri(), mlflow_environment=hook.environment())


def _with_webhooks(job: Job, conn_ids: str | Sequence[str] | None) -> Job:
    listed = [conn_ids] if isinstance(conn_ids, str) else conn_ids or ()
    webhooks = {str(one): connections.webhook_options(str(one)) for one in listed if one}
    return replace(job, webhooks=webhooks)


class _CheckOperator(MonitorOperator):
    """Checks a batch and tells whoever should know. A subclass acts on the summary."""

    template_fields: Sequence[str] = (
        *("batch", "batch_id", "at", *MonitorOperator.template_fields),
        *("model_uri", "mlflow_conn_id", "webhook_conn_id"),
    )
    operator_extra_links = (ReportLink(), MlflowRunLink())

    def __init__(
        self,
        *,
        batch: Any = None,
        batch_id: str | None = None,
        at: str | datetime | None = None,
        model_uri: str | os.PathLike[str] | None = None,
        mlflow_conn_id: str | None = None,
        webhook_conn_id: str | Sequence[str] | None = None,
        notifiers: Notifier | Sequence[Notifier] = (),
        alarm_asset: Asset | None = None,
        multiple_outputs: bool = True,
        **kwargs: Any,
    ) -> None:
        super().__init__(multiple_outputs=multiple_outputs, **kwargs)
        self.batch = batch
        self.batch_id = batch_id
        self.at = at
        self.model_uri = model_uri
        self.mlflow_conn_id = mlflow_conn_id
        self.webhook_conn_id = webhook_conn_id
        self.notifiers = [notifiers] if callable(notifiers) else list(notifiers)
        self.alarm_asset = alarm_asset
        self.mlflow_url: str | None = None
        self.report_url: str | None = None
        self._require_one_source("batch", batch)
        if alarm_asset is not None:
            self.inlets = assets.with_alias(self.inlets, alarm_asset)
            self.outlets = assets.with_alias(self.outlets, alarm_asset)

    @classmethod
    def partial(cls, **kwargs: Any) -> Any:
        """Airflow needs a mapped task's inlets and outlets long before it calls `__init__`."""
        partial = super().partial(**kwargs)
        if (asset := partial.kwargs.get("alarm_asset")) is not None:
            for side in ("inlets", "outlets"):
                partial.kwargs[side] = assets.with_alias(partial.kwargs.get(side), asset)
        return partial

    def _check(self, context: Context) -> dict[str, Any]:
        if self.alarm_asset is not None and not assets.is_declared(context, self.alarm_asset):
            raise AirflowFailException(
                f"Airflow must know the alarm_asset of task {self.task_id!r} when it parses the "
                "DAG. Give it to `partial`. Each event names its monitor and its batch."
            )
        checked = self._carry_out(self._check_job(context), context, self.notifiers)
        summary = checked["summary"]
        (self.log.warning if summary["alarm"] else self.log.info)("%s", summary["text"])
        for note in checked.get("notes", ()):  # the task's `python` may be of an earlier release
            self.log.info("Note: %s", note)
        self.mlflow_url, self.report_url = summary["mlflow_url"], checked["page"]
        ReportLink.keep(context, self.report_url)
        MlflowRunLink.keep(context, self.mlflow_url)
        if self.do_xcom_push and self.multiple_outputs:
            self._push_keys(context, summary)
        if checked["emit"] and self.alarm_asset is not None:
            assets.emit(context, self.alarm_asset, summary)
        return summary

    def _check_job(self, context: Context) -> Job:
        job = self._job(context, "batch")
        source = job.table if isinstance(job.table, str) else f"{self.sql} {self.parameters}"
        return replace(
            _with_sinks(job, self, context),
            run=run_batch(context, source),
            batch_id=None if self.batch_id in (None, "") else str(self.batch_id),
            at=self.at,
            model_uri=self._model_location(),
        )

    def _model_location(self) -> str | None:
        if not self.model_uri:
            return None
        text = str(self.model_uri)
        return text if re.match(r"[\w+-]{2,}:/", text) else self._located(text)

    def _push_keys(self, context: Context, summary: dict[str, Any]) -> None:
        """Airflow would push them only if `execute` returns, and 3.0 would fail on a None."""
        for key, value in summary.items():
            if value is not None or XCOM_HOLDS_NONE:  # a key that is absent is read as None
                context["ti"].xcom_push(key=key, value=value)
        self.multiple_outputs = False  # on the copy of the task that this try runs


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
        The batch's name and time. By default from the run's partition, data interval or logical
        date, in the DAG's time zone. A mapped task's id ends in its index.
    window : str, optional
        The reference window to compare with.
    model_uri : str or path, optional
        An MLflow model's URI or folder. An alarm loads it, and its summary then has an `impact`.
    store : path or URL, optional
        Overrides the file's store.
    store_conn_id, mlflow_conn_id, webhook_conn_id : str, optional
        The connections to the store's object storage, to MLflow and to a webhook. The last may
        be a list.
    python : path, optional
        The interpreter that runs the check, so that the worker needs neither torch nor MLflow.
    notifiers : Airflow notifiers
        Each is called once for a report whose `notify` is true. Its templates can use ``rks``,
        the summary.
    alarm_asset : Asset, optional
        Gets an event on an alarm; under ``notify_on: incident``, only on one that notifies.
        Needs ``on_alarm="warn"``.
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
        try:
            self.do_branch(context, self.if_alarm if summary["alarm"] else self.if_quiet)
        except Exception:  # Airflow 3 skips the other path by raising.
            self._push(context, summary)
            raise
        return summary
