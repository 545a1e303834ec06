"""DAGs that use each option of the operators. The tests put the files in RKS_TEST_FOLDER."""

import os
from datetime import datetime
from pathlib import Path

import pendulum
from airflow.providers.common.compat.sdk import DAG, Asset, BaseNotifier, ObjectStoragePath, task
from airflow.timetables.interval import CronDataIntervalTimetable

from rks_airflow.compatibility import AIRFLOW_2
from rks_airflow.connections import webhook_url
from rks_airflow.hooks import MlflowHook
from rks_airflow.operators import (
    RKSBranchOperator,
    RKSDriftOperator,
    RKSLabelsOperator,
    RKSReferenceOperator,
)
from rks_monitor import InputError

if AIRFLOW_2:
    from airflow.operators.empty import EmptyOperator
else:
    from airflow.providers.standard.operators.empty import EmptyOperator

FOLDER = Path(os.environ["RKS_TEST_FOLDER"])
CONFIG = FOLDER / "monitor.yaml"
DAILY = FOLDER / "in" / "{{ ds }}.parquet"
THREE_FILES = [str(FOLDER / "in" / f"part-{index}.parquet") for index in range(3)]
BERLIN = pendulum.datetime(2013, 1, 1, tz="Europe/Berlin")


class FileNotifier(BaseNotifier):
    template_fields = ("text",)

    def __init__(self, text, file="notices.txt"):
        super().__init__()
        self.text = text
        self.file = file

    def notify(self, context):
        with (FOLDER / self.file).open("a") as notices:
            print(self.text, file=notices)


def dag(name, start_date=datetime(2013, 1, 1), schedule=None, **options):
    return DAG(name, start_date=start_date, schedule=schedule, catchup=False, **options)


def monitor(name):
    return {"config": FOLDER / f"{name}.yaml", "on_alarm": "warn"}


@task(trigger_rule="all_done")
def echo(value):
    return value


with dag("reference"):
    RKSReferenceOperator(task_id="store", config=CONFIG, reference=FOLDER / "reference.parquet")

with dag("gate"):
    notifier = FileNotifier("{{ dag.dag_id }} {{ ds }} {{ rks.top_column }}")
    check = RKSDriftOperator(
        task_id="check", config=CONFIG, batch=DAILY, notifiers=[notifier], retries=2, retry_delay=0
    )
    check >> EmptyOperator(task_id="score")

with dag("reactions"):
    same = {"config": CONFIG, "batch": DAILY}
    skip = RKSDriftOperator(task_id="skip", on_alarm="skip", **same)
    warn = RKSDriftOperator(task_id="warn", on_alarm="warn", alarm_asset=Asset("drifted"), **same)
    branch = RKSBranchOperator(
        task_id="branch", if_alarm=["hold", "echo"], if_quiet=["score", "echo"], **same
    )
    skip >> EmptyOperator(task_id="after_skip")
    branch >> [EmptyOperator(task_id="hold"), EmptyOperator(task_id="score")]
    echo([check.output[key] for check in (skip, warn, branch) for key in ("alarm", "mlflow_url")])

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
        RKSDriftOperator(
            task_id="text",
            config=FOLDER / "bare.yaml",
            store=ObjectStoragePath("s3://lake/store", conn_id="lake"),
            batch="s3://lake_by_service@lake/parts/a.parquet",
            batch_id="text",
        ),
        RKSDriftOperator(
            task_id="options",
            config=FOLDER / "options.yaml",
            batch="s3://lake/parts/b.parquet",
            batch_id="options",
        ),
    ]

with dag("credentials"):
    RKSDriftOperator(task_id="check", config=CONFIG, batch=DAILY, mlflow_conn_id="tracking")

with dag("addresses"):

    @task
    def read(dag_run=None):
        def attempt(function, conn_id):
            try:
                return function(conn_id)
            except InputError as error:
                return str(error)

        def mlflow(conn_id):
            return [MlflowHook(conn_id).tracking_uri(), MlflowHook(conn_id).environment()]

        return {
            **{conn_id: attempt(mlflow, conn_id) for conn_id in dag_run.conf["mlflow"]},
            **{conn_id: attempt(webhook_url, conn_id) for conn_id in dag_run.conf["webhook"]},
        }

    read()

