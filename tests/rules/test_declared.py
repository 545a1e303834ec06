"""Declared rules hold for every row, by every route, from the first batch."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from rks_monitor import InputError, Monitor
from rks_monitor.cli import main
from rks_monitor.rules import repeats
from rks_monitor.tables import source

QUICK = {"n_permutations": 19, "degrees": 1, "max_rows": 100}
RULES = {
    "id": {"required": True, "unique": True},
    "price": {"min": 0, "max": 1_000},
    "size": {"values": ["S", "M", "L"]},
    "code": {"pattern": "[A-Z]{2}-[0-9]+", "unique": True},
    "day": {"min": "2024-01-01"},
}


def orders(number=0, n=3_000):
    rng, ids = np.random.default_rng(number), np.arange(n) + number * n
    return pd.DataFrame(
        {
            "id": ids,
            "price": rng.gamma(4, 10, n).round(2),
            "size": rng.choice(["S", "M", "L"], n),
            "code": [f"AB-{one}" for one in ids],
            "day": str(np.datetime64("2024-01-01") + number),
        }
    )


def spoilt(rows, row, **values):
    at_row = rows.index == row
    return rows.assign(**{name: rows[name].mask(at_row, one) for name, one in values.items()})


def ruled(rules=RULES, reference=None, **settings):
    monitor = Monitor("m", rules=rules, **QUICK | settings)
    monitor.set_reference(orders() if reference is None else reference)
    return monitor


def broken(report):
    lasting = (one for one in report.incidents if one.status != "resolved")
    return [(one.column, one.summary) for one in lasting if one.change == "rule"]


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(source, "PIECE_CELLS", 1)
    monkeypatch.setattr(repeats, "MOST_HELD", 500)


@pytest.fixture(scope="module")
def monitor():
    return ruled(exclude="day")


@pytest.mark.parametrize("route", ["frame", "csv", "parquet"])
@pytest.mark.parametrize(
    ("column", "value", "words"),
    [
        ("id", None, "has no value (at row 2500)"),
        ("id", 3_001, "repeats another row's value (3001; at rows 1, 2500)"),
        ("price", -0.5, "is not at least 0 (-0.5; at row 2500)"),
        ("price", np.inf, "is not at most 1000 (inf; at row 2500)"),
        ("size", "XL", "has a value that is not listed ('XL'; at row 2500)"),
        ("code", "AB-1x", "does not match [A-Z]{2}-[0-9]+ ('AB-1x'; at row 2500)"),
        ("code", " AB-3001", "repeats another row's value ('AB-3001'; at rows 1, 2500)"),
        ("day", "2023-12-31", "is not at least 2024-01-01 ('2023-12-31"),
        ("day", "soon", "is not at least 2024-01-01 ('soon'; at row 2500)"),
    ],
)
def test_one_bad_row_alarms_and_is_named(monitor, tmp_path, route, column, value, words):
    batch = spoilt(orders(1), 2_500, **{column: value})
    if route != "frame":
        getattr(batch, f"to_{route}")(batch := tmp_path / f"rows.{route}", index=False)
    report = monitor.check(batch)
    [(name, summary)] = broken(report)
    assert (report.alarm, name) == (True, column)
    assert summary.startswith(f"1 of 3,000 rows {words}")
    assert summary in report.reason
    if value != "soon":  # no comparison of times selects what is no time
        rows = [1, 2_500] if "repeats" in words else [2_500]
        assert np.flatnonzero(report.locate(batch)).tolist() == rows


def test_rows_that_keep_the_rules_raise_nothing(monitor):
    batch = spoilt(orders(1), 5, price=None, size=None, code=None)
    assert not broken(monitor.check(spoilt(batch, 6, code="", price=0)))
    assert not broken(monitor.check(batch.head(0)))


@pytest.mark.parametrize("n_values", [1, 7, 2_000])
def test_repeats_are_counted_exactly(monitor, n_values):
    ids = np.random.default_rng(0).integers(n_values, size=3_000)
    [(_, summary)] = broken(monitor.check(orders(1).assign(id=ids)))
    assert summary.startswith(f"{3_000 - len(set(ids)):,} of 3,000 rows repeat")


def test_texts_of_any_length_repeat_only_if_they_are_equal(monitor):
    codes = [f"AB-{'1' * (n % 90)}{n % 1_400}" for n in np.random.default_rng(0).permutation(9_000)]
    batch = orders(1, 9_000).assign(code=codes)[3:]
    [(_, summary)] = broken(monitor.check(pd.concat([batch, batch[:40]]).assign(id=range(9_037))))
    assert summary.startswith(f"{9_037 - batch['code'].nunique():,} of 9,037 rows repeat")


def test_a_tolerance_is_for_all_of_a_columns_clauses_together():
    monitor = ruled({"price": {"min": 0, "required": True, "tolerance": 0.001}})
    batch = spoilt(spoilt(spoilt(orders(1), 0, price=-1), 1, price=-2), 2, price=None)
    assert not broken(monitor.check(batch))
    assert len(broken(monitor.check(spoilt(batch, 3, price=None)))) == 2


def test_a_float32_column_keeps_the_bound_that_it_was_written_with():
    monitor = ruled(
        {"price": {"max": 0.1, "values": [0.1]}}, orders().assign(price=0.1), numeric="price"
    )
    assert not broken(monitor.check(orders(1).assign(price=np.float32(0.1))))


def test_nothing_but_mute_silences_a_rule():
    settings = {"min_impact": 0.5, "persistence": (3, 3), "min_effect": 3, "exclude": "day"}
    monitor, batch = ruled(**settings), spoilt(orders(1), 7, price=-1)
    monitor.expect(since="2000-01-01", until="2100-01-01")
    report = monitor.check(batch, batch_id="a", model=lambda rows: rows["id"] / 7)
    assert (report.alarm, report.notify, report.impact.changed) == (True, True, 0)
    with pytest.raises(InputError, match="breaks a rule"):
        monitor.dismiss("a")
    monitor.accept("a")
    assert [one.status for one in monitor.check(batch, batch_id="b").incidents] == ["ongoing"]
    assert not ruled(mute="price", exclude="day").check(batch).alarm


def test_each_period_of_a_batch_answers_for_its_own_rows():
    days = [orders(number, 60) for number in range(18)]
    days[16] = spoilt(spoilt(days[16], 3, price=-1), 4, id=days[16]["id"][5])
    daily = {"time_column": "day", "period": "1D", "rolling": 20}
    monitor = ruled(RULES, pd.concat(days[:15]), **daily)
    report = monitor.check(pd.concat(days[15:]))
    assert [summary[:12] for _, summary in broken(report)] == ["1 of 60 rows"] * 2
    assert monitor.incidents().query("change == 'rule'")["until"].notna().all()


def test_a_pattern_that_would_backtrack_for_ever_ends():
    monitor = ruled({"code": {"pattern": "(.*.*)*[0-9]"}})
    assert broken(monitor.check(spoilt(orders(1), 0, code="a" * 100_000)))


@pytest.mark.parametrize(
    ("rules", "words"),
    [
        ({"price": {"minimum": 0}}, "'price' is wrong: there is no 'minimum'; write 'min'"),
        ({"price": {"min": 2, "max": 1}}, "'price' is wrong: 'min' is above 'max'"),
        ({"price": {"min": "low"}}, "'price' is wrong: 'min' should be a finite number"),
        ({"price": {"min": 0, "tolerance": 5}}, "'price' is wrong: 'tolerance' should be a share"),
        ({"price": 0}, "'price' is wrong: write it as a mapping"),
        ({"price": {"tolerance": 0.1}}, "'price' is wrong: it asks for nothing"),
        ({"size": {"values": "S"}}, "'size' is wrong: 'values' should be a list"),
        ({"size": {"min": 0}}, "'size' is wrong: 'min' and 'max' are numbers"),
        ({"id": {"unique": "yes"}}, "'id' is wrong: 'unique' should be true or false"),
        ({"code": {"pattern": r"(a)\1"}}, "'code' is wrong: 'pattern' should be a regular"),
        ({"code": {"pattern": "a)(b"}}, "'code' is wrong: 'pattern' should be a regular"),
        ({"prize": {"min": 0}}, "no column 'prize', which `rules` names. Did you mean 'price'"),
        (["price"], "should give each column its rule"),
    ],
)
def test_a_wrong_rule_is_refused_by_name(rules, words):
    with pytest.raises(InputError, match=re.escape(words)):
        ruled(rules, orders(n=50))


def test_a_private_column_is_checked_by_its_values_and_shows_none():
    monitor = ruled(private=["code", "size"], exclude="day")
    report = monitor.check(
        spoilt(spoilt(orders(1), 2_999, code="AB-3000"), 9, code="x!", size="XXL")
    )
    assert [name for name, _ in broken(report)] == ["size", "code", "code"]
    assert not re.search(r'AB-3000|x!|XXL|"M"', json.dumps(report.to_dict()))


def test_init_proposes_the_rules_that_every_row_keeps(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("rks_monitor.cli.starter._ROWS", 500)
    spoilt(orders().drop(columns="day"), 2_999, price=-1).to_csv("past.csv", index=False)
    assert main(["init", "past.csv", "--n-permutations=19"]) == 0
    before, _, after = Path("monitor.yaml").read_text().partition("# rules:")
    block, _, rest = after.partition("\n\n")
    Path("monitor.yaml").write_text(before + "rules:" + block.replace("\n#", "\n") + "\n" + rest)
    rules = Monitor.from_yaml("monitor.yaml").settings.rules
    assert rules["id"] == {"required": True, "unique": True}
    assert rules["price"] == {"required": True}
    assert rules["size"]["values"] == ["L", "M", "S"]
    assert [main([command, "past.csv"]) for command in ("reference", "check")] == [0, 0]
    assert main(["check", "past.csv", "--rules", "{price: {min: 0}}"]) == 1
    assert "Column 'price' breaks its rule: 1 of 3,000 rows" in capsys.readouterr().out
