"""Which columns are monitored, as what, and how a batch is brought to match."""

import datetime as dt
import json
import uuid
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from rks_monitor import InputError
from rks_monitor.settings import ComparisonSettings
from rks_monitor.tables.conform import labels
from rks_monitor.tables.schema import Schema
from rks_monitor.tables.times import parse_times

N = 400
DAYS = pd.date_range("2024-01-01", periods=N, freq="7h")
SECONDS = DAYS.as_unit("s").astype("int64").to_numpy()


def beside_a_feature(name, make):
    rng = np.random.default_rng(0)
    return pd.DataFrame({name: make(rng), "other": rng.normal(size=N)})


@pytest.mark.parametrize(
    ("name", "make"),
    [
        ("n", lambda rng: np.arange(N)),
        ("n", lambda rng: np.arange(N, 0.0, -1)),
        ("n", lambda rng: rng.permutation(3 * N)[:N]),
        ("n", lambda rng: np.sort(rng.choice(10**8, N, replace=False))),
        ("n", lambda rng: rng.integers(1, 20, N).cumsum()),
        ("events_counter", lambda rng: rng.poisson(0.5, N).cumsum()),
        ("orderId", lambda rng: rng.integers(10**12, size=N)),
        ("x", lambda rng: [uuid.UUID(bytes=rng.bytes(16)) for _ in range(N)]),
        ("x", lambda rng: [f"C-{number}" for number in rng.permutation(N)]),
        ("x", lambda rng: DAYS),
        ("x", lambda rng: DAYS.tz_localize("Asia/Kolkata")),
        ("x", lambda rng: DAYS.date),
        ("x", lambda rng: DAYS.time),
        ("x", lambda rng: DAYS.to_period("M")),
        ("x", lambda rng: DAYS.strftime("%a, %d %b %Y %H:%M:%S GMT")),
        ("x", lambda rng: DAYS.strftime("%m/%d/%Y %I:%M %p")),
        ("x", lambda rng: DAYS.strftime("%Y年%m月%d日")),
        ("x", lambda rng: DAYS.strftime("%Y%m%d").astype(int)),
        ("x", lambda rng: ["01/02/2024"] * N),
        ("x", lambda rng: SECONDS.repeat(2)[:N] * 1000),
        ("created_at", lambda rng: rng.permutation(SECONDS) + 0.25),
    ],
)
def test_ids_times_and_counters_are_left_out_until_asked_for(name, make, typed):
    frame = beside_a_feature(name, make)
    found = typed(frame)
    assert list(found.kinds) == ["other"]
    assert f"Left out, since such columns always differ: {name!r}" in found.notes
    assert list(typed(frame, columns=name, dayfirst=False).cells) == [name]


@pytest.mark.parametrize(
    ("name", "make", "kind"),
    [
        ("x", lambda rng: np.sort(rng.normal(size=N)), "numeric"),
        ("x", lambda rng: np.sort(rng.random(N)), "numeric"),
        ("x", lambda rng: np.sort(rng.integers(18, 90, N)), "numeric"),
        ("price", lambda rng: np.sort(rng.lognormal(15, 0.5, N).astype(int)), "numeric"),
        ("price", lambda rng: rng.choice(10**6, N, replace=False), "numeric"),
        ("paid", lambda rng: rng.choice(10**6, N, replace=False), "numeric"),
        ("price_index", lambda rng: rng.choice(10**6, N, replace=False), "numeric"),
        ("revenue", lambda rng: rng.integers(10**9, 2 * 10**9, N), "numeric"),
        ("response_time", lambda rng: rng.integers(44_000, 46_000, N), "numeric"),
        ("visits_per_day", lambda rng: rng.integers(44_000, 46_000, N), "numeric"),
        ("store_id", lambda rng: rng.integers(20, size=N), "numeric"),
        ("year", lambda rng: np.sort(rng.integers(1990, 2024, N)), "numeric"),
        ("x", lambda rng: pd.to_timedelta(rng.random(N), "h"), "numeric"),
        ("x", lambda rng: [Decimal(int(n)) / 100 for n in rng.integers(10**6, size=N)], "numeric"),
        ("x", lambda rng: [" ", *rng.random(N - 1).astype(str)], "numeric"),
        ("x", lambda rng: [f"${x:,.2f}" for x in rng.normal(5000, 900, N)], "numeric"),
        (
            "x",
            lambda rng: rng.choice(["1", "2", "3", "4+"], N, p=[0.5, 0.3, 0.18, 0.02]),
            "categorical",
        ),
        ("x", lambda rng: rng.choice(["1.2.10", "2.0.1"], N), "categorical"),
        ("x", lambda rng: rng.choice(["May", "June"], N), "categorical"),
        ("x", lambda rng: rng.choice(["18-25", "26-35"], N), "categorical"),
        ("x", lambda rng: rng.choice([str(uuid.UUID(int=n)) for n in range(5)], N), "categorical"),
        ("x", lambda rng: rng.integers(10_000, 10_300, N).astype(str), "categorical"),
        ("x", lambda rng: pd.Categorical(rng.integers(50, size=N)), "categorical"),
        ("x", lambda rng: pd.cut(rng.random(N), 4), "categorical"),
        ("zip_code", lambda rng: rng.integers(10_000, 99_999, N), "categorical"),
        (
            "x",
            lambda rng: rng.choice(["Bank transfer by post", "Card at the till"], N),
            "categorical",
        ),
        ("x", lambda rng: [f"parcel {n} came late" for n in range(N)], "text"),
        ("x", lambda rng: [f"包裹{n}迟到了很久很久" for n in range(N)], "text"),
        ("x", lambda rng: list(rng.normal(size=(N, 3))), "vector"),
    ],
)
def test_real_features_are_kept(name, make, kind, typed):
    assert typed(beside_a_feature(name, make)).kinds == {name: kind, "other": "numeric"}


