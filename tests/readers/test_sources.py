"""Every type of table, format and location gives the same cells."""

import functools
import http.server
import os
import subprocess
import sys
import threading

import fsspec
import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.sparse
import torch

from rks_monitor import InputError, limits
from rks_monitor.readers import columnar, decoding
from rks_monitor.readers.opening import open_table
from rks_monitor.settings import ComparisonSettings, MonitorSettings

IN_MEMORY = {
    "polars": pl.from_pandas,
    "lazy polars": lambda f: pl.from_pandas(f).lazy(),
    "arrow": pa.Table.from_pandas,
    "arrow with an index": lambda f: pa.Table.from_pandas(f.set_axis(f.ratio.to_numpy())),
    "record batch": pa.RecordBatch.from_pandas,
    "nullable dtypes": lambda f: f.convert_dtypes(),
    "arrow dtypes": lambda f: f.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda f: f.astype(object),
    "text": lambda f: f.astype(str),
    "categories": lambda f: f.astype({"city": "category", "gift": "category", "day": "category"}),
    "dict of columns": lambda f: f.to_dict("list"),
    "list of records": lambda f: f.to_dict("records"),
    "structured array": lambda f: f.to_records(index=False),
}
FILES = {
    "a.parquet": lambda f, path: f.to_parquet(path),
    "parquet with no extension": lambda f, path: f.to_parquet(path),
    "a.feather": lambda f, path: f.to_feather(path),
    "a.jsonl": lambda f, path: pl.from_pandas(f).write_ndjson(path),
    "a.json": lambda f, path: pl.from_pandas(f).write_json(path),
    "a.tsv.gz": lambda f, path: f.to_csv(path, sep="\t", index=False),
    "a.xlsx": lambda f, path: f.to_excel(path, index=False, startrow=2, startcol=1),
    "copy [2]/é 卷.CSV": lambda f, path: f.to_csv(path, index=False),
}


@pytest.mark.parametrize("how", IN_MEMORY)
def test_every_table_type_gives_the_same_cells(how, orders, typed):
    other, expected = IN_MEMORY[how](orders), typed(orders)
    assert typed(orders, other).cells == expected.cells
    assert typed(other, orders).cells == expected.cells


@pytest.mark.parametrize("name", FILES)
def test_every_format_gives_the_same_cells(name, orders, typed, write):
    orders["ratio"] = orders.ratio.round(12)  # a workbook holds fewer digits than a float
    path = write("", name)
    FILES[name](orders, path)
    assert typed(orders, path).cells == typed(str(path), orders).cells == typed(orders).cells


@pytest.mark.parametrize(
    "convert",
    [
        np.asarray,
        np.ndarray.tolist,
        np.asfortranarray,
        lambda x: x.astype(">f8"),
        lambda x: x.astype(np.float16),
        scipy.sparse.csr_array,
        lambda x: torch.tensor(x, requires_grad=True),
        lambda x: torch.tensor(x).bfloat16(),
        lambda x: torch.tensor(x).to_sparse(),
    ],
)
def test_arrays_have_their_positions_for_names(convert, typed):
    array = np.array([[0.5, 0], [2, -1.25], [0.5, 3]])
    assert typed(convert(array)).cells == {"0": [0.5, 2, 0.5], "1": [0, -1.25, 3]}


def test_a_masked_cell_is_missing(typed):
    assert typed(np.ma.array([1.5, 2.5], mask=[False, True])).cells == {"0": [1.5, None]}


def test_a_time_column_may_be_the_index(orders, tmp_path):
    orders.set_index("day").to_parquet(tmp_path / "a.parquet")
    for table in (orders.set_index("day"), tmp_path / "a.parquet"):
        frame = open_table(table, MonitorSettings(time_column="day"), label="").frame()
        assert frame.day.tolist() == orders.day.tolist()


def test_folders_patterns_and_partitions_are_one_table(orders, typed, tmp_path):
    orders = orders.sort_values(["depot", "items"], kind="stable")
    pq.write_to_dataset(pa.Table.from_pandas(orders), tmp_path, ["depot", "items"])
    for stray in ("_SUCCESS", ".part.parquet.crc", "README.txt"):
        (tmp_path / stray).write_text("not a table")
    for location in (tmp_path, f"{tmp_path}/*/*/*.parquet", f"{tmp_path}/depot=*"):
        assert typed(orders, location).cells == typed(orders).cells


def test_files_of_one_folder_may_differ_in_order_case_and_columns(typed, write, tmp_path):
    write("a,b\n1.5,x\n", "1.csv")
    write("c;B;A\n7;y;2,5\n", "2.csv")
    found = typed(tmp_path)
    assert found.cells == {"a": [1.5, 2.5], "b": ["x", "y"], "c": [None, 7]}
    assert "lack 'c'" in found.notes


def test_an_empty_part_does_not_spoil_a_folder(typed, write, tmp_path):
    write("", "part-0.csv")
    write("a,b\n1.5,x\n", "part-1.csv")
    assert typed(tmp_path).cells == {"a": [1.5], "b": ["x"]}


