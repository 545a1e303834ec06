"""The coordinates that rows are counted along, and where each one is divided into bins.

Shapes: N rows, D encoded features, C coordinates, E edges a coordinate.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rks_monitor.counts.thresholds import far_thresholds
from rks_monitor.tables.encoding import Encoder
from rks_monitor.tables.typed import Column, TypedTable

Floats = NDArray[np.float32]

COLUMNS, RELATIONS, RADIUS, WITNESSES = range(4)

_MOST_CATEGORIES = 1_000
_MOST_RELATED_FEATURES = 1_024  # residuals and the radius cost D ** 2 a row
_LEAST_EXPLAINED = 0.02
_BODY_BINS = 64
# These go far beyond the sample, since a fault in one row of thousands may have no row there.
_REACHES = (0.1, 0.2, 0.35, 0.5, 0.75, 1, 1.5, 2.2, 3.3, 5, 10, 30, 100, 1e3)
_CLEARANCE = 1e-5  # between a value and its edge: a hundred times float32's rounding
_LARGEST = float(np.finfo(np.float32).max)
# Products of this fixed shape round alike wherever a row falls, and are too small for BLAS to
# start threads of its own.
_TILE = 256


class Maps(NamedTuple):
    """What was fitted on a sample. The (D, D) maps are applied as ``features @ map``."""

    encoder: Encoder
    whitening: Floats
    residuals: Floats | None


class Numbers(NamedTuple):
    """A column's numbers, one coordinate each: ``(value - center) / scale``."""

    name: str
    center: NDArray[np.float64]
    scale: NDArray[np.float64]


@dataclass(frozen=True)
class Binning:
    """Plain data that turns any rows into counts.

    The coordinates are each number, each related feature's residual, each witness, then the radius.
    Each has ``E + 2`` bins: up to each edge, beyond the last, and missing values. After those
    come each categorical column's bins: its `categories`, any other, and missing values.
    """

    encoder: Encoder
    roundings: dict[str, str]  # the coarsest dtype that a column came in
    numbers: tuple[Numbers, ...]
    categories: dict[str, tuple[str, ...]]
    linear: Floats  # rows of D weights: the residuals, the witnesses, then the whitening
    explained: NDArray[np.intp]  # the features that have a residual
    n_witnesses: int
    edges: Floats  # (C, E), rising, padded with infinity

    @classmethod
    def fit(
        cls,
        sample: TypedTable,
        maps: Maps,
        roundings: dict[str, str],
        witnesses: Sequence[tuple[Sequence[float], float]] = (),
    ) -> Binning:
        """`witnesses` holds each one's direction and offset."""
        width = len(maps.whitening)
        none: Floats = np.empty((0, width), dtype=np.float32)
        related = 1 < width <= _MOST_RELATED_FEATURES
        explained, residuals = np.empty(0, dtype=np.intp), none
        if related and maps.residuals is not None:
            explained = _explained(maps.encoder.transform(sample), maps.residuals)
            residuals = maps.residuals.T[explained]
        directions = np.array([direction for direction, _ in witnesses]).reshape(-1, width)
        linear = np.vstack([residuals, directions, maps.whitening.T if related else none])
        columns = sample.columns.values()
        unbinned = cls(
            maps.encoder,
            roundings,
            tuple(_numbers(column) for column in columns if column.kind != "categorical"),
            {c.name: _common_categories(c) for c in columns if c.kind == "categorical"},
            linear.astype(np.float32),
            explained,
            len(directions),
            np.empty((0, 0), dtype=np.float32),
        )
        # Zero is where lost values tend to gather, so it gets a bin of its own.
        marks = [[zero] for n in unbinned.numbers for zero in -n.center / n.scale]
        marks += [[]] * len(residuals) + [[offset] for _, offset in witnesses] + [[]] * related
        ordered = np.sort(unbinned.coordinates(sample), axis=1)
        edges = [_edges(*pair) for pair in zip(ordered, marks, strict=True)]
        padded = np.full((len(edges), max(map(len, edges), default=0)), np.inf, dtype=np.float32)
        for row, own in zip(padded, edges, strict=True):
            row[: len(own)] = own
        return replace(unbinned, edges=padded)

    @property
    def names(self) -> list[str]:
        return [block.column for block in self.encoder.blocks]

    @property
    def n_bins(self) -> int:
        n_ordered = len(self.edges) * (self.edges.shape[1] + 2)
        return n_ordered + sum(len(categories) + 2 for categories in self.categories.values())

    def layout(self) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        """Each coordinate's family, and its owner there: a column's position, or a witness's."""
        position = {name: index for index, name in enumerate(self.names)}
        owners = {
            COLUMNS: [position[n.name] for n in self.numbers for _ in n.center],
            RELATIONS: self.encoder.owners[self.explained].tolist(),
            WITNESSES: list(range(self.n_witnesses)),
            RADIUS: [0] * (len(self.linear) > len(self.explained) + self.n_witnesses),
        }
        families = np.repeat(list(owners), [len(each) for each in owners.values()])
        return families, np.array([x for each in owners.values() for x in each], dtype=np.intp)

    def coordinates(self, table: TypedTable) -> Floats:
        """(C, N); NaN marks a missing value."""
        n_numbers = sum(len(numbers.center) for numbers in self.numbers)
        n_kept = len(self.explained) + self.n_witnesses
        has_radius = len(self.linear) > n_kept
        out = np.empty((n_numbers + n_kept + has_radius, table.n_rows), dtype=np.float32)
        with np.errstate(over="ignore"):  # only true infinities stay in the outermost bins
            table = self._rounded(table)
            row = 0
            for name, center, scale in self.numbers:
                centred = table.columns[name].values.reshape(-1, len(center)) - center
                scaled = np.multiply(centred, 1 / scale, out=out[row : row + len(center)].T)
                if np.isinf(scaled).any():
                    np.clip(scaled, -_LARGEST / 2, _LARGEST / 2, scaled, where=np.isfinite(centred))
                row += len(center)
        if len(self.linear):
            mapped = _tiled_product(self.linear, self.encoder.transform(table).T)
            out[n_numbers : n_numbers + n_kept] = mapped[:n_kept]
            if has_radius:
                whitened = np.square(mapped[n_kept:], out=mapped[n_kept:])
                out[-1] = np.sqrt(whitened.sum(axis=0))
        self._blank_residuals(table, out[n_numbers : n_numbers + len(self.explained)])
        return out

    def _rounded(self, table: TypedTable) -> TypedTable:
        columns = dict(table.columns)
        for name, dtype in self.roundings.items():
            values = columns[name].values.astype(dtype).astype(np.float64)
            columns[name] = replace(columns[name], values=values)
        return TypedTable(columns, table.n_rows)

    def _blank_residuals(self, table: TypedTable, residuals: Floats) -> None:
        """A number that is missing has no residual."""
        owners = np.where(self.encoder.flags, -1, self.encoder.owners)[self.explained]
        for owner in np.unique(owners[owners >= 0]):
            missing = table.columns[self.encoder.blocks[owner].column].missing()
            if missing.any():
                residuals[np.ix_(owners == owner, missing)] = np.nan


