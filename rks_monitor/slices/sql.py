"""A predicate as SQL that DuckDB, SQLite and Postgres all run as it stands.

Its literals are spelt as the batch spells them, since that is what the user's table holds.
"""

from __future__ import annotations

from datetime import UTC, date, datetime
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from rks_monitor.slices.predicates import Condition, Predicate
from rks_monitor.tables import names
from rks_monitor.tables.typed import Column, TypedTable

_MOST_LISTED = 50  # values


class _UnspeakableError(Exception):
    """The three databases have no common way to say it."""


def as_sql(predicate: Predicate, frame: pd.DataFrame, table: TypedTable) -> str | None:
    """`table` is `frame` as the conditions read it. None where SQL cannot select those rows.

    That is so for a part of a nested column, and for a range of numbers that are written as text.
    """
    spelt = names.locate([condition.column for condition in predicate], frame.columns)
    clauses = []
    for condition in predicate:
        if condition.column not in spelt:
            return None
        cells = frame[spelt[condition.column]].reset_index(drop=True)
        try:
            tests = _tests(condition, cells, table.columns[condition.column])
            name = _quoted(spelt[condition.column], '"')
        except _UnspeakableError:
            return None
        clause = " OR ".join(f"{name} {test}" for test in tests)
        clauses.append(f"({clause})" if len(tests) > 1 else clause)
    return " AND ".join(clauses) or None


def _tests(condition: Condition, cells: pd.Series, column: Column) -> list[str]:
    is_null = cells.isna().to_numpy()
    listed, tests = _spellings(condition.values, cells, column), []
    if condition.missing:  # such as "NA", or a number of `missing_values`
        listed += _distinct(cells[column.missing() & ~is_null])
    for sign, bound in (("<", condition.below), (">", condition.above), (">=", condition.at_least)):
        if bound is None:
            continue
        passes = {"<": np.less, ">": np.greater, ">=": np.greater_equal}[sign](column.values, bound)
        if (literal := _bound(sign, bound, cells, column, passes)) is not None:
            tests.append(f"{sign} {literal}")
        else:
            listed += _distinct(cells[passes])
    if listed:
        tests.insert(0, _listing(listed, "=", "IN"))
    if condition.other_than:
        allowed = _spellings(condition.other_than, cells, column)
        allowed += _distinct(cells[column.missing() & ~is_null])
        tests.append(_listing(allowed, "<>", "NOT IN"))
    if condition.missing and (is_null.any() or not tests):
        tests.append("IS NULL")
    if not tests:
        raise _UnspeakableError
    return tests


def _listing(literals: list[str], one: str, several: str) -> str:
    literals = list(dict.fromkeys(literals))
    if len(literals) > _MOST_LISTED:
        raise _UnspeakableError
    return f"{one} {literals[0]}" if len(literals) == 1 else f"{several} ({', '.join(literals)})"


def _spellings(values: tuple[str | float, ...], cells: pd.Series, column: Column) -> list[str]:
    """Of each value, as the batch has it. One that the batch lacks is written plainly."""
    found = []
    for value in values:
        if column.kind == "categorical":
            own = cells[column.codes_in([str(value)], -1) >= 0]
        else:
            own = cells[column.values == value]
        found += _distinct(own) or [_literal(value if _are_numbers(cells) else _text(value))]
    return found


def _bound(
    sign: str, bound: float, cells: pd.Series, column: Column, passes: np.ndarray
) -> str | None:
    """A literal with which the cells, compared as they are, give the rows that pass."""
    known = cells.notna().to_numpy()
    example = cells[known].iloc[0] if known.any() else bound
    if isinstance(example, date):
        moment = pd.Timestamp(datetime.fromtimestamp(bound, UTC))
        moment = moment.tz_convert(getattr(example, "tzinfo", None))
        return _literal(moment if isinstance(example, datetime) else moment.date())
    # Text, and numbers that stand for times, are compared with the cell nearest to the bound.
    beyond = np.flatnonzero(passes if sign == ">=" else ~passes & ~column.missing())
    nearest = cells.iloc[beyond[np.argsort(np.abs(column.values[beyond] - bound))[:1]]].tolist()
    compare = {"<": pd.Series.lt, ">": pd.Series.gt, ">=": pd.Series.ge}[sign]
    for candidate in ([bound] if _are_numbers(cells) else []) + nearest:
        plain = cells[known].astype(str if isinstance(candidate, str) else float)
        limit = candidate if isinstance(candidate, str) else float(candidate)
        if np.array_equal(compare(plain, limit), passes[known]):
            return _literal(candidate)
    return None


def _are_numbers(cells: pd.Series) -> bool:
    return all(isinstance(cell, int | float | Decimal) for cell in cells.dropna()[:1].tolist())


def _distinct(cells: pd.Series) -> list[str]:
    try:
        return [_literal(cell) for cell in cells.drop_duplicates()[: _MOST_LISTED + 1].tolist()]
    except (TypeError, NotImplementedError):  # they are lists
        raise _UnspeakableError from None


def _text(value: str | float) -> str:
    return value if isinstance(value, str) else _literal(value)


def _literal(cell: Any) -> str:
    cell = cell.item() if isinstance(cell, np.generic) else cell
    if isinstance(cell, bool):
        return str(cell).upper()
    if isinstance(cell, int | Decimal):
        return str(cell)
    if isinstance(cell, float) and np.isfinite(cell):
        return str(int(cell)) if cell.is_integer() and abs(cell) < 1e16 else repr(cell)
    if isinstance(cell, str | date):
        return _quoted(str(cell), "'")
    raise _UnspeakableError


def _quoted(text: str, mark: str) -> str:
    if "\0" in text or (mark == '"' and not text):
        raise _UnspeakableError
    return mark + text.replace(mark, 2 * mark) + mark
