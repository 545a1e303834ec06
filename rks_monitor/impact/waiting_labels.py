"""Labels whose key no stored row has, kept for a batch that is yet to be checked."""

from __future__ import annotations

import logging
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

import pandas as pd

from rks_monitor.errors import StoreError
from rks_monitor.store import Store
from rks_monitor.store.labels import WAITING, stored_labels, write_labels

_log = logging.getLogger("rks_monitor")

# Those of the rows outside a large batch's sample wait in vain, and would fill the store.
MOST = 1_000_000
_LABEL = ["on", "key", "label"]

Merged = tuple[pd.DataFrame, dict[str, Any]] | None


def read(store: Store) -> pd.DataFrame | None:
    """Each one's `on`, `key` and `label`, and when it was `added`. None if there are none."""
    held = stored_labels(store).get(WAITING)
    return held.rows(store) if held and held.summary["n_rows"] else None


def joined_by(new: pd.DataFrame, old: pd.DataFrame | None) -> Merged:
    new = new.drop_duplicates(["on", "key"], keep="last")
    if old is not None and len(_without(new, old)) == 0:
        return None
    both = pd.concat([old, new[_LABEL].assign(added=datetime.now(UTC))], ignore_index=True)
    both = both.drop_duplicates(["on", "key"], keep="last")
    if len(both) > MOST:
        _log.warning("Only the latest %s labels wait for their batch.", f"{MOST:,}")
    return _merged(both.tail(MOST))


def left_by(taken: pd.DataFrame, old: pd.DataFrame | None) -> Merged:
    return None if old is None else _merged(_without(old, taken))


def forget(store: Store, before: datetime) -> None:
    """Drop those that were added before a time."""

    def later(old: pd.DataFrame | None) -> Merged:
        if old is None or not (is_early := pd.to_datetime(old["added"], utc=True) < before).any():
            return None
        return _merged(old[~is_early])

    with suppress(StoreError):  # `prune` itself deals with damage, and with a full disk
        write_labels(store, {WAITING: later})


def _without(rows: pd.DataFrame, others: pd.DataFrame) -> pd.DataFrame:
    own, theirs = (pd.util.hash_pandas_object(one[_LABEL], index=False) for one in (rows, others))
    return rows[~own.isin(theirs)]


def _merged(rows: pd.DataFrame) -> Merged:
    return rows.reset_index(drop=True), {"n_rows": len(rows)}