def test_an_fsspec_url_is_read(orders, typed):
    orders.to_parquet("memory://tables/orders/part.parquet")
    try:
        assert typed("memory://tables/orders").cells == typed(orders).cells
    finally:
        fsspec.filesystem("memory").rm("/tables", recursive=True)


def test_a_web_address_is_read_and_its_token_is_never_shown(orders, typed, tmp_path):
    orders.to_parquet(tmp_path / "a.parquet")
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        root = f"http://127.0.0.1:{server.server_port}"
        try:
            assert typed(f"{root}/a.parquet?token=hush").cells == typed(orders).cells
            with pytest.raises(InputError, match=r"b\.parquet") as caught:
                typed(f"{root}/b.parquet?token=hush")
        finally:
            server.shutdown()
    assert "hush" not in str(caught.value)


def test_a_pipe_is_read(typed, tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(target=pipe.write_text, args=["a,b\n1.5,x\n"], daemon=True).start()
    assert typed(pipe).cells == {"a": [1.5], "b": ["x"]}


def test_one_large_row_group_comes_in_pieces_sized_by_its_vectors(tmp_path, monkeypatch):
    monkeypatch.setattr(columnar, "PIECE_CELLS", 30_000)
    pd.DataFrame({"v": list(np.ones((2000, 100)))}).to_parquet(tmp_path / "a.parquet")
    pieces = open_table(tmp_path / "a.parquet", ComparisonSettings(), label="").frames()
    assert [len(piece) for piece in pieces] == [300] * 6 + [200]


def test_json_records_may_nest_mix_types_and_gain_keys(typed, write, monkeypatch):
    monkeypatch.setattr(decoding, "BLOCK_BYTES", 64)
    lines = ['{"a": 1.5, "user": null}'] * 5 + ['{"a": "2.5"}', '{"a": 3, "user": {"age": 40}}']
    found = typed(write("\n".join(lines), "a.jsonl"))
    assert found.cells == {"a": [1.5] * 5 + [2.5, 3], "user.age": [None] * 6 + [40]}


def test_a_workbook_s_cover_sheet_is_passed_over_with_a_note(typed, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    data = book.create_sheet("data")
    for row in [["a", "b"], *[[1.234, "2,5"], [950, "3"]] * 5]:
        data.append(row)
    book.save(tmp_path / "a.xlsx")
    found = typed(tmp_path / "a.xlsx")
    assert found.cells == {"a": [1.234, 950] * 5, "b": [2.5, 3] * 5}
    assert "Read sheet 'data'" in found.notes


@pytest.mark.parametrize(
    ("files", "location", "message"),
    [
        ({}, "nowhere.csv", "no file or folder .*nowhere.csv"),
        ({"d/notes.md": "x"}, "d", "No CSV"),
        ({}, "*.csv", "No CSV"),
        ({"a.parquet": "a,b\n"}, "a.parquet", "not a Parquet file"),
        ({"a.parquet": "PAR1 and no more"}, "a.parquet", "partly written"),
        ({"a.xlsx": "PK\x03\x04"}, "a.xlsx", "partly written"),
        ({"a.jsonl": '{"a": 1}\n{"a": \n'}, "a.jsonl", "Line 2 of"),
        ({"a.json": '{"a": {"0": 1, "1": 2}}'}, "a.json", "one JSON object for each row"),
        ({"d/1.csv": "a\n1\n", "d/2.csv": "b\n1\n"}, "d", "2.csv has no column in common"),
        ({"d/1.csv": "a\n1\n", "d/_delta_log/0.json": "{}"}, "d", "Delta table"),
    ],
)
def test_a_bad_location_is_refused_with_its_cause(files, location, message, typed, write, tmp_path):
    for name, content in files.items():
        write(content, name)
    with pytest.raises(InputError, match=message):
        typed(tmp_path / location)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (None, "of type NoneType"),
        (np.zeros((2, 3, 4)), "Reshape"),
        ({"a": [1], "b": [1, 2]}, "same length"),
        (pd.DataFrame([[1, 2]], columns=[1, "1"]), "named '1'"),
        (np.zeros((1, limits.MAX_COLUMNS + 1)), "the limit is"),
        ({"v": np.zeros((2, limits.MAX_FEATURES + 1))}, "the limit is"),
        ("nosuchscheme://a.csv", "nosuchscheme"),
    ],
    ids=range(7),
)
def test_what_is_no_table_is_refused(table, message, typed):
    with pytest.raises(InputError, match=message):
        typed(table)


def test_reading_and_typing_load_neither_torch_nor_scipy():
    modules = ("readers.opening", "tables.inference", "tables.conform", "readers.paths")
    code = "".join(f"import rks_monitor.{module}\n" for module in modules)
    code += "import sys; sys.exit('torch' in sys.modules or 'scipy' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
