"""A table wherever it lives, read piece by piece."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator

import pandas as pd


class Source(ABC):
    """A table that can be read any number of times.

    Attributes
    ----------
    label : str
        What messages call it: a file's name, or "the batch".
    notes : list of str
        What the user should know about how it was read; complete after the first frame.
    """

    def __init__(self, label: str) -> None:
        self.label = label
        self.notes: list[str] = []

    @abstractmethod
    def frames(self) -> Iterator[pd.DataFrame]:
        """Yield the rows in order, in at least one frame, under distinct string column names."""

    def frame(self) -> pd.DataFrame:
        """All the rows at once."""
        pieces = list(self.frames())
        return pieces[0] if len(pieces) == 1 else pd.concat(pieces, ignore_index=True)


class FrameSource(Source):
    """A frame in memory whose column names are already distinct strings."""

    def __init__(self, frame: pd.DataFrame, label: str) -> None:
        super().__init__(label)
        self._frame = frame

    def frames(self) -> Iterator[pd.DataFrame]:
        yield self._frame
