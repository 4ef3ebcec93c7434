"""Sum groups' values, gradients and Hessians over parameter points, block by block."""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from rvgal_kernels.core.batched import Steps
from rvgal_kernels.core.groups import Groups
from rvgal_kernels.core.rules import Rule, cubature
from rvgal_kernels.core.structure import Structure
from rvgal_kernels.integrate.integrator import Integrator
from rvgal_kernels.integrate.nested import Nest
from rvgal_kernels.integrate.single import SingleFactor
from rvgal_kernels.integrate.sparse import may_be_sparse, sparse
from rvgal_kernels.series.integrator import SeriesIntegrator
from rvgal_kernels.tuning import SPARSE_ELEMENTS, SPARSE_RATIO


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
    plan = kind.plan_shared if len(points) == 1 else kind.plan
    for index, chosen in plan(structure, groups, points.shape[1], node_count(rules)):
        own = theta[:, chosen] if len(points) == 1 else theta[:, chosen, index]
        yield index, chosen, kind(structure, groups.block(index), own.contiguous().to(structure.device), rules)


class _Part(NamedTuple):
    integrator: Integrator
    points: slice
    owner: Tensor  # of each group, or the one that they all have
    weight: Tensor

    @property
    def pooled(self) -> bool:
        return self.owner.shape[0] == 1


def _parts(
    structure: Structure,
    groups: Groups,
    points: Tensor,
    rules: tuple[Rule, ...],
    kind: type[Integrator],
    hessians: bool = True,
) -> Iterator[_Part]:
    """Block after block of groups, each at its owner's `points` [S, C, d]."""
    device, (owners, count, _) = structure.device, points.shape
    points = (points[:, :, structure.working_order] if structure.inner or structure.crossed else points).to(device)
    plan = kind.plan if hessians or owners > 1 else kind.plan_shared
    for index, chosen in plan(structure, groups, count, node_count(rules)):
        members = groups.block(index)
        owner = members.owner
        owner = (owner[:1] if owners == 1 or bool((owner == owner[0]).all()) else owner).to(device)
        theta = (points[:, chosen] if owners == 1 else points[:, chosen].index_select(0, owner)).permute(2, 1, 0)
        yield _Part(kind(structure, members, theta.contiguous(), rules), chosen, owner, members.weight.to(device))


def _state_order(structure: Structure, values: Tensor, *dimensions: int) -> Tensor:
    if structure.inner or structure.crossed:
        back = structure.working_order.argsort().to(values.device)
        for dimension in dimensions:
            values = values.index_select(dimension, back)
    return values


def sum_gradients(structure: Structure, groups: Groups, points: Tensor, rules: tuple[Rule, ...]) -> Steps[Tensor]:
    """[S, C, d]: the gradients alone, at a fraction of the cost of `sum_groups`."""
    if structure.series is not None:  # whose Hessian is a by-product
        return (yield from sum_groups(structure, groups, points, points.new_ones(points.shape[1]), rules)).gradient
    if structure.family.is_gaussian:  # its scores are quadratic in the effects
        axes = (cubature(factor.size) for factor in structure.integrated)
        rules = tuple(Rule(*(part[..., 1:].to(structure.device) for part in rule)) for rule in axes)
    gradient = torch.zeros_like(points, device=structure.device)
    for part in _parts(structure, groups, points, rules, integrator_for(structure), hessians=False):
        found = part.integrator.gradients(part.weight, part.pooled)
        gradient[:, part.points].index_add_(0, part.owner, found.permute(2, 1, 0))
        yield
    return _state_order(structure, gradient, 2)


def sum_groups(
    structure: Structure,
    groups: Groups,
    points: Tensor,
    point_weights: Tensor,
    rules: tuple[Rule, ...],
    kind: type[Integrator] | None = None,
) -> Steps[Sums]:
    """Evaluate each group at its owner's `points` [S, C, d], with `point_weights` [C], and sum by owner."""
    kind = kind or integrator_for(structure)
    if not may_be_sparse(structure):
        return (yield from _sum_dense(structure, groups, points, point_weights, rules, kind))
    total, (_, count, size) = _zeros(structure, points), points.shape
    at_once = max(1, SPARSE_ELEMENTS // (size * max(count, size // SPARSE_RATIO)))
    for first in range(0, len(groups), at_once):
        members = groups.block(torch.arange(first, min(first + at_once, len(groups))))
        if (small := members.once(sparse, structure)) is None:
            found = yield from _sum_dense(structure, members, points, point_weights, rules, kind)
            total = Sums(*map(torch.add, total, found))
            continue
        own = points[members.owner[:, None], :, small.places].mT
        found = yield from _sum_dense(small.structure, small.groups, own, point_weights, rules, kind)
        owner, places = members.owner.to(structure.device), small.places.to(structure.device)
        total.value.index_add_(0, owner, found.value)
        total.gradient.mT.index_put_((owner[:, None], places), found.gradient.mT, accumulate=True)
        entries = (owner[:, None, None] * size + places[:, :, None]) * size + places[:, None]
        total.hessian.view(-1).index_add_(0, entries.flatten(), found.hessian.flatten())
    return total


def _zeros(structure: Structure, points: Tensor) -> Sums:
    owners, count, size = points.shape
    shapes = (owners, count), (owners, count, size), (owners, size, size)
    return Sums(*(torch.zeros(shape, dtype=points.dtype, device=structure.device) for shape in shapes))


def _sum_dense(
    structure: Structure,
    groups: Groups,
    points: Tensor,
    point_weights: Tensor,
    rules: tuple[Rule, ...],
    kind: type[Integrator],
) -> Steps[Sums]:
    (value, gradient, hessian), point_weights = _zeros(structure, points), point_weights.to(structure.device)
    for part in _parts(structure, groups, points, rules, kind):
        found = part.integrator.derivatives(point_weights[part.points, None] * part.weight, part.pooled)
        if part.pooled:
            values, gradients = (found.value @ part.weight)[None], (found.gradient @ part.weight).T[None]
        else:
            values, gradients = (found.value * part.weight).T, (found.gradient * part.weight).permute(2, 1, 0)
        value[:, part.points].index_add_(0, part.owner, values)
        gradient[:, part.points].index_add_(0, part.owner, gradients)
        hessian.index_add_(0, part.owner, found.hessian)
        yield
    hessian = _state_order(structure, hessian, 1, 2)
    return Sums(value, _state_order(structure, gradient, 2), torch.lerp(hessian, hessian.mT, 0.5))
