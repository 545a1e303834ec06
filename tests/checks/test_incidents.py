"""One notice for each incident, while the gate stays shut."""

import multiprocessing

import numpy as np
import pandas as pd
import pytest

from benchmarks.calibration import DAILY, days, each_day
from rks_monitor import InputError, Monitor

QUICK = {"notify_on": "incident", "degrees": 1, "alpha": 0.005}
KINDS = {
    "periods": {**DAILY, **QUICK, "rolling": 30},
    "fixed periods": {**DAILY, **QUICK},
    "batches": {"time_column": "when", **QUICK, "rolling": 5, "n_permutations": 399},
    "fixed": {"time_column": "when", **QUICK, "n_permutations": 399},
}


def series(kind, n_later, **more):
    """A monitor, and the days after its reference."""
    settings = {**KINDS[kind], **more}
    variation, n_past = (0.3, 30) if "period" in settings else (0, 3)
    each = each_day(days(np.random.default_rng(1), n_past + n_later, rows=100, variation=variation))
    monitor = Monitor("m", **settings)
    monitor.set_reference(pd.concat(each[:n_past]))
    return monitor, each[n_past:]


def moved(day, column="c", by=8):
    return day.assign(**{column: day[column] + by})


def emptied(day, column="price"):
    return day.assign(**{column: day[column].mask(np.arange(len(day)) % 2 == 0)})


def statuses(report):
    return [(one.column, one.status, one.since) for one in report.incidents]


def two_faults(later):
    """Column c on days 1 to 4, and price on days 3 to 5."""
    later = [moved(day) if 1 <= n <= 4 else day for n, day in enumerate(later)]
    return [emptied(day) if 3 <= n <= 5 else day for n, day in enumerate(later)]


TWO_INCIDENTS = [["c", "1", "4", 4], ["price", "3", "5", 3]]


def listed(monitor):
    return monitor.incidents()[["column", "since", "until", "n_batches"]].to_numpy().tolist()


@pytest.mark.parametrize("kind", KINDS)
def test_each_fault_pages_once_leads_its_report_and_is_resolved(kind):
    monitor, later = series(kind, 8)
    reports = [monitor.check(day, batch_id=n) for n, day in enumerate(two_faults(later))]
    assert [n for n, report in enumerate(reports) if report.alarm] == [1, 2, 3, 4, 5]
    assert [n for n, report in enumerate(reports) if report.notify] == [1, 3]
    assert statuses(reports[3]) == [("price", "new", "3"), ("c", "ongoing", "1")]
    assert (reports[3].top_column, reports[3].columns[0].name) == ("price", "price")
    assert "Ongoing: 'c' since" in reports[3].reason
    assert statuses(reports[5]) == [("price", "ongoing", "3"), ("c", "resolved", "1")]
    assert statuses(reports[6]) == [("price", "resolved", "3")]
    assert listed(monitor) == TWO_INCIDENTS
    assert monitor.report(3).incidents == reports[3].incidents


def test_without_notify_on_every_alarm_outside_the_cooldown_notifies():
    monitor, later = series("periods", 6, notify_on="alarm", cooldown=1)
    reports = [monitor.check(day) for day in two_faults(later)]
    assert [n for n, report in enumerate(reports) if report.notify] == [1, 3, 5]


def test_an_incident_that_opens_in_a_cooldown_is_told_after_it():
    monitor, later = series("periods", 6, cooldown=2)
    reports = [monitor.check(day) for day in two_faults(later)]
    assert [n for n, report in enumerate(reports) if report.notify] == [1, 4]


def test_an_incident_opens_when_persistence_agrees():
    monitor, later = series("periods", 5, persistence=(2, 2))
    reports = [monitor.check(moved(day), batch_id=n) for n, day in enumerate(later)]
    assert [report.notify for report in reports] == [False, True, False, False, False]
    assert listed(monitor) == [["c", "1", None, 4]]


@pytest.mark.parametrize("kind", ["periods", "batches"])
@pytest.mark.parametrize("fault", [moved, lambda day: day.drop(columns="c")])
def test_the_other_columns_roll_on_while_one_is_held_back(kind, fault):
    """The price creeps so far that a frozen reference would alarm on it."""
    n_days, creep = (45, 0.07) if kind == "periods" else (30, 0.02)
    monitor, later = series(kind, n_days, rolling=14 if kind == "periods" else 3)
    later = [day.assign(price=day["price"] * np.exp(creep * n)) for n, day in enumerate(later)]
    reports = [monitor.check(fault(day)) for day in later[:-1]]
    assert all(report.alarm for report in reports)
    assert sum(report.notify for report in reports) == 1
    assert not monitor.check(later[-1]).alarm


