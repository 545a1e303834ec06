"""Logs that name their columns in a comment, such as ``#fields ts uid`` of Zeek and web servers."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Sequence
from itertools import takewhile
from typing import NamedTuple

from rks_monitor.errors import InputError
from rks_monitor.tables.names import DIRECTIVE

_COMMENT = re.compile(rb"(?m)^#.*")
_DECLARATION = re.compile(rf"{DIRECTIVE}[ \t,;|]+(.+)|{DIRECTIVE}(?<=[:=])(.+)")


class Declaration(NamedTuple):
    """The names that a comment gives, and what separates the cells of the rows below it."""

    line: str
    names: list[str]
    separator: str

    def without_comments(self, block: bytes, label: str) -> bytes:
        """With each comment's line left empty, so that the others keep their numbers."""
        for comment in _COMMENT.findall(block):
            line = comment.decode().strip()
            if _DECLARATION.fullmatch(line) and line != self.line:
                raise InputError(
                    f"{label} names other columns part of the way through, in {line[:60]!r}. "
                    "Split the file there."
                )
        return _COMMENT.sub(b"", block)


def find_declaration(lines: Sequence[str], separators: Sequence[str]) -> Declaration | None:
    """From a file's first lines. It must name as many columns as the rows have cells."""
    lines = [line.rstrip("\n") for line in lines if line.strip()]
    comments = [line.strip() for line in takewhile(lambda line: line.startswith("#"), lines)]
    rows = [line for line in lines[len(comments) :] if not line.startswith("#")]
    for line in comments:
        if (found := _DECLARATION.fullmatch(line)) is None:
            continue
        for separator in separators:
            widths = Counter(len(cells) for cells in _split(rows, separator))
            for between in (separator, " "):  # CloudFront has tabs in its rows alone
                (names,) = _split([(found[1] or found[2]).strip()], between)
                if len(names) > 1 and (not rows or widths.most_common(1)[0][0] == len(names)):
                    return Declaration(line, [name.strip() for name in names], separator)
    return None


def _split(lines: Sequence[str], separator: str) -> list[list[str]]:
    return list(csv.reader(lines, delimiter=separator, skipinitialspace=True))
