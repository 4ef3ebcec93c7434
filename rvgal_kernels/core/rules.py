"""Points and weights for expectations under a standard normal."""

from collections.abc import Callable
from functools import cache, lru_cache
from itertools import combinations, product
from typing import NamedTuple

import torch
from torch import Tensor

from rvgal_kernels.tuning import (
    MANY_EFFECTS,
    MANY_NODES,
    MOST_AXIS_DIMENSIONS,
    MOST_EXACT_DIMENSIONS,
    MOST_NODES,
    MOST_NODES_IN_MANY,
    NEGLIGIBLE_WEIGHT,
    NODES_PER_DIMENSION,
    NODES_PER_MANY_DIMENSIONS,
    SAMPLED_NODES,
)


class Rule(NamedTuple):
    nodes: Tensor  # [q, K]
    weights: Tensor  # [K]


def has_nodes_last(values: Tensor) -> bool:
    """Whether `values` [..., K, C, G] are laid out for a rule of many nodes."""
    return values.dim() > 2 and values.shape[-3] >= MANY_NODES and values.stride(-3) == 1


def over_rows(values: Tensor, reduce: Callable[[Tensor, int], Tensor] = torch.sum) -> Tensor:
    """Reduce the first dimension, and keep the others' order in memory."""
    if values.dim() > 3 and has_nodes_last(values):
        return reduce(values.movedim(-3, -1), 0).movedim(-1, -3)
    return reduce(values, 0)


def rule_count(size: int, gaussian: bool) -> int:
    """How many ever finer rules there are for `size` random effects."""
    if gaussian:
        return 1
    return len(_grid_orders(size) or SAMPLED_NODES)


def _grid_orders(size: int) -> list[int]:
    """Of the Gauss-Hermite grids that are small enough, unless there are not two to compare."""
    few = size < MANY_EFFECTS
    orders, most = (NODES_PER_DIMENSION, MOST_NODES) if few else (NODES_PER_MANY_DIMENSIONS, MOST_NODES_IN_MANY)
    fitting = [count for count in orders if count**size <= most]
    return fitting if len(fitting) >= 2 else []


@cache
def quadrature(size: int, fineness: int, gaussian: bool) -> Rule:
    """A rule for one group's random effects: exact, Gauss-Hermite, or sampled once a grid is too large."""
    if gaussian:
        return _degree_five(size)
    if not (orders := _grid_orders(size)):
        nodes = balanced_normals(SAMPLED_NODES[fineness], size).T
        return Rule(nodes, torch.full_like(nodes[0], 1 / nodes.shape[1]))
    line, weights = _trimmed(*gauss_hermite(orders[fineness]))
    grid = torch.cartesian_prod(*[torch.arange(len(line))] * size).reshape(-1, size).T
    return Rule(line[grid], weights[grid].prod(0))


def gauss_hermite(count: int) -> tuple[Tensor, Tensor]:
    """Golub and Welsch's nodes. Weights come from the recurrence: eigenvectors lose the tiny outer ones."""
    links = torch.arange(count, dtype=torch.float64).sqrt()
    nodes = torch.linalg.eigvalsh(torch.diag(links[1:], -1))
    previous, current, total = torch.zeros_like(nodes), torch.ones_like(nodes), torch.ones_like(nodes)
    for degree in range(1, count):
        previous, current = current, (nodes * current - links[degree - 1] * previous) / links[degree]
        total += current**2
    return nodes, 1 / total


def _trimmed(nodes: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Drop outer nodes of next to no weight, but at most a tenth a side, so that finer rules still reach further."""
    dropped = min(len(nodes) // 10, int((weights < NEGLIGIBLE_WEIGHT).sum()) // 2)
    kept = slice(dropped, len(nodes) - dropped)
    return nodes[kept], weights[kept] / weights[kept].sum()


def _degree_five(size: int) -> Rule:
    """2 q^2 + 1 points that integrate polynomials to degree five, which is all that a Gaussian response needs."""
    axes = torch.eye(size, dtype=torch.float64) * 3**0.5
    singles = [sign * axis for axis in axes for sign in (1, -1)]
    pairs = [a * left + b * right for left, right in combinations(axes, 2) for a, b in product((1, -1), repeat=2)]
    weights = [1 + (size**2 - 7 * size) / 18, *[(4 - size) / 18] * len(singles), *[1 / 36] * len(pairs)]
    return Rule(torch.stack([0 * axes[0], *singles, *pairs], 1), torch.tensor(weights, dtype=torch.float64))


def balanced_normals(count: int, size: int) -> Tensor:
    """[count, size] quasi-random normals in opposite pairs, with exactly unit covariance."""
    engine = torch.quasirandom.SobolEngine(size, scramble=True, seed=0)
    half = torch.special.ndtri(engine.draw(count // 2, dtype=torch.float64).clamp(1e-9, 1 - 1e-9))
    lower = torch.linalg.cholesky(half.T @ half / len(half))
    half = torch.linalg.solve_triangular(lower, half.T, upper=False).T
    return torch.cat([half, -half])


@lru_cache(maxsize=16)
def cubature(size: int) -> Rule:
    """The centre, with no weight, then opposite pairs of points: 2d of them, exact to degree three.

    On the axes they lie sqrt(d) sds out in one parameter. Beyond a few dimensions they are rotated so that no
    parameter is pushed that far, and beyond many only some of the pairs are used.
    """
    directions = torch.eye(size, dtype=torch.float64)
    if size > MOST_AXIS_DIMENSIONS:
        noise = torch.randn(size, size, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
        directions = torch.linalg.qr(noise).Q[:, : size if size <= MOST_EXACT_DIMENSIONS else 64]
    half = directions / directions.square().mean(1, keepdim=True).sqrt()
    nodes = torch.cat([0 * half[:, :1], half, -half], 1)
    weights = torch.full_like(nodes[0], 0.5 / half.shape[1])
    weights[0] = 0
    return Rule(nodes, weights)
