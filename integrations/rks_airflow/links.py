"""The buttons that lead from a task to its report and its MLflow run."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from airflow.providers.common.compat.sdk import BaseOperatorLink, XCom

from rks_airflow.compatibility import AIRFLOW_2

if TYPE_CHECKING:
    from airflow.sdk import Context
    from airflow.sdk.types import TaskInstanceKey


class _KeptLink(BaseOperatorLink):
    """Airflow 3 asks the task for the link when it ends. Airflow 2 asks in its web server."""

    attribute = ""  # of the operator

    @classmethod
    def keep(cls, context: Context, url: str | None) -> None:
        """Leave the link where Airflow 2's web server can find it, and Airflow 3 keeps it."""
        if AIRFLOW_2 and url:
            context["ti"].xcom_push(key=f"_link_{cls.__name__}", value=url)

    def get_link(self, operator: Any, *, ti_key: TaskInstanceKey) -> str:
        if AIRFLOW_2:
            return XCom.get_value(ti_key=ti_key, key=f"_link_{type(self).__name__}") or ""
        return getattr(operator, self.attribute, None) or ""


class MlflowRunLink(_KeptLink):
    name = "MLflow run"
    attribute = "mlflow_url"


class ReportLink(_KeptLink):
    name = "Drift report"
    attribute = "report_url"
