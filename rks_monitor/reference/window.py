"""The rows that a batch is compared with. A column at fault may have other rows than the rest."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from rks_monitor.batches.batch import batch_sample_size
from rks_monitor.batches.rows import Rows
from rks_monitor.faults import Subject, held_by
from rks_monitor.records import Outcome
from rks_monitor.reference.archive import Archive, Piece
from rks_monitor.reference.baseline import Version
from rks_monitor.reference.stored import digest

_FEWEST_READ = 12  # stored batches whose rows stand for a window of more
_ROWS_A_BATCH_ROW, _FEWEST_ROWS = 2, 500


def rows_to_show(n_batch: int) -> int:
    """With periods the test of rows does not decide, and more reference rows add little."""
    return max(_ROWS_A_BATCH_ROW * n_batch, _FEWEST_ROWS)


@dataclass(frozen=True)
class Window:
    """The pieces of the past that some columns are compared with, newest first.

    `sound` names every column that they can vouch for.
    """

    archive: Archive
    columns: frozenset[str]
    sound: frozenset[str]
    pieces: Sequence[Piece]
    start: np.datetime64
    notes: list[str] = field(default_factory=list)

    @property
    def whole_version(self) -> Version | None:
        """The reference version that it is, if it is all of one and so can be read in full."""
        (first, *others), settings = self.pieces, self.archive.baseline.settings
        is_whole = not others and settings.period is None and settings.season is None
        return first.origin if is_whole and isinstance(first.origin, Version) else None

    @property
    def n_rows(self) -> int:
        return sum(n for _, n in self._stored) + sum(piece.n_rows for piece in self._checked)

    @cached_property
    def rows(self) -> Rows:
        """A sample, with batches and the reference in about the shares that they have in all."""
        settings, n_rows = self.archive.baseline.settings, max(self.n_rows, 1)
        wanted = batch_sample_size(settings)
        parts = [(rows, n / n_rows) for rows, n in self._stored]
        share = sum(piece.n_rows for piece in self._checked) / n_rows
        if share:
            if settings.period is not None and not settings.segments and not settings.groups:
                wanted = min(wanted, rows_to_show(n_rows // len(self.pieces)))
            parts.append((self._rows_of_batches(min(wanted, settings.max_rows) * share), share))
        # A part that lacks a column would take it out of the whole window.
        most = max(_width(rows) for rows, _ in parts)
        parts = [(rows, own_share) for rows, own_share in parts if _width(rows) == most]
        if len(parts) == 1:
            return parts[0][0] if not share else parts[0][0].thinned(wanted, settings.seed)
        sizes = [(rows, max(round(wanted * own_share), 1)) for rows, own_share in parts]
        return Rows.concat([rows.thinned(size, settings.seed) for rows, size in sizes])

    def latest(self, count: int) -> Window:
        pieces = self.pieces[:count]
        return Window(self.archive, self.columns, self.sound, pieces, self.start)

    @property
    def _checked(self) -> list[Piece]:
        return [piece for piece in self.pieces if isinstance(piece.origin, Outcome)]

    @cached_property
    def _stored(self) -> list[tuple[Rows, int]]:
        """A sample of each reference version's part in it, and the rows that this stands for."""
        found = []
        for version in dict.fromkeys(
            p.origin for p in self.pieces if isinstance(p.origin, Version)
        ):
            own = [piece for piece in self.pieces if piece.origin is version]
            rows, calendar, n_rows = (
                version.rows,
                self.archive.baseline.calendar,
                sum(p.n_rows for p in own),
            )
            if own[0].period is None:
                inside = calendar.seasons(rows.times) == calendar.seasons(np.array([self.start]))
                n_rows = round(n_rows * inside.mean()) or n_rows
            else:
                inside = np.isin(calendar.starts(rows.times), [piece.start for piece in own])
            whole = version.accepted is not None or inside.all() or not inside.any()
            found.append((rows if whole else rows.take(np.flatnonzero(inside)), n_rows))
        return found

    def _in_pieces(self, rows: Rows) -> Rows:
        starts = self.archive.baseline.calendar.starts(rows.times)
        inside = np.isin(starts, [piece.start for piece in self.pieces])
        return rows.take(np.flatnonzero(inside)) if inside.any() else rows

    def _rows_of_batches(self, enough: float) -> Rows:
        batches = {p.origin.entry: p.origin for p in self.pieces if isinstance(p.origin, Outcome)}
        read: dict[object, Rows] = {}
        # In the order of a hash: a random choice that barely changes from one check to the next.
        for entry in sorted(batches, key=lambda entry: digest(entry.at_microseconds)):
            if sum(map(len, read.values())) >= enough and len(read) >= _FEWEST_READ:
                break
            rows = self.archive.rows_of(batches[entry])
            # Of a batch of several periods, only some may be in the window.
            read[entry] = self._in_pieces(rows) if batches[entry].start else rows
        # A quiet batch can lack a muted column, and would take it out of the whole window.
        most = max(_width(rows) for rows in read.values())
        samples = [read[entry] for entry in reversed(batches) if entry in read]
        return Rows.concat([rows for rows in samples if _width(rows) == most])


