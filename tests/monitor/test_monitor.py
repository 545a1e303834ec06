import json
import pickle
import shutil
from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pytest

from rks_monitor import InputError, Monitor, StoreError, rks_test

COLUMNS = "batch_id at n_batch p_value period_p_value effect drift alarm top_column"


@pytest.fixture
def monitor(tmp_path, table):
    monitor = Monitor("m", store=tmp_path)
    monitor.set_reference(table(400))
    return monitor


def files(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_a_fault_alarms_and_names_its_column_while_a_clean_batch_does_not(monitor, table):
    clean, faulty = monitor.check(table()), monitor.check(table(shift=1))
    assert (clean.drift, clean.alarm, clean.notify) == (False, False, False)
    assert (faulty.drift, faulty.alarm, faulty.notify) == (True, True, True)
    assert faulty.top_column == "b"
    assert "'b'" in faulty.reason
    json.dumps(faulty.to_dict(), allow_nan=False)


@pytest.mark.parametrize(("n", "shift"), [(200, 0.2), (2_000, 1.0)])
def test_a_plain_monitor_gives_the_p_value_of_rks_test(table, n, shift):
    monitor, reference, batch = Monitor("m", max_rows=300), table(n), table(n, shift)
    monitor.set_reference(reference)
    assert monitor.check(batch).p_value == rks_test(reference, batch, max_rows=300).p_value > 0


def test_another_process_sees_history_in_time_order(monitor, table, tmp_path):
    late = monitor.check(table(shift=1), batch_id="late", at="2024-02-01")
    monitor.check(table(), batch_id="early", at="2024-01-01T02:00+02:00")
    other = Monitor("m", store=tmp_path)
    history = other.history()
    assert list(history) == [*COLUMNS.split(), "reference_version"]
    assert list(history["batch_id"]) == ["early", "late"]
    assert history["at"][0] == datetime(2024, 1, 1, tzinfo=UTC)
    assert other.report("late").to_dict() == late.to_dict()
    assert list(Monitor("unused", store=tmp_path).history()) == list(history)


def test_a_retry_returns_the_stored_report_and_writes_nothing(monitor, table, tmp_path):
    batch = table()
    first, stored = monitor.check(batch), files(tmp_path)
    assert Monitor("m", store=tmp_path).check(batch).to_dict() == first.to_dict()
    assert files(tmp_path) == stored


def test_corrected_data_supersedes_a_report_and_keeps_its_time(monitor, table):
    broken, mended = table(shift=2), table()
    reports = [monitor.check(batch, batch_id="day") for batch in (broken, mended, broken)]
    assert [(r.revision, r.alarm) for r in reports] == [(0, True), (1, False), (2, True)]
    assert len({report.at for report in reports}) == 1
    assert list(monitor.history()["alarm"]) == [True]


def test_changed_settings_apply_to_the_stored_reference(monitor, table, tmp_path):
    batch = table(shift=2)
    assert monitor.check(batch, batch_id="day").alarm
    report = Monitor("m", store=tmp_path, exclude="b").check(batch, batch_id="day")
    assert (report.alarm, report.settings["exclude"]) == (False, ["b"])


def test_windows_have_their_own_versions(monitor, table):
    assert monitor.set_reference(table(shift=3), window="summer") == 1
    assert monitor.set_reference(table()) == 2
    batch = table(shift=3)
    assert monitor.check(batch).alarm
    assert not monitor.check(batch, window="summer").alarm
    with pytest.raises(InputError, match=r"'winter'.*'summer'"):
        monitor.check(batch, window="winter")


def test_accept_makes_a_batch_normal_and_rollback_undoes_it(monitor, table):
    assert monitor.check(table(shift=2), batch_id="new").alarm
    assert monitor.accept("new") == monitor.accept("new") == 2
    assert not monitor.check(table(shift=2)).alarm
    monitor.rollback(1)
    report = monitor.check(table(shift=2))
    assert (report.alarm, report.reference_version) == (True, 1)


def test_accepting_a_batch_accepts_its_schema(monitor, table):
    monitor.check(table().drop(columns="c"), batch_id="narrow")
    monitor.accept("narrow")
    assert not monitor.check(table().drop(columns="c")).alarm


def test_a_schema_break_alarms_and_the_rest_is_still_tested(monitor, table):
    report = monitor.check(table().drop(columns="a").assign(c="high"))
    assert {(c.column, c.change) for c in report.schema_changes} == {
        ("a", "missing"),
        ("c", "type"),
    }
    assert (report.alarm, report.drift, report.top_column) == (True, False, "a")
    assert [column.name for column in report.columns] == ["b"]


def test_a_new_column_is_a_note_and_an_empty_batch_an_alarm(monitor, table):
    wider = monitor.check(table().assign(extra=1))
    assert not wider.alarm
    assert "'extra'" in " ".join(wider.notes)
    empty = monitor.check(table(0), batch_id="empty")
    assert (empty.alarm, empty.p_value, empty.reason) == (True, None, "The batch has no rows.")
    with pytest.raises(InputError, match="no rows"):
        monitor.accept("empty")


@pytest.mark.parametrize("shape", [(200,), (200, 2)])
def test_predictions_are_monitored_even_if_columns_omits_them(table, rng, shape):
    monitor = Monitor("m", columns=["a"])
    monitor.set_reference(table(), predictions=rng.random(shape))
    batch = table().set_axis(range(500, 700))
    report = monitor.check(batch, predictions=rng.random(shape) ** 4)
    assert report.alarm
    assert report.top_column.startswith("prediction")
    assert list(batch) == list("abc")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m, t: m.set_reference(t(0)), "no rows"),
        (lambda m, t: m.set_reference(t(), predictions=[1, 2]), "2 predictions for the 200 rows"),
        (lambda m, t: m.check(t(), predictions=np.ones(300)), "300 predictions"),
        (lambda m, t: m.check(t(), at="soon"), "`at` cannot be 'soon'"),
        (lambda m, t: m.check(t(), batch_id=""), "`batch_id`"),
        (lambda m, t: m.check("absent.csv"), "absent.csv"),
        (lambda m, t: m.report("never"), "no report of batch 'never'"),
        (lambda m, t: m.rollback(7), "no reference version 7"),
        (lambda m, t: m.rollback(None), "version's number"),
        (lambda m, t: Monitor("m", store=""), "`store` cannot be ''"),
        (lambda m, t: Monitor("m", store=5), "`store` cannot be 5"),
        (lambda m, t: m.backtest(t()), "time_column"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(monitor, table, tmp_path, call, message):
    stored = files(tmp_path)
    with pytest.raises(InputError, match=message):
        call(monitor, table)
    assert files(tmp_path) == stored


@pytest.mark.parametrize("setting", ["mute", "segments", "time_column", "groups"])
def test_a_setting_that_names_no_column_is_refused_with_the_reference(table, setting):
    monitor = Monitor("m", **{setting: "bb"})
    with pytest.raises(InputError, match="'bb'"):
        monitor.set_reference(table())
    with pytest.raises(InputError, match=r"no reference.*set_reference"):
        monitor.check(table())


def test_a_damaged_reference_is_named(monitor, table, tmp_path):
    (rows,) = tmp_path.rglob("*.parquet")
    rows.write_bytes(rows.read_bytes()[:-9])
    with pytest.raises(StoreError, match=rows.name):
        Monitor("m", store=tmp_path).check(table())
    assert not monitor.verify().ok


@pytest.mark.parametrize("text", ["../x", "<script>", "=1+1", "数据 🙂"])
def test_names_and_ids_stay_text(tmp_path, table, text):
    monitor = Monitor(text, store=tmp_path / "store")
    monitor.set_reference(table(), window=text)
    monitor.check(table(), batch_id=text)
    assert monitor.report(text).window == monitor.history()["batch_id"][0] == text
    assert [path.name for path in tmp_path.iterdir()] == ["store"]
    assert "<script>" not in monitor.to_html()


def test_a_monitor_in_memory_survives_being_saved(table):
    monitor = Monitor("m")
    monitor.set_reference(table())
    monitor.check(table(), batch_id="one")
    copy = pickle.loads(pickle.dumps(monitor))
    assert copy.check(table(shift=2)).alarm
    assert (len(copy.history()), len(monitor.history())) == (2, 1)


class Flaky:
    def __init__(self):
        self.down, self.attempts, self.got = False, 0, []

    def send(self, report):
        self.attempts += 1
        if self.down:
            raise OSError("unreachable")
        self.got.append(report.batch_id)


def test_a_failing_sink_costs_one_attempt_and_later_gets_all_in_order(tmp_path, table, caplog):
    flaky, steady = Flaky(), Flaky()
    monitor = Monitor("m", store=tmp_path, sinks=[flaky, steady])
    monitor.set_reference(table())
    flaky.down = True
    for name in "xyz":
        monitor.check(batch := table(), batch_id=name)
    assert (flaky.attempts, steady.got) == (3, list("xyz"))
    assert "unreachable" in caplog.text
    flaky.down = False
    assert set(Monitor("m", store=tmp_path, sinks=[flaky, steady]).sync().values()) == {0}
    monitor.check(batch, batch_id="z")
    assert flaky.got == steady.got == list("xyz")


def test_dates_that_one_day_cannot_settle_are_read_as_the_reference_was(table):
    dates = pd.date_range("2024-01-01", periods=20).repeat(10)
    for layout in ("%d/%m/%Y", "%m/%d/%Y"):
        monitor = Monitor("m", time_column="day")
        monitor.set_reference(table().assign(day=dates.strftime(layout)))
        report = monitor.check(table().assign(day=datetime(2024, 2, 1).strftime(layout)))
        assert (report.at, report.schema_changes) == (datetime(2024, 2, 1, tzinfo=UTC), [])


def test_a_store_that_is_made_anew_under_a_monitor_gives_its_new_reference(
    monitor, table, tmp_path
):
    assert monitor.check(table(shift=3)).alarm
    shutil.rmtree(tmp_path)
    assert monitor.set_reference(table(shift=3)) == 1
    assert not monitor.check(table(shift=3)).alarm


def test_a_page_that_cannot_be_written_is_named(monitor, table, tmp_path):
    monitor.check(table())
    with pytest.raises(InputError, match=r"page\.html"):
        monitor.to_html(tmp_path / "absent" / "page.html")


def test_a_damaged_report_holds_up_no_later_alarm_and_can_be_pruned(tmp_path, table, caplog):
    flaky = Flaky()
    monitor = Monitor("m", store=tmp_path, sinks=[flaky], n_permutations=199)
    monitor.set_reference(table())
    flaky.down = True
    monitor.check(table(), batch_id="lost")
    (report,) = tmp_path.glob("m/reports/*.json")
    report.write_bytes(b"")
    flaky.down = False
    monitor.check(table(shift=2), batch_id="alarm")
    assert (flaky.got, monitor.sync()) == (["alarm"], {"Flaky": 1})
    assert report.name in caplog.text
    assert monitor.prune(before="2100-01-01").reports == ["lost"]
    assert (monitor.sync(), monitor.verify().ok) == ({"Flaky": 0}, True)


def test_pruning_a_damaged_batch_mends_a_rolling_reference(tmp_path, table):
    flaky = Flaky()
    monitor = Monitor("m", store=tmp_path, sinks=[flaky], rolling=3, n_permutations=199)
    monitor.set_reference(table())
    flaky.down = True
    monitor.check(table(), batch_id="lost")
    next(tmp_path.glob("m/reports/*.parquet")).unlink()
    with pytest.raises(StoreError, match="prune"):
        monitor.check(table())
    assert not monitor.prune(before="2100-01-01").reports  # the sink can still get it
    flaky.down = False
    monitor.sync()
    assert monitor.prune(before="2100-01-01").reports == ["lost"]
    assert monitor.check(table()).n_reference == 200
