"""### Retraining on an alarm

`rks_watch` checks each day and, on an alarm, emits an asset event. That starts `rks_retrain`, which
trains on the latest rows and stores them as the new reference.
"""

from datetime import date, datetime

from airflow.sdk import DAG, Asset, task

from rks_airflow import _example as example  # stands in for your data and your model
from rks_airflow.operators import RKSDriftOperator, RKSReferenceOperator

CONFIG = "monitors/delay-model.yaml"
DRIFTED = Asset("delay_model_drifted")

with DAG(
    "rks_watch",
    schedule="@daily",
    start_date=datetime(2013, 1, 1),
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

with DAG("rks_retrain", schedule=DRIFTED, max_active_runs=1, doc_md=__doc__, tags=["rks-monitor"]):

    @task
    def train(triggering_asset_events):
        # Each event carries its report's summary. A manual run has no event.
        alarms = [event.extra for event in triggering_asset_events.get(DRIFTED, [])]
        days = [date.fromisoformat(alarm["at"][:10]) for alarm in alarms]
        return example.train("delay-model", "LGA", max(days, default=example.run_day()))

    RKSReferenceOperator(
        task_id="new_reference", config=CONFIG, store=example.STORE, reference=train()
    )
