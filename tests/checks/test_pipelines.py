"""What real pipelines do: some of it is a fault, and some only looks like one."""

import logging
import shlex

import numpy as np
import pandas as pd
import pytest

from benchmarks.calibration import DAILY
from rks_monitor import Monitor, rks_test
from tests.checks.test_incidents import statuses

SETTINGS = {**DAILY, "rolling": 120, "notify_on": "incident", "degrees": 1}
FIRST = pd.Timestamp("2024-10-20")
N_PAST = 60


def plain(rng, n, rows=200):
    size = rng.poisson(rows)
    return pd.DataFrame(
        {
            "when": FIRST + pd.to_timedelta(n + np.sort(rng.random(size)), "D"),
            "price": np.round(np.exp(rng.normal(3 + rng.normal(0, 0.03), 0.4, size)), 2),
            "x": rng.normal(size=size),
            "kind": rng.choice(["a", "b", "c"], size),
        }
    )


def started(make=plain, n_later=1, **more):
    rng = np.random.default_rng(0)
    each = [make(rng, n) for n in range(N_PAST + n_later)]
    monitor = Monitor("m", **SETTINGS | more)
    monitor.set_reference(pd.concat(each[:N_PAST]))
    return monitor, each[N_PAST:]


def with_column(**makers):
    def make(rng, n):
        day = plain(rng, n)
        return day.assign(**{name: maker(rng, n, day) for name, maker in makers.items()})

    return make


def columns(report):
    return [one.column for one in report.incidents if one.status == "new"]


@pytest.mark.parametrize("faulty", [{20}, {5, 30, 31}])
def test_faults_in_the_reference_are_named_and_hide_no_later_one(faulty, caplog):
    make = with_column(price=lambda rng, n, day: day["price"] * (100 if n in {*faulty, 61} else 1))
    with caplog.at_level(logging.WARNING):
        monitor, later = started(make, 2)
    for n in faulty:
        assert f"{FIRST + pd.Timedelta(days=n):%Y-%m-%d} ('price')" in caplog.text
    assert [columns(monitor.check(day)) for day in later] == [[], ["price"]]


@pytest.mark.parametrize("rolling", [120, None])
def test_the_same_rows_under_a_new_date_alarm(rolling):
    monitor, (day, _, after) = started(n_later=3, rolling=rolling)
    assert not monitor.check(day).alarm
    again = day.assign(when=day["when"] + pd.Timedelta(days=1)).sample(frac=1, random_state=0)
    report = monitor.check(again)
    assert columns(report) == [None]
    assert "the rows are those of 2024-12-19 again" in report.reason
    assert not monitor.check(after).alarm


def test_a_stretch_of_time_without_rows_alarms():
    monitor, (day,) = started(lambda rng, n: plain(rng, n, 265 if n == N_PAST else 200))
    report = monitor.check(day[~day["when"].dt.hour.between(10, 15)])
    assert columns(report) == [None]
    assert "stretch of time" in report.reason


@pytest.mark.parametrize(("days", "alarm"), [(365, True), (-365, True), (-3, False)])
def test_rows_dated_far_off_alarm_and_late_ones_do_not(days, alarm):
    monitor, (day,) = started()
    moved = day["when"] + pd.to_timedelta(days * (np.arange(len(day)) % 7 == 0), "D")
    assert columns(monitor.check(day.assign(when=moved))) == ["when"] * alarm


def test_fewer_rows_of_the_usual_kind_blame_no_column():
    monitor, later = started(lambda rng, n: plain(rng, n, 1000 if n < N_PAST else 600), 4)
    for day in later:
        assert columns(monitor.check(day, batch_id="the same")) == [None]


def test_a_lost_day_after_a_doubled_one_notifies_too():
    monitor, later = started(n_later=2)
    assert monitor.check(pd.concat([later[0]] * 2), batch_id="doubled").notify
    report = monitor.check(later[1].sample(20, random_state=0), batch_id="lost")
    assert report.notify
    assert statuses(report) == [(None, "new", "lost"), (None, "resolved", "doubled")]


@pytest.mark.parametrize("adoption", [0.01, 3], ids=["at once", "gradually"])
def test_categories_that_are_replaced_on_a_schedule_are_learnt(adoption):
    def versions(rng, n, day):
        return [f"v{int((n - late) // 14)}" for late in rng.exponential(adoption, len(day))]

    monitor, later = started(with_column(version=versions), 16)
    assert not any("version" in columns(monitor.check(day)) for day in later[:-1])
    assert columns(monitor.check(later[-1].assign(version=None))) == ["version"]


def test_an_empty_period_of_a_sparse_feed_is_quiet_and_a_week_of_them_is_not():
    monitor, later = started(lambda rng, n: plain(rng, n, 1.5), 7)
    times = [FIRST + pd.Timedelta(days=N_PAST + n) for n in range(7)]
    alarms = [monitor.check(later[0].head(0), at=at).alarm for at in times]
    assert (alarms[0], alarms[-1]) == (False, True)


