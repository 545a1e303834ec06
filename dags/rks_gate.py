"""### A daily gate before scoring

`check` fails on an alarm, so `score` never sees a batch that should not be trusted. Each incident
goes once to the webhook in `RKS_WEBHOOK_URL` and, through the connection `smtp_default`, to a
mailbox.
"""

from datetime import datetime

from airflow.providers.common.compat.sdk import DAG, task
from airflow.providers.smtp.notifications.smtp import SmtpNotifier
from airflow.timetables.interval import CronDataIntervalTimetable

from rks_airflow import _example as example  # stands in for your data and your model
from rks_airflow.operators import RKSDriftOperator

with DAG(
    "rks_gate",
    schedule=CronDataIntervalTimetable("@daily", timezone="UTC"),  # runs when a day has ended
    start_date=datetime(2013, 1, 1),
    catchup=False,
    params={"config": "monitors/flights.yaml", "store": example.STORE, "batch": ""},
    doc_md=__doc__,
    tags=["rks-monitor"],
):

    @task
    def extract(params):
        if params["batch"]:
            return params["batch"]
        example.set_up("flights", "LGA")
        return example.extract("LGA", example.run_day())

    @task
    def score(batch):
        return example.score("flights", batch)

    batch = extract()
    check = RKSDriftOperator(
        task_id="check",
        config="{{ params.config }}",
        store="{{ params.store }}",
        batch=batch,
        on_alarm="fail",
        notifiers=SmtpNotifier(
            to="on-call@example.com",
            from_email="airflow@example.com",
            subject="Drift alarm: {{ rks.monitor }}, batch {{ rks.batch_id }}",
            html_content="<pre>{{ rks.text | e }}</pre>{{ (rks.report_url or '') | e }}",
        ),
    )
    check >> score(batch)
