"""Labels that arrive late, joined by a key to the rows that the store holds of each batch."""

from __future__ import annotations

import json
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from datetime import tzinfo
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from rks_monitor.errors import InputError, quoted
from rks_monitor.impact.performance import Performance, Tracker, labels_in
from rks_monitor.impact.texts import Texts, as_texts
from rks_monitor.settings import MonitorSettings
from rks_monitor.store import Entry, Store
from rks_monitor.store.labels import BatchLabels, stored_labels, write_labels
from rks_monitor.tables import names
from rks_monitor.tables.frames import typed_frame
from rks_monitor.tables.keys import Spellings
from rks_monitor.tables.source import Source

# The key columns that hold times, each with its zone if it has one.
Zones = dict[str, tzinfo | None]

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
        Those whose key no stored row has. The store holds up to `max_rows` of each batch.
    n_repeated : int
        Those whose key comes again later in the table. The last one counts.
    n_missing : int
        Those that have no key, or no label.
    n_shared : int
        Those of `n_matched` whose key is in several stored rows, all of which get the label.
    batches : list of str
        The ids of the batches that these labels belong to.
    """

    n_matched: int
    n_unknown: int
    n_repeated: int
    n_missing: int
    n_shared: int
    batches: list[str]

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    def problems(self) -> list[str]:
        sentences = {
            "match no stored row (a large batch is stored as a sample)": self.n_unknown,
            "have a key that comes again, and the last one counts": self.n_repeated,
            "have no key or no label": self.n_missing,
            "match several stored rows (if these differ, add a column to `on`)": self.n_shared,
        }
        return [f"{count:,} label(s) {words}." for words, count in sentences.items() if count]

    def __str__(self) -> str:
        opening = f"{self.n_matched:,} label(s) matched rows of {len(self.batches):,} batch(es)."
        return " ".join([opening, *self.problems()])


class _StoredKeys:
    """The keys of the stored rows, as hashes, and how they are spelt."""

    def __init__(self) -> None:
        self._hashes: list[np.ndarray] = []
        self._spellings = Spellings()
        self._examples: dict[str, Texts] = {}

    def add(self, keys: Texts) -> np.ndarray:
        self._spellings.learn(keys)
        self._hashes.append(pd.util.hash_array(keys))
        self._examples["the checked rows"] = keys[:3]
        return self._hashes[-1]

    @cached_property
    def counted(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct hashes, and how many rows have each."""
        return np.unique(np.concatenate(self._hashes), return_counts=True)

    def matching(self, labels: pd.DataFrame) -> pd.DataFrame:
        """The labels that have a stored key, under its stored spelling."""
        keys = labels["key"].to_numpy(dtype=object, copy=True)
        self._examples.setdefault("the labels", keys[:3].copy())
        is_exact = self._has(keys)
        found, left = is_exact.copy(), np.flatnonzero(~is_exact)
        for others in self._spellings.candidates(keys[left]):
            fit = self._has(others) & ~found[left]
            keys[left[fit]], found[left[fit]] = others[fit], True
        respelt = pd.Series(keys[found], labels.index[found], object)
        hashes = pd.util.hash_array(keys[found])
        return labels[found].assign(key=respelt, hash=hashes, is_exact=is_exact[found])

    def contrast(self) -> str:
        """Some keys of each side, which show it if they are written differently."""
        shown = (f"{quoted(keys) or 'nothing'} in {side}" for side, keys in self._examples.items())
        return f"Keys are like {', and like '.join(shown)}."

    def _has(self, keys: Texts) -> np.ndarray:
        return np.isin(pd.util.hash_array(keys), self.counted[0])


