"""CSV files as people save them."""

import bz2
import csv
import gzip
import io
import lzma
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from rks_monitor import InputError, limits
from rks_monitor.readers import decoding
from rks_monitor.readers.opening import open_table
from rks_monitor.settings import ComparisonSettings
from rks_monitor.tables import names
from rks_monitor.tables.conform import conform
from rks_monitor.tables.inference import infer_schema


def text(frame, **options):
    return frame.to_csv(**{"index": False, "lineterminator": "\n", **options})


def below_header(frame, line):
    header, rest = text(frame).split("\n", 1)
    return f"{header}\n{line}\n{rest}"


def priced(frame, spell, **options):
    return text(frame.assign(unit_price=frame.unit_price.map(spell, na_action="ignore")), **options)


def zipped(content):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("export/orders.csv", content)
        archive.writestr("export/readme.txt", "About these orders")
    return buffer.getvalue()


def european(price):
    return f"{price:,.2f}".translate(str.maketrans(",.", ".,"))


SAVED = {
    "plain": text,
    "byte-order mark": lambda f: text(f).encode("utf-8-sig"),
    "utf-16 with tabs": lambda f: text(f, sep="\t").encode("utf-16"),
    "utf-16 with no mark": lambda f: text(f).encode("utf-16-be"),
    "utf-32": lambda f: text(f).encode("utf-32"),
    "cp1252": lambda f: text(f).encode("cp1252"),
    "one stray byte": lambda f: text(f).encode().replace("ü".encode(), b"\xfc", 1),
    "split accents": lambda f: text(f).replace("ü", "u\u0308", 3),
    "windows line ends": lambda f: text(f, lineterminator="\r\n"),
    "old mac line ends": lambda f: text(f, lineterminator="\r"),
    "no last line end": lambda f: text(f).rstrip(),
    "bars": lambda f: text(f, sep="|"),
    "decimal commas": lambda f: text(f, sep=";", decimal=","),
    "quoted decimal commas": lambda f: text(f, decimal=","),
    "all quoted": lambda f: text(f, quoting=csv.QUOTE_ALL),
    "spaces before quotes": lambda f: text(f, sep="|", quoting=csv.QUOTE_ALL).replace("|", ", "),
    "padded cells": lambda f: text(f.assign(city=f.city + "  ", depot=" " + f.depot)),
    "thousands commas": lambda f: priced(f, "{:,.2f}".format),
    "thousands points": lambda f: priced(f, european, sep=";", decimal=","),
    "thousands spaces": lambda f: priced(f, lambda x: european(x).replace(".", "\xa0"), sep=";"),
    "accounting": lambda f: priced(f, lambda x: f"${x:,.2f}" if x > 0 else f"(${-x:,.2f})"),
    "typographic minus": lambda f: priced(f, lambda x: str(x).replace("-", "\u2212")),
    "integers with a point": lambda f: text(f.astype({"items": float})),
    "booleans in capitals": lambda f: text(f).replace("True", "TRUE").replace("False", "FALSE"),
    **{
        f"missing as {word}": lambda f, word=word: text(f, na_rep=word)
        for word in ("NA", "-", " ", "#N/A")
    },
    **{
        f"dates as {layout}": lambda f, layout=layout: text(f, date_format=layout)
        for layout in ("%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%d %b %Y", "%B %d, %Y", "%Y%m%d")
    },
    "dates as serials": lambda f: text(f.assign(day=45_311 + np.arange(len(f)))),
    "a title": lambda f: "Orders, first quarter\n\n" + text(f),
    "a padded title": lambda f: "Orders,,,,,,\n,,,,,,\n" + text(f),
    "export details": lambda f: "Exported,2024-04-01\nRows,60\n\n" + text(f),
    "a separator line": lambda f: "sep=;\n" + text(f, sep=";"),
    "group names": lambda f: "Where,When,Money,Money,Size,Size,Where\n" + text(f),
    "units": lambda f: below_header(f, ",,EUR,-,pieces,,"),
    "an empty row": lambda f: below_header(f, ",,,,,,"),
    "a line of spaces": lambda f: below_header(f, "   "),
    "empty rows and columns": lambda f: text(f).replace("\n", ",,\n") + ",,,,,,,,\n" * 40,
    "totals": lambda f: text(f) + "Total,,54000,,270,,\n",
    "a row count": lambda f: text(f) + "(60 rows)\n",
    "a code fence": lambda f: f"```csv\n{text(f)}```\n",
    "two files in one": lambda f: text(f[:30]) + text(f[30:]),
    "header in capitals": lambda f: text(f.rename(columns=lambda name: f" {name.upper()} ")),
    "header as words": lambda f: text(f.rename(columns={"unit_price": "Unit Price"})),
    "columns reversed": lambda f: text(f.iloc[:, ::-1]),
    "with its index": lambda f: text(f, index=True),
    "with row names as in R": lambda f: text(f, index=True, index_label=False),
    "gzip": lambda f: gzip.compress(text(f).encode()),
    "bzip2": lambda f: bz2.compress(text(f).encode()),
    "xz": lambda f: lzma.compress(text(f).encode()),
    "zstd": lambda f: pa.compress(text(f).encode(), "zstd", asbytes=True),
    "zip": lambda f: zipped(text(f)),
}


