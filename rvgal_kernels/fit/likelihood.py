"""The marginal log-likelihood itself, with every constant: what refinement and the evidence are made of."""

import torch
from torch import Tensor

from rvgal_kernels.core.batched import Steps
from rvgal_kernels.core.groups import Groups, block_elements
from rvgal_kernels.core.rules import Rule, gauss_hermite
from rvgal_kernels.core.structure import Structure
from rvgal_kernels.integrate.evaluate import integrators_at, node_count, rules_at
from rvgal_kernels.tuning import (
    FEWEST_POINTS_AT_ONCE,
    FEWEST_PROBES,
    MOST_FREE_NODES,
    MOST_POINTS_AT_ONCE,
    SERIES_ROW_COST,
    VALUE_TOLERANCE,
)


def value_rules(structure: Structure, fineness: tuple[int, ...]) -> list[tuple[Rule, ...]]:
    """Rules to try for values alone, cheapest first. The last is the one that settling chose."""
    chosen = rules_at(structure, fineness)
    if structure.family.is_gaussian:  # the mode alone is exact, but an outer factor's curvature needs the inner nodes
        return [(_grids(structure, 1)[0], *chosen[1:])]
    if structure.series is not None or node_count(chosen) <= MOST_FREE_NODES:
        return [chosen]
    effects = sum(factor.size for factor in structure.integrated)
    return [
        *(
            _grids(structure, count)
            for count in (1, 3, 5)[bool(structure.inner) :]
            if 2 * count**effects < node_count(chosen)
        ),
        chosen,
    ]


def _grids(structure: Structure, count: int) -> tuple[Rule, ...]:
    line, weights = (part.to(structure.device) for part in gauss_hermite(count))
    sizes = (max(factor.size, 1) for factor in structure.integrated)
    grids = (torch.cartesian_prod(*[torch.arange(count)] * size).reshape(-1, size).T for size in sizes)
    return tuple(Rule(line[grid], weights[grid].prod(0)) for grid in grids)


def row_cost(structure: Structure, rules: tuple[Rule, ...]) -> int:
    """The elements that a row's value takes at one point: its nodes, and the search for its group's mode."""
    if structure.series is not None:
        sweeps = 1 if structure.family.is_gaussian else 2 * node_count(rules)
        return SERIES_ROW_COST * sweeps * (1 + structure.unit.size)
    steps = 1 if structure.family.is_gaussian else 4
    passes = 5 if structure.inner else 1  # over the inner groups, to centre the outer one
    return passes * (node_count(rules) + steps * sum(factor.size**2 for factor in structure.integrated) // 2)


def choose_values(
    structure: Structure, groups: Groups, points: Tensor, features: Tensor, ladder: list[tuple[Rule, ...]], owners: int
) -> Steps[tuple[tuple[Rule, ...], Tensor]]:
    """The cheapest rules whose error at some of the `points` [C, d] is a regression on their `features` [C, k].

    Also [owners, C] that regression, to be added to their values.
    """
    probes = torch.linspace(0, len(points) - 1, max(FEWEST_PROBES, 3 * features.shape[1])).long()
    if len(ladder) > 1:
        exact = yield from log_likelihoods(structure, groups, points[probes], ladder[-1], owners)
        # Far below the best, a point has no weight to speak of, whatever its error.
        weights = (1 + (exact.sum(0).nanmedian() - exact.sum(0)).clamp_min(0)).reciprocal().nan_to_num(0)[:, None]
        for rules in ladder[:-1]:
            errors = (exact - (yield from log_likelihoods(structure, groups, points[probes], rules, owners))).T
            x, y = features[probes] * weights, (errors * weights).nan_to_num(0, 0, 0)
            fitted = torch.linalg.lstsq(x, y, driver="gelsd").solution
            if (y - x @ fitted).sum(1).square().sum() < VALUE_TOLERANCE**2 * (weights.square().sum() - x.shape[1]):
                return rules, (features @ fitted).T
    return ladder[-1], points.new_zeros(owners, len(points))


def log_likelihoods(
    structure: Structure, groups: Groups, points: Tensor, rules: tuple[Rule, ...], owners: int
) -> Steps[Tensor]:
    """[owners, C]: the groups' log-likelihood at `points` [C, d], summed by owner."""
    total = log_constants(structure, groups, owners)[:, None].repeat(1, len(points))
    fitting = block_elements(structure.device) // max(1, int(groups.count.sum()) * row_cost(structure, rules))
    at_once = min(max(fitting, FEWEST_POINTS_AT_ONCE), MOST_POINTS_AT_ONCE)
    for part, sums in zip(points.split(at_once), total.split(at_once, 1), strict=True):
        for index, chosen, integrator in integrators_at(structure, groups, part[None], rules):
            sums[:, chosen].index_add_(0, groups.owner[index], (integrator.values().cpu() * groups.weight[index]).T)
            yield
    return total


def log_constants(structure: Structure, groups: Groups, owners: int) -> Tensor:
    """[owners]: the part that depends on the data alone, which the integrators leave out."""
    position, parent = groups.positions()
    columns = groups.rows.new_ones(groups.rows.shape[1] + 1, len(position))
    columns[:-1] = groups.rows.index_select(0, position).T
    responses = structure.responses(columns, None if groups.row_weight is None else groups.row_weight[position])
    constants = structure.family_at(responses, columns.new_zeros(len(structure.family_logs), 1)).log_constant()
    by_group = columns.new_zeros(len(groups)).index_add_(0, parent, constants.expand(len(parent)))
    return columns.new_zeros(owners).index_add_(0, groups.owner, by_group * groups.weight)
