"""What each command does. Its docstring is its help, and it returns whether there is an alarm.

Whatever loads pandas or torch is imported inside a function, so that --help is quick.
"""

from __future__ import annotations

import os
import re
from argparse import Namespace
from collections import Counter
from collections.abc import Callable
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rks_monitor import formatting, render
from rks_monitor.cli import drill_output, faulty_rows, output, overdue, sql_flags
from rks_monitor.cli.flags import given_settings
from rks_monitor.cli.startup import torch_meanwhile
from rks_monitor.errors import InputError, RKSError, quoted
from rks_monitor.readers.query import Query
from rks_monitor.render import printable, words

if TYPE_CHECKING:
    import pandas as pd

    from rks_monitor import Monitor, Report


def compare(arguments: Namespace) -> bool:
    """Test a batch against a reference, storing nothing.

    Prints whether the batch should be trusted and which columns moved. It is one
    check by a monitor in memory, so the alarm settings apply too.
    """
    from rks_monitor import Monitor
    from rks_monitor.config import load_config

    _require_writable(arguments.html)
    path, unused = arguments.config, ("name", "store", "storage_options", "sinks")
    from_file = load_config(path, overridden=unused).settings if path else {}
    monitor = Monitor(_file_name(arguments.reference), **{**from_file, **given_settings(arguments)})
    model = _model(arguments, monitor)
    with output.progress("Comparing"), torch_meanwhile():
        monitor.set_reference(arguments.reference)
        result = monitor.check(arguments.batch, batch_id=_file_name(arguments.batch), model=model)
    _show(result, arguments, result.to_html, is_stored=False)
    return result.alarm


def demo(arguments: Namespace) -> None:
    """Watch a monitor find faults in real flights.

    Trains a small delay model, checks two weeks of real days with faults put into
    some, says which of them matter to the model, logs them to MLflow, and runs an
    Airflow gate if Airflow is installed.
    """
    from rks_monitor.cli.demo import run

    run(Path(arguments.output))


def init(arguments: Namespace) -> None:
    """Write a commented monitor.yaml from a sample table.

    The file shows each column's inferred type, the columns left out and why, and
    every setting. For a table with times, it proposes time_column, period and
    rolling, and excludes the columns that only repeat the calendar.
    """
    from rks_monitor.cli.starter import draft

    path = Path(arguments.config)
    if path.exists() and not arguments.force:
        raise InputError(f"{path} exists. Give --force to replace it, or another --config.")
    _require_writable(arguments.config)
    with output.progress("Reading the table"):
        text, findings = draft(
            arguments.table,
            name=arguments.name or re.split(r"[.*?]", _file_name(arguments.table))[0] or "data",
            store=arguments.store or "monitors",
            given=given_settings(arguments),
        )
    path.write_text(text, encoding="utf-8")
    config = [] if arguments.config == "monitor.yaml" else ["--config", arguments.config]
    lines = [f"Wrote {path}.", *(f"  {finding}" for finding in findings)]
    table = sql_flags.as_written(arguments)
    lines.append(f"Next: {output.shell('rks-monitor', 'reference', *table, *config)}")
    output.say("\n".join(map(printable, lines)))


def reference(arguments: Namespace) -> None:
    """Store a table as the monitor's reference.

    It becomes a new version; the old ones stay, and `rollback` returns to them.
    """
    monitor = named_monitor(arguments)
    with output.progress("Storing the reference"):
        number = monitor.set_reference(arguments.table, window=arguments.window)
    done(arguments, f"Stored reference version {number}.", version=number)


def check(arguments: Namespace) -> bool:
    """Check a batch, store its report and send it to the sinks.

    Safe to run again: the same batch gives the stored report. Corrected data under
    the same --batch-id supersedes the earlier report.
    """
    from rks_monitor.monitor import source_of

    _require_writable(arguments.html)
    if arguments.rows is not None:
        faulty_rows.require_writable(arguments.rows, arguments.batch)
    monitor = named_monitor(arguments)
    model = _model(arguments, monitor)
    with output.progress("Checking"), torch_meanwhile():
        batch = arguments.batch
        if arguments.rows is not None:  # a query must run only once
            batch = source_of(monitor, batch, arguments.window)
        result = monitor.check(
            batch,
            batch_id=arguments.batch_id,
            at=arguments.at,
            window=arguments.window,
            model=model,
        )
    _show(result, arguments, lambda: monitor.to_html(batch_id=result.batch_id))
    if arguments.rows is not None:
        n_rows = faulty_rows.write(arguments.rows, result, batch)
        output.tell(f"Wrote {words.counted(n_rows, 'row')} to {arguments.rows}")
    return result.alarm


