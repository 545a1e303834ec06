"""Algorithm 1 of Paik, Celentano, Green and Tibshirani, batched over splits.

A network ``f(x) = sum_j a_j max(w_j.x - b_j, 0) ** k`` has a *difference*, its mean on one sample
less its mean on the other, and a *path norm* ``sum_j |a_j| |w_j| ** k``. With K neurons, Adam
minimises

    log:    -log(|difference| / K) / k + penalty * path / (k K)
    nolog:  -|difference| / (k K) + penalty * (path / K) ** 2 / k

over ``b >= 0``, and the statistic is the largest ``|difference| / path`` of any iterate of any
restart. Degree 0 has no gradient, so it takes the half-space of a logistic regression.

The paper leaves two things open. Networks start as ``torch.nn.Linear`` layers would. The
regression weighs both samples equally, which changes nothing at the paper's equal sizes and
keeps a small batch from being ignored.

S splits, N pooled rows, D features, R restarts, K neurons.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from rks_monitor.errors import InputError

_BETAS = (0.9, 0.99)
_ADAM_EPSILON = 1e-8
_CHUNK_CELLS = 1 << 20  # 4 MiB of activations stays in cache and spreads the cost of each call.
_NEWTON_STEPS = 100
_NEWTON_TOLERANCE = 1e-10


@dataclass(frozen=True, kw_only=True)
class PaperOptions:
    """The settings of Algorithm 1; the defaults are the published ones."""

    neurons: int = 10
    iterations: int = 200
    learning_rate: float = 0.5
    penalty: float = 1.0
    restarts: int = 3
    objective: Literal["log", "nolog"] = "log"

    def __post_init__(self) -> None:
        for name in ("neurons", "iterations", "restarts"):
            value = getattr(self, name)
            if not isinstance(value, Integral) or int(value) < 1:
                raise InputError(f"{name} must be an integer from 1 up, not {value!r}.")
        for name in ("learning_rate", "penalty"):
            value = getattr(self, name)
            if not isinstance(value, Real) or not 0 < float(value) < math.inf:
                raise InputError(f"{name} must be a finite number above 0, not {value!r}.")
        if self.objective not in ("log", "nolog"):
            raise InputError(f"objective must be 'log' or 'nolog', not {self.objective!r}.")


class PaperSolution(NamedTuple):
    """Each split's statistic, and the best single neuron of the network that reached it.

    A network averages its neurons, so that neuron's own difference is at least the statistic.
    """

    values: Tensor  # (S,)
    directions: Tensor  # (S, D), of unit length
    offsets: Tensor  # (S,), never negative


@torch.no_grad()
def solve(
    points: Tensor, weights: Tensor, degree: int, *, seed: int, options: PaperOptions
) -> PaperSolution:
    """Run Algorithm 1 on every split, from the same initial networks.

    Parameters
    ----------
    points : (N, D), or (S, N, D) to give each split rows of its own
        Taken as they are: the paper's optional centring and scaling are the caller's.
    weights : (S, N)
        ``1 / n`` on the batch's rows and ``-1 / m`` on the reference's.
    """
    n_rows, n_features = points.shape[-2:]
    points = points.expand(len(weights), n_rows, n_features)
    if degree == 0:
        parts = [_half_space(*split) for split in zip(points, weights, strict=True)]
    else:
        start = initial_networks(n_features, seed, options).to(points)
        width = options.restarts * options.neurons + n_features
        size = max(1, _CHUNK_CELLS // (n_rows * width))
        chunks = zip(points.split(size), weights.split(size), strict=True)
        parts = [_train(rows, signs, start, degree, options) for rows, signs in chunks]
    return PaperSolution(*(torch.cat(field) for field in zip(*parts, strict=True)))


def initial_networks(n_features: int, seed: int, options: PaperOptions) -> Tensor:
    """Each neuron's ``w``, then ``b``, then ``a``, as (R, K, D + 2)."""
    generator = torch.Generator().manual_seed(seed)
    shape = (options.restarts, options.neurons, n_features + 2)
    networks = 2 * torch.rand(shape, generator=generator, dtype=torch.float32, device="cpu") - 1
    networks[..., :-1] /= math.sqrt(n_features)
    networks[..., -1] /= math.sqrt(options.neurons)
    networks[..., -2].abs_()
    return networks


