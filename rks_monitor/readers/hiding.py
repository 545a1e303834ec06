"""The edge at which private values become tokens, so that nothing below it sees them."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from functools import partial
from typing import TypeVar

import pandas as pd

from rks_monitor.errors import InputError, quoted
from rks_monitor.readers.reader import DamagedFileError
from rks_monitor.settings import ComparisonSettings
from rks_monitor.tables import tokens
from rks_monitor.tables.private import Paths, hide, require_private_columns
from rks_monitor.tables.schema import Schema
from rks_monitor.tables.source import FrameSource, Source

T = TypeVar("T")

_QUOTATION = re.compile(r"""(?<!\w)b?(['"])((?:\\.|(?!\1(?!\w)).)*+)(\1?)""", re.DOTALL)
_WITHHELD = "[withheld, since it may be private]"


def with_private_of(like: Schema | None, settings: ComparisonSettings) -> ComparisonSettings:
    """A column that is private in the reference is so in a batch, whatever the settings say."""
    if like is None or not like.private:
        return settings
    private = tuple(dict.fromkeys((*settings.private, *like.private)))
    return settings.model_copy(update={"private": private})


def hidden(source: Source, settings: ComparisonSettings, like: Schema | None = None) -> Source:
    """`like` is the reference's schema. A table that is given none must have every private name."""
    if not settings.private:
        return source
    hiding = _Hiding(source, settings, like)
    if not isinstance(source, FrameSource):
        return hiding
    whole = FrameSource(hiding.piece(source.frame(), 0), source.label)  # once for all the passes
    whole.notes = hiding.notes
    return whole


def secret_notes(settings: ComparisonSettings) -> list[str]:
    if not settings.private or tokens.secret():
        return []
    return [
        f"{tokens.VARIABLE} is not set, so the private {quoted(settings.private)} is watched only "
        "for missing values and repeats. Set it to watch for new or lost values, and to use a key."
    ]


@contextmanager
def withholding(settings: ComparisonSettings, safe: Collection[str] = ()) -> Iterator[None]:
    """A reader's error may quote any cell. Only the quotations that are `in safe` stay."""
    try:
        yield
    except InputError as error:
        if not settings.private:
            raise
        if isinstance(error, DamagedFileError):  # a library's own words have rows without quotes
            raise DamagedFileError(error.args[0], _WITHHELD) from None
        raise InputError(_without_quotations(str(error), safe)) from None


class _Hiding(Source):
    def __init__(self, source: Source, settings: ComparisonSettings, like: Schema | None) -> None:
        super().__init__(source.label)
        self.remote, self._source, self._settings = source.remote, source, settings
        self._order = () if like is None else like.order
        self._is_reference = like is None
        self._safe = {*self._order, *settings.private}
        secret = tokens.secret()
        self._hide = partial(hide, settings=settings, secret=secret, order=self._order)
        self.notes += secret_notes(settings)
        segments = filter(Paths(settings.private).cover, getattr(settings, "segments", ()))
        if secret is None and (name := next(segments, None)):
            raise InputError(
                f"Column {name!r} is private, so its segments can be told apart only with a "
                f"secret. Set {tokens.VARIABLE}, or take it out of `segments`."
            )

    def frames(self) -> Iterator[pd.DataFrame]:
        start = 0
        for frame in self._read():
            yield self.piece(frame, start)
            start += len(frame)
        self._take_notes()

    def fold(self, summarise: Callable[[pd.DataFrame, int], T], merge: Callable[[T, T], T]) -> T:
        if not self.remote:
            return super().fold(summarise, merge)
        settings, hide, is_reference = self._settings, self._hide, self._is_reference

        def hiding(frame: pd.DataFrame, start: int) -> T:
            if is_reference and len(frame):  # no piece knows whether it is the first with rows
                require_private_columns(frame, settings)
            return summarise(hide(frame, start=start).frame, start)

        with withholding(settings, self._safe):
            result = self._source.fold(hiding, merge)
        self._take_notes()
        return result

    def piece(self, frame: pd.DataFrame, start: int) -> pd.DataFrame:
        if self._is_reference and len(frame) and not start:
            require_private_columns(frame, self._settings)
        frame, _, notes = self._hide(frame, start=start)
        self._safe.update(frame.columns)
        self._take_notes(*notes)
        return frame

    def _read(self) -> Iterator[pd.DataFrame]:
        with withholding(self._settings, self._safe):
            yield from self._source.frames()

    def _take_notes(self, *own: str) -> None:
        theirs = (_without_quotations(note, self._safe) for note in self._source.notes)
        self.notes += [note for note in dict.fromkeys((*theirs, *own)) if note not in self.notes]


def _without_quotations(text: str, safe: Collection[str]) -> str:
    """From the first that is not safe to the last, since a value may hold quotes of its own.

    >>> _without_quotations("In 'a', it's 'O'Hara'. Mend it.", ["a"])
    "In 'a', it's [withheld, since it may be private]. Mend it."
    """
    quotations = list(_QUOTATION.finditer(text))
    for quotation in quotations:
        if re.search(r"\w", quotation[2]) and quotation[2] not in safe:
            end = max(text.rfind("'"), text.rfind('"')) + 1 if quotations[-1][3] else len(text)
            return text[: quotation.start()] + _WITHHELD + text[end:]
    return text
