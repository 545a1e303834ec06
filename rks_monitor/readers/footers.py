"""The rows at the ends of a table that are not data: totals, balances, sources and notes."""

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
    r"|statement) bal(ance|\.)?|balance [bc]/[fd]|balance (brought|carried) forward"
    r"|(anfangs|end|schluss)(saldo|bestand)"
    r"|(alter |neuer )?kontostand|(saldo|solde) (initial|inicial|iniziale|finale?|anterior))"
    r"( (as of|as at|on|at|am|vom|au|al))?[\W\d]*"
)
_SUMMING = re.compile(
    r"(?i)\b(bal(ances?)?|(sub)?totals?|totale|sum(mary)?|average|avg|mean|median|m(in|ax)(imum)?"
    r"|count|number of|net (change|movement)|(money|paid) (in|out)|debits|credits|trailer|eof"
    r"|solde|kontostand|\w{0,12}(saldo|summe|bestand)|gesamt\w*|durchschnitt|итого|остаток)\b"
    r"|合计|合計|余额|残高"
)
_WORD = re.compile(r"[^\W\d_]{2}")
_LABEL = re.compile(
    r"(?i)((data )?sources?|(foot)?notes?|quelle|fuente|fonte|bron|источник|来源|出典|注)"
)
_LABELLED = re.compile(rf"{_LABEL.pattern}\s*[:\uff1a]|©|\*+ ?\w+ \w+")
_MOST_SURVEYED = 2_000
_MOST_BELOW_A_SUMMARY = 4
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


def opening_balance(piece: pa.Table) -> str:
    """The first row's text if it is the balance that a statement starts from, or else ""."""
    if len(piece) <= _FEWEST_ROWS or piece.num_columns == 1:
        return ""
    row = [cells.trim(column[0].as_py() or "") for column in piece.columns]
    position, text = _label(row)
    is_balance = _BALANCE.fullmatch(text) and _is_unique(text, piece[position])
    is_apart = is_balance and any(_lacks(row, piece[1 : len(piece) // 2]))
    return " ".join(filter(None, row)) if is_apart else ""


def _start_of_last_part(tail: list[list[str]], piece: pa.Table) -> int:
    """Where the remarks, or the one summary, that end these last rows of a piece begin."""
    n_above, start = len(piece) - len(tail), len(tail)
    while start and _is_slight(tail[start - 1]):
        start -= 1
    body = piece[: n_above + start]
    first = next((at for at in range(start, len(tail)) if _opens_remarks(tail, at, body)), None)
    if first is not None and n_above + first > 0:
        return first
    for at in reversed(range(max(len(tail) - 1 - _MOST_BELOW_A_SUMMARY, 0), len(tail))):
        above = n_above + at
        is_summary = above >= 2 and _is_summary(tail[: at + 1], piece[: above + 1])
        if is_summary and _belong_to(tail[at], tail[at + 1 :], piece[:above]):
            return at
    return len(tail)


def _belong_to(summary: list[str], rows: list[list[str]], body: pa.Table) -> bool:
    """Whether the rows below a summary are more of it: figures of their own, or under its names."""
    if len(rows) == 1 and all(map(_WORD.search, summary)):
        return not any(map(_WORD.search, rows[0]))
    body = body[: -len(rows) - 1][-_MOST_SURVEYED:]  # its last rows may be such figures too
    return not rows or (len(body) >= _FEWEST_ROWS and all(any(_lacks(r, body)) for r in rows))


def _lacks(row: list[str], body: pa.Table) -> list[bool]:
    """Which of its cells are empty, as they never are in these rows."""
    return [not cell and not body[at].null_count for at, cell in enumerate(row)]


def _is_unique(text: str, column: pa.ChunkedArray) -> bool:
    return (pc.sum(pc.equal(column, text)).as_py() or 0) <= 1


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
    if len(row) == 1 or not _is_summing(text) or not _is_unique(text, piece[position]):
        return False
    if _BALANCE.fullmatch(text) or (_TOTAL.fullmatch(text) and not any(row[:position])):
        return True
    footer = list(takewhile(_may_be_footer, reversed(tail)))
    body = piece[: len(piece) - len(footer)][-_MOST_SURVEYED:]
    if len(body) < _FEWEST_ROWS:
        return False
    above = body.column(position).combine_chunks().drop_null()
    if not cells.matches(above, r"(?s)[^0-9]*|.*[\pL]{4}.*").any():
        # The column holds numbers or dates, unless they have this word too, as "max 5" has.
        return not pc.any(pc.starts_with(above, text[:3])).as_py()
    lacks = _lacks(row, body)
    stands_apart = not all(map(any, footer))
    return any(lacks) and (lacks[0] or sum(lacks) > 1 or stands_apart)


def _label(row: list[str]) -> tuple[int, str]:
    """A row's first cell with a word in it."""
    return next(((n, cell) for n, cell in enumerate(row) if _WORD.search(cell)), (0, ""))


def _may_be_footer(row: list[str]) -> bool:
    return _is_slight(row) or _is_summing(_label(row)[1])


def _is_summing(label: str) -> bool:
    """In "12 min" and "30 count", the word is a unit."""
    return bool(_SUMMING.search(re.sub(r"\d ?(?i:min|count|credits)\b", "", label)))


def _without_empty_end(rows: list[list[str]]) -> list[list[str]]:
    filled = [at for at, row in enumerate(rows) if any(row)]
    return rows[: filled[-1] + 1] if filled else []
