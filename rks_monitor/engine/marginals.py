"""Evidence that each column changed on its own."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from rks_monitor.engine.bins import Coordinates
from rks_monitor.engine.bundles import Bundles, Ints, Labels
from rks_monitor.engine.coordinates import Flags, Ordered, Prior, largest_by, log_sum_by

_COLUMN = Prior(shift=0.3, spread=0.15, steps=0.35, one_tail=0.1, both_tails=0.1)
_KIND_WEIGHTS = {"number": 1.0, "spike": 0.15, "category": 0.4, "categories": 0.5, "missing": 0.7}


class Flag(NamedTuple):
    """Rows of one column that share a "category", are "missing", or make a "spike"."""

    owner: int
    kind: str
    rows: Ints


class ColumnStatistics:
    """Evidence that each column changed on its own, and the length of the mean shift."""

    def __init__(
        self, numbers: Coordinates, flags: Sequence[Flag], n_columns: int, bundles: Bundles
    ) -> None:
        device = bundles.device
        spikes = zip(numbers.owners, numbers.ranked.spikes(), strict=True)
        flags = [*flags, *(Flag(owner, "spike", rows) for owner, found in spikes for rows in found)]
        self._n_columns = n_columns
        self._ordered = Ordered(numbers.ranked, _COLUMN, bundles) if len(numbers.owners) else None
        self._flags = Flags([flag.rows for flag in flags], bundles) if flags else None

        category_of = np.array(
            [flag.owner if flag.kind == "category" else -1 for flag in flags], int
        )
        categorical = np.unique(category_of[category_of >= 0])
        self._categories = _floats(categorical[:, None] == category_of, device)
        # A categorical column's categories together count for as much as one number.
        self._category_shares = (self._categories / self._categories.sum(dim=1, keepdim=True)).sum(
            dim=0
        )

        owners = np.array([*numbers.owners, *(flag.owner for flag in flags), *categorical], int)
        kinds = ["number"] * len(numbers.owners) + [flag.kind for flag in flags]
        self._owners = torch.as_tensor(owners, device=device)
        self._log_weights = _floats(
            _log_weights(owners, kinds + ["categories"] * len(categorical)), device
        )

    def parts(self) -> list[Ordered | Flags]:
        return [part for part in (self._ordered, self._flags) if part is not None]

    def scores(self, labels: Labels) -> tuple[Tensor, Tensor]:
        """(columns, S) evidence, and the (S,) squared length of the shift in normal scores."""
        terms, shift = [], torch.zeros_like(labels.n_batch)
        if self._ordered is not None:
            z = self._ordered.z_scores(labels)
            terms.append(self._ordered.evidence(z, labels))
            shift += z[:, 0].square().sum(dim=0)
        if self._flags is not None:
            single = self._flags.evidence(labels)
            terms += [single, self._flags.joint_evidence(labels, self._categories)]
            shift += 2 * self._category_shares @ single
        weighted = torch.cat(terms).add_(self._log_weights[:, None])
        return log_sum_by(weighted, self._owners, self._n_columns), shift

    def effects(self, labels: Labels) -> Tensor:
        effects = torch.cat([part.effects(labels) for part in self.parts()])[:, 0]
        return largest_by(effects, self._owners[: len(effects)], self._n_columns)


def _floats(values: NDArray[np.generic], device: torch.device) -> Tensor:
    return torch.as_tensor(values, dtype=torch.float32, device=device)


def _log_weights(owners: Ints, kinds: Sequence[str]) -> NDArray[np.float64]:
    """Each kind's weight is shared among a column's terms of that kind."""
    names = list(_KIND_WEIGHTS)
    cells = owners * len(names) + np.array([names.index(kind) for kind in kinds])
    return np.log(np.array([_KIND_WEIGHTS[kind] for kind in kinds]) / np.bincount(cells)[cells])