def labels(arguments: Namespace) -> bool:
    """Add true outcomes to the rows of checked batches.

    They may come in any order and in parts, and a later label corrects an earlier
    one. Safe to run again. Needs the setting label, which names their column.
    If the model does worse than expected, an incident opens and the sinks are told.
    """
    monitor = named_monitor(arguments)
    with output.progress("Joining the labels"):
        added = monitor.add_labels(arguments.table, on=arguments.on)
    # What did not match has been told in warnings.
    n_labels = words.counted(added.n_matched, "label")
    n_batches = words.counted(len(added.batches), "batch", "batches")
    lines = [f"{n_labels} matched rows of {n_batches}.", *added.news()]
    done(arguments, "\n".join(lines), **added.to_dict())
    return arguments.fail_on_incident and added.notify


def performance(arguments: Namespace) -> None:
    """List the model's estimated and realised performance by batch.

    Needs the setting label, and a column named prediction in the reference and the
    batches. A batch has a realised value once `labels` has given its outcomes.
    """
    monitor = named_monitor(arguments)
    rows = _latest(monitor.performance(), arguments.last)
    if arguments.json:
        output.say_json(rows)
    elif any(row["metric"] for row in rows):
        output.say(output.performance_table(rows))
    elif rows:
        output.say(
            "No performance is known. Set label, and give the reference and the batches a "
            "column named prediction."
        )
    else:
        _say_no_reports(monitor)


def history(arguments: Namespace) -> None:
    """List the batches checked so far, in time order.

    --html writes the latest report, with the history as a chart and a heat map.
    """
    _require_writable(arguments.html)
    monitor = named_monitor(arguments)
    rows = _latest(monitor.history(), arguments.last)
    if arguments.json:
        output.say_json(rows)
    elif rows:
        output.say(output.history_table(_with_drift(monitor, rows)))
    else:
        _say_no_reports(monitor)
    _write_page(arguments.html, monitor.to_html)


def incidents(arguments: Namespace) -> None:
    """List the faults found so far, each once however long it lasted.

    An incident is open until a batch is clean again, or it is accepted or dismissed.
    """
    monitor = named_monitor(arguments)
    rows = output.records(monitor.incidents(corrected=arguments.corrected))
    if arguments.json:
        output.say_json(rows)
    elif rows:
        output.say(output.incident_table(rows))
    elif n_batches := len(monitor.history()):
        output.say(f"No incident in {words.counted(n_batches, 'batch', 'batches')}.")
    else:
        _say_no_reports(monitor)


def overview(arguments: Namespace) -> bool:
    """Show every monitor in a store, worst first.

    Each has its last batch, open incidents, recent alarms, and when its next batch
    is due. It names a damaged monitor in a warning. Without --fail-on-overdue, it
    exits with 0 whatever it finds.
    """
    from rks_monitor.checks import overview

    _require_writable(arguments.html)
    store, storage_options = named_store(arguments)
    now = datetime.now(UTC)
    with output.progress("Reading the store"):
        monitors = overview.overview(store, now, storage_options)
    if arguments.json:
        output.say_json(monitors)
    else:
        output.say(output.overview_table(monitors, now))
    for damaged in (monitor for monitor in monitors if monitor["problem"]):
        output.tell(f"Warning: Cannot read {quoted([damaged['name']])}. {damaged['problem']}")
    _write_page(arguments.html, lambda: render.overview_html(monitors, now))
    return overdue.act(arguments, monitors, store, storage_options)


def report(arguments: Namespace) -> bool:
    """Show a stored report. The exit status is that of its check."""
    _require_writable(arguments.html)
    monitor = named_monitor(arguments)
    batch_id = arguments.batch_id
    if batch_id is None:
        if not (batch_ids := list(monitor.history()["batch_id"])):
            raise InputError("No batch has been checked yet. Run `rks-monitor check BATCH`.")
        batch_id = batch_ids[-1]
    result = monitor.report(batch_id)
    _show(result, arguments, lambda: monitor.to_html(batch_id=result.batch_id))
    return result.alarm


