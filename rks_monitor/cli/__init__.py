"""The ``rks-monitor`` command."""

from __future__ import annotations

import io
import sys
from collections.abc import Sequence

from rks_monitor.cli import output, startup
from rks_monitor.errors import RKSError

__all__ = ["main"]

_FAILURE = 2


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command. Returns 0 for no alarm, 1 for an alarm, and 2 for any failure."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    if argv is None:
        startup.collect_less_garbage()
    words = sys.argv[1:] if argv is None else argv
    # Python leaves with 1 on an uncaught exception, which a pipeline would take for an alarm.
    try:
        from rks_monitor.cli.parser import parse

        arguments = parse(words)
        with output.plain_warnings():
            return int(arguments.run(arguments) or 0)
    except SystemExit as leaving:  # from --help and --version
        return int(leaving.code or 0)
    except KeyboardInterrupt:
        output.tell("Interrupted.")
    except Exception as error:
        if "--debug" in words:
            import traceback

            traceback.print_exc()
        output.tell(f"Error: {_explained(error)}")
    return _FAILURE


def _explained(error: Exception) -> str:
    if isinstance(error, RKSError | OSError):
        return str(error)
    if isinstance(error, MemoryError):
        return "Out of memory. Test fewer columns, or set a lower max_rows."
    return f"{type(error).__name__}: {error}. This was not expected; --debug shows where."
