"""A check's figures about the model. They can spare a notice, but never change a verdict."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

from rks_monitor.alerting.policy import Decision
from rks_monitor.batches.batch import Batch
from rks_monitor.detectors.base import Anomaly
from rks_monitor.errors import InputError
from rks_monitor.impact.assessing import Assessor
from rks_monitor.impact.models import Model, ModelError
from rks_monitor.impact.performance import Performance, Tracker
from rks_monitor.reference.baseline import Baseline
from rks_monitor.report import Impact


class Harm:
    """Of one batch. The model is called for an alarm or a trend, and what fails is in `notes`."""

    def __init__(
        self, model: Model | None, tracker: Tracker, baseline: Baseline, batch: Batch
    ) -> None:
        self._model, self._tracker, self._baseline, self._batch = model, tracker, baseline, batch
        self._assessed: tuple[Assessor, Impact] | None = None
        self._is_asked = False
        self.notes: list[str] = []
        self.spared = ""  # the end of the report's reason

    def weigh(self, decision: Decision) -> tuple[Decision, Impact | None]:
        """The decision, without its notice if the change plainly alters under `min_impact`."""
        self.spared = ""
        if decision.alarm and not self._is_asked:
            self._assessed, self._is_asked = self._assess(decision.anomalies), True
        if not decision.alarm or self._assessed is None:
            return decision, None
        (assessor, impact), least = self._assessed, self._baseline.settings.min_impact
        is_sparable = decision.notify and all(one.topic != "rule" for one in decision.news)
        if is_sparable and assessor.upper_bound(impact, decision.news) < least:
            self.spared = f" No one is notified, since its impact is below min_impact ({least:g})."
            decision = decision.postponed()
        return decision, impact

    def of_trends(self, anomalies: Sequence[Anomaly]) -> dict[str, float]:
        """The share of predictions that each column's drift from the reference alters."""
        hidden = {None, *self._baseline.schema.private, *self._baseline.predictions}
        inputs = [one for one in anomalies if one.column not in hidden]
        assessed = self._assess(inputs) if inputs else None
        return assessed[1].columns if assessed else {}

    def performance(self, impact: Impact | None) -> dict[str, Any]:
        """The entry for a report's details and its line in the index, if there is one."""
        found = self._own
        if impact and found.estimated is None and found.metric in (None, impact.metric):
            found = found._replace(metric=impact.metric, estimated=impact.if_real)
        return {} if found == Performance() else {"performance": found._asdict()}

    @cached_property
    def _own(self) -> Performance:
        if self._baseline.settings.label is None:
            return Performance()
        try:
            return self._tracker.of_batch(self._batch) or Performance()
        except InputError as error:
            self.notes.append(f"The model's performance is unknown. {error}")
            return Performance()

    def _assess(self, anomalies: Sequence[Anomaly]) -> tuple[Assessor, Impact] | None:
        if (model := self._model) is None or not self._batch.n_rows:
            return None
        try:
            segments = {one.column: one.segment for one in anomalies if one.column and one.segment}
            slices = {
                one.column: one.where
                for one in anomalies
                if one.column and one.where and all(c.column != one.column for c in one.where)
            }
            assessor = Assessor(model, self._baseline, self._batch, anomalies, segments, slices)
            return assessor, assessor.impact()
        except ModelError as error:
            self.notes.append(f"The impact on the model is unknown, since {error}.")
        except InputError as error:
            self.notes.append(f"The impact on the model is unknown. {error}")
        return None
