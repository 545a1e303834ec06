"""The commands, their arguments and their help."""

from __future__ import annotations

import argparse
import difflib
import re
from collections.abc import Callable, Sequence
from functools import partial
from importlib.metadata import version
from typing import Any, NoReturn

from rks_monitor.cli import answering, commands, flags, overdue, serving, sql_flags
from rks_monitor.errors import InputError

_EXAMPLES = """\
try it on two files:
  rks-monitor compare train.csv today.csv --html report.html

set up a monitor:
  rks-monitor init train.csv        write monitor.yaml, with comments
  rks-monitor backtest train.csv    see how often it would have alarmed
  rks-monitor reference train.csv   store what normal looks like
  rks-monitor drill train.csv       see which faults it would miss
  rks-monitor check today.csv       run this on every batch
  rks-monitor incidents             list what went wrong, and for how long

Exit status: 0 no alarm, 1 alarm, 2 bad input or any other failure.
`rks-monitor COMMAND --help` explains a command and lists its settings."""

_TABLES = """\
A table is a CSV, TSV, Parquet, JSON Lines or Excel file, a folder, a quoted
glob, a URL, or a query given with --sql and --connection. Separate a list
with commas, or repeat its flag."""

_HelpFormatter = partial(argparse.RawDescriptionHelpFormatter, max_help_position=28)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        known = [*self._option_string_actions, *re.findall(r"\w+(?='?[,)])", message)]
        wrong = re.search(r"(?:invalid choice: '|unrecognized arguments: )([\w-]+)", message)
        close = []
        if wrong:
            close = [word for word in known if len(wrong[1]) > 3 and word.startswith(wrong[1])]
            close += difflib.get_close_matches(wrong[1], known, n=1, cutoff=0.7)
        remedy = f"Did you mean {close[0]}?" if close else f"See `{self.prog} --help`."
        message = sql_flags.without_logins(message)
        raise InputError(f"{message[0].upper()}{message[1:]}. {remedy}")


def parse(words: Sequence[str]) -> argparse.Namespace:
    parser = _Parser(
        prog="rks-monitor",
        description="Find out whether a batch of data has drifted, and which column to look at.",
        epilog=_EXAMPLES,
        formatter_class=_HelpFormatter,
    )
    parser.add_argument("-V", "--version", action="version", version=version("rks-monitor"))
    group = parser.add_subparsers(
        title="commands", metavar="COMMAND", required=True, prog=parser.prog
    )
    for add in (_add_first_steps, _add_checking, _add_upkeep):
        add(partial(_command, group))
    if not words:
        parser.print_help()
        raise InputError("Give a command.")
    arguments, unknown = parser.parse_known_args(flags.normalised(words))
    if unknown:
        arguments.parser.error(f"unrecognized arguments: {' '.join(unknown)}")
    if "tables" in arguments:
        sql_flags.set_tables(arguments)
    return arguments


def _command(
    group: Any, run: Callable[..., Any], operands: str, example: str, *shared: str
) -> argparse.ArgumentParser:
    """Add the command that is named after `run` and explained by its docstring.

    `shared` names its common options. A command that would do harm without the monitor's
    settings and sinks takes "file" in place of "monitor", and so cannot be given just a name.
    """
    summary, _, details = re.sub(r"(?m)^ +", "", run.__doc__ or "").partition("\n")
    name = run.__name__
    parser: argparse.ArgumentParser = group.add_parser(
        name,
        help=summary,
        usage=f"rks-monitor {name} {operands}".rstrip() + " [options]",
        description=f"{summary}\n{details}".rstrip()
        + (f"\n\n{_TABLES}" if operands and "settings" in shared else "")
        + f"\n\nexample:\n  rks-monitor {name} {example}",
        formatter_class=_HelpFormatter,
        allow_abbrev=False,
    )
    parser.set_defaults(run=run, parser=parser, name=None)
    if "monitor" in shared or "file" in shared:
        add = parser.add_argument_group("which monitor").add_argument
        add("-c", "--config", metavar="FILE", help="Its YAML file. Default: monitor.yaml.")
        add("--store", metavar="FOLDER", help="A folder or URL, in place of the file's store.")
    if "monitor" in shared:
        add("--name", help="With --store: a monitor that has no YAML file.")
    if "json" in shared:
        parser.add_argument("--json", action="store_true", help="Print JSON in place of text.")
    if "html" in shared:
        parser.add_argument("--html", metavar="FILE", help="Also write the report as one page.")
    if "settings" in shared:
        flags.add_settings(parser)
    parser.add_argument("--debug", action="store_true", help="Show a traceback on failure.")
    return parser


Command = Callable[..., argparse.ArgumentParser]
_WINDOW = "Which reference, for a monitor that keeps several by name."
_MODEL = (
    "Say what an alarm's change does to this model: an MLflow model's URI or folder, "
    "or module:function. It is loaded only on an alarm."
)


