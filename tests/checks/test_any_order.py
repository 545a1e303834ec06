"""Gross faults give the incidents of checking each period once, in order, whatever else is done."""

from itertools import groupby

import numpy as np
import pandas as pd
import pytest

from benchmarks.calibration import DAILY, days, each_day
from rks_monitor import Monitor

SETTINGS = {**DAILY, "rolling": 30, "notify_on": "incident", "degrees": 1, "alpha": 0.004}
N_PAST, N_DAYS = 30, 12
COLUMNS = ("price", "c")


class Pipeline:
    """Days with gross faults in runs. From `accepted` on, a new unit of `price` is the normal."""

    def __init__(self, seed, store):
        self.rng = rng = np.random.default_rng(seed)
        self.store = store
        each = each_day(days(rng, N_PAST + N_DAYS, rows=80, variation=0.05))
        self.days = each[N_PAST:]
        self.monitor().set_reference(pd.concat(each[:N_PAST]))
        self.faulty = {name: np.cumsum(rng.random(N_DAYS) < 0.35) % 2 == 1 for name in COLUMNS}
        self.accepted = int(rng.integers(4, 9)) if rng.random() < 0.5 else N_DAYS
        self.faulty["price"][self.accepted : self.accepted + 1] = True

    def monitor(self, **settings):
        return Monitor("m", store=self.store, **SETTINGS, **settings)

    def batch(self, numbers, faulty):
        parts = []
        for n in numbers:
            factors = {name: 100.0 if faulty[name][n] else 1.0 for name in COLUMNS}
            factors["price"] *= 100 if n > self.accepted else 1
            parts.append(
                self.days[n].assign(**{k: self.days[n][k] * f for k, f in factors.items()})
            )
        return pd.concat(parts)

    def run_in_order(self):
        monitor = self.monitor()
        for n in range(N_DAYS):
            monitor.check(self.batch([n], self.faulty), batch_id=str(n))
            if n == self.accepted:
                monitor.accept(str(n), columns="price")
        return {n: str(n) for n in range(N_DAYS)}

    def run_at_random(self):
        """Returns each day's batch id. Only the accept keeps its place among the checks."""
        rng, ids = self.rng, {}
        for numbers in np.split(np.arange(N_DAYS), [self.accepted + 1]):
            groups = np.split(numbers, np.flatnonzero(rng.random(len(numbers)) < 0.55))
            groups = [group for group in groups if len(group)]
            steps = [group for group in groups for _ in range(rng.integers(1, 3))]
            steps = [steps[at] for at in rng.permutation(len(steps))]
            for at, group in enumerate(steps):
                is_last = all(group is not other for other in steps[at + 1 :])
                self.check(group, is_last)
                ids |= dict.fromkeys(group.tolist(), str(group[0]))
            if self.accepted in numbers:
                self.monitor().accept(ids[self.accepted], columns="price")
        return ids

    def check(self, group, is_last):
        """One that is not its batch's last may have other faults, or any column muted."""
        rng, faulty, mutable = self.rng, self.faulty, COLUMNS
        if is_last:  # muting an incident's first day would rightly move its start
            starts = {name: np.diff(faulty[name], prepend=False) & faulty[name] for name in COLUMNS}
            starts["price"][self.accepted + 1 : self.accepted + 2] = True
            mutable = [name for name in COLUMNS if not starts[name][group].any()]
        elif rng.random() < 0.6:
            faulty = {name: rng.random(N_DAYS) < 0.5 for name in COLUMNS}
        mute = [name for name in mutable if rng.random() < 0.3]
        self.monitor(mute=mute).check(self.batch(group, faulty), batch_id=str(group[0]))

    def expected(self, ids):
        found = []
        for name in COLUMNS:
            eras = [
                (bad, name == "price" and n > self.accepted)
                for n, bad in enumerate(self.faulty[name])
            ]
            for (bad, _), run in groupby(range(N_DAYS), eras.__getitem__):
                first, *_, last = list(run) * 2
                found += [(name, ids[first], ids[last] if last < N_DAYS - 1 else "open")] * int(bad)
        return sorted(found)

    def incidents(self):
        frame = self.monitor().incidents().fillna({"until": "open"})
        frame = frame[frame["column"].isin(COLUMNS)]
        return sorted(zip(frame["column"], frame["since"], frame["until"], strict=True))


@pytest.mark.parametrize(
    ("seed", "run"),
    [(0, Pipeline.run_in_order), *((seed, Pipeline.run_at_random) for seed in range(6))],
)
def test_the_incidents_are_the_runs_of_faulty_days(seed, run, tmp_path):
    pipeline = Pipeline(seed, tmp_path)
    ids = run(pipeline)
    assert pipeline.incidents() == pipeline.expected(ids)