def test_a_second_kind_of_fault_in_one_column_is_a_new_incident():
    monitor, later = series("periods", 4)
    for day in later[:3]:
        monitor.check(moved(day))
    report = monitor.check(emptied(moved(later[3]), "c"))
    assert report.notify
    assert [(one.change, one.status) for one in report.incidents] == [
        ("gaps", "new"),
        ("moved", "ongoing"),
    ]


def test_a_lasting_shuffle_is_one_incident():
    monitor, later = series("periods", 9)
    rng = np.random.default_rng(0)
    reports = [monitor.check(day.assign(b=rng.permutation(day["b"]))) for day in later[:8]]
    assert all(report.alarm for report in reports)
    assert sum(report.notify for report in reports) == 1
    assert not monitor.check(later[8]).alarm


@pytest.mark.parametrize("kind", KINDS)
def test_an_accepted_column_is_quiet_and_watched_while_another_incident_stays_open(kind):
    monitor, later = series(kind, 7)
    later = [emptied(moved(day)) for day in later]
    for n in (0, 1):
        monitor.check(later[n], batch_id=n)
    monitor.accept(1, columns="c")
    reports = [monitor.check(later[n], batch_id=n) for n in (2, 3, 4, 5)]
    assert statuses(reports[0]) == [("price", "ongoing", "0"), ("c", "resolved", "0")]
    assert [statuses(report) for report in reports[1:]] == [[("price", "ongoing", "0")]] * 3
    assert not any(report.notify for report in reports)
    again = monitor.check(moved(later[6]), batch_id=6)
    assert (again.notify, again.top_column) == (True, "c")
    assert sorted(listed(monitor), key=str) == [
        ["c", "0", "1", 2],
        ["c", "6", None, 1],
        ["price", "0", None, 7],
    ]


def test_accept_names_a_column_that_does_not_exist():
    monitor, (day,) = series("periods", 1)
    monitor.check(moved(day), batch_id=0)
    with pytest.raises(InputError, match="'prize'"):
        monitor.accept(0, columns=["prize"])
    with pytest.raises(InputError, match="empty"):
        monitor.accept(0, columns=[])
    assert monitor.check(moved(day), batch_id=0).reference_version == 1


@pytest.mark.parametrize("kind", ["periods", "batches"])
@pytest.mark.parametrize("accepted", ["price", "cost"])
def test_a_probable_rename_is_one_incident_and_can_be_accepted_by_either_name(kind, accepted):
    monitor, later = series(kind, 7)
    later = [day.rename(columns={"price": "cost"}) for day in later]
    first, second = (monitor.check(later[n], batch_id=n) for n in (0, 1))
    assert "'price' was probably renamed to 'cost'" in first.reason
    assert (first.notify, second.alarm, second.notify) == (True, True, False)
    monitor.accept(1, columns=[accepted])
    assert not any(monitor.check(day).alarm for day in later[2:6])
    assert monitor.check(emptied(later[6], "cost")).top_column == "cost"


def test_an_unlike_column_that_appears_is_no_rename():
    monitor, (day,) = series("periods", 1)
    report = monitor.check(day.drop(columns="price").assign(rating=day["a"] - 50))
    assert report.alarm
    assert "renamed" not in report.reason


@pytest.mark.parametrize("order", [[0, 2, 1, 4, 3, 6, 5, 7], [7, 6, 5, 4, 3, 2, 1, 0]])
def test_backfills_retries_and_corrections_give_the_incidents_of_one_run(order):
    monitor, later = series("periods", 8)
    batches = two_faults(later)
    told = []
    for n in order:
        first = monitor.check(batches[n], batch_id=n)
        assert monitor.check(batches[n], batch_id=n).report_id == first.report_id
        told += [n] * first.notify
    corrected = [monitor.check(batches[n].iloc[:-1], batch_id=n) for n in (1, 3, 4)]
    assert listed(monitor) == TWO_INCIDENTS
    assert len(told) == 2
    assert not any(report.notify for report in corrected)


def test_an_incident_is_told_once_though_its_days_come_with_holes_between_them():
    monitor, later = series("periods", 5)
    reports = [monitor.check(moved(later[n]), batch_id=n) for n in (3, 0, 4, 2, 1)]
    assert [report.notify for report in reports] == [True, False, False, False, False]
    assert listed(monitor) == [["c", "0", None, 5]]


def test_a_corrected_batch_takes_its_incident_away():
    monitor, later = series("periods", 2)
    monitor.check(moved(later[0]), batch_id=0)
    report = monitor.check(later[0], batch_id=0)
    assert (report.alarm, statuses(report)) == (False, [("c", "resolved", "0")])
    assert monitor.incidents().empty
    assert monitor.check(moved(later[1]), batch_id=1).notify


