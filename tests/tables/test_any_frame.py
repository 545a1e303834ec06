"""Random frames of every dtype."""

import datetime as dt
import io
import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rks_monitor import InputError, rks_test
from rks_monitor.explain import describe, histogram
from rks_monitor.tables.arrow import to_arrow, to_frame

pytestmark = pytest.mark.filterwarnings("error")

TEXT = st.text(max_size=6) | st.sampled_from(["1", "1.0", "007", "1,5", "NA", "true", "\ud800"])
SMALL = st.integers(-100, 100)
MOMENTS = st.datetimes(dt.datetime(1700, 1, 1), dt.datetime(2200, 1, 1))
DURATIONS = st.timedeltas(dt.timedelta(-9999), dt.timedelta(9999))
LISTS = st.lists(st.floats(), min_size=2, max_size=2)
OBJECTS = [
    *(TEXT, st.integers(), st.floats(), st.booleans(), st.binary(max_size=4), st.uuids()),
    *(st.decimals(), st.fractions(), st.dates(), st.times(), st.datetimes(), st.timedeltas()),
    *(LISTS, LISTS.map(np.array), LISTS.map(str), MOMENTS.map(str), st.lists(TEXT, max_size=2)),
    *(st.dictionaries(TEXT, SMALL, max_size=2), st.frozensets(SMALL, max_size=2)),
]
MISSING = st.sampled_from([None, np.nan, pd.NA, pd.NaT])
DTYPES = [
    *((f"float{bits}", st.floats(width=bits)) for bits in (16, 32, 64)),
    ("float64", st.floats(-10, 10)),
    (np.longdouble, st.floats()),
    ("int8", SMALL),
    ("int64", st.integers(-(2**63), 2**63 - 1)),
    ("uint64", st.integers(0, 2**64 - 1)),
    ("bool", st.booleans()),
    ("complex128", st.complex_numbers()),
    ("Int64", st.none() | st.integers(-(2**63), 2**63 - 1)),
    ("Float32", st.none() | st.floats(width=32)),
    ("boolean", st.none() | st.booleans()),
    ("string", st.none() | st.text(max_size=6)),
    ("category", st.none() | SMALL),
    ("category", st.none() | st.text(max_size=3)),
    ("category", st.floats(-9, 9)),
    ("datetime64[ns]", st.none() | MOMENTS),
    ("datetime64[us, UTC]", st.none() | MOMENTS),
    ("timedelta64[ns]", st.none() | DURATIONS),
    ("period[D]", MOMENTS),
    ("interval", SMALL.map(lambda left: pd.Interval(left, left + 1))),
    ("Sparse[float64]", st.floats()),
    ("int32[pyarrow]", st.none() | SMALL),
    (pd.ArrowDtype(pa.decimal128(9, 2)), st.none() | st.decimals(-99, 99, places=2)),
    (pd.ArrowDtype(pa.list_(pa.float32())), st.none() | st.lists(SMALL, min_size=2, max_size=2)),
    (pd.ArrowDtype(pa.struct({"a": pa.int8()})), st.fixed_dictionaries({"a": SMALL})),
    *((object, cells | MISSING) for cells in OBJECTS),
    (object, st.one_of(*OBJECTS, MISSING)),
]


@st.composite
def pairs(draw):
    """A reference and a batch that mostly, but not always, share their dtypes and values."""
    rng = np.random.default_rng(draw(st.integers(0, 99)))
    sizes = [draw(st.sampled_from([40, 12, 3, 2, 1, 0])) for _ in range(2)]
    sides = {}, {}
    for name in draw(
        st.lists(
            st.sampled_from(["a", "id", "date", "zip", 0]), min_size=1, max_size=3, unique=True
        )
    ):
        dtype, cells = draw(st.sampled_from(DTYPES))
        for side, size in zip(sides, sizes, strict=True):
            pool = draw(st.lists(cells, min_size=1, max_size=8))
            column = pd.Series(pool, dtype=dtype).take(rng.integers(len(pool), size=size))
            side[name] = column.reset_index(drop=True)
            if rng.random() < 0.15:
                dtype, cells = draw(st.sampled_from(DTYPES))
    return [pd.DataFrame(side) for side in sides]


def snapshot(frame):
    return [(name, column.dtype, list(map(repr, column))) for name, column in frame.items()]


@settings(max_examples=120)
@given(pairs(), st.booleans())
def test_any_two_frames_give_a_finite_result_or_an_input_error(pair, every_column):
    before = [snapshot(frame) for frame in pair]
    columns = list(pair[0].columns) if every_column else None
    try:
        result = rks_test(*pair, n_permutations=19, columns=columns)
    except InputError:
        pass
    else:
        assert 0 < result.p_value <= 1
        json.dumps(result.to_dict(), allow_nan=False)
    assert [snapshot(frame) for frame in pair] == before


@settings(max_examples=120)
@given(pairs())
def test_any_column_can_be_described_and_drawn(typed, pair):
    old, new = typed(pair[0]).table.columns, typed(*pair).table.columns
    for name in new:
        assert describe(old[name], new[name]).summary
        chart = json.loads(json.dumps(histogram(old[name], new[name]), allow_nan=False))
        total = sum(chart["batch"]) + chart["missing"]["batch"]
        assert total == pytest.approx(min(len(pair[1]), 1), abs=1e-4)


@settings(max_examples=120)
@given(pairs())
def test_any_frame_types_the_same_after_parquet(typed, pair):
    frame, buffer = pair[0].rename(columns=str), io.BytesIO()
    pq.write_table(to_arrow(frame), buffer)
    before, after = typed(frame), typed(to_frame(pq.read_table(buffer)))
    assert after.schema == before.schema
    assert repr(after.cells) == repr(before.cells)
    assert not before.changes


@settings(max_examples=200)
@given(st.text('01,;\t"\n\r .-a\0é', max_size=40).map(str.encode) | st.binary(max_size=40))
def test_any_bytes_are_read_or_refused_with_a_cause(typed, tmp_path_factory, content):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    path.write_bytes(content)
    try:
        typed(path)
    except InputError as error:
        cause = error.__cause__
        assert cause is None, "a fault of ours was passed off as bad input"
