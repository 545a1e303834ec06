import logging
import traceback

import pytest

from rks_monitor import InputError, Monitor, RKSError
from rks_webhook import WebhookSink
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
    server.answers = [403] * 2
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
    [{"url_env": f"https://x/{SECRET}"}, {"format": "xml"}, {"timeout": 0}, {"retries": 99}],
)
def test_a_bad_option_is_refused_by_name(options):
    with pytest.raises(InputError, match=next(iter(options))) as raised:
        WebhookSink(**options)
    assert SECRET not in str(raised.value)
