"""Newton's method with a line search on the log posterior, for when the terms in hand are far off."""

from dataclasses import replace

import torch
from torch import Tensor

from rvgal_kernels.core.batched import Steps
from rvgal_kernels.core.gaussians import Quadratic, finite, maximise
from rvgal_kernels.core.structure import Structure
from rvgal_kernels.fit.anchor import Anchor
from rvgal_kernels.fit.held import bounded
from rvgal_kernels.fit.problem import Problem
from rvgal_kernels.tuning import HOPELESS_SDS, LONGEST_LOG_STEP, MOST_SEARCH_STEPS, SHORTEST_SDS


def safe_fraction(structure: Structure, step: Tensor) -> Tensor:
    """[B]: how much of `step` changes no scale by more than a modest factor."""
    return (LONGEST_LOG_STEP / (step * structure.is_log).abs().amax(-1)).clamp_max(1)


def find_mode(problem: Problem, anchor: Anchor, active: Tensor, close: Tensor) -> Steps[tuple[Anchor, int]]:
    """Move the `active` anchors to their Laplace approximations. Also counts the steps that were shortened.

    A step of under `close` [B] sds is the last, and is taken on trust.
    """
    if not active.any():
        return anchor, 0
    prior = problem.prior
    base = bounded(problem.held.around(anchor.mean), prior.precision) + prior
    trial = anchor.at_mean
    searched, result = active, anchor.normal
    best_value, best = (
        torch.full_like(anchor.nonlinearity, -torch.inf),
        Quadratic.zeros(*anchor.mean.shape).around(anchor.mean),
    )
    fraction, shortened = torch.ones_like(best_value), 0
    for count in range(MOST_SEARCH_STEPS):
        if not active.any():
            break
        terms = yield from problem.terms(trial, active)
        likelihood = problem.pooled(terms, trial)
        value = problem.pool(terms.value) + base.value(trial.mean)
        improved = active & likelihood.is_finite() & (value > best_value)
        best, best_value = likelihood.where(improved, best), torch.where(improved, value, best_value)
        newton, valid = maximise(best, base)
        step, distance = newton.mean - best.centre, newton.distance(best.centre)
        safe = safe_fraction(problem.structure, step)
        fraction = torch.where(improved, safe if count < 2 else torch.minimum(safe, 4 * fraction), 0.3 * fraction)
        arrived = valid & (distance < close) & (safe == 1) & finite(best_value)
        mean = torch.where(arrived[:, None], newton.mean, best.centre)
        result = replace(newton, mean=mean).where(active, result)
        # When even a short step fails, the quadrature is too coarse to say which way is up.
        active = active & ~arrived & (improved | (count == 0) | (fraction * distance > SHORTEST_SDS))
        shortened += int((active & (fraction < 1)).sum())
        trial = replace(trial, mean=best.centre + fraction[:, None] * step)
        if count == 0:  # a start that is hopeless, such as on an exponential's far side, may lose to the prior's mean
            lost = (~improved | (distance > HOPELESS_SDS)) & (anchor.mean != prior.centre).any(-1)
            trial = replace(trial, mean=torch.where(lost[:, None], prior.centre, trial.mean))
    return anchor.moved_to(result.where(searched, anchor.normal)), shortened
