"""A monitor with `period`, through its public methods."""

from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pytest

from benchmarks.calibration import days, each_day
from rks_monitor import InputError, Monitor
from rks_monitor.store import Store


def shifted(day, by=3.0, column="c"):
    return day.assign(**{column: day[column] + by})


def test_ordinary_days_drift_and_do_not_alarm_but_a_fault_does(daily):
    monitor, later = daily()
    reports = [monitor.check(day) for day in later]
    assert all(report.drift and not report.alarm for report in reports)
    assert reports[0].at == later[0]["when"].iloc[0].tz_localize(UTC)
    faulty = monitor.check(shifted(later[0]))
    assert (faulty.alarm, faulty.top_column) == (True, "c")
    assert faulty.period_p_value < 0.01


def test_blame_goes_to_the_unusual_column_and_not_the_one_that_always_moves(daily, rng):
    def edit(frame):
        swings = dict(zip(frame["when"].unique(), np.resize([-3, 3, 0], 200), strict=False))
        steady = rng.normal(size=len(frame))
        return frame.assign(c=frame["c"] + frame["when"].map(swings), steady=steady)

    monitor, later = daily(n_past=111, edit=edit)
    report = monitor.check(shifted(later[0], 0.8, "steady"))
    assert (report.alarm, report.columns[0].name) == (True, "steady")
    assert max(report.columns, key=lambda column: column.effect).name == "c"


def test_a_broken_relation_is_blamed_on_its_two_ends(daily, rng):
    monitor, later = daily()
    report = monitor.check(later[0].assign(b=rng.permutation(later[0]["b"])))
    assert report.alarm
    assert {(c.name, c.change) for c in report.columns[:2]} == {
        ("a", "relation"),
        ("b", "relation"),
    }


def test_a_storm_in_the_reference_does_not_blind_other_columns(daily):
    monitor, later = daily(edit=lambda f: f.assign(a=f["a"] + 500 * (f["when"] == "2024-02-01")))
    assert monitor.check(shifted(later[0])).alarm


def test_two_weeks_are_enough_and_fewer_periods_get_a_note(daily, caplog):
    monitor, later = daily(n_past=14, n_later=12)
    assert not caplog.text
    assert sum(monitor.check(day).alarm for day in later) <= 1
    report = monitor.check(shifted(later[1], 5))
    assert (report.alarm, report.top_column) == (True, "c")
    monitor, later = daily(n_past=8)
    assert "only 8 past periods" in caplog.text
    assert "only 8 past periods" in " ".join(monitor.check(later[0]).notes)


def test_a_rolling_monitor_can_start_from_a_single_period(daily):
    monitor, later = daily(n_past=1, n_later=3, rolling=30)
    reports = [monitor.check(day) for day in later]
    assert [report.period_p_value is None for report in reports] == [True, False, False]
    assert "too few past periods" in " ".join(reports[0].notes)


def test_a_collapse_in_rows_alarms_at_once_and_a_surge_waits_for_persistence(daily, rng):
    monitor, later = daily(persistence=(2, 2), shape={"variation": 0})
    small = monitor.check(later[0].head(15))
    assert (small.alarm, small.top_column) == (True, None)
    assert "row count collapsed" in small.reason
    large = monitor.check(days(rng, 1, first=200, rows=4_000, variation=0))
    assert large.alarm  # the second batch in a row
    monitor, _ = daily(persistence=(2, 2), shape={"variation": 0})
    large = monitor.check(days(rng, 1, first=110, rows=4_000, variation=0))
    assert not large.alarm
    assert "the row count" in large.reason


def test_a_batch_of_several_periods_is_judged_period_by_period(daily):
    monitor, later = daily()
    assert not monitor.check(pd.concat(later)).alarm
    assert "spans 2 periods" in " ".join(monitor.check(pd.concat(later[:2])).notes)
    report = monitor.check(pd.concat([*later[:3], shifted(later[3]), later[4]]))
    assert (report.alarm, report.top_column) == (True, "c")
    assert str(later[3]["when"].iloc[0].date()) in " ".join(report.notes)


