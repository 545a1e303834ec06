"""Published series with their own incidents, replayed as a user would run them.

    python -m benchmarks.pipelines FOLDER [--only SERIES ...] [--verbose]

FOLDER has a zip of CSV files for each series, each named for its day, and `labels.json`. `init`
reads the first files, which are then the reference. Every later file is one `check` with `at`, and
nobody accepts anything. Only the public API and the command are used.
"""

from __future__ import annotations

import argparse
import json
import logging
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path
from typing import Any

import pandas as pd

from rks_monitor import Monitor, Report

Labels = dict[str, Any]

# Its times are those of each fire's last update, so the file's own day has to be named.
_TIME_COLUMNS = {"fires": "snapshot"}


def replay(archive: Path, n_reference: int, work: Path) -> list[Report]:
    with zipfile.ZipFile(archive) as files:
        names = sorted(name for name in files.namelist() if name.endswith(".csv"))
        paths = [
            Path(files.extract(name, work / ("first" if at < n_reference else "later")))
            for at, name in enumerate(names)
        ]
    first, config = paths[0].parent, work / "monitor.yaml"
    command = [sys.executable, "-m", "rks_monitor", "init", str(first), "--config", str(config)]
    if archive.stem in _TIME_COLUMNS:
        command += ["--time-column", _TIME_COLUMNS[archive.stem]]
    subprocess.run(command, check=True, capture_output=True, cwd=work)
    # With `period`, the number of permutations has no say in an alarm.
    monitor = Monitor.from_yaml(config, n_permutations=19)
    monitor.set_reference(first)
    return [monitor.check(path, batch_id=path.stem, at=path.stem) for path in paths[n_reference:]]


def is_about(report: Report, incident: Labels) -> bool:
    """Whether a new incident is in one of the label's columns, or in the rows if it names none."""
    new = [one for one in report.incidents if one.status == "new" and one.change != "trend"]
    if not incident["columns"]:
        return any(one.column is None or one.change in ("stale", "repeats") for one in new)
    wanted = [name.lower() for name in incident["columns"]]
    return any(name in (one.column or "").lower() for one in new for name in wanted)


def figures(reports: list[Report], incidents: list[Labels], verbose: bool) -> dict[str, int]:
    days = [report.batch_id for report in reports]
    openings = [[day for day in days if day >= one["first"]][:2] for one in incidents]
    majors = [(i, o) for i, o in zip(incidents, openings, strict=True) if i["severity"] == "major"]
    notices = {report.batch_id: report for report in reports if report.notify}
    needless = [day for day in notices if not any(day in opening for opening in openings)]
    lasting = [one for one in incidents if one["last"] or one["severity"] == "major"]
    clean = [
        report
        for report in reports
        if not any(one["first"] <= report.batch_id <= (one["last"] or "9") for one in lasting)
    ]
    told = [
        any(day in notices and is_about(notices[day], incident) for day in opening)
        for incident, opening in majors
    ]
    if verbose:
        for report in (report for report in reports if report.alarm or report.notify):
            marks = ["needless" if report.batch_id in needless else "notifies"] * report.notify
            marks += ["clean"] * any(report is one for one in clean)
            print(report.batch_id, *marks, report.reason)
            for one in report.incidents:
                if one.status == "new":
                    print(f"    {one.column}: {one.summary}")
        for (incident, _), is_told in zip(majors, told, strict=True):
            print("told:" if is_told else "untold:", incident["first"], incident["what"])
    return {
        "checks": len(reports),
        "major": len(majors),
        "told": sum(told),
        "notifications": len(notices),
        "needless": len(needless),
        "clean": len(clean),
        "clean alarms": sum(report.alarm for report in clean),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="+", metavar="SERIES")
    parser.add_argument("--verbose", action="store_true", help="list every alarm")
    options = parser.parse_args()
    logging.getLogger("rks_monitor").setLevel(logging.ERROR)
    labels, rows = json.loads((options.folder / "labels.json").read_text()), {}
    for name in options.only or [name for name in labels if not name.startswith("_")]:
        with tempfile.TemporaryDirectory() as work:
            reports = replay(options.folder / f"{name}.zip", labels[name]["reference"], Path(work))
        rows[name] = figures(reports, labels[name]["incidents"], options.verbose)
    table = pd.DataFrame(rows)
    print(table.assign(all=table.sum(axis=1)).T.to_string())


if __name__ == "__main__":
    main()
