"""The commands that answer an alert without changing the normal."""

from __future__ import annotations

import argparse
from collections.abc import Callable

from rks_monitor.cli import commands, flags, output


def add_commands(command: Callable[..., argparse.ArgumentParser]) -> None:
    example = '--since 2024-11-29 --until 2024-12-02 --reason "Black Friday"'
    expecting = command(expect, "--since TIME --until TIME", example, "file", "json")
    expecting.add_argument("--since", metavar="TIME", required=True, help="The first day or time.")
    expecting.add_argument("--until", metavar="TIME", required=True, help="The last, included.")
    expecting.add_argument("--reason", default="", help="For whoever reads the list.")
    dismissing = command(dismiss, "BATCH_ID", "2024-06-01 --columns price", "file", "json")
    dismissing.add_argument("batch_id", metavar="BATCH_ID", help="A batch that alarmed.")
    for parser in (expecting, dismissing):
        parser.add_argument(
            "--columns",
            dest="chosen",  # and not the setting of that name
            action="extend",
            type=flags.cells,
            metavar="A,B",
            help="Only in these columns.",
        )
    command(answers, "", "--config flights.yaml", "monitor", "json")
    add = command(undo, "ID", "3", "monitor", "json").add_argument
    add("number", metavar="ID", type=int, help="As `answers` lists it.")


def expect(arguments: argparse.Namespace) -> None:
    """Say that unusual data is expected for some days, past or future.

    Those batches alarm only for breaks, such as a missing column, and the monitor
    learns nothing from them.
    """
    span = {"since": arguments.since, "until": arguments.until}
    monitor = commands.named_monitor(arguments)
    number = monitor.expect(**span, columns=arguments.chosen, reason=arguments.reason)
    commands.done(arguments, f"Expected. To take it back: rks-monitor undo {number}", id=number)


def dismiss(arguments: argparse.Namespace) -> None:
    """Say that an alarm was false.

    Its incident ends, and batches like it are ordinary from now on. The old normal
    stays normal too.
    """
    number = commands.named_monitor(arguments).dismiss(arguments.batch_id, columns=arguments.chosen)
    commands.done(arguments, f"Dismissed. To take it back: rks-monitor undo {number}", id=number)


def answers(arguments: argparse.Namespace) -> None:
    """List what was expected and dismissed."""
    rows = output.records(commands.named_monitor(arguments).answers())
    if arguments.json:
        return output.say_json(rows)
    body = [
        [
            str(row["id"]),
            row["kind"] + " (undone)" * bool(row["undone_at"]),
            row["batch_id"] or f"{row['since'][:16]} to {row['until'][:16]}",
            ", ".join(row["columns"] or ["(all)"]),
            row["made_at"][:16],
            row["reason"],
        ]
        for row in rows
    ]
    header = ["id", "answer", "batch, or times (UTC)", "columns", "made (UTC)", "reason"]
    output.say(output.table(header, body) if rows else "Nothing was expected or dismissed.")


def undo(arguments: argparse.Namespace) -> None:
    """Take back an expect or a dismiss."""
    commands.named_monitor(arguments).undo(arguments.number)
    commands.done(arguments, f"Answer {arguments.number} is undone.", id=arguments.number)
