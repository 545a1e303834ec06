"""Tables from SQLite, DuckDB and a real Postgres."""

import datetime as dt
import json
import os
import subprocess
import sys
import tempfile
import traceback
from contextlib import suppress

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import sqlalchemy as sa

from rks_monitor import InputError, Monitor, Query, rks_test
from rks_monitor.cli import main
from rks_monitor.readers.opening import open_table
from rks_monitor.settings import ComparisonSettings
from rks_monitor.tables.arrow import to_arrow
from tests.readers.postgres import PASSWORD

N_DAYS, N_ROWS = 18, 30
CODES = [2**62 + number for number in range(5)]
COLUMNS = {
    "id": "BIGINT",
    "at": "TIMESTAMP WITH TIME ZONE",
    "price": "NUMERIC(9, 2)",
    "account": "BIGINT",
    "city": "TEXT",
    "prediction": "INTEGER",
    "late": "INTEGER",
}
DRIVER = "psycopg2" if sa.__version__.startswith("1.") else "psycopg"


def make_rides():
    """Days around the change to summer time. On the last, the prices are in cents."""
    rng, n = np.random.default_rng(0), N_DAYS * N_ROWS
    late = rng.integers(2, size=n)
    return pd.DataFrame(
        {
            "id": np.arange(n),
            "at": pd.date_range("2024-03-20", periods=n, freq="48min", tz="UTC"),
            "price": rng.integers(100, 9_999, n) / np.repeat([100, 1], [n - N_ROWS, N_ROWS]),
            "account": pd.array([[*CODES, None][at] for at in rng.integers(6, size=n)], "Int64"),
            "city": rng.choice(["Oslo", "O'Fallon", "50%: Zürich"], n),
            "prediction": late ^ (rng.random(n) < 0.2),
            "late": late,
        }
    )


RIDES = make_rides()


def execute(url, sql, *values):
    engine = sa.create_engine(url.replace("postgresql:", f"postgresql+{DRIVER}:"))
    with engine.begin() as connection:
        connection.execute(sa.text(sql), *values)
    engine.dispose()


@pytest.fixture(scope="module", params=["sqlite", "duckdb", "postgres"])
def url(request, tmp_path_factory):
    """Of a database with the table `rides`."""
    name, path = request.param, tmp_path_factory.mktemp("database") / "warehouse.db"
    url = request.getfixturevalue(name) if name == "postgres" else f"{name}:///{path}"
    declared = ", ".join(f'"{column}" {kind}' for column, kind in COLUMNS.items())
    execute(url, f"CREATE TABLE IF NOT EXISTS rides ({declared})")
    execute(url, "DELETE FROM rides")
    rows = pa.table(RIDES.assign(at=RIDES["at"].astype(str))).to_pylist()
    execute(url, f"INSERT INTO rides VALUES (:{', :'.join(COLUMNS)})", rows)
    return url


def read(sql, url, **parameters):
    query = Query(sql, url, parameters=parameters)
    return open_table(query, ComparisonSettings(), label="the batch").frame()


def command_outputs(folder, table, capsys):
    """What each command says, given the words for the rides with ids in a range."""

    def run(*words):
        config = ["--config", str(folder / "monitor.yaml")]
        status = main([*words, *config, *["--json"] * (words[0] != "init")])
        out, err = capsys.readouterr()
        assert status < 2, err
        assert PASSWORD not in out + err
        return None if words[0] == "init" else json.loads(out)

    last = (N_DAYS - 1) * N_ROWS
    quick = "--n-permutations=19", "--degrees=1", "--label=late", "--name=rides", "--period=1D"
    run("init", *table(0, last), *quick, "--time-column=at")
    backtest = run("backtest", *table(0, last + N_ROWS))
    run("reference", *table(0, last))
    report = run("check", *table(last, last + N_ROWS), "--batch-id=last")
    return {
        "init": (folder / "monitor.yaml").read_text(),
        "backtest": [(row["batch_id"], row["alarm"], row["p_value"]) for row in backtest],
        "check": {key: report[key] for key in report if key not in ("report_id", "checked_at")},
        "labels": run("labels", *table(last - 5, last + 20), "--on=id"),
        "performance": run("performance"),
    }


