"""Incidents, from a monitor's checks to the summary, MLflow and webhooks."""

import json
from dataclasses import replace

import pytest

from rks_mlflow import MlflowSink
from rks_monitor import Monitor
from rks_monitor.delivery.summary import summarise
from rks_monitor.report import Incident
from rks_webhook import WebhookSink
from tests.integrations.support import QUICK, mlflow_runs, monitor_with, table


@pytest.fixture
def check(tmp_path):
    """Checks one day with a new monitor and new sinks, as each run of a pipeline would."""
    store = tmp_path / "store"
    monitor_with(store=store)

    def check(day, rows, sinks):
        monitor = Monitor("rides", store=store, sinks=sinks, notify_on="incident", **QUICK)
        return monitor.check(rows, batch_id=f"day {day}", at=f"2024-03-0{day}")

    return check


def good(seed):
    return table(0).sample(frac=1, random_state=seed)  # the reference's rows, so never an alarm


def bad(seed):
    return good(seed).assign(fare=lambda rows: rows["fare"] + 5)


def empty(seed):
    return table(0)[:0]


def posts(server):
    bodies = [request["json"] for request in server.requests]
    return [
        (body["batch_id"], *(each["status"] for each in body["incidents"] if each["column"]))
        for body in bodies
    ]


def series(client, key):
    """The metric's last value at each step."""
    [run] = mlflow_runs(client)
    points = client.get_metric_history(run.info.run_id, key)
    return {point.step: point.value for point in sorted(points, key=lambda p: p.timestamp)}


def described(client):
    return mlflow_runs(client)[0].data.tags["rks.incidents"]


def test_a_lasting_fault_is_charted_throughout_and_posted_at_its_start_and_end(
    check, client, server
):
    sinks = {"mlflow": {"artifacts": False}, "webhook": {"url": server.url, "resolved": True}}
    summaries, tags = [], []
    for day, rows in enumerate([good, bad, bad, good, good], start=1):
        summaries.append(summarise(check(day, rows(day), sinks)))
        tags.append(described(client).partition(" in batch 'day 2': ")[0])

    assert [summary["alarm"] for summary in summaries] == [False, True, True, False, False]
    assert [summary["n_open_incidents"] for summary in summaries] == [0, 1, 1, 0, 0]
    [ongoing] = summaries[2]["incidents"]
    assert (ongoing["column"], ongoing["status"], ongoing["since"]) == ("fare", "ongoing", "day 2")

    assert posts(server) == [("day 2", "new"), ("day 4", "resolved")]
    assert [request["json"]["notify"] for request in server.requests] == [True, False]

    statuses = [f"{status}: 'fare', which began" for status in ("New", "Ongoing", "Resolved")]
    assert tags == ["None.", *statuses, "None."]
    assert series(client, "incidents/new") == {0: 0, 1: 1, 2: 0, 3: 0, 4: 0}
    assert series(client, "incidents/open") == {0: 0, 1: 1, 2: 1, 3: 0, 4: 0}
    assert series(client, "incidents/resolved") == {0: 0, 1: 0, 2: 0, 3: 1, 4: 0}
    assert series(client, "column_incident/fare") == {1: 1, 2: 1, 3: 0}


def test_a_webhook_posts_no_end_unless_asked(check, server):
    for day, rows in enumerate([bad, good], start=1):
        check(day, rows(day), [WebhookSink(url=server.url)])
    assert posts(server) == [("day 1", "new")]


