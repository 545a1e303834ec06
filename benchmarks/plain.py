"""One restart of Algorithm 1 as anyone would write it, with autograd and ``torch.optim.Adam``.

It is the unit of cost in the benchmarks, and what the tests hold the batched version to.
"""

from __future__ import annotations

import torch
from torch import Tensor

from rks_monitor.engine.paper import PaperOptions


def plain_solve(x: Tensor, y: Tensor, degree: int, start: Tensor, options: PaperOptions) -> float:
    """The best iterate's statistic, from a (neurons, features + 2) array of ``w``, ``b``, ``a``."""
    w, b, a = (p.clone().requires_grad_() for p in (start[:, :-2], start[:, -2], start[:, -1]))
    optimiser = torch.optim.Adam([w, b, a], lr=options.learning_rate, betas=(0.9, 0.99))
    pooled, neurons, best = torch.cat([x, y]), len(start), 0.0
    for _ in range(options.iterations + 1):
        output = torch.relu(pooled @ w.T - b) ** degree @ a
        gap = (output[: len(x)].mean() - output[len(x) :].mean()).abs()
        path = a.abs() @ w.norm(dim=1) ** degree
        best = max(best, (gap / path).item())
        if options.objective == "log":
            loss = -torch.log(gap / neurons) + options.penalty * path / neurons
        else:
            loss = -gap / neurons + options.penalty * (path / neurons) ** 2
        optimiser.zero_grad()
        (loss / degree).backward()
        optimiser.step()
        with torch.no_grad():
            b.clamp_(min=0)
    return best
