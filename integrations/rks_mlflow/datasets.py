"""A report's batch and reference as a run's dataset inputs: names and sizes, and no rows."""

from __future__ import annotations

import json
from typing import TYPE_CHECKING, Any

from mlflow.entities import Dataset, DatasetInput, InputTag, Run

from rks_mlflow import keys

if TYPE_CHECKING:
    from rks_monitor import Report

_LONGEST_NAME = 500
_DIGEST_LENGTH = 32


def inputs(report: Report) -> list[DatasetInput]:
    """The batch, and the version of the reference that it was checked against."""
    version = {"window": report.window, "reference_version": report.reference_version}
    batch = _input(
        "batch",
        f"{report.monitor}: {report.batch_id}",
        _batch_digest(report),
        {"batch_id": report.batch_id, "at": report.at.isoformat(), **version},
        {"num_rows": report.n_batch},
    )
    reference = _input(
        "reference",
        f"{report.monitor}: reference {report.window}, version {report.reference_version}",
        _digest(report.monitor, version),
        version,
        None,  # a rolling reference has another size for each batch
    )
    return [batch, reference]


def is_recorded(run: Run, report: Report) -> bool:
    """Whether the run has this report's batch, which is recorded after its metrics."""
    recorded = run.inputs.dataset_inputs if run.inputs else []
    return _batch_digest(report) in {each.dataset.digest for each in recorded}


def _batch_digest(report: Report) -> str:
    # Without a store, one report id may come again at another step or time.
    return _digest(report.report_id, report.sequence, keys.timestamp(report))


def _digest(*parts: Any) -> str:
    return keys.digest(json.dumps(parts))[:_DIGEST_LENGTH]


def _input(
    context: str, name: str, digest: str, source: dict[str, Any], profile: dict[str, int] | None
) -> DatasetInput:
    dataset = Dataset(
        name=name[:_LONGEST_NAME],
        digest=digest,
        source_type="code",
        source=json.dumps({"tags": source}),
        profile=json.dumps(profile) if profile else None,
    )
    return DatasetInput(dataset, [InputTag("mlflow.data.context", context)])
