"""A drill in the terminal: the grid, and then the misses."""

from __future__ import annotations

from collections.abc import Sequence

from rks_monitor.cli import output
from rks_monitor.cli.output import Row
from rks_monitor.formatting import percent
from rks_monitor.render import drill_grid, printable

_MOST_MISSES = 25


def text(rows: Sequence[Row]) -> str:
    return "\n\n".join(filter(None, [_grid(rows), _misses(rows), drill_grid.tally(rows)]))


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
        harm = (
            ""
            if row.get("changed") is None
            else f", changes {percent(row['changed'])} of predictions"
        )
        name = printable(drill_grid.subject(row), 60)
        lines += [f"  {name}, {row['fault']}: {drill_grid.score(row)} found{harm}"]
        lines += [f"      {printable(row['remedy'])}"]
    if len(missed) > _MOST_MISSES:
        lines.append(f"  And {len(missed) - _MOST_MISSES:,} more, which --html and --json list.")
    return (
        "\n".join(["Missed, the worst first, and what would close each:", *lines]) if lines else ""
    )