def _add_first_steps(command: Command) -> None:
    example = "train.csv today.csv --exclude id,label --html report.html"
    add = command(commands.compare, "REFERENCE BATCH", example, "json", "html", "settings")
    tables = {"reference": "The table that is known to be good.", "batch": "The table to check."}
    sql_flags.add_tables(add, tables)
    add.add_argument("-c", "--config", metavar="FILE", help="Take the settings from a YAML file.")
    add.add_argument("--model", help=_MODEL)

    add = command(commands.demo, "", "--output demo-output")
    add.add_argument(
        "-o", "--output", metavar="FOLDER", default="demo-output", help="Default: %(default)s."
    )

    add = command(commands.init, "TABLE", "train.parquet --name flights", "settings")
    sql_flags.add_tables(add, {"table": "A sample of the data, such as the reference."})
    add.add_argument(
        "-c", "--config", metavar="FILE", default="monitor.yaml", help="Default: %(default)s."
    )
    add.add_argument("--name", help="The monitor's name. Default: from the table's.")
    add.add_argument("--store", metavar="FOLDER", help="Default: monitors, beside the file.")
    add.add_argument("--force", action="store_true", help="Replace the file if it exists.")


def _add_checking(command: Command) -> None:
    add = command(commands.reference, "TABLE", "train.parquet", "monitor", "json", "settings")
    sql_flags.add_tables(add, {"table": "Rows that are known to be good."})
    add.add_argument("--window", default="default", help=_WINDOW)

    example = "in/2024-06-01.parquet --batch-id 2024-06-01"
    add = command(commands.check, "BATCH", example, "monitor", "json", "html", "settings")
    sql_flags.add_tables(add, {"batch": "The table to check."})
    add.add_argument("--batch-id", metavar="ID", help="Its name. Default: a hash of the data.")
    add.add_argument("--at", metavar="TIME", help="Its time. Default: from time_column, or now.")
    add.add_argument("--window", help=_WINDOW)
    add.add_argument("--model", help=_MODEL)
    add.add_argument("--rows", metavar="FILE", help="Write the rows at fault, as CSV or Parquet.")

    example = "outcomes.csv --on order_id"
    add = command(commands.labels, "TABLE", example, "monitor", "json", "settings")
    sql_flags.add_tables(add, {"table": "Keys, and outcomes in the column `label`."})
    add.add_argument(
        "--on",
        action="extend",
        type=flags.cells,
        metavar="KEY",
        help="The columns that batches and labels share. Default: the setting key.",
    )
    add.add_argument(
        "--fail-on-incident", action="store_true", help="Exit with 1 if they open an incident."
    )

    add = command(commands.performance, "", "--last 14", "monitor", "json", "settings")
    add.add_argument("--last", metavar="N", type=_count, help="Only the latest N batches.")

    add = command(commands.history, "", "--last 14 --html history.html", "monitor", "json", "html")
    add.add_argument("--last", metavar="N", type=_count, help="Only the latest N batches.")

    add = command(commands.incidents, "", "--config flights.yaml", "monitor", "json")
    add.add_argument(
        "--corrected", action="store_true", help="Those that a correction removed too."
    )

    add = command(commands.overview, "", "--store monitors --html overview.html", "json")
    add.add_argument("--store", metavar="FOLDER", help="A folder or URL. Default: the file's.")
    add.add_argument(
        "-c", "--config", metavar="FILE", help="A YAML file that names it. Default: monitor.yaml."
    )
    add.add_argument("--html", metavar="FILE", help="Also write the overview as one page.")
    overdue.add_flags(add)
    serving.add_command(command)

    example = "2024-06-01 --html report.html"
    add = command(commands.report, "[BATCH_ID]", example, "monitor", "json", "html")
    add.add_argument("batch_id", metavar="BATCH_ID", nargs="?", help="Default: the latest.")

    example = "year.parquet --time-column date --period 1D --rolling 120"
    add = command(commands.backtest, "TABLE", example, "monitor", "json", "settings")
    sql_flags.add_tables(add, {"table": "Past rows, with a time for each."})
    add.add_argument("--window", help=_WINDOW)

    example = "recent.parquet --model scoring:predict --html drill.html"
    add = command(commands.drill, "TABLE", example, "monitor", "json", "settings")
    sql_flags.add_tables(add, {"table": "Recent real rows, such as the reference."})
    add.add_argument("--model", help="Put the misses that harm it first. As for `check`.")
    add.add_argument("--window", help=_WINDOW)
    add.add_argument("--html", metavar="FILE", help="Also draw the grid, as one page.")


def _add_upkeep(command: Command) -> None:
    add = command(commands.accept, "BATCH_ID", "2024-06-01 --columns price", "file", "json")
    add.add_argument("batch_id", metavar="BATCH_ID", help="A batch that was checked.")
    add.add_argument(
        "--columns",
        dest="accepted",  # and not the setting of that name
        action="extend",
        type=flags.cells,
        metavar="A,B",
        help="Accept only the change in these columns.",
    )

    answering.add_commands(command)

    add = command(commands.rollback, "VERSION", "1", "monitor", "json")
    add.add_argument("version", metavar="VERSION", type=int, help="A reference version's number.")
    add.add_argument("--window", help=_WINDOW)

    add = command(commands.sync, "", "--config flights.yaml", "file", "json")
    add.add_argument(
        "--force",
        action="store_true",
        help="Also send the reports that a sink refused, or that wait for another address of it.",
    )

    command(commands.verify, "", "--name flights --store s3://bucket/monitors", "monitor", "json")

    add = command(commands.prune, "", "--before 2024-01-01 --dry-run", "file", "json")
    add.add_argument("--before", metavar="TIME", help="Remove the reports of earlier batches.")
    add.add_argument("--dry-run", action="store_true", help="Say what would go; remove nothing.")


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"write an integer from 1 up, not {text!r}")
    return int(text)