def backtest(arguments: Namespace) -> None:
    """Replay past periods, to see how often they would have alarmed.

    Needs time_column and period, from the file or as flags. Stores nothing, sends
    nothing, and exits with 0 however many periods alarm.
    """
    monitor = named_monitor(arguments, stored=False)
    with output.progress("Replaying") as advance, torch_meanwhile():
        replayed = monitor.backtest(arguments.table, window=arguments.window, progress=advance)
    rows = output.records(replayed)
    if arguments.json:
        return output.say_json(rows)
    alarms = [row for row in rows if row["alarm"]]
    if alarms:
        output.say(output.history_table(alarms) + "\n")
    share = formatting.percent(len(alarms) / max(len(rows), 1))
    output.say(f"{len(alarms):,} of {words.counted(len(rows), 'period')} would alarm ({share}).")
    if blamed := Counter(row["top_column"] for row in alarms if row["top_column"]):
        counts = (f"{printable(name, 60)} ({count})" for name, count in blamed.most_common(8))
        output.say(f"Most to blame: {', '.join(counts)}.")


def drill(arguments: Namespace) -> None:
    """Show which faults the monitor would find, and which it would miss.

    Puts each kind of fault into each column of copies of five recent periods. Stores
    nothing, sends nothing, and exits with 0 whatever is missed.
    """
    _require_writable(arguments.html)
    monitor = named_monitor(arguments)
    options = {"model": _model(arguments, monitor), "window": arguments.window}
    with output.progress("Drilling") as advance, torch_meanwhile():
        rows = output.records(monitor.drill(arguments.table, progress=advance, **options))
    if arguments.json:
        output.say_json(rows)
    else:
        output.say(drill_output.text(rows))
    _write_page(arguments.html, lambda: render.drill_html(monitor.name, rows))


def accept(arguments: Namespace) -> None:
    """Take a checked batch as the new normal.

    For a change that is real and here to stay. With --columns, the incidents of
    other columns stay open. `rollback` undoes it.
    """
    number = named_monitor(arguments).accept(arguments.batch_id, columns=arguments.accepted)
    which = f" {quoted(arguments.accepted)}" if arguments.accepted else ""
    done(arguments, f"Accepted{which}, as reference version {number}.", version=number)


def rollback(arguments: Namespace) -> None:
    """Go back to an earlier version of the reference."""
    number = arguments.version
    named_monitor(arguments).rollback(number, window=arguments.window)
    done(arguments, f"The reference is now version {number}.", version=number)


def sync(arguments: Namespace) -> None:
    """Send the reports that a sink missed while it was down."""
    monitor = named_monitor(arguments)
    with output.progress("Sending"), output.recorded_warnings() as warned:
        unsent = monitor.sync(force=arguments.force)
    if arguments.json:
        output.say_json({"unsent": unsent})
    if behind := [sink for sink, count in unsent.items() if count]:
        why = "See the warnings above." if warned else "Another process is sending them just now."
        raise RKSError(f"Reports are still waiting for {quoted(behind)}. {why}")
    if arguments.json:
        return
    if not monitor.sinks:
        output.say("The monitor has no sinks.")
    elif warned:
        output.say("Sent all but the reports in the warnings above.")
    else:
        output.say("Every sink is up to date.")


def verify(arguments: Namespace) -> None:
    """Check every stored object against its checksum.

    Names each damaged one, and then exits with 2.
    """
    monitor = named_monitor(arguments)
    with output.progress("Verifying"):
        result = monitor.verify()
    done(arguments, str(result), **result.to_dict())
    if not result.ok:
        raise RKSError("The store is damaged. Restore the objects named from a backup.")


def prune(arguments: Namespace) -> None:
    """Remove old reports and unused reference versions.

    Without --before, every report stays. So does whatever the monitor still needs.
    Try it with --dry-run first.
    """
    result = named_monitor(arguments).prune(before=arguments.before, dry_run=arguments.dry_run)
    done(arguments, str(result), **result.to_dict())


