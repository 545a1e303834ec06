"""The rows under a table that are not data: totals, sources and notes."""

from __future__ import annotations

import re

import pyarrow as pa
import pyarrow.compute as pc

from rks_monitor.tables import cells

MOST_ROWS = 20

_TOTAL = re.compile(r"(?i)((grand |sub)?totals?|sum|summe|gesamt|totale?|合计|合計|итого):?")
_LABEL = re.compile(
    r"(?i)((data )?sources?|(foot)?notes?|quelle|fuente|fonte|bron|источник|来源|出典|注)"
)
_LABELLED = re.compile(rf"{_LABEL.pattern}\s*[:\uff1a]|©|\*+ ?\w+ \w+")
_MOST_SURVEYED = 2_000


def without_footer(piece: pa.Table) -> tuple[pa.Table, list[str], bool]:
    """The end of a table without its footer, the remarks there, and whether it had totals."""
    tail = [
        [cells.trim(cell or "") for cell in row]
        for row in zip(*(column[-MOST_ROWS:].to_pylist() for column in piece.columns), strict=True)
    ]
    n_above = len(piece) - len(tail)
    start = len(tail)
    while start and _is_slight(tail[start - 1]):
        start -= 1
    body = piece[: n_above + start]
    first = next((at for at in range(start, len(tail)) if _opens_remarks(tail, at, body)), None)
    remarks = []
    if first is not None and n_above + first > 0:
        remarks = [" ".join(filter(None, row)) for row in tail[first:] if any(row)]
        tail = _without_empty_end(tail[:first])
    has_totals = n_above + len(tail) >= 3 and _is_totals(_without_empty_end(tail)[-1:], piece)
    if has_totals:
        tail = _without_empty_end(_without_empty_end(tail)[:-1])
    return piece[: n_above + len(tail)], remarks, has_totals


def _is_slight(row: list[str]) -> bool:
    """Whether a row has no more than a remark has: one cell, or a label and its text."""
    filled = [cell for cell in row if cell]
    if len(filled) != 2:
        return len(filled) < 2
    label = filled[0]
    return label.endswith(":") or bool(_LABEL.fullmatch(label) or _LABELLED.match(label))


def _opens_remarks(rows: list[list[str]], at: int, body: pa.Table) -> bool:
    """A row of data may have one cell too, so a remark must say so, stand apart or not fit."""
    position, text = next(((n, cell) for n, cell in enumerate(rows[at]) if cell), (0, ""))
    if not re.search(r"[^\W\d_]", text):
        return False
    if body.num_columns == 1:
        return bool(_LABELLED.match(text)) and at > 0 and " " not in rows[at - 1][0]
    above = body.column(position)[-_MOST_SURVEYED:].combine_chunks().drop_null()
    if _LABELLED.match(text):
        return not pc.any(pc.starts_with(above, text[:4])).as_py()
    if _LABEL.fullmatch(text):  # with no colon, it could be a category
        return len(above) > 0 and not cells.matches(above, r"(?s).*[\pL]{2}.*").any()
    is_sentence = len(text.split()) >= 3 or ": " in text
    stands_apart = at > 0 and not any(rows[at - 1]) and " " in text
    is_among_values = len(above) > 0 and not cells.matches(above, r"(?s).*[\pL].* .*").any()
    return stands_apart or (is_sentence and is_among_values)


def _is_totals(last: list[list[str]], piece: pa.Table) -> bool:
    if not last or piece.num_columns < 2:
        return False
    position, text = next((n, cell) for n, cell in enumerate(last[0]) if cell)
    if not _TOTAL.fullmatch(text):
        return False
    return bool((pc.sum(pc.equal(piece.column(position), text)).as_py() or 0) < 2)


def _without_empty_end(rows: list[list[str]]) -> list[list[str]]:
    filled = [at for at, row in enumerate(rows) if any(row)]
    return rows[: filled[-1] + 1] if filled else []
