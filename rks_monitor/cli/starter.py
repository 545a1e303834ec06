"""The commented YAML file that `init` writes."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import pandas as pd
import yaml

from rks_monitor.batches.calendar import HOUR, Calendar
from rks_monitor.batches.propose import propose_period
from rks_monitor.batches.rows import read_times
from rks_monitor.cli.calendar_columns import calendar_columns
from rks_monitor.cli.flags import GROUPS
from rks_monitor.errors import quoted
from rks_monitor.readers.hiding import hidden
from rks_monitor.readers.predictions import open_scored
from rks_monitor.readers.query import Query
from rks_monitor.reference.stored import infer, settled_by, with_key
from rks_monitor.render import printable, words
from rks_monitor.rules.proposals import kept_rules
from rks_monitor.settings import MonitorSettings
from rks_monitor.tables.identifiers import is_named_as_code
from rks_monitor.tables.inference import infer_schema
from rks_monitor.tables.personal import likely_personal
from rks_monitor.tables.sampling import Sample, sample
from rks_monitor.tables.schema import ColumnSpec, Schema
from rks_monitor.tables.times import has_zone, zone_of

_ROWS = 200_000
_ROLLING = 120  # periods
_ROLLING_HOURS = 3 * 7 * 24  # enough to learn each hour of the week

_PROPOSED = """\
# Days differ, so a test of rows finds drift in nearly every real batch. With time_column and
# period, a batch alarms only when it moved more than the reference's own periods do. They are
# proposed from the table: make period the time that one batch covers, or remove both.
# With rolling, the reference follows the seasons and slow growth.
# Columns that only repeat the calendar, such as the month, belong in exclude."""

_UTC = (
    "Cuts periods in UTC. If the data follows a local clock, set timezone, "
    "or the change to and from summer time may alarm."
)

_RULES = """\
# Every row of the table keeps these rules. Uncomment those that must always hold: one row that
# breaks them alarms, unless the rule has a tolerance, such as 0.01 for one row in a hundred.
# rules:"""

_SINKS = """\
# Where else each report goes.
# sinks:
#   mlflow: {experiment: rks-monitor}"""


def draft(
    table: str | Query, *, name: str, store: str, given: Mapping[str, Any]
) -> tuple[str, list[str]]:
    """The file's text, and a few sentences on what the table holds."""
    settings = MonitorSettings.parse(given)
    source = open_scored(table, None, settings, "the table")
    if personal := _personal(next(source.frames()), settings):
        given = {**given, "private": [*settings.private, *personal]}
        settings = MonitorSettings.parse(given)
        source = hidden(source, settings)
    drawn = sample(source, _ROWS, settings, side="reference")
    chosen = {key: value for key, value in settings.to_dict().items() if key in given}
    proposal = None if "period" in given else propose_period(drawn.frame, settings)
    if proposal:
        chosen.update(time_column=proposal[0], period=proposal[1])
    repeats = []
    if chosen.get("period"):
        is_hourly = Calendar(chosen["period"]).seconds == HOUR
        chosen.setdefault("rolling", _ROLLING_HOURS if is_hourly else _ROLLING)
        if repeats := _repeating_the_time(drawn, MonitorSettings.parse(chosen)):
            chosen["exclude"] = [*settings.exclude, *repeats]
        if key := with_key(
            source, drawn, settled_by(drawn.frame, MonitorSettings.parse(chosen))
        ).key:
            chosen["key"] = list(key)
    chosen.setdefault("notify_on", "incident")
    schema = infer(drawn.frame, drawn.n_rows, MonitorSettings.parse(chosen), [])
    if codes := _integer_codes(drawn, schema, MonitorSettings.parse(chosen)):
        chosen["categorical"] = [*settings.categorical, *codes]
        schema = infer(drawn.frame, drawn.n_rows, MonitorSettings.parse(chosen), [])
    left_out = {**schema.left_out, **dict.fromkeys(repeats, "it only repeats the time")}
    rules = {}
    if "rules" not in chosen:
        rules = kept_rules(source, drawn.frame, schema, MonitorSettings.parse(chosen))
    lines = [_line(setting, value) for setting, value in chosen.items()]
    blocks = [
        "# A drift monitor, written by `rks-monitor init`.\n"
        f"name: {_yaml(name)}\n"
        f"store: {_yaml(store)}  # references and reports; relative to this file",
        _columns(schema, left_out),
        "\n".join([_PROPOSED, *lines] if proposal else lines),
        _SINKS,
        _rules(rules),
        _defaults({**chosen, "rules": rules} if rules else chosen),
    ]
    findings = [f"Monitors {words.counted(len(schema.columns), 'column')}."]
    if personal:
        kinds = ", ".join(f"{quoted([name])} ({kind})" for name, kind in personal.items())
        findings.append(f"Puts {kinds} under private. Check for other personal columns.")
    if left_out:
        findings.append(f"Leaves out {quoted(left_out)}; the file says why.")
    if proposal:
        findings.append(f"Proposes time_column {proposal[0]!r} and period {proposal[1]}.")
    if "key" in chosen and "key" not in given:
        findings.append(f"Takes each period for a snapshot, with the key {quoted(chosen['key'])}.")
    if rules:
        findings.append(f"Proposes rules for {words.counted(len(rules), 'column')}, as comments.")
    if codes:
        findings.append(f"Takes the integers in {quoted(codes)} for categories.")
    if chosen.get("period") and _is_cut_in_utc(drawn, MonitorSettings.parse(chosen)):
        findings.append(_UTC)
    return "\n\n".join(filter(None, blocks)) + "\n", [*findings, *source.notes]


