import numpy as np
import pandas as pd
import pytest

from rks_monitor import Monitor
from tests.cli.conftest import rks  # noqa: F401
from tests.readers.conftest import postgres  # noqa: F401

FIRST, N_PAST = pd.Timestamp("2024-03-01"), 40
COUNTRIES = {"PRT": 0.35, "GBR": 0.15, "FRA": 0.15, "ESP": 0.15, "O'Hara": 0.1, "DEU": 0.1}
SETTINGS = {"time_column": "when", "period": "1D", "rolling": 120, "notify_on": "incident"}
SETTINGS |= {"n_permutations": 19, "degrees": 1}


def orders(rng, n, rows=300):
    """A day of orders. Prices differ by country and by day, and the minutes follow the miles."""
    size = rng.poisson(rows)
    country = rng.choice(list(COUNTRIES), size, p=list(COUNTRIES.values()))
    miles = rng.integers(50, 2_000, size)
    level = 4 + rng.normal(0, 0.05) + 0.5 * (country == "DEU")
    seconds = np.sort(rng.integers(86_400, size=size))
    return pd.DataFrame(
        {
            "order_id": [f"ORD-{n:03d}{at:05d}" for at in range(size)],
            "when": FIRST + pd.Timedelta(days=n) + pd.to_timedelta(seconds, "s"),
            "country": country,
            "channel": rng.choice(["web", "app", "phone"], size),
            "price": np.exp(rng.normal(level, 0.4)).round(2),
            "miles": miles,
            "minutes": (20 + miles / 8 * np.exp(rng.normal(0, 0.05, size))).round(),
            "lead_days": rng.geometric(0.03, size),
        }
    )


def started(make=orders, n_later=12, **more):
    rng = np.random.default_rng(0)
    days = [make(rng, n) for n in range(N_PAST + n_later)]
    monitor = Monitor("shop", **SETTINGS | more)
    monitor.set_reference(pd.concat(days[:N_PAST]))
    return monitor, days[N_PAST:]


@pytest.fixture(scope="module")
def shop():
    """Check its first day under one id, so that each test's batch supersedes the last one's."""
    monitor, days = started()
    return lambda batch, **more: monitor.check(batch, batch_id="day", **more), days


def changed(day, column, rows, change):
    values = day[column].astype(float) if day[column].dtype.kind in "if" else day[column]
    return day.assign(**{column: values.mask(rows, change(values) if callable(change) else change)})


def lasting(report):
    return [incident for incident in report.incidents if incident.status != "resolved"]
