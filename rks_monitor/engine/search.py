"""The batched solver: a short search for the best neuron, on many splits at once.

Shapes: N pooled rows, D features, S splits, K dictionary directions, G degrees above 0.
Nothing here depends on which split is the observed one.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

_FARTHEST_ROWS = 96
_MOST_AXES = 32
_OFFSET_BINS = 64
_MOMENTUM = 0.3
_FIRST_STEP, _LAST_STEP = 0.9, 0.3
_TINY = 1e-30


class Neurons(NamedTuple):
    """Unit directions (..., D), offsets (...), and each one's difference of sample means."""

    values: Tensor
    directions: Tensor
    offsets: Tensor


def unit(vectors: Tensor) -> Tensor:
    return vectors / torch.linalg.vector_norm(vectors, dim=-1, keepdim=True).clamp_min(_TINY)


def activation(shifted: Tensor, degree: int) -> Tensor:
    """A neuron's value, from its projection less its offset."""
    return (shifted >= 0).to(shifted.dtype) if degree == 0 else shifted.relu() ** degree


def discriminant_map(points: Tensor) -> Tensor | None:
    """The (D, D) map from a mean difference to Fisher's discriminant, if the rows suffice."""
    n, d = points.shape
    if n < 2 * d:
        return None
    centred = points - points.mean(dim=0)
    covariance = (centred.T @ centred).double()
    covariance /= covariance.diagonal().mean().clamp_min(_TINY)
    covariance.diagonal().add_(1e-3 * covariance.diagonal() + 1e-9 + (d / n) ** 2)
    return torch.linalg.inv(covariance).to(points.dtype)