def _personal(frame: pd.DataFrame, settings: MonitorSettings) -> dict[str, str]:
    """Less those whose values a setting needs."""
    needed = {*settings.numeric, *settings.segments, settings.time_column, settings.label}
    return {n: kind for n, kind in likely_personal(frame, settings).items() if n not in needed}


def _repeating_the_time(drawn: Sample, settings: MonitorSettings) -> list[str]:
    """The columns to exclude. Those that the user named stay, and so does the last one."""
    if settings.columns is not None:
        return []
    frame, settings = drawn.frame, settled_by(drawn.frame, settings)
    schema = infer_schema(frame, settings, n_rows=drawn.n_rows)
    named = {*settings.categorical, *settings.numeric, *settings.segments, *settings.mute}
    candidates = [
        spec.name
        for spec in schema.columns
        if spec.kind in ("numeric", "categorical") and spec.name in frame and spec.name not in named
    ]
    found = calendar_columns(frame, candidates, read_times(frame, settings), Calendar.of(settings))
    return found if len(found) < len(schema.columns) else []


def _integer_codes(drawn: Sample, schema: Schema, settings: MonitorSettings) -> list[str]:
    """The columns of numbers that stand for things, by their names or as a part of the key."""
    numeric = [spec.name for spec in schema.columns if spec.kind == "numeric"]
    named = [name for name in numeric if is_named_as_code(name) or name in settings.key]
    return [
        name
        for name in named
        if name in drawn.frame and name not in settings.numeric
        if not name.lower().endswith("number")  # which may be a measurement
        if drawn.frame[name].nunique() <= len(drawn.frame) / 2
    ]


def _is_cut_in_utc(drawn: Sample, settings: MonitorSettings) -> bool:
    """Whether the times are instants, and neither they nor the user name a local zone."""
    assert settings.time_column is not None
    is_local = settings.timezone or zone_of(drawn.frame, settings.time_column) not in (None, "UTC")
    return not is_local and has_zone(drawn.frame, settings.time_column, settings)


def _columns(schema: Schema, left_out: Mapping[str, str]) -> str:
    lines = ["# Monitored, with the type inferred. To overrule it: categorical, numeric, exclude."]
    lines += _listing({spec.name: _kind(spec) for spec in schema.columns})
    if left_out:
        lines.append("# Left out. To bring one back, list all that you want under columns.")
        lines += _listing(left_out)
    return "\n".join(lines)


def _kind(spec: ColumnSpec) -> str:
    if spec.secret:
        return "private, as categories"
    kinds = {
        "vector": f"vector of {spec.width}",
        "text": "free text: its length and missing values",
    }
    return kinds.get(spec.kind, spec.kind)


def _listing(remarks: Mapping[str, str]) -> list[str]:
    width = max((len(printable(name, 80)) for name in remarks), default=0)
    return [
        f"#   {printable(name, 80):{min(width, 30)}}  {printable(remark, 160)}"
        for name, remark in remarks.items()
    ]


def _rules(rules: Mapping[str, Any]) -> str:
    lines = [f"#   {_yaml(name)}: {_yaml(rule)}" for name, rule in rules.items()]
    return "\n".join([_RULES, *lines]) if rules else ""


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
    if isinstance(value, dict):
        return f"{{{', '.join(f'{_yaml(key)}: {_yaml(item)}' for key, item in value.items())}}}"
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
