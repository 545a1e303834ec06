"""Real results to render."""

import numpy as np
import pandas as pd
import pytest

from rks_monitor import Monitor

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
def awkward_monitor():
    """Its columns, levels, segments and batches have awkward names. In the last batch all move."""
    rng = np.random.default_rng(0)

    def table(shift, levels):
        frame = pd.DataFrame(rng.normal(shift, size=(300, len(AWKWARD))), columns=AWKWARD)
        return frame.assign(kind=rng.choice(levels, 300))

    monitor = Monitor("<b>shop</b>", segments="kind", n_permutations=199)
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
