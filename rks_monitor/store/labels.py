"""Each batch's late labels: one table, which every addition replaces; and their verdicts."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import pandas as pd

from rks_monitor.store import objects
from rks_monitor.store.ledger import Ledger
from rks_monitor.store.objects import Pointer, StoredRows
from rks_monitor.store.store import Store

WAITING = ""  # no batch has this id, so it stands for the labels that have no batch yet

# From a batch's stored labels: those that replace them and a summary, or None to leave them.
Merge = Callable[[pd.DataFrame | None], tuple[pd.DataFrame, dict[str, Any]] | None]


class BatchLabels(NamedTuple):
    pointer: Pointer
    summary: dict[str, Any]

    def rows(self, store: Store) -> pd.DataFrame:
        return StoredRows(store.files, [self.pointer], "the labels").frame()


def stored_labels(store: Store) -> dict[str, BatchLabels]:
    """By batch id."""
    with store.ledger() as ledger:
        return {batch_id: BatchLabels(**held) for batch_id, held in ledger.labels.items()}


def write_labels(store: Store, merges: Mapping[str, Merge]) -> None:
    """Store the labels of all these batches, or of none. It starts again if another writer won."""
    while not _attempt(store, merges):
        pass


def write_verdicts(
    store: Store,
    window: str,
    labels: Mapping[str, BatchLabels],
    old: Mapping[str, Any],
    new: Mapping[str, Any],
    notice: Mapping[str, Any] | None,
) -> bool:
    """Replace a window's verdicts and queue a notice, unless `labels` or `old` are stale."""

    def propose(ledger: Ledger) -> dict[str, Any] | None:
        now = {key: BatchLabels(**held) for key, held in ledger.labels.items()}
        is_pruned = notice is not None and notice["report_id"] not in ledger.reports
        if is_pruned or now != labels or ledger.performance.get(window, {}) != old:
            return None
        return {
            "event": "performance",
            "window": window,
            "verdicts": {key: one for key, one in new.items() if (key, one) not in old.items()},
            "cleared": [key for key in old if key not in new],
            "notice": notice,
        }

    return store.commit(propose)


def _attempt(store: Store, merges: Mapping[str, Merge]) -> bool:
    before, merged = stored_labels(store), {}
    for batch_id, merge in merges.items():
        old = before.get(batch_id)
        if (both := merge(None if old is None else old.rows(store))) is not None:
            merged[batch_id] = both
    if not merged:
        return True
    batches: dict[str, dict[str, Any]] = {}
    overtaken = False

    def propose(ledger: Ledger) -> dict[str, Any] | None:
        nonlocal overtaken
        now = {key: BatchLabels(**held) for key, held in ledger.labels.items() if key in batches}
        overtaken = any(now.get(batch_id) != before.get(batch_id) for batch_id in batches)
        unpruned = {k: held for k, held in batches.items() if k in ledger.latest or k == WAITING}
        return None if overtaken or not unpruned else {"event": "labels", "batches": unpruned}

    with store.writing(propose) as written:
        for batch_id, (rows, summary) in merged.items():
            written.append(objects.write_rows(store.files, "labels", rows))
            batches[batch_id] = BatchLabels(written[-1], summary)._asdict()
    return not overtaken
