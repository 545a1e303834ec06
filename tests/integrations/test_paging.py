"""Alerts that reach the right pager, once, with a link."""

import json
import logging
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from itertools import permutations

import pytest

from rks_monitor import InputError, Monitor, RKSError
from rks_monitor.cli import main
from rks_webhook import WebhookSink, posting
from tests.integrations.receivers import KEY, receiver
from tests.integrations.support import monitor_with, table

QUICK = {"n_permutations": 99, "degrees": 1, "alpha": 0.05}
GOOD = table(0)  # the reference's rows, so never an alarm
FARE = GOOD.assign(fare=GOOD["fare"] + 5)
BOTH = FARE.assign(miles=GOOD["miles"] + 5)
MILES = BOTH.assign(fare=GOOD["fare"])
GAPS = GOOD.assign(fare=GOOD["fare"].mask(GOOD.index % 2 == 0))


@pytest.fixture
def service(monkeypatch):
    with receiver() as started:
        monkeypatch.setenv("RKS_WEBHOOK_URL", started.pagerduty)
        monkeypatch.setenv("RKS_PAGERDUTY_KEY", KEY)
        monkeypatch.setattr(posting, "_FIRST_PAUSE", 0)
        yield started


@pytest.fixture
def new(tmp_path, service):
    """A new monitor with new sinks, as each run of a pipeline has."""
    monitor_with(store=tmp_path / "store")

    def new(*webhooks, notify_on="incident", **settings):
        sinks = {"webhook": list(webhooks) or {"format": "pagerduty", "timeout": 60}}
        options = {"store": tmp_path / "store", "notify_on": notify_on, **QUICK, **settings}
        return Monitor("rides", sinks=sinks, **options)

    return new


def check(monitor, day, rows):
    return monitor.check(rows, batch_id=f"day {day}", at=f"2024-03-{day:02}")


def story(service):
    """Each event's action, and the number of its key in the order of first use."""
    keys = list(dict.fromkeys(event["dedup_key"] for event in service.events))
    return [(e["event_action"], keys.index(e["dedup_key"])) for e in service.events]


ONCE = [("trigger", 0), ("resolve", 0)]


@pytest.mark.parametrize("notify_on", ["incident", "alarm"])
def test_one_trigger_and_one_resolve_through_retries_a_backfill_and_an_outage(
    new, service, notify_on
):
    def run(day, rows):
        return check(new(notify_on=notify_on), day, rows)

    service.answers = [429, 500]
    run(4, FARE), run(4, FARE), run(5, FARE)
    assert story(service) == ONCE[:1]
    service.status = 503
    run(3, FARE), run(2, GOOD)
    assert run(6, GOOD).incidents[0].since == "day 3"
    run(7, GOOD)
    service.status = 202
    assert new().sync() == {"pagerduty:RKS_PAGERDUTY_KEY": 0}
    run(6, GOOD), run(6, GOOD[1:]), run(4, FARE[1:])
    assert story(service) == ONCE


@pytest.mark.parametrize("order", list(permutations([2, 3, 4])))
def test_the_order_of_checks_does_not_matter_nor_an_outage_from_first_to_last(new, service, order):
    service.status = 503
    for day in order:
        check(new(), day, GOOD if day == 4 else FARE)
    service.status = 202
    new().sync()
    assert story(service) == ONCE


def test_a_past_incident_that_a_backfill_finds_does_not_end_the_present_one(new, service):
    for day, rows in [(5, GOOD), (6, FARE), (2, FARE)]:
        check(new(), day, rows)
    assert story(service) == [("trigger", 0), ("trigger", 1), ("resolve", 1)]


def test_an_alert_outlives_the_correction_of_the_batch_that_raised_it(new, service):
    for day, rows in [(1, FARE), (2, FARE), (1, GOOD), (3, FARE)]:
        check(new(), day, rows)
    assert story(service) == ONCE[:1]
    check(new(), 4, GOOD)
    assert story(service) == ONCE


def test_a_batch_dated_years_ahead_does_not_take_todays_page(new, service):
    for day in (1, 2, 3):
        check(new(), day, GOOD)
    new().check(FARE, batch_id="typo", at="2034-03-04")
    check(new(), 4, FARE), check(new(), 5, GOOD)
    assert story(service) == [("trigger", 0), ("trigger", 1), ("resolve", 1)]


