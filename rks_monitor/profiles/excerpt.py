"""A few hundred rows of each period, kept for the measures that need rows and not summaries."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rks_monitor.profiles.layout import LARGEST, Layout, category_keys
from rks_monitor.stats import Floats, Indices, median, quantile
from rks_monitor.tables.typed import TypedTable

# m rows, D numbers (a vector has one for each element), G categorical columns

_MOST_ROWS, _FEWEST_ROWS = 512, 32
_MOST_CELLS = 32_768
_FARTHEST = 6e4  # that float16 holds


@dataclass(frozen=True)
class Excerpt:
    """Numbers are kept to three digits of their distance from the period's median."""

    centres: Floats  # (D,)
    scales: Floats  # (D,)
    numbers: NDArray[np.float16]  # (D, m)
    categories: NDArray[np.uint32]  # (G, m) keys; 0 is a missing value
    phases: NDArray[np.float16]  # (m,) how far into the period each row is


class Excerpts(NamedTuple):
    """The rows of several periods, one period after the other."""

    numbers: NDArray[np.float32]  # (D, M), each less its `centres` and divided by its `scales`
    centres: Floats
    scales: Floats
    categories: NDArray[np.uint32]
    phases: NDArray[np.float32]
    sizes: Indices

    @classmethod
    def of(cls, parts: Sequence[Excerpt], most: int) -> Excerpts:
        """With up to `most` rows of each, and fewer of a period that would outweigh the others."""
        sizes = np.array([len(part.phases) for part in parts])
        sizes = np.minimum(sizes, min(most, int(1.5 * np.median(sizes)) + 1))
        centres = np.nan_to_num(median(np.array([part.centres for part in parts])))
        scales = median(np.array([part.scales for part in parts]))
        scales = np.where(scales > 0, scales, np.maximum(np.abs(centres), 1))
        numbers = np.empty((len(centres), sizes.sum()), dtype=np.float32)
        for part, stop, size in zip(parts, sizes.cumsum(), sizes, strict=True):
            with np.errstate(over="ignore"):
                shift, stretch = (
                    np.clip(x / scales, -1e9, 1e9).astype(np.float32)[:, None]
                    for x in (part.centres - centres, np.nan_to_num(part.scales))
                )
            numbers[:, stop - size : stop] = part.numbers[:, :size] * stretch + shift
        categories = [part.categories[:, :size] for part, size in zip(parts, sizes, strict=True)]
        phases = [part.phases[:size] for part, size in zip(parts, sizes, strict=True)]
        joined = np.concatenate(categories, axis=1), np.concatenate(phases).astype(np.float32)
        return cls(numbers, centres, scales, *joined, sizes)

    @property
    def firsts(self) -> Indices:
        return self.sizes.cumsum() - self.sizes


def number_owners(layout: Layout) -> Indices:
    """The column of each of the D numbers."""
    widths = [{"vector": s.width, "categorical": 0}.get(s.kind, 1) for s in layout.specs]
    return np.repeat(np.arange(len(widths)), widths)


def excerpt(table: TypedTable, phases: Floats, layout: Layout) -> Excerpt:
    """The first rows of a table that comes in a random order."""
    owners = number_owners(layout)
    room = _MOST_CELLS // (len(owners) + len(layout.categorical))
    size = min(table.n_rows, int(np.clip(room, _FEWEST_ROWS, _MOST_ROWS)))
    numbers = np.full((size, len(owners)), np.nan)
    categories = np.zeros((len(layout.categorical), size), dtype=np.uint32)
    for position, name in enumerate(layout.names):
        if name not in table.columns:
            continue
        column = table.columns[name].take(slice(size))
        if column.kind == "categorical":
            row = np.searchsorted(layout.categorical, position)
            categories[row] = np.nan_to_num(category_keys(column))
        else:
            numbers[:, owners == position] = column.values.reshape(size, -1)
    numbers[~(np.abs(numbers) < LARGEST)] = np.nan
    centres = median(numbers)
    distances = np.abs(numbers - centres)
    scales = quantile(np.where(distances > 0, distances, np.nan), 0.5)  # NaN for a constant
    with np.errstate(over="ignore"):
        scaled = np.clip((numbers - centres) / np.nan_to_num(scales, nan=1), -_FARTHEST, _FARTHEST)
    half = np.ascontiguousarray(scaled.T, dtype=np.float16)
    return Excerpt(centres, scales, half, categories, phases[:size].astype(np.float16))
