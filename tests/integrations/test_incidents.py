"""Incidents in the summary, in MLflow and in webhooks."""

import json
from dataclasses import replace
from datetime import timedelta

import pytest

from rks_mlflow import MlflowSink
from rks_monitor.delivery.summary import summarise
from rks_monitor.report import Incident
from rks_webhook import WebhookSink
from tests.integrations.support import mlflow_runs, monitor_with, table


def incident(status, column="fare", summary="It rose."):
    return Incident(column=column, change="shift", status=status, since="day 1", summary=summary)


@pytest.fixture(scope="module")
def days():
    """A quiet day, two with a fault, and the one that resolves it."""
    quiet = monitor_with().check(table(1))
    statuses = [[], ["new"], ["ongoing"], ["resolved"]]
    return [
        replace(
            quiet,
            batch_id=f"day {day}",
            report_id=f"report {day}",
            sequence=day,
            at=quiet.at + timedelta(days=day),
            notify=its == ["new"],
            incidents=list(map(incident, its)),
        )
        for day, its in enumerate(statuses)
    ]


def test_the_summary_lists_news_first_and_stays_small(days):
    ongoing = [incident("ongoing", f"x{number}", "long " * 999) for number in range(5_000)]
    report = replace(days[1], incidents=[*ongoing, incident("resolved"), incident("new", None)])
    summary = summarise(report)
    assert [each["status"] for each in summary["incidents"]] == ["new", "resolved"] + [
        "ongoing"
    ] * 8
    assert [summary[f"n_{name}_incidents"] for name in ("new", "open", "resolved")] == [1, 5_001, 1]
    assert len(json.dumps(summary)) < 16_000


def test_mlflow_charts_an_incident_and_describes_the_latest_batchs(client, days):
    def series(key):
        points = client.get_metric_history(run.info.run_id, key)
        return {point.step: point.value for point in points}

    sink = MlflowSink(artifacts=False)
    for day in (1, 2, 0):
        sink.send(days[day])
    [run] = mlflow_runs(client)
    text = "'fare', which began in batch 'day 1': It rose."
    assert run.data.tags["rks.incidents"] == f"Ongoing: {text}"
    sink.send(days[3])
    assert mlflow_runs(client)[0].data.tags["rks.incidents"] == f"Resolved: {text}"
    assert series("incidents/new") == {0: 0, 1: 1, 2: 0, 3: 0}
    assert series("incidents/open") == {0: 0, 1: 1, 2: 1, 3: 0}
    assert series("incidents/resolved") == {0: 0, 1: 0, 2: 0, 3: 1}
    assert series("column_incident/fare") == {1: 1, 2: 1, 3: 0}


def test_mlflow_gets_the_weights_of_the_reports_own_witness(client, days):
    witness = replace(days[0].witness, direction={"fare": 0.6, "miles": -0.8})
    MlflowSink(artifacts=False).send(replace(days[0], witness=witness))
    logged = mlflow_runs(client)[0].data.metrics
    assert (logged["witness/fare"], logged["witness/miles"]) == (0.6, -0.8)


@pytest.mark.parametrize(("resolved", "posted"), [(False, ["new"]), (True, ["new", "resolved"])])
def test_a_webhook_tells_of_an_end_once_and_only_if_asked(server, days, resolved, posted):
    sink = WebhookSink(url=server.url, resolved=resolved)
    for report in [*days, replace(days[3], report_id="a correction", revision=1)]:
        sink.send(report)
    assert [request["json"]["incidents"][0]["status"] for request in server.requests] == posted


def test_slack_is_told_what_ended_in_plain_text(server, days):
    report = replace(days[3], incidents=[incident("resolved", "<!channel>")])
    WebhookSink(url=server.url, format="slack", resolved=True).send(report)
    assert server.requests[0]["json"]["text"].splitlines() == [
        "Monitor 'rides', batch 'day 3'",
        "Resolved: '&lt;!channel&gt;', which began in batch 'day 1': It rose.",
    ]