with dag("mapped"):
    RKSDriftOperator.partial(
        task_id="check",
        alarm_asset=Asset("part_drifted"),
        notifiers=FileNotifier("{{ rks.batch_id }}", "parts.txt"),
        webhook_conn_id="chat",
        **monitor("parts"),
    ).expand(batch=THREE_FILES)

with dag("lasting"):
    RKSDriftOperator(
        task_id="watch", batch=DAILY, alarm_asset=Asset("retrain"), **monitor("incidents")
    ) >> RKSDriftOperator(task_id="gate", batch=DAILY, config=FOLDER / "incidents.yaml")

with dag("outage"):
    notifier = FileNotifier("{{ rks.batch_id }}", "later/outage.txt")

    @task
    def recover():
        (FOLDER / "later").mkdir(exist_ok=True)

    (
        RKSDriftOperator(task_id="check", batch=DAILY, notifiers=notifier, **monitor("outage"))
        >> recover()
    )

with dag("berlin", BERLIN, CronDataIntervalTimetable("@daily", "Europe/Berlin")):
    by_interval = FOLDER / "in" / "{{ batch_time | ds }}.parquet"
    RKSDriftOperator(task_id="check", batch=by_interval, **monitor("berlin"))

with dag("upgraded_berlin", BERLIN):
    RKSDriftOperator(task_id="check", batch=THREE_FILES[0], **monitor("released"))

with dag("upgraded_mapped"):
    RKSDriftOperator.partial(task_id="check", **monitor("released")).expand(batch=THREE_FILES)

with dag("scored"):
    RKSDriftOperator(
        task_id="check",
        batch=FOLDER / "scored.parquet",
        model_uri=FOLDER / "model",
        **monitor("scored"),
    ) >> RKSLabelsOperator(
        task_id="labels", config=FOLDER / "scored.yaml", labels=FOLDER / "{{ ds }}.csv", on="id"
    )
    RKSDriftOperator(task_id="no_model", batch=DAILY, model_uri="absent", **monitor("scored"))

with dag("decay"):
    RKSLabelsOperator(
        task_id="labels",
        config=FOLDER / "decay.yaml",
        labels=FOLDER / "outcomes.csv",
        on="id",
        on_incident="fail",
        webhook_conn_id="owner",
        notifiers=FileNotifier("{{ rks.reason }}", "decay.txt"),
    )

with dag("native", render_template_as_native_obj=True):
    RKSDriftOperator(
        task_id="check",
        batch=DAILY,
        at="{{ ds_nodash }}",
        batch_id="<!channel>",
        webhook_conn_id="{{ 2013 }}",
        **monitor("native"),
    )
    RKSDriftOperator(task_id="numbered", batch="{{ ds_nodash }}", **monitor("native"))

with dag("elsewhere"):
    other = {"python": os.environ.get("RKS_TEST_PYTHON"), "config": FOLDER / "elsewhere.yaml"}
    oslo = "SELECT fare, miles FROM rides WHERE city = 'Oslo'"
    notifier = FileNotifier("{{ ds }} {{ rks.top_column }}", "elsewhere.txt")
    check = {"batch": DAILY, "notifiers": notifier, "mlflow_conn_id": "tracking", **other}
    (
        RKSReferenceOperator(task_id="store", sql=oslo, conn_id="warehouse", **other)
        >> RKSDriftOperator(task_id="gate", model_uri="models:/fares/1", **check)
        >> EmptyOperator(task_id="score")
    )

with dag("elsewhere_branch"):
    RKSBranchOperator(
        task_id="branch",
        batch=DAILY,
        if_alarm="hold",
        if_quiet="score",
        alarm_asset=Asset("drifted_elsewhere"),
        **other,
    ) >> [EmptyOperator(task_id="hold"), EmptyOperator(task_id="score")]

with dag("elsewhere_labels"):
    RKSLabelsOperator(
        task_id="labels",
        sql="SELECT fare, miles, miles AS tip FROM tips",
        conn_id="warehouse",
        on=["fare", "miles"],
        mlflow_conn_id="tracking",
        **other,
    )

with dag("nowhere"):
    RKSDriftOperator(task_id="no_python", config=CONFIG, batch=DAILY)
    RKSDriftOperator(task_id="wrong_python", config=CONFIG, batch=DAILY, python=FOLDER / "absent")
    RKSDriftOperator(
        task_id="no_package", config=CONFIG, batch=DAILY, python=FOLDER / "empty/bin/python"
    )
    RKSDriftOperator(task_id="relative_store", batch=DAILY, store="monitors", **other)
