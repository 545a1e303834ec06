import numpy as np
import pandas as pd
import pytest

from rks_monitor.readers.opening import open_table
from rks_monitor.settings import ComparisonSettings
from rks_monitor.tables.conform import conform
from rks_monitor.tables.inference import infer_schema


class Typed:
    """A batch as the test would see it, typed by a reference (by default, itself)."""

    def __init__(self, reference, batch=None, **settings):
        settings = ComparisonSettings.parse(settings)
        old = open_table(reference, settings, label="the reference")
        new = old if batch is None else open_table(batch, settings, label="the batch")
        self.schema = infer_schema(old.frame(), settings)
        self.table, self.changes, notes = conform(new.frame(), self.schema, settings)
        self.notes = " ".join([*new.notes, *self.schema.notes, *notes])
        self.kinds = {spec.name: spec.kind for spec in self.schema.columns}
        self.cells = {name: _cells(column) for name, column in self.table.columns.items()}


def _cells(column):
    values = column.values.tolist()
    if column.kind == "categorical":
        values = [column.categories[code] if code >= 0 else None for code in values]
    pairs = zip(values, column.missing(), strict=True)
    return [None if is_missing else value for value, is_missing in pairs]


@pytest.fixture(scope="session")
def typed():
    return Typed


@pytest.fixture
def write(tmp_path):
    def write(content, name="table.csv"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def orders():
    rng, n = np.random.default_rng(0), 60
    return pd.DataFrame(
        {
            "city": rng.choice(["Zürich", "São Paulo", "Paris, TX", 'the "Hub"'], n),
            "day": pd.date_range("2024-01-20", periods=n),
            "unit_price": np.where(rng.random(n) < 0.1, np.nan, rng.normal(900, 900, n).round(2)),
            "ratio": rng.normal(size=n),
            "items": rng.integers(1, 9, n),
            "gift": rng.random(n) < 0.3,
            "depot": rng.choice(["007", "042", "310"], n),
        }
    )