def coarsest_dtypes(*tables: TypedTable) -> dict[str, str]:
    """Columns that either side holds in a short float, which both sides are then rounded to."""
    found = {}
    for dtype in ("float32", "float16"):
        for table in tables:
            for name, column in table.columns.items():
                if column.kind != "categorical" and column.resolution >= np.finfo(dtype).eps:
                    found[name] = dtype
    return found


def _explained(features: Floats, residuals: Floats) -> NDArray[np.intp]:
    """The features that others explain beyond chance. Any other's residual repeats its column."""
    n, width = features.shape
    left = (features @ residuals).var(axis=0)
    return np.flatnonzero(
        left < features.var(axis=0) * (1 - _LEAST_EXPLAINED - min(width / n, 0.5))
    )


def _tiled_product(linear: Floats, features: Floats) -> Floats:
    width, n = features.shape
    n_tiles = -(-n // _TILE)
    if n % _TILE:
        features = np.pad(features, ((0, 0), (0, n_tiles * _TILE - n)))
    out = np.empty((len(linear), n_tiles, _TILE), dtype=np.float32)
    tiles = np.ascontiguousarray(features).reshape(width, n_tiles, _TILE)
    np.matmul(linear, tiles.transpose(1, 0, 2), out=out.transpose(1, 0, 2))
    return out.reshape(len(linear), -1)[:, :n]


def _numbers(column: Column) -> Numbers:
    values = column.values.reshape(len(column.values), -1).T
    center, scale = np.array([_center_and_scale(row) for row in values]).T
    return Numbers(column.name, center, scale)


def _center_and_scale(values: NDArray[np.floating]) -> tuple[float, float]:
    ordered = np.sort(values.astype(np.float64))
    ordered = ordered[np.abs(ordered) < 1e300]
    if not len(ordered):
        return 0.0, 1.0
    ranks = np.array([0, 0.02, 0.25, 0.5, 0.75, 0.98, 1]) * (len(ordered) - 1)
    marks = ordered[ranks.astype(int)]
    spans = (marks[4] - marks[2], marks[5] - marks[1], marks[6] - marks[0], abs(marks[3]), 1.0)
    # The floor keeps edges clear of float64's own rounding, where a column is all but constant.
    return marks[3], max(next(span for span in spans if span > 1e-300), 1e-9 * abs(marks[3]))


def _common_categories(column: Column) -> tuple[str, ...]:
    counts = np.bincount(column.values + 1, minlength=len(column.categories) + 1)[1:]
    common = np.argsort(-counts, kind="stable")[:_MOST_CATEGORIES]
    return tuple(column.categories[index] for index in common if counts[index])


def _edges(ordered: Floats, marks: Sequence[float]) -> Floats:
    """Even edges through the body, finer ones in each tail, and one on either side of a spike."""
    finite = ordered[np.isfinite(ordered)].astype(np.float64)
    if not len(finite):
        finite = np.zeros(1)
    n = len(finite)
    from_the_end = 2 ** np.arange(max(n // _BODY_BINS, 1).bit_length()) - 1
    body = np.arange(1, _BODY_BINS) * n // _BODY_BINS
    ranks = np.concatenate([from_the_end, body, n - 1 - from_the_end])
    tied = finite[ranks] == finite[np.maximum(ranks - 1, 0)]
    # Where nearly all values are equal, the tails have no length of their own to count in.
    is_spike = finite[n // 100] == finite[n - 1 - n // 100]
    far_below, far_above = far_thresholds(finite, _REACHES, least_unit=float(is_spike))
    above = np.concatenate([finite[ranks], marks, far_above])
    below = np.concatenate([finite[ranks[tied]], marks, far_below])
    edges = np.concatenate(
        [
            above + _CLEARANCE * (1 + np.abs(above)),
            below - _CLEARANCE * (1 + np.abs(below)),
            [-_LARGEST, _LARGEST],  # the infinities are values of their own
        ]
    )
    return np.unique(edges.clip(-_LARGEST, _LARGEST).astype(np.float32))
