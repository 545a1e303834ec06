"""What to tell the user about personal values that a store holds, or is about to."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress

import pandas as pd

from rks_monitor.errors import StoreError, quoted
from rks_monitor.settings import ComparisonSettings
from rks_monitor.store.store import Store
from rks_monitor.tables.personal import likely_personal
from rks_monitor.tables.private import hide

_SURVEYED = 1_000  # rows


def of_new_rows(frame: pd.DataFrame, settings: ComparisonSettings) -> list[str]:
    if not (found := likely_personal(frame, settings)):
        return []
    return [
        f"The store gets the values of {quoted(found, 10)}, which look like "
        f"{', '.join(dict.fromkeys(found.values()))}. To keep them out, name such columns in "
        "`private`; `exclude` does not."
    ]


def of_stored_rows(store: Store, settings: ComparisonSettings) -> list[str]:
    held: dict[str, None] = {}
    for frame in _first_and_last(store) if settings.private else ():
        some = frame.iloc[:: len(frame) // _SURVEYED + 1]
        held |= dict.fromkeys(hide(some, settings, None).replaced)
    if not held:
        return []
    return [
        f"The store still holds values of {quoted(held)} from before it was private, and earlier "
        "reports may show them. To start a clean store, give the monitor another `store` or "
        f"`name`, set the reference again, and delete {store.files.root}."
    ]


def _first_and_last(store: Store) -> Iterator[pd.DataFrame]:
    """Rows of the references and batches between which the setting must have changed."""
    for window in store.windows():
        versions = store.versions(window)
        for version in {versions[0], versions[-1]}:
            with suppress(StoreError):  # damage is reported where the rows are needed
                if (reference := store.reference(window, version)) is not None:
                    yield next(reference.rows.frames())
    with store.ledger() as ledger:
        entries = list(ledger.reports.values())
    for entry in {*entries[:1], *entries[-1:]}:
        with suppress(StoreError):
            if (frame := store.sample(entry)) is not None:
                yield frame
