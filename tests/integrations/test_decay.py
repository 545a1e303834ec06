"""Who hears of a performance incident."""

from rks_mlflow import MlflowSink
from rks_webhook import WebhookSink
from tests.impact.test_decay import DAYS, checked, fallen
from tests.integrations.receivers import KEY, receiver
from tests.integrations.support import mlflow_runs


def test_a_chat_a_pager_and_mlflow_hear_of_its_start_and_its_end(server, client):
    with receiver() as pager:
        monitor = checked(DAYS[:6])
        monitor.sinks = [
            WebhookSink(url=server.url, resolved=True),
            WebhookSink(url=server.url, name="others", changes="rule"),
            WebhookSink(url=pager.pagerduty, format="pagerduty", routing_key=KEY),
            MlflowSink(artifacts=False),
        ]
        for day in (fallen(DAYS[0]), fallen(DAYS[0]), fallen(DAYS[1])):
            monitor.add_labels(day, on="id")
        assert mlflow_runs(client)[0].data.metrics["performance/incident"] == 1
        for day in DAYS[2:6]:
            monitor.add_labels(day, on="id")
    opened, ended = (request["json"] for request in server.requests)
    assert (opened["notify"], opened["alarm"], ended["notify"]) == (True, False, False)
    assert opened["text"].startswith("Performance of m: A performance incident opens")
    assert [one["change"] for one in opened["incidents"]] == ["performance"]
    assert [event["event_action"] for event in pager.events] == ["trigger", "resolve"]
    assert len({event["dedup_key"] for event in pager.events}) == 1
    [run] = mlflow_runs(client)
    assert run.data.metrics["performance/incident"] == 0
    assert run.data.tags["rks.performance_incident"].endswith("has ended.")
