"""A monitored job gets all of an input that can be read only once."""

import inspect
import io
import itertools
import os
import threading

import duckdb
import mlflow
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pytest
from arro3.core import RecordBatchReader as ForeignReader
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from rks_mlflow import MonitoredModel, log_reference
from rks_monitor import DriftError, InputError, Monitor
from rks_monitor.readers import streams
from rks_sklearn import DriftCheck
from tests.integrations.support import monitor_with, table

QUICK = {"n_permutations": 199, "degrees": 1}
SAME, MOVED = table(1), table(2, shift=3)


def reader(rows):
    return pa.table(rows).to_reader(100)


def chunks(rows):
    return (rows[start : start + 100].copy() for start in range(0, len(rows), 100))


def text(rows):
    return io.StringIO(rows.to_csv(index=False))


class Exporter:
    def __init__(self, rows):
        self.__arrow_c_stream__ = reader(rows).__arrow_c_stream__


def from_arrow(stream):
    return pa.table(stream).to_pandas()


# How to make each kind of input from a frame, and how a job reads it.
CHECKED = {
    "reader": (reader, lambda stream: stream.read_pandas()),
    "csv reader": (
        lambda rows: pa.csv.open_csv(io.BytesIO(text(rows).read().encode())),
        from_arrow,
    ),
    "frames": (chunks, pd.concat),
    "batches": (lambda rows: iter([*reader(rows)]), lambda s: pa.Table.from_batches(s).to_pandas()),
    "records": (lambda rows: map(dict, rows.to_dict("records")), pd.DataFrame),
}
UNCHECKED = {
    "foreign reader": (lambda rows: ForeignReader.from_arrow(reader(rows)), from_arrow),
    "exporter": (Exporter, from_arrow),
    "file": (text, pd.read_csv),
    "files": (lambda rows: [text(rows)], lambda files: pd.read_csv(files[0])),
    "readers": (lambda rows: [reader(rows)], lambda readers: readers[0].read_pandas()),
    "columns": (lambda rows: {name: iter(rows[name]) for name in rows}, pd.DataFrame),
    "csv chunks": (lambda rows: pd.read_csv(text(rows), chunksize=99), lambda s: s.read(1_000)),
    "lines": (lambda rows: (x for x in text(rows)), lambda s: pd.read_csv(io.StringIO("".join(s)))),
}


@pytest.fixture
def monitor():
    monitor = Monitor("rides", **QUICK)
    monitor.set_reference(table(0), predictions=table(0)["fare"])
    return monitor


def sizes(monitor):
    return monitor.history()["n_batch"].tolist()


@pytest.mark.parametrize(("make", "read"), CHECKED.values(), ids=CHECKED)
def test_a_stream_is_scored_whole_checked_and_replayed(monitor, make, read):
    alarms = []
    score = monitor.watch(alarms.append, on_error="raise", impact=True)(lambda s: read(s)["fare"])
    for rows in (SAME, MOVED):
        np.testing.assert_allclose(score(make(rows)), rows["fare"])
    assert sizes(monitor) == [250, 250]
    assert [(report.schema_changes, report.impact.changed > 0.9) for report in alarms] == [
        ([], True)
    ]


@pytest.mark.parametrize(("make", "read"), UNCHECKED.values(), ids=UNCHECKED)
def test_what_cannot_be_copied_is_scored_whole_and_said_to_be_unchecked(
    monitor, make, read, caplog
):
    score = monitor.watch("raise")(lambda stream: read(stream)["fare"])
    np.testing.assert_allclose(score(make(MOVED)), MOVED["fare"])
    assert (score.flush(), sizes(monitor)) == (None, [])
    assert "can be read only once" in caplog.text


@pytest.mark.parametrize("is_stream", [False, True])
def test_a_plan_that_may_run_only_once_runs_for_the_function(monitor, is_stream, caplog):
    source = reader(SAME) if is_stream else pa.table(SAME)
    score = monitor.watch()(lambda plan: plan.df()["fare"])
    np.testing.assert_allclose(score(duckdb.from_arrow(source)), SAME["fare"])
    assert (sizes(monitor), bool(caplog.text)) == (([], True) if is_stream else ([250], False))


