"""Cells of one size each, to tell whether a change to `rks_test` lost power.

The first release found each about 60% of the time, and had a mean of 0.66 with the cells that
papers fix. The sizes suit our own test, so no peer is compared on them.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from benchmarks.power.cells import Cell, load_table, simulated_cells, table_cell

_SHAPES = {
    "correlation, d=4": 0.209,
    "cluster, d=4": 0.0201,
    "two modes, d=4": 0.828,
    "correlation, d=16": 0.23,
    "cluster, d=16": 0.0352,
    "two modes, d=16": 0.897,
}
_FAULTS = (
    ("wine", "offset", "fixed acidity", 0.122),
    ("wine", "shuffle", "fixed acidity", 0.167),
    ("wine", "unit", "chlorides", 0.121),
    ("wine", "default", "total sulfur dioxide", 0.0388),
    ("wine", "tilt", "free sulfur dioxide", 0.22),
    ("wine", "new category", "quality", 0.026),
    ("wine", "missing", "volatile acidity", 0.0183),
    ("flights", "offset", "minute", 0.00413),
    ("flights", "shuffle", "air_time", 0.0612),
    ("flights", "unit", "air_time", 0.0597),
    ("flights", "default", "sched_dep_time", 0.0315),
    ("flights", "tilt", "hour", 0.189),
    ("flights", "new category", "dest", 0.0288),
    ("flights", "missing", "hour", 0.0193),
    ("bank", "offset", "age", 0.179),
    ("bank", "shuffle", "euribor3m", 0.0733),
    ("bank", "unit", "pdays", 0.0258),
    ("bank", "default", "duration", 0.0324),
    ("bank", "tilt", "duration", 0.261),
    ("bank", "new category", "default", 0.0226),
    ("bank", "missing", "pdays", 0.0178),
    ("weather", "offset", "feat_8", 0.00402),
    ("weather", "shuffle", "feat_3", 0.475),
    ("weather", "unit", "feat_3", 0.0205),
    ("weather", "default", "feat_8", 0.0341),
    ("weather", "tilt", "feat_2", 0.189),
    ("weather", "new category", "target", 0.0195),
    ("weather", "missing", "feat_7", 0.0184),
)


def frozen_cells(data: Path | None) -> Iterator[Cell]:
    for cell in simulated_cells():
        yield _of_size(cell, _SHAPES[cell.name]) if cell.sizes else cell
    for name, fault, column, size in _FAULTS if data else ():
        yield _of_size(table_cell(name, load_table(name, data), fault, column), size)


def _of_size(cell: Cell, size: float) -> Cell:
    return replace(cell, sizes=(size, size))
