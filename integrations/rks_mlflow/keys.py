"""Where each part of a report goes in a run: metric keys, parameters and artifact folders."""

from __future__ import annotations

import hashlib
import json
import math
import re
from collections.abc import Iterator, Mapping
from datetime import datetime
from typing import TYPE_CHECKING, Any

from rks_monitor.delivery.summary import incident_counts

if TYPE_CHECKING:
    from rks_monitor import Report, Witness

METRIC_TAG = "rks.metric"

# A table of thousands of columns would swamp the server and its UI. The JSON artifact has them all.
_MOST_CHARTED = 100
_INCIDENT_FOLDER = "column_incident/"
_VERDICT_FOLDER = "0_verdict/"  # MLflow lists keys in alphabetical order
_SHARES_CHANGED = re.compile(r"column_impact/.*|impact/changed|0_verdict/predictions_changed")
_WEIGHTS = re.compile(r"(witness|degree_\d+/direction)/.*")
_MAY_LAPSE = re.compile(
    r"(0_verdict|impact|column_impact|column_p_value|column_effect|degree_\d+)/.*"
)
_LONGEST_NAME = 80
_LONGEST_PARAMETER = 6000
_PLAIN = re.compile(r"\w([\w.\- ]*\w)?")
_MAPPED = re.compile(r".*--[0-9a-f]{10}")


def digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="surrogatepass")).hexdigest()


def safe_key(name: str) -> str:
    """One part of a metric key: the name itself if MLflow allows it, else a likeness and a hash."""
    if len(name) <= _LONGEST_NAME and _PLAIN.fullmatch(name) and not _MAPPED.fullmatch(name):
        return name
    likeness = re.sub(r"\W+", "_", name).strip("_")[: _LONGEST_NAME - 12]
    return f"{likeness}--{digest(name)[:10]}"


def metrics(report: Report) -> dict[str, float]:
    """The report's numbers by metric key. What could not be computed is left out."""
    return {key: float(value) for key, value in _numbers(report) if value is not None}


def _verdict(report: Report) -> dict[str, float | None]:
    by_periods = report.period_p_value
    return {
        "alarm": report.alarm,
        "notify": report.notify,
        "open_incidents": incident_counts(report)["open"],
        "p_value": report.p_value if by_periods is None else by_periods,
        "predictions_changed": report.impact.changed if report.impact else None,
    }


def _numbers(report: Report) -> Iterator[tuple[str, float | None]]:
    yield from ((_VERDICT_FOLDER + name, value) for name, value in _verdict(report).items())
    for name in ("p_value", "period_p_value", "effect", "alarm", "drift", "n_batch"):
        yield name, getattr(report, name)
    yield "reference_version", report.reference_version
    yield "schema_changes", len(report.schema_changes)
    yield from _incidents(report)
    yield from _of_the_model(report)
    for degree, result in report.degrees.items():
        yield f"degree_{degree}/statistic", result.statistic
        yield f"degree_{degree}/p_value", result.p_value
        yield f"degree_{degree}/offset", result.witness.offset
        yield from _weights(f"degree_{degree}/direction", result.witness)
    if report.witness is not None:
        yield from _weights("witness", report.witness)
    for column in report.columns[:_MOST_CHARTED]:
        yield f"column_p_value/{safe_key(column.name)}", column.p_value
        yield f"column_effect/{safe_key(column.name)}", column.effect


def _of_the_model(report: Report) -> Iterator[tuple[str, float | None]]:
    if report.impact is not None:
        for name in ("changed", "reference", "if_broken", "if_real"):
            yield f"impact/{name}", getattr(report.impact, name)
        for column, share in report.impact.columns.items():
            yield f"column_impact/{safe_key(column)}", share
    if performance := report.details.get("performance"):
        yield "performance/estimated", performance["estimated"]
        yield from realised(performance).items()


def realised(performance: Mapping[str, Any]) -> dict[str, float]:
    """What a batch's labels show, by metric key."""
    names = ("value", "low", "high", "n_labelled") if performance["n_labelled"] else ()
    known = (name for name in names if performance[name] is not None)
    return {f"performance/{name}": float(performance[name]) for name in known}


def _incidents(report: Report) -> Iterator[tuple[str, float]]:
    for name, count in incident_counts(report).items():
        yield f"incidents/{name}", count
    is_open: dict[str, bool] = {}
    for incident in report.incidents:  # one of a column's may end as another begins
        if incident.column is not None:
            was_open = is_open.get(incident.column, False)
            is_open[incident.column] = was_open or incident.status != "resolved"
    for column in list(is_open)[:_MOST_CHARTED]:
        yield _INCIDENT_FOLDER + safe_key(column), is_open[column]


def cleared(report: Report, latest: Mapping[str, float]) -> dict[str, float]:
    """A value for each of a run's `latest` metrics that this report has none of.

    A run's page shows a key's last value, however old. That is the last step's, which may be a
    backfill's, and a correction must also overwrite what its step showed before.
    """
    own = metrics(report)
    found: dict[str, float] = {}
    for key in (key for key in latest if key not in own):
        if key.startswith(_INCIDENT_FOLDER) and not report.n_batch:
            continue  # an empty batch shows nothing to be well
        is_harmless = _SHARES_CHANGED.fullmatch(key) and (report.impact or not report.alarm)
        if is_harmless or key.startswith(_INCIDENT_FOLDER) or _WEIGHTS.fullmatch(key):
            found |= {key: 0.0} if latest[key] or report.revision else {}
        elif _MAY_LAPSE.fullmatch(key) and (not math.isnan(latest[key]) or report.revision):
            found[key] = math.nan
    return found


def _weights(folder: str, witness: Witness) -> Iterator[tuple[str, float]]:
    heaviest = sorted(witness.direction.items(), key=lambda item: -abs(item[1]))
    for feature, weight in heaviest[:_MOST_CHARTED]:
        yield f"{folder}/{safe_key(feature)}", weight


def milliseconds(at: datetime) -> int:
    return max(0, round(at.timestamp() * 1000))  # MLflow refuses times before 1970


def timestamp(report: Report) -> int:
    """In milliseconds: the batch's own time, or for a correction the later time it was made."""
    at = milliseconds(report.at)
    if report.revision == 0:
        return at
    return max(at + report.revision, milliseconds(report.checked_at))


def parameters(settings: Mapping[str, object]) -> dict[str, str]:
    return {
        name: (value if isinstance(value, str) else json.dumps(value))[:_LONGEST_PARAMETER]
        for name, value in settings.items()
    }


def folder(report: Report) -> str:
    """The artifact folder of a report. It starts with the step, to lead from a chart to a batch."""
    likeness = re.sub(r"[^A-Za-z0-9-]+", "_", report.batch_id)[:60]
    revision = f"-revision-{report.revision}" if report.revision else ""
    return f"batches/{report.sequence:06d}-{likeness}{revision}"
