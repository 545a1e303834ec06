"""A check whose store Airflow's UI shows, and one whose store it does not."""

import os
from pathlib import Path

from airflow.sdk import DAG

from rks_airflow.operators import RKSDriftOperator

FOLDER = Path(os.environ["RKS_TEST_FOLDER"])
SAME = {"config": FOLDER / "rides.yaml", "batch": FOLDER / "batch.parquet", "on_alarm": "warn"}

with DAG("shown", schedule=None):
    RKSDriftOperator(
        task_id="check",
        store="s3://lake/monitors/",
        store_conn_id="lake",
        webhook_conn_id=["chat", "pager"],
        **SAME,
    )
    RKSDriftOperator(task_id="elsewhere", store=FOLDER / "store", **SAME)
