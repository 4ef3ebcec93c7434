"""A revisit: recompute all terms until the posterior and its anchor agree.

That fixed point is the Gaussian variational optimum, which depends on the rows and not on their order.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from rvgal_kernels.anchor import SETTLED_ERROR, Anchor, expected_error
from rvgal_kernels.batched import Steps
from rvgal_kernels.gaussians import Normal, Quadratic, apply, maximise, root_of
from rvgal_kernels.held import curves_down
from rvgal_kernels.mode_search import find_mode, safe_fraction
from rvgal_kernels.node_choice import choose_nodes, free_level
from rvgal_kernels.point_choice import choose_points, measure_bend
from rvgal_kernels.problem import Problem

MOST_PASSES, MOST_NODE_CHECKS = 150, 4
NEAR_SDS = 3.0
# One step changes the precision along any axis by at most these factors, and the mean by at most this many sds.
LEAST_RATIO, MOST_RATIO, LONGEST_STEP = 0.25, 16.0, 5.0
# Cubature blurs the objective, so only a clear fall undoes a step.
OBJECTIVE_SLACK = 0.5


class Settled(NamedTuple):
    anchor: Anchor
    terms: Quadratic  # by owner, under the anchor
    converged: Tensor  # [B]
    shortened: int  # steps that damping cut short


def settle(problem: Problem, anchor: Anchor, estimate: Normal, trusted: Tensor) -> Steps[Settled]:
    """Start from the current `estimate` where it is `trusted` [B] and near, and otherwise from the old anchor."""
    far = ~trusted | (estimate.distance(anchor.mean) > NEAR_SDS)
    moved = anchor.moved_to(anchor.normal.where(far, estimate))
    sample, thinned = problem.sample(fewest=500, share=1 / 16)
    levels = torch.where(far[:, None], moved.levels.clamp_min(free_level(sample)), moved.levels)
    moved, shortened = yield from find_mode(sample, replace(moved, levels=levels), far)
    checking, searching = torch.ones_like(far), far & thinned
    for _ in range(MOST_NODE_CHECKS):
        checked, terms = yield from choose_nodes(sample, moved, checking)
        searching |= (checked.levels > moved.levels).any(-1) & thinned
        if terms is not None and (polishing := checking & far & ~thinned).any():
            newton, valid = maximise(terms + problem.held, problem.prior)  # a step that costs no evaluation
            close = valid & (newton.distance(checked.mean) < 1)
            checked = checked.moved_to(newton.where(polishing & close, checked.normal))
            searching |= polishing & ~close
        moved, more = yield from find_mode(problem, checked, searching)
        shortened += more
        checking = ((moved.mean - checked.mean) * problem.structure.is_log).abs().amax(-1) > 0.15
        searching = torch.zeros_like(far)
        if not checking.any():
            break
    found = yield from _iterate(problem, *(yield from choose_points(problem, moved)))
    return found._replace(shortened=found.shortened + shortened)


def _iterate(problem: Problem, trial: Anchor, extra_gradient: Tensor) -> Steps[Settled]:
    """Damped natural-gradient steps: each is an R-VGAL update with all the groups at once."""
    base, count = problem.prior + problem.held, len(trial)
    anchor, kept = trial, Quadratic.zeros(len(problem.parent), problem.structure.size)
    active, best = torch.ones(count, dtype=torch.bool), torch.full_like(trial.bend, -torch.inf)
    fraction, previous, shortened = torch.ones_like(best), None, 0
    origin, start = base.around(trial.mean), trial.normal
    leashed = ~curves_down(problem.held, problem.prior.precision)
    for _ in range(MOST_PASSES):
        terms = yield from problem.terms(trial, active)
        terms.quadratic.gradient.add_(extra_gradient)
        objective = problem.pool(terms.value) + origin.value(trial.mean) + trial.root.diagonal(0, -2, -1).log().sum(-1)
        objective -= 0.5 * trial.spread * ((base.precision @ trial.root) * trial.root).sum((-1, -2))
        finite = problem.pooled(terms, trial).is_finite() & objective.isfinite()
        accepted = active & finite & (~trial.spread | (objective > best - OBJECTIVE_SLACK))
        best = torch.where(accepted, objective, best)
        unstarted = ~best.isfinite()
        anchor = measure_bend(problem, trial, terms).where(accepted, trial.where(unstarted, anchor))
        kept = terms.quadratic.where(accepted[problem.parent], kept)

        likelihood = kept.pool(problem.parent, anchor.mean) + problem.held
        posterior, valid = maximise(likelihood, problem.prior)
        error = expected_error(anchor.normal, anchor.bend, posterior)
        active = active & ~(valid & ~unstarted & (error < 0.9 * SETTLED_ERROR))
        # Held terms that curve upwards hold only nearby; beyond, stop and let the caller judge them afresh.
        active &= ~(
            leashed & ((start.distance(anchor.mean) > NEAR_SDS) | (anchor.normal.distance(start.mean) > NEAR_SDS))
        )
        if not active.any():
            break
        total = likelihood + problem.prior
        # Where even the first evaluation overflowed, narrow the points and try again.
        total = Quadratic(anchor.mean, 0 * anchor.mean, MOST_RATIO * anchor.precision).where(unstarted, total)
        step, log_ratios, axes = _direction(anchor.normal, total)
        direction = torch.cat([step, ((axes * log_ratios[:, None]) @ axes.mT).flatten(1) / 2], 1)
        if previous is not None:
            # If a step of this fraction left r times the residual, the fraction that clears it is 1 / (1 - r).
            left = (direction * previous).sum(-1) / previous.square().sum(-1).clamp_min(1e-300)
            tuned = fraction * (1 / (1 - left).clamp_min(1e-3)).clamp(0.25, 1.5)
            fraction = torch.where(accepted | unstarted, tuned, 0.3 * fraction).clamp(1e-3, 1)
        previous = direction
        shortened += int((active & (fraction < 0.9)).sum())
        trial = anchor.moved_to(_advance(problem, anchor.normal, step, log_ratios, axes, fraction))
    return Settled(anchor, kept.around(anchor.mean[problem.parent]), ~active, shortened)


def _direction(normal: Normal, total: Quadratic) -> tuple[Tensor, Tensor, Tensor]:
    """The full update in the anchor's standardised coordinates, limited to the region where its terms hold."""
    ratios, axes = torch.linalg.eigh((normal.root.mT @ total.precision @ normal.root).nan_to_num(0, 1e300, -1e300))
    along = apply(axes.mT, apply(normal.root.mT, total.gradient)) / ratios.abs().clamp_min(LEAST_RATIO)
    step = apply(axes, along).nan_to_num(0, 0, 0)
    step = step * (LONGEST_STEP / step.norm(dim=-1, keepdim=True)).clamp_max(1)
    return step, ratios.clamp(LEAST_RATIO, MOST_RATIO).log(), axes


def _advance(problem: Problem, normal: Normal, step: Tensor, logs: Tensor, axes: Tensor, fraction: Tensor) -> Normal:
    move = apply(normal.root, step) * fraction[:, None]
    factor = normal.precision @ normal.root @ (axes * (0.5 * fraction[:, None] * logs).exp()[:, None])
    precision = factor @ factor.mT
    root, valid = root_of(precision)
    mean = normal.mean + move * safe_fraction(problem.structure, move)[:, None]
    return Normal(mean, precision, root).where(valid, normal)
