"""The linear predictor of rows that the posterior has seen."""

from dataclasses import replace
from functools import partial
from itertools import chain, repeat

import torch
from torch import Tensor

from rvgal_kernels.condense import Situation
from rvgal_kernels.core.groups import Groups
from rvgal_kernels.families.base import Moments
from rvgal_kernels.integrate.evaluate import integrators_at, rules_at
from rvgal_kernels.integrate.integrator import Integrator
from rvgal_kernels.predict.effects import collect
from rvgal_kernels.series.integrator import SeriesIntegrator


def fitted(situation: Situation, rows: Tensor, member: Tensor) -> Moments:
    """[R] each, over the random effects and at the parameters' mean. `rows` come group after group of `member`."""
    structure = situation.structure
    if structure.series is not None:
        return _in_series(situation, rows, member)
    # The corners of a regular simplex have the mean and covariance of a standard normal.
    size = sum(factor.size for factor in structure.integrated)
    corners = torch.linalg.qr(rows.new_ones(size + 1, 1), mode="complete").Q[:, 1:] * (size + 1) ** 0.5
    rules, points = rules_at(structure, (0,) * len(structure.integrated)), situation.theta[:, None]
    tables = (
        collect(structure, situation.groups, points, rules, partial(_at, corner, structure.unit.size))
        for corner in corners.to(structure.device)
    )
    variance, mean = torch.var_mean(
        torch.stack([situation.predictor(rows, member, each) for each in tables]), 0, correction=0
    )
    return Moments(mean, variance)


def _at(corner: Tensor, outer: int, integrator: Integrator) -> list[Tensor]:
    """Every group's effects, this many sds from their mean. The outer factor's noise is asked for first."""
    parts = chain([corner[:outer]], repeat(corner[outer:]))
    return integrator.draws(lambda shape: next(parts).view(-1, 1, 1, 1).expand(shape))


def _in_series(situation: Situation, rows: Tensor, member: Tensor) -> Moments:
    """Given these rows alone, since folded ones no longer have a predictor of their own."""
    structure, count = situation.structure, torch.bincount(member, minlength=len(situation.groups))
    assert structure.series is not None
    order = rows[:, structure.series].argsort(stable=True)
    order = order[member[order].argsort(stable=True)]
    groups: Groups = replace(situation.groups, rows=rows[order], start=count.cumsum(0) - count, count=count, past=None)
    found, rules = rows.new_empty(2, len(rows)), rules_at(structure, (0,))
    for index, _, integrator in integrators_at(structure, groups, situation.theta[:, None], rules):
        assert isinstance(integrator, SeriesIntegrator)
        path, (places, own) = integrator.first_point().path, groups.take(index).positions()
        values = torch.stack([path.sites.target - path.predictor[0], path.predictor[1]])[:, :, 0, 0].cpu()
        found[:, order[places]] = values[:, places - groups.start[index][own], own]
    return Moments(found[0], found[1].clamp_min(0))
