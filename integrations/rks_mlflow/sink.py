"""The MLflow sink."""

from __future__ import annotations

from typing import TYPE_CHECKING

from rks_mlflow.layout import safe_key
from rks_monitor.delivery.deadline import checked_timeout
from rks_monitor.errors import InputError, RKSError

if TYPE_CHECKING:
    from rks_monitor import Report


class MlflowSink:
    """Log each report to MLflow: one run for each monitor, and one step for each batch.

    Parameters
    ----------
    tracking_uri : str, optional
        By default MLflow's own, which is ``mlflow.db`` in the working directory unless set.
    experiment : str, optional
        By default "rks-monitor".
    active_run : bool
        Log into the caller's active run when there is one, under the monitor's name.
    model_id : str, optional
        A logged model to link the run and its metrics to.
    timeout : float
        Seconds that one report may wait for a server.
    """

    name = "mlflow"

    def __init__(
        self,
        *,
        tracking_uri: str | None = None,
        experiment: str | None = None,
        active_run: bool = False,
        model_id: str | None = None,
        timeout: float = 7.0,
    ) -> None:
        texts = {"tracking_uri": tracking_uri, "experiment": experiment, "model_id": model_id}
        for option, value in texts.items():
            if not isinstance(value, str | None):
                raise InputError(f"The MLflow sink's {option} must be text, not {value!r}.")
        self.tracking_uri = tracking_uri
        self.experiment = experiment or "rks-monitor"
        self.active_run = active_run
        self.model_id = model_id
        self.timeout = checked_timeout(timeout)
        self._failed = False

    def send(self, report: Report) -> None:
        """Log the report, or raise `RKSError`. Sending it again logs nothing twice."""
        import mlflow

        from rks_mlflow import entry
        from rks_mlflow.tracking import Tracking, without_credentials

        self._failed = True
        try:
            tracking = Tracking(self.tracking_uri, self.timeout)
            if self.active_run and (active := mlflow.active_run()):
                run = tracking.call(lambda: tracking.client.get_run(active.info.run_id))
                prefix = f"{safe_key(report.monitor)}/"
            else:
                run, prefix = tracking.monitor_run(self.experiment, report.monitor), ""
            entry.write(tracking, run, report, prefix=prefix, model_id=self.model_id)
        except Exception as error:
            uri = self.tracking_uri or mlflow.get_tracking_uri()
            message = f"Could not log to MLflow at {uri}: {str(error).rstrip('.')}"
            raise RKSError(without_credentials(message)) from None
        self._failed = False

    def run_url(self, monitor: str) -> str | None:
        """The page of a monitor's run, or None if no server shows one just now."""
        import mlflow

        from rks_mlflow.tracking import Tracking, without_credentials

        uri = self.tracking_uri or mlflow.get_tracking_uri()
        if self._failed or not uri.startswith(("http://", "https://")):
            return None
        try:
            run = Tracking(uri, self.timeout).find_run(self.experiment, monitor)
        except (RKSError, OSError, mlflow.MlflowException):
            return None
        if run is None:
            return None
        page = f"#/experiments/{run.info.experiment_id}/runs/{run.info.run_id}"
        return f"{without_credentials(uri).rstrip('/')}/{page}"

    def __repr__(self) -> str:
        return f"MlflowSink(experiment={self.experiment!r})"
