"""Sum groups' values, gradients and Hessians over parameter points, block by block."""

import math
from collections.abc import Callable, Iterator
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from rvgal_kernels.core.batched import Steps
from rvgal_kernels.core.groups import Groups, block_elements, plan_blocks
from rvgal_kernels.core.rules import Rule, quadrature
from rvgal_kernels.core.structure import Structure
from rvgal_kernels.integrate.block import Block, Integral
from rvgal_kernels.integrate.identities import derivatives
from rvgal_kernels.integrate.nested import Nest, plan_nests


class Sums(NamedTuple):
    """For each of S owners, on the structure's device."""

    value: Tensor  # [S, C]
    gradient: Tensor  # [S, C, d]
    hessian: Tensor  # [S, d, d], weighted over the points


@cache
def _rule_on(size: int, level: int, gaussian: bool, device: torch.device) -> Rule:
    return Rule(*(part.to(device) for part in quadrature(size, level, gaussian)))


def rules_at(structure: Structure, levels: tuple[int, ...]) -> tuple[Rule, ...]:
    """The quadrature rule of each integrated factor."""
    pairs = zip(structure.integrated, levels, strict=True)
    return tuple(
        _rule_on(factor.size, level, structure.family.is_gaussian, structure.device) for factor, level in pairs
    )


def plan(structure: Structure, groups: Groups, points: int, nodes: int) -> Iterator[tuple[Tensor, slice]]:
    """Yield which groups to take at which points. A group too large for one block takes the points in turns."""
    budget, per_row = block_elements(structure.device), points * nodes
    if structure.inner:
        indexes = plan_nests(groups, per_row, budget)
    else:
        per_group = max(per_row, structure.size) * structure.size // 2
        indexes = plan_blocks(groups, max(per_row, structure.coefficients), per_group, budget)
    for index in indexes:
        stride = max(1, 4 * budget // max(1, int(groups.count[index].sum()) * nodes))
        for first in range(0, points, stride):
            yield index, slice(first, first + stride)


def sum_groups(
    structure: Structure,
    groups: Groups,
    points: Tensor,
    point_weights: Tensor,
    rules: tuple[Rule, ...],
    integrate: Callable[[Block, Rule], Integral] = Block.integrate,
) -> Steps[Sums]:
    """Evaluate each group at its owner's `points` [S, C, d], with `point_weights` [C], and sum by owner."""
    device = structure.device
    order = structure.working_order if structure.inner or structure.crossed else None
    owners, count, size = points.shape
    points, point_weights = (points if order is None else points[:, :, order]).to(device), point_weights.to(device)
    value, gradient = points.new_zeros(owners, count), torch.zeros_like(points)
    hessian = points.new_zeros(owners, size, size)
    for index, chosen in plan(structure, groups, count, math.prod(len(rule.weights) for rule in rules)):
        owner = groups.owner[index]
        pooled = owners == 1 or bool((owner == owner[0]).all())
        owner, weight = (owner[:1] if pooled else owner).to(device), groups.weight[index].to(device)
        theta = points[:, chosen].index_select(0, owner).permute(2, 1, 0).contiguous()
        weights = point_weights[chosen, None] * weight
        if structure.inner:
            found = Nest(structure, groups.take(index), theta, rules).derivatives(weights, pooled)
        else:
            block = Block(structure, groups.padded(index, device), theta)
            found = derivatives(block, integrate(block, rules[0]), weights, pooled)
        values, gradients = found.value * weight, found.gradient * weight
        if pooled:
            values, gradients = values.sum(-1, keepdim=True), gradients.sum(-1, keepdim=True)
        value[:, chosen].index_add_(0, owner, values.T)
        gradient[:, chosen].index_add_(0, owner, gradients.permute(2, 1, 0))
        hessian.index_add_(0, owner, found.hessian)
        yield
    if order is not None:
        back = order.argsort().to(device)
        gradient, hessian = gradient[:, :, back], hessian[:, back[:, None], back]
    return Sums(value, gradient, 0.5 * (hessian + hessian.mT))