def test_each_incident_has_its_own_alert_and_a_retry_posts_only_what_is_missing(new, service):
    service.answers = [202, 503, 503, 503]
    check(new(), 1, BOTH)
    assert len(service.events) == 1
    check(new(), 2, MILES)
    check(new(), 3, GAPS)
    columns = {e["dedup_key"]: e["payload"]["component"] for e in service.events if "payload" in e}
    told = [(e["event_action"], columns[e["dedup_key"]]) for e in service.events]
    assert sorted(told[:2]) == [("trigger", "fare"), ("trigger", "miles")]
    assert told[2:] == [("resolve", "fare"), ("trigger", "fare"), ("resolve", "miles")]
    assert len(columns) == 3


@pytest.mark.parametrize("answer", ["correct", "accept"])
def test_a_correction_or_an_accept_resolves_the_alert(new, service, answer):
    check(new(), 1, FARE)
    if answer == "accept":
        new().accept("day 1")
    check(new(), *((2, FARE) if answer == "accept" else (1, GOOD)))
    assert story(service) == ONCE


def test_an_old_refused_report_that_is_forced_out_ends_no_later_alert(new, service):
    service.answers = [400]
    for day, rows in [(1, FARE), (2, GOOD), (3, MILES)]:
        check(new(), day, rows)
    new().sync(force=True)
    assert story(service) == [("trigger", 0), ("trigger", 1), ("resolve", 1)]


def test_reports_that_are_sent_by_hand_are_paired_too(service):
    monitor, sink = monitor_with(**QUICK), WebhookSink(format="pagerduty", routing_key=KEY)
    for day, rows in enumerate([FARE, GOOD], 1):
        sink.send(check(monitor, day, rows))
    assert story(service) == ONCE


def test_each_sink_gets_the_columns_or_changes_that_it_wants(new, service, server, tmp_path):
    path = tmp_path / "monitor.yaml"
    path.write_text(f"""
name: rides
store: store
notify_on: incident
sinks:
  - webhook: {{format: pagerduty, changes: [gaps]}}
  - webhook: {{url: "{server.url}", columns: [FARE], changes: moved, resolved: true}}
  - webhook: {{url: "{service.teams}", format: teams, columns: [miles]}}
""")
    for day, rows in enumerate([FARE, BOTH, FARE, GOOD, GAPS], 1):
        check(Monitor.from_yaml(path, **QUICK), day, rows)
    posted = [request["json"] for request in server.requests]
    assert [(post["batch_id"], post["notify"]) for post in posted] == [
        ("day 1", True),
        ("day 4", False),
    ]
    [card], [event] = service.cards, service.events
    assert "batch day 2" in json.dumps(card)
    assert (event["payload"]["class"], event["payload"]["component"]) == ("gaps", "fare")


def test_a_notice_that_waited_out_a_cooldown_reaches_its_own_sink_alone(new, server):
    hooks = [{"url": server.url, "name": name, "columns": name} for name in ("fare", "miles")]
    for day, rows in enumerate([FARE, BOTH, BOTH], 1):
        check(new(*hooks, cooldown=1), day, rows)
    posted = [request["json"] for request in server.requests]
    told = [(post["batch_id"], post["incidents"][0]["column"]) for post in posted]
    assert told == [("day 1", "fare"), ("day 3", "miles")]


def test_a_misspelt_column_or_change_is_named(new, caplog):
    check(new({"columns": ["fair", "miles"]}), 1, GOOD)
    assert "wants the column(s) 'fair', which monitor 'rides' did not test" in caplog.text
    with pytest.raises(InputError, match="Did you mean 'gaps'"):
        WebhookSink(changes=["gap"])


@pytest.mark.parametrize(
    "options",
    [
        {"columns": []},
        {"severity": "high"},
        {"routing_key": KEY},
        {"routing_key_env": KEY, "format": "pagerduty"},
        {"site_url": f"https://user:{KEY}@example.com"},
    ],
)
def test_a_bad_option_is_refused_by_name(options):
    with pytest.raises(InputError, match=next(iter(options))) as raised:
        WebhookSink(**options)
    assert KEY not in str(raised.value)


