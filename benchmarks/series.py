"""A monitor's period verdicts without its permutation tests, for long replays and simulations.

With a `period`, the permutation test only supplies `p_value`, the witnesses and the effect for
`min_effect`. `benchmarks.replay --public` and the tests confirm that `Monitor` agrees.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from rks_monitor.periods.batch import whole_periods
from rks_monitor.periods.calendar import Period, split
from rks_monitor.periods.judgement import collapsed, judge, usual_sizes, window
from rks_monitor.periods.profile import Layout
from rks_monitor.periods.rows import Segment, type_rows
from rks_monitor.settings import MonitorSettings
from rks_monitor.tables.inference import infer_schema
from rks_monitor.tables.source import FrameSource


@dataclass(frozen=True)
class Outcome:
    alarm: bool
    p_value: float
    columns: list[str]  # most to blame first
    segment: Segment | None
    period: Period


class Series:
    """Judges one period at a time. Only those passed to `keep` join a rolling reference."""

    def __init__(self, reference: pd.DataFrame, **settings: object) -> None:
        self.settings = MonitorSettings.parse(settings)
        self.schema = infer_schema(reference, self.settings)
        self.layout = Layout(self.schema)
        source = FrameSource(reference, "the reference")
        pieces = split(source, self.settings.period, self.settings, most=10_000)
        self.periods = whole_periods(pieces, self.schema, self.settings)

    def judge(self, batch: pd.DataFrame) -> Outcome:
        settings = self.settings
        rows = type_rows(batch, self.schema, settings).rows
        new = Period.of(np.min(rows.times), len(rows), rows, self.layout)
        past = window(reversed(self.periods), settings.rolling or len(self.periods))
        judgement = judge(past, [new], self.layout, settings)
        fell = collapsed(new.n_rows, usual_sizes(past, new, settings, ()))
        return Outcome(
            alarm=judgement.unusual or fell,
            p_value=judgement.p_value(judgement.calibration.score),
            columns=[blame.name for blame in judgement.finding.columns],
            segment=judgement.segment,
            period=replace(new, alarmed=fell or (judgement.unusual and not judgement.passing)),
        )

    def keep(self, outcome: Outcome) -> Outcome:
        self.periods.append(outcome.period)
        return outcome
