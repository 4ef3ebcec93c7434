"""New rows of a series, against its forecast."""

import torch
from torch import Tensor

from rvgal_kernels.core.groups import Groups
from rvgal_kernels.core.rules import Rule, quadrature
from rvgal_kernels.core.structure import Structure
from rvgal_kernels.families.base import Moments
from rvgal_kernels.series.forecast import forecast
from rvgal_kernels.tuning import FINEST_SITE_RULE, REPLICATES


def log_densities(
    structure: Structure,
    known: Groups,
    rows: Tensor,
    group: Tensor,
    points: Tensor,
    rules: tuple[Rule, ...],
    generator: torch.Generator,
) -> Tensor:
    """[1 + replicates, R]: of each row given those before it, and then of rows simulated from the same forecast."""
    means, variances = forecast(structure, known, rows, group, points, rules, observed=True)
    normal = Moments(means.mean(0, keepdim=True), (variances.mean(0) + means.var(0, correction=0))[None])
    responses = structure.responses(torch.cat([rows.T, torch.ones_like(rows.T[:1])]))
    own = points[:, structure.core_size - len(structure.family_logs) :].mean(0)[:, None, None]
    eta = normal.mean + normal.variance.sqrt() * torch.randn(
        REPLICATES, len(rows), generator=generator, dtype=rows.dtype
    )
    simulated = structure.family_at(responses, own).sample(eta, generator)
    family = structure.family_at(responses._replace(y=torch.cat([responses.y[None], simulated])), own)
    target, information = family.start()
    variance = 1 / (1 / normal.variance + information)
    guide = Moments(normal.mean + variance * information * (target - normal.mean), variance.expand_as(target))
    rule = quadrature(1, FINEST_SITE_RULE, False)
    return (
        family.tilted(normal, family.tilted(normal, guide, rule).as_guide(guide), rule).log_total
        + family.log_constant()
    )