def test_a_pipe_is_left_to_the_function(monitor, tmp_path, caplog):
    os.mkfifo(pipe := tmp_path / "rows.csv")
    threading.Thread(target=pipe.write_text, args=[text(SAME).read()], daemon=True).start()
    assert len(monitor.watch()(lambda path: pd.read_csv(path))(pipe)) == 250
    assert "can be read only once" in caplog.text


def test_a_stream_is_read_no_further_than_the_function_reads_it(monitor):
    @monitor.watch("raise", on_error="raise")
    def score(stream):
        assert inspect.isgenerator(stream)
        return [rows.pop("fare").to_numpy() for rows in itertools.islice(stream, 2)]

    endless = (table(seed, rows=110) for seed in itertools.count(1))
    score(stream=endless)
    assert next(endless).equals(table(3, rows=110))
    assert sizes(monitor) == [220]


def test_a_function_that_yields_is_checked_when_its_input_ends():
    monitor = monitor_with(**QUICK)

    @monitor.watch("raise")
    def score(batches):
        for batch in batches:
            yield from batch["fare"].to_pylist()

    scores = score(reader(SAME))
    assert sizes(monitor) == []
    assert (list(scores), sizes(monitor)) == (SAME["fare"].tolist(), [250])
    with pytest.raises(DriftError):
        list(score(reader(MOVED)))


def test_a_streams_own_error_reaches_the_function(monitor):
    def failing():
        yield from reader(SAME)
        raise ConnectionError("the database is gone")

    stream = pa.RecordBatchReader.from_batches(reader(SAME).schema, failing())
    with pytest.raises(ConnectionError, match="is gone"):
        monitor.watch()(lambda batches: batches.read_all())(stream)


def test_a_result_that_holds_streams_is_not_read():
    [scores] = monitor_with(**QUICK).watch()(lambda rows: [iter(rows["fare"])])(SAME)
    assert len(list(scores)) == 250


def test_only_the_start_of_a_long_stream_is_kept(monitor, monkeypatch, caplog):
    monkeypatch.setattr(streams, "MOST_CELLS", 400)
    score = monitor.watch("raise", on_error="raise")(lambda s: s.read_pandas()["fare"])
    assert (len(score(reader(SAME))), sizes(monitor)) == (250, [200])
    assert "first 200 of" in caplog.text


@pytest.mark.parametrize(("make", "read"), CHECKED.values(), ids=CHECKED)
def test_a_pipeline_is_fitted_on_a_stream_and_scores_one(make, read):
    step = DriftCheck(on_alarm="raise", on_error="raise", settings=QUICK)
    pipeline = make_pipeline(step, FunctionTransformer(read), LinearRegression())
    pipeline.fit(make(table(0)), table(0)["fare"])
    np.testing.assert_allclose(pipeline.predict(make(SAME)), SAME["fare"])
    assert sizes(step.monitor_) == [250]
    with pytest.raises(DriftError):
        pipeline.predict(make(MOVED))


def test_a_pipeline_step_drains_no_stream_that_it_cannot_copy():
    step, stream = DriftCheck(settings=QUICK), Exporter(SAME)
    with pytest.raises(InputError, match="only once"):
        step.fit_transform(stream)
    assert len(from_arrow(step.fit(table(0)).transform(stream))) == 250


def test_the_model_wrapper_hands_on_a_stream(client):
    class Fares(mlflow.pyfunc.PythonModel):
        def predict(self, context, model_input, params=None):
            return model_input.read_pandas()["fare"]

    info = mlflow.pyfunc.log_model(name="fares", python_model=Fares(), pip_requirements=[])
    log_reference(info, table(0), predictions=table(0)["fare"], **QUICK)
    wrapper = MonitoredModel(info.model_uri, on_alarm="raise", on_error="raise")
    np.testing.assert_array_equal(wrapper.predict(None, reader(SAME)), SAME["fare"])
    assert sizes(wrapper.monitor) == [250]
