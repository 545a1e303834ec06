from datetime import datetime, timedelta, timezone

import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from rks_monitor import InputError, Monitor
from rks_monitor.readers.opening import open_table
from rks_monitor.settings import ComparisonSettings
from rks_monitor.tables.times import has_zone, parse_times, zone_of

SETTINGS = ComparisonSettings(missing_values=(-1,))


def read(table):
    return open_table(table, SETTINGS, label="the table").frame()


@pytest.mark.parametrize("zone", ["Europe/Berlin", "+02:00", "UTC", None])
def test_a_zone_survives_every_typed_route_and_the_store(zone, tmp_path):
    times = pd.date_range("2024-03-30", periods=40, freq="h", tz=zone, unit="s")
    frame = pd.DataFrame({"t": times, "x": [1.5, 2.5] * 20})
    frame.to_parquet(tmp_path / "t.parquet")
    frame.to_feather(tmp_path / "t.feather")
    monitor = Monitor("zones", store=tmp_path / "store")
    monitor.set_reference(frame)
    routes = [frame, frame.astype(object), frame.astype({"t": "category"}), pa.table(frame)]
    routes += [pa.table(frame).to_pandas(types_mapper=pd.ArrowDtype), monitor.reference()]
    routes += [tmp_path / "t.parquet", tmp_path / "t.feather"]
    if zone != "+02:00":  # polars has no fixed offsets
        routes.append(pl.from_pandas(frame))
    for route in routes:
        assert zone_of(read(route), "t") == zone
        assert has_zone(read(route), "t", SETTINGS) == (zone is not None)


def test_cells_of_several_offsets_are_instants_of_no_one_zone():
    cells = [datetime(2024, 1, 1, tzinfo=timezone(timedelta(hours=hours))) for hours in (1, 2)]
    frame = pd.DataFrame({"t": pd.Series(cells, dtype=object)})
    assert zone_of(frame, "t") is None
    assert has_zone(frame, "t", SETTINGS)


@pytest.mark.parametrize(
    ("cell", "is_instant"),
    [
        ("2024-01-31T18:00:00Z", True),
        ("2024-01-31T18:00:00+02:00", True),
        ("2024-01-31 18:00:00.250 -0500", True),
        ("2024-01-31 18:00 UTC", True),
        ("Wed, 31 Jan 2024 18:00:00 GMT", True),
        ("20240131T180000Z", True),
        (1_706_724_000, True),
        ("1706724000000", True),
        ("2024-01-31T18:00:00", False),
        ("2024-01-31", False),
        ("31-Oct-24", False),
        ("31-01-2024", False),
        (20240131, False),
        (2024013118, False),
        (45_322.75, False),
        (None, False),
    ],
)
def test_instants_are_told_from_wall_clock_times(cell, is_instant):
    frame = pd.DataFrame({"t": [cell, None, "-1" if isinstance(cell, str) else -1]})
    assert has_zone(frame, "t", SETTINGS) == is_instant


def test_json_keeps_the_offsets_of_its_times(write):
    frame = read(write('{"t": "2024-01-31T18:00:00+02:00", "x": null}\n' * 2, "t.jsonl"))
    assert has_zone(frame, "t", SETTINGS)
    assert parse_times(frame, "t", SETTINGS)[0] == pd.Timestamp("2024-01-31T16:00Z")


def test_a_month_in_capitals_is_not_the_name_of_a_zone():
    def parsed(cell):
        return parse_times(pd.DataFrame({"t": [cell]}), "t", ComparisonSettings())[0]

    assert parsed("05 JAN 2024") == parsed("2024-01-05")
    for cell in ("05 JAN 2024 10:00 EST", "2024-01-05 10:00:00 PM CET"):
        with pytest.raises(InputError, match="names a time zone"):
            parsed(cell)
