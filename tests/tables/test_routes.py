"""One table gives one result, by whichever routes its reference and its batch come."""

import datetime as dt
import json
import sqlite3
import uuid
from contextlib import closing
from dataclasses import replace
from decimal import Decimal

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from rks_monitor import Monitor, Query

N_ROWS = 80
WORDS = ["late", "room", "clean", "très", "noisy,", '"quiet"', "staff", "view", "bed"]
TESTED = {
    "numeric": "ratio price count exact money real share weight comma took held iso user.age",
    "categorical": "gift paid city depot account version region empty tags[] user.plan",
    "text": "review",
    "vector": "embedding",
}


def make_table(seed):
    """A column of every kind. The seed also chooses which of them have missing values."""
    rng, n = np.random.default_rng(seed), N_ROWS

    def some(*values):
        return [values[at] for at in rng.permutation(n) % len(values)]

    def spelt(layout, values):
        return [layout.format(value) for value in values.tolist()]

    cents, seconds = rng.integers(1, 400_000, (4, n)), rng.integers(1, 9_000, (3, n))
    start = pd.Timestamp("2024-03-01")
    moments = start + pd.to_timedelta(np.sort(rng.integers(0, 5_000_000, n)), "s")
    columns = {
        "ratio": rng.normal(size=n) * 10.0 ** rng.integers(-3, 6),
        "price": cents[0] / 100,
        "count": pd.array(rng.integers(-3, 9, n), "Int64"),
        "exact": [Decimal(int(cent)).scaleb(-2) for cent in cents[1]],
        "money": spelt("${:,.2f}", cents[2] / 100),
        "real": spelt("R$ {:.2f}", cents[3] / 100),
        "share": spelt("{}%", rng.integers(0, 100, n)),
        "weight": spelt("{} kg", rng.integers(40, 120, n)),
        "comma": [text.replace(".", ",") for text in spelt("{:.2f}", cents[0] / 700)],
        "took": pd.to_timedelta(seconds[0], "s"),
        "held": [str(dt.timedelta(seconds=int(one))).zfill(8) for one in seconds[1]],
        "iso": [pd.Timedelta(seconds=one).isoformat() for one in seconds[2]],
        "gift": pd.array(some(True, False, False), "boolean"),
        "paid": some("t", "f"),
        "city": pd.Categorical(some("Zürich", "東京", "Paris, TX", 'the "Hub"', "O'Fallon")),
        "depot": some("007", "042", "310"),
        "account": pd.array(some(*(2**62 + step for step in range(4))), "Int64"),
        "version": some("3.1", "3.10", "3.9"),
        "region": some("NA", "EU", "APAC"),
        "empty": [None] * n,
        "review": [" ".join(rng.choice(WORDS, rng.integers(4, 9))) for _ in range(n)],
        "embedding": rng.normal(size=(n, 3)).round(4).tolist(),
        "tags": some(["sale"], ["new", "sale"], ["new"], ["gift", "new", "sale"]),
        "user": [{"age": int(age), "plan": "ab"[age % 2]} for age in rng.integers(18, 80, n)],
        "order_id": np.arange(n) + 10_000,
        "token": [str(uuid.UUID(bytes=rng.bytes(16))) for _ in range(n)],
        "day": moments.date,
        "created": moments,
        "instant": moments.tz_localize("UTC").tz_convert("Europe/Berlin"),
        "opens_at": moments.time,
    }
    table = pd.DataFrame(columns)
    for name in table.columns.drop("order_id")[rng.random(len(columns) - 1) < 0.5]:
        table[name] = table[name].mask(rng.random(n) < 0.1)
    return table


def flat_records(table, *kept):
    """For a format that holds only numbers, text and the types `kept`."""

    def cell(value):
        if isinstance(value, list | dict) and not isinstance(value, kept):
            return json.dumps(value)
        return value if isinstance(value, (int | float | str | None, *kept)) else str(value)

    return [{name: cell(value) for name, value in row.items()} for row in table.to_pylist()]


def write_routes(frame, folder):
    table = pa.Table.from_pandas(frame, preserve_index=False)
    frame.to_csv(folder / "t.csv", index=False)
    frame.to_parquet(folder / "t.parquet")
    records = flat_records(table, list, dict)
    (folder / "t.jsonl").write_text("\n".join(map(json.dumps, records)))
    # A workbook has no zones, and rounds integers of more than 15 digits.
    texts = {name: frame[name].astype("string") for name in ("instant", "account")}
    sheet = pa.Table.from_pandas(frame.assign(**texts), preserve_index=False)
    cells = pd.DataFrame(flat_records(sheet, dt.date, dt.time), dtype=object)
    cells.to_excel(folder / "t.xlsx", index=False)
    with closing(sqlite3.connect(folder / "t.db")) as database, database:
        database.execute(f"CREATE TABLE t ({', '.join(frame)})")
        database.executemany(f"INSERT INTO t VALUES (:{', :'.join(frame)})", flat_records(table))
    with duckdb.connect(folder / "t.duckdb") as database:
        database.from_arrow(table).create("t")
    return {
        "pandas": frame,
        "arrow": table,
        "polars": pl.from_arrow(table),
        **{suffix: folder / f"t.{suffix}" for suffix in ("csv", "parquet", "jsonl", "xlsx")},
        "sqlite": Query("SELECT * FROM t", f"sqlite:///{folder}/t.db"),
        "duckdb": Query("SELECT * FROM t", f"duckdb:///{folder}/t.duckdb"),
    }


@pytest.mark.parametrize("seed", [0])
def test_any_route_as_the_reference_is_quiet_with_any_as_the_batch(typed, tmp_path, seed):
    frame = make_table(seed)
    routes = write_routes(frame, tmp_path)
    kinds = {name: kind for kind, names in TESTED.items() for name in names.split()}
    inferred = typed(frame).kinds
    assert kinds.items() <= inferred.items()
    for old, reference in routes.items():
        monitor = Monitor("m", n_permutations=19, alpha=0.1, degrees=1)
        monitor.set_reference(reference)
        # A fault in the batch gives the witness something to point at.
        witness = monitor.check(frame.assign(price=frame["price"] * 1.5)).degrees[1].witness
        dear = (frame["price"] > frame["price"].median()).to_numpy(dtype=bool, na_value=False)
        ruled = Monitor("r", n_permutations=1, rules={"price": {"max": frame["price"].median()}})
        ruled.set_reference(reference)
        broken = ruled.check(frame)
        witness = replace(witness, offset=-100.0)  # so that every cell of every row counts
        scores = witness.score(frame)
        assert scores.std() > 0
        for new, batch in routes.items():
            report = monitor.check(batch)
            found = report.alarm, report.schema_changes, {column.name for column in report.columns}
            assert found == (False, [], set(inferred)), (old, new)
            assert report.p_value > 0.9, (old, new)
            assert witness.score(batch) == pytest.approx(scores, abs=1e-6), (old, new)
            assert broken.locate(batch).tolist() == dear.tolist(), (old, new)
