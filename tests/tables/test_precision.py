"""Long codes stay distinct, and noise is no change."""

import json
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from rks_monitor import Monitor, rks_test

CODES = {
    "decimal": lambda codes, path: pa.table({"c": pa.array(codes, pa.decimal128(38, 0))}),
    "scaled decimal": lambda codes, path: pa.table({"c": pa.array(codes, pa.decimal128(38, 4))}),
    "Decimal": lambda codes, path: {"c": [Decimal(code) for code in codes]},
    "int": lambda codes, path: {"c": codes},
    "polars": lambda codes, path: pl.DataFrame({"c": pl.Series(codes, dtype=pl.Int128)}),
    "field": lambda codes, path: {"c": [{"code": code} for code in codes]},
    "csv": lambda codes, path: written(path, ["c", *map(str, codes)]),
    "json": lambda codes, path: written(path, [json.dumps({"c": code}) for code in codes]),
}


def written(path, lines):
    path.write_text("\n".join(lines))
    return path


def run(reference, batch, **settings):
    return rks_test(reference, batch, n_permutations=199, **settings)


@pytest.mark.parametrize("first", [2**53 + 1, 2**62, 10**30])
@pytest.mark.parametrize("how", CODES)
def test_long_codes_stay_distinct(how, first, typed, tmp_path):
    codes = [first + n % 5 for n in range(100)]
    reference = CODES[how](codes, tmp_path / "a")
    batch = CODES[how]([code + 5 for code in codes], tmp_path / "b")
    assert list(typed(reference).cells.values()) == [list(map(str, codes))]
    assert run(reference, batch).p_value == 1 / 200


def test_long_codes_stay_distinct_beside_a_missing_value_and_in_lists(typed):
    codes = [2**62 + n % 5 for n in range(20)]
    spelt = list(map(str, codes))
    for table in ({"c": [*codes, None]}, [{"c": code} for code in [*codes, None]]):
        assert typed(table).cells == {"c": [*spelt, None]}
    lists = [[Decimal(code)] * (1 + code % 2) for code in codes]
    for table in ({"c": lists}, pa.table({"c": pa.array(lists, pa.list_(pa.decimal128(38, 0)))})):
        assert typed(table).cells["c[]"] == spelt


def test_huge_amounts_stay_numbers(typed):
    amounts = [int(x) for x in np.random.default_rng(0).lognormal(44, 3, 200)]
    assert typed(CODES["decimal"](amounts, None)).kinds == {"c": "numeric"}


@pytest.mark.parametrize("max_rows", [5000, 200])
@pytest.mark.parametrize("values", [[1.5, 2.5, 7], [0, 1, 2], [7], [1 / 3, 2 / 3, 0]])
def test_a_trace_added_to_a_few_values_is_no_drift(values, max_rows):
    reference, batch = np.random.default_rng(0).choice(values, (2, 1000))
    expected = run(reference, batch, max_rows=max_rows)
    for pair in ((reference, batch + 1e-9), (reference - 1e-9, batch)):
        assert run(*pair, max_rows=max_rows).p_value == pytest.approx(expected.p_value, abs=0.1)


def test_a_trace_is_no_alarm_for_a_day():
    rng = np.random.default_rng(0)
    days = pd.date_range("2024-01-01", periods=41).repeat(100)
    table = pd.DataFrame({"t": days, "v": rng.choice([0, 1.5, 2.5, 7], len(days))})
    monitor = Monitor("m", time_column="t", period="1D")
    monitor.set_reference(table[:-100])
    assert not monitor.check(table[-100:].assign(v=table.v + 1e-9)).alarm


@pytest.mark.parametrize(("values", "step"), [([1e-9, 2e-9, 7e-9], 1e-9), ([1.5, 2.5, 7], 1e-3)])
def test_a_small_change_that_is_not_a_trace_is_drift(values, step):
    reference, batch = np.random.default_rng(0).choice(values, (2, 300))
    assert run(reference, batch + step).p_value == 1 / 200


@pytest.mark.parametrize("signs", [[1], [-1], [1, -1]])
@pytest.mark.parametrize(("max_rows", "n_infinite"), [(20_000, 1000), (300, 1000), (100, 100)])
def test_infinities_have_one_description(signs, max_rows, n_infinite):
    reference, batch = np.random.default_rng(0).normal(size=(2, 10_000))
    batch[:n_infinite] = np.resize(signs, n_infinite) * np.inf
    top = run(reference, batch, max_rows=max_rows).columns[0]
    assert (top.change, top.summary.partition(":")[0]) == ("pile", "infinite")


def test_a_huge_number_is_not_called_infinite():
    reference, batch = np.random.default_rng(0).normal(size=(2, 10_000))
    batch[:100] = 1e200
    assert run(reference, batch, max_rows=100).columns[0].change == "shape"