def named_monitor(arguments: Namespace, *, stored: bool = True) -> Monitor:
    """The monitor that the arguments name. One that is not `stored` needs no file."""
    from rks_monitor import Monitor
    from rks_monitor.config import load_config

    overrides = given_settings(arguments)
    if arguments.store is not None:
        overrides["store"] = arguments.store
    if arguments.name is not None:
        if arguments.config is not None or (stored and arguments.store is None):
            raise InputError("Give --name together with --store, or --config without --name.")
        return Monitor(arguments.name, **overrides)
    if not stored and arguments.config is None and not os.path.exists("monitor.yaml"):
        return Monitor("backtest", **overrides)
    path = arguments.config or "monitor.yaml"
    config = load_config(path, overridden=overrides)
    if stored and arguments.store is None and config.store is None:
        raise InputError(f"{path} has no store, so nothing would be kept. Add `store: monitors`.")
    return Monitor.from_yaml(path, **overrides)


def _model(arguments: Namespace, monitor: Monitor) -> Callable[[Any], Any] | None:
    from rks_monitor.cli import model_flag

    return model_flag.named(arguments.model, monitor.sinks)


def named_store(arguments: Namespace) -> tuple[str, dict[str, Any] | None]:
    """The store that the arguments name, and its storage options."""
    from rks_monitor.config import load_config

    if arguments.config is None and arguments.store is not None:
        return arguments.store, None
    if arguments.config is None and not os.path.exists("monitor.yaml"):
        raise InputError("Give --store, or --config with the file of one of the store's monitors.")
    path = arguments.config or "monitor.yaml"
    config = load_config(path, overridden=["sinks", "store"] if arguments.store else ["sinks"])
    store = config.store if arguments.store is None else arguments.store
    if store is None:
        raise InputError(f"{path} has no store. Give --store.")
    return store, config.storage_options


def _file_name(location: str | Query) -> str:
    """The last part of a path or URL, without a URL's query, which may hold a secret.

    For SQL, it is the first table that is read.
    """
    if isinstance(location, Query):
        found = re.search(r"""(?i)\bfrom\s+(?:["`\w]+\.)*["`]?(\w+)""", location.sql)
        return printable(found[1], 100) if found else "query"
    path = location.partition("?")[0] if "://" in location else location
    return printable(os.path.basename(path.rstrip("/\\")).strip() or "table", 100)


def _show(
    result: Report, arguments: Namespace, page: Callable[[], str], *, is_stored: bool = True
) -> None:
    if arguments.json:
        output.say_json(result.to_dict())
    else:
        output.say_result(render.text(result.to_dict(), is_stored=is_stored), alarm=result.alarm)
    _write_page(arguments.html, page)


def done(arguments: Namespace, text: str, **facts: Any) -> None:
    if arguments.json:
        output.say_json(facts)
    else:
        output.say("\n".join(map(printable, text.split("\n"))))


def _require_writable(path: str | None) -> None:
    """Refuse before the work starts, not after it."""
    from rks_monitor.readers.formats import has_data_suffix

    if path is None:
        return
    if Path(path).is_dir():
        raise InputError(f"Cannot write {path}: it is a folder. Give a file's name.")
    if has_data_suffix(path):
        raise InputError(f"Will not write {path}: that is the name of a table. Give another name.")
    if not Path(path).parent.is_dir():
        raise InputError(f"Cannot write {path}: there is no folder {Path(path).parent}. Make it.")


def _write_page(path: str | None, page: Callable[[], str]) -> None:
    if path is not None:
        Path(path).write_text(page(), encoding="utf-8")
        output.tell(f"Wrote {path}")


def _latest(frame: pd.DataFrame, count: int | None) -> list[dict[str, Any]]:
    return output.records(frame.tail(count) if count else frame)


def _with_drift(monitor: Monitor, rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    from rks_monitor.checks.listing import drift_rows
    from rks_monitor.monitor import store_of

    more = drift_rows(store_of(monitor))
    return [row | more.get(row["batch_id"], {}) for row in rows]


def _say_no_reports(monitor: Monitor) -> None:
    output.say(f"This store has no reports of a monitor named {quoted([monitor.name])}.")
