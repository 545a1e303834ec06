"""Labels that arrive late, joined by a key to the rows that the store holds of each batch."""

from __future__ import annotations

import json
import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from rks_monitor.errors import InputError, RKSError, quoted
from rks_monitor.impact import waiting_labels
from rks_monitor.impact.key_index import holders
from rks_monitor.impact.label_keys import StoredKeys, keys_of, require_secret
from rks_monitor.impact.performance import Performance, Tracker, labels_in
from rks_monitor.impact.texts import Texts
from rks_monitor.report import Incident, performance_sentence
from rks_monitor.settings import MonitorSettings
from rks_monitor.store import Entry, Store
from rks_monitor.store.labels import WAITING, BatchLabels, Merge, stored_labels, write_labels
from rks_monitor.tables import names
from rks_monitor.tables.frames import typed_frame
from rks_monitor.tables.source import Source

_log = logging.getLogger("rks_monitor")

_TYPES = {
    "batch_id": "object",
    "at": "datetime64[us, UTC]",
    "metric": "object",
    **dict.fromkeys(("estimated", "value", "low", "high"), "float64"),
    "n_labelled": "int64",
}


@dataclass(frozen=True, kw_only=True)
class LabelsAdded:
    """What became of a table of labels. The counts are of its rows.

    Attributes
    ----------
    n_matched : int
        Those that label a stored row.
    n_unknown : int
        Those whose key no stored row has, which wait for a batch that does. The store holds up
        to `max_rows` of each batch.
    n_repeated : int
        Those whose key comes again later in the table. The last one counts.
    n_missing : int
        Those that have no key, or no label.
    n_shared : int
        Those of `n_matched` whose key is in several stored rows, all of which get the label.
    batches : list of str
        The ids of the batches that these labels belong to.
    incidents : list of Incident
        Those of performance that these labels opened, continued or ended.
    """

    n_matched: int
    n_unknown: int
    n_repeated: int
    n_missing: int
    n_shared: int
    batches: list[str]
    incidents: list[Incident] = field(default_factory=list)

    @property
    def notify(self) -> bool:
        """Whether these labels opened an incident."""
        return any(one.status == "new" for one in self.incidents)

    def to_dict(self) -> dict[str, Any]:
        return {**asdict(self), "notify": self.notify}

    def news(self) -> list[str]:
        return [performance_sentence(one) for one in self.incidents]

    def problems(self) -> list[str]:
        sentences = {
            "match no stored row, and are kept for a batch that is yet to be checked "
            "(a large batch is stored as a sample)": self.n_unknown,
            "have a key that comes again, and the last one counts": self.n_repeated,
            "have no key or no label": self.n_missing,
            "match several stored rows (if these differ, add a column to `on`)": self.n_shared,
        }
        return [f"{count:,} label(s) {words}." for words, count in sentences.items() if count]

    def __str__(self) -> str:
        opening = f"{self.n_matched:,} label(s) matched rows of {len(self.batches):,} batch(es)."
        return " ".join([opening, *self.problems(), *self.news()])


