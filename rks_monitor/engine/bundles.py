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
        members, sizes, width = bundles.of_row[members.ravel()], sizes.ravel(), len(bundles.sizes)
        self._sets: Tensor | _Lookup
        if len(sizes) * width < _PRODUCT_SPEED * len(members):
            cells = np.repeat(np.arange(len(sizes)) * width, sizes) + members
            counts = np.bincount(cells, minlength=len(sizes) * width).astype(np.float32)
            self._sets = torch.as_tensor(counts, device=bundles.device).view(-1, width)
        else:
            self._sets = _Lookup(members, sizes, bundles.device)

    def count(self, labels: Labels) -> Tensor:
        """The (sets, S) rows that are in the batch, which float32 holds exactly."""
        if isinstance(self._sets, Tensor):
            return self._sets @ labels.by_bundle
        return self._sets.sums(labels.by_bundle)


class _Lookup:
    """Sums a matrix's rows by set, at one addition a member however many sets there are."""

    def __init__(self, members: Ints, sizes: Ints, device: torch.device) -> None:
        self._members = torch.as_tensor(members.astype(np.int32), device=device)
        self._starts = torch.as_tensor((np.cumsum(sizes) - sizes).astype(np.int32), device=device)

    def sums(self, matrix: Tensor) -> Tensor:
        return torch.nn.functional.embedding_bag(self._members, matrix, self._starts, mode="sum")


def signed_weights(labels: Labels) -> Tensor:
    """(S, U) weights whose product with sums by bundle is batch mean minus reference mean."""
    per_reference_row = 1 / (labels.n_rows - labels.n_batch)
    step = 1 / labels.n_batch + per_reference_row
    return torch.addcmul(-per_reference_row, labels.by_bundle, step).T.contiguous()