@pytest.mark.parametrize("hours", [8, -9])
def test_a_local_day_is_compared_with_local_days_though_times_are_in_utc(rng, hours):
    frame = days(rng, 43, variation=1)
    local = frame["when"]
    clock = pd.to_timedelta(hours + 24 * rng.random(len(frame)), "h")
    frame = frame.assign(when=local + clock, day=local.dt.day)
    monitor = Monitor("m", time_column="when", period="1D", rolling=40, n_permutations=99)
    monitor.set_reference(frame[local < "2024-02-10"])
    for date in ("2024-02-10", "2024-02-11", "2024-02-12"):
        report = monitor.check(frame[local == date])
        assert report.details["period"]["scores"]["day"] < 3
        assert report.at == pd.Timestamp(date, tz=UTC)


def test_a_batch_without_times_alarms_unless_it_is_given_one(daily):
    monitor, later = daily()
    assert monitor.check(later[0].assign(when=None)).schema_changes[0].column == "when"
    report = monitor.check(later[1].drop(columns="when"), at="2024-06-01")
    assert (report.alarm, report.at) == (False, datetime(2024, 6, 1, tzinfo=UTC))
    assert report.period_p_value is not None


@pytest.mark.parametrize("season", ["weekday", None])
def test_the_monitor_knows_what_mondays_are_like(daily, season):
    def edit(frame):
        return frame.assign(c=frame["c"] + 4 * (frame["when"].dt.day_of_week == 0))

    monitor, (monday, tuesday) = daily(112, 2, edit=edit, season=season)
    assert not monitor.check(monday).alarm
    assert monitor.check(shifted(tuesday, 4)).alarm


def test_a_muted_column_alarms_through_no_relation_and_no_other_columns_missing_values(daily, rng):
    def edit(frame):
        return frame.assign(c=frame["c"].where(rng.random(len(frame)) > 0.4))

    monitor, (day, *_) = daily(mute="a", edit=edit)
    assert not monitor.check(day.assign(a=9 * rng.permutation(day["a"]))).alarm
    assert not monitor.check(day.assign(a=np.nan)).alarm
    assert monitor.check(shifted(shifted(day), 9, "a")).top_column == "c"


def test_a_fault_in_one_segment_names_it(daily):
    monitor, (day,) = daily(40, 1, shape={"segments": 8, "rows": 500}, segments="region")
    assert not monitor.check(day).alarm
    report = monitor.check(day.assign(c=day["c"] + 4 * (day["region"] == "r3")))
    assert (report.alarm, report.top_column, report.segments[0].level) == (True, "c", "r3")
    assert "region = 'r3'" in report.reason


@pytest.mark.parametrize("rolling", [None, 30])
def test_a_lasting_fault_alarms_until_accepted_and_other_columns_stay_watched(daily, rolling):
    monitor, later = daily(60, 16, rolling=rolling)
    later = [day.assign(c=1000 * day["c"] + 5000) for day in later]
    assert all(monitor.check(day, batch_id=index).alarm for index, day in enumerate(later[:12]))
    monitor.accept(11)
    assert not monitor.check(later[11], batch_id=11).alarm
    after = [monitor.check(day) for day in later[12:15]]
    assert [(r.alarm, r.period_p_value is None) for r in after] == [(False, False)] * 3
    assert monitor.check(shifted(later[15], 4, "a")).top_column == "a"
    monitor.rollback(1)
    assert monitor.check(later[15]).alarm


