"""Each group's random effects given its rows, for one posterior."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from rvgal_kernels.core.gaussians import Normal
from rvgal_kernels.core.groups import Groups
from rvgal_kernels.core.rules import Rule, cubature
from rvgal_kernels.core.structure import Structure
from rvgal_kernels.integrate.evaluate import integrators_at
from rvgal_kernels.integrate.integrator import Integrator, Noise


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


def summarise(structure: Structure, groups: Groups, posterior: Normal, rules: tuple[Rule, ...]) -> list[Effects]:
    """Values [M, 3, q]: the mode at the posterior mean, then the mean and sd over the whole posterior."""
    rule = cubature(structure.size)
    modes = collect(structure, groups, posterior.mean[:, None], rules, lambda each: each.modes())
    moments = collect(structure, groups, posterior.points(rule.nodes), rules, lambda each: each.moments())
    tables = []
    for mode, table in zip(modes, moments, strict=True):
        mean, square = (table.values.movedim(1, -1) @ rule.weights).unbind(1)
        tables.append(
            table._replace(values=torch.stack([mode.values[:, 0], mean, (square - mean**2).clamp_min(0).sqrt()], 1))
        )
    return tables


def noise_from(generator: torch.Generator, device: torch.device) -> Noise:
    """Drawn on the host, so that a seed gives the same on every device."""
    return lambda shape: torch.randn(shape, generator=generator, dtype=torch.float64).to(device)


def draw(
    structure: Structure, groups: Groups, points: Tensor, rules: tuple[Rule, ...], generator: torch.Generator
) -> list[Effects]:
    """Values [M, C, q]: one draw at each of `points` [C, d]."""
    noise = noise_from(generator, structure.device)
    return collect(structure, groups, points[None], rules, lambda each: each.draws(noise))
