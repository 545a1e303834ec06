"""Which of a reference's columns the settings ask for, declare or set aside."""

from __future__ import annotations

from collections.abc import Sequence

import pandas as pd

from rks_monitor.errors import InputError, quoted
from rks_monitor.settings import ComparisonSettings
from rks_monitor.tables import names, nested
from rks_monitor.tables.columns import Raw, raw_columns
from rks_monitor.tables.guessing import Declared


def read_wanted(
    frame: pd.DataFrame, settings: ComparisonSettings
) -> tuple[dict[str, Raw], list[str], list[str]]:
    """The columns that may be tested, all the names with nested ones as their parts, and notes."""
    available = frame.columns.tolist()
    unread = set().union(*names.covered(settings.exclude, available).values())
    if settings.columns is not None:
        paths = [path for name in settings.columns for path in (name, *names.parents(name))]
        unread |= set(available).difference(*names.covered(paths, available).values())
    as_they_are = (*settings.categorical, *settings.numeric, *settings.structural_columns())
    whole = set(names.locate(as_they_are, available).values())
    unread |= set(names.locate(settings.structural_columns(), available).values()).difference(
        names.locate(settings.columns or (), available).values()
    )
    columns = raw_columns(frame, [name for name in available if name not in unread])
    raws: dict[str, Raw] = {}
    order, notes = [], []
    for name in available:
        if name in unread:
            order.append(name)
            continue
        raw = next(columns)
        parts, told = ({name: raw}, []) if name in whole else nested.split(name, raw, settings)
        parts = {part: raw for part, raw in parts.items() if part == name or part not in frame}
        order += [part for part in parts if part not in raws]
        raws |= parts
        notes += told
    return raws, order, notes


def declared_kinds(order: Sequence[str], settings: ComparisonSettings) -> dict[str, Declared]:
    categorical = {names.require(name, order, "categorical") for name in settings.categorical}
    numeric = {names.require(name, order, "numeric") for name in settings.numeric}
    if both := sorted(categorical & numeric):
        raise InputError(f"Both `categorical` and `numeric` name {quoted(both)}. Choose one.")
    return {name: "numeric" if name in numeric else "categorical" for name in categorical | numeric}


def named_columns(order: Sequence[str], settings: ComparisonSettings) -> set[str]:
    """Those that `columns` names itself, and not through a nested column that holds them."""
    return set(names.locate(settings.columns or (), order).values())


def set_aside(
    order: Sequence[str], settings: ComparisonSettings
) -> tuple[dict[str, str], list[str]]:
    """The columns that the settings keep out of the test, and a note on names not found."""
    asked, named = _asked(order, settings), named_columns(order, settings)
    structural = names.locate(settings.structural_columns(), order).values()
    left_out = {name: "a row's time, group or label" for name in structural if name not in named}
    if settings.columns is not None:
        left_out |= {name: "not in `columns`" for name in order if name not in asked}
    excluded = names.covered(settings.exclude, order)
    left_out |= {name: "named in `exclude`" for found in excluded.values() for name in found}
    unknown = [name for name in settings.exclude if name not in excluded]
    note = f"`exclude` names {quoted(unknown)}, which the reference does not have."
    return left_out, [note] if unknown else []


def _asked(order: Sequence[str], settings: ComparisonSettings) -> set[str]:
    found = names.covered(settings.columns or (), order)
    for name in settings.columns or ():
        if name not in found:
            names.require(name, order, "columns")
    return set().union(*found.values())