def test_a_counter_that_is_the_whole_table_is_tested(typed):
    assert typed(np.arange(50)).kinds == {"0": "numeric"}
    assert typed({"row_id": np.arange(50)}).kinds == {}


@pytest.mark.parametrize(
    ("reference", "batch", "expected"),
    [
        (["a", "1"], [1, 1.0, "1", "1.0", " 1 "], ["1"] * 5),
        (["a", "0.1"], np.array([0.1], np.float32), ["0.1"]),
        (
            [True, False],
            ["TRUE", "true", False, 1, 0.0],
            ["true", "true", "false", "true", "false"],
        ),
        (pd.Categorical([0, 1]), [True, False], ["1", "0"]),
        ([0, 1], ["True", "false", None], [1, 0, None]),
        (["01234", "99999"], [1234, 99999.0, "01234"], ["01234", "99999", "01234"]),
        (pd.Categorical([1234, 5]), ["01234"], ["1234"]),
        (["007", "07", "7"], ["007", "07", "7"], ["007", "07", "7"]),
        (["a", "b"], [None, np.nan, pd.NA, pd.NaT, "", " ", "NA", "null", "?"], [None] * 9),
        (["a", "b"], ["none", "-", "A"], ["none", "-", "A"]),
        ([1.5, 2], ["-", "n/a", "1e3", "-inf"], [None, None, 1000, -np.inf]),
        (["2,5", "1.000,25"], [2.5, 1.25], [2.5, 1.25]),
        (["2,5", "1.000,25"], ["3,5"], [3.5]),
        (pd.to_timedelta([1, 2], "m"), ["0 days 00:01:30"], [90]),
        ([None, None], [1.5, "a", None], ["(any value)", "(any value)", None]),
        ([[1.0, 2.0]], ["[3, 4]", "[5. 6.]", "[]", ""], [[3, 4], [5, 6], None, None]),
        ([[1.0, 2.0]], [(3, 4), np.array([5, 6]), None], [[3, 4], [5, 6], None]),
        ([[1.0, 2.0]], [np.nan], [None]),
        (["a", "b"], [2**62 + 1, None], [str(2**62 + 1), None]),
    ],
)
def test_a_batch_is_read_the_way_the_reference_was(reference, batch, expected, typed):
    batch = pd.Series(batch, dtype=object) if isinstance(batch, list) else batch
    assert typed({"x": reference}, {"x": batch}).cells == {"x": expected}


@pytest.mark.parametrize(
    ("reference", "batch", "message"),
    [
        ([1.5, 2], [1, "12 USD"], "holds text (such as '12 USD')"),
        ([1.5, 2], ["1;5"], "holds text"),
        ([1.5, 2], DAYS[:2], "holds times"),
        ([1.5, 2], [[1, 2]], "holds lists"),
        ([[1, 2]], [[1, 2, 3]], "holds lists of 3"),
        ([[1, 2]], ["a"], "a list of 2 numbers"),
    ],
)
def test_a_column_of_another_type_is_listed_and_the_rest_is_kept(reference, batch, message, typed):
    found = typed({"x": reference, "y": 0.5}, {"x": batch, "y": 0.5})
    assert [(change.column, change.change) for change in found.changes] == [("x", "type")]
    assert message in found.changes[0].message
    assert list(found.cells) == ["y"]


def test_a_few_words_among_the_reference_s_numbers_are_missing_values_with_a_note(typed):
    reference = {"x": [*np.linspace(0.5, 9, 50), "see notes"]}
    found = typed(reference, {"x": [1.5, 2.5, "pending"]})
    assert found.cells == {"x": [1.5, 2.5, None]}
    assert "'see notes'" in found.notes
    assert typed(reference, {"x": ["one", "two"]}).changes


