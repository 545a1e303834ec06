"""Evidence that a column's relation to the other columns changed.

A residual shows rows that break a tight relation. A product of two features shows a weak
correlation that came or went.
"""

from __future__ import annotations

import torch
from torch import Tensor

from rks_monitor.engine.bins import Coordinates
from rks_monitor.engine.bundles import BLOCK_CELLS, Bundles, Labels
from rks_monitor.engine.coordinates import Dense, Ordered, Prior, largest_by, log_sum_by
from rks_monitor.engine.search import unit

_RESIDUAL = Prior(shift=0.2, spread=0.2, steps=0.2, one_tail=0.1, both_tails=0.3)
_PAIRS_A_FEATURE = 3
_FEWEST_PAIRS = 128
_FACTOR_CLIP = 2.5
_MOST_PAIR_BONUS = 4.0


class RelationStatistics:
    """`features` is the (N, D) standardised pool, and `residuals` has a coordinate for each."""

    def __init__(self, features: Tensor, residuals: Coordinates, bundles: Bundles) -> None:
        n, d = features.shape
        self._owners = torch.as_tensor(residuals.owners, device=features.device)
        self._n_columns = int(residuals.owners[-1]) + 1
        self._residuals = Ordered(residuals.ranked, _RESIDUAL, bundles)
        del residuals  # which are as large as the features, twice over
        self._residual_weights = -self._owners.bincount()[self._owners, None].float().log()

        # A correlation on either side shows in the pool, so favour the pairs that show one.
        factors = features.clamp(-_FACTOR_CLIP, _FACTOR_CLIP)
        factors = unit(factors.sub_(factors.mean(dim=0)).T)  # (D, N)
        are_pairs = self._owners[:, None] < self._owners[None, :]
        strength = (factors @ factors.T)[are_pairs].square_()
        strength, top = strength.topk(min(len(strength), max(_FEWEST_PAIRS, _PAIRS_A_FEATURE * d)))
        pairs = are_pairs.nonzero()[top].T
        self._pairs = self._owners[pairs]  # (2, pairs) columns
        blocks = (
            factors.index_select(0, first).mul_(factors.index_select(0, second)).mul_(n).T
            for first, second in pairs.split(BLOCK_CELLS // n + 1, dim=1)
        )
        self._products = Dense(blocks, len(top), bundles)
        bonus = (n * strength / 4).clamp(max=_MOST_PAIR_BONUS)
        self._pair_weights = (bonus.softmax(dim=0) * self._n_columns / 4).log()[:, None]

    def parts(self) -> list[Ordered | Dense]:
        return [self._residuals, self._products]

    def _terms(self, labels: Labels) -> tuple[Tensor, Tensor]:
        residual, pair = (part.evidence(part.z_scores(labels), labels) for part in self.parts())
        return residual.add_(self._residual_weights), pair.add_(self._pair_weights)

    def scores(self, labels: Labels) -> Tensor:
        """(columns, S) evidence. A pair speaks for both of its columns."""
        residual, pair = self._terms(labels)
        owners = torch.cat([self._owners, *self._pairs])
        return log_sum_by(torch.cat([residual, pair, pair]), owners, self._n_columns)

    def effects(self, labels: Labels) -> Tensor:
        return largest_by(self._residuals.effects(labels)[:, 0], self._owners, self._n_columns)

    def partners(self, labels: Labels) -> dict[int, int]:
        """For the columns whose strongest evidence is one pair's, the other column of that pair."""
        residual, pair = (terms[:, 0] for terms in self._terms(labels))
        to_beat = largest_by(residual, self._owners, self._n_columns).tolist()
        found: dict[int, int] = {}
        for evidence, both in sorted(zip(pair.tolist(), self._pairs.T.tolist(), strict=True)):
            found |= {own: other for own, other in (both, both[::-1]) if evidence > to_beat[own]}
        return found
