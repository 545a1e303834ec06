"""### Retraining once for an incident

`rks_watch` checks each day and, when an incident opens, emits an asset event. That starts
`rks_retrain`, which trains on the latest rows and stores them as the new reference.
"""

from datetime import date, datetime

from airflow.providers.common.compat.sdk import DAG, Asset, task
from airflow.timetables.interval import CronDataIntervalTimetable

from rks_airflow import _example as example  # stands in for your data and your model
from rks_airflow.operators import RKSDriftOperator, RKSReferenceOperator

CONFIG = "monitors/delay-model.yaml"
DRIFTED = Asset("delay_model_drifted")

with DAG(
    "rks_watch",
    schedule=CronDataIntervalTimetable("@daily", timezone="UTC"),  # runs when a day has ended
    start_date=datetime(2013, 1, 1),
    catchup=False,
    doc_md=__doc__,
    tags=["rks-monitor"],
):

    @task
    def extract():
        example.set_up("delay-model", "LGA")
        return example.extract("LGA", example.run_day())

    RKSDriftOperator(
        task_id="check",
        config=CONFIG,
        store=example.STORE,
        batch=extract(),
        on_alarm="warn",
        alarm_asset=DRIFTED,
    )

with DAG(
    "rks_retrain",
    schedule=DRIFTED,
    start_date=datetime(2013, 1, 1),
    catchup=False,
    max_active_runs=1,
    doc_md=__doc__,
    tags=["rks-monitor"],
):

    @task
    def train(triggering_asset_events=None, triggering_dataset_events=None):
        # Airflow 2 has the second name. A manual run has no event.
        events = triggering_asset_events or triggering_dataset_events or {}
        alarms = [event.extra for of_asset in events.values() for event in of_asset]
        days = [date.fromisoformat(alarm["at"][:10]) for alarm in alarms]
        return example.train("delay-model", "LGA", max(days, default=example.run_day()))

    RKSReferenceOperator(
        task_id="new_reference", config=CONFIG, store=example.STORE, reference=train()
    )
