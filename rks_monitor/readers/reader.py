"""What the readers of all formats share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import IO

import pandas as pd

from rks_monitor.errors import InputError
from rks_monitor.settings import ComparisonSettings


class EmptyFileError(InputError):
    """A file has neither rows nor column names. Its one argument is the file's label."""

    def __str__(self) -> str:
        return f"{self.args[0]} is empty. Check the job that writes it."


class DamagedFileError(InputError):
    """A file's bytes break its format. Its arguments are the file's label and the complaint."""

    def __str__(self) -> str:
        label, complaint = self.args
        return f"Cannot read {label}, which may be damaged or only partly written: {complaint}"


@dataclass(frozen=True)
class File:
    """Bytes that can be opened again and again, and the partition keys of their folders."""

    label: str
    open: Callable[[], AbstractContextManager[IO[bytes]]]
    keys: Mapping[str, str] = field(default_factory=dict)


class Reader(ABC):
    """One file's rows. `note` takes whatever the user should know about how it was read."""

    def __init__(
        self, file: File, settings: ComparisonSettings, note: Callable[[str], None]
    ) -> None:
        self.file = file
        self.settings = settings
        self.note = note
        self.columns = self._read_columns()

    @abstractmethod
    def _read_columns(self) -> list[str]:
        """Look at the file for the first time, and return its column names."""

    @abstractmethod
    def frames(self) -> Iterator[pd.DataFrame]:
        """At least one frame, each with all of `columns`."""
