"""The batched solver: a short search for the best neuron, on many splits at once.

Shapes: N pooled rows, U bundles, D features, S splits, K dictionary directions, G degrees above 0.
Nothing here depends on which split is the observed one.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from rks_monitor.engine.bundles import Bundles

_FARTHEST_ROWS = 96
_FEWEST_WORKING_ROWS = 768
_WORKING_SHARE = 0.075
_QUICK_STEPS = 4
_TAIL_STARTS, _TAIL_OFFSET = 48, 1.5
_TAIL_STEPS = (0.9, 0.7, 0.5, 0.35, 0.2)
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
    del centred
    covariance /= covariance.diagonal().mean().clamp_min(_TINY)
    covariance.diagonal().add_(1e-3 * covariance.diagonal() + 1e-9 + (d / n) ** 2)
    return torch.linalg.inv(covariance).to(points.dtype)


class BatchedSearch:
    """Searches for each degree's best neuron on centred points, given rows of signed weights."""

    def __init__(self, points: Tensor, degrees: Sequence[int], bundles: Bundles) -> None:
        n, d = points.shape
        self.degrees = tuple(degrees)
        self.steps = 6 if d <= 64 else 3
        self._bundles = bundles
        self._smooth = [degree for degree in degrees if degree > 0]
        radii = torch.linalg.vector_norm(points, dim=1)
        # Inside the unit ball no power overflows.
        self._radius = float(radii.max()) or 1.0
        # A last feature of -1 lets the offset ride along in the same two matrix products.
        self._augmented = torch.nn.functional.pad(points, (0, 1), value=-1.0)
        self._points = self._augmented[:, :-1].div_(self._radius)
        self._sums = bundles.sums(self._augmented)[:, :-1]
        self._discriminant = discriminant_map(self._points) if min(degrees) <= 1 else None

        n_working = min(max(_FEWEST_WORKING_ROWS, int(_WORKING_SHARE * n)), n)
        self._working_rows = radii.topk(n_working).indices
        self._working = self._augmented[self._working_rows]
        axes = torch.eye(d if d <= _MOST_AXES else 1, d, dtype=points.dtype, device=points.device)
        farthest = unit(self._working[:_FARTHEST_ROWS, :-1])
        # The working rows may miss a small cluster, which then has to be in the dictionary.
        tails = [_towards_tails(self._points, farthest)] if n_working < n else []
        self._dictionary = torch.cat([axes, -axes, farthest, *tails])  # (K, D)
        self._reached = (self._points @ self._dictionary.T).relu_()  # (N, K)
        self._dictionary_sums = {k: bundles.sums(self._powers(k)) for k in self._smooth}

    def solve(self, weights: Tensor, steps: int | None = None) -> dict[int, Neurons]:
        """Each degree's best neuron for each of the (S, N) rows of signed weights."""
        found = {}
        if 0 in self.degrees:
            found[0] = self._along_discriminant(weights @ self._points, weights)[0]
        if self._smooth:
            differences = [
                weights @ (self._powers(k) if self._is_bundled else self._dictionary_sums[k])
                for k in self._smooth
            ]
            starts = self._starts(torch.stack(differences))
            best = _ascend(self._augmented, weights, starts, self._smooth, steps or self.steps)
            found |= {k: Neurons(*parts) for k, *parts in zip(self._smooth, *best, strict=True)}
        return {
            k: Neurons(values.double() * self._radius**k, directions, offsets * self._radius)
            for k, (values, directions, offsets) in found.items()
        }

    def quick_values(self, by_bundle: Tensor) -> dict[int, Tensor]:
        """Each degree's statistic for (S, U) signed weights, in a few passes over the rows.

        Degree 1 follows degree 0's direction if a higher degree searches the others. Those degrees
        weigh far rows most, so they ascend on the farthest rows and are only scored on all.
        """
        weights = self._bundles.by_row(by_bundle)
        climbing = [k for k in self._smooth if k > 1] or self._smooth
        values = {}
        if len(climbing) < len(self.degrees):
            steps, values[1] = self._along_discriminant(by_bundle @ self._sums, weights)
            values[0] = steps.values
        if climbing:
            differences = torch.stack([by_bundle @ self._dictionary_sums[k] for k in climbing])
            working = self._bundles.by_row(by_bundle, self._working_rows)
            starts, n_steps = self._starts(differences), min(self.steps, _QUICK_STEPS)
            best = _ascend(self._working, working, starts, climbing, n_steps)
            found = best.values
            if len(self._working) < len(self._points):
                at_start = differences.abs().amax(dim=2)
                found = torch.maximum(self._scored(best, climbing, weights), at_start)
            values |= dict(zip(climbing, found, strict=True))
        return {k: values[k].double() * self._radius**k for k in self.degrees}

    @property
    def _is_bundled(self) -> bool:
        return len(self._sums) < len(self._points)

    def _powers(self, degree: int) -> Tensor:
        return self._reached if degree == 1 else self._reached**degree

    def _starts(self, differences: Tensor) -> Tensor:
        """Each split's best dictionary direction of either sign, at offset 0: (G, 2, S, D + 1)."""
        chosen = torch.stack([differences.argmax(dim=2), differences.argmin(dim=2)], dim=1)
        return torch.nn.functional.pad(self._dictionary[chosen], (0, 1))

    def _scored(self, neurons: Neurons, degrees: Sequence[int], weights: Tensor) -> Tensor:
        """The (G, S) absolute differences on all the rows."""
        packed = torch.cat([neurons.directions, neurons.offsets[..., None]], dim=2)
        scratch, values = torch.empty_like(weights), []
        for degree, neuron in zip(degrees, packed, strict=True):
            torch.mm(neuron, self._augmented.T, out=scratch)
            values.append(scratch.relu_().pow_(degree).mul_(weights).sum(dim=1))
        return torch.stack(values).abs_()

    def _along_discriminant(self, shifts: Tensor, weights: Tensor) -> tuple[Neurons, Tensor]:
        """Scan the offsets with a binned sum: degree 0's neurons, and degree 1's values."""
        directions = unit(shifts if self._discriminant is None else shifts @ self._discriminant)
        projected = directions @ self._points.T  # (S, N)
        spread = torch.linalg.vector_norm(projected, dim=1) / weights.shape[1] ** 0.5
        width = (6 * spread / _OFFSET_BINS).clamp_min(_TINY)
        middle = _OFFSET_BINS // 2
        bins = projected.div_(width[:, None]).add_(middle).clamp_(0, _OFFSET_BINS - 1)
        mass = weights.new_zeros((len(weights), _OFFSET_BINS)).scatter_add_(1, bins.long(), weights)
        steps = mass.cumsum(dim=1)[:, :-1]
        values, threshold = steps.abs().max(dim=1)
        offsets = (threshold + 1 - middle) * width
        facing = torch.where(offsets[:, None] < 0, -directions, directions)
        # A ramp is the sum of the steps beyond its offset.
        ramps = [side.cumsum(dim=1) for side in (steps[:, :middle], steps[:, middle:].flip(1))]
        return Neurons(values, facing, offsets.abs()), torch.hstack(ramps).abs().amax(dim=1) * width


