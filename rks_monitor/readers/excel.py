"""Workbooks, of which one sheet is read: the first visible one that is not a small cover."""

from __future__ import annotations

import io
import re
from collections.abc import Iterator
from datetime import timedelta
from typing import Any

import pandas as pd

from rks_monitor import limits
from rks_monitor.errors import InputError, quoted
from rks_monitor.readers import grid
from rks_monitor.readers.headers import HEAD_ROWS, find_layout
from rks_monitor.readers.reader import Reader
from rks_monitor.tables import names

# How a workbook spells a space or a control character. Older calamine leaves it in the text.
_ESCAPE = re.compile(r"_x(00[01][0-9A-F]|0020)_")


class ExcelReader(Reader):
    def _read_columns(self) -> list[str]:
        rows = self._rows()
        names.check_count(len(rows[0]), self.file.label)
        layout = find_layout(rows[:HEAD_ROWS], self.settings.header, self.file.label)
        for note in layout.notes:
            self.note(note)
        self._cells = grid.from_rows(rows[layout.start :], layout, self.file.label, self.note)
        return self._cells.column_names

    def frames(self) -> Iterator[pd.DataFrame]:
        return grid.Grid(self.file.label, ",", self.settings, self.note).frames([self._cells])

    def _rows(self) -> list[list[str]]:
        from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

        with self.file.open() as stream:
            content = stream.read(limits.MAX_WORKBOOK_BYTES + 1)
        if len(content) > limits.MAX_WORKBOOK_BYTES:
            raise InputError(
                f"{self.file.label} is over {limits.MAX_WORKBOOK_BYTES:,} bytes, the limit for a "
                "workbook. Save it as CSV or Parquet, which have none."
            )
        try:
            book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        except CalamineError as error:
            raise InputError(
                f"Cannot open {self.file.label} as a workbook ({error}). It may be damaged, or "
                "protected by a password."
            ) from None
        sheets = [
            book.get_sheet_by_name(sheet.name)
            for sheet in book.sheets_metadata
            if sheet.typ == SheetTypeEnum.WorkSheet and sheet.visible == SheetVisibleEnum.Visible
        ]
        largest = max((sheet.height * sheet.width for sheet in sheets), default=0)
        if largest == 0:
            raise InputError(f"{self.file.label} has no visible sheet with cells in it.")
        chosen = next(sheet for sheet in sheets if sheet.height * sheet.width >= largest / 10)
        if others := [name for name in book.sheet_names if name != chosen.name]:
            self.note(f"Read sheet {chosen.name!r} of {self.file.label}, not {quoted(others)}.")
        return [[_text(cell) for cell in row] for row in chosen.to_python()]


def _text(cell: Any) -> str:
    if isinstance(cell, str):
        return _ESCAPE.sub(lambda code: chr(int(code[1], 16)), cell)
    if isinstance(cell, timedelta):
        cell = cell.total_seconds()
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 1e18:
        cell = int(cell)
    text = str(cell)
    # A cell that is a number must not be in doubt as the text 1.234 is.
    return (
        f"{text}0" if isinstance(cell, float) and text[-4:-3] == "." and "e" not in text else text
    )
