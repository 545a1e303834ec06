"""Rules that the reference itself does not keep."""

from __future__ import annotations

import pandas as pd

from rks_monitor.errors import InputError, quoted
from rks_monitor.rules.breaches import ANY
from rks_monitor.rules.cells import Cells, is_of_times
from rks_monitor.rules.inspection import breaches_in, rules_of
from rks_monitor.settings import MonitorSettings
from rks_monitor.tables.schema import Schema
from rks_monitor.tables.source import FrameSource


def misfits(frame: pd.DataFrame, schema: Schema, settings: MonitorSettings) -> list[str]:
    """Warnings, from a sample of the reference. Bounds that fit no value of it are refused."""
    rules = {n: rule for n, rule in rules_of(schema, settings).items() if n in schema.order}
    for name, rule in rules.items():
        cells = Cells.of(name, frame, schema, settings)
        if rule.keys() & {"min", "max"} and not cells.has_order(rule):
            kind = "times" if is_of_times(rule) else "numbers"
            raise InputError(
                f"The rule for column {name!r} is wrong: 'min' and 'max' are {kind}, and the "
                f"column holds none. Use 'values' or 'pattern', or correct the bounds."
            )
    if not rules:
        return []
    found = breaches_in(FrameSource(frame, "the reference"), schema, settings)
    broken = [
        clause.column
        for clause, breach in found.items()
        if clause.name == ANY or (clause.name == "unique" and settings.period is None)
        if clause.column in rules
        if breach.n_rows > rules[clause.column].get("tolerance", 0) * len(frame)
    ]
    note = f"The reference breaks the rule for {quoted(dict.fromkeys(broken))}, so batches may too."
    return [note] if broken else []
