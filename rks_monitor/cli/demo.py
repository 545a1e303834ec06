"""The whole job on real flights: a model, a monitor, MLflow and an Airflow gate."""

from __future__ import annotations

import os
import shutil
import sys
from collections.abc import Mapping
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from textwrap import indent
from typing import Any

import pandas as pd

from rks_monitor import Monitor, Report
from rks_monitor.cli import flights, output
from rks_monitor.cli.flights import FEATURES, Breakage
from rks_monitor.cli.output import say
from rks_monitor.errors import InputError, RKSError

# The model trains on January to April. Then come the next days in order, some of them spoilt.
_DAYS = pd.date_range("2013-05-01", periods=14)
_FAULTS = {
    _DAYS[3]: flights.UNIT_CHANGE,
    _DAYS[7]: flights.BAD_JOIN,
    **dict.fromkeys(_DAYS[10:13], flights.OUTAGE),
}
_GATE_DAY = _DAYS[-1] + pd.Timedelta(days=1)

_MARKER = ".rks-demo"
_PRODUCTS = ("monitors", "batches", "reports", "airflow", "mlruns", "mlflow.db")
_CONFIG = """\
name: flights
store: monitors
time_column: date
period: 1D
notify_on: incident
exclude: [flight_id]
label: late
metric: accuracy
min_impact: 0.02
sinks:
  mlflow: {tracking_uri: "sqlite:///mlflow.db"}
"""


def run(folder: Path) -> None:
    """Run the demo, with everything that it makes in `folder`."""
    os.environ.update(MLFLOW_DISABLE_TELEMETRY="true", MLFLOW_LOGGING_LEVEL="WARNING")
    _prepare(folder)
    say("1. Train a delay model on real flights (US Bureau of Transportation Statistics, 2013)")
    with output.progress("Training"):
        table = flights.load()
        training = table[table["date"] < _DAYS[0]]
        model = flights.train(training)
    say(f"   It learnt from {len(training):,} flights out of New York, January to April.")

    say("\n2. Store the training rows, their outcomes and their predictions as the reference")
    with output.progress("Learning how much ordinary days differ"):
        monitor = Monitor.from_yaml(folder / "monitor.yaml")
        monitor.set_reference(training.assign(prediction=model.predict(training)))
    say(f"   Columns: {', '.join(FEATURES)}. Settings: {folder / 'monitor.yaml'}")

    say(f"\n3. Score and check the next {len(_DAYS)} days. Three faults are put in; one lasts.")
    say("   Each day's outcomes arrive on the day after.")
    reports = {day: _check_day(monitor, model, table, day, folder) for day in _DAYS}
    if any(monitor.sync().values()):
        raise RKSError("Some reports did not reach MLflow. The warnings above say why.")

    say("\n4. The history, its incidents, and the model's performance")
    say(indent(output.history_table(output.records(monitor.history())), "   "))
    say(indent(f"\n{output.incident_table(output.records(monitor.incidents()))}\n", "   "))
    say(indent(f"{output.performance_table(output.records(monitor.performance()))}\n", "   "))
    say(indent(_tally(reports), "   "))

    say(f"\n5. Run the Airflow gate on {_GATE_DAY:%Y-%m-%d}, with {flights.UNIT_CHANGE.story}")
    batch = _write_batch(model, table, _GATE_DAY, flights.UNIT_CHANGE, folder)
    say(indent(_run_gate(batch, folder), "   "))

    say(f"\nEach day's report is in {folder / 'reports'}, and in MLflow:")
    tracking = ("--backend-store-uri", f"sqlite:///{folder.absolute()}/mlflow.db")
    say(f"   MLFLOW_DISABLE_TELEMETRY=true {_command('mlflow', 'ui', *tracking)}")
    say("To browse the monitor, its incidents and their rows, open the site:")
    say(f"   {_command('rks-monitor', 'serve', '--store', folder / 'monitors')}")


def _prepare(folder: Path) -> None:
    """Clear what an earlier demo left, and nothing else."""
    if folder.exists() and not (folder / _MARKER).exists() and any(folder.iterdir()):
        raise InputError(f"{folder} holds other files. Give --output a new or empty folder.")
    for path in (folder / name for name in _PRODUCTS):
        if path.is_dir():
            shutil.rmtree(path)
        path.unlink(missing_ok=True)
    (folder / "batches").mkdir(parents=True)
    (folder / _MARKER).touch()
    (folder / "reports").mkdir()
    (folder / "monitor.yaml").write_text(_CONFIG, encoding="utf-8")


