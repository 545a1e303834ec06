"""Real series cut into days, and the gross faults that are put into them."""

from __future__ import annotations

from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats.contingency import association

from benchmarks.common import full_flights
from rks_monitor.drill.faults import FAULTS as FAULTS
from rks_monitor.drill.faults import with_fault as with_fault

TUNED = ("flights", "bikes", "hotels", "traffic", "retail")
HELD_OUT = ("electricity", "seoul", "beijing")
# Nobody had read their alarms when the method was last changed. A later part begins on day 281.
UNSEEN = ("air quality", "electricity, later", "beijing, later")
_LATER = 280
FIRST_JUDGED, N_DAYS, FAULT_EVERY = 120, 300, 9
Rng = np.random.Generator


def load(name: str, data: Path) -> pd.DataFrame:
    """With its time in the column "when", less what a user would drop."""
    if name == "flights":
        frame = full_flights()
        frame["when"] = pd.to_datetime(frame[["year", "month", "day"]])
        return frame.drop(columns=["year", "month", "day", "time_hour", "tailnum", "flight"])
    if name == "electricity":
        frame = pd.read_csv(data / "elec2.csv.gz")
        frame["when"] = pd.Timestamp("1996-05-07") + pd.to_timedelta(frame.index * 30, "min")
        return frame.iloc[17_424:]
    if name == "air quality":
        frame = pd.read_csv(
            data / "AirQualityUCI.csv", sep=";", decimal=",", na_values=["-200", "-200,0"]
        )
        frame = frame.dropna(subset="Date").dropna(axis=1, how="all")
        times = frame.pop("Date") + frame.pop("Time")
        return frame.assign(when=pd.to_datetime(times, format="%d/%m/%Y%H.%M.%S"))
    file, time, dropped = {
        "bikes": ("bike_hour.csv", "dteday", "^(?:instant|season|yr|mnth)$"),
        "hotels": ("hotel_bookings.parquet", "arrival_date", "^(?:arrival_date|reservation)_"),
        "traffic": ("metro_traffic.parquet", "date_time", "^$"),
        "seoul": ("seoul_bikes.parquet", "timestamp", "^(?:Date|Season)$"),
        "beijing": ("beijing_air.parquet", "timestamp", "^(?:No|year|month|day)$"),
        "retail": ("online_retail.parquet", "InvoiceDate", "^Description$"),
    }[name]
    frame = (pd.read_csv if file.endswith("csv") else pd.read_parquet)(data / file)
    frame = frame.loc[:, ~frame.columns.str.contains(dropped)].rename(columns={time: "when"})
    frame["when"] = pd.to_datetime(frame["when"])
    return frame[frame["when"] >= "2016"] if name == "traffic" else frame


def days_of(name: str, data: Path) -> list[pd.DataFrame]:
    name, _, later = name.partition(", ")
    frame = load(name, data)
    days = frame.groupby(frame["when"].dt.floor("D"))
    return [day.reset_index(drop=True) for _, day in days][_LATER * bool(later) :][:N_DAYS]


def choose_columns(day: pd.DataFrame, fault: str, rng: Rng) -> list[str] | None:
    """Random columns that suit the fault and vary on this day; None if there are too few."""
    _, kinds, count = FAULTS[fault]
    numeric = "numeric" in kinds  # those that suit any column go into numbers
    varying = [name for name in day if name != "when" and day[name].nunique() > 1]
    fitting = [name for name in varying if pd.api.types.is_numeric_dtype(day[name]) == numeric]
    return None if len(fitting) < count else rng.permutation(fitting)[:count].tolist()


def related_categories(days: list[pd.DataFrame]) -> list[str]:
    """The columns of a few categories that have a Cramér's V of 0.5 or more with another."""
    frame = pd.concat(days[:FIRST_JUDGED]).drop(columns="when").select_dtypes(exclude="number")
    frame = frame.loc[:, frame.nunique().between(2, 50)].astype(str)
    related = set()
    for pair in combinations(frame, 2):
        if association(pd.crosstab(*(frame[name].to_numpy() for name in pair)).to_numpy()) >= 0.5:
            related.update(pair)
    return sorted(related)
