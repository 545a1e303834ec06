"""A store's monitors, kept open between requests. Each request still sees what is new."""

from __future__ import annotations

import threading
import time
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from datetime import datetime
from functools import lru_cache
from typing import Any

from rks_monitor.checks.overview import Standing, standing, worst_first
from rks_monitor.errors import RKSError, StoreError
from rks_monitor.store import Entry, Store, list_monitors
from rks_monitor.store.files import Files
from rks_monitor.store.locations import Location

_READERS = 32  # a bucket's requests mostly wait
_TRUSTED_SECONDS = 300  # for so long, a bucket is asked only whether it has something new
_KEPT_REPORTS = 256  # enough for the charts of a few monitors


class NotFoundError(RKSError):
    """The store has no such monitor, report or incident."""


class OpenStore(Store):
    """It keeps its `Standing` until it is written to, and the reports that were read last."""

    def __init__(self, files: Files) -> None:
        super().__init__(files)
        self._standing: tuple[bytes | None, Standing] | None = None
        self._trusted_until = 0.0

    def standing(self) -> Standing:
        with self._lock:  # so that requests which come at once do the work once
            now = time.monotonic()
            quick = self.files.networked and now < self._trusted_until
            try:
                head = self.head(quick=quick)
            except Exception:  # whatever is wrong, the standing says so
                return standing(self)
            if not quick:
                self._trusted_until = now + _TRUSTED_SECONDS
            known = self._standing
            if known is None or known[0] != head or known[1].problem:
                known = self._standing = head, standing(self)
            return known[1]

    def report(self, entry: Entry) -> dict[str, Any]:
        return _report(self.files, entry)

    def read_ahead(self, entries: Sequence[Entry]) -> None:
        """Ask a bucket for several reports at once."""

        def read(entry: Entry) -> None:
            with suppress(StoreError):
                self.report(entry)

        if self.files.networked:
            with ThreadPoolExecutor(_READERS) as pool:
                list(pool.map(read, entries))


@lru_cache(maxsize=_KEPT_REPORTS)
def _report(files: Files, entry: Entry) -> dict[str, Any]:
    return Store(files).report(entry)


class Catalogue:
    """Safe to share between threads."""

    def __init__(
        self, location: Location, storage_options: Mapping[str, Any] | None = None
    ) -> None:
        self._location, self._options = location, storage_options
        self._stores: dict[str, OpenStore] = {}
        self._lock = threading.Lock()

    def stores(self) -> dict[str, OpenStore]:
        """By folder. Raises `StoreError` if there is no store."""
        with self._lock:
            known = self._stores
            found = list_monitors(self._location, storage_options=self._options, known=known)
            self._stores = {s.folder: known.get(s.folder) or OpenStore(s.files) for s in found}
            return self._stores

    def store(self, folder: str) -> OpenStore:
        """A visitor's text is only ever compared with the folders that were listed."""
        if (store := self._stores.get(folder) or self.stores().get(folder)) is None:
            raise NotFoundError("The store has no such monitor.")
        return store

    def standings(self, now: datetime) -> list[Standing]:
        """The worst first."""
        stores = self.stores().values()
        if not any(store.files.networked for store in stores):
            return worst_first(map(OpenStore.standing, stores), now)
        with ThreadPoolExecutor(_READERS) as pool:
            return worst_first(pool.map(OpenStore.standing, stores), now)
