"""False alarms on simulated snapshots, from a few entities to many.

python -m benchmarks.snapshots [--periods 200] [--entities 10 100 ...]
"""

from __future__ import annotations

import argparse
import logging
from collections.abc import Iterator
from itertools import islice

import numpy as np
import pandas as pd

from benchmarks.calibration import DAILY, Rng, rate
from rks_monitor import Monitor

N_PAST = 40


def snapshots(rng: Rng, n_entities: int) -> Iterator[pd.DataFrame]:
    """Shops with a running total, a price that wanders, a day's count and a grade. A few close."""

    def opened(first: int, count: int) -> pd.DataFrame:
        size = np.exp(rng.normal(3, 1, count))
        return pd.DataFrame(
            {
                "shop": [f"s{number}" for number in range(first, first + count)],
                "size": size.round(1),
                "total": rng.poisson(50 * size),
                "price": np.exp(rng.normal(2, 0.5, count)).round(2),
                "grade": rng.choice(["A", "B", "C"], count),
            }
        )

    shops, n_opened = opened(0, n_entities), n_entities
    for when in pd.date_range("2024-01-01", periods=10_000):
        staying = shops[rng.random(n_entities) > 0.003]
        shops = pd.concat([staying, opened(n_opened, n_entities - len(staying))], ignore_index=True)
        n_opened += n_entities - len(staying)
        sales = rng.poisson(shops["size"] * np.exp(rng.normal(0, 0.1)))
        moves = rng.normal(rng.normal(0, 0.01), 0.02, n_entities)
        shops["total"] += sales
        shops["price"] = (shops["price"] * np.exp(moves)).round(2)
        regraded = rng.random(n_entities) < 0.01
        shops.loc[regraded, "grade"] = rng.choice(["A", "B", "C"], regraded.sum())
        yield shops.assign(sales=sales, when=when).sample(frac=1, random_state=rng)


def started(days: Iterator[pd.DataFrame], **settings: object) -> Monitor:
    monitor = Monitor("snapshots", **{**DAILY, "rolling": 120, "degrees": 1, **settings})
    monitor.set_reference(pd.concat(islice(days, N_PAST)))
    return monitor


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--periods", type=int, default=200)
    parser.add_argument("--entities", type=int, nargs="+", default=[10, 100, 1_000, 100_000])
    options = parser.parse_args()
    logging.getLogger("rks_monitor").setLevel(logging.ERROR)
    for n_entities in options.entities:
        days = snapshots(np.random.default_rng(n_entities), n_entities)
        monitor = started(days)
        alarms = [monitor.check(day).alarm for day in islice(days, options.periods)]
        print(f"{n_entities:,} entities: {rate(alarms)}", flush=True)


if __name__ == "__main__":
    main()
