"""DAGs that use each option of the operators. The tests put the files in RKS_TEST_FOLDER."""

import os
from datetime import datetime
from pathlib import Path

from airflow.providers.standard.operators.empty import EmptyOperator
from airflow.sdk import DAG, Asset, BaseNotifier, ObjectStoragePath

from rks_airflow.operators import RKSBranchOperator, RKSDriftOperator, RKSReferenceOperator

FOLDER = Path(os.environ["RKS_TEST_FOLDER"])
CONFIG = FOLDER / "monitor.yaml"
DAILY = FOLDER / "in" / "{{ ds }}.parquet"


class FileNotifier(BaseNotifier):
    template_fields = ("text",)

    def __init__(self, text):
        super().__init__()
        self.text = text

    def notify(self, context):
        with (FOLDER / "notices.txt").open("a") as notices:
            print(self.text, file=notices)


def dag(name):
    return DAG(name, start_date=datetime(2013, 1, 1))


with dag("reference"):
    RKSReferenceOperator(task_id="store", config=CONFIG, reference=FOLDER / "reference.parquet")

with dag("gate"):
    notifier = FileNotifier("{{ dag.dag_id }} {{ ds }} {{ rks.top_column }}")
    check = RKSDriftOperator(
        task_id="check", config=CONFIG, batch=DAILY, notifiers=[notifier], retries=2
    )
    check >> EmptyOperator(task_id="score")

with dag("reactions"):
    same = {"config": CONFIG, "batch": DAILY}
    skip = RKSDriftOperator(task_id="skip", on_alarm="skip", **same)
    warn = RKSDriftOperator(task_id="warn", on_alarm="warn", alarm_asset=Asset("drifted"), **same)
    branch = RKSBranchOperator(task_id="branch", if_alarm="hold", if_quiet="score", **same)
    skip >> EmptyOperator(task_id="after_skip")
    branch >> [EmptyOperator(task_id="hold"), EmptyOperator(task_id="score")]

with dag("missing"):
    RKSDriftOperator(task_id="file", config=CONFIG, batch="in/never.parquet")
    RKSDriftOperator(task_id="object", config=CONFIG, batch="s3://lake/never.csv", conn_id="lake")

with dag("connections"):
    remote = {"config": FOLDER / "bare.yaml", "store": "s3://lake/store", "store_conn_id": "lake"}
    RKSReferenceOperator(
        task_id="store", sql="SELECT fare, miles FROM rides", conn_id="warehouse", **remote
    ) >> [
        RKSDriftOperator(
            task_id="sql",
            sql="SELECT fare, miles FROM rides WHERE city = :city",
            parameters={"city": "{{ dag_run.conf['city'] }}"},
            conn_id="warehouse",
            batch_id="sql",
            **remote,
        ),
        RKSDriftOperator(
            task_id="file",
            batch="s3://lake/{{ ds }}.parquet",
            conn_id="lake",
            batch_id="file",
            **remote,
        ),
        RKSDriftOperator(
            task_id="folder",
            batch=ObjectStoragePath("s3://lake@lake/parts"),
            batch_id="folder",
            **remote,
        ),
    ]

with dag("credentials"):
    RKSDriftOperator(task_id="check", config=CONFIG, batch=DAILY, mlflow_conn_id="tracking")
