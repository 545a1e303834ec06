import logging
import traceback
from types import SimpleNamespace

import pytest

from rks_monitor import InputError, Monitor, RKSError
from rks_monitor.delivery import deadline, sinks
from rks_monitor.store import open_store
from rks_webhook import WebhookSink, posting
from rks_webhook.sink import format_for
from tests.integrations.support import free_port, monitor_with, table

SECRET = "T0PSECRET"


@pytest.fixture(autouse=True)
def _url(server, monkeypatch):
    monkeypatch.setenv("RKS_WEBHOOK_URL", f"{server.url}/hooks/{SECRET}")


@pytest.fixture(scope="module")
def alarm():
    return monitor_with().check(table(1, shift=3), batch_id="<!channel> & co")


def test_only_an_alarm_outside_the_cooldown_is_posted(server):
    monitor = monitor_with(WebhookSink(), cooldown=3)
    monitor.check(table(1))
    first, second = monitor.check(table(2, shift=3)), monitor.check(table(3, shift=3))
    assert second.alarm
    [request] = server.requests
    assert request["json"]["top_column"] == "fare"
    assert request["json"]["report_id"] == request["headers"]["Idempotency-Key"] == first.report_id


def test_a_retried_check_in_a_new_monitor_posts_nothing_more(server, tmp_path):
    monitor_with(store=tmp_path)
    for _ in range(2):
        Monitor("rides", store=tmp_path, sinks=[WebhookSink()]).check(
            table(1, shift=3), batch_id="day"
        )
    assert len(server.requests) == 1


def test_a_report_sent_twice_is_posted_once(server, alarm):
    sink = WebhookSink()
    sink.send(alarm)
    sink.send(alarm)
    assert len(server.requests) == 1


def test_users_text_cannot_ping_a_slack_channel(server, alarm):
    WebhookSink(format="slack").send(alarm)
    text = server.requests[0]["json"]["text"]
    assert "&lt;!channel&gt; &amp; co" in text
    assert "fare" in text


@pytest.mark.parametrize(
    ("url", "expected"),
    [
        ("https://hooks.slack.com/services/T/B/x", "slack"),
        ("https://hooks.slack-gov.com/services/T/B/x", "slack"),
        ("https://hooks.slack.com/triggers/T/1/x", "json"),  # a workflow takes named values
        ("https://example.com/hooks.slack.com/services/x", "json"),
    ],
)
def test_an_incoming_webhook_of_slack_is_known_by_its_url(url, expected):
    assert format_for(url, "json") == expected


def test_a_passing_error_is_retried(server, alarm):
    server.answers = [503, 429]
    WebhookSink(timeout=60).send(alarm)
    assert len(server.requests) == 3


@pytest.mark.parametrize(("status", "attempts"), [(500, 2), (404, 1), (302, 1)])
def test_retries_are_bounded_and_a_redirect_is_no_delivery(server, alarm, status, attempts):
    server.answers = [status] * 9
    with pytest.raises(RKSError, match=str(status)):
        WebhookSink(retries=1, timeout=60).send(alarm)
    assert len(server.requests) == attempts


def test_a_hanging_webhook_is_given_up_on(server, alarm):
    server.answers = [None]
    with pytest.raises(RKSError, match="no answer within"):
        WebhookSink(timeout=0.3).send(alarm)


def test_a_missed_alarm_is_posted_later(server):
    server.answers = [404]
    monitor = monitor_with(WebhookSink())
    missed = monitor.check(table(1, shift=3))
    monitor.check(table(2))
    assert [request["json"]["report_id"] for request in server.requests] == [missed.report_id] * 2


@pytest.mark.parametrize(
    "url", ["{up}/{secret}", "{down}/{secret}", "{up}/a {secret}", "{secret}", "{up}{secret}"]
)
def test_the_url_shows_in_no_log_error_or_report(server, alarm, url, monkeypatch, caplog):
    down = f"http://127.0.0.1:{free_port()}"
    monkeypatch.setenv("RKS_WEBHOOK_URL", url.format(up=server.url, down=down, secret=SECRET))
    server.answers = [(403, f"No hook at /{SECRET}", {})] * 2
    caplog.set_level(logging.DEBUG)
    sink = WebhookSink(retries=0)
    report = monitor_with(sink).check(table(1, shift=3))
    with pytest.raises(RKSError, match="RKS_WEBHOOK_URL") as raised:
        sink.send(alarm)
    assert "RKS_WEBHOOK_URL" in caplog.text
    shown = [caplog.text, report.to_dict(), vars(sink), traceback.format_exception(raised.value)]
    assert SECRET not in str(shown)


