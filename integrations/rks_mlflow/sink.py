"""The MLflow sink."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any
from urllib.parse import quote

from rks_mlflow.keys import folder, safe_key
from rks_monitor.delivery import IncompleteError, RefusedError
from rks_monitor.delivery.deadline import checked_timeout
from rks_monitor.errors import InputError, RKSError

if TYPE_CHECKING:
    from mlflow.entities import Run

    from rks_mlflow.target import Target
    from rks_mlflow.tracking import Tracking
    from rks_monitor.report import Notice, Report

_SECONDS_FOR_A_LINK = 3.0


class MlflowSink:
    """Log each report to MLflow: one run for each monitor, and one step for each batch.

    Parameters
    ----------
    tracking_uri : str, optional
        Any that MLflow takes. By default MLflow's own, which is in the working directory
        unless it is set.
    experiment : str, optional
        By default the one that ``mlflow.set_experiment`` or the environment names, or else
        "rks-monitor".
    active_run : bool
        Log into the caller's active run when there is one, under the monitor's name.
    model_id : str, optional
        A logged model to link the run and its metrics to.
    artifacts : bool
        Upload each report's JSON and page too.
    timeout : float
        Seconds that one report may wait for a server during a check.
    """

    name = "mlflow"
    keeps_timeout = True  # MLflow's active run belongs to the caller's thread
    artifacts = True  # here too, for a sink that an earlier version saved

    def __init__(
        self,
        *,
        tracking_uri: str | None = None,
        experiment: str | None = None,
        active_run: bool = False,
        model_id: str | None = None,
        artifacts: bool = True,
        timeout: float = 7.0,
    ) -> None:
        texts = {"tracking_uri": tracking_uri, "experiment": experiment, "model_id": model_id}
        for option, value in texts.items():
            if not isinstance(value, str | None):
                raise InputError(f"The MLflow sink's {option} must be text, not {value!r}.")
        if not isinstance(artifacts, bool):
            raise InputError(f"The MLflow sink's artifacts is true or false, not {artifacts!r}.")
        self.tracking_uri = tracking_uri
        self.experiment = experiment
        self.active_run = active_run
        self.model_id = model_id
        self.artifacts = artifacts
        self.timeout = checked_timeout(timeout)
        self._failed = False

    def queue_destination(self) -> str:
        """Where reports would go now: server, workspace and experiment, without credentials."""
        return str(self._target())

    def send(self, report: Report) -> None:
        """Log the report, or raise `RKSError`. Sending it again logs nothing twice."""
        from rks_mlflow.target import without_credentials
        from rks_mlflow.tracking import Tracking

        self._failed = True
        target = self._target()
        try:
            self._log(Tracking(target, self.timeout), report)
        except Exception as error:
            is_about_the_report = isinstance(error, IncompleteError | RefusedError)
            self._failed = not is_about_the_report
            message = f"Could not log to MLflow at {target}: {str(error).rstrip('.')}"
            kind = type(error) if is_about_the_report else RKSError
            raise kind(without_credentials(message)) from None
        self._failed = False

    def send_performance(self, monitor: str, batches: Sequence[Mapping[str, Any]]) -> None:
        """Log the realised performance of batches, each at its own step."""
        from rks_mlflow.realised import log_realised
        from rks_mlflow.tracking import Tracking

        tracking = Tracking(self._target(), self.timeout)
        run, prefix = self._run_for(tracking, monitor)
        log_realised(tracking, run, batches, prefix, self.model_id)

    def send_notice(self, notice: Notice) -> None:
        """Show the start or the end of a performance incident, or raise `RKSError`."""
        from rks_mlflow.realised import log_notice
        from rks_mlflow.target import without_credentials
        from rks_mlflow.tracking import Tracking

        target = self._target()
        try:
            tracking = Tracking(target, self.timeout)
            run, prefix = self._run_for(tracking, notice.monitor)
            log_notice(tracking, run, notice, prefix, self.model_id)
        except Exception as error:
            message = f"Could not log to MLflow at {target}: {str(error).rstrip('.')}"
            raise RKSError(without_credentials(message)) from None

    def _run_for(self, tracking: Tracking, monitor: str) -> tuple[Run, str]:
        """The run that a monitor logs to, and what its keys start with there."""
        from rks_mlflow.runs import MonitorRuns

        if run := self._callers_run(tracking):
            return run, f"{safe_key(monitor)}/"
        return MonitorRuns(tracking, monitor).current(), ""

    def _callers_run(self, tracking: Tracking) -> Run | None:
        import mlflow

        if self.active_run and (active := mlflow.active_run()):
            return tracking.call(lambda: tracking.client.get_run(active.info.run_id))
        return None

    def _log(self, tracking: Tracking, report: Report) -> None:
        from rks_mlflow.entry import RunEntry, RunFullError
        from rks_mlflow.runs import MonitorRuns

        def write(run: Run, prefix: str = "") -> None:
            entry = RunEntry(
                tracking=tracking, run=run, report=report, prefix=prefix, model_id=self.model_id
            )
            entry.write(with_files=self.artifacts)

        if run := self._callers_run(tracking):
            write(run, f"{safe_key(report.monitor)}/")
            return
        runs = MonitorRuns(tracking, report.monitor)
        run = runs.current()
        try:
            write(run)
        except RunFullError:
            write(runs.after_full(run))

    def run_url(self, monitor: str) -> str | None:
        """The page of a monitor's run, or None if no server shows one just now."""
        import mlflow

        from rks_mlflow.runs import MonitorRuns
        from rks_mlflow.tracking import Tracking

        target = self._target()
        if self._failed or not target.is_http:
            return None
        try:
            run = MonitorRuns(Tracking(target, self.timeout), monitor).find()
        except (RKSError, OSError, mlflow.MlflowException):
            return None
        return None if run is None else _page(target, run)

    def report_url(self, report: Report) -> str | None:
        """Where a server shows a report once it is logged. An alert waits for this."""
        from rks_mlflow.tracking import Tracking

        target = self._target()
        if self._failed or not target.is_http:
            return None
        tracking = Tracking(target, min(self.timeout, _SECONDS_FOR_A_LINK))
        run, prefix = self._run_for(tracking, report.monitor)
        file = f"/artifacts/{quote(prefix + folder(report))}/report.html"
        return _page(target, run, file if self.artifacts else "")

    def _target(self) -> Target:
        from rks_mlflow.target import Target

        return Target.resolve(self.tracking_uri, self.experiment)

    def __repr__(self) -> str:
        return f"MlflowSink(experiment={self.experiment!r})"


def _page(target: Target, run: Run, within: str = "") -> str:
    from rks_mlflow.target import without_credentials

    page = f"#/experiments/{run.info.experiment_id}/runs/{run.info.run_id}{within}"
    if target.workspace:
        page += f"?workspace={quote(target.workspace, safe='')}"
    return f"{without_credentials(target.uri)}/{page}"
