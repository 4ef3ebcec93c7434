"""Each group's random effects given its rows, for one posterior."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from rvgal_kernels.core.covariance import Covariance
from rvgal_kernels.core.gaussians import Normal
from rvgal_kernels.core.groups import Groups
from rvgal_kernels.core.rules import Rule, cubature
from rvgal_kernels.core.small_matrices import times
from rvgal_kernels.core.structure import Structure
from rvgal_kernels.integrate.block import Block
from rvgal_kernels.integrate.evaluate import plan
from rvgal_kernels.integrate.nested import Nest
from rvgal_kernels.integrate.quadrature import Nodes


class Effects(NamedTuple):
    """One factor's effects. An inner group is named by its outer `group` and its `code`."""

    group: Tensor  # [G]
    code: Tensor  # [G]
    values: Tensor  # [G, ..., q]


def _pieces(
    structure: Structure, groups: Groups, points: Tensor, rules: tuple[Rule, ...]
) -> Iterator[tuple[Tensor, slice, Block | Nest]]:
    theta = points[:, structure.working_order].T[:, :, None].to(structure.device)
    for index, chosen in plan(structure, groups, len(points), math.prod(len(rule.weights) for rule in rules)):
        if structure.inner:
            yield index, chosen, Nest(structure, groups.take(index), theta[:, chosen], rules)
        else:
            yield index, chosen, Block(structure, groups.padded(index, structure.device), theta[:, chosen])


def _empty(structure: Structure, groups: Groups, middle: int) -> tuple[list[Effects], Tensor]:
    """Zeroed tables for each integrated factor, and [G] where each group's inner groups begin."""
    everyone = torch.arange(len(groups))
    tables = [Effects(everyone, 0.0 * everyone, groups.rows.new_zeros(len(groups), middle, structure.unit.size))]
    if structure.inner is None:
        return tables, everyone
    inner, parent = groups.split_by(structure.inner.code)
    values = groups.rows.new_zeros(len(inner), middle, structure.inner.size)
    tables.append(Effects(parent, inner.rows[inner.start, structure.inner.code], values))
    return tables, torch.searchsorted(parent, everyone)


def _inner_places(nest: Nest, index: Tensor, first: Tensor) -> Tensor:
    """Where a nest's inner groups stand among those of all groups."""
    return first[index][nest.parent] + torch.arange(len(nest.parent)) - torch.searchsorted(nest.parent, nest.parent)


def summarise(structure: Structure, groups: Groups, posterior: Normal, rules: tuple[Rule, ...]) -> list[Effects]:
    """Values [G, 3, q]: the mode at the posterior mean, then the mean and sd over the whole posterior."""
    rule = cubature(structure.size)
    tables, first = _empty(structure, groups, 3)

    def add(table: Effects, where: Tensor, covariance: Covariance, nodes: Nodes, weights: Tensor) -> None:
        b, weights = times(covariance.lower, nodes.u), nodes.weights * weights
        table.values[where, 1:] += torch.stack([b * weights, b * b * weights]).sum((2, 3)).permute(2, 0, 1).cpu()

    for index, chosen, piece in _pieces(structure, groups, posterior.points(rule.nodes)[0], rules):
        weights = rule.weights[chosen, None].to(structure.device)
        if isinstance(piece, Block):
            add(tables[0], index, piece.covariance, piece.integrate(rules[0]).nodes, weights)
            continue
        nodes, inner = piece.integrate()
        add(tables[0], index, piece.covariance, nodes, weights)
        places, weights = _inner_places(piece, index, first), (nodes.weights * weights).flatten(0, 1)
        for part, block, integral in inner:
            add(tables[1], places[part.members], block.covariance, integral.nodes, weights[:, part.parent])

    for index, _, piece in _pieces(structure, groups, posterior.mean, rules):
        mode = piece.centre().mode
        tables[0].values[index, 0] = times(piece.covariance.lower, mode)[:, 0, 0].T.cpu()
        if isinstance(piece, Nest):
            places = _inner_places(piece, index, first)
            for part, block, _ in piece.inner_integrals(mode):
                inner_mode = times(block.covariance.lower, block.centre().mode)
                tables[1].values[places[part.members], 0] = inner_mode[:, 0, 0].T.cpu()
    for table in tables:
        table.values[:, 2] = (table.values[:, 2] - table.values[:, 1] ** 2).clamp_min(0).sqrt()
    return tables


def draw(
    structure: Structure, groups: Groups, points: Tensor, rules: tuple[Rule, ...], generator: torch.Generator
) -> list[Effects]:
    """Values [G, C, q]: one draw at each of `points` [C, d], from the normal with the conditional's moments."""
    tables, first = _empty(structure, groups, len(points))

    def sample(nodes: Nodes) -> Tensor:
        mean = (nodes.u * nodes.weights).sum(1, keepdim=True)
        centred = nodes.u - mean
        spread = (centred[:, None] * (centred * nodes.weights)[None]).sum(2, keepdim=True)
        lower = torch.linalg.cholesky_ex(spread.movedim((0, 1), (-2, -1)))[0].movedim((-2, -1), (0, 1))
        noise = torch.randn(mean.shape, generator=generator, dtype=mean.dtype).to(mean.device)
        return mean + times(lower.nan_to_num(0, 0, 0), noise)

    for index, chosen, piece in _pieces(structure, groups, points, rules):
        u = sample(piece.integrate(rules[0]).nodes if isinstance(piece, Block) else piece.integrate()[0])
        tables[0].values[index, chosen] = times(piece.covariance.lower, u)[:, 0].permute(2, 1, 0).cpu()
        if isinstance(piece, Nest):
            places = _inner_places(piece, index, first)
            for part, block, integral in piece.inner_integrals(u):
                b = times(block.covariance.lower, sample(integral.nodes))
                tables[1].values[places[part.members], chosen] = b[:, 0].permute(2, 1, 0).cpu()
    return tables
