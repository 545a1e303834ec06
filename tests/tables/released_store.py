"""The tables of `released-store.zip`. Run with version 0.1.0, this file wrote that store."""

import sys

import numpy as np
import pandas as pd

from rks_monitor import Monitor

MONITORS = {
    "fixed": {},
    "rolling": {"rolling": 3},
    "daily": {"time_column": "t", "period": "1D", "rolling": 30},
}


def day(number, n=40):
    rng = np.random.default_rng(number)
    return pd.DataFrame(
        {
            "t": pd.Timestamp("2024-01-01") + pd.Timedelta(days=number),
            "order_id": 1000 * number + np.arange(n),
            "user": [
                {"age": int(a), "score": round(rng.random(), 3)} for a in rng.integers(5, 99, n)
            ],
            "plan": [{"paid": bool(paid)} for paid in rng.integers(2, size=n)],
            "tags": [rng.choice(list("abcdef"), rng.integers(1, 6)).tolist() for _ in range(n)],
            "x": rng.normal(size=n).round(2),
        }
    )


if __name__ == "__main__":
    for name, settings in MONITORS.items():
        monitor = Monitor(name, store=sys.argv[1], n_permutations=199, **settings)
        monitor.set_reference(pd.concat([day(number) for number in range(30)]))
        assert not monitor.check(day(30)).alarm
