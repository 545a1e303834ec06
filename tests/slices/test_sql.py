"""`Incident.where` selects in each database the rows that `locate` does."""

import sqlite3

import duckdb
import numpy as np
import pandas as pd
import pytest
import sqlalchemy

from tests.slices.conftest import changed, lasting, orders, started

NAME, VALUE = 'the "country"; --', "x' OR '1'='1 \\ %s"


def awkward(rng, n):
    day = orders(rng, n)
    day[NAME] = day.pop("country").replace({"GBR": VALUE, "FRA": None, "ESP": " ESP "})
    return day.assign(member=rng.random(len(day)) < 0.2, store=rng.integers(1, 7, len(day)))


def zoned(rng, n):
    day = orders(rng, n)
    return day.assign(when=day["when"].dt.tz_localize("Asia/Kolkata"))


def as_text(rng, n):
    day = orders(rng, n)
    return day.assign(when=day["when"].dt.strftime("%Y-%m-%dT%H:%M:%S"))


def late(day):
    return pd.to_datetime(day["when"]).dt.hour >= 17


def at_random(day):
    return np.random.default_rng(0).random(len(day)) < 0.2


CASES = {
    awkward: [
        (lambda day: day[NAME] == VALUE, np.nan),
        (lambda day: day[NAME].isna() | (day[NAME] == " ESP "), -999),
        (lambda day: day["member"], 0),
        (lambda day: (day["store"] == 3) & late(day), np.nan),
        (at_random, np.nan),
        (at_random, -999),
        (at_random, lambda x: x * 1_000),
    ],
    zoned: [(late, np.nan)],
    as_text: [(late, np.nan)],
}


def in_duckdb(table, query, _):
    with duckdb.connect() as database:
        database.register("batch", table)
        return database.execute(query).fetchall()


def in_sqlite(table, query, _):
    with sqlite3.connect(":memory:") as database:
        table.to_sql("batch", database)
        return database.execute(query).fetchall()


def in_postgres(table, query, request):
    url = request.getfixturevalue("postgres").replace("postgresql:", "postgresql+psycopg2:")
    engine = sqlalchemy.create_engine(url)
    database = engine.raw_connection()
    types = {"f": "float8", "i": "bigint", "b": "boolean", "M": "timestamp"}
    columns = (
        '"{}" {}'.format(
            name.replace('"', '""'),
            "timestamptz" if getattr(kind, "tz", None) else types.get(kind.kind, "text"),
        )
        for name, kind in table.dtypes.items()
    )
    cursor = database.cursor()
    cursor.execute(f"CREATE TEMPORARY TABLE batch ({', '.join(columns)})")
    cells = table.astype(object).where(table.notna(), None).to_numpy().tolist()
    cursor.executemany(f"INSERT INTO batch VALUES ({', '.join(['%s'] * table.shape[1])})", cells)
    cursor.execute(query)
    found = cursor.fetchall()
    database.close()
    engine.dispose()
    return found


@pytest.fixture(scope="module")
def faults():
    found = []
    for make, cases in CASES.items():
        monitor, (day, *_) = started(make)
        for rows, change in cases:
            batch = changed(day, "price", rows(day), change)
            found.append((batch, monitor.check(batch, batch_id="day"), np.asarray(rows(day))))
    return found


@pytest.mark.parametrize("run", [in_duckdb, in_sqlite, in_postgres])
def test_the_predicate_runs_as_it_stands(faults, run, request):
    for batch, report, rows in faults:
        (incident,) = lasting(report)
        selected = run(batch, f"SELECT order_id FROM batch WHERE {incident.where}", request)
        assert sorted(key for (key,) in selected) == batch["order_id"][rows].tolist()
        assert report.locate(batch).tolist() == rows.tolist()


def test_locate_takes_the_table_by_another_route(faults, tmp_path):
    for batch, report, rows in faults:
        batch[::-1].to_csv(tmp_path / "batch.csv", index=False)
        assert report.locate(tmp_path / "batch.csv").tolist() == rows[::-1].tolist()
