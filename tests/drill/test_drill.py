"""A drill says what real checks would find, and leaves the store as it was."""

import numpy as np
import pandas as pd
import pytest
import yaml

from benchmarks.calibration import days, each_day
from rks_monitor import InputError, Monitor
from rks_monitor.cli import main
from rks_monitor.drill.faults import with_fault

SETTINGS = {
    "time_column": "when",
    "period": "1D",
    "rolling": 20,
    "n_permutations": 19,
    "degrees": 1,
}
TABLE = days(np.random.default_rng(0), 25, rows=60)[["when", "price", "kind"]]
TABLE["returned"] = (np.random.default_rng(1).random(len(TABLE)) < 0.05) * 1
DAYS = each_day(TABLE)


def started(**settings):
    monitor = Monitor("m", **SETTINGS | settings)
    monitor.set_reference(pd.concat(DAYS[:20]))
    return monitor


def files(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def drilled(tmp_path_factory):
    monitor, steps = started(store=(folder := tmp_path_factory.mktemp("store"))), []
    before = files(folder)
    found = monitor.drill(
        TABLE, model=lambda rows: rows["price"], progress=lambda *s: steps.append(s)
    )
    assert files(folder) == before
    assert steps[-1] == (len(steps), len(steps))
    return found


def test_the_harmful_misses_come_first(drilled):
    rows = drilled.set_index(["column", "fault"])
    assert list(drilled) == ["column", "fault", "n_trials", "found", "changed", "remedy"]
    assert rows.index[0] == ("price", "shuffled")
    assert rows.loc["price", "times 100"].tolist() == [5, 1, pytest.approx(1, abs=0.02), ""]
    assert rows.loc["kind", "shuffled"].tolist()[:3] == [5, 0, 0]


@pytest.mark.parametrize(("column", "fault"), [("price", "times 1.609"), ("kind", "category lost")])
def test_it_agrees_with_real_checks(drilled, column, fault):
    alarms = [started().check(with_fault(day, fault, [column], None)).alarm for day in DAYS[20:]]
    assert drilled.set_index(["column", "fault"]).loc[(column, fault), "found"] == np.mean(alarms)


def test_a_proposed_rule_spares_the_real_days_and_finds_the_fault(drilled):
    miss = drilled[drilled["remedy"].str.startswith("rules:")].iloc[0]
    monitor, rng = started(**yaml.safe_load(miss["remedy"])), np.random.default_rng(0)
    faulty = pd.concat(with_fault(day, miss["fault"], [miss["column"]], rng) for day in DAYS[20:])
    for rows, is_broken in ((pd.concat(DAYS[20:]), False), (faulty, True)):
        assert any(one.change == "rule" for one in monitor.check(rows).incidents) == is_broken


def test_the_command_draws_a_grid_and_names_the_setting_in_the_way(tmp_path, capsys):
    hostile = "<b>kind"
    TABLE[["kind"]].head(300).set_axis([hostile], axis=1).to_csv(
        path := tmp_path / "t.csv", index=False
    )
    which = ["--name", "m", "--store", str(tmp_path), "--n-permutations=199", "--degrees=1"]
    assert main(["reference", str(path), *which]) == 0
    page = tmp_path / "drill.html"
    assert main(["drill", str(path), *which, "--persistence=2,2", "--html", str(page)]) == 0
    assert f"{hostile}, stuck: 0/5 found\n      persistence: [1, 1]" in capsys.readouterr().out
    assert "&lt;b&gt;kind" in page.read_text()
    assert hostile not in page.read_text()


def test_a_model_that_fails_on_real_rows_is_refused():
    with pytest.raises(InputError, match="cannot score the table's own rows: it raised KeyError"):
        started().drill(TABLE, model=lambda rows: rows["absent"])