class BatchedSearch:
    """Searches for each degree's best neuron on centred points, given rows of signed weights."""

    def __init__(self, points: Tensor, degrees: Sequence[int]) -> None:
        d = points.shape[1]
        self.degrees = tuple(degrees)
        self.steps = 6 if d <= 64 else 3
        self._smooth = [degree for degree in degrees if degree > 0]
        radii = torch.linalg.vector_norm(points, dim=1)
        # Inside the unit ball no power overflows.
        self._radius = float(radii.max()) or 1.0
        self._points = (points / self._radius).contiguous()
        # A last feature of -1 lets the offset ride along in the same two matrix products.
        self._augmented = torch.cat([self._points, -torch.ones_like(points[:, :1])], dim=1)
        self._discriminant = discriminant_map(self._points) if 0 in degrees else None

        farthest = radii.topk(min(_FARTHEST_ROWS, len(radii))).indices
        axes = torch.eye(d if d <= _MOST_AXES else 1, d, dtype=points.dtype, device=points.device)
        self._dictionary = unit(torch.cat([axes, -axes, self._points[farthest]]))  # (K, D)
        reached = (self._points @ self._dictionary.T).relu_()  # (N, K)
        self._dictionary_values = [reached**degree for degree in self._smooth]

    def solve(self, weights: Tensor, steps: int | None = None) -> dict[int, Neurons]:
        """Each degree's best neuron for each of the (S, N) rows of signed weights."""
        found = {0: self._step_neurons(weights)} if 0 in self.degrees else {}
        if self._smooth:
            best = self._ascend(weights, self._starts(weights), steps or self.steps)
            found |= {k: Neurons(*parts) for k, *parts in zip(self._smooth, *best, strict=True)}
        return {
            k: Neurons(values.double() * self._radius**k, directions, offsets * self._radius)
            for k, (values, directions, offsets) in found.items()
        }

    def _starts(self, weights: Tensor) -> Tensor:
        """Each split's best dictionary direction of either sign, at offset 0: (G, 2, S, D + 1)."""
        differences = torch.stack(
            [weights @ values for values in self._dictionary_values]
        )  # (G, S, K)
        chosen = torch.stack([differences.argmax(dim=2), differences.argmin(dim=2)], dim=1)
        return torch.nn.functional.pad(self._dictionary[chosen], (0, 1))

    def _ascend(self, weights: Tensor, neurons: Tensor, steps: int) -> Neurons:
        """Normalised gradient ascent with momentum on the sphere, keeping the best iterate."""
        signs = neurons.new_tensor([1.0, -1.0]).view(2, 1, 1)
        scratch = neurons.new_empty((2, *weights.shape))
        velocity = torch.zeros_like(neurons)
        path, differences = [], []
        for step in range(steps + 1):
            slopes = self._slopes(weights, neurons, scratch[: neurons.shape[1]]).mul_(signs)
            # A neuron is homogeneous in (w, b), so its difference comes free with the gradient.
            differences.append((slopes * neurons).sum(dim=-1))
            path.append(neurons)
            if step == max(1, steps // 3):  # from here on, follow only the sign that leads
                leader = torch.stack(differences).amax(dim=0).argmax(dim=1, keepdim=True)[..., None]
                signs = 1.0 - 2 * leader
                neurons, slopes, velocity = (
                    x.take_along_dim(leader, dim=1) for x in (neurons, slopes, velocity)
                )
            if step < steps:
                size = _FIRST_STEP * (_LAST_STEP / _FIRST_STEP) ** (step / max(steps - 1, 1))
                velocity = _tangent(slopes, neurons).add_(velocity, alpha=_MOMENTUM)
                neurons = _project(
                    neurons.add(velocity, alpha=size * (6 / max(steps, 6)) ** (step / steps))
                )
        values, best = torch.cat(differences, dim=1).max(dim=1)  # over steps and signs -> (G, S)
        chosen = torch.take_along_dim(torch.cat(path, dim=1), best[:, None, :, None], dim=1)[:, 0]
        return Neurons(values.clamp_min(0), chosen[..., :-1], chosen[..., -1])

    def _slopes(self, weights: Tensor, neurons: Tensor, scratch: Tensor) -> Tensor:
        """The difference's gradient in (w, b), less its factor of the degree."""
        slopes = torch.empty_like(neurons)
        flat = scratch.flatten(0, 1)  # (2S, N)
        for degree, neuron, slope in zip(self._smooth, neurons, slopes, strict=True):
            torch.mm(neuron.flatten(0, 1), self._augmented.T, out=flat)
            if degree == 1:
                scratch.gt_(0)
            elif degree == 2:
                scratch.relu_()
            else:
                scratch.relu_().pow_(degree - 1)
            scratch.mul_(weights)
            torch.mm(flat, self._augmented, out=slope.flatten(0, 1))
        return slopes

    def _step_neurons(self, weights: Tensor) -> Neurons:
        """Degree 0: along each split's discriminant, scan the offsets with a binned sum."""
        directions = weights @ self._points  # (S, D)
        if self._discriminant is not None:
            directions = directions @ self._discriminant
        directions = unit(directions)
        projected = directions @ self._points.T  # (S, N)
        spread = torch.linalg.vector_norm(projected, dim=1) / weights.shape[1] ** 0.5
        width = (6 * spread / _OFFSET_BINS).clamp_min(_TINY)
        bins = projected.div_(width[:, None]).add_(_OFFSET_BINS / 2).clamp_(0, _OFFSET_BINS - 1)
        mass = weights.new_zeros((len(weights), _OFFSET_BINS)).scatter_add_(1, bins.long(), weights)
        values, threshold = mass.cumsum(dim=1)[:, :-1].abs().max(dim=1)
        offsets = (threshold + 1 - _OFFSET_BINS // 2) * width
        return Neurons(
            values, torch.where(offsets[:, None] < 0, -directions, directions), offsets.abs()
        )


def _tangent(slopes: Tensor, neurons: Tensor) -> Tensor:
    """The unit step that stays on the sphere and does not push an offset below 0."""
    along, directions = slopes[..., :-1], neurons[..., :-1]
    along.addcmul_((along * directions).sum(dim=-1, keepdim=True), directions, value=-1)
    slopes[..., -1].mul_((neurons[..., -1] > 0) | (slopes[..., -1] > 0))
    return unit(slopes)


def _project(neurons: Tensor) -> Tensor:
    neurons[..., :-1] = unit(neurons[..., :-1])
    neurons[..., -1].clamp_(min=0)
    return neurons
