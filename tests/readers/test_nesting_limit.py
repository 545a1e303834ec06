"""Values nested past the limit are refused in every format, quickly and in little memory."""

import json
import subprocess
import sys

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from rks_monitor import InputError, limits

_UNDER_A_CAP = """
import resource, sys
resource.setrlimit(resource.RLIMIT_DATA, (2**31, 2**31))
import pandas as pd
from rks_monitor import InputError, rks_test
deep, circular = 1, []
for _ in range(30_000):
    deep = {"a": deep}
circular += [circular, circular]
frames = [pd.DataFrame({"c": pd.Series([cell, None], dtype=object)}) for cell in (deep, circular)]
for table in [*sys.argv[1:], *frames]:
    try:
        rks_test(table, table)
    except InputError as error:
        print(error)
"""


def nest(depth, wrap):
    value = 1.5
    for _ in range(depth):
        value = wrap(value)
    return value


def save(table, path):
    if path.suffix == ".parquet":
        pq.write_table(table, path, store_schema=False)
    else:
        open_ipc = pa.ipc.new_stream if path.suffix == ".arrows" else pa.ipc.new_file
        open_ipc(path, table.schema).close()
    return path


@pytest.mark.parametrize("wrap", [lambda value: [value], lambda value: {"a": value}])
@pytest.mark.parametrize(
    "route", ["pandas", "arrow", "parquet", "arrow file", "jsonl", "json", "csv"]
)
def test_the_limit_is_the_same_by_every_route(route, wrap, typed, write, tmp_path):
    def table(depth):
        records = [{"c": nest(depth, wrap), "x": 'a "[[" \\'}] * 2
        return {
            "pandas": lambda: pd.DataFrame(records),
            "arrow": lambda: pa.Table.from_pylist(records),
            "parquet": lambda: save(pa.Table.from_pylist(records), tmp_path / "a.parquet"),
            "arrow file": lambda: save(pa.Table.from_pylist(records), tmp_path / "a.arrow"),
            "jsonl": lambda: write("\n".join(map(json.dumps, records)), "a.jsonl"),
            "csv": lambda: write(pd.DataFrame(records).to_csv(index=False)),
            "json": lambda: write(json.dumps(records), "a.json"),
        }[route]()

    assert any(name.startswith("c") for name in typed(table(limits.MAX_NESTING)).kinds)
    with pytest.raises(InputError, match=f"nested more than {limits.MAX_NESTING} deep"):
        typed(table(limits.MAX_NESTING + 1))


def test_very_deep_values_are_refused_under_a_cap_of_2_gb(write, tmp_path):
    objects, lists = '{"a":' * 30_000 + "1" + "}" * 30_000, "[" * 90_000 + "[1], 1" + "]" * 90_000
    array = pa.array([1])
    for _ in range(500):
        array = pa.StructArray.from_arrays([array], ["a"])
    paths = [
        write(objects, "objects.jsonl"),
        write(f'{{"a": 1}}\n{{"a": {lists}}}', "lists.jsonl"),
        write(objects.replace(":", ":\n"), "lines.jsonl"),
        write(f"[{objects}]", "a.json"),
        write(f'c,x\n"{lists}",1\n"{lists}",2\n', "a.csv"),
        *(
            save(pa.table({"c": array}), tmp_path / f"a.{end}")
            for end in ("parquet", "arrow", "arrows")
        ),
    ]
    printed = subprocess.check_output([sys.executable, "-c", _UNDER_A_CAP, *paths], text=True)
    assert ["nested" in line for line in printed.splitlines()] == [True] * (len(paths) + 2), printed