class Labeller:
    """Adds labels to a monitor's batches, and lists their performance."""

    def __init__(
        self, store: Store, settings: MonitorSettings, trackers: Callable[[str], Tracker]
    ) -> None:
        """`trackers` gives the `Tracker` of a window's name."""
        self._store, self._settings, self._trackers = store, settings, trackers

    def add(self, source: Source, on: Sequence[str]) -> LabelsAdded:
        entries = self._store.entries()
        # If none can hold these keys, the latest still shows what keys should look like.
        likely = holders(self._store, entries, source, on)
        known = StoredKeys(self._store, likely, on)
        if not known.hashes:
            known = StoredKeys(self._store, sorted(set(entries) - set(likely))[-1:], on)
        if not known.hashes and (entries or not self._store.windows()):
            raise InputError(
                f"No checked batch has {quoted(on)}. Name a column that both the batches and "
                "the labels have, and set the reference first."
            )
        matched, early, n_rows, n_missing = self._matching(source, known)
        latest = matched.drop_duplicates("key", keep="last")
        contrast = known.contrast(keys := early["key"].to_numpy())
        if latest.empty and not known.look_like(known.in_stored_zones(keys[:1_000])):
            raise InputError(
                f"None of the {n_rows:,} rows of {source.label} has a label and a key in "
                f"{quoted(on)} that a checked row has. {contrast} Write the keys as the batches "
                "do, or choose another key."
            )
        if latest.empty and known.hashes:
            _log.warning("No label matches yet. %s", contrast)
        touched = self._by_batch(latest, known)
        merges: dict[str, Merge] = {
            entry.batch_id: partial(self._merged, entry, rows) for entry, rows in touched.items()
        }
        if latest.empty and len(windows := self._store.windows()) == 1:
            self._trackers(*windows).require_known_classes(early["label"].to_numpy())
        if len(early):
            merges[WAITING] = partial(waiting_labels.joined_by, early.assign(on=json.dumps(on)))
        write_labels(self._store, merges)
        # A check that ended meanwhile has looked for these labels too soon.
        meanwhile = self.claim(sorted(set(self._store.entries()) - set(entries)))
        return LabelsAdded(
            n_matched=len(latest),
            n_unknown=n_rows - n_missing - len(matched),
            n_repeated=len(matched) - len(latest),
            n_missing=n_missing,
            n_shared=int(latest["hash"].isin(known.distinct[known.copies > 1]).sum()),
            batches=list(dict.fromkeys(entry.batch_id for entry in [*touched, *meanwhile])),
        )

    def claim(self, entries: Sequence[Entry]) -> list[Entry]:
        """Give these batches the labels that wait for them, and return those that got some.

        Whatever is wrong with the labels, the batches have been checked, so it only warns.
        """
        if self._settings.label is None or not entries:
            return []
        labelled: list[Entry] = []
        try:
            waiting = waiting_labels.read(self._store)
            for on, rows in () if waiting is None else waiting.groupby("on"):
                labelled += self._claim(rows, StoredKeys(self._store, entries, json.loads(str(on))))
        except RKSError as error:
            _log.warning("The labels that wait for their batch were not used. %s", error)
        return labelled

    def _claim(self, waiting: pd.DataFrame, known: StoredKeys) -> list[Entry]:
        keys = known.in_stored_zones(waiting["key"].to_numpy(dtype=object))
        matched = _without_spares(known.matching(pd.Series(keys, waiting.index, object).dropna()))
        taken = waiting.loc[matched.index]
        latest = matched.assign(label=taken["label"]).drop_duplicates("key", keep="last")
        if touched := self._by_batch(latest, known):
            merges: dict[str, Merge] = {
                entry.batch_id: partial(self._merged, entry, rows, are_older=True)
                for entry, rows in touched.items()
            }
            write_labels(self._store, merges | {WAITING: partial(waiting_labels.left_by, taken)})
        return list(touched)

    def performance(self, entries: Sequence[Entry]) -> list[dict[str, Any]]:
        return [
            {"batch_id": entry.batch_id, "at": entry.at, **found._asdict()}
            for entry, found, _ in self._figures(entries)
        ]

    def evidence(self, entries: Sequence[Entry]) -> dict[Entry, dict[str, Any]]:
        """The same figures, with each estimate for just the rows that have a label."""
        return {
            entry: found._asdict() | ({} if of_part is None else {"estimated": of_part})
            for entry, found, of_part in self._figures(entries)
        }

    def n_reference(self, window: str) -> int:
        return self._trackers(window).n_reference

    def _figures(
        self, entries: Sequence[Entry]
    ) -> Iterator[tuple[Entry, Performance, float | None]]:
        labelled = stored_labels(self._store)
        for entry in entries:
            found, of_part = Performance(**entry.summary.get("performance", {})), None
            if (late := labelled.get(entry.batch_id)) is not None:
                realised = self._realised(entry, late)
                estimated = found.estimated if realised.metric in (None, found.metric) else None
                metric, of_part = realised.metric or found.metric, realised.estimated
                found = realised._replace(metric=metric, estimated=estimated)
            yield entry, found, of_part

    def _matching(
        self, source: Source, known: StoredKeys
    ) -> tuple[pd.DataFrame, pd.DataFrame, int, int]:
        """The rows that have a stored key, and the last of the others; how many there are in
        all, and how many are empty.
        """
        assert self._settings.label is not None
        pieces, early, n_rows, n_missing = [], [], 0, 0
        for frame in source.frames():
            needed = (*known.on, self._settings.label)
            if absent := [name for name in needed if not names.locate([name], frame)]:
                raise InputError(
                    f"There is no column {quoted(absent)} in {source.label}, which has "
                    f"{quoted(frame.columns)}. Labels need their key, and the column `label`."
                )
            require_secret(frame, known.on)
            cells = {"key": keys_of(frame, known.on), "label": labels_in(frame, self._settings)}
            piece = pd.DataFrame(cells, pd.RangeIndex(len(frame)) + n_rows, dtype=object).dropna()
            keys = pd.Series(known.in_stored_zones(piece["key"].to_numpy()), piece.index, object)
            piece = piece[keys.notna()]
            n_rows, n_missing = n_rows + len(frame), n_missing + len(frame) - len(piece)
            pieces.append(known.matching(keys.dropna()).join(piece["label"]))
            early.append(piece.drop(pieces[-1].index[pieces[-1]["is_exact"]]))
            while sum(map(len, early[1:])) > 2 * waiting_labels.MOST:
                del early[0]
        matched = _without_spares(pd.concat(pieces))
        return matched, pd.concat(early).drop(matched.index, errors="ignore"), n_rows, n_missing

    def _by_batch(self, latest: pd.DataFrame, known: StoredKeys) -> dict[Entry, pd.DataFrame]:
        by_hash = latest.assign(on=json.dumps(known.on)).set_index("hash")
        touched = {
            entry: rows[["on", "key", "label"]]
            for entry, hashes in known.hashes.items()
            if len(rows := by_hash.loc[by_hash.index.intersection(pd.Index(hashes).unique())])
        }
        for window in {entry.window for entry in touched}:
            self._trackers(window).require_known_classes(latest["label"].to_numpy())
        return touched

    def _merged(
        self, entry: Entry, new: pd.DataFrame, old: pd.DataFrame | None, *, are_older: bool = False
    ) -> tuple[pd.DataFrame, dict[str, Any]] | None:
        """A batch's labels with the new ones, and their summary; None if nothing is new."""
        both = pd.concat([new, old] if are_older else [old, new], ignore_index=True)
        both = both.drop_duplicates(["on", "key"], keep="last").reset_index(drop=True)
        frame = self._store.sample(entry)
        assert frame is not None
        labels = self._joined(frame, both)
        if old is not None and np.array_equal(labels, self._joined(frame, old)):
            return None
        return both, {"of": self._scoring(entry), **self._scored(entry, frame, labels)._asdict()}

    def _realised(self, entry: Entry, late: BatchLabels) -> Performance:
        """As it was stored with the labels, unless the batch or the settings have changed since."""
        summary = dict(late.summary)
        if summary.pop("of") == self._scoring(entry):
            return Performance(**summary)
        frame = self._store.sample(entry)
        assert frame is not None
        return self._scored(entry, frame, self._joined(frame, late.rows(self._store)))

    def _scored(self, entry: Entry, frame: pd.DataFrame, labels: Texts) -> Performance:
        tracker = self._trackers(entry.window)
        return tracker.realised(frame, labels)._replace(estimated=tracker.of_part(frame, labels))

    def _scoring(self, entry: Entry) -> list[str | None]:
        return [entry.report_id, self._settings.metric]

    def _joined(self, frame: pd.DataFrame, late: pd.DataFrame) -> Texts:
        """Each row's label: the one that came last, or else the batch's own."""
        own = labels_in(frame, self._settings)
        labels = np.full(len(frame), None, dtype=object) if own is None else own
        newest = np.full(len(frame), -1)
        for on, rows in late.groupby("on"):
            if (keys := keys_of(frame, json.loads(str(on)))) is not None:
                found = pd.Index(rows["key"], dtype=object).get_indexer(keys)
                newest = np.maximum(newest, np.where(found >= 0, rows.index[found], -1))
        return np.where(newest >= 0, late["label"].to_numpy(dtype=object)[newest], labels)


def _without_spares(matched: pd.DataFrame) -> pd.DataFrame:
    """Where the labels have both 7 and 007, these are two keys, and only one of them is stored."""
    exact = matched["is_exact"]
    return matched[exact | ~matched["hash"].isin(matched["hash"][exact])]


def as_frame(rows: Sequence[dict[str, Any]]) -> pd.DataFrame:
    return typed_frame(rows, _TYPES)