@pytest.mark.parametrize("how", SAVED)
def test_a_file_gives_exactly_the_cells_of_its_frame(how, orders, typed, write):
    path, expected = write(SAVED[how](orders)), typed(orders).cells
    assert typed(orders, path).cells == expected
    assert sorted(typed(path, orders).cells.values(), key=str) == sorted(expected.values(), key=str)


@pytest.mark.parametrize("how", SAVED)
def test_reading_in_small_pieces_changes_nothing(how, orders, typed, write, monkeypatch):
    monkeypatch.setattr(decoding, "BLOCK_BYTES", 700)
    assert typed(orders, write(SAVED[how](orders))).cells == typed(orders).cells


def test_a_large_file_comes_in_bounded_pieces(write, monkeypatch):
    monkeypatch.setattr(decoding, "BLOCK_BYTES", 1000)
    frame = pd.DataFrame({"note": ['one\n"two",\nthree', "x"] * 500, "n": range(1000)})
    pieces = list(open_table(write(text(frame)), ComparisonSettings(), label="").frames())
    assert max(map(len, pieces)) < 100
    assert pd.concat(pieces).to_dict("list") == frame.to_dict("list")


def test_a_decimal_comma_seen_early_holds_for_later_pieces(typed, write, monkeypatch):
    monkeypatch.setattr(decoding, "BLOCK_BYTES", 200)
    path = write("a;b\n" + "0,5;x\n" * 50 + "1.250;y\n" * 100)
    assert typed(path).cells["a"] == [0.5] * 50 + [1250] * 100


def test_a_file_with_no_header_is_matched_by_position(orders, typed, write):
    found = typed(orders, write("Orders\n" + text(orders, header=False)))
    assert found.cells == typed(orders).cells
    assert "`header`" in found.notes
    assert "by position" in found.notes


@pytest.mark.parametrize(
    ("content", "settings", "expected"),
    [
        ("0,1\n5.5,6\n7.5,9\n", {}, {"0": [5.5, 7.5], "1": [6, 9]}),
        (
            "land,2019,2020\na,5,6\nb,7,9\n",
            {},
            {"land": ["a", "b"], "2019": [5, 7], "2020": [6, 9]},
        ),
        ("a,x\na,y\nb,x\n", {}, {"0": ["a", "a", "b"], "1": ["x", "y", "x"]}),
        ("k,v\na,y\nb,x\n", {}, {"k": ["a", "b"], "v": ["y", "x"]}),
        ("k,v\na,y\n", {"header": False}, {"0": ["k", "a"], "1": ["v", "y"]}),
        ("10,20\n5,6\n", {"header": True}, {"10": [5], "20": [6]}),
        ("x\n1,5\n2\n2,25\n", {}, {"x": [1.5, 2, 2.25]}),
        ('x\n1.5\n""\n2\n""\n', {}, {"x": [1.5, None, 2, None]}),
        ("name\nNew York\nLos Angeles\n", {}, {"name": ["New York", "Los Angeles"]}),
        ("a  b\n1.5   2\n3.5 4\n", {}, {"a": [1.5, 3.5], "b": [2, 4]}),
        ("a:b\n1:x\n", {"separator": ":"}, {"a": [1], "b": ["x"]}),
        ("a\tb\n1\tx;y\n", {"separator": "tab"}, {"a": [1], "b": ["x;y"]}),
        ('size,n\n5" nail,1\nbolt,2\n', {}, {"size": ['5" nail', "bolt"], "n": [1, 2]}),
        ("a,b,c\n1,2\n3,4,5\n6,7,8\n", {}, {"a": [1, 3, 6], "b": [2, 4, 7], "c": [None, 5, 8]}),
        ("a,b\n,1\n2,\n,\n3,4\n", {}, {"a": [None, 2, None, 3], "b": [1, None, None, 4]}),
        ("a,b\n12%,1\n7.5%,1\n", {}, {"a": [0.12, 0.075], "b": [1, 1]}),
        (
            "a;b\n-200,0;x\n1,5;-200\n",
            {"missing_values": -200},
            {"a": [None, 1.5], "b": ["x", None]},
        ),
        ("a,b\n", {}, {"a": [], "b": []}),
        ("a\n", {}, {"a": []}),
    ],
)
def test_small_files_are_read_as_a_person_would(content, settings, expected, typed, write):
    assert typed(write(content), **settings).cells == expected