def test_reruns_and_backfills_add_no_duplicate_and_never_see_the_future(daily, tmp_path):
    monitor, later = daily(30, 6, rolling=30, store=tmp_path)
    forward = Monitor("forward", **monitor.settings.to_dict())
    forward.set_reference(monitor.reference())
    expected = [forward.check(day) for day in later[:3]]
    for day in later[3:]:
        monitor.check(day)
    backfilled = [monitor.check(day) for day in later[:3]]
    for one, other in zip(expected, backfilled, strict=True):
        assert one.details["period"] == other.details["period"]
        assert (one.p_value, one.n_reference) == (other.p_value, other.n_reference)
    history = monitor.history()
    for day in later:
        monitor.check(day)
    assert len(history) == 6
    pd.testing.assert_frame_equal(monitor.history(), history)


def test_stored_profiles_give_a_new_process_the_same_answer_without_all_the_rows(
    daily, tmp_path, monkeypatch
):
    monitor, later = daily(20, 21, rolling=20, store=tmp_path, max_rows=300)
    for day in later[:-1]:
        monitor.check(day)
    settings, opened, read = monitor.settings.to_dict(), [], Store.sample
    monkeypatch.setattr(Store, "sample", lambda *args: opened.append(args) or read(*args))
    first = Monitor("daily", store=tmp_path, **settings).check(later[-1], batch_id="one")
    assert len(opened) <= 13
    assert first.details["period"] == monitor.check(later[-1], batch_id="two").details["period"]

    monitor.prune(before="2100-01-01")
    narrower = Monitor("daily", store=tmp_path, **{**settings, "exclude": "a"}).check(later[-1])
    scores = narrower.details["period"]["scores"]
    assert "a" not in scores
    assert scores["c"] == pytest.approx(first.details["period"]["scores"]["c"], rel=0.2)


def test_a_backtest_matches_live_checks_and_stores_and_sends_nothing(daily, tmp_path):
    class Refusing:
        def send(self, report):
            pytest.fail("a backtest must send nothing")

    monitor, later = daily(20, 10, rolling=20, store=tmp_path, sinks=[Refusing()])
    later[4] = shifted(later[4])
    replayed = monitor.backtest(pd.concat(later).sample(frac=1, random_state=0).sort_index())
    assert monitor.history().empty
    monitor.sinks.clear()
    for day in later:
        monitor.check(day, batch_id=day["when"].iloc[0].date())
    pd.testing.assert_frame_equal(replayed, monitor.history())
    assert replayed["alarm"][4]

    unset = Monitor("unset", **monitor.settings.to_dict())
    pd.testing.assert_frame_equal(
        unset.backtest(pd.concat([monitor.reference(), *later])), replayed
    )


def test_periods_past_max_rows_are_sampled_from_a_file_and_keep_their_size(rng, tmp_path):
    pieces = each_day(days(rng, 26, rows=3_000))
    past, later = pd.concat(pieces[:20]), pieces[20:]
    past.sample(frac=1, random_state=0).to_parquet(tmp_path / "past.parquet")
    monitor = Monitor("m", time_column="when", period="1D", max_rows=200)
    monitor.set_reference(tmp_path / "past.parquet")
    reports = [monitor.check(day) for day in later]
    assert sum(report.alarm for report in reports) <= 1
    assert [report.n_batch for report in reports] == [len(day) for day in later]
    assert reports[0].n_reference == len(past)
    assert "collapsed" in monitor.check(later[0].head(600)).reason


SMALL = {"alpha": 0.05, "n_permutations": 19, "degrees": 1, "max_rows": 300}


@pytest.mark.parametrize("rolling", [None, 20])
def test_an_accepted_column_still_alarms_on_the_next_day(daily, rolling):
    monitor, later = daily(20, rolling=rolling, **SMALL)
    monitor.check(shifted(later[0], 9), batch_id="new")
    monitor.accept("new")
    report = monitor.check(later[1])
    assert (report.alarm, report.top_column) == (True, "c")
    assert report.details["period"]["scores"]["c"] > 10
    assert not monitor.check(shifted(later[2], 9)).alarm


