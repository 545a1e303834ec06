"""Rows that break a declared rule. It needs no past."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from rks_monitor.batches.batch import Batch
from rks_monitor.batches.calendar import Calendar, Times
from rks_monitor.batches.rows import read_times
from rks_monitor.detectors.base import Anomaly, Case
from rks_monitor.errors import quoted
from rks_monitor.formatting import percent
from rks_monitor.render.words import counted, listed, printable
from rks_monitor.rule_syntax import CLAUSES, Rule, bound
from rks_monitor.rules import cells
from rks_monitor.rules.breaches import ANY, MOST_VALUES, Breach, Breaches
from rks_monitor.rules.inspection import breaches_in, private_columns, rules_of
from rks_monitor.settings import MonitorSettings
from rks_monitor.slices.predicates import Condition, Predicate
from rks_monitor.stats import Indices
from rks_monitor.tables.arrow import EXACT_IN_A_FLOAT

_BY_PERIOD = "breaches by period"  # in a source's memo
_MOST_QUOTED = 3  # values


def detect(case: Case) -> Iterator[Anomaly]:
    batch = case.whole
    if not batch.settings.rules or not batch.n_rows:
        return
    found, n_rows = _of_case(case), case.batch.n_rows
    private = private_columns(batch.schema, batch.settings)
    for column, rule in rules_of(batch.schema, batch.settings).items():
        own = {key.name: breach for key, breach in found.items() if key.column == column}
        n_broken = sum(own[name].n_rows for name in (ANY, "unique") if name in own)
        if n_broken / n_rows <= rule.get("tolerance", 0):
            continue
        for step, name in enumerate(CLAUSES):
            if name in own:
                summary = _summary(name, rule, own[name], n_rows)
                is_told = column not in private or name == "required"
                yield Anomaly(
                    column=column,
                    topic="rule",
                    step=step,
                    change="rule",
                    summary=summary,
                    sentence=f"Column {quoted([column])} breaks its rule: {summary}.",
                    outright=True,
                    # One bad row a day must not stop the monitor from learning the column.
                    marginal=True,
                    where=_where(column, name, rule, own[name], batch) if is_told else None,
                )


def _of_case(case: Case) -> Breaches:
    """Each period answers for its own rows, and the last for those that are in none."""
    batch, settings = case.whole, case.whole.settings
    whole = breaches_in(batch.source, batch.schema, settings)
    if case.n_periods == 1 or not whole:
        return whole
    starts = np.array(case.starts)
    key = _BY_PERIOD, repr(settings.rules), starts.tobytes()
    if key not in batch.source.memo:
        part_of = partial(_part_of, starts, Calendar.of(settings), settings)
        found = breaches_in(batch.source, batch.schema, settings, part_of)
        within = {clause._replace(part=0) for clause in found}
        batch.source.memo[key] = found | {
            clause._replace(part=len(starts) - 1): breach
            for clause, breach in whole.items()
            # A value that repeats only from period to period, as a snapshot's key is meant to.
            if clause not in within and clause.column not in settings.key
        }
    part = case.starts.index(case.start)
    return {clause: one for clause, one in batch.source.memo[key].items() if clause.part == part}


def _part_of(
    starts: Times, calendar: Calendar, settings: MonitorSettings, frame: pd.DataFrame
) -> Indices:
    return pd.Index(starts).get_indexer(calendar.starts(read_times(frame, settings))) % len(starts)


def _summary(name: str, rule: Rule, breach: Breach, n_rows: int) -> str:
    has, are = ("has", "is") if breach.n_rows == 1 else ("have", "are")
    what = {
        "required": f"{has} no value",
        "unique": f"{'repeats' if breach.n_rows == 1 else 'repeat'} another row's value",
        "min": f"{are} not at least {rule.get('min')}",
        "max": f"{are} not at most {rule.get('max')}",
        "values": f"{has} a value that is not listed",
        "pattern": f"{'does' if breach.n_rows == 1 else 'do'} not match "
        + printable(rule.get("pattern"), 40),
    }[name]
    summary = f"{breach.n_rows:,} of {counted(n_rows, 'row')} {what}"
    if tolerance := rule.get("tolerance"):
        summary += f", where {percent(tolerance)} may"
    examples = []
    if breach.values:
        shown = (repr(printable(v, 30)) if isinstance(v, str) else f"{v}" for v in breach.values)
        examples.append(_some(list(shown), _MOST_QUOTED))
    if breach.positions:
        n_shown = len(breach.positions)
        more = " and others" * (breach.n_rows > n_shown)
        rows = listed(list(map(str, breach.positions)))
        examples.append(f"at {'row' if n_shown == 1 else 'rows'} {rows}{more}")
    return f"{summary} ({'; '.join(examples)})" if examples else summary


def _some(texts: Sequence[str], most: int) -> str:
    return ", ".join([*texts[:most], *["..."] * (len(texts) > most)])


def _where(column: str, name: str, rule: Rule, breach: Breach, batch: Batch) -> Predicate | None:
    """None if no short condition selects just those rows."""
    schema, values = batch.schema, breach.values
    spec_for = partial(cells.spec_for, column, schema)
    kinds = [spec.kind for spec in schema.columns if spec.name == column]
    is_text = kinds == ["categorical"] or not (kinds == ["numeric"] or _are_numbers(values))
    spec = spec_for("categorical" if is_text else "numeric")
    test: dict[str, Any]
    if name == "required":
        spec, test = spec_for(*kinds) if kinds else spec_for("categorical"), {"missing": True}
    elif name in ("min", "max") and (cells.is_of_times(rule) or not any(map(_is_word, values))):
        spec = spec_for("numeric", of_times=cells.is_of_times(rule))
        test = {"below" if name == "min" else "above": bound(rule[name])}
    elif len(values) <= MOST_VALUES and (is_text or _are_numbers(values)):
        test = {"values": cells.allowed({"values": values}, spec, batch.settings)}
    elif name == "values" and len(rule["values"]) <= MOST_VALUES:
        test = {"other_than": cells.allowed(rule, spec, batch.settings)}
    else:
        return None
    return (Condition(spec=spec, **test),)


def _are_numbers(values: Sequence[Any]) -> bool:
    return bool(values) and all(
        not isinstance(one, str) and math.isfinite(one) and abs(one) < EXACT_IN_A_FLOAT
        for one in values
    )


def _is_word(value: Any) -> bool:
    return isinstance(value, str) and not any(map(str.isdigit, value))
