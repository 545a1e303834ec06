"""The commented YAML file that `init` writes."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import pandas as pd
import yaml

from rks_monitor.cli.flags import GROUPS
from rks_monitor.errors import quoted
from rks_monitor.periods.propose import propose_period
from rks_monitor.readers.opening import open_table
from rks_monitor.render import printable, words
from rks_monitor.settings import MonitorSettings
from rks_monitor.tables.inference import infer_schema
from rks_monitor.tables.sampling import sample
from rks_monitor.tables.schema import ColumnSpec, Schema
from rks_monitor.tables.times import parse_times

_ROWS = 200_000
_DATE_PARTS = {"year": "year", "yr": "year", "month": "month", "mnth": "month", "day": "day"}

_PROPOSED = """\
# Days differ, so a test of rows finds drift in nearly every real batch. With time_column and
# period, a batch alarms only when it moved more than the reference's own periods do. They are
# proposed from the table: make period the time that one batch covers, or remove both.
# Columns that only repeat the date, such as the month, belong in exclude."""

_SINKS = """\
# Where else each report goes.
# sinks:
#   mlflow: {experiment: rks-monitor}"""


def draft(table: str, *, name: str, store: str, given: Mapping[str, Any]) -> tuple[str, list[str]]:
    """The file's text, and a few sentences on what the table holds."""
    settings = MonitorSettings.parse(given)
    source = open_table(table, settings, label="the table")
    frame = sample(source, _ROWS, settings, side="reference").frame
    chosen = {key: value for key, value in settings.to_dict().items() if key in given}
    proposal = None if "period" in given else propose_period(frame, settings)
    if proposal:
        chosen.update(time_column=proposal[0], period=proposal[1])
        if "columns" not in given and (parts := _date_parts(frame, proposal[0], settings)):
            chosen["exclude"] = list(dict.fromkeys([*settings.exclude, *parts]))
    schema = infer_schema(frame, MonitorSettings.parse(chosen))
    lines = [_line(setting, value) for setting, value in chosen.items()]
    blocks = [
        "# A drift monitor, written by `rks-monitor init`.\n"
        f"name: {_yaml(name)}\n"
        f"store: {_yaml(store)}  # references and reports; relative to this file",
        _columns(schema),
        "\n".join([_PROPOSED, *lines] if proposal else lines),
        _SINKS,
        _defaults(chosen),
    ]
    findings = [f"Monitors {words.counted(len(schema.columns), 'column')}."]
    if schema.left_out:
        findings.append(f"Leaves out {quoted(schema.left_out)}; the file says why.")
    if proposal:
        findings.append(f"Proposes time_column {proposal[0]!r} and period {proposal[1]}.")
    return "\n\n".join(filter(None, blocks)) + "\n", [*findings, *source.notes]


def _date_parts(frame: pd.DataFrame, time_column: str, settings: MonitorSettings) -> list[str]:
    """Columns that repeat the year, month or day. They differ in every batch, and say nothing."""
    times = parse_times(frame, time_column, settings).dt
    parts = {name: _DATE_PARTS.get(re.split(r"[\W_]", name.lower())[-1]) for name in frame}
    return [
        name
        for name, part in parts.items()
        # Not on every row, since one of the two may be in local time.
        if part
        and (pd.to_numeric(frame[name], errors="coerce") == getattr(times, part)).mean() > 0.6
    ]


def _columns(schema: Schema) -> str:
    lines = ["# Monitored, with the type inferred. To overrule it: categorical, numeric, exclude."]
    lines += _listing({spec.name: _kind(spec) for spec in schema.columns})
    if schema.left_out:
        lines.append("# Left out. To bring one back, list all that you want under columns.")
        lines += _listing(schema.left_out)
    return "\n".join(lines)


def _kind(spec: ColumnSpec) -> str:
    kinds = {"vector": f"vector of {spec.width}", "text": "free text: its length and gaps"}
    return kinds.get(spec.kind, spec.kind)


def _listing(remarks: Mapping[str, str]) -> list[str]:
    width = max((len(printable(name, 80)) for name in remarks), default=0)
    return [
        f"#   {printable(name, 80):{min(width, 30)}}  {printable(remark, 160)}"
        for name, remark in remarks.items()
    ]


def _defaults(chosen: Mapping[str, Any]) -> str:
    lines = []
    for setting, value in MonitorSettings.parse({}).to_dict().items():
        if setting in GROUPS:
            lines += ["", f"# --- {GROUPS[setting].capitalize()} ---"]
        if setting not in chosen:
            lines.append(f"# {_line(setting, value)}")
    return "\n".join(lines[1:])


def _line(setting: str, value: Any) -> str:
    return (
        f"{f'{setting}: {_yaml(value)}':24}  # {MonitorSettings.model_fields[setting].description}"
    )


def _yaml(value: Any) -> str:
    """One line of YAML that reads back as `value`."""
    if isinstance(value, list):
        return f"[{', '.join(map(_yaml, value))}]"
    plain = not isinstance(value, str) or re.fullmatch(r"[A-Za-z_][\w.-]*", value, re.ASCII)
    text = yaml.safe_dump(
        value,
        default_style=None if plain else '"',
        allow_unicode=printable(value) == str(value),
        width=float("inf"),
    )
    return text.partition("\n")[0]