def test_prune_keeps_the_periods_that_an_accepted_version_came_from(daily, tmp_path):
    monitor, later = daily(20, 13, store=tmp_path, **SMALL)
    monitor.check(later[0], batch_id="new")
    monitor.accept("new")
    for day in later[1:12]:
        monitor.check(day)
    pruned = monitor.prune(before="2100-01-01")
    assert ("new" in pruned.reports, pruned.references) == (True, [])
    changed = Monitor("daily", store=tmp_path, **{**monitor.settings.to_dict(), "max_rows": 400})
    assert changed.check(later[12]).details["period"]["n_periods"] == 21


def test_a_backtest_takes_a_window_and_asks_for_the_predictions(daily):
    monitor, later = daily(20, 2, **SMALL)
    rows, table = monitor.reference(), pd.concat(later)
    monitor.set_reference(rows, window="scored", predictions=rows["a"])
    with pytest.raises(InputError, match="'prediction'"):
        monitor.backtest(table, window="scored")
    assert len(monitor.backtest(table.assign(prediction=table["a"]), window="scored")) == 2


def test_a_backtest_follows_an_accepted_batch_that_had_no_times(daily):
    monitor, later = daily(20, 3, rolling=20, **SMALL)
    monitor.check(later[0].drop(columns="when"), batch_id="new", at=later[0]["when"].iloc[0])
    monitor.accept("new")
    assert list(monitor.backtest(pd.concat(later[1:]))["reference_version"]) == [2, 2]


def test_a_backtest_that_stops_permuting_early_keeps_the_verdicts_of_check(daily):
    monitor, later = daily(20, 6, rolling=20, n_permutations=999)
    later[2] = shifted(later[2])
    replayed = monitor.backtest(pd.concat(later))
    for day in later:
        monitor.check(day, batch_id=day["when"].iloc[0].date())
    checked, verdicts = monitor.history(), ["alarm", "drift", "top_column", "period_p_value"]
    pd.testing.assert_frame_equal(replayed[verdicts], checked[verdicts])
    assert (replayed["p_value"][2], checked["p_value"][2]) == (0.01, 0.001)


def test_a_period_that_is_not_judged_is_named_in_a_note(daily, monkeypatch):
    monitor, later = daily()
    whole = monitor.check(pd.concat(later[:5]))
    assert not any("judged." in note for note in whole.notes)
    report = monitor.check(pd.concat([*later[:4], later[4][:10]]))
    day = later[4]["when"].iloc[0].date()
    assert any(note.startswith(f"The period {day} has only 10 rows") for note in report.notes)
    monkeypatch.setattr("rks_monitor.batches.batch.MOST_IN_A_BATCH", 3)
    report = monitor.check(pd.concat(later[:4]))
    assert any(f"before them (about {len(later[0]):,})" in note for note in report.notes)


def test_an_unusual_column_that_is_muted_is_named_and_does_not_alarm(daily):
    monitor, later = daily(mute="c")
    assert "muted" not in monitor.check(later[0]).reason
    report = monitor.check(shifted(later[1], by=50))
    assert not report.alarm
    assert "unusual only in what is muted ('c')" in report.reason
    assert "- c: " in str(report)


def test_a_batch_with_no_times_that_at_places_gets_a_note(daily):
    monitor, (day, *_) = daily()
    report = monitor.check(day.assign(when=pd.NaT), at=day["when"].iloc[0])
    assert not report.alarm
    assert "The batch has no times in 'when', so it was placed by `at` alone." in report.notes


def test_a_shift_in_one_segment_is_found_though_whole_days_shift_as_far(daily):
    shape = {"segments": 6, "rows": 600, "variation": 0}

    def with_day_effects(frame):
        dates = frame["when"].unique()
        effects = dict(zip(dates, np.random.default_rng(0).normal(size=len(dates)), strict=True))
        return frame.assign(c=frame["c"] + frame["when"].map(effects))

    monitor, later = daily(40, 3, shape=shape, edit=with_day_effects, segments="region")
    assert not monitor.check(later[0]).alarm
    report = monitor.check(shifted(later[1], by=1.5 * (later[1]["region"] == "r3")))
    assert "'c' within segment region = 'r3'" in report.reason
