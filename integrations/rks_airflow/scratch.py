"""Run DAGs through a real Airflow in a throw-away home, with no scheduler. For demos and tests."""

from __future__ import annotations

import json
import logging
import os
import subprocess
import sys
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from datetime import UTC, datetime
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from rks_monitor.errors import InputError, RKSError


@dataclass(frozen=True)
class Run:
    """A DAG run to make. A logical date is in UTC unless it has an offset, and may be left out."""

    dag_id: str
    logical_date: str | None = None
    conf: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Result:
    """How a run ended. A mapped task appears as ``task_id[index]``."""

    state: str
    tasks: dict[str, str]
    xcoms: dict[str, dict[str, Any]]
    asset_events: list[dict[str, Any]]  # those that this run added


def example_dags() -> Path:
    """The folder of the shipped DAGs, in an installed wheel or in a checkout."""
    package = Path(__file__).parent
    installed = package / "example_dags"
    return installed if installed.is_dir() else package.parents[1] / "dags"


def environment(home: Path, dags_folder: Path | None = None) -> dict[str, str]:
    """This process's environment, less whatever points at the user's own Airflow."""
    return {
        **{name: value for name, value in os.environ.items() if not name.startswith("AIRFLOW")},
        "AIRFLOW_HOME": str(home),
        "AIRFLOW__CORE__DAGS_FOLDER": str(dags_folder or example_dags()),
        "AIRFLOW__CORE__LOAD_EXAMPLES": "false",
        "AIRFLOW__DATABASE__LOAD_DEFAULT_CONNECTIONS": "false",  # Airflow 2's name public hosts
        "AIRFLOW__USAGE_DATA_COLLECTION__ENABLED": "false",
    }


def run_dags(
    home: str | os.PathLike[str],
    runs: Sequence[Run],
    *,
    dags_folder: Path | None = None,
    env: Mapping[str, str] | None = None,
    python: str | os.PathLike[str] | None = None,
) -> list[Result]:
    """Make the runs in order, in one new process whose output goes to ``home/airflow.log``.

    `python` is the interpreter that has Airflow, by default this one.
    """
    if python is None and find_spec("airflow") is None:
        raise InputError("Airflow is not installed. Install this package's 'airflow' extra.")
    home = Path(home).absolute()
    home.mkdir(parents=True, exist_ok=True)
    log, results = home / "airflow.log", home / "results.json"
    with log.open("w") as output:
        process = subprocess.run(
            [python or sys.executable, "-m", __name__, str(results)],
            input=json.dumps([asdict(run) for run in runs]).encode(),
            env={**environment(home, dags_folder), **(env or {})},
            cwd=home,
            stdout=output,
            stderr=subprocess.STDOUT,
        )
    if process.returncode:
        raise RKSError(f"Airflow could not run the DAG. Its output is in {log}.")
    return [Result(**result) for result in json.loads(results.read_text())]


def _main() -> None:
    from rks_airflow.compatibility import AIRFLOW_2

    dags = _parsed_dags()
    if not AIRFLOW_2:
        _log_plainly()
    results = []
    for run in (Run(**plain) for plain in json.load(sys.stdin)):
        date = datetime.fromisoformat(run.logical_date) if run.logical_date else None
        if date is not None:
            date = date.replace(tzinfo=date.tzinfo or UTC).astimezone(UTC)
        dated = {"execution_date" if AIRFLOW_2 else "logical_date": date}
        n_events = len(_asset_events())
        finished = dags[run.dag_id].test(run_conf=run.conf, **dated)
        results.append(asdict(_result(finished, _asset_events()[n_events:])))
    Path(sys.argv[1]).write_text(json.dumps(results))


def _log_plainly() -> None:
    """Airflow 3.0 leaves a test's log at the defaults, which print every local variable."""
    import structlog

    if not structlog.is_configured():
        renderer = structlog.dev.ConsoleRenderer(exception_formatter=structlog.dev.plain_traceback)
        logger = structlog.make_filtering_bound_logger(logging.INFO)
        structlog.configure(processors=[renderer], wrapper_class=logger)


def _parsed_dags() -> dict[str, Any]:
    """Make Airflow's database, and record the DAGs and their assets in it."""
    from airflow.cli.cli_parser import get_parser
    from airflow.utils.db import initdb

    try:
        from airflow.dag_processing.dagbag import DagBag
    except ImportError:  # before Airflow 3.2
        from airflow.models.dagbag import DagBag  # type: ignore[no-redef]

    initdb()
    bag = DagBag()
    if bag.import_errors:
        raise SystemExit("\n".join(bag.import_errors.values()))
    command = get_parser().parse_args(["dags", "reserialize"])
    command.func(command)
    return bag.dags


def _asset_events() -> list[dict[str, Any]]:
    from airflow.utils.session import create_session

    from rks_airflow.compatibility import AIRFLOW_2

    if AIRFLOW_2:
        from airflow.models.dataset import DatasetEvent as AssetEvent
    else:
        from airflow.models.asset import AssetEvent

    with create_session() as session:
        return [
            {"asset": event.dataset.uri if AIRFLOW_2 else event.asset.name, "extra": event.extra}
            for event in session.query(AssetEvent).order_by(AssetEvent.id)
        ]


def _result(run: Any, asset_events: list[dict[str, Any]]) -> Result:
    from airflow.models import xcom
    from airflow.utils.session import create_session

    from rks_airflow.compatibility import AIRFLOW_2

    def label(row: Any) -> str:
        return row.task_id if row.map_index < 0 else f"{row.task_id}[{row.map_index}]"

    model = xcom.BaseXCom if AIRFLOW_2 else xcom.XComModel
    with create_session() as session:
        tasks = {label(task): str(task.state) for task in run.get_task_instances(session=session)}
        xcoms: dict[str, dict[str, Any]] = {name: {} for name in tasks}
        for row in session.query(model).filter_by(dag_id=run.dag_id, run_id=run.run_id):
            xcoms[label(row)][row.key] = row.value
        return Result(str(run.state), tasks, xcoms, asset_events)


if __name__ == "__main__":
    _main()
