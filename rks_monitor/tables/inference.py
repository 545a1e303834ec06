"""The schema of a reference: which columns are tested, which are watched, and what to note."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import pandas as pd

from rks_monitor import limits
from rks_monitor.errors import InputError, quoted
from rks_monitor.settings import ComparisonSettings
from rks_monitor.tables import identifiers, names, private, selection, tokens, watching
from rks_monitor.tables.columns import as_arrow, with_shown_mark
from rks_monitor.tables.guessing import Guess, completed, guess_kind, leaves_mark_open
from rks_monitor.tables.schema import ColumnSpec, Schema

_UNKNOWN_THINNING = 100  # what a sample is taken for if the size of its table is not given
_UNKEYED = "private, and with no secret watched only for missing values and repeats"


def infer_schema(
    frame: pd.DataFrame,
    settings: ComparisonSettings,
    *,
    n_rows: int | None = None,
    ids: Sequence[str] = (),
) -> Schema:
    """Type the reference, or a sample that keeps the order of its `n_rows` rows.

    `ids` are columns that are known to be such.
    """
    frame = _without_stored_values(frame, settings)
    raws, order, notes = selection.read_wanted(frame, settings)
    declared = selection.declared_kinds(order, settings)
    named = selection.named_columns(order, settings)
    left_out, unknown = selection.set_aside(order, settings)
    notes += unknown
    guesses = [
        guess_kind(name, raws[name], declared.get(name), settings)
        for name in order
        if name not in left_out
    ]
    numeric = [g.spec.name for g in guesses if g.spec.kind == "numeric" and g.spec.name in frame]
    if (marked := with_shown_mark(frame, numeric, settings)) is not settings:
        guesses = [
            guess_kind(g.spec.name, raws[g.spec.name], declared.get(g.spec.name), marked)
            if leaves_mark_open(g.spec)
            else g
            for g in guesses
        ]
    guesses = [
        replace(g, reason=g.reason or identifiers.ID) if g.spec.name in ids else g for g in guesses
    ]
    skipped = _skipped(guesses, named | declared.keys())
    if skipped:
        notes.append(_left_out_note(skipped))
    marks = {g.spec.name: mark for g in guesses if (mark := tokens.mark_of(raws[g.spec.name]))}
    holding = dict.fromkeys(marks, watching.PRIVATE) | skipped
    skipped |= {name: _UNKEYED for name, mark in marks.items() if mark == tokens.NO_SECRET}
    kept = [guess for guess in guesses if guess.spec.name not in skipped]
    if texts := [guess.spec.name for guess in kept if guess.spec.kind == "text"]:
        notes.append(f"Free text is tested only by its length and missing values: {quoted(texts)}.")
    notes += [guess.note for guess in kept if guess.note]
    specs = tuple(completed(guess.spec, raws[guess.spec.name], settings) for guess in kept)
    specs = tuple(replace(s, secret=marks[s.name]) if s.name in marks else s for s in specs)
    _check_size(specs)

    if n_rows is None:
        n_rows = len(frame) * (_UNKNOWN_THINNING if len(frame) >= settings.max_rows else 1)
    watched = tuple(
        watching.learn(name, holds, as_arrow(raws[name]), n_rows, settings)
        for name, holds in (holding | dict.fromkeys(texts, watching.FREE_TEXT)).items()
        if not identifiers.is_saved_index(name)
    )
    all_names = tuple(dict.fromkeys([*frame.columns, *order]))
    return Schema(specs, left_out | skipped, tuple(notes), all_names, watched)


def _without_stored_values(frame: pd.DataFrame, settings: ComparisonSettings) -> pd.DataFrame:
    """A stored reference may be older than the setting `private`."""
    frame, held, _ = private.hide(frame, settings, None)
    if segments := names.locate(getattr(settings, "segments", ()), held):
        raise InputError(
            f"The reference holds the values of {quoted(segments)}, which is now private, so its "
            "segments would show them. Set the reference again, in a new store."
        )
    return frame


def _skipped(guesses: Sequence[Guess], asked: set[str]) -> dict[str, str]:
    reasons = {g.spec.name: g.reason for g in guesses if g.reason and g.spec.name not in asked}
    if len(reasons) < len(guesses):
        return reasons
    # Plain numbers that are all a table has were passed in to be tested, whatever they look like.
    return {
        guess.spec.name: reasons[guess.spec.name]
        for guess in guesses
        if guess.spec != ColumnSpec(guess.spec.name, "numeric")
        or identifiers.is_named_as_such(guess.spec.name)
    }


def _left_out_note(skipped: Mapping[str, str], most: int = 8) -> str:
    listed = [f"{quoted([name])} ({reason})" for name, reason in skipped.items()]
    more = f" and {len(listed) - most:,} more" if len(listed) > most else ""
    return (
        f"Left out, since such columns always differ: {', '.join(listed[:most])}{more}. "
        "They are still watched for missing values, repeats and form. "
        "To test one, name it in `columns`."
    )


def _check_size(specs: Sequence[ColumnSpec]) -> None:
    n_features = sum(spec.width if spec.kind == "vector" else 1 for spec in specs)
    if n_features > limits.MAX_FEATURES:
        raise InputError(
            f"The columns and the elements of their vectors add up to {n_features:,}; the limit "
            f"is {limits.MAX_FEATURES:,}. Choose fewer with `columns` or `exclude`."
        )
