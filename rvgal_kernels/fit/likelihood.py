"""The marginal log-likelihood itself, with every constant: what refinement and the evidence are made of."""

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from rvgal_kernels.core.batched import Steps
from rvgal_kernels.core.groups import Groups, block_elements
from rvgal_kernels.core.rules import Rule, gauss_hermite
from rvgal_kernels.core.structure import ONE, Structure
from rvgal_kernels.families.binomial import Binomial
from rvgal_kernels.integrate.evaluate import integrators_at, node_count, rules_at
from rvgal_kernels.series.recursion import series_values
from rvgal_kernels.tuning import (
    FEWEST_POINTS_AT_ONCE,
    FEWEST_PROBES,
    MOST_POINTS_AT_ONCE,
    PILOT_TOLERANCE,
    PROBED_TAIL,
    SERIES_ROW_COST,
    TAIL_SHORTFALL,
    VALUE_TOLERANCE,
)


class Rung(NamedTuple):
    """One way to take values. If its structure is `guided`, the groups must come from `with_guide`."""

    structure: Structure
    rules: tuple[Rule, ...]

    @property
    def row_cost(self) -> int:
        """The elements that a row's value takes at one point: its nodes, and the search for its group's mode."""
        structure, nodes = self.structure, node_count(self.rules)
        if structure.series is not None:
            sweeps = 1 if structure.family.is_gaussian else 2 * nodes
            return (1 if structure.has_plain_noise else SERIES_ROW_COST * sweeps) * (1 + structure.unit.size)
        searches = 1 if structure.family.is_log_concave else 4
        steps = 1 if structure.family.is_gaussian or structure.guided else 4 * searches
        passes = 3 if structure.inner and steps > 1 else 1  # over the inner groups, to centre the outer one
        return passes * (nodes + steps * sum(factor.size**2 for factor in structure.integrated) // 2)


@lru_cache(maxsize=64)
def value_ladder(structure: Structure, fineness: tuple[int, ...]) -> tuple[Rung, ...]:
    """What to try for values alone, cheapest first. The last has the rules that settling chose."""
    exact = Rung(structure, rules_at(structure, fineness))
    if structure.family.is_gaussian:  # the mode alone is exact
        return (Rung(structure, _grids(structure, 1)),)
    if structure.series is not None:
        return (exact,)
    effects, guided = sum(factor.size for factor in structure.integrated), replace(structure, guided=True)
    rungs = [
        Rung(own, _grids(structure, count))
        for own, counts in ((guided, (1, 2, 3, 5, 10)), (structure, (1, 3, 5)))
        for count in counts[bool(structure.inner and not own.guided) :]
        if count**effects <= 2 * node_count(exact.rules)
    ]
    cheaper = (rung for rung in rungs if 3 * rung.row_cost < 2 * exact.row_cost)
    return (*sorted(cheaper, key=lambda rung: rung.row_cost), exact)


def _grids(structure: Structure, count: int) -> tuple[Rule, ...]:
    line, weights = (part.to(structure.device) for part in gauss_hermite(count))
    sizes = (max(factor.size, 1) for factor in structure.integrated)
    grids = (torch.cartesian_prod(*[torch.arange(count)] * size).reshape(-1, size).T for size in sizes)
    return tuple(Rule(line[grid], weights[grid].prod(0)) for grid in grids)


def choose_values(
    ladder: tuple[Rung, ...], groups: Groups, points: Tensor, features: Tensor, owners: int, final: bool
) -> Steps[tuple[Rung, Tensor]]:
    """The cheapest rung whose error at some of the `points` [C, d] is a regression on their `features` [C, k].

    Also [owners, C] that regression, to be added to their values. Unless `final`, they only shape a proposal.
    """
    if (
        not final
        and len(ladder) > 2
        and not ladder[-2].structure.guided
        and 4 * ladder[-2].row_cost < ladder[-1].row_cost
    ):
        ladder = ladder[:-1]  # near enough for a proposal
    if len(ladder) > 1:
        probes, tolerance = _probes(features, final), VALUE_TOLERANCE if final else PILOT_TOLERANCE
        exact = yield from log_likelihoods(ladder[-1], groups, points[probes], owners)
        # Far below the best, a point has no weight to speak of, whatever its error.
        shortfall = exact.sum(0).nanmedian() - exact.sum(0)
        weights = (TAIL_SHORTFALL / shortfall.clamp_min(TAIL_SHORTFALL)).square().nan_to_num(0)[:, None]
        x = features[probes] * weights
        inverse = torch.linalg.pinv(x)
        for rung in ladder[:-1]:
            errors = (exact - (yield from log_likelihoods(rung, groups, points[probes], owners))).T
            y = (errors * weights).nan_to_num(0, 0, 0)
            left_out = (y - x @ (inverse @ y)).sum(1) / (1 - (x * inverse.T).sum(1))  # of a fit to the other probes
            if left_out.square().sum() < tolerance**2 * weights.square().sum():
                return rung, (features @ (inverse @ y)).T
    return ladder[-1], points.new_zeros(owners, len(points))


def _probes(features: Tensor, final: bool) -> Tensor:
    """A run of the points, which is evenly spread where every kth is not; and one from each feature's far tails."""
    count, tail = max(FEWEST_PROBES * final, 2 * features.shape[1]), len(features) // PROBED_TAIL
    run = torch.arange(count) - count // 3  # the last ones reach furthest
    return torch.cat([run, features[:, 1:].argsort(0)[[tail, -1 - tail]].flatten()]) if final else run


def log_likelihoods(rung: Rung, groups: Groups, points: Tensor, owners: int) -> Steps[Tensor]:
    """[owners, C]: the groups' log-likelihood at `points` [C, d], summed by owner."""
    structure = rung.structure
    total = log_constants(structure, groups, owners)[:, None].repeat(1, len(points))
    if structure.series is not None and structure.has_plain_noise:
        values = yield from series_values(structure, groups, points)
        return total.index_add_(0, groups.owner, values * groups.weight[:, None])
    fitting = block_elements(structure.device) // max(1, int(groups.count.sum()) * rung.row_cost)
    at_once = min(max(fitting, FEWEST_POINTS_AT_ONCE), MOST_POINTS_AT_ONCE)
    for part, sums in zip(points.split(at_once), total.split(at_once, 1), strict=True):
        for index, chosen, integrator in integrators_at(structure, groups, part[None], rung.rules):
            sums[:, chosen].index_add_(0, groups.owner[index], (integrator.values().cpu() * groups.weight[index]).T)
            yield
    return total


def log_constants(structure: Structure, groups: Groups, owners: int) -> Tensor:
    """[owners]: the part that depends on the data alone, which the integrators leave out."""
    if structure.trials == ONE and issubclass(structure.family, Binomial):
        return groups.rows.new_zeros(owners)
    position, parent = groups.positions()
    columns = groups.rows.new_ones(groups.rows.shape[1] + 1, len(position))
    columns[:-1] = groups.rows.index_select(0, position).T
    responses = structure.responses(columns, None if groups.row_weight is None else groups.row_weight[position])
    constants = structure.family_at(responses, columns.new_zeros(len(structure.family_logs), 1)).log_constant()
    by_group = columns.new_zeros(len(groups)).index_add_(0, parent, constants.expand(len(parent)))
    return columns.new_zeros(owners).index_add_(0, groups.owner, by_group * groups.weight)