def _check_at_once(store, barrier, n, day):
    monitor = Monitor("m", store=store, **KINDS["periods"])
    barrier.wait()
    monitor.check(day, batch_id=n)


def test_eight_processes_at_once_send_one_notice(tmp_path):
    monitor, later = series("periods", 8, store=tmp_path)
    monitor.check(later[0], batch_id=0)  # so that the children need not load torch each
    context = multiprocessing.get_context("fork")
    barrier = context.Barrier(8)
    workers = [
        context.Process(target=_check_at_once, args=(tmp_path, barrier, n, moved(day)))
        for n, day in enumerate(later)
    ]
    for worker in workers:
        worker.start()
    for worker in workers:
        worker.join(300)
    assert [worker.exitcode for worker in workers] == [0] * 8
    assert sum(monitor.report(n).notify for n in range(8)) == 1
    assert listed(monitor) == [["c", "0", None, 8]]


@pytest.mark.parametrize("kind", ["periods", "batches"])
def test_prune_keeps_what_an_open_incident_needs(kind, tmp_path):
    monitor, later = series(kind, 26, store=tmp_path, rolling=6)
    for n, day in enumerate(later[:24]):
        monitor.check(moved(day, by=20) if n >= 10 else day, batch_id=n)
    assert monitor.prune(before="2100-01-01").reports
    reopened = Monitor("m", store=tmp_path, **monitor.settings.to_dict())
    report = reopened.check(moved(later[24], by=20), batch_id=24)
    assert (report.notify, statuses(report)) == (False, [("c", "ongoing", "10")])
    assert not reopened.check(later[25], batch_id=25).alarm
    assert ["c", "10", "24", 15] in listed(reopened)


def test_a_postponed_notice_is_sent_once_though_later_batches_cannot_show_its_fault():
    monitor, later = series("periods", 9, cooldown=1)
    later = [emptied(later[0]), moved(later[1]), *(day.drop(columns="c") for day in later[2:])]
    reports = [monitor.check(day) for day in later]
    assert [n for n, report in enumerate(reports) if report.notify] == [0, 2]


@pytest.mark.parametrize("change", ["new form", "dropped"])
def test_accepting_a_watched_id_makes_its_change_normal(change):
    def with_ids(day, n, prefix="ord"):
        return day.assign(order_id=[f"{prefix}-{n:02}{row:05}" for row in range(len(day))])

    each = each_day(days(np.random.default_rng(1), 6, rows=100, variation=0))
    monitor = Monitor("m", **KINDS["fixed"])
    monitor.set_reference(pd.concat(with_ids(day, n) for n, day in enumerate(each[:3])))
    first, second = each[3:5]
    if change == "new form":
        first, second = with_ids(first, 3, "invoice"), with_ids(second, 4, "invoice")
    assert statuses(monitor.check(first, batch_id="first")) == [("order_id", "new", "first")]
    monitor.accept("first", columns=["order_id"])
    assert not monitor.check(second).alarm
    if change == "new form":
        assert monitor.check(each[5].assign(order_id="invoice-0000001")).top_column == "order_id"


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("also", [[], ["b"]])
def test_a_batch_that_lacks_a_muted_column_can_be_accepted(kind, also):
    monitor, later = series(kind, 3, mute="a")
    assert monitor.check(moved(later[0]).drop(columns=["a", *also]), batch_id="first").alarm
    monitor.accept("first")
    assert not monitor.check(moved(later[1]).drop(columns=also)).alarm
    assert monitor.check(emptied(moved(later[2])).drop(columns=also)).top_column == "price"


def test_accepting_the_loss_of_a_column_that_a_setting_names_says_what_to_do():
    monitor, (day,) = series("fixed", 1, columns=["a", "c"])
    monitor.check(day.rename(columns={"c": "d"}), batch_id="renamed")
    with pytest.raises(InputError, match=r"cannot be accepted.*change that setting.*set_reference"):
        monitor.accept("renamed", columns="c")


def test_prune_keeps_a_whole_rolling_window_though_some_days_were_checked_twice():
    monitor, later = series("periods", 17, rolling=12, n_permutations=19)
    for day in [*later[:16], *(day[:-1] for day in later[10:16])]:
        monitor.check(day)
    monitor.prune(before="2100-01-01")
    kept = monitor.history()["at"].dt.tz_localize(None).unique()
    assert list(kept) == [day["when"].iloc[0] for day in later[4:16]]


def test_the_witness_keeps_a_weight_for_a_column_that_is_held_back():
    monitor, (first, second) = series("fixed periods", 2)
    monitor.check(moved(first))
    witness = monitor.check(second).witness
    assert witness.direction["c"] == 0
    assert witness.score(second).max() > 0