def _write_batch(
    model: Any, table: pd.DataFrame, day: pd.Timestamp, fault: Breakage | None, folder: Path
) -> Path:
    rows = table[table["date"] == day].drop(columns="late")
    path = folder / "batches" / f"{day:%Y-%m-%d}.parquet"
    rows = fault.put_into(rows) if fault else rows
    rows.assign(prediction=model.predict(rows)).to_parquet(path, index=False)
    return path


def _check_day(
    monitor: Monitor, model: Any, table: pd.DataFrame, day: pd.Timestamp, folder: Path
) -> Report:
    fault = _FAULTS.get(day)
    path = _write_batch(model, table, day, fault, folder)
    with output.progress(f"Checking {path.stem}"):
        if day != _DAYS[0]:
            yesterday = table[table["date"] == day - pd.Timedelta(days=1)]
            monitor.add_labels(yesterday[["flight_id", "late"]], on="flight_id")
        chance = partial(flights.chance_of_delay, model)
        report = monitor.check(path, batch_id=path.stem, model=chance)
    monitor.to_html(folder / "reports" / f"{path.stem}.html", batch_id=path.stem)
    heading = f"   {path.stem}  {f'PUT IN {fault.story}' if fault else 'untouched'}"
    if report.alarm:
        say(f"{heading}: {_paging(report)}")
        output.say_result(indent(str(report), " " * 7), alarm=True)
    else:
        late = pd.read_parquet(path)["prediction"]
        say(f"{heading}: no alarm; the model expects {late.sum()} of {len(late)} flights late")
        for incident in report.incidents:
            say(
                f"       Resolved: the incident in {incident.column} that began on {incident.since}"
            )
    return report


def _paging(report: Report) -> str:
    if report.notify:
        return "PAGES someone"
    if any(incident.status == "new" for incident in report.incidents):
        return "stopped, with no page, since the model hardly changes its predictions"
    return "stopped, with no second page"


def _tally(reports: Mapping[pd.Timestamp, Report]) -> str:
    caught = [day for day in _FAULTS if reports[day].alarm]
    first = sum(reports[day].top_column == _FAULTS[day].column for day in caught)
    untouched = [report for day, report in reports.items() if day not in _FAULTS]
    return (
        f"Faulty days: {len(caught)} of {len(_FAULTS)} alarmed, {first} with the faulty column "
        f"first, and {sum(reports[day].notify for day in caught)} paged someone.\n"
        f"Untouched days: {sum(report.alarm for report in untouched)} of {len(untouched)} alarmed, "
        f"though {sum(report.drift for report in untouched)} differ from the reference (p).\n"
        "Real days always differ, so a day alarms only when it is unusual among days (period p)."
    )


def _run_gate(batch: Path, folder: Path) -> str:
    if find_spec("airflow") is None:
        return (
            'Skipped: Airflow is not installed. In a clone, add it with: pip install ".[airflow]"'
        )
    from rks_airflow.scratch import Run, run_dags

    config = (folder / "monitor.yaml").absolute()
    conf = {"config": str(config), "batch": str(batch.absolute()), "store": ""}
    with output.progress("Starting Airflow and running the DAG"):
        [result] = run_dags(config.parent / "airflow", [Run("rks_gate", batch.stem, conf=conf)])
    summary = result.xcoms.get("check", {}).get("return_value")
    if summary is None:
        raise RKSError(f"The DAG did not check the batch. See {folder / 'airflow' / 'airflow.log'}")
    tasks = ", ".join(f"{task} {state}" for task, state in result.tasks.items())
    outcome = "stopped the batch before scoring" if summary["alarm"] else "let the batch through"
    return (
        f"The gate {outcome}. Run: {result.state}; tasks: {tasks}.\n"
        f"XCom: {summary['reason']}\n"
        "The DAG also mails each incident, but this Airflow has no mail server to send it."
    )


def _command(name: str, *words: object) -> str:
    """With the path of this environment's program, which need not be on PATH."""
    program = shutil.which(name, path=str(Path(sys.executable).parent))
    return output.shell(name if program in (None, shutil.which(name)) else program, *words)