class Labeller:
    """Adds labels to a monitor's batches, and lists their performance."""

    def __init__(
        self, store: Store, settings: MonitorSettings, trackers: Callable[[str], Tracker]
    ) -> None:
        """`trackers` gives the `Tracker` of a window's name."""
        self._store, self._settings, self._trackers = store, settings, trackers

    def add(self, source: Source, on: Sequence[str]) -> LabelsAdded:
        keyed, zones, known = {}, [], _StoredKeys()
        for entry in self._store.entries():
            frame = self._store.sample(entry)
            if frame is not None and (keys := _keys(frame, on)) is not None:
                keyed[entry] = known.add(keys[pd.notna(keys)])
                zones.append(_zones(frame, on))
        if not keyed:
            raise InputError(
                f"No checked batch has {quoted(on)}. Name a column that both the batches and "
                "the labels have, and check the batches first."
            )
        stored, copies = known.counted
        # Each stored key is written in its own batch's zone, so only a common one can be used.
        times = zones[0] if all(str(one) == str(zones[0]) for one in zones) else {}
        matched, n_rows, n_missing = self._matching(source, on, known, times)
        latest = matched.drop_duplicates("key", keep="last")
        if latest.empty:
            raise InputError(
                f"None of the {n_rows:,} rows of {source.label} has a label and a key in "
                f"{quoted(on)} that a checked row has. {known.contrast()} Check the batches "
                "first, write the keys as they do, or choose another key."
            )
        by_hash = latest.set_index("hash")
        touched = {
            entry: rows
            for entry, hashes in keyed.items()
            if len(rows := by_hash.loc[by_hash.index.intersection(pd.Index(hashes).unique())])
        }
        for window in {entry.window for entry in touched}:
            self._trackers(window).require_known_classes(latest["label"].to_numpy())
        new = {entry: rows.assign(on=json.dumps(list(on))) for entry, rows in touched.items()}
        write_labels(self._store, new, self._merged)
        return LabelsAdded(
            n_matched=len(latest),
            n_unknown=n_rows - n_missing - len(matched),
            n_repeated=len(matched) - len(latest),
            n_missing=n_missing,
            n_shared=int(latest["hash"].isin(stored[copies > 1]).sum()),
            batches=[entry.batch_id for entry in touched],
        )

    def performance(self, entries: Sequence[Entry]) -> list[dict[str, Any]]:
        labelled, rows = stored_labels(self._store), []
        for entry in entries:
            found = Performance(**entry.summary.get("performance", {}))
            if (late := labelled.get(entry.batch_id)) is not None:
                realised = self._realised(entry, late)
                estimated = found.estimated if realised.metric in (None, found.metric) else None
                metric = realised.metric or found.metric
                found = realised._replace(metric=metric, estimated=estimated)
            rows.append({"batch_id": entry.batch_id, "at": entry.at, **found._asdict()})
        return rows

    def _matching(
        self, source: Source, on: Sequence[str], known: _StoredKeys, times: Zones
    ) -> tuple[pd.DataFrame, int, int]:
        """The rows that have a stored key; how many there are in all, and how many are empty."""
        assert self._settings.label is not None
        pieces, n_rows, n_missing = [], 0, 0
        for frame in source.frames():
            if absent := [n for n in (*on, self._settings.label) if not names.locate([n], frame)]:
                raise InputError(
                    f"There is no column {quoted(absent)} in {source.label}, which has "
                    f"{quoted(frame.columns)}. Labels need their key, and the column `label`."
                )
            labels = labels_in(frame, self._settings)
            keys = _keys(_with_times(frame, times), on)
            piece = pd.DataFrame({"key": keys, "label": labels}, dtype=object).dropna()
            n_rows, n_missing = n_rows + len(frame), n_missing + len(frame) - len(piece)
            pieces.append(known.matching(piece))
        matched = pd.concat(pieces, ignore_index=True)
        # Where the labels have both 7 and 007, these are two keys, and only one of them is stored.
        is_spare = ~matched["is_exact"] & matched["hash"].isin(matched["hash"][matched["is_exact"]])
        return matched[~is_spare], n_rows, n_missing

    def _merged(
        self, entry: Entry, old: pd.DataFrame | None, new: pd.DataFrame
    ) -> tuple[pd.DataFrame, dict[str, Any]] | None:
        """A batch's labels with the new ones, and their summary; None if nothing is new."""
        both = pd.concat([old, new[["on", "key", "label"]]], ignore_index=True)
        both = both.drop_duplicates(["on", "key"], keep="last").reset_index(drop=True)
        frame = self._store.sample(entry)
        assert frame is not None
        labels = self._joined(frame, both)
        if old is not None and np.array_equal(labels, self._joined(frame, old)):
            return None
        realised = self._trackers(entry.window).realised(frame, labels)
        return both, {"of": self._scoring(entry), **realised._asdict()}

    def _realised(self, entry: Entry, late: BatchLabels) -> Performance:
        """As it was stored with the labels, unless the batch or the settings have changed since."""
        summary = dict(late.summary)
        if summary.pop("of") == self._scoring(entry):
            return Performance(**summary)
        frame = self._store.sample(entry)
        assert frame is not None
        tracker = self._trackers(entry.window)
        return tracker.realised(frame, self._joined(frame, late.rows(self._store)))

    def _scoring(self, entry: Entry) -> list[str | None]:
        return [entry.report_id, self._settings.metric]

    def _joined(self, frame: pd.DataFrame, late: pd.DataFrame) -> Texts:
        """Each row's label: the one that came last, or else the batch's own."""
        own = labels_in(frame, self._settings)
        labels = np.full(len(frame), None, dtype=object) if own is None else own
        newest = np.full(len(frame), -1)
        for on, rows in late.groupby("on"):
            if (keys := _keys(frame, json.loads(str(on)))) is not None:
                found = pd.Index(rows["key"], dtype=object).get_indexer(keys)
                newest = np.maximum(newest, np.where(found >= 0, rows.index[found], -1))
        return np.where(newest >= 0, late["label"].to_numpy(dtype=object)[newest], labels)


def _zones(frame: pd.DataFrame, on: Sequence[str]) -> Zones:
    columns = {name: frame[spelt] for name, spelt in names.locate(on, list(frame.columns)).items()}
    return {name: cells.dt.tz for name, cells in columns.items() if cells.dtype.kind == "M"}


def _with_times(frame: pd.DataFrame, times: Zones) -> pd.DataFrame:
    """With these keys as times of the batches' zone, however they were written."""
    for name, spelt in names.locate(times, list(frame.columns)).items():
        zone, cells = times[name], frame[spelt]
        parsed = pd.to_datetime(cells, errors="coerce", format="ISO8601", utc=True)
        frame = frame.assign(**{spelt: parsed.dt.tz_convert(zone)})
    return frame


def _keys(frame: pd.DataFrame, on: Sequence[str]) -> Texts | None:
    """None if the table lacks one of the columns."""
    found = names.locate(on, list(frame.columns))
    if len(found) < len(on):
        return None
    parts = [as_texts(frame[found[name]]) for name in on]
    if len(parts) == 1:
        return parts[0]
    keys = (None if None in key else json.dumps(key) for key in zip(*parts, strict=True))
    return np.array(list(keys), dtype=object)


def as_frame(rows: Sequence[dict[str, Any]]) -> pd.DataFrame:
    return typed_frame(rows, _TYPES)