def _train(
    points: Tensor, weights: Tensor, start: Tensor, degree: int, options: PaperOptions
) -> PaperSolution:
    """Train R networks for each split of a chunk, and keep each split's best iterate."""
    n_splits, n_rows, _ = points.shape
    # A last feature of -1 turns w.x - b into one product.
    lifted = torch.cat([points, points.new_full((n_splits, n_rows, 1), -1.0)], dim=2)
    signed = (lifted * weights[..., None]).mT.contiguous()  # (S, D + 1, N)
    lifted = lifted.mT.contiguous()  # (S, D + 1, N)
    scratch = points.new_empty(n_splits, options.restarts * options.neurons, n_rows)

    networks = start.repeat(n_splits, 1, 1, 1)  # (S, R, K, D + 2)
    mean, square = torch.zeros_like(networks), torch.zeros_like(networks)
    best, best_networks = points.new_zeros(n_splits, options.restarts), networks.clone()
    for step in range(options.iterations + 1):
        moments = _moments(networks, lifted, signed, degree, scratch)
        values, gradient = _value_and_gradient(networks, moments, degree, options)
        better = values > best
        best = torch.where(better, values, best)
        best_networks = torch.where(better[..., None, None], networks, best_networks)
        _adam_step(networks, gradient, mean, square, step + 1, options.learning_rate)
        networks[..., -2].clamp_(min=0)

    values, restart = best.max(dim=1)
    splits = torch.arange(n_splits, device=points.device)
    moments = _moments(best_networks, lifted, signed, degree, scratch)[splits, restart]
    neurons = best_networks[splits, restart, :, :-1]  # (S, K, D + 1)
    lengths = neurons[..., :-1].norm(dim=2)  # (S, K)
    differences = (moments * neurons).sum(dim=2).abs() / lengths**degree  # (S, K)
    chosen = differences.nan_to_num(nan=-1.0).argmax(dim=1)
    unit = neurons[splits, chosen] / lengths[splits, chosen, None]  # (S, D + 1)
    return PaperSolution(values, unit[:, :-1], unit[:, -1])


def _moments(
    networks: Tensor, lifted: Tensor, signed: Tensor, degree: int, scratch: Tensor
) -> Tensor:
    """Each neuron's signed sum of ``(x, -1) max(w.x - b, 0) ** (k - 1)``, as (S, R, K, D + 1).

    Times k it is the gradient of the neuron's difference, and its product with ``(w, b)`` is the
    difference itself, so one pass over the rows gives both.
    """
    neurons = networks[..., :-1].flatten(1, 2).contiguous()  # (S, R K, D + 1)
    torch.bmm(neurons, lifted, out=scratch).relu_()  # (S, R K, N)
    if degree == 1:
        scratch.sign_()
    elif degree > 2:
        scratch.pow_(degree - 1)
    return (scratch @ signed.mT).unflatten(1, networks.shape[1:3])


