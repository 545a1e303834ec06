"""A fault's rows, and what happened in them, in words."""

from __future__ import annotations

import numpy as np

from rks_monitor.batches.calendar import Calendar
from rks_monitor.errors import quoted
from rks_monitor.explain import describe
from rks_monitor.explain.descriptions import Scale
from rks_monitor.formatting import percent
from rks_monitor.render.words import counted
from rks_monitor.slices.places import Extent
from rks_monitor.slices.predicates import Condition, Predicate
from rks_monitor.slices.scene import Located
from rks_monitor.tables.times import TimeColumn
from rks_monitor.tables.typed import Column

NO_ONE_PART = "no one category or time accounts for the rows that are lacking"
_UNKNOWN = "no category, time or range of values sets the faulty rows apart"


def extent(kind: Extent, which: str, n_inside: float, n_sampled: int, n_rows: int) -> str:
    """`which` rows they are, of which a sample of the batch has `n_inside`.

    >>> extent("some", "from 14:00", 28, 231, 231)
    '28 of 231 rows, those from 14:00'
    """
    if kind == "unknown":
        return f"{_UNKNOWN}, among those {which}" if which else _UNKNOWN
    if not which:
        return f"all {n_rows:,} rows" if n_rows > 1 else "the only row"
    if n_sampled == n_rows:
        return f"{round(n_inside):,} of {counted(n_rows, 'row')}, those {which}"
    if n_inside < 10:
        return f"a few of {n_rows:,} rows, those {which}"
    return f"about {percent(n_inside / n_sampled)} of {n_rows:,} rows, those {which}"


def absent(which: str, share: float) -> str:
    return f"there are no rows {which}, which are usually {percent(share)} of them"


def plainly(predicate: Predicate, calendar: Calendar) -> str:
    """For times, and for what SQL cannot say."""
    match predicate:
        case (Condition(at_least=float(start)) as first, Condition(below=float(end)) as last) if (
            first.spec == last.spec and first.spec.form == "time"
        ):
            return f"from {_clock(start, calendar)} to {_clock(end, calendar)}"
    return " and ".join(_condition(one, calendar) for one in predicate)


def _condition(one: Condition, calendar: Calendar) -> str:
    if one.spec.form == "time" and not (one.missing or one.values or one.other_than):
        bounds = {"from": one.at_least, "before": one.below, "after": one.above}
        return " or ".join(f"{k} {_clock(v, calendar)}" for k, v in bounds.items() if v is not None)
    tests = {"below": one.below, "above": one.above, "at least": one.at_least}
    words = [f"{sign} {bound:.15g}" for sign, bound in tests.items() if bound is not None]
    words += [_listed(one.values)] if one.values else []
    words += [f"none of {_listed(one.other_than)}"] if one.other_than else []
    return f"{quoted([one.column])} is {' or '.join(words + ['missing'] * one.missing)}"


def _listed(values: tuple[str | float, ...]) -> str:
    if isinstance(values[0], str):
        return quoted(values, 3)
    return ", ".join(f"{value:.15g}" for value in values[:3])


def _clock(seconds: float, calendar: Calendar) -> str:
    moment = np.array([round(seconds * 1e6)], dtype="datetime64[us]")
    clock = str(calendar.clock(calendar.dated(moment))[0].astype("datetime64[s]"))
    return clock.replace("T", " ").removesuffix(":00").removesuffix(" 00:00")


def summary(located: Located, before: Column, after: Column) -> tuple[str, str] | None:
    """The words before and after its place; None if the detector's are as good.

    `before` and `after` are the column inside the cut.
    """
    if (factor := located.factor) is not None:
        figures = factor.figures(before.values, after.values) if located.is_whole else ""
        some = " in some rows" * (not located.values and not located.is_whole)
        unit = "; perhaps a change of unit" * factor.is_of_a_unit
        return f"{factor.words()} times its usual size{figures}{some}", unit
    if (
        after.kind == "categorical"
        and not located.cut
        and not (located.told_by and located.told_by.missing)
    ):
        return None  # they also name the categories that are gone
    if located.told_by is not None:
        usual = float(located.told_by.holds(before).mean())
        now = percent(float(located.told_by.holds(after).mean()))
        kind = _kind_of_value(located.told_by, after, is_new=not usual)
        return (
            kind,
            f"; {now} of {'such' if located.cut else 'the'} rows, where {percent(usual)} is usual",
        )
    if not located.cut:
        return None
    words = describe(before, after, with_factor=False)
    return "unusual values", f"; {words.summary}" * (words.change != "none")


def _kind_of_value(test: Condition, column: Column, *, is_new: bool) -> str:
    scale = Scale(column.resolution, isinstance(column, TimeColumn))
    if test.missing:
        return "missing values"
    if not test.values:
        side, bound = ("below", test.below) if test.above is None else ("above", test.above)
        return "infinite values" if abs(bound or 0) >= 1e308 else f"{side} {scale.exact(bound)}"
    if column.kind != "categorical":
        return f"a spike at {scale.exact(test.values[0])}"
    noun = "category" if len(test.values) == 1 else "categories"
    return f"{'new ' * is_new}{noun} {quoted(test.values, 3)}"
