"""The commands that answer an incident, ready to paste into a shell."""

from __future__ import annotations

import shlex
from typing import NamedTuple

from rks_monitor.checks.incident_records import IncidentRecord
from rks_monitor.faults import ADVISORY


class Choice(NamedTuple):
    when: str
    effect: str
    command: str


def answers(record: IncidentRecord, *, has_windows: bool) -> list[Choice]:
    first, last = record.entries[0], record.entries[-1]
    window = _option("window", record.window) if has_windows else []
    found = [
        Choice(
            "The data is wrong",
            "Correct it, and check each batch again under its own id. A clean batch ends this.",
            _command("check", "CORRECTED_TABLE", *_option("batch-id", first.batch_id), *window),
        )
    ]
    if record.change in ADVISORY:  # no one batch is wrong
        effect = "Mend the pipeline, or retrain the model and store its new reference."
        found = [Choice("It harms the model", effect, _command("reference", "TABLE", *window))]
    if record.ended is None and record.change != "rule":  # only the monitor's file changes a rule
        columns = [] if record.column is None else _option("columns", _cell(record.column))
        span = ("--since", first.at.isoformat(), "--until", last.at.isoformat())
        found += [
            Choice(
                "The change is real, and here to stay",
                "Make it the new normal. The command rollback undoes that.",
                _command("accept", *columns, *_operand(last.batch_id)),
            ),
            Choice(
                "It is real, and will pass",
                "Move the end to when it will. The monitor learns nothing from those batches.",
                _command("expect", *span, *columns),
            ),
            Choice(
                "It is a false alarm",
                "Batches like this one are ordinary from now on, and so is the old normal.",
                _command("dismiss", *columns, *_operand(last.batch_id)),
            ),
        ]
    return [
        one
        for one in found
        if record.change != "performance" or not one.command.startswith(_command("accept"))
    ]


def _command(*words: str) -> str:
    return shlex.join(["rks-monitor", *words])


def _option(name: str, value: str) -> list[str]:
    return [f"--{name}={value}"] if value.startswith("-") else [f"--{name}", value]


def _operand(value: str) -> list[str]:
    return ["--", value] if value.startswith("-") else [value]


def _cell(name: str) -> str:
    """The command takes a list as a line of CSV."""
    is_plain = name == name.strip() and not {",", '"'} & set(name)
    return name if is_plain else '"' + name.replace('"', '""') + '"'