def test_a_run_of_empty_rows_among_the_data_is_kept_as_missing_values(orders, typed, write):
    path = write(below_header(orders, "\n".join([",,,,,,"] * 12)))
    assert typed(orders, path).cells["ratio"] == [None] * 12 + orders.ratio.tolist()


@pytest.mark.parametrize(
    ("encoding", "words"),
    [
        ("cp1252", ["Málaga", "Köln"]),
        ("cp1250", ["Wrocław", "Łódź"]),
        ("cp1251", ["Москва", "Казань"]),
        ("gb18030", ["北京", "上海"]),
        ("gb18030", ["北京", "南京"]),
        ("cp932", ["東京", "さっぽろ"]),
        ("cp949", ["서울", "부산"]),
        ("cp949", ["있음", "해당 사항 없음"]),
        ("big5", ["台北市", "高雄市"]),
    ],
)
def test_a_code_page_is_guessed_and_the_guess_is_stated(encoding, words, typed, write):
    found = typed(write(f"city,n\n{words[0]},1\n{words[1]},1\n".encode(encoding)))
    assert found.cells["city"] == words
    assert f"read as {encoding}, which gives {words[0]!r}" in found.notes
    assert "`encoding`" in found.notes


def test_the_encoding_setting_leaves_a_utf8_file_alone(typed, write):
    city = "Αθήνα"
    content = f"city,n\n{city},1\n"
    paths = write(content.encode("cp1253"), "old.csv"), write(content, "new.csv")
    for path in paths:
        assert typed(path, encoding="cp1253").cells["city"] == [city]


def test_a_number_with_two_readings_is_refused_until_decimal_decides(typed, write):
    path = write("a;b\n1.250;x\n950;y\n")
    with pytest.raises(InputError, match=r"'a' holds '1.250'.*`decimal`"):
        typed(path)
    assert typed(path, decimal=",").cells["a"] == [1250, 950]
    assert typed(path, decimal=".").cells["a"] == [1.25, 950]


def test_another_column_settles_the_decimal_mark(typed, write):
    assert typed(write("a;b\n1.250;0,5\n950;2\n")).cells["a"] == [1250, 950]


def test_thousands_in_a_comma_separated_file_are_read_with_a_note(typed, write):
    found = typed(write('a,b\n"1,250",x\n950,y\n'))
    assert found.cells["a"] == [1250, 950]
    assert "`decimal`" in found.notes


@pytest.mark.parametrize(
    ("content", "settings", "message"),
    [
        ("", {}, "is empty"),
        ("\n,,\n", {}, "is empty"),
        ("a,b,a\n1,2,3\n", {}, "named 'a'"),
        ("a,b\n1,2\n3,4,5\n6,7\n8,9\n", {}, "Line 3 .* has 3 cells"),
        ('a,b\n1,x\n2,"y\n3,z\n', {}, "quote that opens on line 3"),
        (gzip.compress(b"a,b\n1,2\n" * 99)[:-9], {}, "partly written"),
        (np.random.default_rng(0).bytes(5000), {}, "not a table"),
        ("<!DOCTYPE html>\n<p>Sign in</p>\n", {}, "web page"),
        (b"a\n\xff\n", {"encoding": "utf-8"}, "not valid utf-8"),
        ("a\n1\n", {"separator": "::"}, "`separator`"),
        (",".join(f"c{i}" for i in range(limits.MAX_COLUMNS + 1)), {}, "the limit is"),
        ("a,b\n1," + "x" * (limits.MAX_CELL_LENGTH + 1), {}, "'b' has a cell"),
    ],
    ids=range(12),
)
def test_a_bad_file_is_refused_with_its_cause(content, settings, message, typed, write):
    with pytest.raises(InputError, match=message):
        typed(write(content), **settings)


