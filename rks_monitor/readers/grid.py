"""From the text cells of a CSV file or a sheet to frames with numbers in them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from rks_monitor.errors import InputError, quoted
from rks_monitor.readers import footers
from rks_monitor.readers.headers import Header, Row, count
from rks_monitor.settings import ComparisonSettings
from rks_monitor.tables import cells, decimals, names, numbers
from rks_monitor.tables.arrow import TEXT, to_frame
from rks_monitor.tables.numbers import Mark

_SURVEYED_CELLS = 2000


def from_rows(
    rows: Sequence[Row], layout: Header, label: str, note: Callable[[str], None]
) -> pa.Table:
    """The layout's columns as text, from rows that may stop short."""
    for at in layout.unused:
        if any(at < len(row) and row[at].strip() for row in rows):
            note(unused_note(at, label))
    columns = [
        pa.array([row[at] or None if at < len(row) else None for row in rows], TEXT)
        for at, _ in layout.columns
    ]
    return pa.table(columns, names=[name for _, name in layout.columns])


def unused_note(at: int, label: str) -> str:
    return f"Skipped column {at + 1} of {label}, which has no name and is empty in the first rows."


class Grid:
    """Types pieces of text, keeping to what earlier pieces showed about each column."""

    def __init__(
        self,
        label: str,
        separator: str,
        settings: ComparisonSettings,
        note: Callable[[str], None],
    ) -> None:
        self._label = label
        self._separator = separator
        self._settings = settings
        self._note = note
        self._marks: dict[str, Mark] = {}
        self._text_columns: set[str] = set()
        self.n_below = 0  # rows of the footer

    def frames(self, pieces: Iterable[pa.Table]) -> Iterator[pd.DataFrame]:
        for piece in self._data_rows(pieces):
            as_written = (*self._settings.categorical, *self._settings.private)
            declared = names.locate(as_written, piece.column_names)
            self._text_columns.update(declared.values())
            texts = dict(zip(piece.column_names, piece.columns, strict=True))
            texts = {name: text.combine_chunks() for name, text in texts.items()}
            for name in texts.keys() - self._marks.keys() - self._text_columns:
                self._survey(name, texts[name])
            yield to_frame(pa.table({name: self._typed(name, texts[name]) for name in texts}))

    def _data_rows(self, pieces: Iterable[pa.Table]) -> Iterator[pa.Table]:
        """Drop the rows that are layout and not data. Those at the end wait for what follows."""
        stream = iter(pieces)
        held = next(stream)
        if balance := footers.opening_balance(held):
            self._note(f"Skipped {quoted([balance])} above the table in {self._label}.")
            held = held[1:]
        for piece in stream:
            if _last_filled(piece) >= footers.MOST_ROWS and (end := _last_filled(held) + 1):
                yield self._without_spacers(held[:end])
                held = held[end:]
            held = pa.concat_tables([held, piece])
        yield self._without_spacers(self._without_footer(held))

    def _without_footer(self, piece: pa.Table) -> pa.Table:
        if len(piece) == 0:
            return piece
        filled = piece[: _last_filled(piece) + 1]
        data, remarks = footers.without_footer(filled)
        self.n_below = len(remarks)
        if remarks:
            self._note(f"Skipped {quoted(remarks)} below the table in {self._label}.")
        may_be_data = len(data) == len(filled) and _may_be_all_missing(piece, _empty_rows(piece))
        return piece if may_be_data else data

    def _without_spacers(self, piece: pa.Table) -> pa.Table:
        """Drop repeats of the header, and a few empty rows that chance does not explain."""
        empty = _empty_rows(piece)
        if 0 < empty.sum() <= max(2, len(piece) / 200) and not _may_be_all_missing(piece, empty):
            self._note(f"Skipped {count(int(empty.sum()), 'empty row')} in {self._label}.")
            piece = piece.filter(pa.array(~empty))
        is_header = np.ones(len(piece), bool)
        for name, column in zip(piece.column_names, piece.columns, strict=True):
            is_header &= pc.equal(column, name).fill_null(False).to_numpy()
            if name.isdigit() or not is_header.any():
                return piece
        self._note(f"Skipped rows that repeat the header in {self._label}.")
        return piece.filter(pa.array(~is_header))

    def _survey(self, name: str, text: pa.Array) -> None:
        """Settle whether a column is text, or else its decimal mark, if these cells show it."""
        text = text[:: max(len(text) // _SURVEYED_CELLS, 1)]
        text = cells.cleaned(text, self._settings, cells.NUMBER_MISSING).drop_null()
        if len(text) == 0 or numbers.cast(text, pa.int64()) is not None:
            return
        point, comma = numbers.readings(text)
        if (point | comma).mean() < 0.5 or _may_be_versions(name, text):
            self._text_columns.add(name)
        elif point.sum() != comma.sum():
            self._marks[name] = "." if point.sum() > comma.sum() else ","

    def _typed(self, name: str, text: pa.Array) -> pa.Array:
        if name in self._text_columns:
            return cells.cleaned(text, self._settings, cells.SURE_MISSING)
        values = self._plain_numbers(name, text)
        if values is not None:
            return values
        bare = cells.cleaned(text, self._settings, cells.NUMBER_MISSING)
        if bare.null_count == len(bare):
            text = cells.cleaned(text, self._settings, cells.SURE_MISSING)
            return text.cast(pa.float64()) if text.null_count == len(text) else text
        values = self._plain_numbers(name, bare)
        if values is not None:
            return values
        bare = numbers.rewritten(bare, self._marks.get(name) or self._choose_mark(name, bare))
        values = _cast(bare, floats=True)
        if values is not None:
            return values
        # The words keep it text, which typing may read with decimal commas. So 5.329 is written
        # as 5.3290, where the point cannot be one between thousands.
        return pc.replace_substring_regex(bare, r"^(-?[1-9][0-9]{0,2}\.[0-9]{3})$", r"\10")

    def _plain_numbers(self, name: str, text: pa.Array) -> pa.Array | None:
        if text.null_count == len(text):
            return text.cast(pa.float64())
        return _cast(text, floats=self._marks.get(name) == ".")

    def _choose_mark(self, name: str, text: pa.Array) -> Mark:
        """For a column whose surveyed cells fit both marks."""
        if mark := numbers.shown_mark(text):
            return self._marks.setdefault(name, mark)
        point, comma = numbers.readings(text)
        either = text.filter(pa.array(point & comma & cells.matches(text, ".*[.,].*")))
        if len(either) == 0:
            return "."
        example = either[0].as_py()
        mark = self._settings.decimal or self._usual_mark(example, text)
        doubt = f"In {self._label}, column {name!r} holds {example!r}"
        if mark is None:
            raise InputError(
                f"{doubt}, which can be read two ways. Set `decimal` to '.' or ',' to say which "
                "is the decimal mark."
            )
        is_proven = set(self._marks.values()) == {mark}
        if not self._settings.decimal and (
            _looks_grouped(text) if mark in example else not is_proven
        ):
            self._note(
                f"{doubt}, read with {mark!r} as the decimal mark. Set `decimal` if it is not."
            )
        return mark

    def _usual_mark(self, example: str, text: pa.Array) -> Mark | None:
        """The mark of the file's other columns, or else the one that its separator suggests."""
        if len(marks := set(self._marks.values())) == 1:
            return marks.pop()
        if self._separator == "," or ("." in example and not _looks_grouped(text)):
            return "."
        return None


def _may_be_versions(name: str, text: pa.Array) -> bool:
    """Floats would merge 3.1 and 3.10, so such cells are left for typing to judge."""
    return decimals.may_be_versions(name, text.unique()[: decimals.MOST + 1].to_pylist())


def _looks_grouped(text: pa.Array) -> bool:
    """Whether cells such as 1.234 stand among ones such as 950, as if they were thousands."""
    return bool(cells.matches(text, "-?[1-9][0-9]{1,2}").any())


def _cast(text: pa.Array, *, floats: bool) -> pa.Array | None:
    """Plain numbers, unless they are codes or ids that a number would not hold exactly."""
    values = numbers.cast(text, pa.int64())
    if values is None and floats:
        values = numbers.cast(text, pa.float64())
        if values is None or cells.matches(text[:100], "[0-9]{19,}").any():
            return None
        return values
    return None if values is None or numbers.has_leading_zeros(text) else values


def _empty_rows(piece: pa.Table) -> NDArray[np.bool_]:
    empty = np.ones(len(piece), bool)
    for column in piece.columns:
        empty &= column.is_null().to_numpy()
        if not empty.any():
            break
    return empty


def _last_filled(piece: pa.Table) -> int:
    filled = np.flatnonzero(~_empty_rows(piece))
    return int(filled[-1]) if len(filled) else -1


def _may_be_all_missing(piece: pa.Table, empty: NDArray[np.bool_]) -> bool:
    """Whether the columns have so many missing values that these empty rows could be data."""
    n_empty = int(empty.sum())
    n_filled = len(piece) - n_empty
    if piece.num_columns == 1:
        return True
    rates = [(column.null_count - n_empty + 1) / (n_filled + 1) for column in piece.columns]
    return bool(n_filled and n_empty and n_filled * np.prod(rates) > 0.05 * n_empty)
