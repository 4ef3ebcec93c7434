"""The posterior predictive distribution of new rows, by simulation."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from rvgal_kernels.core.covariance import Covariance
from rvgal_kernels.core.groups import Groups
from rvgal_kernels.core.rules import Rule, balanced_normals
from rvgal_kernels.core.structure import Factor, Structure
from rvgal_kernels.families import Family
from rvgal_kernels.integrate.block import design, pick
from rvgal_kernels.predict import effects, series
from rvgal_kernels.predict.noise import Source, independent
from rvgal_kernels.series.forecast import forecast
from rvgal_kernels.tuning import FORECAST_DRAWS, LEAST_SCORE_SD, REPLICATES, SCORED_ROWS_AT_ONCE


class Predictive(NamedTuple):
    eta: Tensor  # [C, R]
    family: Family  # of the R rows, at the C draws


def simulate(
    structure: Structure,
    known: Groups,
    rows: Tensor,
    group: Tensor,
    draws: Tensor,
    rules: tuple[Rule, ...],
    source: Source,
) -> Predictive:
    """Draw the predictor of `rows` [R, columns], whose `group` [R] is among `known`; an empty group is a new one.

    `draws` [C, d + r] are of the state and then the crossed factors' covariance parameters.
    """
    state = draws[:, : structure.size]
    columns = torch.cat([rows.T, torch.ones_like(rows.T[:1])])[:, :, None]
    own = state[:, structure.core_size - len(structure.family_logs) : structure.core_size].T[:, :, None]
    family = structure.family_at(structure.responses(columns[:, :, 0]), own)
    if structure.series is not None:
        means, variances = forecast(structure, known, rows, group, few_draws(draws), rules, observed=False)
        which = torch.arange(len(draws)) % len(means)
        noise = source(0, (max(structure.unit.size, 1), 1, len(draws), 1), 0)[0, 0]
        return Predictive(
            (means[which] + variances[which].clamp_min(0).sqrt() * noise).nan_to_num(0, 1e150, -1e150), family
        )
    beta = state[:, structure.working_order[: structure.coefficients]]
    eta = beta @ design(structure, columns)[:, :, 0]
    if structure.offset is not None:
        eta += rows[:, structure.offset]

    def from_prior(place: int, first: int, count: int) -> Tensor:
        factor = structure.factors[place]
        lower = Covariance(factor, draws[:, first : first + len(factor.entries)].T).lower.permute(2, 0, 1)
        noise = source(place, (factor.size, 1, len(draws), count), 0).permute(3, 2, 1, 0)
        return (lower * noise).sum(-1)

    def contribution(factor: Factor, values: Tensor) -> Tensor:
        return (values * pick(columns, factor.term_columns).permute(1, 2, 0)).sum(-1).T

    seen = known.is_filled.nonzero()[:, 0]
    tables = effects.draw(structure, known.take(seen), state, rules, source) if len(seen) else []
    first = len(structure.fixed)
    for depth, factor in enumerate(structure.integrated):
        codes = rows[:, factor.code] if depth else torch.zeros(len(rows))
        names: dict[tuple[int, float], int] = {}
        member = [names.setdefault(name, len(names)) for name in zip(group.tolist(), codes.tolist(), strict=True)]
        values = from_prior(depth, first, len(names))
        if tables:
            table = tables[depth]
            pairs = zip(seen[table.group].tolist(), table.code.tolist(), strict=True)
            place = torch.tensor([names.get(name, -1) for name in pairs])
            drawn, place = table.values[place >= 0], place[place >= 0]
            values[place] = torch.where(drawn.isfinite(), drawn, values[place])  # a wild row can defeat the integral
        eta += contribution(factor, values[member])
        first += len(factor.entries)

    first = structure.size
    for depth, (factor, levels) in enumerate(
        zip(structure.crossed, structure.levels, strict=True), len(structure.integrated)
    ):
        distinct, which = rows[:, factor.code].unique(return_inverse=True)
        unseen = from_prior(depth, first, len(distinct)) * ~torch.isin(distinct, levels)[:, None, None]
        eta += contribution(factor, unseen[which])
        first += len(factor.entries)

    return Predictive(eta.nan_to_num(0, 1e150, -1e150), family)


def few_draws(draws: Tensor) -> Tensor:
    """Fewer, with the mean and covariance of all."""
    centred = draws - draws.mean(0)
    root = torch.linalg.qr(centred, mode="r").R / math.sqrt(len(draws))
    return torch.addmm(draws.mean(0), balanced_normals(max(FORECAST_DRAWS, 4 * len(root)), len(root)), root)


def surprise(
    structure: Structure,
    known: Groups,
    rows: Tensor,
    group: Tensor,
    draws: Tensor,
    rules: tuple[Rule, ...],
    generator: torch.Generator,
) -> tuple[Tensor, Tensor]:
    """For each of the `known` groups: its new rows' joint log predictive density, and how many sds worse that is
    than the density of rows simulated from the same predictive distribution."""
    if structure.series is None:
        simulated = simulate(structure, known, rows, group, draws, rules, independent(generator))
        density = _log_densities(simulated, group, len(known), generator)
    else:
        by_row = series.log_densities(structure, known, rows, group, few_draws(draws), rules, generator)
        density = by_row.new_zeros(len(by_row), len(known)).index_add_(1, group, by_row)
    return density[0], (density[1:].mean(0) - density[0]) / density[1:].std(0).clamp_min(LEAST_SCORE_SD)


def _log_densities(predictive: Predictive, group: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """[1 + replicates, count]: of each group's rows, and then of simulated ones."""
    eta, family = predictive
    responses = torch.cat([family.y[None], family.sample(eta, generator)[:REPLICATES]])[:, None]
    joint = eta.new_zeros(len(responses), len(eta), count)
    for first in range(0, len(group), SCORED_ROWS_AT_ONCE):
        part = slice(first, first + SCORED_ROWS_AT_ONCE)
        rows = type(family)(family.responses._replace(y=responses).part(part), family.parameters)
        prepared = rows.prepare(eta[:, part].expand(len(responses), -1, -1))
        joint.index_add_(2, group[part], rows.log_density(prepared) + rows.log_constant())
    own = torch.arange(REPLICATES)
    joint[own + 1, own] = -torch.inf  # a replicate may not be explained by the very draw that made it
    return joint.logsumexp(1) - math.log(len(eta))
