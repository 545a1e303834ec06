"""CSV and its kin."""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from typing import Any

import pandas as pd
import pyarrow as pa
from pyarrow import csv as arrow_csv

from rks_monitor import limits
from rks_monitor.errors import InputError
from rks_monitor.readers import grid, quoting
from rks_monitor.readers.decoding import Decoder
from rks_monitor.readers.directives import find_declaration
from rks_monitor.readers.headers import HEAD_ROWS, Header, find_layout
from rks_monitor.readers.reader import EmptyFileError, Reader
from rks_monitor.tables import names
from rks_monitor.tables.arrow import TEXT

_SEPARATORS = ("\t", ";", "|", ",")  # a tie goes to the one less often found inside cells
_SPELT_SEPARATORS = {"\\t": "\t", "tab": "\t", "space": " ", "\\s+": " "}
_RULE = re.compile(r"[-=]{2}[-=+ ]+")  # as a database's client draws below the header
_HEAD_BYTES = 2**18
_END = "\x04"  # a last row of our own, which an unclosed quote swallows

csv.field_size_limit(max(csv.field_size_limit(), limits.MAX_LINE_BYTES))


class DelimitedReader(Reader):
    def _read_columns(self) -> list[str]:
        self._decoder = Decoder(self.file, self.settings.encoding, self.note)
        lines = self._head()
        if not any(re.search(r'[^\s\0,;|"]', line) for line in lines):
            raise EmptyFileError(self.file.label)
        if re.match(r"(?i)\s*<(!doctype|html|\?xml)", lines[0]):
            raise InputError(f"{self.file.label} is a web page or XML. Save the table as CSV.")
        lines = self._respelt(lines)
        declared = re.fullmatch(r'(?i)"?sep=(.)"?\n', lines[0])
        lines[0] = "\n" if declared else lines[0]
        chosen = self._chosen_separator() or (declared[1] if declared else None)
        separators = [chosen] if chosen else [*_SEPARATORS, " "]
        self._declaration = find_declaration(lines[:HEAD_ROWS], separators)
        if self._declaration is None or self.settings.header is False:
            self._declaration, self._separator = None, chosen or _detect(lines)
            self._layout, self._lines_above = self._found_layout(lines)
        else:
            _, named, self._separator = self._declaration
            self._layout = Header(0, len(named), tuple(enumerate(named)), True, ())
            self._lines_above = 0
            self.note(f"Skipped the comments in {self.file.label}, but for its column names.")
        self._grid = grid.Grid(self.file.label, self._separator, self.settings, self.note)
        for note in self._layout.notes:
            self.note(note)
        return [name for _, name in self._layout.columns]

    def _found_layout(self, lines: list[str]) -> tuple[Header, int]:
        """And how many lines stand above the data."""
        rows, ends = [], [0]
        reader = self._split(lines)
        for row in islice(reader, HEAD_ROWS):
            names.check_count(len(row) - row.count(""), self.file.label)
            rows.append(row)
            ends.append(reader.line_num)
        layout = find_layout(rows, self.settings.header, self.file.label)
        return layout, ends[layout.start]

    def frames(self) -> Iterator[pd.DataFrame]:
        self._n_short = 0
        yield from self._grid.frames(self._pieces())
        if self._n_short > self._grid.n_below:
            self.note(f"Some rows of {self.file.label} stop short; their last values are missing.")

    @property
    def _is_one_column(self) -> bool:
        return self._layout.width == 1

    def _head(self) -> list[str]:
        lines: list[str] = []
        for block in self._decoder.blocks(_HEAD_BYTES):
            lines += io.StringIO(block.decode(), newline="\n")
            if len(lines) >= 60:
                break
        return lines

    def _respelt(self, lines: list[str]) -> list[str]:
        head = "".join(lines).encode()
        separators = (self._chosen_separator() or "".join(_SEPARATORS)).encode()
        self._has_backslashes = quoting.uses_backslashes(head, separators)
        if not self._has_backslashes:
            return lines
        return list(io.StringIO(b"".join(quoting.with_doubled_quotes(head)).decode(), newline="\n"))

    def _chosen_separator(self) -> str | None:
        chosen = self.settings.separator
        chosen = chosen and _SPELT_SEPARATORS.get(chosen, chosen.strip(" ") or " ")
        if chosen and (len(chosen.encode()) != 1 or chosen in '"\r\n\0'):
            raise InputError(f"`separator` cannot be {chosen!r}. Give one character, or 'tab'.")
        return chosen

    def _split(self, lines: list[str]) -> Any:
        return csv.reader(lines, delimiter=self._separator, skipinitialspace=True)

    def _pieces(self) -> Iterator[pa.Table]:
        line, to_skip, held = 1, self._lines_above, b""
        has_backslashes = self._has_backslashes
        for block in self._decoder.blocks():
            if to_skip:
                *skipped, block = block.split(b"\n", to_skip)
                line, to_skip = line + len(skipped), to_skip - len(skipped)
            if self._declaration is not None:
                block = self._declaration.without_comments(block, self.file.label)
            block = held + block
            if has_backslashes or quoting.uses_backslashes(block, self._separator.encode()):
                has_backslashes = True
                block, held = quoting.with_doubled_quotes(block)
            else:
                end = _end_of_whole_rows(block)
                block, held = block[:end], block[end:]
            if self._is_one_column:  # blank lines are missing values, unless they end the file
                end = len(block.rstrip(b"\n"))
                end += end > 0
                block, held = block[:end], block[end:] + held
            if block:
                yield self._parsed(block, line)
                line += block.count(b"\n")
            if len(held) > limits.MAX_LINE_BYTES:
                raise self._unclosed(line)
        held = held if held.strip(b"\n") else b""
        if has_backslashes and held:
            raise self._unclosed(line)
        yield self._parsed_slowly(held, line)

    def _parsed(self, block: bytes, line: int) -> pa.Table:
        spaced = self._separator == " " or (b'"' in block and b' "' in block)
        if spaced or block.count(b'"') % 2 or b"```" in block[-8:]:
            return self._parsed_slowly(block, line)
        if b'"' not in block and self._separator.encode() + b" " in block[:10_000]:
            block = block.replace(self._separator.encode() + b" ", self._separator.encode())
        positions = [str(at) for at in range(self._layout.width)]
        try:
            table = arrow_csv.read_csv(
                pa.BufferReader(block),
                arrow_csv.ReadOptions(
                    use_threads=False, block_size=len(block) + 1, column_names=positions
                ),
                arrow_csv.ParseOptions(
                    delimiter=self._separator,
                    newlines_in_values=b'"' in block,
                    ignore_empty_lines=not self._is_one_column,
                ),
                arrow_csv.ConvertOptions(
                    check_utf8=False,
                    column_types=dict.fromkeys(positions, TEXT),
                    null_values=[""],
                    strings_can_be_null=True,
                ),
            )
        except pa.ArrowInvalid:
            return self._parsed_slowly(block, line)
        for at in self._layout.unused:
            if table.column(at).null_count < len(table):
                self.note(grid.unused_note(at, self.file.label))
        return table.select([at for at, _ in self._layout.columns]).rename_columns(self.columns)

    def _parsed_slowly(self, block: bytes, first_line: int) -> pa.Table:
        """For what Arrow does not take: rows of other lengths, and spaces before quotes."""
        reader = self._split([*io.StringIO(block.decode(), newline="\n"), _END])
        rows, width, line = [], self._layout.width, first_line
        for row in reader:
            if row == [_END]:
                break
            if row and row[-1].endswith(_END):
                raise self._unclosed(line)
            if any(cell.strip() for cell in row[width:]):
                raise InputError(
                    f"Line {line:,} of {self.file.label} has {len(row)} cells, and the table has "
                    f"{width}. Put quotes around cells that hold {self._separator!r}, or set "
                    "`separator`."
                )
            if not row and self._is_one_column:
                rows.append([""])
            elif not self._is_remark(row, is_last=reader.line_num >= block.count(b"\n") - 2):
                rows.append(row)
            line = first_line + reader.line_num
        self._n_short += sum(len(row) <= self._layout.columns[-1][0] for row in rows)
        return grid.from_rows(rows, self._layout, self.file.label, self.note)

    def _unclosed(self, line: int) -> InputError:
        return InputError(
            f"A quote that opens on line {line:,} of {self.file.label} never closes. "
            "The file may be cut short; if not, mend that line."
        )

    def _is_remark(self, row: list[str], is_last: bool) -> bool:
        if not row or row[0].startswith("```"):
            return True
        if len(row) > 1 or self._is_one_column:
            return False
        text = row[0].strip()
        if text.startswith("#") or _RULE.fullmatch(text) or (is_last and " " in text):
            self.note(f"Skipped the line {text[:40]!r} in {self.file.label}.")
            return True
        return not text