@pytest.mark.parametrize(
    "pack", [gzip.compress, bz2.compress, lzma.compress, lambda raw: pa.compress(raw, "zstd", True)]
)
@pytest.mark.parametrize(
    "damage", [lambda packed: packed[:-20], lambda packed: packed[:6] + b"\xff" * 99]
)
def test_a_damaged_archive_is_called_damaged(pack, damage, typed, write):
    packed = pack(b"a,b\n" + b"".join(b"%d,%d\n" % (i, i * i) for i in range(999)))
    with pytest.raises(InputError, match="damaged or only partly written"):
        typed(write(damage(packed)))


def test_an_endless_line_is_refused(typed, write, monkeypatch):
    monkeypatch.setattr(limits, "MAX_LINE_BYTES", 1000)
    with pytest.raises(InputError, match="line of over 1,000 bytes"):
        typed(write("a," * 1000))


def typed_batch(reference, batch):
    """Each table's column c, as a test of the two reads it."""
    settings = ComparisonSettings()
    frames = [open_table(table, settings, label="t").frame() for table in (reference, batch)]
    schema = infer_schema(frames[0], settings)
    return [conform(frame, schema, settings).table.columns["c"] for frame in frames]


@pytest.mark.parametrize(
    "categories",
    [
        ["5%", "10%", "20%", "free"],
        ["$5", "$1,000", "$20.50", "ask"],
        ["none", "1", "2", "3+"],
        ["-", "1,5", "2,5", "more"],
        ["0,125", "1,125", "2,5", "frei"],
    ],
)
@pytest.mark.parametrize("n_used", [3, 4])
def test_categories_that_look_like_numbers_are_the_same_in_a_file(tmp_path, categories, n_used):
    def labels(column):
        return [column.categories[code] if code >= 0 else None for code in column.values]

    frame = pd.DataFrame({"x": np.arange(80) % 7, "c": categories * 20})
    part = frame["c"].isin(categories[:n_used]).to_numpy()
    frame.to_csv(tmp_path / "whole.csv", index=False)
    frame[part].to_csv(tmp_path / "part.csv", index=False)
    for tables in ((frame, tmp_path / "part.csv"), (tmp_path / "whole.csv", frame[part])):
        old, new = typed_batch(*tables)
        assert labels(old.take(np.flatnonzero(part))) == labels(new)
        assert len(set(labels(old))) == 4


def test_decimal_commas_beside_a_word_are_read_once(tmp_path):
    cells = ["1,5", "unknown", *(f"5,{n}" for n in range(300, 400))]
    frame = pd.DataFrame({"x": np.arange(102) % 7, "c": cells})
    frame.to_csv(tmp_path / "t.csv", index=False, sep=";")
    old, new = typed_batch(frame, tmp_path / "t.csv")
    np.testing.assert_array_equal(old.values, new.values)


@pytest.mark.parametrize("ending", ["", "\n", "\n\n\n"])
@pytest.mark.parametrize("first", ["1.5", ' "1.5"'])
def test_blank_lines_in_a_file_of_one_column_are_missing_values(tmp_path, first, ending):
    (tmp_path / "t.csv").write_text(f"c\n{first}\n" + "\n2.5\n3.5\n" * 50 + "4.5" + ending)
    values = open_table(tmp_path / "t.csv", ComparisonSettings(), label="t").frame()["c"]
    assert (len(values), values.isna().sum()) == (152, 50)


def test_a_file_of_one_column_with_doubled_line_ends_has_no_missing_values(tmp_path):
    (tmp_path / "t.csv").write_bytes(b"c\r\r\n" + b"1.5\r\r\n2.5\r\r\n" * 50)
    values = open_table(tmp_path / "t.csv", ComparisonSettings(), label="t").frame()["c"]
    assert (len(values), values.isna().sum()) == (100, 0)


def test_numpys_mark_before_a_header_is_no_part_of_a_name(tmp_path):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 2)), columns=["c", "d"])
    np.savetxt(tmp_path / "t.csv", frame, delimiter=",", header="c,d")
    assert names.locate(["# Orders"], ["#_orders"]) == {"# Orders": "#_orders"}
    old, new = typed_batch(frame, tmp_path / "t.csv")
    np.testing.assert_array_equal(old.values, new.values)
