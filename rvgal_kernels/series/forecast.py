"""The linear predictor of further rows of a series: normal, given the parameters."""

from dataclasses import replace

import torch
from torch import Tensor

from rvgal_kernels.core.groups import Groups
from rvgal_kernels.core.rules import Rule
from rvgal_kernels.core.structure import Structure
from rvgal_kernels.integrate.evaluate import integrators_at
from rvgal_kernels.series.integrator import SeriesIntegrator
from rvgal_kernels.series.past import Past
from rvgal_kernels.series.sites import Fitted


def forecast(
    structure: Structure,
    known: Groups,
    rows: Tensor,
    group: Tensor,
    points: Tensor,
    rules: tuple[Rule, ...],
    observed: bool,
) -> Tensor:
    """[2, C, R]: the mean and variance for `rows` [R, columns] of the groups `known[group]`, at `points` [C, d].

    Given all the known rows; or, if the new ones are `observed`, given the rows of either kind before each.
    """
    assert structure.series is not None
    if known.past is not None:  # before the cut the process is no longer known, as if long after the last row
        past = Past.of(structure, known.past)
        early = ((past.rows[0] > 0).cpu()[group] & (rows[:, structure.series] < past.time[0].cpu()[group])).nonzero()[
            :, 0
        ]
        rows = rows.clone()
        rows[early, structure.series] = 1e30 * (1 + torch.arange(len(early), dtype=rows.dtype))
    position, parent = known.positions()
    both, parent = torch.cat([known.rows[position], rows]), torch.cat([parent, group])
    order = both[:, structure.series].argsort(stable=True)
    order = order[parent[order].argsort(stable=True)]
    count = torch.bincount(parent, minlength=len(known))
    weight = None if observed else (order < len(position)).double()
    merged = replace(known, rows=both[order], start=count.cumsum(0) - count, count=count, row_weight=weight)

    def question(fitted: Fitted) -> Tensor:
        residual, variance = fitted.path.one_step_ahead() if observed else fitted.path.predictor
        return torch.stack([fitted.path.sites.target - residual, variance])[:, :, 0]

    found = rows.new_empty(2, len(points), len(both))
    for index, _, integrator in integrators_at(structure, merged, points[None], rules):
        assert isinstance(integrator, SeriesIntegrator)
        places, member = merged.take(index).positions()
        values = integrator.ask(integrator.theta, question).cpu()
        found[:, :, order[places]] = values.permute(0, 2, 1, 3)[:, :, places - merged.start[index][member], member]
    return found[:, :, len(position) :]
