"""False-alarm rates with nothing drifting: `python -m benchmarks.null`.

Each trial runs the whole test once, early stopping included. The splits do not depend on the
aggregate, so all four are read from that one run.
"""

from __future__ import annotations

import argparse
from collections.abc import Callable
from functools import cache, partial
from typing import Any, get_args

import numpy as np
import pandas as pd

from benchmarks.common import Cache, full_flights, hardware
from benchmarks.markdown import print_frame
from benchmarks.power.published import mixture
from rks_monitor.comparison.core import analyse
from rks_monitor.settings import Aggregate, ComparisonSettings
from rks_monitor.tables.conform import conform, labels
from rks_monitor.tables.inference import infer_schema

AGGREGATES = get_args(Aggregate)
Rng = np.random.Generator


def _numbers(values: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame(values).rename(columns=str)


def _mixed(rng: Rng, n: int = 400) -> pd.DataFrame:
    amount = rng.lognormal(size=n)
    frame = pd.DataFrame(
        {
            "amount": amount,
            "fee": (0.1 * amount + rng.normal(0, 0.05, n)).round(2),
            "visits": rng.poisson(0.7, n).astype(float),
            "city": rng.zipf(1.6, n).clip(max=60).astype(str),
            "rare": rng.random(n) < 0.02,
        }
    )
    return frame.mask(rng.random(frame.shape) < [0.1, 0, 0.3, 0.05, 0])


def _clustered(rng: Rng) -> pd.DataFrame:
    """Users with an effect of their own: 20 on each side alone, and 20 on both."""
    sizes = rng.integers(1, 8, 80)
    users = np.repeat([*range(40), *range(20, 60)], sizes)
    frame = _numbers(rng.normal(size=(60, 3))[users] + 0.3 * rng.normal(size=(len(users), 3)))
    frame.attrs["n_reference"] = int(sizes[:40].sum())
    return frame.assign(user=users.astype(str))


_flights = cache(lambda: full_flights().drop(columns=["tailnum", "time_hour"]))

# Name: how to draw the pool, the reference's share of it, and settings.
CASES: dict[str, tuple[Callable[[Rng], pd.DataFrame], float, dict[str, Any]]] = {
    "Gaussian": (lambda rng: _numbers(rng.normal(size=(400, 8))), 0.5, {}),
    "heavy-tailed": (lambda rng: _numbers(rng.standard_cauchy((400, 5))), 0.6, {}),
    "mixed, with missing values": (_mixed, 0.5, {}),
    "30 rows against 3,000": (lambda rng: _numbers(rng.exponential(size=(3030, 4))), 100 / 101, {}),
    "more columns than rows": (lambda rng: _numbers(rng.normal(size=(50, 80))), 0.5, {}),
    "random flights": (lambda rng: _flights().iloc[rng.choice(336_776, 500, False)], 0.6, {}),
    "clustered, with groups": (_clustered, 0.5, {"groups": "user"}),
    'method="paper"': (_mixed, 0.7, {"method": "paper"}),
    "four far clusters": (lambda rng: _numbers(np.vstack(mixture(1.0, 200, rng))), 0.5, {}),
    "mixed, in bundles of 5 rows": (lambda rng: _mixed(rng, 2_407), 0.58, {}),
}


def null_p_values(case: str, n_permutations: int, trial: int) -> dict[str, float]:
    """Each aggregate's p-value, and the smallest adjusted p-value of any column."""
    draw, share, extra = CASES[case]
    frame = draw(np.random.default_rng([list(CASES).index(case), trial]))
    cut = frame.attrs.get("n_reference", round(share * len(frame)))
    sides = frame.iloc[:cut], frame.iloc[cut:]
    settings = ComparisonSettings(n_permutations=n_permutations, seed=trial, **extra)
    schema = infer_schema(sides[0], settings)
    tables = [conform(side, schema, settings).table for side in sides]
    groups = settings.groups and tuple(labels(side, settings.groups, settings) for side in sides)
    analysis = analyse(*tables, settings, groups=groups)
    columns = analysis.comparison.columns
    return {
        **{rule: analysis.scores.p_value(rule, n_permutations) for rule in AGGREGATES},
        "any column": min(column.p_value for column in columns),
        "any relation": min(column.relation_p_value or 1.0 for column in columns),
    }


def most_allowed(level: float, trials: int) -> float:
    """The level plus three standard errors."""
    return level + 3 * (level * (1 - level) / trials) ** 0.5


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=1000)
    parser.add_argument("--permutations", type=int, default=199)
    parser.add_argument("--fresh", action="store_true", help="discard the results of earlier runs")
    args = parser.parse_args()
    results = Cache(f"null-{args.permutations}", fresh=args.fresh)
    runs = {
        case: pd.DataFrame(
            results.get(f"{case} {trial}", partial(null_p_values, case, args.permutations, trial))
            for trial in range(args.trials)
        )
        for case in CASES
    }
    print(hardware())
    rates = pd.DataFrame({case: (p <= 0.05).mean() for case, p in runs.items()}).T
    print_frame(f"Rejections at 5%, of {most_allowed(0.05, args.trials):.1%} allowed", rates, ".1%")
    pooled = pd.concat(runs.values())
    levels = {f"{level:.0%}": (pooled <= level).mean() for level in (0.01, 0.05, 0.1, 0.2, 0.5)}
    print_frame("All cases together, by level", pd.DataFrame(levels).T, ".1%")


if __name__ == "__main__":
    main()