def _width(rows: Rows) -> int:
    return len(rows.table.columns) + len(rows.by_segment.columns)


def windows(
    archive: Archive,
    pieces: list[Piece],
    start: np.datetime64,
    held: Collection[str],
    renewals: Mapping[Subject, Sequence[np.datetime64]],
) -> list[Window]:
    """The window of most columns, and then those of the columns that need another."""
    names = archive.baseline.layout.names
    renewed = {subject.column: max(starts) for subject, starts in renewals.items()}
    sound = [_sound_columns(piece, names, renewed) for piece in pieces]
    free = frozenset(names) - frozenset(held)

    def window(columns: frozenset[str], among: int) -> Window | None:
        fitting = [at for at, fine in enumerate(sound[:among]) if columns <= fine][
            : archive.baseline.size
        ]
        if not fitting or not columns:
            return None
        chosen, notes = _in_season(archive, [pieces[at] for at in fitting], start)
        vouched = frozenset.intersection(*(sound[at] for at in fitting))
        return Window(archive, columns, vouched, chosen, start, notes)

    found: list[Window] = []
    for columns, among in ((free, archive.baseline.size), (frozenset(names) - free, len(pieces))):
        while columns:
            # As many columns together as the past can vouch for.
            most = max((columns & fine for fine in sound), key=len, default=frozenset())
            one = window(most, among) or window(most, len(pieces))
            if one is None:
                everything = frozenset(names)
                one = Window(archive, columns, everything, pieces[-1:], start)
            found.append(one)
            columns -= one.columns
    return found


def _sound_columns(
    piece: Piece, names: Sequence[str], renewals: dict[str | None, np.datetime64]
) -> frozenset[str]:
    held = held_by(piece.faults)
    # Without periods, a fault that no one column explains leaves no column to trust.
    if held is None or (piece.period is None and Subject(None, joint=True) in held):
        return frozenset()
    outdated = {name for name, start in renewals.items() if piece.start < start}
    return frozenset(names) - outdated - {subject.column for subject in held}


def _in_season(
    archive: Archive, pieces: list[Piece], start: np.datetime64
) -> tuple[list[Piece], list[str]]:
    """Those of the batch's season; all of them, if none is."""
    calendar = archive.baseline.calendar
    season = calendar.seasons(np.array([start]))
    note = f"The reference has no rows of this {calendar.season}, so all were used."
    if archive.baseline.settings.period is None:
        stored = [p.origin for p in pieces if isinstance(p.origin, Version)]
        lacking = len(stored) == len(pieces) and calendar.season is not None
        lacking = lacking and not any(season in calendar.seasons(v.rows.times) for v in stored)
        return pieces, [note] if lacking else []
    same = calendar.seasons(np.array([piece.start for piece in pieces])) == season
    chosen = [piece for piece, wanted in zip(pieces, same, strict=True) if wanted]
    return (chosen, []) if chosen else (pieces, [note])
