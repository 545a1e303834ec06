"""Bringing a frame to the kinds that a schema gives its columns."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import pandas as pd
import pyarrow as pa

from rks_monitor.errors import InputError, quoted
from rks_monitor.settings import ComparisonSettings
from rks_monitor.tables import cells, names, outputs, tokens, watching
from rks_monitor.tables.arrow import plain
from rks_monitor.tables.columns import Raw, raw_columns, with_shown_mark
from rks_monitor.tables.kinds import read_column
from rks_monitor.tables.nested import Parts
from rks_monitor.tables.schema import ColumnSpec, Schema, SchemaChange, Watch
from rks_monitor.tables.typed import Column, TypedTable

_BY_CHANCE = 1e-4  # the least chance at which a key may be absent from every row
_SPARSE = 0.5  # a key that most rows lack may be absent from any batch


class Conformed(NamedTuple):
    """The columns that fit the schema, those that broke it, and what else to tell the user."""

    table: TypedTable
    changes: list[SchemaChange]
    notes: list[str]


def conform(
    frame: pd.DataFrame, schema: Schema, settings: ComparisonSettings, *, n_rows: int | None = None
) -> Conformed:
    """Type a frame's columns, in the schema's order. A schema break is listed, never raised.

    The columns in `schema.watched` are judged as a whole batch, or as a random sample of one that
    has `n_rows`. For a mere piece of a batch, pass a schema that watches nothing.
    """
    available = frame.columns.tolist()
    found, notes = _match(available, schema)
    parts = Parts(frame, settings, {*(spec.name for spec in schema.columns), *schema.left_out})
    raws = raw_columns(frame, [found[spec.name] for spec in schema.columns if spec.name in found])
    numeric = [found[s.name] for s in schema.columns if s.kind == "numeric" and s.name in found]
    marked = with_shown_mark(frame, numeric, settings)
    columns, changes = {}, []
    for spec in schema.columns:
        raw: Raw | None = next(raws) if spec.name in found else None
        try:
            if raw is None:
                is_surplus = spec.form == "empty" and names.out_of_place(schema.order, available)
                raw = _part(spec.name, 1 if is_surplus else spec.missing_share, parts, len(frame))
            if raw is None:
                changes.append(_missing(spec.name))
            elif not spec.secret or tokens.mark_of(raw) in (None, spec.secret):
                column = read_column(spec, raw, marked if spec.either_mark else settings)
                columns[spec.name] = replace(column, schema=schema)
        except InputError as error:
            changes.append(SchemaChange(column=spec.name, change="type", message=str(error)))

    broken, marks, unlike = {change.column for change in changes}, schema.private, []
    for watch in schema.watched:
        if watch.name in broken:
            continue
        if watch.holds == watching.PRIVATE and watch.name in columns:
            watch = replace(watch, missing=1.0, top=1.0)  # the test sees to these
        array = _watched_values(watch, frame, found, parts)
        if watch.name in marks and tokens.mark_of(array) not in (
            None,
            tokens.NO_SECRET,
            marks[watch.name],
        ):
            unlike.append(watch.name)
        if array is None:
            changes.append(watching.absence(watch))
        elif change := watching.breach(watch, array, n_rows or len(frame), settings):
            changes.append(change)
    if unlike:
        notes.append(
            f"The reference was not stored with the present {tokens.VARIABLE}, so the private "
            f"{quoted(unlike)} is watched only for missing values and repeats. Restore the "
            "secret, or set the reference again."
        )
    if new := _new_names(available, found, parts, schema, settings):
        notes.append(f"New in the batch, and not tested: {quoted(new)}.")
    return Conformed(TypedTable(columns, len(frame)), changes, notes)


def labels(frame: pd.DataFrame, name: str, settings: ComparisonSettings) -> Column:
    """Any column as categories, for groups and segments."""
    (raw,) = raw_columns(frame, [names.require(name, frame.columns)])
    column = read_column(ColumnSpec(name, "categorical", width=0, form="regions"), raw, settings)
    # With no reference to go by, a batch that is all NA must not lose its one segment.
    if (
        "NA" in column.categories
        and len(column.categories) > 1
        and not cells.are_regions(column.categories)
    ):
        return read_column(ColumnSpec(name, "categorical", width=0), raw, settings)
    return column


def _match(available: Sequence[str], schema: Schema) -> tuple[dict[str, str], list[str]]:
    """Which of the frame's columns each of the reference's is, and notes on the differences."""
    if tuple(available) == schema.order:
        return {name: name for name in available}, []
    if found := names.out_of_place(schema.order, available):
        return found, [
            f"The reference was stored with {schema.order[0]!r} as a column, so each of its names "
            "is one place off. Set the reference again to correct them."
        ]
    if pairs := outputs.paired(schema.order, available):
        ours = {theirs: name for name, theirs in pairs.items()}
        found, notes = _match([ours.get(name, name) for name in available], schema)
        note = "Only one table names its predictions, so they were matched by position."
        return {name: pairs.get(spelt, spelt) for name, spelt in found.items()}, [*notes, note]
    if found := names.by_position(schema.order, available):
        return found, ["Only one table has column names, so columns were matched by position."]
    tested = [spec.name for spec in schema.columns]
    found = names.locate([*tested, *schema.left_out], available)
    if respelt := [name for name in tested if found.get(name, name) != name]:
        spellings = quoted(found[name] for name in respelt)
        return found, [f"The batch's {spellings} stood for the reference's {quoted(respelt)}."]
    return found, []


def _part(name: str, missing_share: float | None, parts: Parts, n_rows: int) -> pa.Array | None:
    """A column that the frame does not have by name: part of a nested one, or an absent key."""
    if (array := parts.get(name)) is not None:
        return array
    if parts.has_parent(name):
        is_optional = missing_share != 0 or parts.is_parent_empty(name)
    else:  # a reader of records makes no column for a key that it never met
        share = missing_share or 0
        is_optional = share >= _SPARSE or (share > 0 and share**n_rows > _BY_CHANCE)
    return pa.nulls(n_rows) if is_optional else None


def _missing(name: str) -> SchemaChange:
    message = (
        f"Column {name!r} is in the reference but missing from the batch. "
        "Restore it, or name it in `exclude`."
    )
    return SchemaChange(column=name, change="missing", message=message)


def _watched_values(
    watch: Watch, frame: pd.DataFrame, found: Mapping[str, str], parts: Parts
) -> pa.Array | None:
    if watch.name in found:
        return plain(frame[found[watch.name]])
    try:
        share = watch.missing if names.parents(watch.name) else None
        return _part(watch.name, share, parts, len(frame))
    except InputError:
        return None


def _new_names(
    available: Sequence[str],
    found: Mapping[str, str],
    parts: Parts,
    schema: Schema,
    settings: ComparisonSettings,
) -> list[str]:
    known = {*found.values(), *parts.columns_read}
    new = [name for name in available if name not in known] + parts.keys_not_read()
    if not new:
        return []
    expected = (*settings.exclude, *settings.structural_columns(), *schema.left_out)
    known = set(schema.order).union(*names.covered(expected, new).values())
    known.update(path for name in schema.order for path in names.parents(name))
    return [
        name
        for name in new
        if name not in known and f"{name.rpartition('.')[0]}.n_keys" not in schema.order
    ]
