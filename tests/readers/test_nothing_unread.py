"""Every row of a file is read as it was written, or a note names what was not."""

import csv
import datetime as dt
import gzip
import zipfile
from functools import partial

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from openpyxl.chart import BarChart, Reference

from rks_monitor import InputError, Monitor
from rks_monitor.readers import decoding
from rks_monitor.readers.opening import open_table
from rks_monitor.settings import ComparisonSettings

ROWS = [["city", "price"], *([city, 1.5 + n] for n, city in enumerate(["Oslo", "New York"] * 4))]
CELLS = {"city": ["Oslo", "New York"] * 4, "price": [1.5 + n for n in range(8)]}


def read(table):
    source = open_table(table, ComparisonSettings(), label="the table")
    return source.frame(), " ".join(source.notes)


def workbook(path, rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(path)
    return book


def test_files_with_no_suffix_are_read_beside_those_with_one(tmp_path):
    names = ["000000_0", "000001_0", "part-2.parquet", "part-3.snappy"]
    for at, name in enumerate(names):
        pd.DataFrame({"n": range(500 * at, 500 * at + 500)}).to_parquet(tmp_path / name)
    (tmp_path / "part-4").write_text("n\n2000\n")
    (tmp_path / "_SUCCESS").touch()
    frame, notes = read(tmp_path)
    assert (frame.n.tolist(), notes) == (list(range(2001)), "")


def test_every_file_that_is_skipped_is_named(write, tmp_path):
    write("a,b\n1,2\n", "data.csv")
    skipped = {"README": "Some words.", "data.txt": "a,b\n1,2\n", "data.csv.bak": "a,b\n1,2\n"}
    skipped |= {"_old/data.csv": "a,b\n1,2\n", "empty.csv": "", "meta.json": '{"rows": 1}'}
    for name, content in skipped.items():
        write(content, name)
    frame, notes = read(tmp_path)
    assert len(frame) == 1
    assert [name for name in skipped if repr(name) not in notes] == []


def test_a_damaged_part_is_not_skipped(write, tmp_path):
    write("a,b\n1,2\n", "data.csv")
    write("PAR1 cut short", "000000_0")
    with pytest.raises(InputError, match="000000_0, which may be damaged"):
        read(tmp_path)


def test_what_is_skipped_in_an_archive_or_a_file_is_named(write, tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("a.csv", "a,b\n1,2\na,b\n" + "3,4\n" * 9)
        archive.writestr("more.txt", "a,b\n5,6\n")
    notes = read(tmp_path / "a.zip")[1]
    assert "skipped 'more.txt'" in notes
    assert "repeat the header" in notes
    assert "Skipped column 3" in read(write("a,b,\n" + "1,2,\n" * 300 + "1,2,3\n"))[1]


@pytest.mark.parametrize("separator", [",", "\t"])
@pytest.mark.parametrize("n_plain", [0, 30_000])
def test_quotes_after_backslashes_are_quotes(separator, n_plain, write, monkeypatch):
    monkeypatch.setattr(decoding, "BLOCK_BYTES", 40_000 if n_plain else 16)
    texts = ['say "hi", then go', '5"', '"', 'C:\\dir\\, "x"\\', 'two\nlines "', '{"a":"b"}']
    cells = ["plain words"] * n_plain + [
        '"' + text.replace("\\", "\\\\").replace('"', '\\"') + '"' for text in texts
    ]
    lines = [f"{cell}{separator}{n}\n" for n, cell in enumerate(cells)]
    frame, _ = read(write("".join([f"text{separator}n\n", *lines])))
    assert frame.text.tolist()[n_plain:] == texts
    assert frame.n.tolist() == list(range(len(cells)))


def test_a_backslash_before_a_closing_quote_stays_a_backslash(tmp_path):
    frame = pd.DataFrame({"path": ["C:\\dir\\", 'a\\"b', "\\\\host\\"], "to": ["D:\\", "x", "y"]})
    frame.to_csv(tmp_path / "a.csv", index=False, quoting=csv.QUOTE_ALL)
    assert read(tmp_path / "a.csv")[0].to_dict("list") == frame.to_dict("list")


@pytest.mark.parametrize("state", ["hidden", "veryHidden"])
def test_hidden_sheets_and_charts_are_passed_over_with_a_note(state, typed, tmp_path):
    book = workbook(path := tmp_path / "a.xlsx", ROWS)
    chart = BarChart()
    chart.add_data(Reference(book.active, 2, 1, 2, 9))
    book.create_chartsheet("chart", 0).add_chart(chart)
    lookup = book.create_sheet("lookup", 0)
    for n in range(500):
        lookup.append([n, n, n])
    lookup.sheet_state = state
    book.active = 2
    book.save(path)
    assert typed(path).cells == CELLS
    assert "not 'lookup', 'chart'" in typed(path).notes


@pytest.mark.parametrize("suffix", ["xlsx", "csv"])
@pytest.mark.parametrize(
    "footer",
    [
        [["Source: the city's office"]],
        [[], ["Source:", "the city's office"]],
        [[None, "Prices from the city's office"]],
        [["Total", 40], [], ["Ask the city's office"], ["(a) Provisional"], [], ["2024"]],
    ],
)
def test_remarks_under_a_table_are_skipped_with_a_note(footer, suffix, typed, tmp_path):
    path = tmp_path / f"a.{suffix}"
    if suffix == "csv":
        pd.DataFrame([[*row, None, None][:2] for row in ROWS + footer]).to_csv(
            path, index=False, header=False
        )
    else:
        workbook(path, ROWS + footer)
    assert typed(path).cells == CELLS
    assert "city's office" in typed(path).notes


def test_a_last_row_with_one_cell_is_data(typed, tmp_path):
    workbook(tmp_path / "a.xlsx", [*ROWS, ["Rio de Janeiro"]])
    assert typed(tmp_path / "a.xlsx").cells["city"][-1] == "Rio de Janeiro"


def test_int96_reaches_the_year_9999_and_is_utc_if_spark_wrote_it(tmp_path):
    moments = [dt.datetime(9999, 12, 31), dt.datetime(1, 1, 1), dt.datetime(2024, 1, 31, 18)]
    for metadata, zone in ((None, None), ({"org.apache.spark.version": "4.0.0"}, dt.UTC)):
        table = pa.table({"t": moments}, metadata=metadata)
        pq.write_table(table, tmp_path / "a.pq", use_deprecated_int96_timestamps=True)
        found = read(tmp_path / "a.pq")[0].t.tolist()
        assert found == [moment.replace(tzinfo=zone) for moment in moments]


@pytest.mark.parametrize("settings", [{}, {"exclude": ["day", "at"]}, {"columns": ["day", "at"]}])
def test_infinite_dates_are_the_ends_of_the_calendar(settings, tmp_path):
    day = pa.array([2**31 - 1, 1 - 2**31, 19_000, None] * 10, pa.date32())
    at = pa.array([2**63 - 1, 1 - 2**63, 0, None] * 10, pa.timestamp("us", "Asia/Tokyo"))
    days = pa.ListArray.from_arrays(range(41), day)
    path = tmp_path / "a.parquet"
    pq.write_table(pa.table({"day": day, "at": at, "days": days, "x": np.arange(40) / 7}), path)
    assert read(path)[0].day[:3].tolist() == [
        dt.date(9999, 12, 31),
        dt.date(1, 1, 2),
        dt.date(2022, 1, 8),
    ]
    monitor = Monitor("m", **settings)
    monitor.set_reference(path)
    assert not monitor.check(path).alarm


def test_an_arrow_stream_is_read(orders, typed, tmp_path):
    table = pa.table(orders)
    with pa.ipc.new_stream(path := tmp_path / "a.arrow", table.schema) as writer:
        writer.write_table(table, max_chunksize=7)
    assert typed(path).cells == typed(orders).cells
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(InputError, match="damaged"):
        typed(path)


def test_a_page_that_fails_its_checksum_is_damage(tmp_path):
    path, table = tmp_path / "a.parquet", pa.table({"x": np.arange(1000) / 7})
    pq.write_table(table, path, compression=None, use_dictionary=False, write_page_checksum=True)
    content = bytearray(path.read_bytes())
    content[2000] ^= 1
    path.write_bytes(content)
    with pytest.raises(InputError, match=r"damaged.*checksum"):
        read(path)


def test_a_key_that_is_an_object_in_some_records_keeps_its_other_values(typed, write):
    found = typed(write('{"a": {"b": 1.5}}\n{"a": "none given"}\n', "a.jsonl"))
    assert found.cells == {"a.b": [1.5, None], "a": [None, "none given"]}


@pytest.mark.parametrize("content", ['null\n{"a": 1}\n', '{"a": 1}\nnull\n', ' null"a": 1}'])
def test_a_record_that_is_null_is_refused_and_does_not_crash_the_process(content, write):
    with pytest.raises(InputError, match=r"a\.jsonl"):
        read(write(content, "a.jsonl"))


def test_a_list_in_json_may_start_with_null(typed, write):
    found = typed(write('{"v": [null, 1.5]}\n{"v": [2.5, 3.5]}\n', "a.jsonl"))
    assert repr(found.cells) == "{'v': [[nan, 1.5], [2.5, 3.5]]}"


def test_half_a_surrogate_pair_in_a_key_is_replaced(typed, write):
    assert typed(write('{"a\\ud800": 1.5}\n' * 2, "a.jsonl")).cells == {"a?": [1.5, 1.5]}


def test_a_row_with_one_unit_is_skipped_with_a_note(write):
    frame, notes = read(write("city,n,price\n,,$\n" + "Oslo,1,2.5\n" * 5))
    assert (frame.price.tolist(), "taking it for units" in notes) == ([2.5] * 5, True)


def test_the_year_9999_may_stand_beside_a_file_of_nanoseconds(tmp_path):
    moments = {"us": dt.datetime(9999, 12, 31), "ns": dt.datetime(2024, 1, 31)}
    for unit, moment in moments.items():
        column = pa.array([moment], pa.timestamp(unit))
        pq.write_table(pa.table({"t": column}), tmp_path / f"{unit}.parquet")
    assert set(read(tmp_path)[0].t) == set(moments.values())


def test_a_link_to_a_folder_is_skipped_with_a_note(write, tmp_path):
    write("n\n1\n2\n", "june/a.csv")
    (tmp_path / "latest").symlink_to(tmp_path / "june")
    frame, notes = read(tmp_path)
    assert (frame.n.tolist(), "'latest'" in notes) == ([1, 2], True)


@pytest.mark.parametrize("footer", ["Source,ONS 2024", "Source: ONS,2024\nMade in June,"])
def test_a_remark_may_fill_two_cells(footer, write):
    frame, notes = read(write("n,kind\n" + "1,a\n2,b\n" * 5 + footer))
    assert (frame.n.tolist(), "below the table" in notes) == ([1, 2] * 5, True)


def test_a_last_row_of_the_category_note_is_data(write):
    frame, notes = read(write("kind,n\n" + "mail,1\ncall,2\n" * 5 + "note,3"))
    assert (len(frame), notes) == (11, "")


@pytest.mark.parametrize("pack", [bytes, gzip.compress, partial(pa.compress, codec="zstd")])
def test_arrow_streams_that_follow_one_another_are_all_read(pack, write):
    def stream(**columns):
        sink, table = pa.BufferOutputStream(), pa.table(columns)
        with pa.ipc.new_stream(sink, table.schema) as writer:
            writer.write_table(table)
        return sink.getvalue().to_pybytes()

    both = bytes(pack(stream(n=[1, 2]) + stream(n=[3])))
    assert read(write(both, "a.arrows"))[0].n.tolist() == [1, 2, 3]
    with pytest.raises(InputError, match="different columns"):
        read(write(bytes(pack(stream(n=[1]) + stream(m=[2]))), "a.arrows"))


def test_infinite_dates_are_read_wherever_they_stand(typed, write):
    days = pa.array([0, 2**31 - 1], pa.int32()).view(pa.date32())
    in_a_list = pa.FixedSizeListArray.from_arrays(days, 2)
    as_keys = pa.MapArray.from_arrays([0, 2], days, [1, 2])
    assert typed(pa.table({"l": in_a_list, "m": as_keys})).cells["l.length"] == [2]
    ends = pa.array([1 - 2**63, 2**63 - 1]).view(pa.timestamp("ns"))
    first, last = typed(pa.table({"t": ends}), columns="t").cells["t"]
    assert first < 0 < last
    text = write("until,n\n" + "2024-01-31,1\ninfinity,2\n" * 3)
    assert typed(text).schema.left_out == {"until": "a timestamp"}


def test_a_line_break_in_a_sheet_s_header_is_not_garbled(tmp_path):
    pd.DataFrame({"unit_x000D_\nprice": [1.5, 2.5]}).to_excel(tmp_path / "a.xlsx", index=False)
    assert read(tmp_path / "a.xlsx")[0].columns.tolist() == ["unit\r\nprice"]
