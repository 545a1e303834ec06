"""The RKS statistic with periods as the splits: each period against all the others.

A row of signed weights over the whole pool would cost each period every row. So a period's own
rows are set against one background that is drawn evenly from all periods, and every period gets
the same search. Shapes: N periods, m rows of each, B background rows, D features, S starts,
G degrees.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from rks_monitor.engine.search import Neurons, activation, unit

_BACKGROUND_ROWS = 768
_CANDIDATES = 24  # a period's farthest rows, from which its search starts
_STEPS, _POLISH_STEPS = 3, 4
_RIDGE = 0.05
_WIDER = 1.5  # times the usual variance, beyond which a period's feature is narrowed
# After discounting, the periods' means vary by at most this many deviations in any direction.
_USUAL_SHIFT = 0.1
_OFFSETS = {0: 2.5, 1: 1.5, 2: 2.0}  # in deviations; higher degrees reach far by their power
_OTHER_OFFSET = 1.0
_MOST_WHITENED = 1_024  # features


class PeriodSearch:
    """`points` is (N, m, D), padded with zeros where `present` (N, m) is 0."""

    def __init__(self, points: Tensor, present: Tensor) -> None:
        sizes = present.sum(dim=1, keepdim=True)  # (N, 1)
        self.means = points.sum(dim=1) / sizes
        within = points.sub_(self.means[:, None]).mul_(present[..., None])
        # A column that is wider than usual, as a growing count is, has measures of its own.
        variances = torch.linalg.vector_norm(within, dim=1).square() / sizes  # (N, D)
        self._narrowing = (_WIDER * variances.mean(dim=0) / (variances + 1e-12)).clamp_max(1).sqrt()
        within.mul_(self._narrowing[:, None])
        self.whitening = _whitening(within.flatten(0, 1), float(sizes.sum()) - len(sizes))
        self._present, self._sizes = present, sizes
        shifts = (self.means - self.means.mean(dim=0)) @ self.whitening
        self.shifts = _discounted(shifts)
        self._points = (within @ self.whitening).add_(self.shifts[:, None]).mul_(present[..., None])
        depth = max(_BACKGROUND_ROWS // len(points), 1)
        self._background = self._points[:, :depth][present[:, :depth] > 0]
        # A period's own rows would hide in the background the very thing that it has too much of.
        owners = (present[:, :depth] > 0).nonzero()[:, 0]
        others = (owners != torch.arange(len(points))[:, None]).float()
        self._shares = others / others.sum(dim=1, keepdim=True)  # (N, B)
        self._start = self._starts()

    def solve(self, degrees: Sequence[int], steps: int = _STEPS) -> dict[int, Neurons]:
        """For each degree, the neuron that each period turns on most, beyond the background."""
        return dict(zip(degrees, self._ascend(degrees, steps, slice(None)), strict=True))

    def polish_last(self, degree: int) -> tuple[Tensor, Tensor, Tensor]:
        """For display, once the verdict is fixed: the last period's neuron, on the points as given.

        Returns its direction and offset, and the other periods' rows along that direction, each
        period moved to where the last one is.
        """
        points, offset = self._points[-1], _OFFSETS.get(degree, _OTHER_OFFSET)
        direction = self._ascend([degree], _STEPS, slice(-1, None))[0].directions[0]
        for _ in range(_POLISH_STEPS):
            # The rows that stand clear of the bulk say most about the direction.
            along = points @ direction
            clear = (along - along.topk(min(3, len(along))).values.mean() * 0.6).sigmoid() ** 2
            pull = (clear * (along > offset)) @ points
            direction = unit(pull) if pull.any() else direction
        given = self._narrowing[-1] * (self.whitening @ direction)
        origin = self.means[-1] @ given - self.shifts[-1] @ direction
        others = (self._points[:-1] @ direction)[self._present[:-1] > 0]
        return given, origin + offset, origin + others

    def _starts(self) -> Tensor:
        """The direction of that far row which the period's other rows follow most: (N, D)."""
        radii = torch.linalg.vector_norm(self._points, dim=2)
        farthest = radii.topk(min(_CANDIDATES, radii.shape[1]), dim=1).indices  # (N, S)
        candidates = unit(self._points.take_along_dim(farthest[..., None], dim=1))
        own = (candidates @ self._points.transpose(1, 2)).scatter_(2, farthest[..., None], 0.0)
        reached = (candidates @ self._background[::3].T).relu_().pow_(3)
        reached = 3 * (reached @ self._shares[:, ::3, None])[..., 0]
        excess = own.relu_().pow_(3).sum(dim=2) / self._sizes - reached
        return candidates.take_along_dim(excess.argmax(dim=1)[:, None, None], dim=1)[:, 0]

    def _ascend(self, degrees: Sequence[int], steps: int, periods: slice) -> list[Neurons]:
        """All the degrees at once, since a pass over the rows costs more than its arithmetic."""
        points, sizes, shares = (x[periods] for x in (self._points, self._sizes, self._shares))
        offsets = points.new_tensor([_OFFSETS.get(k, _OTHER_OFFSET) for k in degrees])[:, None]
        directions = self._start[periods, None].expand(-1, len(degrees), -1)  # (N, G, D)

        def powers(shifted: Tensor, less: int) -> Tensor:
            by_degree = zip(shifted.unbind(dim=1), degrees, strict=True)
            return torch.stack([activation(x, max(k - less, 0)) for x, k in by_degree], dim=1)

        for step in range(steps + 1):
            own = (directions @ points.transpose(1, 2)).sub_(offsets)  # (N, G, m)
            others = (directions @ self._background.T).sub_(offsets)  # (N, G, B)
            # Any one row is far out along its own direction, so the farthest does not count.
            own.scatter_(2, own.argmax(dim=2, keepdim=True), -1.0)
            if step < steps:
                slopes = powers(own, 1) @ points / sizes[..., None]
                slopes -= powers(others, 1).mul_(shares[:, None]) @ self._background
                facing = (slopes * directions).sum(dim=2, keepdim=True) > 0
                directions = unit(directions + 3 * unit(slopes) * facing)
        # A root of each mean puts every degree in deviations, and so on one scale.
        roots = points.new_tensor([1 / max(k, 1) for k in degrees])
        excess = (powers(own, 0).sum(dim=2) / sizes) ** roots
        excess -= (powers(others, 0) @ shares[..., None])[..., 0] ** roots
        return [
            Neurons(values.clamp_min(0).double(), found, offset.expand(len(values)))
            for values, found, offset in zip(excess.T, directions.unbind(1), offsets, strict=True)
        ]


def _whitening(within: Tensor, n_rows: float) -> Tensor:
    """The (D, D) map under which a period's rows vary alike in every direction."""
    d = within.shape[1]
    ridge = _RIDGE + (d / max(n_rows, 1)) ** 2
    if d > _MOST_WHITENED:
        return torch.diag((within.square().sum(dim=0) / max(n_rows, 1) + _RIDGE).rsqrt())
    values, vectors = torch.linalg.eigh((within.T @ within).double() / max(n_rows, 1))
    return ((vectors * (values.clamp_min(0) + ridge).rsqrt()) @ vectors.T).float()


def _discounted(shifts: Tensor) -> Tensor:
    """The periods' (N, D) means, shrunk along the directions in which periods usually differ."""
    left, values, right = torch.linalg.svd(shifts.double(), full_matrices=False)
    deviations = values / len(shifts) ** 0.5
    return ((left * values * (1 + (deviations / _USUAL_SHIFT) ** 2).rsqrt()) @ right).float()
