"""A thorough search for one split's best neuron, on float64 points exactly as given.

Shapes: N rows, D features, K neurons.
"""

from __future__ import annotations

import torch
from torch import Tensor

from rks_monitor.engine.halfspace import best_halfspace, best_of, joined
from rks_monitor.engine.search import Neurons, activation, discriminant_map, unit

_ROWS = 128
_RANDOM = 128
_STARTS = 24  # of each sign
_STEPS = 60


def best_neuron(points: Tensor, weights: Tensor, degree: int, seed: int) -> Neurons:
    """One neuron, with its absolute difference of means. Points should be of order 1 at most."""
    generator = torch.Generator().manual_seed(seed)
    directions = _directions(points, weights, generator)
    if degree == 0:
        return best_halfspace(points, weights, directions, generator)
    directions = torch.cat([directions, -directions])
    found = []
    for signed in (weights, -weights):
        starts = _scan_grid(points, signed, degree, directions, 8)
        climbed = _climb(points, signed, degree, best_of(starts, _STARTS))
        # Degree 1 has a local optimum at many rows, so look along the best directions again.
        again = _scan_grid(points, signed, degree, best_of(climbed, 4).directions, 256)
        found += [climbed, _climb(points, signed, degree, again)]
    return best_of(joined(*found), 1)


def _directions(points: Tensor, weights: Tensor, generator: torch.Generator) -> Tensor:
    """Where to start: the moments' differences, the axes, far rows, and random directions."""
    n, d = points.shape
    if d == 1:
        return points.new_ones((1, 1))
    centred = points - points.mean(dim=0)
    shift = (weights @ centred)[None]
    farthest = torch.linalg.vector_norm(centred, dim=1).topk(min(_ROWS, n)).indices
    random = torch.randn((_RANDOM, d), generator=generator, dtype=points.dtype).to(points.device)
    parts = [shift, centred[farthest], random]
    if (discriminant := discriminant_map(points)) is not None:
        axes = torch.eye(d, dtype=points.dtype, device=points.device)
        spread = torch.linalg.eigh(centred.T @ (centred * weights[:, None])).eigenvectors.T
        parts += [shift @ discriminant, axes[:_ROWS], spread[:8], spread[-8:]]
    directions = torch.cat(parts)
    return unit(directions[torch.linalg.vector_norm(directions, dim=1) > 1e-20])


def _scan_grid(
    points: Tensor, weights: Tensor, degree: int, directions: Tensor, size: int
) -> Neurons:
    """The best of offset 0 and an even grid over the rows, along each direction."""
    found = []
    for chunk in directions.split(max(1, 200_000 // len(points))):
        projected = chunk @ points.T
        low, high = (end.clamp_min(0)[:, None] for end in projected.aminmax(dim=1))
        grid = torch.arange(size, dtype=points.dtype, device=points.device) / size
        offsets = torch.cat([torch.zeros_like(low), low + (high - low) * grid], dim=1)
        differences = [
            activation(projected - offset[:, None], degree) @ weights for offset in offsets.T
        ]
        values, best = torch.stack(differences, dim=1).max(dim=1)
        found.append(Neurons(values, chunk, offsets.gather(1, best[:, None])[:, 0]))
    return joined(*found)


def _climb(points: Tensor, weights: Tensor, degree: int, starts: Neurons) -> Neurons:
    """Ascent with momentum and shrinking steps, keeping each start's best iterate."""
    centre = points.mean(dim=0)
    centred = points - centre
    spread = centred.square().mean().sqrt()
    best = starts
    _, directions, offsets = starts
    velocity = points.new_zeros((len(directions), points.shape[1] + 1))
    for step in range(_STEPS):
        shifted = (directions @ points.T - offsets[:, None]).relu_()
        slope = (shifted.sign() if degree == 1 else shifted ** (degree - 1)) * weights
        values = (slope * shifted).sum(dim=1)
        better = values > best.values
        best = Neurons(
            torch.where(better, values, best.values),
            torch.where(better[:, None], directions, best.directions),
            torch.where(better, offsets, best.offsets),
        )
        # Turn about the rows' centre, which may be far from the origin, unless the offset is
        # held at 0: then the neuron can only turn about the origin.
        push = -slope.sum(dim=1, keepdim=True)
        free = (offsets[:, None] > 0) | (push > 0)
        turn = slope @ centred - ~free * push * centre
        turn -= (turn * directions).sum(dim=1, keepdim=True) * directions
        gradient = torch.cat([turn, free * push * spread], dim=1)
        velocity = 0.6 * velocity + unit(
            gradient / gradient.abs().amax(1, keepdim=True).clamp_min(1e-300)
        )
        move = velocity * 0.3 * 0.005 ** (step / _STEPS)
        turned = unit(directions + move[:, :-1])
        moved = offsets + (turned - directions) @ centre + move[:, -1] * spread
        directions, offsets = turned, (free[:, 0] * moved).clamp_min(0)
    return best
