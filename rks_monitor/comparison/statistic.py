"""`rks_statistic`: the paper's statistic of two numeric arrays, exactly as given."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from rks_monitor.engine import paper
from rks_monitor.engine.search import activation
from rks_monitor.engine.thorough import best_neuron
from rks_monitor.engine.threads import single_threaded
from rks_monitor.errors import InputError, quoted
from rks_monitor.settings import ComparisonSettings


@dataclass(frozen=True, kw_only=True, eq=False)
class Statistic:
    """The difference between two samples' means of ``max(direction . x - offset, 0) ** degree``."""

    statistic: float
    direction: NDArray[np.float64]
    offset: float


def rks_statistic(
    x: Any, y: Any, *, degree: int, solver: str = "batched", seed: int = 0, **options: Any
) -> Statistic:
    """The largest difference between the two samples' means of one neuron, and that neuron.

    The neuron is ``max(w . x - b, 0) ** degree`` with ``|w| = 1`` and ``b >= 0``; at degree 0
    it is the step ``w . x >= b``. Nothing is centred or scaled.

    Parameters
    ----------
    x, y : array of shape (rows, features) or (rows,)
        Finite numbers.
    degree : int
        From 0 up.
    solver : {"batched", "paper", "paper-nolog"}
        "paper" is the paper's Algorithm 1, and "paper-nolog" its appendix's objective. They
        return their network's best neuron, whose difference is never below the network's.
    **options
        For those two: ``neurons=10``, ``iterations=200``, ``learning_rate=0.5``,
        ``penalty=1.0``, ``restarts=3``.

    Notes
    -----
    The problem is not convex, so in general this is a lower bound. At degree 0 it is exact for
    one feature, where it is the Kolmogorov-Smirnov statistic, and for two up to 3,000 rows.

    Examples
    --------
    >>> found = rks_statistic([1, 2, 3, 4], [3, 4, 5, 6], degree=0)
    >>> found.statistic, found.direction.tolist()
    (0.5, [1.0])
    """
    settings = ComparisonSettings.parse({"degrees": [degree], "solver": solver, "seed": seed})
    (degree,) = settings.degrees
    paper_options = _paper_options(settings.solver, options)
    first, second = _matrix(x, "x"), _matrix(y, "y")
    if first.shape[1] != second.shape[1]:
        raise InputError(
            f"x has {first.shape[1]} columns and y has {second.shape[1]}. Give both the same."
        )
    sizes = [len(first), len(second)]
    weights = torch.from_numpy(np.repeat([-1 / sizes[0], 1 / sizes[1]], sizes))
    pooled = np.concatenate([first, second])
    # Dividing by a power of two rounds nothing, and keeps high powers finite.
    exponent = math.frexp(np.abs(pooled).max())[1]
    points = torch.from_numpy(np.ldexp(pooled, -exponent))
    with single_threaded():
        if paper_options is None:
            _, directions, offsets = best_neuron(points, weights, degree, settings.seed)
        else:
            given = torch.from_numpy(pooled).float(), weights[None].float()
            _, directions, offsets = paper.solve(
                *given, degree, seed=settings.seed, options=paper_options
            )
            offsets = offsets.double() * 2.0**-exponent
        direction = directions[0].double() / torch.linalg.vector_norm(directions[0].double())
        values = activation(points @ direction - offsets[0], degree).split(sizes)
        difference = abs(float(values[0].mean() - values[1].mean()))
    try:
        statistic = math.ldexp(difference, exponent * degree)
    except OverflowError:
        statistic = math.inf
    if not math.isfinite(statistic):
        raise InputError(f"The values are too large for degree {degree}. Scale them down.")
    offset = math.ldexp(float(offsets[0]), exponent)
    return Statistic(statistic=statistic, direction=direction.numpy().copy(), offset=offset)


def _paper_options(solver: str, options: dict[str, Any]) -> paper.PaperOptions | None:
    known = [field.name for field in fields(paper.PaperOptions) if field.name != "objective"]
    if unknown := [name for name in options if solver == "batched" or name not in known]:
        raise InputError(
            f"solver={solver!r} has no option {quoted(unknown)}. The paper's solver takes "
            f"{', '.join(known)}."
        )
    if solver == "batched":
        return None
    return paper.PaperOptions(objective="nolog" if solver == "paper-nolog" else "log", **options)


def _matrix(values: Any, name: str) -> NDArray[np.float64]:
    remedy = "Pass finite numbers, or use rks_test, which takes any table."
    if isinstance(values, torch.Tensor):
        values = values.detach().cpu().double()
    try:
        array = np.asarray(values)
        if array.dtype.kind in "cmM":
            raise TypeError(f"its dtype is {array.dtype}")
        array = array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not an array of real numbers ({error}). {remedy}") from None
    if array.ndim not in (1, 2) or array.size == 0:
        raise InputError(
            f"{name} has shape {array.shape}. Pass (rows, features), with some of each."
        )
    array = array.reshape(len(array), -1)
    if not np.isfinite(array).all():
        row, column = np.argwhere(~np.isfinite(array))[0]
        raise InputError(
            f"{name} holds {array[row, column]} at row {row}, column {column}. {remedy}"
        )
    return array
