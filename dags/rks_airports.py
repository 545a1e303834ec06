"""### One task mapped over several monitors

Each airport has a monitor of its own. One that alarms fails its own task, and the others go on.
"""

from datetime import datetime

from airflow.providers.common.compat.sdk import DAG, task
from airflow.timetables.interval import CronDataIntervalTimetable

from rks_airflow import _example as example  # stands in for your data and your model
from rks_airflow.operators import RKSDriftOperator

with DAG(
    "rks_airports",
    schedule=CronDataIntervalTimetable("@daily", timezone="UTC"),  # runs when a day has ended
    start_date=datetime(2013, 1, 1),
    catchup=False,
    doc_md=__doc__,
    tags=["rks-monitor"],
):

    @task
    def extract():
        checks = []
        for monitor, airport in {"kennedy": "JFK", "newark": "EWR"}.items():
            example.set_up(monitor, airport)
            batch = example.extract(airport, example.run_day())
            checks.append({"config": f"monitors/{monitor}.yaml", "batch": batch})
        return checks

    RKSDriftOperator.partial(
        task_id="check", store=example.STORE, map_index_template="{{ task.config }}"
    ).expand_kwargs(extract())
