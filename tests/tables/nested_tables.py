"""Random nested tables, and every way to hand one over."""

import json

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

_LEAVES = [
    (pa.int64(), lambda rng: int(rng.integers(20, 60))),
    (pa.float64(), lambda rng: round(float(rng.normal()), 3)),
    (pa.bool_(), lambda rng: bool(rng.random() < 0.4)),
    (pa.string(), lambda rng: str(rng.choice(["red", "it's", 'a "b"', "é\\"]))),
]


def _shape(rng, depth):
    """An Arrow type, and a function that draws a value of it."""
    choice = rng.choice(["leaf", "struct", "list", "map"]) if depth else "leaf"
    if choice == "leaf":
        kind, draw = _LEAVES[rng.integers(len(_LEAVES))]
    elif choice == "struct":
        fields = {name: _shape(rng, depth - 1) for name in ("b", "a")}
        kind = pa.struct({name: inner for name, (inner, _) in fields.items()})

        def draw(rng):
            return {name: field(rng) for name, (_, field) in fields.items()}
    else:
        inner, item = _shape(rng, depth - 1)
        kind = pa.list_(inner) if choice == "list" else pa.map_(pa.string(), inner)

        def draw(rng):
            if choice == "list":
                return [item(rng) for _ in range(rng.integers(4))]
            return {key: item(rng) for key in ("k", "l") if rng.random() < 0.8}

    missing = rng.choice([0, 0.1])
    return kind, lambda rng: None if rng.random() < missing else draw(rng)


def random_pair(seed, n_rows=80):
    """The records of a reference and of a batch, and their Arrow schema."""
    rng = np.random.default_rng(seed)
    shapes = {name: _shape(rng, 3) for name in ("p", "q")} | {"x": _LEAVES[1]}
    tables = [
        [{name: draw(rng) for name, (_, draw) in shapes.items()} for _ in range(n_rows)]
        for _ in range(2)
    ]
    return tables, pa.schema({name: kind for name, (kind, _) in shapes.items()})


def routes(records, schema, folder):
    folder.mkdir()
    table = pa.Table.from_pylist(records, schema)
    pq.write_table(table, folder / "a.parquet")
    with pa.ipc.new_stream(folder / "a.arrows", schema) as writer:
        writer.write_table(table, max_chunksize=30)
    (folder / "a.jsonl").write_text("\n".join(map(json.dumps, records)))
    (folder / "a.json").write_text(json.dumps(records))
    pd.DataFrame(records).to_csv(folder / "a.csv", index=False)
    return {
        "arrow": table,
        "records": records,
        "pandas": pd.DataFrame(records),
        "pandas from arrow": table.to_pandas(),
        "pandas with arrow dtypes": table.to_pandas(types_mapper=pd.ArrowDtype),
        "polars": pl.from_arrow(table),
        **{path.name: path for path in sorted(folder.iterdir())},
    }