def _towards_tails(points: Tensor, directions: Tensor) -> Tensor:
    """Turn each direction to where the pool itself has a long tail, whichever sample made it."""
    directions = directions[:_TAIL_STARTS]
    for size in _TAIL_STEPS:
        along = directions @ points.T
        spread = torch.linalg.vector_norm(along, dim=1, keepdim=True) / len(points) ** 0.5
        pull = along.sub_(_TAIL_OFFSET * spread).relu_().square_() @ points
        pull -= (pull * directions).sum(dim=1, keepdim=True) * directions
        directions = unit(directions + size * unit(pull))
    return directions


def _ascend(
    rows: Tensor, weights: Tensor, neurons: Tensor, degrees: Sequence[int], steps: int
) -> Neurons:
    """Normalised gradient ascent with momentum on the sphere, keeping the best iterate."""
    signs = neurons.new_tensor([1.0, -1.0]).view(2, 1, 1)
    scratch = neurons.new_empty((2, *weights.shape))
    velocity = torch.zeros_like(neurons)
    path, differences = [], []
    for step in range(steps + 1):
        slopes = _slopes(rows, weights, neurons, degrees, scratch[: neurons.shape[1]]).mul_(signs)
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


def _slopes(
    rows: Tensor, weights: Tensor, neurons: Tensor, degrees: Sequence[int], scratch: Tensor
) -> Tensor:
    """The difference's gradient in (w, b), less its factor of the degree."""
    slopes = torch.empty_like(neurons)
    flat = scratch.flatten(0, 1)  # (2S, N)
    for degree, neuron, slope in zip(degrees, neurons, slopes, strict=True):
        torch.mm(neuron.flatten(0, 1), rows.T, out=flat)
        if degree == 1:
            scratch.gt_(0)
        elif degree == 2:
            scratch.relu_()
        else:
            scratch.relu_().pow_(degree - 1)
        scratch.mul_(weights)
        torch.mm(flat, rows, out=slope.flatten(0, 1))
    return slopes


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
