"""For a fault that would be missed, a rule or a setting under which it would not be."""

from __future__ import annotations

import json
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from rks_monitor.drill.trials import Trial
from rks_monitor.reference.baseline import Baseline
from rks_monitor.rules.cells import Cells
from rks_monitor.tables.conform import conform
from rks_monitor.tables.identifiers import ID
from rks_monitor.tables.schema import Schema
from rks_monitor.tables.typed import Column

_ALPHAS = (0.02, 0.05)
_MOST_LISTED = 30
_RANKS = (0.999, 0.99, 0.9)  # for bounds that a few real rows exceed
_SLACK = 1.25  # times the largest share of rows that break a rule in a real period
_OF_LAST_RESORT = "no rule sees it: add labels, or monitor the predictions or a related column"


class Remedies:
    """A rule is offered only if all the `periods`, which are real, keep it."""

    def __init__(self, baseline: Baseline, periods: Sequence[pd.DataFrame]) -> None:
        self._baseline, self._settings = baseline, baseline.settings
        self._frame = pd.concat(periods, ignore_index=True)
        self._owners = np.repeat(np.arange(len(periods)), [len(one) for one in periods])
        schema = Schema(baseline.schema.columns, order=baseline.schema.order)
        self._typed = conform(self._frame, schema, self._settings).table.columns
        self._kept: dict[str, list[dict[str, Any]]] = {}

    def of(self, column: str | None, trials: Sequence[Trial]) -> str:
        """Empty if every trial was found."""
        missed = [trial for trial in trials if not trial.found]
        if not missed:
            return ""
        if column in self._baseline.muted:
            return "take it out of `mute`"
        if all(trial.flagged for trial in missed):
            return "persistence: [1, 1]"
        if column is None:
            ids = [name for name, why in self._baseline.schema.left_out.items() if why == ID]
            return _setting(ids[0], {"unique": True}) if ids else "give the rows an id, and a rule"
        counts = [(self._n_closed(column, rule, missed), rule) for rule in self._rules(column)]
        n_closed, rule = max(counts, key=lambda pair: pair[0], default=(0, {}))
        remedy = _setting(column, rule)
        for alpha in (one for one in _ALPHAS if one > self._settings.alpha):
            n_below = sum(one.p_value <= alpha < one.p_untouched for one in missed)
            if n_below > n_closed:
                n_closed, remedy = n_below, f"alpha: {alpha}"
        if 2 * n_closed < len(missed):  # fewer may be luck
            return _OF_LAST_RESORT
        return remedy + f"  # closes {n_closed} of {len(missed)}" * (n_closed < len(missed))

    def _n_closed(self, column: str, rule: dict[str, Any], trials: Sequence[Trial]) -> int:
        shares = (self._broken(column, rule, one.rows).mean() for one in trials if len(one.rows))
        return sum(bool(share > rule.get("tolerance", 0)) for share in shares)

    def _rules(self, column: str) -> list[dict[str, Any]]:
        """The plainest first, each with the least tolerance that real periods need."""
        if column not in self._kept:
            rules: list[dict[str, Any]] = [{"required": True}]
            if column in self._typed and column not in self._baseline.schema.private:
                rules += _of_values(self._typed[column])
            self._kept[column] = [rule | self._tolerance(column, rule) for rule in rules]
        return [rule for rule in self._kept[column] if rule.get("tolerance", 0) < 1]

    def _tolerance(self, column: str, rule: dict[str, Any]) -> dict[str, float]:
        broken = np.bincount(self._owners, self._broken(column, rule, self._frame))
        worst = (broken / np.bincount(self._owners)).max()
        return {"tolerance": _rounded(_SLACK * worst, up=True)} if worst else {}

    def _broken(self, column: str, rule: dict[str, Any], frame: pd.DataFrame) -> np.ndarray:
        cells = Cells.of(column, frame, self._baseline.schema, self._settings)
        masks = [mask for _, mask in cells.breaches(rule)]
        return np.any([np.zeros(len(frame), dtype=bool), *masks], axis=0)


def _of_values(column: Column) -> Iterator[dict[str, Any]]:
    if column.kind == "categorical" and 0 < len(column.categories) <= _MOST_LISTED:
        yield {"values": list(column.categories)}
    values = column.values[np.isfinite(column.values)]
    if column.kind != "numeric" or not len(values):
        return
    if values.min() >= 0:
        yield {"min": 0}
    if (nonzero := values[values > 0]).size:
        yield {"min": _rounded(nonzero.min(), up=False)}
    for rank in (1, *_RANKS):
        yield {"max": _rounded(np.quantile(values, rank), up=True)}
        yield {"min": _rounded(np.quantile(values, 1 - rank), up=False)}


def _rounded(value: float, *, up: bool) -> float:
    """To two figures."""
    if value == 0:
        return 0
    unit = 10.0 ** (math.floor(math.log10(abs(value))) - 1)
    count = round(value / unit, 9)
    rounded = float(f"{(math.ceil(count) if up else math.floor(count)) * unit:.3g}")
    return int(rounded) if rounded.is_integer() and abs(rounded) < 1e15 else rounded


def _setting(column: str, rule: dict[str, Any]) -> str:
    """As YAML."""
    clauses = (f"{name}: {json.dumps(value, ensure_ascii=False)}" for name, value in rule.items())
    return f"rules: {{{json.dumps(column, ensure_ascii=False)}: {{{', '.join(clauses)}}}}}"
