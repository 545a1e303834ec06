"""Finding the table in the first rows of a file: titles, the header, and the data below."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from rks_monitor.errors import InputError
from rks_monitor.tables.cells import MISSING, NUMBER_MISSING, trim
from rks_monitor.tables.names import MARK

Row = Sequence[str]

HEAD_ROWS = 200
_MOST_TITLE_ROWS = 50
# Roughly a number, a date, a boolean or a list of numbers: nothing that a column is called.
_VALUE = re.compile(
    r"[-+\u2212(\[$€£¥\s]*[.,]?\d(?:[-+\d\s.,:/'%$€£)\]]|[eET][-+]?\d)*Z?"
    r"|(?i:true|false|-?inf(?:inity)?|\d\d?[ -][a-z]{3,9}[ -]\d{2,4})"
)


@dataclass(frozen=True)
class Header:
    """Where the data starts, and which of a row's `width` cells is which column."""

    start: int
    width: int
    columns: tuple[tuple[int, str], ...]
    has_header: bool
    notes: tuple[str, ...]

    @property
    def unused(self) -> list[int]:
        """The positions that had neither a name nor a value in the first rows."""
        return sorted(set(range(self.width)).difference(at for at, _ in self.columns))


def find_layout(rows: Sequence[Row], header: bool | None, label: str) -> Header:
    """Read the layout from a file's first rows."""
    rows = [[trim(cell) for cell in row] for row in rows]
    filled = [at for at, row in enumerate(rows) if any(row)]
    if not filled:
        raise InputError(f"No table starts in the first {HEAD_ROWS} rows of {label}.")
    body = [rows[at] for at in filled[len(filled) // 2 :]]
    width = Counter(map(len, body)).most_common(1)[0][0]
    valued = [at for at in range(width) if _holds_values(_column(body, at))]
    n_used = sum(any(_column(body, at)) for at in range(width))
    full = [
        at
        for at in filled[:_MOST_TITLE_ROWS]
        if _is_full(rows[at], n_used, valued) and not _is_remark(rows[at], width)
    ] or filled[:1]
    top = None if header is False else _find_header(rows, full, valued)
    notes = []
    if top is None and header is None:
        notes.append(
            f"{label} seems to have no header, so its columns are called '0', '1' and so on. "
            "If its first row does name them, set `header` to true."
        )
    top = full[0] if top is None and header else top
    first = start = full[0] if top is None else top
    if n_above := sum(at < first for at in filled):
        notes.append(f"Skipped {count(n_above, 'line')} above the table in {label}.")
    if top is not None:
        start = top + 1
        if start < len(rows) - 2 and _is_units(rows[start], rows[start + 1 :], valued):
            notes.append(f"Skipped the row below the header of {label}, taking it for units.")
            start += 1
    data = rows[start:]
    names = None if top is None else list(rows[top])
    if names and _begins_with_a_mark(names, data):
        names = names[1:]
    width = max(width, len(names or rows[start]))
    columns = _numbered(data, width) if names is None else _named(names, data, width)
    return Header(start, width, columns, top is not None, tuple(notes))


def count(n: int, noun: str) -> str:
    return f"{n:,} {noun}{'' if n == 1 else 's'}"


def _column(rows: Sequence[Row], at: int) -> list[str]:
    return [row[at] for row in rows if at < len(row)]


def _holds_values(cells: Sequence[str]) -> bool:
    cells = [cell for cell in cells if cell not in NUMBER_MISSING][-20:]
    return bool(cells) and sum(bool(_VALUE.fullmatch(cell)) for cell in cells) >= 0.8 * len(cells)


def _tally(row: Row, valued: Sequence[int]) -> tuple[int, int]:
    """How many words and how many values a row has in the columns that hold values."""
    cells = [row[at] for at in valued if at < len(row) and row[at] not in NUMBER_MISSING]
    n_values = sum(bool(_VALUE.fullmatch(cell)) for cell in cells)
    return len(cells) - n_values, n_values


def _is_full(row: Row, n_used: int, valued: Sequence[int]) -> bool:
    """Whether a row is the table's, unlike a title, which fills a cell or two."""
    n_filled = sum(map(bool, row))
    if n_filled > n_used / 2 or (n_filled == n_used - 1 and not row[0]):
        return True
    n_words, n_values = _tally(row, valued)
    return len(row) >= n_used and n_values > 0 and n_words == 0


def _is_remark(row: Row, width: int) -> bool:
    return row[0].startswith("```") or (row[0].startswith("# ") and len(row) != width)


def _find_header(rows: Sequence[Row], full: Sequence[int], valued: Sequence[int]) -> int | None:
    first = rows[full[0]]
    if _counts_up(first, [rows[at] for at in full[1:]]):
        return full[0]
    if not valued:
        return None if _recurs(first, rows[full[0] + 1 :]) > 0.5 else full[0]
    worded: list[int] = []
    data_began = False
    # Words below all the data are a footer.
    last = max((at for at in full if _tally(rows[at], valued)[0] == 0), default=full[-1])
    for at in (at for at in full if at <= last):
        n_words, n_values = _tally(rows[at], valued)
        if n_words == 0:
            data_began = True
        elif at == full[0] or (n_values == 0 and not (data_began and any(rows[at - 1]))):
            # Details of an export can look like data, but an empty row then sets them apart.
            worded = [at] if not any(rows[at - 1]) and at < 12 else [*worded, at]
    # A comment in prose may happen to hold as many commas as the header.
    worded = [at for at in worded if not re.match(r"#+ \S+ \S+ ", rows[at][0])] or worded
    # Of group names, column names and units, the column names differ the most.
    best = max(worded, key=lambda at: len(set(rows[at]) - {""}), default=None)
    if best is None and len(valued) < len(first) and len(rows) == 1:
        return full[0]
    return best


def _counts_up(row: Row, below: Sequence[Row]) -> bool:
    """Whether a row is a header of positions or years, as a saved array or pivot table has."""
    numbers = [int(cell) for cell in row if cell.isascii() and cell.isdigit() and len(cell) < 5]
    n_values = sum(bool(_VALUE.fullmatch(cell)) for cell in row)
    if not numbers or len(numbers) < n_values or any(b != a + 1 for a, b in pairwise(numbers)):
        return False
    if numbers[0] != 0 and not (len(numbers) > 1 and 1900 < numbers[0] < 2100):
        return False
    return len(numbers) > 3 or _recurs(row, below) == 0


def _recurs(row: Row, below: Sequence[Row]) -> float:
    """The share of a row's cells that come again in their columns."""
    again = [cell in _column(below, at) for at, cell in enumerate(row) if cell]
    return sum(again) / max(len(again), 1)


def _is_units(row: Row, below: Sequence[Row], valued: Sequence[int]) -> bool:
    units = [row[at] for at in valued if at < len(row) and row[at] not in MISSING]
    is_lone_unit = len(units) == sum(map(bool, row)) == 1 and len(row) > 2 and len(units[0]) <= 8
    are_enough = len(units) >= 2 or (is_lone_unit and not re.search(r"\d", units[0]))
    return _tally(row, valued)[1] == 0 and are_enough and _recurs(row, below) == 0


def _begins_with_a_mark(names: Row, data: Sequence[Row]) -> bool:
    """Whether a header's first cell only makes it a comment, as in NumPy's "# a b c"."""
    if not re.fullmatch(MARK, names[0]) or not any(map(any, data)):
        return False
    if len(names[0]) > 1:
        return not any(_column(data, len(names) - 1))
    first = _column(data, 0)  # a column that is named # numbers the rows
    are_numbered = first == [str(number + (first[0] != "0")) for number in range(len(first))]
    return not are_numbered and all(len(row) < len(names) for row in data)


def _numbered(data: Sequence[Row], width: int) -> tuple[tuple[int, str], ...]:
    used = [at for at in range(width) if any(_column(data, at))]
    return tuple((at, str(at)) for at in range(used[-1] + 1))


def _named(names: list[str], data: Sequence[Row], width: int) -> tuple[tuple[int, str], ...]:
    if len(names) == width - 1 and any(_column(data, width - 1)):
        names = ["", *names]  # R writes no name above the row names
    names += [""] * (width - len(names))
    return tuple(
        (at, name or f"Unnamed: {at}")
        for at, name in enumerate(names)
        if name or any(_column(data, at))
    )
