"""What should not differ in a column whose values always do: an id, a time or free text.

Real rows come in clusters, so no rule takes the reference's average for the rate to expect. Each
takes the worst that the reference showed, adds a margin, and then allows for the batch's size.
"""

from __future__ import annotations

import math
import re
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from rks_monitor.errors import quoted
from rks_monitor.formatting import percent
from rks_monitor.settings import ComparisonSettings
from rks_monitor.tables import cells, identifiers, times
from rks_monitor.tables.schema import Change, SchemaChange, Watch

FREE_TEXT = "free text"
PRIVATE = "private"

_LOG_ODDS = math.log(1e6)  # against a batch at the allowed rate raising an alarm
_LEAST_ALLOWED = 0.005
_LEAST_ALLOWED_ODD = 0.02
_BLOCK_ROWS, _MOST_BLOCKS = 50, 100
_UNSEEN_PAIRS = 3  # what a count of none may hide, at 95% confidence
_BURSTS = 4  # times and messages that repeat at all do so far more on some days
_MOST_TWINS = 5  # a time that more rows share may fill a whole batch
_MOST_GROWTH = 10  # of the largest group of repeats, from the sample to the table
_COMMON_SHAPE = 0.05
_MOST_SHAPED = 2_000
_LENGTH_SLACK = 2  # a serial number gains a digit now and then

_DATE = "date"
_PLACEHOLDER = (
    r"0|(?:(?:1970|1900|1753|0001)-01-01|1899-12-30)(?:[ T]00:00:00.*)?"
    r"|(?:0001-01-02|9999-12-31).*|-?infinity"
)
_PREFIXED = re.compile(r"([^\W\d_]{2,})[\W_]?\d[\d\W_]*")


