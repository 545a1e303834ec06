"""Slow drift, which a rolling reference learns, is shown against the stored one."""

import numpy as np
import pandas as pd
import pytest

from benchmarks.calibration import days, each_day
from rks_monitor import Monitor
from rks_monitor.checks.overview import overview
from rks_monitor.cli import main

DAILY = {"time_column": "when", "period": "1D", "rolling": 30, "notify_on": "incident"}
QUICK = {"n_permutations": 19, "degrees": 1}
DAYS = each_day(
    days(np.random.default_rng(0), 80, rows=200, variation=0.1)[["when", "a", "c", "price"]]
)
PAST, LATER = pd.concat(DAYS[:30]), DAYS[30:]


def started(reference=PAST, **settings):
    monitor = Monitor("m", **DAILY | QUICK | settings)
    monitor.set_reference(reference)
    return monitor


def emptied(day, share):
    return day.assign(c=day["c"].mask(np.random.default_rng(day.index[0]).random(len(day)) < share))


def grown(number):
    return LATER[number].assign(price=LATER[number]["price"] * 2 ** (number / 40))


def trends(report):
    return [(one.column, one.status) for one in report.incidents if one.change == "trend"]


def test_missing_values_that_creep_notify_once_and_never_alarm(tmp_path, capsys):
    monitor, shares = started(emptied(PAST, 0.03), store=tmp_path), np.linspace(0.03, 0.24, 30)[:22]
    reports = [
        monitor.check(emptied(LATER[n], share), batch_id=n) for n, share in enumerate(shares)
    ]
    [told] = [n for n, report in enumerate(reports) if report.notify]
    assert shares[told] < 0.15
    assert (reports[told].alarm, trends(reports[told])) == (False, [("c", "new")])
    assert "the share of missing values rose from" in reports[told].reason
    assert f"Slow drift: c (since {told})" in str(reports[-1])

    [standing] = overview(tmp_path, reports[-1].at)
    assert [one["change"] for one in standing["incidents"]] == ["trend"]
    assert next(iter(standing["distances"])) == "c"
    monitor.accept("21")
    assert trends(monitor.check(emptied(LATER[22], 0.17), batch_id=22)) == [("c", "resolved")]
    page = monitor.to_html()
    assert "Distance from the stored reference" in page
    assert "Reference version 2" in page
    assert main(["history", "--name", "m", "--store", str(tmp_path)]) == 0
    assert main(["overview", "--store", str(tmp_path)]) == 0
    shown = capsys.readouterr().out
    assert "furthest from the reference" in shown
    assert "The reference is version 2 since batch 22." in shown


def test_once_decay_has_come_and_gone_the_next_in_any_column_waits():
    def decayed(day, of_c, of_a):
        day = emptied(day, of_c)
        return day.assign(a=day["a"].mask(np.random.default_rng(len(day)).random(len(day)) < of_a))

    rise = np.linspace(0.03, 0.18, 20).tolist()
    of_c, of_a = rise + rise[::-2] + [0.03] * 20, [0.03] * 30 + rise
    monitor = started(decayed(PAST, 0.03, 0.03), rolling=120)
    reports = [monitor.check(decayed(*one)) for one in zip(LATER, of_c, of_a, strict=True)]
    assert trends(reports[-1]) == [("a", "ongoing")]
    assert [trends(one) for one in reports if one.notify and not one.alarm] == [[("c", "new")]]


@pytest.mark.parametrize(("used", "n_notices"), [("price", 1), ("a", 0)])
def test_growth_is_shown_and_notifies_only_if_the_model_depends_on_it(used, n_notices):
    monitor = started()
    reports = [monitor.check(grown(n), model=lambda rows: rows[used]) for n in range(26)]
    assert trends(reports[-1]) == [("price", "ongoing")]
    assert sum(one.notify and not one.alarm for one in reports) == n_notices


def test_a_table_that_only_varies_has_no_trend():
    table = each_day(days(np.random.default_rng(1), 55, rows=60))
    monitor = started(pd.concat(table[:30]))
    assert not any(trends(monitor.check(day)) for day in table[30:])


def test_batches_without_periods_have_trends_too_and_one_can_be_dismissed():
    rng = np.random.default_rng(0)

    def batch(share, n=300):
        return pd.DataFrame({"x": np.where(rng.random(n) < share, np.nan, rng.normal(size=n))})

    monitor = Monitor("m", rolling=3, alpha=0.001, **QUICK)
    monitor.set_reference(batch(0.02, 3_000))
    reports = [monitor.check(batch(0.02 + 0.015 * n), batch_id=n) for n in range(12)]
    assert trends(reports[-1]) == [("x", "ongoing")]
    assert not any(one.notify for one in reports)  # under notify_on="alarm"
    monitor.dismiss("11")
    assert [trends(monitor.check(batch(0.2))) for _ in range(2)] == [[("x", "resolved")], []]


def test_a_short_new_reference_keeps_the_usual_variation_and_has_its_own_normal():
    table = each_day(days(np.random.default_rng(2), 50, rows=200))
    later = [day.assign(price=day["price"] * 10) for day in table[35:]]
    monitor = started(pd.concat(table[:35]))
    monitor.set_reference(pd.concat(later[:3]))
    reports = [monitor.check(day) for day in later[3:11]]
    assert not any(one.alarm for one in reports)
    assert not any("past periods" in note for note in reports[0].notes)
    assert monitor.check(table[46]).top_column == "price"
