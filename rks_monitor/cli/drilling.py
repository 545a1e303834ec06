"""The command that shows what a monitor would find and miss."""

from __future__ import annotations

import argparse
from collections.abc import Callable, Sequence

from rks_monitor.cli import commands, output, sql_flags
from rks_monitor.cli.output import Row
from rks_monitor.cli.startup import torch_meanwhile
from rks_monitor.formatting import percent
from rks_monitor.render import drill_grid, printable

_MOST_MISSES = 25


def add_command(command: Callable[..., argparse.ArgumentParser]) -> None:
    example = "recent.parquet --model scoring:predict --html drill.html"
    add = command(drill, "TABLE", example, "monitor", "json", "settings")
    sql_flags.add_tables(add, {"table": "Recent real rows, such as the reference."})
    add.add_argument(
        "--model", help="Put the misses that harm it first: an MLflow model, or module:function."
    )
    add.add_argument("--window", help="Which reference, for a monitor that keeps several by name.")
    add.add_argument("--html", metavar="FILE", help="Also draw the grid, as one page.")


def drill(arguments: argparse.Namespace) -> None:
    """Show which faults the monitor would find, and which it would miss.

    Puts each kind of fault into each column of copies of five recent periods. Stores
    nothing, sends nothing, and exits with 0 whatever is missed.
    """
    from rks_monitor.render.page import fill_drill

    commands.require_writable(arguments.html)
    monitor = commands.named_monitor(arguments)
    model = commands.named_model(arguments, monitor)
    with output.progress("Drilling") as advance, torch_meanwhile():
        found = monitor.drill(arguments.table, model=model, window=arguments.window, progress=advance)
    rows = output.records(found)
    if arguments.json:
        output.say_json(rows)
    else:
        output.say("\n\n".join(filter(None, [_grid(rows), _misses(rows), drill_grid.tally(rows)])))
    commands.write_page(arguments.html, lambda: fill_drill(monitor.name, rows))


def _grid(rows: Sequence[Row]) -> str:
    faults, lines = drill_grid.grid(rows)
    header = [str(number) for number in range(1, len(faults) + 1)]
    body = [[name, *map(drill_grid.score, cells)] for name, cells in lines.items()]
    legend = "; ".join(f"{number} {fault}" for number, fault in zip(header, faults, strict=True))
    return f"Trials that alarm. {legend}\n{output.table(['column', *header], body, right=header)}"


def _misses(rows: Sequence[Row]) -> str:
    """Each remedy has a line of its own, so that it is whole and can be pasted."""
    missed, lines = drill_grid.misses(rows), []
    for row in missed[:_MOST_MISSES]:
        harm = "" if row.get("changed") is None else f", changes {percent(row['changed'])} of predictions"
        name = printable(drill_grid.subject(row), 60)
        lines += [f"  {name}, {row['fault']}: {drill_grid.score(row)} found{harm}"]
        lines += [f"      {printable(row['remedy'])}"]
    if len(missed) > _MOST_MISSES:
        lines.append(f"  And {len(missed) - _MOST_MISSES:,} more, which --html and --json list.")
    return "\n".join(["Missed, the worst first, and what would close each:", *lines]) if lines else ""
