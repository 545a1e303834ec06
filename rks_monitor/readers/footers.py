"""The rows under a table that are not data: totals, balances, sources and notes."""

from __future__ import annotations

import re
from itertools import takewhile

import pyarrow as pa
import pyarrow.compute as pc

from rks_monitor.tables import cells

MOST_ROWS = 20

_TOTAL = re.compile(r"(?i)((grand |sub)?totals?|sum|summe|gesamt|totale?|合计|合計|итого):?")
_BALANCE = re.compile(
    r"(?i)((opening|closing|beginning|starting|ending|final|previous|new|current|available|ledger"
    r"|statement) balance|balance (brought|carried) forward|(anfangs|end|schluss)(saldo|bestand)"
    r"|(alter |neuer )?kontostand|(saldo|solde) (initial|inicial|iniziale|finale?|anterior))"
    r"( (as of|as at|on|at|am|vom|au|al))?[\W\d]*"
)
_SUMMING = re.compile(
    r"(?i)\b(balances?|(sub)?totals?|totale|sum|average|avg|mean|median|min(imum)?|max(imum)?|count"
    r"|solde|kontostand|\w{0,12}(saldo|summe|bestand)|gesamt\w*|durchschnitt|итого|остаток)\b"
    r"|合计|合計|余额|残高"
)
_WORD = re.compile(r"[^\W\d_]{2}")
_LABEL = re.compile(
    r"(?i)((data )?sources?|(foot)?notes?|quelle|fuente|fonte|bron|источник|来源|出典|注)"
)
_LABELLED = re.compile(rf"{_LABEL.pattern}\s*[:\uff1a]|©|\*+ ?\w+ \w+")
_MOST_SURVEYED = 2_000
_FEWEST_ROWS = 3  # to tell what a row of data is like


def without_footer(piece: pa.Table) -> tuple[pa.Table, list[str]]:
    """The end of a table without its footer, and the footer's lines."""
    tail = [
        [cells.trim(cell or "") for cell in row]
        for row in zip(*(column[-MOST_ROWS:].to_pylist() for column in piece.columns), strict=True)
    ]
    n_above = len(piece) - len(tail)
    end = len(tail)
    while (start := _start_of_last_part(tail[:end], piece[: n_above + end])) < end:
        end = len(_without_empty_end(tail[:start]))
    return piece[: n_above + end], [" ".join(filter(None, row)) for row in tail[end:] if any(row)]


def _start_of_last_part(tail: list[list[str]], piece: pa.Table) -> int:
    """Where the remarks, or the one summary, that end these last rows of a piece begin."""
    n_above, start = len(piece) - len(tail), len(tail)
    while start and _is_slight(tail[start - 1]):
        start -= 1
    body = piece[: n_above + start]
    first = next((at for at in range(start, len(tail)) if _opens_remarks(tail, at, body)), None)
    if first is not None and n_above + first > 0:
        return first
    if tail and len(piece) >= 3 and piece.num_columns > 1 and _is_summary(tail, piece):
        return len(tail) - 1
    return len(tail)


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


def _is_summary(tail: list[list[str]], piece: pa.Table) -> bool:
    """Data may speak of a balance too, so the last row must be plain about it, or not fit."""
    row = tail[-1]
    position, text = _label(row)
    if not _SUMMING.search(text) or (pc.sum(pc.equal(piece[position], text)).as_py() or 0) > 1:
        return False
    if _BALANCE.fullmatch(text) or (_TOTAL.fullmatch(text) and not any(row[:position])):
        return True
    footer = list(takewhile(_may_be_footer, reversed(tail)))
    body = piece[: len(piece) - len(footer)][-_MOST_SURVEYED:]
    if len(body) < _FEWEST_ROWS:
        return False
    above = body.column(position).combine_chunks().drop_null()
    if not cells.matches(above, r"(?s)[^0-9]*|.*[\pL]{4}.*").any():
        return True  # the column holds numbers or dates
    lacks = [not cell and not body[at].null_count for at, cell in enumerate(row)]
    stands_apart = not all(map(any, footer))
    return any(lacks) and (lacks[0] or sum(lacks) > 1 or stands_apart)


def _label(row: list[str]) -> tuple[int, str]:
    """A row's first cell with a word in it."""
    return next(((n, cell) for n, cell in enumerate(row) if _WORD.search(cell)), (0, ""))


def _may_be_footer(row: list[str]) -> bool:
    return _is_slight(row) or bool(_SUMMING.search(_label(row)[1]))


def _without_empty_end(rows: list[list[str]]) -> list[list[str]]:
    filled = [at for at, row in enumerate(rows) if any(row)]
    return rows[: filled[-1] + 1] if filled else []
