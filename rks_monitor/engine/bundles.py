"""Bundles of rows that change sides together, so that a split costs less than a pass over the rows.

Each sample is dealt at random into bundles of one size, and the splits permute whole bundles. That
is still an exact test: when nothing drifted, any choice of bundles is as likely to be the batch as
the observed one. With a few hundred bundles a side it also has the power of permuting rows. See
Domingo-Enrich, Dwivedi and Mackey, "Cheap Permutation Testing".

Shapes: N rows, U bundles, S splits, F features.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

Ints = NDArray[np.integer]

# A matrix product does about this many additions in the time of one that is looked up by row.
_PRODUCT_SPEED = 3
BLOCK_CELLS = 2**17  # of a working copy, which then stays in cache and adds little to the memory


class Labels(NamedTuple):
    """A chunk of splits as the statistics need it."""

    by_bundle: Tensor  # (U, S), 1 in the batch
    n_rows: int
    n_batch: Tensor  # (S,)
    deviation: Tensor  # (S,) of a unit contrast's sum over the batch
    skew: Tensor  # (S,) of one row's label


class Bundles:
    """`of_row` gives each row's bundle. Where bundles are single rows, it must be 0, 1, 2, ..."""

    def __init__(self, of_row: Ints, device: torch.device) -> None:
        self.of_row, self.device, self.n_rows = of_row, device, len(of_row)
        sizes = np.bincount(of_row)
        self.sizes = torch.as_tensor(sizes, dtype=torch.float32, device=device)
        self._index = torch.as_tensor(of_row, device=device)
        self._are_rows = len(sizes) == len(of_row)
        self._rows = _Lookup(np.argsort(of_row, kind="stable"), sizes, device)

    def labels(self, splits: NDArray[np.bool_]) -> Labels:
        """From (S, U) splits."""
        by_bundle = torch.as_tensor(splits.T.astype(np.float32, order="C"), device=self.device)
        # A lone split keeps the strides of its transpose, which slows counting tenfold.
        by_bundle = by_bundle.as_strided(by_bundle.shape, (len(splits), 1))
        n, n_batch = self.n_rows, self.sizes @ by_bundle
        share = n_batch / n
        deviation = (share * (1 - share)).sqrt()
        skew = (1 - 2 * share) / deviation
        return Labels(by_bundle, n, n_batch, deviation * (n / (n - 1)) ** 0.5, skew)

    def sums(self, values: Tensor) -> Tensor:
        """From (N, F) to (U, F)."""
        if self._are_rows:
            return values
        if values.is_contiguous():
            return self._rows.sums(values)
        blank = values.new_zeros((values.shape[1], len(self.sizes)))
        return blank.index_add_(1, self._index, values.T).T

    def by_row(self, values: Tensor, rows: Tensor | None = None) -> Tensor:
        """From (S, U) to (S, N), or to some rows alone."""
        if rows is None and self._are_rows:
            return values
        index = self._index if rows is None else self._index[rows]
        return values.gather(1, index.expand(len(values), -1))


class RowSets:
    """Sets of rows, given as all their members in one array and each set's size."""

    def __init__(self, members: Ints, sizes: Ints, bundles: Bundles) -> None:
        members, sizes, width = members.ravel(), sizes.ravel(), len(bundles.sizes)
        self._sets: _Product | _Lookup
        if np.count_nonzero(sizes) * width < _PRODUCT_SPEED * len(members):
            self._sets = _Product(members, sizes, bundles)
        else:
            self._sets = _Lookup(bundles.of_row.astype(np.int32)[members], sizes, bundles.device)

    def count(self, labels: Labels) -> Tensor:
        """The (sets, S) rows that are in the batch, which float32 holds exactly."""
        return self._sets.sums(labels.by_bundle)


class _Product:
    """The same by a matrix product. Empty sets, of which ties leave many, cost nothing."""

    def __init__(self, members: Ints, sizes: Ints, bundles: Bundles) -> None:
        self._n_sets, width = len(sizes), len(bundles.sizes)
        self._filled = torch.as_tensor(np.flatnonzero(sizes), device=bundles.device)
        sizes = sizes[sizes > 0]
        starts, counts = np.append(0, sizes.cumsum()), np.empty((len(sizes), width), np.float32)
        step = BLOCK_CELLS // width + 1
        for first in range(0, len(sizes), step):
            some = sizes[first : first + step]
            cells = np.repeat(np.arange(len(some)) * width, some)
            cells += bundles.of_row[members[starts[first] :][: len(cells)]]
            found = np.bincount(cells, minlength=len(some) * width)
            counts[first : first + step] = found.reshape(-1, width)
        self._counts = torch.as_tensor(counts, device=bundles.device)

    def sums(self, matrix: Tensor) -> Tensor:
        found = self._counts @ matrix
        if len(found) == self._n_sets:
            return found
        return found.new_zeros((self._n_sets, found.shape[1])).index_copy_(0, self._filled, found)


class _Lookup:
    """Sums a matrix's rows by set, at one addition a member however many sets there are."""

    def __init__(self, members: Ints, sizes: Ints, device: torch.device) -> None:
        self._members = torch.as_tensor(members.astype(np.int32, copy=False), device=device)
        self._starts = torch.as_tensor((np.cumsum(sizes) - sizes).astype(np.int32), device=device)

    def sums(self, matrix: Tensor) -> Tensor:
        return torch.nn.functional.embedding_bag(self._members, matrix, self._starts, mode="sum")


def signed_weights(labels: Labels) -> Tensor:
    """(S, U) weights whose product with sums by bundle is batch mean minus reference mean."""
    per_reference_row = 1 / (labels.n_rows - labels.n_batch)
    step = 1 / labels.n_batch + per_reference_row
    return torch.addcmul(-per_reference_row, labels.by_bundle, step).T.contiguous()