FROM_PARQUET = {}


def test_the_commands_give_the_reports_of_the_same_rows_as_parquet(url, tmp_path, capsys):
    def files(first, end):
        rows = RIDES[first:end]
        # SQLite has no type for times, and gives the text that it was given.
        rows = rows.assign(at=rows["at"].astype(str)) if "sqlite" in url else rows
        rows.to_parquet(path := tmp_path / f"{first}-{end}.parquet", index=False)
        return [str(path)]

    def queries(first, end):
        sql = "SELECT * FROM rides WHERE id >= :first AND id < :end ORDER BY id"
        values = "--parameter", f"first={first}", "--parameter", f"end={end}"
        return "--sql", sql, "--connection", url, *values

    for name in ("files", "queries"):
        (tmp_path / name).mkdir()
    if (key := "sqlite" in url) not in FROM_PARQUET:
        FROM_PARQUET[key] = command_outputs(tmp_path / "files", files, capsys)
    found = command_outputs(tmp_path / "queries", queries, capsys)
    assert found == FROM_PARQUET[key]
    assert found["check"]["alarm"]
    assert (found["check"]["columns"][0]["name"], found["labels"]["n_matched"]) == ("price", 20)
    stored = (path.read_bytes() for path in tmp_path.rglob("*") if path.is_file())
    assert not any(PASSWORD.encode() in data for data in stored)


def test_long_codes_among_nulls_stay_distinct(url):
    reference = Query("SELECT account FROM rides", url)
    replaced = Query("SELECT account + 5 AS account FROM rides", url)
    assert rks_test(reference, replaced, n_permutations=99).columns[0].change == "new_level"


@pytest.mark.parametrize(
    ("where", "parameters", "wanted"),
    [
        ("city = :city", {"city": "O'Fallon"}, """city == "O'Fallon" """),
        ("city = :city", {"city": "x' OR '1'='1"}, "id < 0"),
        ("city LIKE 'O%' AND id < :n -- :not", {"n": np.int64(9)}, "city > '6' and id < 9"),
        ("city LIKE '50%: Z%' OR city = ' :x';", {}, "city < '6'"),
        ("id IN :none OR id IN (:n, :n + 1)", {"none": [], "n": 3}, "id in (3, 4)"),
        ("id IN :ids OR id IN :one", {"ids": np.array([3, 5]), "one": 7}, "id in (3, 5, 7)"),
        ("id IN ( :ids ) OR id IN (:one)", {"ids": [3, 5], "one": 7}, "id in (3, 5, 7)"),
    ],
)
def test_parameters_are_bound_and_text_is_left_alone(url, where, parameters, wanted):
    found = read(f"SELECT id FROM rides WHERE {where}", url, **parameters)
    assert sorted(found["id"]) == RIDES.query(wanted.strip())["id"].tolist()


TYPED = """
SELECT 12345678901234567890123::numeric(30, 0) AS long, 0.000000012::numeric(12, 9) AS small,
  '2024-07-01 12:00:00.000001+05:30'::timestamptz AS instant, :day::date AS day,
  'infinity'::timestamp AS open_end, interval '1 month 1 day 00:04:31.5' AS took,
  '123e4567-e89b-12d3-a456-426614174000'::uuid AS key, true AS flag, 'ab'::bytea AS raw,
  ARRAY[0.5, 1.5]::float8[] AS vector, NULL::int AS nothing
"""


@pytest.mark.parametrize("driver", ["duckdb", *dict.fromkeys([DRIVER, "psycopg2"])])
def test_every_type_keeps_its_value(request, driver):
    url = "duckdb:///:memory:"
    if driver != "duckdb":
        url = request.getfixturevalue("postgres").replace(":", f"+{driver}:", 1)
    frame = read(TYPED, url, day="2024-02-29")
    (row,) = to_arrow(frame).to_pylist()
    assert (row.pop("open_end").year, str(frame["instant"].dt.tz)) == (9999, "UTC")
    assert row == {
        "long": "12345678901234567890123",
        "small": 1.2e-8,
        "instant": dt.datetime(2024, 7, 1, 6, 30, 0, 1, dt.UTC),
        "day": dt.date(2024, 2, 29),
        "took": dt.timedelta(days=31, minutes=4, seconds=31.5),
        "key": "123e4567-e89b-12d3-a456-426614174000",
        "flag": True,
        "raw": "ab",
        "vector": [0.5, 1.5],
        "nothing": None,
    }


