import asyncio
import gc
from concurrent.futures import ThreadPoolExecutor

import cloudpickle
import joblib
import numpy as np
import pandas as pd
import pydantic
import pytest

from rks_monitor import DriftError, InputError, Monitor, RKSError
from tests.integrations.support import QUICK, monitor_with, table


def predict(rows):
    return rows["fare"].to_numpy() + rows["miles"].to_numpy()


@pytest.fixture
def monitor():
    monitor = Monitor("rides", **QUICK)
    monitor.set_reference(table(0), predictions=predict(table(0)))
    return monitor


def sizes(monitor):
    return monitor.history()["n_batch"].tolist()


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_quiet_call_is_checked_and_returns_its_own_result(monitor):
    result = predict(table(1))
    assert monitor.watch()(lambda rows: result)(table(1)) is result
    assert monitor.history()["alarm"].tolist() == [False]


def test_an_alarm_warns_at_the_callers_line_and_scoring_goes_on(monitor):
    with pytest.warns(UserWarning, match="fare") as caught:
        assert len(monitor.watch()(predict)(table(1, shift=3))) == 250
    assert caught[0].filename == __file__


def test_drift_in_the_predictions_alone_raises_when_asked(monitor):
    with pytest.raises(DriftError) as raised:
        monitor.watch(on_alarm="raise")(lambda rows: predict(rows) + 5)(table(1))
    assert raised.value.report.top_column.startswith("prediction")


def test_a_callback_gets_the_report_and_its_failure_spares_scoring(monitor, caplog):
    reports = []

    def page(report):
        reports.append(report)
        raise ConnectionError("the pager is down")

    assert len(monitor.watch(on_alarm=page)(predict)(table(1, shift=3))) == 250
    assert [report.alarm for report in reports] == [True]
    assert "the pager is down" in caplog.text


def test_small_calls_gather_until_there_are_enough_rows(monitor):
    score, rows = monitor.watch(min_rows=100)(predict), table(1)
    for start in range(0, 250, 10):
        score(rows[start : start + 10])
    score(rows[:0])
    assert sizes(monitor) == [100, 100]
    assert score.flush().n_batch == 50
    assert score.flush() is None
    assert not monitor.history()["alarm"].any()


def test_single_records_from_many_threads_are_each_checked_once(monitor):
    score = monitor.watch(min_rows=80)(lambda ride: ride["fare"] + ride["miles"])
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(score, table(1).to_dict("records")))
    score.flush()
    assert sum(sizes(monitor)) == 250
    assert not monitor.history()["alarm"].any()


def test_the_input_is_checked_as_it_was_before_scoring_altered_it():
    monitor = monitor_with()

    @monitor.watch(on_alarm="raise")
    def score(rows):
        rows["fare"] *= 100

    score(table(1))
    assert sizes(monitor) == [250]


@pytest.mark.parametrize("shape", [(-1,), (-1, 1), (-1, 2)])
def test_predictions_of_any_width_match_those_of_the_reference(shape):
    def scores(rows):
        return np.tanh(rows.to_numpy()[:, : abs(shape[-1])]).reshape(shape)

    monitor = Monitor("rides", **QUICK)
    monitor.set_reference(table(0), predictions=scores(table(0)))
    score = monitor.watch(min_rows=1000)(scores)
    score(table(1))
    score(table(2, rows=1))
    report = score.flush()
    assert (report.alarm, report.schema_changes) == (False, [])
    assert len(report.columns) == 2 + abs(shape[-1])


def test_methods_named_arguments_files_and_coroutines_are_watched(monitor, tmp_path):
    class Service:
        @monitor.watch()
        def score(self, rows):
            return predict(rows)

    @monitor.watch(argument="rows")
    async def score(model, rows):
        return model(rows)

    table(3, rows=230).to_parquet(tmp_path / "rides.parquet")
    Service().score(rows=table(1, rows=210))
    asyncio.run(score(predict, table(2, rows=220)))
    monitor.watch()(lambda path: predict(table(3, rows=230)))(tmp_path / "rides.parquet")
    assert sizes(monitor) == [210, 220, 230]


@pytest.mark.parametrize("rows", [table(1), object()])
def test_a_failing_monitor_is_logged_and_breaks_scoring_only_when_asked(rows, caplog):
    without_reference = Monitor("rides")
    assert without_reference.watch()(lambda rows: "scored")(rows) == "scored"
    assert "The drift monitor failed" in caplog.text
    with pytest.raises(RKSError):
        without_reference.watch(on_error="raise")(lambda rows: "scored")(rows)


@pytest.mark.parametrize(
    "options", [{"on_alarm": "fail"}, {"min_rows": 0}, {"on_error": "warn"}, {"argument": "x"}]
)
def test_a_bad_option_is_refused_before_any_scoring(options):
    with pytest.raises(InputError, match=next(iter(options))):
        Monitor("rides").watch(**options)(predict)


class Ride(pydantic.BaseModel):
    fare: float
    miles: float


def records(rows):
    return rows.to_dict("records")


@pytest.mark.parametrize(
    ("score", "calls", "width"),
    [
        (lambda rides: [r.fare for r in rides], [[Ride(**r) for r in records(table(1))]], 1),
        (lambda ride: [ride["fare"], ride["miles"]], records(table(1, rows=30)), 2),
        (lambda rows: pd.array(rows["fare"]), [table(1)], 1),
        (
            lambda rows: rows[["fare"]] if len(rows) > 9 else rows["fare"],
            [table(1)[:9], table(2)],
            1,
        ),
    ],
)
def test_the_shapes_that_services_use_break_no_schema(score, calls, width):
    monitor = Monitor("rides", **QUICK)
    monitor.set_reference(table(0), predictions=table(0).to_numpy()[:, :width])
    watched = monitor.watch("raise", min_rows=1_000, on_error="raise")(score)
    for call in calls:
        watched(call)
    report = watched.flush()
    assert (report.alarm, len(report.columns)) == (False, 2 + width)


def test_a_decorator_without_parentheses_is_named(monitor):
    with pytest.raises(InputError, match="parentheses"):
        monitor.watch(predict)(table(1))


def test_a_watched_function_can_be_sent_to_a_worker(tmp_path):
    monitor = monitor_with(store=tmp_path)
    score = monitor.watch("raise")(lambda rows: None)
    score(table(1, rows=30))
    with pytest.raises(DriftError) as raised:
        joblib.Parallel(2)([joblib.delayed(score)(table(2, shift=3))])
    assert raised.value.report.top_column == "fare"
    assert (sizes(monitor), score.flush().n_batch) == ([250], 30)


def test_a_workers_copy_tells_of_the_rows_that_it_never_checked(monitor, caplog):
    copy = cloudpickle.loads(cloudpickle.dumps(monitor.watch()(predict)))
    copy(table(1, rows=30))
    del copy
    gc.collect()
    assert "30 rows unchecked" in caplog.text
