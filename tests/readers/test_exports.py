"""Logs that name their columns in a comment, statements, and files that are no tables."""

import pickle
import sqlite3
from contextlib import closing

import duckdb
import numpy as np
import pandas as pd
import pytest

from rks_monitor import InputError

ROWS = [("GET", 200, 1.5), ("PUT", 404, 2.5), ("GET", 200, 0.5)] * 3
CELLS = {name: [row[at] for row in ROWS] for at, name in enumerate(("verb", "status", "took"))}


def lines(separator):
    return "".join(separator.join(map(str, row)) + "\n" for row in ROWS)


LOGS = {
    "zeek": "#separator \\x09\n#set_separator\t,\n#path\thttp\n#fields\tverb\tstatus\ttook\n"
    "#types\tstring\tcount\tinterval\n" + lines("\t") + "#close\t2024-01-01-10-00-00\n",
    "bare": "#fields\tverb\tstatus\ttook\n" + lines("\t"),
    "iis": "#Software: IIS 10.0\n#Fields: verb status took\n" + lines(" "),
    "cloudfront": "#Version: 1.0\n#Fields: verb status took\n" + lines("\t"),
    "commas": "#fields,verb,status,took\n" + lines(","),
    "colon": "# columns: verb, status, took\n" + lines(","),
    "numpy": "# verb status took\n" + lines(" "),
    "plumed": "#! FIELDS verb status took\n#! SET bins 9\n" + lines(" "),
    "slashes": "// verb status took\n" + lines(" "),
    "prose": "# made by Ann, Bo, Cy\n# on Monday\nverb,status,took\n" + lines(","),
    "psql": " verb | status | took\n------+--------+-----\n" + lines(" | ") + "(9 rows)\n",
    "tab after the mark": "#\tverb\tstatus\ttook\n" + lines("\t"),
}


@pytest.mark.parametrize("log", LOGS)
def test_a_header_in_a_comment_gives_the_names(typed, write, log):
    assert typed(write(LOGS[log], "http.log")).cells == CELLS


def test_joined_logs_are_one_table_unless_their_columns_differ(typed, write):
    assert typed(write(LOGS["zeek"] * 2)).cells["took"] == CELLS["took"] * 2
    with pytest.raises(InputError, match="names other columns"):
        typed(write(LOGS["iis"] + LOGS["iis"].replace("verb status", "status verb")))


@pytest.mark.parametrize("name", ["#", "#fields"])
def test_a_column_may_be_named_like_a_comment(typed, write, name):
    table = typed(write(f"{name},x,y\n1,a,5\n2,b,6\n"), columns=[name, "y"])
    assert table.cells == {name: [1, 2], "y": [5, 6]}


STATEMENT = "Date,Description,Amount,Balance\n" + "".join(
    f"2024-01-{day:02},{'Rent' if day % 2 else 'Corner shop'},-{day}.50,{900 - day}.25\n"
    for day in range(1, 13)
)
AMOUNTS = [-day - 0.5 for day in range(1, 13)]


@pytest.mark.parametrize(
    "footer",
    [
        ",Opening balance,,900.00\n,Closing balance,,888.25\n",
        "Opening balance,900.00\nClosing balance,888.25\n",
        '\nBalance as of 01/12/2024,,,"1,888.25"\nAvailable funds total,,,888.25\n',
        "2024-01-01,Opening Balance,0.00,900.00\n2024-01-12,Closing Balance,0.00,888.25\n",
        "Anfangssaldo,,900.00,EUR\nEndsaldo,,888.25,EUR\n",
        ",Total debits,-84.00,\n,Total credits,0.00,\n\nSource: the bank\n",
        "Total,,-84.00,\nAverage,,-7.00,\n",
        "Closing balance,,,888.25\nOverdraft limit,,,500.00\n",
        "2024-01-12,Ending balance on 01/12,,888.25\n2024-01-12,Funds (with overdraft),,988.25\n",
        ",Money in,0.00,\n,Money out,-84.00,\n,Closing balance,,888.25\n",
        "2024-01-01,OPENING BAL,,900.00\n2024-01-12,CLOSING BAL,,888.25\n",
        "\nSummary\nOpening balance,Debits,Credits,Closing balance\n900,84,0,816\n",
        "Printed on 12 January\n,Closing balance,,888.25\n",
    ],
)
def test_balances_and_totals_below_a_statement_are_skipped_with_a_note(typed, write, footer):
    table = typed(write(STATEMENT + footer))
    assert table.cells["Amount"] == AMOUNTS
    assert footer.strip(",\n").split(",")[0].split("\n")[0] in table.notes
    assert "stop short" not in table.notes


def test_the_balance_that_a_statement_starts_from_is_skipped_with_a_note(typed, write):
    table = typed(write(STATEMENT.replace("\n", "\n2024-01-01,Opening balance,,900.00\n", 1)))
    assert (table.cells["Amount"], "Opening balance 900.00" in table.notes) == (AMOUNTS, True)


@pytest.mark.parametrize("layout", ["{} min", "max {}", "avg {} s"])
def test_last_rows_are_data_if_the_others_have_their_word_too(typed, write, layout):
    rows = "".join(f"{layout.format(number)},{number % 7}.5\n" for number in range(60))
    assert len(typed(write("limit,x\n" + rows)).cells["x"]) == 60


def test_balances_below_a_sheet_are_skipped(typed, write, tmp_path):
    frame = pd.read_csv(write(STATEMENT + ",Old balance,,900\n,Balance today,,888.25\n"))
    frame.to_excel(tmp_path / "statement.xlsx", index=False)
    assert typed(tmp_path / "statement.xlsx").cells["Amount"] == AMOUNTS


@pytest.mark.parametrize(
    "row", ["2024-01-13,Balance transfer,-9.00,1.00", "2024-01-13,Total Energies,-9.00,"]
)
def test_a_last_payment_that_speaks_of_a_balance_is_data(typed, write, row):
    assert typed(write(STATEMENT + row)).cells["Amount"] == [*AMOUNTS, -9]


def make_sqlite(path):
    with closing(sqlite3.connect(path)) as database:
        database.execute('CREATE TABLE orders ("a" TEXT)')


def make_array(path):
    with path.open("wb") as file:
        np.save(file, np.ones((9, 2)))


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (make_sqlite, r"an SQLite database.*--sql .* --connection sqlite:///\S+warehouse.db"),
        (lambda path: duckdb.connect(path).close(), "a DuckDB database.*duckdb:///"),
        (lambda path: path.write_text("--\n-- PostgreSQL database dump\n--\n"), "a dump"),
        (lambda path: path.write_bytes(pickle.dumps({"a": [1, 2]})), "a pickle"),
        (make_array, "NumPy"),
    ],
)
def test_a_database_or_another_binary_file_is_named_as_such(typed, tmp_path, make, words):
    make(tmp_path / "warehouse.db")
    with pytest.raises(InputError, match=words):
        typed(tmp_path / "warehouse.db")


def test_a_database_url_in_place_of_a_table_says_how_to_query_it(typed):
    with pytest.raises(InputError, match="--sql") as caught:
        typed("postgresql://ann:hunter2@127.0.0.1/shop")
    assert "hunter2" not in str(caught.value)
