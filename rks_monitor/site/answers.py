"""The commands that answer an incident, ready to paste into a shell."""

from __future__ import annotations

from typing import NamedTuple

from rks_monitor.checks.incident_records import IncidentRecord
from rks_monitor.faults import ADVISORY
from rks_monitor.render.commands import answer, command, of_columns, option


class Choice(NamedTuple):
    when: str
    effect: str
    command: str


def answers(record: IncidentRecord, *, has_windows: bool) -> list[Choice]:
    first, last = record.entries[0], record.entries[-1]
    window = option("window", record.window) if has_windows else []
    found = [
        Choice(
            "The data is wrong",
            "Correct it, and check each batch again under its own id. A clean batch ends this.",
            command("check", "CORRECTED_TABLE", *option("batch-id", first.batch_id), *window),
        )
    ]
    if record.change in ADVISORY:  # no one batch is wrong
        effect = "Mend the pipeline, or retrain the model and store its new reference."
        found = [Choice("It harms the model", effect, command("reference", "TABLE", *window))]
    if record.ended is None and record.change != "rule":  # only the monitor's file changes a rule
        columns = [] if record.column is None else [record.column]
        span = ("--since", first.at.isoformat(), "--until", last.at.isoformat())
        found += [
            Choice(
                "The change is real, and here to stay",
                "Make it the new normal. The command rollback undoes that.",
                answer("accept", last.batch_id, columns),
            ),
            Choice(
                "It is real, and will pass",
                "Move the end to when it will. The monitor learns nothing from those batches.",
                command("expect", *span, *of_columns(columns)),
            ),
            Choice(
                "It is a false alarm",
                "Batches like this one are ordinary from now on, and so is the old normal.",
                answer("dismiss", last.batch_id, columns),
            ),
        ]
    return [
        one
        for one in found
        if record.change != "performance" or not one.command.startswith(command("accept"))
    ]
