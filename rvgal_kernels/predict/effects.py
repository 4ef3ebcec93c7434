"""Each group's random effects given its rows, for one posterior."""

from collections.abc import Callable
from itertools import chain, repeat
from typing import NamedTuple

import torch
from torch import Tensor

from rvgal_kernels.core.gaussians import Normal
from rvgal_kernels.core.groups import Groups
from rvgal_kernels.core.rules import Rule, cubature
from rvgal_kernels.core.structure import Structure
from rvgal_kernels.integrate.evaluate import integrators_at
from rvgal_kernels.integrate.integrator import Integrator
from rvgal_kernels.predict.noise import Source


class Effects(NamedTuple):
    """One factor's effects, in order of group. An inner group is named by its outer `group` and its `code`."""

    group: Tensor  # [M]
    code: Tensor  # [M]
    values: Tensor  # [M, ..., q]


def collect(
    structure: Structure,
    groups: Groups,
    points: Tensor,
    rules: tuple[Rule, ...],
    ask: Callable[[Integrator], list[Tensor]],
) -> list[Effects]:
    """Put a question to every group at `points` [1 or G, C, d]. Answers [..., q, C, M] become values [M, C, ..., q]."""
    blocks: list[list[Effects]] = []
    for index, chosen, integrator in integrators_at(structure, groups, points, rules):
        found = [
            Effects(index[members.group], members.code, values.movedim((-1, -2), (0, 1)).cpu())
            for members, values in zip(integrator.members(), ask(integrator), strict=True)
        ]
        if chosen.start:  # the same groups again, at further points
            pairs = zip(blocks.pop(), found, strict=True)
            found = [earlier._replace(values=torch.cat([earlier.values, later.values], 1)) for earlier, later in pairs]
        blocks.append(found)
    tables = [Effects(*map(torch.cat, zip(*parts, strict=True))) for parts in zip(*blocks, strict=True)]
    return [Effects(*(part[table.group.argsort(stable=True)] for part in table)) for table in tables]


def summarise(
    structure: Structure, groups: Groups, posterior: Normal, rules: tuple[Rule, ...], draws: Tensor | None = None
) -> list[Effects]:
    """Values [M, 3, q]: the mode at the posterior mean, then the mean and sd over the whole posterior.

    That is the Gaussian, unless `draws` [C, d] are given.
    """
    rule, centre = cubature(structure.size), posterior.mean[:, None]
    points, weights = posterior.points(rule.nodes), rule.weights
    if draws is not None:
        centre, points, weights = draws.mean(0)[None, None], draws[None], torch.ones_like(draws[:, 0]) / len(draws)
    modes = collect(structure, groups, centre, rules, lambda each: each.modes())
    moments = collect(structure, groups, points, rules, lambda each: each.moments())
    tables = []
    for mode, table in zip(modes, moments, strict=True):
        mean, square = (table.values.movedim(1, -1) @ weights).unbind(1)
        tables.append(
            table._replace(values=torch.stack([mode.values[:, 0], mean, (square - mean**2).clamp_min(0).sqrt()], 1))
        )
    return tables


def draw(
    structure: Structure, groups: Groups, points: Tensor, rules: tuple[Rule, ...], source: Source
) -> list[Effects]:
    """Values [M, C, q]: one draw at each of `points` [C, d]."""
    first = 0  # a block takes all the points, perhaps in turns, before the next begins

    def ask(integrator: Integrator) -> list[Tensor]:
        nonlocal first
        places = chain([0], repeat(1))  # the outer effects are drawn first
        found = integrator.draws(lambda shape: source(next(places), shape, first).to(structure.device))
        first = (first + found[0].shape[1]) % len(points)
        return found

    return collect(structure, groups, points[None], rules, ask)
