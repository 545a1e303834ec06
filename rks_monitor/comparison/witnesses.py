"""The observed split's witnesses, polished for display once the p-value is fixed."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from rks_monitor.comparison.pool import Pool
from rks_monitor.comparison.projection import projection_details
from rks_monitor.comparison.results import Witness
from rks_monitor.comparison.witness_values import neuron_values
from rks_monitor.engine.halfspace import best_of, joined, scan_offsets, sharpen
from rks_monitor.engine.search import Neurons
from rks_monitor.stats import cohens_h

_POLISH_STEPS = 14
_SHARPEN_STEPS = 12


class Found(NamedTuple):
    witness: Witness
    statistic: float
    effect: float
    projected: NDArray[np.float64]  # every pooled row, along the direction


def find_witnesses(pool: Pool, encoder: Mapping[str, Any], *, polish: bool) -> dict[int, Found]:
    """Search all the rows for each witness, and each half for a twin to count on the other."""
    in_batch = pool.splits.in_batch
    halves = _halves(pool)
    weights = np.stack([_weights(in_batch, rows) for rows in (np.ones_like(in_batch), *halves)])
    signed = pool.points.new_tensor(weights)
    neurons = pool.search.solve(signed, _POLISH_STEPS if polish else 2)
    if polish and 0 in neurons:
        neurons[0] = _polish_steps(pool.points, signed, neurons)

    features = torch.as_tensor(pool.features, device=signed.device)
    names = pool.encoder.names
    found = {}
    for degree, neuron in neurons.items():
        directions = (neuron.directions @ pool.geometry.whitening.T).double()
        directions[~directions.any(dim=1), 0] = 1.0  # constant tables have no direction
        scale = float(torch.linalg.vector_norm(directions[0]))
        direction, offset = directions[0] / scale, float(neuron.offsets[0]) / scale
        if degree == 0:
            _, facing, threshold = scan_offsets(
                features, features.new_tensor(weights[0]), direction[None]
            )
            direction, offset = facing[0], float(threshold[0])
        projected, *twins = (torch.vstack([direction, directions[1:]]) @ features.T).cpu().numpy()
        inside = _held_out(projected, projected > offset, twins, halves)
        shares = float(inside[~in_batch].mean()), float(inside[in_batch].mean())
        witness = Witness(
            degree=degree,
            direction=dict(zip(names, direction.tolist(), strict=True)),
            offset=offset,
            scale=scale,
            reference_share=shares[0],
            batch_share=shares[1],
            _encoder=encoder,
        )
        statistic = abs(float((neuron_values(witness, projected) * weights[0]).sum()))
        effect = float(cohens_h(*shares))
        found[degree] = Found(witness, statistic, effect, projected)
    return found


def _weights(in_batch: NDArray[np.bool_], rows: NDArray[np.bool_]) -> NDArray[np.float64]:
    batch, reference = rows & in_batch, rows & ~in_batch
    return batch / max(batch.sum(), 1) - reference / max(reference.sum(), 1)


def _halves(pool: Pool) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """Two random halves that share no group. The pool's order is already random."""
    first_rows = np.unique(pool.splits.units, return_index=True)[1]
    side_then_row = np.lexsort((first_rows, pool.splits.in_batch[first_rows]))
    odd = (np.argsort(side_then_row) % 2 == 1)[pool.splits.units]
    return odd, ~odd


def _polish_steps(points: Tensor, signed: Tensor, neurons: Mapping[int, Neurons]) -> Neurons:
    """The test's degree 0 follows the means alone. Try the other degrees' directions too."""
    candidates = torch.stack([neuron.directions for neuron in neurons.values()], dim=1)
    pairs = zip(signed, candidates, strict=True)
    whole, *halves = (best_of(scan_offsets(points, *pair), 1) for pair in pairs)
    sharpened = scan_offsets(points, signed[0], sharpen(points, signed[0], whole, _SHARPEN_STEPS))
    return joined(best_of(joined(whole, sharpened), 1), *halves)


def _held_out(
    projected: NDArray[np.float64],
    inside: NDArray[np.bool_],
    twins: list[NDArray[np.float64]],
    halves: tuple[NDArray[np.bool_], NDArray[np.bool_]],
) -> NDArray[np.bool_]:
    """Whether each row is in the region of the twin that it had no part in choosing.

    A twin faces the way that the witness does, and its region holds as many pooled rows.
    """
    outside = len(inside) - int(inside.sum())
    if outside == 0:
        return inside
    counted = inside.copy()
    for twin, chose in zip(twins, halves, strict=True):
        facing = twin if (twin * projected).sum() >= 0 else -twin
        # Rows that tie but for float32's rounding of the direction stay on one side.
        threshold = np.partition(facing, outside - 1)[outside - 1] + 1e-9
        counted[~chose] = facing[~chose] > threshold
    return counted


def witness_details(pool: Pool, found: Found, n_reference: int) -> dict[str, Any]:
    """Both samples along the witness, and the batch rows that lie farthest out."""
    in_batch, projected = pool.splits.in_batch, found.projected
    positions = pool.positions[in_batch] - n_reference
    return projection_details(found.witness, projected[~in_batch], projected[in_batch], positions)