def _value_and_gradient(
    networks: Tensor, moments: Tensor, degree: int, options: PaperOptions
) -> tuple[Tensor, Tensor]:
    """Each network's ``|difference| / path`` as (S, R), and its objective's gradient."""
    w, a = networks[..., :-2], networks[..., -1:]
    differences = (moments * networks[..., :-1]).sum(dim=3, keepdim=True)  # (S, R, K, 1)
    squares = (w * w).sum(dim=3, keepdim=True).clamp_(min=torch.finfo(w.dtype).tiny)
    powers = squares.sqrt() ** degree  # (S, R, K, 1)
    costs = a.abs() * powers
    difference = (a * differences).sum(dim=2, keepdim=True)  # (S, R, 1, 1)
    path = costs.sum(dim=2, keepdim=True)  # (S, R, 1, 1)

    # The objective's derivatives by difference and by path, both times k.
    if options.objective == "log":
        # A network that reaches no row has no difference to follow; only its penalty moves it.
        by_difference = torch.where(difference == 0, 0.0, -1 / difference)
        by_path = torch.full_like(path, options.penalty / options.neurons)
    else:
        by_difference = -difference.sign() / options.neurons
        by_path = path * (2 * options.penalty / options.neurons**2)

    gradient = torch.cat(
        [
            moments * (by_difference * a),
            (by_difference * differences + by_path * a.sign() * powers) / degree,
        ],
        dim=3,
    )
    gradient[..., :-2] += w * (by_path * costs / squares)
    return (difference.abs() / path).flatten(1).nan_to_num_(nan=0.0, posinf=0.0), gradient


def _adam_step(
    networks: Tensor, gradient: Tensor, mean: Tensor, square: Tensor, step: int, rate: float
) -> None:
    # Fused operations round differently at the end of a vector, and 200 steps at this learning
    # rate would magnify that into a value that depends on the split's place in its chunk.
    first, second = _BETAS
    mean.mul_(first).add_(gradient * (1 - first))
    square.mul_(second).add_(gradient.square_().mul_(1 - second))
    spread = (square / (1 - second**step)).sqrt_().add_(_ADAM_EPSILON)
    networks -= (mean / spread).mul_(rate / (1 - first**step))


def _half_space(points: Tensor, weights: Tensor) -> PaperSolution:
    """Degree 0 for one split: the difference of the half-space that a logistic regression draws."""
    rows = points.double()
    centre = rows.mean(dim=0)
    coefficients = _logistic_regression(rows - centre, weights.double())
    w = coefficients[:-1]
    b = w @ centre - coefficients[-1]
    if not w.any():  # Equal means: no direction is better than another.
        w[0], b = 1.0, centre[0]
    # The other side of the plane has the same difference, and one of the two has b >= 0.
    scale = torch.where(b < 0, -w.norm(), w.norm())
    direction, offset = (w / scale).to(points), (b / scale).to(points)
    value = weights[points @ direction >= offset].sum().abs()
    return PaperSolution(value[None], direction[None], offset[None])


def _logistic_regression(rows: Tensor, weights: Tensor) -> Tensor:
    """The coefficients, then the intercept, of scikit-learn's default model with balanced classes.

    Newton's method, since scikit-learn can neither follow a device nor be kept from warning
    without changing the filters of every thread.
    """
    design = torch.cat([rows, rows.new_ones(len(rows), 1)], dim=1)  # (N, D + 1)
    signs, shares = weights.sign(), weights.abs() * (weights.count_nonzero() / 2)
    ridge = rows.new_ones(design.shape[1])
    ridge[-1] = 0

    def loss(beta: Tensor) -> Tensor:
        fit = -torch.nn.functional.logsigmoid(signs * (design @ beta))
        return shares @ fit + ridge @ beta.square() / 2

    beta = torch.zeros_like(ridge)
    for _ in range(_NEWTON_STEPS):
        wrong = torch.sigmoid(-signs * (design @ beta))  # (N,)
        gradient = ridge * beta - (shares * signs * wrong) @ design
        hessian = (design.T * (shares * wrong * (1 - wrong))) @ design + ridge.diag()
        step = torch.linalg.solve_ex(hessian, gradient).result
        if not _NEWTON_TOLERANCE < gradient @ step < math.inf:
            break
        current = loss(beta)
        while loss(beta - step) > current:  # Ends, at the latest, when the step rounds away.
            step /= 2
        beta = beta - step
    return beta