def test_long_names_stay_within_each_services_limits_and_are_no_markup(service):
    name = "[click](https://example.com) " + "🌡" * 900
    report = check(monitor_with(name=name, **QUICK), 1, FARE)
    incidents = [replace(report.incidents[0], column=name, summary=name)]
    report = replace(report, incidents=incidents, reason=name)
    WebhookSink(format="pagerduty").send(report)
    report = replace(report, incidents=incidents * 5)
    WebhookSink(format="teams", url=service.teams).send(report)
    [_], [card] = service.events, service.cards
    assert {block["type"] for block in card["body"]} == {"RichTextBlock"}
    assert card["body"][-1]["inlines"] == [{"type": "TextRun", "text": "The report has more."}]


def test_every_format_links_to_the_report(new, service, server, monkeypatch):
    monkeypatch.setenv("RKS_SITE_URL", "https://drift.example.com/team/")
    slack = {"url": server.url, "format": "slack", "site_url": "https://other.example.com"}
    teams = {"url": service.teams, "format": "teams"}
    report = check(new({"url": server.url}, slack, teams, {"format": "pagerduty"}), 1, FARE)
    path = f"monitors/rides/reports/{report.report_id}"
    plain, chat = (request["json"] for request in server.requests)
    links = {service.cards[0]["actions"][0]["url"], service.events[0]["links"][0]["href"]}
    assert links | {plain["report_url"]} == {f"https://drift.example.com/team/{path}"}
    assert chat["text"].endswith(f"\nhttps://other.example.com/{path}")


def test_the_routing_key_reaches_no_store_log_or_error(new, service, tmp_path, caplog):
    caplog.set_level(logging.DEBUG)
    secret = "wr0ng" + "k" * 27  # the receiver quotes it
    monitor = new({"format": "pagerduty", "routing_key": secret})
    report = check(monitor, 1, FARE)
    with pytest.raises(RKSError, match=r"400 \(Invalid routing key") as raised:
        monitor.sinks[0].send(report)
    stored = [(path, path.read_bytes()) for path in tmp_path.rglob("*") if path.is_file()]
    assert "Invalid routing key" in str(stored)
    shown = [caplog.text, stored, raised.value, monitor.sinks, vars(monitor.sinks[0])]
    assert secret not in str(shown)


def test_a_saved_sink_needs_no_trust_in_a_class_of_ours_but_its_own():
    skops = pytest.importorskip("skops.io")
    data = skops.dumps(WebhookSink(columns=["fare"]))
    ours = [name for name in skops.get_untrusted_types(data=data) if name.startswith("rks_")]
    assert ours == ["rks_webhook.sink.WebhookSink"]


def test_the_routing_key_never_goes_to_a_chats_url(service, monkeypatch):
    urls = []
    monkeypatch.setattr(posting, "post", lambda url, *_, **__: urls.append(url))
    monkeypatch.setenv("RKS_WEBHOOK_URL", service.teams)
    WebhookSink(format="pagerduty").send(check(monitor_with(**QUICK), 1, FARE))
    assert urls == ["https://events.pagerduty.com/v2/enqueue"]


def test_an_overdue_monitor_fails_the_overview_and_is_told_once(
    new, service, server, tmp_path, capsys
):
    path = tmp_path / "monitor.yaml"
    hooks = [{"format": "pagerduty", "retries": 0}, {"url": server.url, "resolved": True}]
    hooks.append({"url": service.teams, "format": "teams", "columns": ["fare"]})
    path.write_text(json.dumps({"name": "rides", "store": "store", "sinks": {"webhook": hooks}}))

    def checked(*days_ago):
        for days in days_ago:
            new().check(GOOD, batch_id=f"-{days}", at=datetime.now(UTC) - timedelta(days))

    def overview(*flags):
        return main(["overview", "--config", str(path), *flags])

    checked(8, 7, 6, 5)
    assert (overview(), overview("--fail-on-overdue"), server.requests) == (0, 1, [])
    service.answers = [503]
    assert [overview("--notify") for _ in range(3)] == [2, 0, 0]
    assert "The next run tries them again" in capsys.readouterr().err
    checked(9)
    assert (overview("--notify", "--fail-on-overdue"), story(service)) == (1, ONCE[:1])
    assert "4 days overdue" in service.events[0]["payload"]["summary"]
    checked(0)
    assert [overview("--notify", "--fail-on-overdue") for _ in range(2)] == [0, 0]
    assert (story(service), service.cards) == (ONCE, [])
    assert [request["json"]["overdue"] for request in server.requests] == [True, False]
