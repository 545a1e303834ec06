"""--sql, --connection and --parameter."""

import shlex
import sqlite3
from contextlib import closing
from pathlib import Path

import pandas as pd
import pytest

DATABASE = "--connection", "sqlite:///shop.db"


@pytest.fixture
def shop(rks):
    with closing(sqlite3.connect("shop.db")) as database:
        for name in ("train", "moved"):
            pd.read_csv(f"{name}.csv").to_sql(name, database, index=False)
    return rks


def test_compare_takes_a_query_for_either_table_or_both(shop):
    train, moved = ("--sql", "SELECT * FROM train"), ("--sql", "SELECT * FROM moved")
    flags = "--json", "--n-permutations=19"
    expected = shop("compare", "train.csv", *flags, "moved.csv").json()["columns"]
    assert "moved up" in expected[0]["summary"]
    for tables in (["train.csv", *moved], [*train, "moved.csv"], [*train, *moved]):
        assert shop("compare", *tables, *DATABASE, *flags).json()["columns"] == expected


def test_init_names_the_monitor_and_its_next_command_runs(shop, monkeypatch):
    monkeypatch.setenv("SHOP", "sqlite:///shop.db")
    sql = "-- für heute\r\nSELECT * FROM main.train WHERE city IN :city;\r\n"
    Path("rows.sql").write_text(sql, encoding="utf-8-sig")
    cities = "--parameter", "city=Oslo", "--parameter", "city=Lima"
    ran = shop("init", "--sql", "rows.sql", "--connection", "${SHOP}", *cities)
    assert "name: train\n" in Path("monitor.yaml").read_text()
    assert shop(*shlex.split(ran.out.partition("Next: rks-monitor ")[2])).status == 0
    n_wanted = pd.read_csv("train.csv")["city"].isin(["Oslo", "Lima"]).sum()
    assert (
        shop("check", "same.csv", "--json", "--n-permutations=19").json()["n_reference"] == n_wanted
    )


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["shop.db"], "an SQLite database. Query it with --sql"),
        ([], "required: TABLE (or --sql)"),
        (["--sql", "SELECT 1"], "--sql needs --connection"),
        (["train.csv", *DATABASE], "need --sql"),
        (["train.csv", "--sql", "SELECT 1", *DATABASE], "too many tables"),
        (["--sql", "absent.sql", *DATABASE], "Cannot read absent.sql"),
        (["--sql", "SELECT :a", "--parameter", "a", *DATABASE], "Write NAME=VALUE"),
        (["--sql", "SELECT 1", "--parameter", "a=1", *DATABASE], "does not use the parameter"),
        (["--sql", "SELECT 1", "--connection", "${NO_SUCH_URL}"], "NO_SUCH_URL, which is unset"),
        (["train.csv", "--conection", "postgresql://ann:hunter2@db/x"], "mean --connection?"),
        (["train.csv", "--url=mysql://db/x?password=hunter2"], "Unrecognized"),
    ],
)
def test_a_mistake_is_named_without_a_password(shop, words, message):
    ran = shop("init", *words, "--debug")
    assert (ran.status, message in ran.err, "hunter2" in ran.err) == (2, True, False)
