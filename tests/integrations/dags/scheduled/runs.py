"""DAGs of which a real scheduler makes one run each, for 1 June 2013."""

import os
import sys
from pathlib import Path

import pendulum
from airflow.sdk import DAG, Asset, CronDataIntervalTimetable, CronPartitionTimetable

from rks_airflow.operators import RKSDriftOperator

FOLDER = Path(os.environ["RKS_TEST_FOLDER"])
BERLIN = "Europe/Berlin"


def dag(name, schedule, day, zone):
    moment = pendulum.datetime(2013, 6, day, tz=zone)
    return DAG(name, schedule=schedule, start_date=moment, end_date=moment, catchup=True)


def note(context):
    with (FOLDER / "notices.txt").open("a") as notices:
        print(context["rks"]["batch_id"], file=notices)


with dag("mapped", "@daily", 1, "UTC"):
    RKSDriftOperator.partial(
        task_id="check",
        config=FOLDER / "mapped.yaml",
        on_alarm="warn",
        alarm_asset=Asset("drifted"),
        notifiers=[note],
        webhook_conn_id="chat",
    ).expand(batch=[str(FOLDER / f"part-{index}.parquet") for index in range(3)])

with dag(
    "partitioned", CronPartitionTimetable("@daily", timezone=BERLIN, run_offset=-1), 2, BERLIN
):
    RKSDriftOperator(
        task_id="check", config=FOLDER / "partitioned.yaml", batch=FOLDER / "{{ ds }}.parquet"
    )

with dag("berlin", CronDataIntervalTimetable("@daily", BERLIN), 1, BERLIN):
    RKSDriftOperator(
        task_id="check",
        config=FOLDER / "berlin.yaml",
        batch=FOLDER / "{{ batch_time | ds }}.parquet",
        python=sys.executable,
    )
