"""Dicts, structs, maps and lists."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from rks_monitor import InputError, Monitor, rks_test
from rks_monitor.readers.opening import open_table
from rks_monitor.settings import ComparisonSettings, MonitorSettings
from rks_monitor.tables import source
from rks_monitor.tables.conform import conform
from rks_monitor.tables.inference import infer_schema
from rks_monitor.tables.schema import Schema
from tests.tables.nested_tables import random_pair, routes

N = 300


def run(reference, batch, **settings):
    return rks_test(reference, batch, n_permutations=199, **settings)


def users(seed, low=20, n=N):
    rng = np.random.default_rng(seed)
    cells = [
        {"age": int(age), "home": {"city": str(rng.choice(["Oslo", "Rome"]))}}
        for age in rng.integers(low, low + 20, n)
    ]
    return pd.DataFrame({"user": cells, "x": rng.normal(size=n)})


def tagged(seed, vocabulary):
    rng = np.random.default_rng(seed)
    return {"tags": [rng.choice(vocabulary, rng.integers(1, 6)).tolist() for _ in range(N)]}


@pytest.mark.parametrize("seed", range(12))
def test_a_nested_table_gives_one_result_by_every_route(seed, typed, tmp_path):
    (old, new), schema = random_pair(seed)
    references, batches = routes(old, schema, tmp_path / "a"), routes(new, schema, tmp_path / "b")
    expected = typed(references["arrow"], batches["arrow"])
    assert not expected.changes
    for route in references:
        for pair in ((references[route], batches["arrow"]), (references["arrow"], batches[route])):
            found = typed(*pair)
            assert (found.kinds, found.cells) == (expected.kinds, expected.cells), route
    compared = list(references) if seed < 2 else ["arrow", "pandas", "a.jsonl"]
    results = [rks_test(references[way], batches[way], n_permutations=49) for way in compared]
    assert len({(result.p_value, result.effect) for result in results}) == 1


def test_a_field_of_a_dict_is_blamed():
    result = run(users(0), users(1, low=70))
    assert {column.name for column in result.columns} == {"user.age", "user.home.city", "x"}
    assert (result.p_value, result.columns[0].name) == (1 / 200, "user.age")
    assert run(users(0), users(1)).p_value > 0.05


@pytest.mark.parametrize(("kind", "key"), [(pa.string(), "age"), (pa.int32(), 7)])
def test_a_key_of_a_parquet_map_is_blamed(kind, key, tmp_path):
    for seed, low in enumerate((20, 70)):
        ages = np.random.default_rng(seed).integers(low, low + 20, N)
        column = pa.array([{key: age} for age in ages], pa.map_(kind, pa.int64()))
        pq.write_table(pa.table({"m": column}), tmp_path / f"{seed}.parquet")
    result = run(tmp_path / "0.parquet", tmp_path / "1.parquet")
    assert (result.p_value, result.columns[0].name) == (1 / 200, f"m.{key}")


@pytest.mark.parametrize("size", [8, 2000])
def test_lists_are_tested_by_their_elements(size):
    old, new = ([f"{letter}{n}" for n in range(size)] for letter in "ab")
    if size > 100:  # a long tail, as real tags have
        old, new = (tags + tags[:5] * 200 for tags in (old, new))
    result = run(tagged(0, old), tagged(1, new))
    assert result.p_value == 1 / 200
    assert result.columns[0].name.startswith("tags[]")
    assert run(tagged(0, old), tagged(1, old)).p_value > 0.05


def test_lists_are_tested_by_their_length():
    batch = {"tags": [tags * 2 for tags in tagged(1, list("abc"))["tags"]]}
    assert run(tagged(0, list("abc")), batch).columns[0].name == "tags.length"


def test_one_element_that_changes_in_the_middle_of_every_list_is_found():
    reference, batch = ({"tags": [["a", middle, "z"]] * 50} for middle in "mn")
    assert run(reference, batch).p_value == 1 / 200


def test_lists_become_a_value_for_each_row(typed):
    cells = [[1, 5.5], [], None, [2, None, 4]]
    assert typed({"s": cells}).cells == {
        "s.length": [2, 0, None, 3],
        "s[].mean": [3.25, None, None, None],
        "s[].min": [1, None, None, 2],
        "s[].max": [5.5, None, None, 4],
    }


def test_ids_inside_lists_are_left_out():
    def orders(start):
        return {"items": [[{"item_id": start + 3 * n + k} for k in range(n % 3)] for n in range(N)]}

    result = run(orders(0), orders(10**6))
    assert [column.name for column in result.columns] == ["items.length"]


def test_keys_that_are_data_are_counted_and_named():
    def clicks(start):
        return {"m": [{"n": n % 7, f"user{start + n}": 1} for n in range(N)]}

    result = run(clicks(0), clicks(N))
    assert {column.name for column in result.columns} == {"m.n", "m.n_keys"}
    assert result.p_value > 0.5
    assert any("300 rare keys" in note for note in result.notes)


@pytest.mark.parametrize("convert", [pd.DataFrame, pa.Table.from_pylist])
def test_keys_may_come_and_go(convert, typed):
    reference = [{"u": {"a": n % 5, "b": n % 2, "note": None if n % 9 else "x"}} for n in range(90)]
    found = typed(convert(reference), convert([{"u": {"a": 1, "c": 2}}] * 20))
    assert found.cells == {"u.a": [1] * 20, "u.note": [None] * 20}
    assert [(change.column, change.change) for change in found.changes] == [("u.b", "missing")]
    assert "not tested: 'u.c'" in found.notes


def test_another_structure_breaks_the_schema():
    with pytest.raises(InputError, match="'user' does not hold the lists or fields"):
        run(users(0), users(1).assign(user="someone"))


@pytest.mark.parametrize("convert", [pd.DataFrame, pa.table])
def test_settings_name_a_field_or_its_parent(convert, typed):
    table = convert(users(0))
    assert set(typed(table, exclude="user").kinds) == {"x"}
    assert set(typed(table, exclude="user.home").kinds) == {"x", "user.age"}
    assert set(typed(table, columns="user").kinds) == {"user.age", "user.home.city"}
    assert typed(table, columns="user.age", categorical="user.age").kinds == {
        "user.age": "categorical"
    }
    assert typed(table).schema.named(["user"]) == {"user.age", "user.home.city"}
    frame = open_table(table, MonitorSettings(segments="user.home.city"), label="").frame()
    assert set(frame["user.home.city"]) == {"Oslo", "Rome"}


def test_a_dot_in_a_name_does_not_make_a_field(typed):
    reference = {"a": [1.5, 2.5], "a.1": [3.5, 4.5]}
    assert set(typed(reference, exclude="a").kinds) == {"a.1"}
    assert [change.change for change in typed(reference, {"a": [None]}).changes] == ["missing"]


def test_every_row_of_a_large_nested_table_is_counted(monkeypatch):
    monkeypatch.setattr(source, "PIECE_CELLS", 2048)
    reference, batch = users(0, n=6000), users(1, n=6000)
    assert run(reference, batch, max_rows=200).p_value > 0.05
    batch.loc[5900:, "user"] = pd.Series([{"age": 999}] * 100, range(5900, 6000))
    assert run(reference, batch, max_rows=200).p_value < 1e-6


def test_a_stored_reference_keeps_its_fields(tmp_path):
    Monitor("m", store=tmp_path).set_reference(users(0))
    monitor = Monitor("m", store=tmp_path)
    assert not monitor.check(pa.table(users(1))).alarm
    assert monitor.check(users(2, low=70)).top_column == "user.age"


def test_a_schema_that_took_dicts_for_text_and_watched_no_id_still_fits():
    settings = ComparisonSettings()
    stored = {
        "columns": [{"name": "user", "kind": "text", "width": 1, "form": "plain"}],
        "left_out": {"order_id": "an id", "x": "named in `exclude`"},
        "notes": [],
        "order": ["user", "x", "order_id"],
    }
    batch = users(0)
    table, changes, notes = conform(batch, Schema.from_dict(stored), settings)
    assert (changes, notes) == ([], [])
    lengths = [len(json.dumps(cell, sort_keys=True)) for cell in batch.user]
    assert table.columns["user"].values.tolist() == lengths
    schema = infer_schema(batch.assign(order_id=range(N)), settings)
    assert Schema.from_dict(json.loads(json.dumps(schema.to_dict()))) == schema
    assert replace(schema, watched=()) != schema


@pytest.mark.parametrize(
    "cells",
    [
        [["a", "it's"], ["b"]],
        [np.array(["a", "it's"]), np.array(["b"])],
        [{"n": np.int64(1), 2: (1.5, None)}, {"n": np.int64(3), 2: (2.5, 1.0)}],
        [set(), {"a", "b"}],
        [{"s": {"a", "b: c"}}, {"s": set()}],
        [np.array([1.0, 2.5]), np.array([3.0])],
    ],
)
def test_what_pandas_writes_to_csv_is_read_back(cells, typed, tmp_path):
    frame = pd.DataFrame({"c": cells * 5, "x": 1.5})
    frame.to_csv(tmp_path / "a.csv", index=False)
    assert {"c", "c.s"}.isdisjoint(typed(frame).kinds)
    assert repr(typed(tmp_path / "a.csv").cells) == repr(typed(frame).cells)


def test_a_word_among_the_dicts_of_a_reference_is_named(typed):
    table = {"user": [*users(0).user, "unknown"]}
    assert "such as 'unknown' among its lists or dicts" in typed(table).notes
    assert "user.age" in typed(table, missing_values="unknown").kinds
    assert typed({"log": ["[INFO] up", "[WARN] down", "ok"]}).notes == ""
