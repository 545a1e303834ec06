"""The statistics that the full method adds to the RKS degrees."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from rks_monitor.engine.bins import Ints, Ranked
from rks_monitor.engine.coordinates import Flags, Labels, Ordered, Prior, log_sum_by

_COLUMN = Prior(shift=0.3, spread=0.15, steps=0.35, one_tail=0.1, both_tails=0.1)
_RESIDUAL = Prior(shift=0.2, spread=0.2, steps=0.2, one_tail=0.1, both_tails=0.3)
_RADIUS = Prior(shift=0.6, spread=0.05, steps=0.2, one_tail=0.1, both_tails=0.05)
_KIND_WEIGHTS = {"number": 1.0, "pile": 0.25, "level": 0.5, "levels": 0.5, "gap": 0.25}


class Flag(NamedTuple):
    """Rows of one column that share a "level", a "gap" or a "pile" on one number."""

    owner: int
    kind: str
    rows: Ints


class Coordinates(NamedTuple):
    """Sorted coordinates, and the position of the column that each belongs to."""

    ranked: Ranked
    owners: Ints


class ColumnStatistics:
    """Evidence that each column changed on its own, and the length of the mean shift."""

    def __init__(
        self, numbers: Coordinates, flags: Sequence[Flag], n_columns: int, device: torch.device
    ) -> None:
        n = numbers.ranked.order.shape[1]
        piles = zip(numbers.owners, numbers.ranked.piles(), strict=True)
        flags = [*flags, *(Flag(owner, "pile", rows) for owner, found in piles for rows in found)]
        self._n_columns = n_columns
        self._ordered = Ordered(numbers.ranked, _COLUMN, device) if len(numbers.owners) else None
        self._flags = Flags([flag.rows for flag in flags], n, device) if flags else None

        level_of = np.array([flag.owner if flag.kind == "level" else -1 for flag in flags], int)
        categorical = np.unique(level_of[level_of >= 0])
        self._levels = _floats(categorical[:, None] == level_of, device)
        # A categorical column's levels together count for as much as one number.
        self._level_shares = (self._levels / self._levels.sum(dim=1, keepdim=True)).sum(dim=0)

        owners = np.array([*numbers.owners, *(flag.owner for flag in flags), *categorical], int)
        kinds = ["number"] * len(numbers.owners) + [flag.kind for flag in flags]
        self._owners = torch.as_tensor(owners, device=device)
        self._log_weights = _floats(
            _log_weights(owners, kinds + ["levels"] * len(categorical)), device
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
            z = self._flags.z_scores(labels)
            single = self._flags.evidence(z, labels)
            terms += [single, self._flags.joint_evidence(z, labels, self._levels)]
            shift += 2 * self._level_shares @ single
        weighted = torch.cat(terms).add_(self._log_weights[:, None])
        return log_sum_by(weighted, self._owners, self._n_columns), shift

    def effects(self, labels: Labels) -> Tensor:
        effects = torch.cat([part.effects(labels) for part in self.parts()])[:, 0]
        return _largest_by(effects, self._owners[: len(effects)], self._n_columns)


class RelationStatistics:
    """Evidence that each column's residual, given the other columns, changed."""

    def __init__(self, residuals: Coordinates, n_columns: int, device: torch.device) -> None:
        self.ordered = Ordered(residuals.ranked, _RESIDUAL, device)
        self._n_columns = n_columns
        self._owners = torch.as_tensor(residuals.owners, device=device)
        self._log_weights = _floats(
            -np.log(np.bincount(residuals.owners)[residuals.owners]), device
        )

    def scores(self, labels: Labels) -> Tensor:
        terms = self.ordered.evidence(self.ordered.z_scores(labels), labels)
        return log_sum_by(terms.add_(self._log_weights[:, None]), self._owners, self._n_columns)

    def effects(self, labels: Labels) -> Tensor:
        return _largest_by(self.ordered.effects(labels)[:, 0], self._owners, self._n_columns)


class AddedStatistics:
    """All the additions, on the same splits as the degrees."""

    def __init__(
        self, columns: ColumnStatistics, relations: RelationStatistics | None, whitened: Tensor
    ) -> None:
        self.columns, self.relations = columns, relations
        radii = torch.linalg.vector_norm(whitened, dim=1)[None].cpu().numpy()
        self._radius = Ordered(Ranked.of(radii), _RADIUS, whitened.device)

    def studentise_on(self, labels: Tensor) -> None:
        relations = [] if self.relations is None else [self.relations.ordered]
        for part in [*self.columns.parts(), *relations, self._radius]:
            part.studentise_on(Labels.of(labels))

    def scores(self, splits: Tensor) -> dict[str, Tensor]:
        """By name, an (S,) statistic or (S, columns) evidence."""
        labels = Labels.of(splits)
        columns, shift = self.columns.scores(labels)
        radius = self._radius.evidence(self._radius.z_scores(labels), labels)[0]
        scores = {"columns": columns.T, "mean": shift, "radius": radius}
        if self.relations is not None:
            scores["relations"] = self.relations.scores(labels).T
        return scores


def _floats(values: NDArray[np.generic], device: torch.device) -> Tensor:
    return torch.as_tensor(values, dtype=torch.float32, device=device)


def _largest_by(values: Tensor, owners: Tensor, n_owners: int) -> Tensor:
    return values.new_zeros(n_owners).scatter_reduce_(0, owners, values, "amax")


def _log_weights(owners: Ints, kinds: Sequence[str]) -> NDArray[np.float64]:
    """Each kind's weight is shared among a column's terms of that kind."""
    names = list(_KIND_WEIGHTS)
    cells = owners * len(names) + np.array([names.index(kind) for kind in kinds])
    return np.log(np.array([_KIND_WEIGHTS[kind] for kind in kinds]) / np.bincount(cells)[cells])