@pytest.mark.parametrize("rows", [2, 8])
def test_small_periods_keep_the_false_alarm_rate(rows):
    monitor, later = started(lambda rng, n: plain(rng, n, rows), 50, alpha=0.02)
    assert sum(monitor.check(day).alarm for day in later if len(day)) <= 3


def test_a_second_date_that_is_stuck_alarms():
    def shipped(rng, n, day):
        return day["when"].dt.floor("D") + pd.to_timedelta(rng.integers(1, 5, len(day)), "D")

    monitor, later = started(with_column(shipped=shipped), 4)
    assert not monitor.check(later[0]).alarm
    for day in later[1:3]:
        report = monitor.check(day.assign(shipped=pd.Timestamp("2024-09-20")))
        assert [one.column for one in report.incidents] == ["shipped"]
    assert not monitor.check(later[3]).alarm


@pytest.mark.parametrize("spell", [int, "s{}".format], ids=["integers", "text"])
def test_one_of_thirty_codes_that_sends_nothing_alarms(spell):
    def make(rng, n):
        day = plain(rng, n, 1000)
        return day.assign(store=list(map(spell, rng.integers(101, 131, len(day)))))

    monitor, (first, second) = started(make, 2)
    assert not monitor.check(first).alarm
    assert columns(monitor.check(second[second["store"] != spell(117)])) == ["store"]


@pytest.mark.parametrize(
    "ids",
    [
        {"order_id": lambda rng, n, day: 100 * n + np.arange(len(day)) // 3},
        {"case": lambda rng, n, day: 300 * ((n - 73) % 366) + np.arange(len(day))},
    ],
    ids=["three lines to an order", "starting again each year"],
)
def test_serial_numbers_are_ids(ids):
    monitor, later = started(with_column(**ids), 16)
    assert not any(set(ids) & set(columns(monitor.check(day))) for day in later[8:])


def test_categories_have_relationships_too():
    def channel(rng, n, day):
        mix = rng.dirichlet([2, 2, 2])  # days differ a lot, as they do with group bookings
        day["kind"] = rng.choice(["a", "b", "c"], len(day), p=0.1 + 0.7 * mix)
        return day["kind"].str.upper().mask(rng.random(len(day)) < 0.03, "A")

    monitor, (first, second) = started(with_column(channel=channel), 2)
    assert not monitor.check(first).alarm
    shuffled = np.random.default_rng(1).permutation(second["channel"])
    (incident,) = monitor.check(second.assign(channel=shuffled)).incidents
    assert (incident.column in ("kind", "channel"), incident.change) == (True, "relation")


def test_a_shuffle_shows_although_large_groups_have_odd_pairs_of_categories():
    def with_a_group(rng, n):
        day = plain(rng, n, rows=120)
        day["channel"] = day["kind"].where(rng.random(len(day)) < 0.9, "a").str.upper()
        group = day.index < rng.choice([0, 0, 25, 50])
        day.loc[group, ["kind", "channel"]] = rng.choice(list("abc")), rng.choice(list("ABC"))
        return day

    monitor, (*ordinary, last) = started(with_a_group, 21)
    assert sum(monitor.check(day).alarm for day in ordinary) <= 1
    shuffled = np.random.default_rng(1).permutation(last["channel"])
    assert [one.change for one in monitor.check(last.assign(channel=shuffled)).incidents] == [
        "relation"
    ]


@pytest.mark.parametrize("n_own", [0, 500])
def test_tables_that_share_their_rows_do_not_differ(n_own):
    codes = np.random.default_rng(0).integers(30, size=(4000 + n_own, 10))
    table = pd.DataFrame(np.char.add("v", codes.astype(str)))
    result = rks_test(table[:4000], table[n_own:], max_rows=2000, n_permutations=99)
    assert "counts" in result.rows_used
    assert result.p_value > 0.01


def test_weekly_files_may_come_on_any_weekday():
    def week(rng, n):
        return plain(rng, 0).assign(when=pd.Timestamp("2024-01-01") + pd.Timedelta(weeks=n))

    monitor, later = started(week, 4, period="1W")
    for day, delay in zip(later, [-1, 6, 0, 4], strict=True):
        assert not monitor.check(day, at=day["when"][0] + pd.Timedelta(days=delay)).alarm


def test_a_change_that_has_stayed_comes_with_the_command_that_ends_it():
    monitor, later = started(with_column(**{"a, 'b'": lambda rng, n, day: rng.random(len(day))}), 4)
    for n, day in enumerate(later):
        report = monitor.check(day.assign(**{"a, 'b'": day["a, 'b'"] * 100}), batch_id=f"day {n}")
        commands = [note.partition("with: ")[2] for note in report.notes if "accept" in note]
        assert len(commands) == (n >= 2)
    assert shlex.split(commands[0]) == ["rks-monitor", "accept", "day 3", "--columns=\"a, 'b'\""]
