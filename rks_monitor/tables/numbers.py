"""Numbers written as text, in plain notation or as people format them."""

from __future__ import annotations

import unicodedata
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from rks_monitor.tables.cells import matches, present

Mark = Literal[".", ","]

_PLAIN = r"[+-]?(?:(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?|(?i:inf|infinity))"
_CURRENCY = "[$€£¥₹₩₽]"
_REWRITES = (
    ("[\u2212\u2013]", "-"),
    ("\u221e", "inf"),
    (rf"^{_CURRENCY} *-$|^- *{_CURRENCY}$", "0"),  # as a spreadsheet's accounting format has it
    (rf"^(?:([-+(]) *)?{_CURRENCY} *| *{_CURRENCY}(\)?)$", r"\1\2"),
    (r"^([-+]) +([0-9]+[0-9,.]*[.,][0-9]+)$", r"\1\2"),
    (r"([0-9][.,])--?$", r"\10"),  # the dash of 12,- stands for no cents, and is no sign
    (r"^\(([0-9][^()]*)\)$", r"-\1"),
    (r"^([0-9][0-9., ]*)-$", r"-\1"),
    (r"([0-9]) ?%$", r"\1e-2"),  # as a spreadsheet holds it
)


def cast(text: pa.Array, kind: pa.DataType) -> pa.Array | None:
    """The text as numbers if every cell is in plain notation."""
    try:
        text[:16].cast(kind)  # a cast that fails is slow, so let it fail early
        return text.cast(kind)
    except pa.ArrowInvalid:
        return None


def parse(text: pa.Array, mark: Mark | None = None) -> NDArray[np.float64]:
    """Each cell's number, correctly rounded, or NaN. With a decimal `mark`, formats are read."""
    if mark is not None:
        text = rewritten(text, mark)
    values = cast(text, pa.float64())
    if values is None:
        values = pc.if_else(matches(text, _PLAIN), text, None).cast(pa.float64())
    return values.to_numpy(zero_copy_only=False)


def rewritten(text: pa.Array, mark: Mark) -> pa.Array:
    """Put formatted numbers in plain notation, and leave the other cells as they are."""
    encoded = text.dictionary_encode()
    distinct = encoded.dictionary
    bare = _bare(distinct)
    fits = matches(bare, _pattern(mark))
    bare = pc.replace_substring_regex(bare, f"[{_grouping(mark)}]", "")
    bare = pc.replace_substring(bare, ",", ".")
    return pc.if_else(fits, bare, distinct).take(encoded.indices)


def readings(text: pa.Array) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """Which cells are numbers if the decimal mark is a point, and which if it is a comma."""
    bare = _bare(text)
    return matches(bare, _pattern(".")), matches(bare, _pattern(","))


def shown_mark(text: pa.Array) -> Mark | None:
    """The decimal mark that more of the cells can be read with, if there is one."""
    point, comma = (int(reading.sum()) for reading in readings(text))
    return None if point == comma else "." if point > comma else ","


def has_leading_zeros(text: pa.Array) -> bool:
    """Whether some cell is a code such as 01234, whose zeros a number would lose."""
    suspects = text.filter(pc.starts_with(text, "0"))
    return bool(len(suspects)) and bool(matches(suspects, "0[0-9]+|0[xX].*").any())


def words(text: pa.Array, values: NDArray[np.float64]) -> NDArray[np.intp]:
    """The positions of the cells that are neither missing nor numbers."""
    return np.flatnonzero(np.isnan(values) & present(text))


def _bare(text: pa.Array) -> pa.Array:
    """Without currency signs, and with each way to write a sign or a percentage made plain."""
    if matches(text, r"-?[0-9.,]+").sum() == len(text) - text.null_count:
        return text
    if pc.string_is_ascii(text).false_count:
        cells = [cell and unicodedata.normalize("NFKC", cell) for cell in text.to_pylist()]
        text = pa.array(cells, text.type)
    for pattern, replacement in _REWRITES:
        text = pc.replace_substring_regex(text, pattern, replacement)
    return text


def _grouping(mark: Mark) -> str:
    return ("," if mark == "." else ".") + " '\u2019"


def _pattern(mark: Mark) -> str:
    grouped = rf"[1-9][0-9]{{0,2}}(?:[{_grouping(mark)}][0-9]{{3}})+"
    lakhs = r"|[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}" if mark == "." else ""
    number = rf"(?:[0-9]+|{grouped}{lakhs})(?:[{mark}][0-9]*)?|[{mark}][0-9]+"
    return rf"[+-]?(?:(?:{number})(?:[eE][+-]?[0-9]+)?|(?i:inf|infinity))"
