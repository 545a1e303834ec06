"""Real results to render."""

import numpy as np
import pandas as pd
import pytest

from rks_monitor import Monitor
from tests.impact.conftest import classify, world

AWKWARD = [
    "<script>window.ran = 1</script>",
    "\"'><img src=x.png onerror='window.ran = 1'>",
    "=1+1",
    "../x",
    "[bold]",
    "$x$",
    "{{ 7 * 7 }}",
    "温度 🌡",
    "w" * 50,
]


@pytest.fixture(scope="session")
def awkward():
    return AWKWARD


@pytest.fixture(scope="session")
def awkward_monitor(store):
    """Its columns, categories, segments and batches have awkward names. At last all move."""
    rng = np.random.default_rng(0)

    def table(shift, kinds):
        frame = pd.DataFrame(rng.normal(shift, size=(300, len(AWKWARD))), columns=AWKWARD)
        return frame.assign(kind=rng.choice(kinds, 300))

    monitor = Monitor("<b>shop</b>", store=store, segments="kind", n_permutations=199)
    monitor.set_reference(table(0, AWKWARD[:3]))
    monitor.check(table(0, AWKWARD[:3]), batch_id=AWKWARD[1], at="2024-01-01")
    monitor.check(table(0, AWKWARD[:3]).iloc[:0], batch_id="empty", at="2024-01-02")
    monitor.check(table(1, AWKWARD[1:8]), batch_id=AWKWARD[0], at="2024-01-03")
    return monitor


@pytest.fixture(scope="session")
def tables():
    """A reference, a batch like it, and a batch whose price moved."""
    rng = np.random.default_rng(1)
    frames = [pd.DataFrame(rng.normal(size=(300, 3)), columns=["price", "age", "size"])]
    frames += [pd.DataFrame(rng.normal(size=(200, 3)), columns=frames[0].columns)]
    return *frames, frames[1].assign(price=frames[1]["price"] + 2)


@pytest.fixture(scope="session")
def store(tmp_path_factory):
    return tmp_path_factory.mktemp("store")


@pytest.fixture(scope="session")
def daily(store):
    """Age is wrong for three days, with a bad join on the second. The last day comes twice."""
    rng = np.random.default_rng(2)

    def day(number):
        size, noise, age = rng.normal(size=(3, 150))
        columns = {"<b>size</b>": size, "price": size + noise / 4, "age": age}
        return pd.DataFrame(columns).assign(
            day=pd.Timestamp(2024, 1, 1) + pd.Timedelta(number, "D")
        )

    monitor = Monitor("daily", store=store, time_column="day", period="1D", n_permutations=199)
    monitor.set_reference(pd.concat(map(day, range(30))))
    batches = dict(
        zip(["moved", "join", "still", "ok", "twice"], map(day, range(30, 35)), strict=True)
    )
    for name in ("moved", "join", "still"):
        batches[name]["age"] += 3
    batches["join"]["price"] = rng.permutation(batches["join"]["price"])
    batches["twice"] = pd.concat([batches["twice"]] * 2)
    for name, batch in batches.items():
        monitor.check(batch, batch_id=name)
    return monitor


@pytest.fixture(scope="session")
def scored():
    """Two days that have their labels, and then one with faults in two columns."""
    names = {"colour": AWKWARD[0]}
    monitor, reference = Monitor("trips", label="late", n_permutations=199), world(600, 0)
    monitor.set_reference(reference.rename(columns=names), predictions=classify(reference))
    for seed, day in enumerate(["mon", "tue", "wed"], 1):
        rows = world(300, seed, first_id=1_000 * seed)
        if day == "wed":
            rows = rows.assign(distance=rows["distance"] * 2, colour=rows["colour"] + 3)
        batch = rows.drop(columns="late").rename(columns=names)
        monitor.check(batch, batch_id=day, predictions=classify(batch), model=classify)
        if day != "wed":
            monitor.add_labels(rows, on="id")
    return monitor
