"""Sum groups' values, gradients and Hessians over parameter points, block by block."""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from rvgal_kernels.core.batched import Steps
from rvgal_kernels.core.groups import Groups
from rvgal_kernels.core.rules import Rule
from rvgal_kernels.core.structure import Structure
from rvgal_kernels.integrate.integrator import Integrator
from rvgal_kernels.integrate.nested import Nest
from rvgal_kernels.integrate.single import SingleFactor
from rvgal_kernels.series.integrator import SeriesIntegrator


class Sums(NamedTuple):
    """For each of S owners, on the structure's device."""

    value: Tensor  # [S, C]
    gradient: Tensor  # [S, C, d]
    hessian: Tensor  # [S, d, d], weighted over the points


def integrator_for(structure: Structure) -> type[Integrator]:
    return SeriesIntegrator if structure.series is not None else Nest if structure.inner else SingleFactor


@lru_cache(maxsize=256)
def rules_at(structure: Structure, fineness: tuple[int, ...]) -> tuple[Rule, ...]:
    """The quadrature rule of each integrated factor."""
    pairs = zip(structure.integrated, fineness, strict=True)
    rules = (integrator_for(structure).rule(structure, *pair) for pair in pairs)
    return tuple(Rule(*(part.to(structure.device) for part in rule)) for rule in rules)


def node_count(rules: tuple[Rule, ...]) -> int:
    return math.prod(len(rule.weights) for rule in rules)


def integrators_at(
    structure: Structure, groups: Groups, points: Tensor, rules: tuple[Rule, ...]
) -> Iterator[tuple[Tensor, slice, Integrator]]:
    """Block after block of groups at `points` [1, C, d], or each at its own [G, C, d]."""
    kind, theta = integrator_for(structure), points[:, :, structure.working_order].permute(2, 1, 0)
    for index, chosen in kind.plan(structure, groups, points.shape[1], node_count(rules)):
        own = theta[:, chosen] if len(points) == 1 else theta[:, chosen, index]
        yield index, chosen, kind(structure, groups.take(index), own.contiguous().to(structure.device), rules)


def sum_groups(
    structure: Structure,
    groups: Groups,
    points: Tensor,
    point_weights: Tensor,
    rules: tuple[Rule, ...],
    kind: type[Integrator] | None = None,
) -> Steps[Sums]:
    """Evaluate each group at its owner's `points` [S, C, d], with `point_weights` [C], and sum by owner."""
    device, kind = structure.device, kind or integrator_for(structure)
    order = structure.working_order if structure.inner or structure.crossed else None
    owners, count, size = points.shape
    points, point_weights = (points if order is None else points[:, :, order]).to(device), point_weights.to(device)
    value, gradient = points.new_zeros(owners, count), torch.zeros_like(points)
    hessian = points.new_zeros(owners, size, size)
    for index, chosen in kind.plan(structure, groups, count, node_count(rules)):
        members = groups.take(index)
        owner = members.owner
        pooled = owners == 1 or bool((owner == owner[0]).all())
        owner, weight = (owner[:1] if pooled else owner).to(device), members.weight.to(device)
        theta = points[:, chosen].index_select(0, owner).permute(2, 1, 0).contiguous()
        found = kind(structure, members, theta, rules).derivatives(point_weights[chosen, None] * weight, pooled)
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
