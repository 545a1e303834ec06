from pathlib import Path

import pandas as pd
import pytest

from rks_monitor import Monitor
from rks_monitor.settings import MonitorSettings


def test_a_quiet_batch_exits_with_0_and_leaves_nothing_behind(rks):
    ran = rks("compare", "train.csv", "same.csv")
    assert (ran.status, ran.err) == (0, "")
    assert ran.out.startswith("No alarm")
    assert {path.suffix for path in Path().iterdir()} == {".csv"}


def test_an_alarm_exits_with_1_and_names_the_column(rks):
    ran = rks("compare", "train.csv", "moved.csv")
    assert ran.status == 1
    assert "\n  What:   price: " in ran.out


def test_json_is_alone_on_standard_output_and_agrees_with_python(rks):
    ran = rks("compare", "train.csv", "moved.csv", "--json", "--html", "report.html")
    monitor = Monitor("compare")
    monitor.set_reference("train.csv")
    expected = monitor.check("moved.csv").to_dict()
    assert ran.json().keys() == expected.keys()
    assert ran.json()["columns"] == expected["columns"]
    assert "<h1>Alarm</h1>" in Path("report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("setting", MonitorSettings.model_fields)
def test_every_setting_is_a_flag(rks, setting):
    assert f"  --{setting.replace('_', '-')} " in rks("compare", "--help").out


def test_flags_of_every_type_reach_the_settings_and_overrule_the_file(rks):
    Path("m.yaml").write_text("name: m\nseed: 5\nalpha: 0.2\n")
    flags = (
        "-c m.yaml --alpha 0.05 --n_permutations 99 --degrees 0,2 --degrees 3 --header true "
        "--missing-values -200,?,1.5 --persistence 1,2 --aggregate fisher --exclude age"
    )
    settings = rks("compare", "train.csv", "same.csv", "--json", *flags.split()).json()["settings"]
    expected = {
        "seed": 5,
        "alpha": 0.05,
        "n_permutations": 99,
        "degrees": [0, 2, 3],
        "header": True,
        "missing_values": [-200, "?", 1.5],
        "persistence": [1, 2],
        "aggregate": "fisher",
        "exclude": ["age"],
    }
    assert {name: settings[name] for name in expected} == expected


def test_a_name_with_a_comma_can_be_quoted(rks):
    for name in ("train.csv", "moved.csv"):
        pd.read_csv(name).rename(columns={"price": "price, net"}).to_csv(name, index=False)
    assert rks("compare", "train.csv", "moved.csv").status == 1
    assert rks("compare", "train.csv", "moved.csv", "--exclude", '"price, net",age').status == 0


@pytest.mark.parametrize(
    ("words", "named"),
    [
        ("compare train.csv absent.csv", "absent.csv"),
        ("compare empty.csv same.csv", "empty.csv"),
        ("compare train.csv broken.parquet", "broken.parquet"),
        ("compare train.csv", "BATCH"),
        ("compare train.csv same.csv --alpha 2", "alpha"),
        ("compare train.csv same.csv --seed x", "seed"),
        ("compare train.csv same.csv --alpa 0.1", "Did you mean --alpha?"),
        ("compare train.csv same.csv --header maybe", "true or false"),
        ("compare train.csv same.csv --columns prize", "prize"),
        ("compare train.csv same.csv --encoding klingon", "klingon"),
        ("compare train.csv same.csv --device abacus", "abacus"),
        ("compare train.csv same.csv --n-permutations 1000000000", "n_permutations"),
        ("compare train.csv same.csv --html absent/report.html", "absent"),
        ("compare train.csv same.csv --html .", "folder"),
        ("compare train.csv same.csv --config train.csv", "train.csv"),
        ("comapre", "Did you mean compare?"),
        ("check same.csv", "rks-monitor init"),
        ("history --name shop", "--store"),
        ("backtest train.csv", "time_column"),
        ("demo --output .", "other files"),
    ],
)
def test_bad_input_exits_with_2_and_one_line_that_names_it(rks, words, named):
    Path("empty.csv").touch()
    Path("broken.parquet").write_bytes(b"PAR1 cut short")
    ran = rks(*words.split())
    assert (ran.status, ran.out) == (2, "")
    [line] = ran.err.splitlines()
    assert named in line
    assert "not expected" not in line


def test_an_unexpected_failure_is_not_taken_for_an_alarm(rks, monkeypatch):
    monkeypatch.setattr(Monitor, "check", lambda *_, **__: 1 / 0)
    ran = rks("compare", "train.csv", "same.csv")
    assert ran.status == 2
    assert "ZeroDivisionError" in ran.err
    assert "Traceback" not in ran.err
    assert "Traceback" in rks("compare", "train.csv", "same.csv", "--debug").err


@pytest.mark.parametrize("name", ["same.csv", "same.parq", "same.csv.gzip"])
def test_the_page_never_replaces_a_table(rks, name):
    before = Path("same.csv").read_bytes()
    Path(name).write_bytes(before)
    ran = rks("compare", "train.csv", "same.csv", "--html", name)
    assert (ran.status, Path(name).read_bytes()) == (2, before)


def test_a_shortened_flag_is_completed(rks):
    assert "Did you mean --separator?" in rks("compare", "train.csv", "same.csv", "--sep", ";").err


def test_a_broken_schema_alone_claims_no_difference_in_the_rows(rks):
    pd.read_csv("train.csv").drop(columns="city").to_csv("cut.csv", index=False)
    ran = rks("compare", "train.csv", "cut.csv", "--n-permutations", "199", "--html", "page.html")
    assert ran.status == 1
    assert "differ most" not in ran.out
    assert "no more than chance" in Path("page.html").read_text()
