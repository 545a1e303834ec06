"""A thorough search for degree 0: the half-space whose shares of the two samples differ most.

Shapes: N rows, D features, K directions, P pivots. Points and weights are float64.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from rks_monitor.engine.search import Neurons, unit

_SWEEP_CELLS = 10_000_000  # pivots times rows that an exact search of a plane may sort
_CHUNK_CELLS = 1_000_000


def scan_offsets(points: Tensor, weights: Tensor, directions: Tensor) -> Neurons:
    """The exact best step along each direction, with its offset midway between two rows."""
    projected = directions @ points.T  # (K, N)
    # NumPy sorts several times as fast as torch does.
    order = torch.as_tensor(projected.cpu().numpy().argsort(axis=1), device=points.device)
    projected = projected.gather(1, order)
    # A projection onto one feature is exact; otherwise rows within its rounding are tied.
    rounding: Tensor | float = 0.0
    if points.shape[1] > 1:
        rounding = 1e-14 * (directions.abs() @ points.abs().amax(dim=0))[:, None]
    apart = projected.diff(dim=1) > rounding
    values, threshold = (weights[order].cumsum(dim=1)[:, :-1].abs() * apart).max(dim=1)
    below, above = projected.gather(1, torch.stack([threshold, threshold + 1], dim=1)).T
    # Both sides of a threshold have the same difference, so a neuron may face away from the origin.
    flip = below / 2 + above / 2 < 0
    below, above = torch.where(flip, -above, below), torch.where(flip, -below, above)
    middle = below / 2 + above / 2
    offsets = torch.where(middle > below, middle, above)
    beyond_all = 2 * projected.abs().amax(dim=1) + 1
    directions = torch.where(flip[:, None], -directions, directions)
    return Neurons(values, directions, torch.where(values > 0, offsets, beyond_all))


def sharpen(points: Tensor, weights: Tensor, starts: Neurons, steps: int) -> Tensor:
    """Follow a sigmoid that hardens into a step, and return the directions that it ends on."""
    centre = points.mean(dim=0)
    centred = points - centre
    directions = starts.directions
    offsets = (starts.offsets - directions @ centre)[:, None]
    signs = ((directions @ centred.T >= offsets).to(weights.dtype) @ weights).sign()[:, None]
    signed = signs * weights
    for step in range(steps):
        width = 0.5 * 0.1 ** (step / steps)
        projected = directions @ centred.T
        spread = torch.linalg.vector_norm(projected, dim=1, keepdim=True) / len(points) ** 0.5
        on = projected.sub_(offsets).div_(width * spread.clamp_min(1e-30)).sigmoid_()
        slope = (on * signed).mul_(1 - on)
        turn = slope @ centred
        turn -= (turn * directions).sum(dim=1, keepdim=True) * directions
        move = unit(torch.cat([turn, -slope.sum(dim=1, keepdim=True) * spread], dim=1)) * width / 2
        directions = unit(directions + move[:, :-1])
        offsets = offsets + move[:, -1:] * spread
    return directions


def best_of(neurons: Neurons, count: int) -> Neurons:
    top = neurons.values.argsort(descending=True, stable=True)[:count]
    return Neurons(*(part[top] for part in neurons))


def joined(*parts: Neurons) -> Neurons:
    return Neurons(*(torch.cat(fields) for fields in zip(*parts, strict=True)))


def best_halfspace(
    points: Tensor, weights: Tensor, directions: Tensor, generator: torch.Generator
) -> Neurons:
    """The best step found from these directions. Exact for one feature, and for two up to
    about 3,000 rows."""
    n, d = points.shape
    chunks = directions.split(max(1, _CHUNK_CELLS // n))
    starts = best_of(joined(*(scan_offsets(points, weights, chunk) for chunk in chunks)), 16)
    if d == 1:
        return best_of(starts, 1)
    best = best_of(
        joined(starts, scan_offsets(points, weights, sharpen(points, weights, starts, 40))), 1
    )
    planes, pivots = (1, max(16, _SWEEP_CELLS // n)) if d == 2 else (40, 8)
    for _ in range(planes):
        direction = best.directions[0]
        other = torch.randn(d, generator=generator, dtype=points.dtype).to(points.device)
        plane = torch.stack([direction, unit(other - (other @ direction) * direction)])
        flat = points @ plane.T
        nearest = (flat[:, 0] - best.offsets[0]).abs().argsort()[:pivots]
        turned = _turn(flat, weights, nearest) @ plane
        best = best_of(joined(scan_offsets(points, weights, unit(turned)), best), 1)
    return best


def _turn(flat: Tensor, weights: Tensor, pivots: Tensor) -> Tensor:
    """Normals of the best few lines through any pivot, found by turning a line around each."""
    # Turning is the same in any units, and angles are best resolved when both axes are alike.
    scale = flat.std(dim=0)
    scale[scale < 1e-100] = 1
    flat = flat / scale
    differences, angles = [], []
    for chunk in pivots.split(max(1, _CHUNK_CELLS // len(flat))):
        across, up = (flat[None, :, :] - flat[chunk, None, :]).unbind(dim=2)  # (P, N)
        at_pivot = (across.abs() + up.abs()) < 1e-12
        bearing = torch.atan2(up, across)
        on_left = (bearing >= 0) & (bearing < math.pi) & ~at_pivot
        crossing, order = bearing.remainder(math.pi).sort(dim=1)
        change = torch.where(on_left, -weights, weights).masked_fill_(at_pivot, 0)
        left = (on_left * weights).sum(dim=1, keepdim=True) + change.gather(1, order).cumsum(dim=1)
        with_pivot = left + (at_pivot * weights).sum(dim=1, keepdim=True)
        room = crossing.diff(dim=1, append=crossing[:, :1] + math.pi)
        difference, place = (torch.maximum(left.abs(), with_pivot.abs()) * (room > 1e-10)).max(
            dim=1
        )
        differences.append(difference)
        angles.append((crossing + room / 2).gather(1, place[:, None])[:, 0])
    best = torch.cat(angles)[torch.cat(differences).argsort(descending=True)[:8]]
    return torch.stack([-best.sin(), best.cos()], dim=1) / scale