@pytest.mark.parametrize(
    ("days", "expected"),
    [
        ([(1, bad), (2, good), (2, good)], [("day 1", "new"), ("day 2", "resolved")]),
        ([(1, bad), (1, good), (1, good), (2, good)], [("day 1", "new"), ("day 1", "resolved")]),
        ([(1, bad), (2, bad), (1, good), (3, good)], [("day 1", "new"), ("day 3", "resolved")]),
        ([(1, bad), (3, good), (2, good)], [("day 1", "new"), ("day 3", "resolved")]),
        ([(1, bad), (3, bad), (2, good)], [("day 1", "new")]),
        ([(1, bad), (2, bad), (1, good)], [("day 1", "new")]),
        ([(1, bad), (1, empty)], [("day 1", "new"), ("day 1",)]),
        ([(3, good), (1, bad), (2, good)], [("day 1", "new"), ("day 2", "resolved")]),
    ],
    ids=[
        "its end is corrected",
        "its only batch is corrected",
        "it ends after its first batch is corrected",
        "a backfill moves its end",
        "a backfill splits it",
        "its first batch is corrected",
        "its correction has no rows",
        "a backfill finds it",
    ],
)
def test_an_end_is_posted_once_and_never_while_the_fault_lasts(check, server, days, expected):
    for seed, (day, rows) in enumerate(days):
        check(day, rows(seed).iloc[seed:], [WebhookSink(url=server.url, resolved=True)])
    assert posts(server) == expected


def test_mlflow_shows_no_incident_that_was_corrected_or_lies_in_the_past(check, client):
    sinks = [MlflowSink(artifacts=False)]
    check(2, bad(1), sinks), check(2, good(2), sinks)
    assert series(client, "column_incident/fare") == {0: 0}
    check(1, bad(3), sinks)
    assert described(client).startswith("Resolved: 'fare', which began in batch 'day 2'")
    check(3, good(4), sinks)
    assert series(client, "column_incident/fare") == {0: 0, 1: 1, 2: 0}


def test_slack_is_told_what_ended_in_plain_text(server):
    sink = WebhookSink(url=server.url, format="slack", resolved=True)
    monitor = Monitor("rides", sinks=[sink], **QUICK)
    named = {"fare": "<!channel>"}
    monitor.set_reference(table(0).rename(columns=named))
    for day, rows in enumerate([bad, good], start=1):
        monitor.check(rows(day).rename(columns=named), batch_id=f"day {day}")
    heading, line = server.requests[1]["json"]["text"].splitlines()
    assert heading == "Monitor 'rides', batch 'day 2'"
    assert line.startswith("Resolved: '&lt;!channel&gt;', which began in batch 'day 1': ")


def test_the_summary_lists_news_first_and_stays_small():
    def incident(status, column):
        return Incident(column=column, change="shift", status=status, since="1", summary="a" * 999)

    ongoing = [incident("ongoing", f"x{number}") for number in range(5_000)]
    incidents = [*ongoing, incident("resolved", "fare"), incident("new", None)]
    summary = summarise(replace(monitor_with().check(table(1)), incidents=incidents))
    statuses = [each["status"] for each in summary["incidents"]]
    assert statuses == ["new", "resolved", *["ongoing"] * 8]
    assert [summary[f"n_{name}_incidents"] for name in ("new", "open", "resolved")] == [1, 5_001, 1]
    assert len(json.dumps(summary)) < 16_000


def test_mlflow_gets_the_weights_of_the_reports_own_witness(client):
    report = monitor_with().check(table(1))
    witness = replace(report.witness, direction={"fare": 0.6, "miles": -0.8})
    MlflowSink(artifacts=False).send(replace(report, witness=witness))
    logged = mlflow_runs(client)[0].data.metrics
    assert (logged["witness/fare"], logged["witness/miles"]) == (0.6, -0.8)


def test_the_end_of_an_incident_that_no_one_was_told_of_is_not_posted(server):
    sink = WebhookSink(url=server.url, resolved=True)
    monitor = monitor_with(sink, notify_on="incident", min_impact=0.5)
    spared = monitor.check(bad(1), model=lambda rows: [0.5] * len(rows))
    assert (spared.alarm, spared.notify) == (True, False)
    assert [incident.status for incident in monitor.check(good(2)).incidents] == ["resolved"]
    assert server.requests == []
