"""`check --rows`: the rows at fault, as a file."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rks_monitor.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from rks_monitor.report import Report
    from rks_monitor.tables.source import Source

_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\r]")  # noqa: RUF001
_NUMBER = re.compile(r"\s*[+-]?[\d.,]+(?:[eE][+-]?\d+)?\s*")


def require_writable(path: str, batch: Any) -> None:
    """Refuse before the work starts."""
    if Path(path).suffix.lower() not in (".csv", ".parquet"):
        raise InputError(f"Cannot write rows to {path}. Give a name that ends in .csv or .parquet.")
    if Path(path).is_dir() or not Path(path).parent.is_dir():
        raise InputError(f"Cannot write {path}. Give a file's name, in a folder that exists.")
    if isinstance(batch, str) and Path(os.path.realpath(path)).is_relative_to(
        os.path.realpath(batch)
    ):
        raise InputError(f"Will not write {path} over the batch, or into it. Give another name.")


def write(path: str, report: Report, source: Source) -> int:
    """Return how many rows were written. With none, the file has only the columns."""
    faulty = report.locate(source)

    def pieces() -> Iterator[pd.DataFrame]:
        start = 0
        for frame in source.frames():
            yield frame[faulty[start : (start := start + len(frame))]]

    try:
        (_write_csv if path.lower().endswith(".csv") else _write_parquet)(path, pieces())
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another path.") from error
    return int(faulty.sum())


def _write_csv(path: str, pieces: Iterator[pd.DataFrame]) -> None:
    with open(path, "w", encoding="utf-8", errors="backslashreplace", newline="") as file:
        columns = None
        for piece in pieces:
            is_first, columns = columns is None, piece.columns if columns is None else columns
            piece = piece.reindex(columns=columns)
            for name in (name for name in columns if piece[name].dtype.kind in "OUS"):
                piece[name] = piece[name].astype(object).map(_as_text)
            header = [_as_text(name) for name in columns] if is_first else False
            # With this ending, a cell that holds either character of it is quoted.
            piece.to_csv(file, index=False, header=header, lineterminator="\r\n")


def _write_parquet(path: str, pieces: Iterator[pd.DataFrame]) -> None:
    """A later piece may widen a column's type, so they are joined before they are written."""
    import pandas as pd
    import pyarrow.parquet as pq

    from rks_monitor.tables.arrow import to_arrow

    pq.write_table(to_arrow(pd.concat(pieces, ignore_index=True)), path)


def _as_text(cell: Any) -> Any:
    """A spreadsheet takes a cell that begins with an apostrophe for text.

    >>> [_as_text(cell) for cell in ("=1+1", "-5.2", "@home", 7)]
    ["'=1+1", '-5.2', "'@home", 7]
    """
    is_formula = isinstance(cell, str) and _FORMULA.match(cell) and not _NUMBER.fullmatch(cell)
    return f"'{cell}" if is_formula else cell