def test_a_column_may_change_its_type_far_into_the_rows(typed):
    sql = f"""
    WITH RECURSIVE n(i) AS (SELECT 0 UNION ALL SELECT i + 1 FROM n WHERE i < 2999)
    SELECT CASE WHEN i >= 2500 THEN {CODES[0]} + i % 2 END AS code,
      CASE WHEN i < 256 THEN {CODES[0]} + i % 2 WHEN i % 2 THEN 7 END AS early,
      CASE WHEN i < 2900 THEN 2 ELSE 2.5 END AS amount FROM n
    """
    cells = typed(Query(sql, "sqlite://"), categorical=["code", "early"]).cells
    assert cells["code"] == [None] * 2500 + [str(CODES[0]), str(CODES[1])] * 250
    assert set(cells["early"]) == {str(CODES[0]), str(CODES[1]), "7", None}
    assert cells["amount"] == [2] * 2900 + [2.5] * 100


def test_a_query_with_no_rows_is_an_empty_batch(url):
    monitor = Monitor("m", n_permutations=19)
    monitor.set_reference(Query("SELECT price, city FROM rides", url))
    report = monitor.check(Query("SELECT price, city FROM rides WHERE id < 0", url))
    assert (report.alarm, report.n_batch, report.schema_changes) == (True, 0, [])


