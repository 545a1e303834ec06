"""The button that leads from a task to its MLflow run."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from airflow.providers.common.compat.sdk import BaseOperatorLink, XCom

from rks_airflow.compatibility import AIRFLOW_2

if TYPE_CHECKING:
    from airflow.sdk import Context
    from airflow.sdk.types import TaskInstanceKey

_KEY = "_link_MlflowRunLink"  # where Airflow 3 keeps the link by itself


class MlflowRunLink(BaseOperatorLink):
    """Airflow 3 asks the task for the link when it ends. Airflow 2 asks in its web server."""

    name = "MLflow run"

    @staticmethod
    def keep(context: Context, url: str | None) -> None:
        """Leave the link where Airflow 2's web server can find it."""
        if AIRFLOW_2 and url:
            context["ti"].xcom_push(key=_KEY, value=url)

    def get_link(self, operator: Any, *, ti_key: TaskInstanceKey) -> str:
        if AIRFLOW_2:
            return XCom.get_value(ti_key=ti_key, key=_KEY) or ""
        return getattr(operator, "mlflow_url", None) or ""