def test_missing_values_match_whatever_the_dtype(typed):
    frame = pd.DataFrame({"a": np.float32([-99.9, 1]), "b": ["unknown", "x"], "c": ["-99.9", "y"]})
    cells = typed(frame, missing_values=["-99.9", "unknown"]).cells
    assert cells == {"a": [None, 1], "b": [None, "x"], "c": [None, "y"]}


def test_exact_names_win_over_near_ones(typed):
    found = typed({"a": [1.5], "A": [2.5]}, {"A": [3.5], "a": [4.5]})
    assert found.cells == {"a": [4.5], "A": [3.5]}
    assert [change.column for change in typed({"a": [1.5], "A": [2.5]}, {"A": [3.5]}).changes] == [
        "a"
    ]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"columns": ["ratoi"]}, "`columns` names. Did you mean 'ratio'"),
        ({"categorical": ["zzz"]}, "The columns are 'city'"),
        ({"numeric": ["city"]}, "'city', which holds text"),
        ({"numeric": ["items"], "categorical": ["Items"]}, "Choose one"),
    ],
)
def test_column_settings_that_cannot_hold_are_refused(settings, message, orders, typed):
    with pytest.raises(InputError, match=message):
        typed(orders, **settings)


def test_settings_choose_and_retype_columns(orders, typed):
    found = typed(
        orders,
        exclude=["RATIO", "label"],
        groups="city",
        categorical="items",
        numeric=["gift", "depot"],
    )
    assert found.kinds == dict.fromkeys(["unit_price", "gift", "depot"], "numeric") | {
        "items": "categorical"
    }
    assert set(found.cells["depot"]) == {7, 42, 310}
    assert "`exclude` names 'label'" in found.notes
    assert Schema.from_dict(json.loads(json.dumps(found.schema.to_dict()))) == found.schema


def test_a_date_labels_its_rows_alike_in_any_dtype():
    for day in (dt.date(2024, 1, 31), pd.Timestamp("2024-01-31"), "2024-01-31"):
        column = labels(pd.DataFrame({"Day": [day, None]}), "day", ComparisonSettings())
        assert (column.categories, column.values.tolist()) == (("2024-01-31",), [0, -1])


def times_of(values, **settings):
    return parse_times(pd.DataFrame({"t": values}), "t", ComparisonSettings(**settings))


@pytest.mark.parametrize(
    "value",
    [
        *("2024-01-31", "2024/1/31", "31/01/2024", "1/31/24", "31.01.2024", "2024年1月31日"),
        *("31 Jan 2024", "31-JAN-24", "January 31st, 2024", "Wed, 31 Jan 2024 00:00:00 GMT"),
        *("2024-01-31T05:30:00+05:30", "2024-01-30 19:00-0500", "1/31/2024 12:00 AM"),
        *("31/01/2024 00.00.00", "20240131", "20240131T000000Z", " 2024-01-31 00:00:00 UTC"),
        *(20240131, 45322, 1706659200, 1706659200_000, dt.date(2024, 1, 31)),
        pd.Timestamp("2024-01-31 01:00", tz="Europe/Paris"),
    ],
)
def test_any_spelling_gives_the_same_moment(value):
    times = times_of([value, None])
    assert times[0] == pd.Timestamp("2024-01-31", tz="UTC")
    assert times[1] is pd.NaT


def test_offsets_that_change_with_the_season_are_each_applied():
    times = times_of(["2024-01-01T07:00-05:00", "2024-07-01T08:00-04:00", "2024-08-01T12:00"])
    assert times.dt.hour.tolist() == [12, 12, 12]


def test_a_date_with_two_readings_is_refused_until_something_decides():
    with pytest.raises(InputError, match=r"'01/02/2024'.*`dayfirst`"):
        times_of(["01/02/2024"])
    assert times_of(["01/02/2024"], dayfirst=True)[0].month == 2
    assert times_of(["01/02/2024"], dayfirst=False)[0].month == 1
    assert times_of(["01/02/2024", "13/02/2024"])[0].month == 2
    assert times_of(["2024-01-02"], dayfirst=True)[0].month == 1


@pytest.mark.parametrize(
    "values",
    [
        ["soon"],
        [3],
        ["18:00"],
        ["2024-02-30"],
        ["13/01/2024", "01/13/2024"],
        ["2024-01-31 10:00 CST"],
    ],
)
def test_what_is_no_time_is_refused_with_the_value(values):
    with pytest.raises(InputError, match=f"Column 't'.*'{values[0]}'"):
        times_of(values)