@pytest.mark.parametrize(
    "options",
    [
        {"url_env": f"https://x/{SECRET}"},
        {"url": SECRET},
        {"format": "xml"},
        {"timeout": 0},
        {"retries": 99},
    ],
)
def test_a_bad_option_is_refused_by_name(options):
    with pytest.raises(InputError, match=next(iter(options))) as raised:
        WebhookSink(**options)
    assert SECRET not in str(raised.value)


def test_a_url_can_be_passed_in_and_its_queue_outlives_it(server, tmp_path, caplog):
    server.answers = [404]
    old = WebhookSink(url=f"{server.url}/{SECRET}", name="webhook:slack")
    monitor_with(old, store=tmp_path).check(table(1, shift=3))
    stored = [path.read_bytes() for path in tmp_path.rglob("*.json")]
    assert SECRET not in str([caplog.text, vars(old), repr(old), stored])
    new = WebhookSink(url=f"{server.url}/rotated", name="webhook:slack")
    assert Monitor("rides", store=tmp_path, sinks=[new]).sync() == {"webhook:slack": 0}
    assert len(server.requests) == 2
    assert WebhookSink(url=f"{server.url}/a").name != WebhookSink(url=f"{server.url}/b").name


@pytest.fixture
def clock(monkeypatch):
    """Time that passes only by sleeping, and lists the sleeps."""
    sleeps = []
    fake = SimpleNamespace(sleep=sleeps.append, monotonic=lambda: sum(sleeps))
    monkeypatch.setattr(deadline, "time", fake)
    monkeypatch.setattr(posting, "_not_before", {})
    monkeypatch.setattr(posting, "time", SimpleNamespace(monotonic=fake.monotonic, time=lambda: 0))
    return sleeps


def test_posts_to_slack_are_a_second_apart_whichever_sink_makes_them(server, alarm, clock):
    for _ in range(3):
        WebhookSink(format="slack").send(alarm)
    assert (len(server.requests), sum(clock)) == (3, 2)


@pytest.mark.parametrize("wait", ["3", "Thu, 01 Jan 1970 00:00:03 GMT"])
def test_retry_after_is_obeyed(server, alarm, clock, wait):
    server.answers = [(429, "rate_limited", {"Retry-After": wait})]
    WebhookSink().send(alarm)
    assert (len(server.requests), sum(clock)) == (2, 3)


def test_a_long_retry_after_is_left_to_sync(server, clock, tmp_path, caplog):
    server.answers = [(429, "rate_limited", {"Retry-After": "30"})]
    monitor = monitor_with(WebhookSink(), store=tmp_path)
    for seed in (1, 2):
        monitor.check(table(seed, shift=3))
    assert (len(server.requests), sum(clock)) == (1, 0)
    assert "429 (rate_limited)" in caplog.text
    assert sinks.sync(open_store(tmp_path, "rides"), monitor.sinks) == {monitor.sinks[0].name: 0}
    assert (len(server.requests), sum(clock)) == (3, 30)


def test_a_refused_report_is_set_aside_with_its_reason_and_blocks_no_other(server, tmp_path):
    server.answers = [(400, "invalid_payload", {})]
    monitor = monitor_with(sink := WebhookSink(), store=tmp_path)
    for seed in (1, 2):
        monitor.check(table(seed, shift=3), batch_id=f"day {seed}")
    assert monitor.sync() == {sink.name: 0}
    assert [request["json"]["batch_id"] for request in server.requests] == ["day 1", "day 2"]
    [refused] = open_store(tmp_path, "rides").aside(sink.name)
    assert refused.entry.batch_id == "day 1"
    assert "400 (invalid_payload)" in refused.reason