class _Values:
    """A column's distinct values as text, and which of them each row that has one holds."""

    def __init__(self, array: pa.Array, settings: ComparisonSettings) -> None:
        codes, labels = cells.categories(array, settings, cells.NUMBER_MISSING)
        self.missing = np.array([*(not label for label in labels), True])[codes]
        self._labels = labels
        self._codes = codes[~self.missing]
        self.counts = np.bincount(self._codes)

    def some(self) -> list[str]:
        """The values of evenly spaced rows."""
        codes = self._codes[:: len(self._codes) // _MOST_SHAPED + 1]
        return [str(self._labels[code]) for code in codes.tolist()]

    def top_share(self) -> float:
        """The largest share of one value in any stretch of rows."""
        blocks = _blocks(self._codes) if len(self._codes) else []
        return max((float(np.bincount(one).max()) / len(one) for one in blocks), default=1.0)

    def commonest(self) -> str:
        return str(self._labels[self.counts.argmax()])


def learn(
    name: str, holds: str, array: pa.Array, n_rows: int, settings: ComparisonSettings
) -> Watch:
    """From a sample, in order, of a reference that has `n_rows`."""
    values = _Values(array, settings)
    texts = values.some()
    watch = Watch(name, holds, n_rows, missing=_worst_share(values.missing))
    shapes = Counter(_shapes(texts, holds))
    common = [shape for shape, count in shapes.items() if count >= _COMMON_SHAPE * len(texts)]
    watch = replace(watch, shapes=tuple(sorted(common)), example="".join(texts[:1])[:80])
    if holds == identifiers.ID and len(texts) >= _BLOCK_ROWS // 2:
        watch = replace(watch, prefix=_common_prefix(texts), length=_common_length(texts))
    watch = replace(watch, odd=_worst_share(_are_odd(texts, watch)))
    if holds == PRIVATE:
        watch = replace(watch, top=values.top_share())

    # A sample holds both rows of a pair with the square of the chance that it holds one.
    thinning = max(n_rows / len(array), 1.0)
    n_pairs = int((values.counts * (values.counts - 1) // 2).sum())
    expected = n_pairs * (1 if holds == identifiers.ID else _BURSTS)
    twins = 2 * (expected + _UNSEEN_PAIRS) * thinning / max(int(values.counts.sum()), 1)
    if holds == identifiers.TIMESTAMP and (n_pairs or thinning > 1) and _are_days(texts):
        return watch  # a day's batch may hold one date
    if holds != identifiers.ID and twins > _MOST_TWINS and n_pairs:
        return watch
    most_repeats = round((int(values.counts.max(initial=1)) - 1) * min(thinning, _MOST_GROWTH))
    return replace(watch, twins=twins, most_repeats=most_repeats)


def breach(
    watch: Watch, array: pa.Array, n_rows: int, settings: ComparisonSettings
) -> SchemaChange | None:
    """How a sample of a batch that has `n_rows` differs in a way that it should not, if it does."""
    values = _Values(array, settings)
    n_missing = int(values.missing.sum())
    # Free text is tested, and so are its missing values.
    if watch.holds != FREE_TEXT and _exceeds(n_missing, len(array), watch.missing):
        share = f"{n_missing:,} of {len(array):,} rows"
        return _change(watch, "gaps", f"is missing in {share}, far more than in the reference")

    n_present = len(array) - n_missing
    n_distinct = int(np.count_nonzero(values.counts))
    if watch.twins is not None:
        # Values that are drawn from a pool meet more often in a larger table.
        twins = watch.twins * max(n_rows / watch.n_rows, 1)
        if settings.groups is None:  # else the sample holds whole groups, with all their repeats
            twins *= len(array) / max(n_rows, 1)
        n_repeats = n_present - n_distinct - watch.most_repeats
        if _exceeds(n_repeats, n_present - 1, twins / (1 + twins)):
            value = quoted([values.commonest()])
            how = f"has {n_distinct:,} distinct values in {n_present:,} rows, most often {value}"
            how = f"is {value} in all {n_present:,} rows" if n_distinct == 1 else how
            return _change(watch, "repeats", f"{how}; it repeats far less in the reference")

    if _exceeds(n_top := int(values.counts.max(initial=0)), n_present, watch.top):
        how = f"has one value in {n_top:,} of {n_present:,} rows, far more than in the reference"
        return _change(watch, "repeats", how)

    texts = values.some()
    odd = _are_odd(texts, watch)
    if _exceeds(int(odd.sum()), len(texts), watch.odd + _LEAST_ALLOWED_ODD):
        now, before = quoted([texts[int(odd.argmax())]]), quoted([watch.example])
        share = percent(float(odd.mean()))
        how = f"has another form in {share} of its values: {now}, and not like {before}"
        return _change(watch, "shape", how)
    return None


def absence(watch: Watch) -> SchemaChange:
    return _change(watch, "absent", "is in the reference but missing from the batch")


def _change(watch: Watch, change: Change, how: str) -> SchemaChange:
    message = (
        f"Column {watch.name!r} ({watch.holds}) {how}. "
        "Check the job that writes it, or name it in `exclude`."
    )
    return SchemaChange(column=watch.name, change=change, message=message)


def _worst_share(flags: NDArray[np.bool_]) -> float:
    """The largest share in any stretch of rows, and one row more than was seen."""
    if len(flags) == 0:
        return 1.0
    return min(max(float(block.mean()) for block in _blocks(flags)) + 1 / len(flags), 1.0)


def _blocks(values: NDArray[Any]) -> list[NDArray[Any]]:
    return np.array_split(values, min(max(len(values) // _BLOCK_ROWS, 1), _MOST_BLOCKS))


def _exceeds(count: int, n: int, usual: float) -> bool:
    """Whether `count` of `n` is well above a usual share, by Chernoff's bound on a binomial."""
    allowed = usual + min(usual + 2 * _LEAST_ALLOWED, 1 - usual) / 2
    if n <= 0 or usual >= 1 or count <= allowed * n:
        return False
    share = count / n
    divergence = share * math.log(share / allowed)
    if share < 1:
        divergence += (1 - share) * math.log((1 - share) / (1 - allowed))
    return n * divergence > _LOG_ODDS


def _are_odd(texts: list[str], watch: Watch) -> NDArray[np.bool_]:
    known = {*watch.shapes, _DATE}
    if _DATE in watch.shapes:  # a file may hold the same times as numbers
        known |= {f"{scale:g} a second" for scale in times.EPOCH_SCALES}
    odd = np.array([shape not in known for shape in _shapes(texts, watch.holds)], bool)
    if watch.prefix:
        odd |= np.array([not text.startswith(watch.prefix) for text in texts], bool)
    if watch.length:
        odd |= np.array([abs(len(text) - watch.length) > _LENGTH_SLACK for text in texts], bool)
    return odd


def _shapes(texts: list[str], holds: str) -> list[str]:
    """A word for each value's form, coarse enough to be the same in every sound batch."""
    if holds == FREE_TEXT:
        return ["words" if " " in text else "one word" for text in texts]
    array = pa.array(texts, pa.string())
    if holds == identifiers.TIME_OF_DAY:
        return np.where(cells.matches(array, times.TIME_OF_DAY), "time", "other").tolist()
    if holds == identifiers.TIMESTAMP:
        shapes = np.full(len(texts), _DATE, object)
        for at in np.flatnonzero(~cells.matches(array, times.TIMESTAMP)):
            shapes[at] = _numeric_time_shape(texts[at])
        shapes[cells.matches(array, _PLACEHOLDER)] = "placeholder"
        return shapes.tolist()
    shapes = np.array([re.sub(r"[^\W_]+", "x", text)[:40] for text in texts], object)
    shapes[cells.matches(array, identifiers.UUID)] = "uuid"
    shapes[cells.matches(array, r"-?\d+")] = "integer"
    return shapes.tolist()


def _numeric_time_shape(text: str) -> str:
    if not re.fullmatch(r"\d{5,19}(\.\d+)?(e\+\d\d)?", text):
        return "other"
    if re.fullmatch(r"\d{5}(\.\d+)?|(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d(\d\d|\d{6})?", text):
        return _DATE  # a spreadsheet's day, or a date such as 20240131
    scale = times.epoch_scale(float(text), float(text))
    return "other" if scale is None else f"{scale:g} a second"


def _are_days(texts: list[str]) -> bool:
    """Whether the times of day are so few that these are dates, in some zone."""
    clocks = {clock for text in texts for clock in re.findall(r"\d\d?:\d\d(?::\d\d)?", text)[:1]}
    seconds = {int(text[:10]) % 86_400 for text in texts if re.fullmatch(r"\d{10,}", text)}
    return len(clocks) <= 2 and len(seconds) <= 2


def _common_prefix(texts: list[str]) -> str:
    """The letters that all the ids have before their number, as in ORD-1234."""
    prefixes = {found[1] if (found := _PREFIXED.fullmatch(text)) else "" for text in texts}
    return prefixes.pop() if len(prefixes) == 1 else ""


def _common_length(texts: list[str]) -> int:
    """The one length of ids that are long enough for it to be by design, or 0."""
    lengths = set(map(len, texts))
    is_uuid = re.fullmatch(identifiers.UUID, texts[0])  # which is one id with hyphens or without
    return lengths.pop() if len(lengths) == 1 and len(texts[0]) >= 8 and not is_uuid else 0