def _end_of_whole_rows(block: bytes) -> int:
    """Where to cut so that no quoted cell with a line break in it is split."""
    if b'"' not in block or block.count(b'"') % 2 == 0:
        return len(block)
    end = len(block)
    while end > max(len(block) - 2 * limits.MAX_CELL_LENGTH, 0):
        start = block.rfind(b"\n", 0, end - 1) + 1
        if block.count(b'"', start, end) % 2:
            return start
        end = start
    return len(block)  # the odd quote is a stray one, such as an inch mark


def _detect(lines: list[str]) -> str:
    """The separator that splits the most rows into one same number of cells."""
    lines = [line for line in lines[:HEAD_ROWS] if line.strip()]
    fits = {separator: _fit(lines, separator) for separator in _SEPARATORS}
    best = max(fits, key=lambda separator: fits[separator])
    lone_numbers = (re.fullmatch(r"-?[\d.]+(,\d+)?|\D{0,4}", line.strip()) for line in lines[1:])
    if best == "," and fits[best] > 0 and "," not in lines[0] and all(lone_numbers):
        return ";"  # one column with decimal commas
    if fits[best] >= 0.3:
        return best
    last = "".join(lines[-1:]).split()
    n_numbers = sum(bool(re.fullmatch(r"[-+.\deE]+", cell)) for cell in last)
    is_spaced = n_numbers > max(len(last) / 2, 1) and len(lines[0].split()) > 1
    return " " if is_spaced and _fit(lines, " ") > 0.9 else ","


def _fit(lines: list[str], separator: str) -> float:
    if not any(separator in line for line in lines):
        return 0
    rows = list(csv.reader(lines, delimiter=separator, skipinitialspace=True))
    widths = Counter(len(row) for row in rows if len(row) > 1)
    # A wrong separator cuts through quoted cells, and leaves their quotes unpaired.
    n_broken = sum(any(cell.count('"') % 2 for cell in row) for row in rows)
    n_even = max(widths.values(), default=0)
    return (n_even + (widths.total() - n_even) / 2 - n_broken / 2) / len(rows)
