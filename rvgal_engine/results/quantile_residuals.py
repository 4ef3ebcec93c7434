"""A sample of kept rows beside what the model makes of them, for plots."""

from typing import NamedTuple

import torch

from rvgal_engine.live_model import LiveModel
from rvgal_engine.results.checks import sample_of
from rvgal_kernels.predict.fitted import fitted
from rvgal_model.columns import Floats

REPLICATES = 20


class Residuals(NamedTuple):
    """R rows at one draw of their random effects, given which the right model's residuals are standard normal."""

    observed: Floats  # [R]
    expected: Floats  # [R]
    residual: Floats  # [R]
    simulated: Floats  # [replicates, R], cut off at the outermost limits of any censored rows
    is_discrete: bool


def quantile_residuals(model: LiveModel, index: int) -> Residuals | None:
    shares = model.posteriors.shares
    if not model.spec.traits.keeps_rows or not (
        found := sample_of(model, shares["local"] & (shares["posterior"] == index))
    ):
        return None
    sample, generator = found[0], torch.Generator().manual_seed(0)
    family, rows = sample.family, torch.from_numpy(sample.kept.rows)
    mean, variance = fitted(sample.situation, rows, torch.from_numpy(sample.kept.member))
    eta = mean + variance.sqrt() * torch.randn(len(rows), generator=generator, dtype=rows.dtype)
    rank = torch.lerp(*family.rank_range(eta), torch.rand(len(rows), generator=generator, dtype=rows.dtype))
    simulated, expected, side = (
        family.sample(eta.expand(REPLICATES, -1), generator),
        family.mean(eta),
        family.responses.side,
    )
    if side is not None:
        low, high = family.y[side < 0], family.y[side > 0]
        limits = (float(low.min()) if len(low) else -torch.inf, float(high.max()) if len(high) else torch.inf)
        simulated = simulated.clamp(*limits)
    residual = torch.special.ndtri(rank.nan_to_num(0.5).clamp(1e-15, 1 - 1e-15))
    return Residuals(family.y.numpy(), expected.numpy(), residual.numpy(), simulated.numpy(), family.is_discrete)
