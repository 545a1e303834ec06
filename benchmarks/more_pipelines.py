"""Two more published series, laid out for `benchmarks.pipelines`.

    python -m benchmarks.more_pipelines REGIONS BASES FOLDER

REGIONS is `dati-regioni` of the Italian Civil Protection Department's `pcm-dpc/COVID-19`.
BASES is `other-FHV-data-jan-aug-2015.csv` of `fivethirtyeight/uber-tlc-foil-response`, which is the
New York City Taxi and Limousine Commission's. The incidents are model-labelled, from the data.
"""

from __future__ import annotations

import argparse
import json
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

N_REFERENCE = 42


def incident(severity: str, first: str, last: str | None, what: str, *columns: str) -> Any:
    return {"severity": severity, "first": first, "last": last, "what": what, "columns": columns}


ORIGINS = ("casi_da_screening", "casi_da_sospetto_diagnostico")
INCIDENTS = {
    "italy": [
        incident("minor", "2020-11-01", "2020-11-01", "Abruzzo's total falls 12%", *ORIGINS),
        incident("minor", "2020-11-14", "2020-11-14", "Marche's total falls by 221", *ORIGINS),
        incident("minor", "2020-11-17", "2020-11-18", "Marche's cases are reassigned", *ORIGINS),
        incident("major", "2020-11-29", "2020-12-02", "Two regions' totals jump about", *ORIGINS),
        incident("major", "2020-12-03", None, "Two totals become zero, then missing", *ORIGINS),
        incident("major", "2020-12-05", "2020-12-06", "Molise is ten times", "casi_testati"),
        incident("minor", "2020-12-17", "2020-12-18", "Tests are revised down", "tamponi"),
        incident("minor", "2020-12-25", "2020-12-25", "Bolzano falls 7%", "dimessi_guariti"),
    ],
    "car_bases": [
        incident("major", f"2015-{month:02}-01", None, "Many bases start or stop reporting")
        for month in range(3, 9)
    ],
}


def regions(folder: Path) -> Iterator[tuple[str, str]]:
    for day in pd.date_range("2020-07-01", "2020-12-31"):
        path = folder / f"dpc-covid19-ita-regioni-{day:%Y%m%d}.csv"
        yield f"{day:%Y-%m-%d}", path.read_text(encoding="utf-8")


def bases(path: Path) -> Iterator[tuple[str, str]]:
    """Cells are as published, without the title and the spacing of the spreadsheet."""
    table = pd.read_csv(path, skiprows=5, dtype=str, encoding="latin-1")
    table = table.dropna(axis="columns", how="all").dropna(how="all")
    for day, rows in table.groupby(pd.to_datetime(table["Pick Up Date"], format="%m/%d/%Y")):
        yield f"{day:%Y-%m-%d}", rows.to_csv(index=False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    for name in ("regions", "bases", "folder"):
        parser.add_argument(name, type=Path)
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    series = {"italy": regions(options.regions), "car_bases": bases(options.bases)}
    for name, days in series.items():
        with zipfile.ZipFile(options.folder / f"{name}.zip", "w") as archive:
            for day, text in days:
                archive.writestr(f"{day}.csv", text)
    labels = {name: {"reference": N_REFERENCE, "incidents": INCIDENTS[name]} for name in series}
    (options.folder / "labels.json").write_text(json.dumps(labels, indent=1))


if __name__ == "__main__":
    main()