def test_a_check_runs_its_query_once_and_leaves_no_file(postgres, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    execute(postgres, "CREATE SEQUENCE fetched")
    sql = "SELECT nextval('fetched') % 7 AS x FROM generate_series(1, 3000)"
    monitor = Monitor("m", n_permutations=19, max_rows=200)
    monitor.set_reference({"x": np.arange(3000) % 7})
    assert monitor.check(Query(sql, postgres)).rows_used["counts"]["batch"] > 200
    assert read("SELECT last_value FROM fetched", postgres)["last_value"][0] == 3000
    assert list(tmp_path.glob("rks*")) == []


def test_duckdb_gives_its_first_rows_before_it_has_computed_the_last():
    sql = "SELECT CASE WHEN i < 3000000 THEN i ELSE error('late') END FROM range(3000001) AS n(i)"
    with pytest.raises(InputError, match="broke off after"):
        read(sql, "duckdb:///:memory:")


def test_nothing_is_committed(url):
    with suppress(InputError):  # DuckDB answers with a count, and the others with no table
        read("DELETE FROM rides", url)
    assert len(read("SELECT id FROM rides", url)) == len(RIDES)


LOST = """
SELECT i, CASE WHEN i = 9000 THEN pg_terminate_backend(pg_backend_pid()) END AS ends
FROM generate_series(1, 20000) AS i
"""


@pytest.mark.parametrize(
    ("sql", "respell", "words"),
    [
        # It could not break off if the server had sent all the rows before the first was read.
        (LOST, str, r"broke off after [\d,]+ rows: .*None of them was used"),
        ("SELECT 1", lambda url: url.replace("ann:", "bob:"), "Cannot connect.*password auth"),
        ("SELECT * FROM nowhere", str, 'query failed on postgresql://127.*"nowhere" does not'),
        (f"SELECT '{PASSWORD}'::int", str, r'invalid input syntax.*"\*\*\*"'),
        ("SELECT 1 AS a, 2 AS a", str, "More than one column of the reference is named 'a'"),
        ("SELECT 1", lambda url: url.replace(":", "+absent:", 1), r"no driver for \w+\+absent"),
        ("SELECT 1", lambda url: url.replace(":", "+pg8000:", 1), "no driver.*pg8000"),
        ("SELECT 1", lambda url: url.replace("ann:", "ann:x@"), "%40 for an @"),
        ("SELECT 1", lambda url: url.replace("://", ":"), "not a database's URL"),
        ("SELECT 1", lambda url: "sqlite:///absent.db", "no database absent.db"),
    ],
)
def test_a_failure_is_explained_without_the_password_and_stores_nothing(
    postgres, tmp_path, monkeypatch, caplog, sql, respell, words
):
    monkeypatch.chdir(tmp_path)
    caplog.set_level("DEBUG")
    monitor = Monitor("m", store="store")
    files = sorted(tmp_path.rglob("*"))
    query = Query(sql, respell(postgres))
    with pytest.raises(InputError, match=words) as caught:
        monitor.set_reference(query)
    assert sorted(tmp_path.rglob("*")) == files
    shown = "".join(traceback.format_exception(caught.value)) + caplog.text + repr(query)
    assert PASSWORD not in shown.replace(sql, "")


@pytest.mark.parametrize(
    ("sql", "parameters", "words"),
    [
        ("SELECT :a, :b", {"a": 1}, "no value for the parameter 'b'"),
        ("SELECT ':day'", {"day": 1}, "does not use the parameter 'day'"),
        ("SELECT ?", [1], "should be a dict"),
        ("sqlite:///a.db", None, "Give the SQL first"),
    ],
)
def test_a_query_and_parameters_that_disagree_are_refused_at_once(sql, parameters, words):
    with pytest.raises(InputError, match=words):
        Query(sql, "sqlite://", parameters=parameters)


def test_making_a_query_loads_no_large_library():
    code = (
        "import sys, rks_monitor; rks_monitor.Query('SELECT 1', 'sqlite://'); print(*sys.modules)"
    )
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert "rks_monitor" in loaded
    assert {"sqlalchemy", "pandas", "pyarrow", "numpy"}.isdisjoint(loaded.split())


IN_AIRFLOW = """
import json, sys
from importlib import import_module
from airflow.providers.common.compat.sdk import BaseHook
from airflow.providers.common.sql.hooks.sql import DbApiHook
from rks_airflow.hooks import query

class DriverHook(DbApiHook):
    conn_name_attr = "conn_id"
    def get_conn(self):
        return import_module(self.conn_id).connect(sys.argv[1])

def rows(*arguments):
    found = (row for table in query(*arguments).tables() for row in table.to_pylist())
    return [list(row.values()) for row in found if None not in row.values()]

codes = "SELECT * FROM (SELECT 4611686018427387905 AS code UNION ALL SELECT NULL) AS codes"
found = [rows("lite", codes, None), rows("lite", "SELECT 'r%' || :x, 7 % 4", {"x": "%s"})]
BaseHook.get_hook = DriverHook
for driver in ("psycopg", "psycopg2"):
    found += [
        rows(driver, codes + " WHERE 'red' LIKE 'r%'", None),
        rows(driver, "SELECT 'r%' || %(x)s AS a, 7 % 4 AS b", {"x": "%s"}),
        rows(driver, "SELECT 'r%%' || %s AS a, 3 AS b WHERE 'rs' LIKE '%s%'", ["%s"]),
        rows(driver, "SELECT count(*) > 0 FROM pg_cursors WHERE name = 'rks_monitor';", None),
    ]
found.append(rows("psycopg2", "SET timezone = 'UTC'; SELECT 1", None))
print(json.dumps([found, "rks_monitor.settings" in sys.modules]))
"""


def test_an_operators_query_streams_and_keeps_long_codes_and_percent_signs(postgres, tmp_path):
    """With Airflow's own hook for SQLite, and hooks on the two drivers that Postgres's has."""
    lite = json.dumps({"conn_type": "sqlite", "host": str(tmp_path / "lite.db")})
    own = {"AIRFLOW_HOME": str(tmp_path), "AIRFLOW_CONN_LITE": lite}
    command = [sys.executable, "-c", IN_AIRFLOW, postgres]
    done = subprocess.run(command, env=os.environ | own, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    code, percents = [[CODES[1]]], [["r%%s", 3]]
    expected = [code, percents, *[code, percents, percents, [[True]]] * 2, [[1]]]
    assert json.loads(done.stdout.splitlines()[-1]) == [expected, False]
