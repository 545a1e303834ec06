"""Quotes inside CSV cells, which most writers double and Spark writes after a backslash."""

from __future__ import annotations

import re

_DOUBLED = rb'"(?:[^"]++|"")*+"'
_ESCAPED = rb'"(?:[^"\\]++|\\.)*+"'


def uses_backslashes(rows: bytes, separators: bytes) -> bool:
    r"""Whether more of some rows makes sense if ``\"`` is a quote. ``"C:\dir\"`` is not so."""
    if b'\\"' not in rows:
        return False
    ends = re.escape(separators) + rb"\n"
    reached = []
    for quoted in (_DOUBLED, _ESCAPED):
        cells = re.match(rb'(?s)(?:(?: *%b *|[^"%b]*+)[%b])*+' % (quoted, ends, ends), rows)
        reached.append(cells.end() if cells else 0)
    return reached[1] > reached[0]


def with_doubled_quotes(rows: bytes) -> tuple[bytes, bytes]:
    """The whole rows, respelt the usual way, and a last one whose quote is still open, as it is."""
    whole = re.match(rb'(?s)(?:(?:%b|[^"\n]++)*+\n)*+' % _ESCAPED, rows)
    end = whole.end() if whole else 0
    return re.sub(rb"(?s)" + _ESCAPED, _respelt, rows[:end]), rows[end:]


def _respelt(cell: re.Match[bytes]) -> bytes:
    if b"\\" not in cell[0]:
        return cell[0]
    return b"\\".join(part.replace(b'\\"', b'""') for part in cell[0].split(b"\\\\"))
