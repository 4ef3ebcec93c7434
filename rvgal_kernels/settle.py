"""A revisit: recompute all terms until the posterior and its anchor agree.

That fixed point is the Gaussian variational optimum, which depends on the rows and not on their order.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from rvgal_kernels.anchor import MOST_BEND, SETTLED_ERROR, Anchor, Terms, expected_error
from rvgal_kernels.batched import Steps
from rvgal_kernels.gaussians import Normal, Quadratic, apply, maximise, root_of
from rvgal_kernels.held import curves_down
from rvgal_kernels.mode_search import find_mode, safe_fraction
from rvgal_kernels.node_choice import choose_nodes
from rvgal_kernels.problem import Problem
from rvgal_kernels.rules import cubature

MOST_PASSES = 150
NEAR_SDS = 3.0
# Cubature is dropped once it moves the mean less than this, and is measured again after this much travel.
NEGLIGIBLE_CORRECTION, LONGEST_TRAVEL = 0.015, 30.0
LEAST_PRIOR_DOMINANCE = 100.0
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
    sample, thinned = problem.sample()
    moved, shortened = yield from find_mode(sample, moved, far)
    checking, searching = torch.ones_like(far), far & thinned
    for _ in range(4):
        moved, shift = yield from choose_nodes(sample, moved, checking)
        searching = searching | (shift > 0.1)
        if not searching.any():
            break
        before = moved.mean
        moved, more = yield from find_mode(problem, moved, searching)
        shortened += more
        checking = ((moved.mean - before) * problem.structure.is_log).abs().amax(-1) > 0.1
        searching = torch.zeros_like(far)
        if not checking.any():
            break
    found = yield from _iterate(problem, _choose_points(problem, anchor, moved))
    return found._replace(shortened=found.shortened + shortened)


def _choose_points(problem: Problem, old: Anchor, new: Anchor) -> Anchor:
    """Departures from a Gaussian shrink with the posterior's width, so carry the last measurements over."""
    shrink = old.normal.precision_ratios(new.precision)[:, 0].clamp_min(1e-12).rsqrt()
    correction, bend = old.correction * shrink, old.bend * shrink
    travel = old.travel + new.normal.distance(old.mean)
    # A direction that the prior still holds is wide, and the first row to inform it will bend it.
    informed = new.normal.precision_ratios(problem.prior.precision)[:, -1] < 1 / LEAST_PRIOR_DOMINANCE
    tight = informed & (correction < NEGLIGIBLE_CORRECTION) & (bend < 0.2) & (travel < LONGEST_TRAVEL)
    return replace(new, spread=~tight, correction=correction, bend=bend, skew=old.skew * shrink[:, None], travel=travel)


def _iterate(problem: Problem, trial: Anchor) -> Steps[Settled]:
    """Damped natural-gradient steps: each is an R-VGAL update with all the groups at once."""
    base, count = problem.prior + problem.held, len(trial)
    anchor, kept = trial, Quadratic.zeros(len(problem.parent), problem.structure.size)
    active, best = torch.ones(count, dtype=torch.bool), torch.full_like(trial.bend, -torch.inf)
    fraction, previous, shortened = torch.ones_like(best), None, 0
    origin, start = base.around(trial.mean), trial.normal
    leashed = ~curves_down(problem.held, problem.prior.precision)
    for _ in range(MOST_PASSES):
        terms = yield from problem.terms(trial, active)
        objective = problem.pool(terms.value) + origin.value(trial.mean) + trial.root.diagonal(0, -2, -1).log().sum(-1)
        objective -= 0.5 * trial.spread * ((base.precision @ trial.root) * trial.root).sum((-1, -2))
        finite = problem.pooled(terms, trial).is_finite() & objective.isfinite()
        accepted = active & finite & (~trial.spread | (objective > best - OBJECTIVE_SLACK))
        best = torch.where(accepted, objective, best)
        unstarted = ~best.isfinite()
        anchor = _measured(problem, trial, terms).where(accepted, trial.where(unstarted, anchor))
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


def _measured(problem: Problem, anchor: Anchor, terms: Terms) -> Anchor:
    """Read off the cubature points how far the gradient is from linear."""
    if not anchor.spread.any():
        return anchor
    rule, mean = cubature(problem.structure.size), problem.pooled(terms, anchor)
    offsets = (anchor.root @ rule.nodes).mT
    surplus = problem.pool(terms.point_gradients) - mean.gradient[:, None] + offsets @ mean.precision
    standardised = surplus @ anchor.root / problem.share[:, None, None]  # as if all the groups were at hand
    skew = (rule.weights @ (standardised @ anchor.root.mT).square() / anchor.root.square().sum(-1)).sqrt()
    measured = replace(
        anchor,
        bend=(standardised.square().sum(-1) @ rule.weights).sqrt().nan_to_num(MOST_BEND, MOST_BEND),
        skew=skew.nan_to_num(MOST_BEND, MOST_BEND),
        correction=standardised[:, 0].norm(dim=-1),
        travel=torch.zeros_like(anchor.travel),
    )
    return measured.where(anchor.spread, anchor)
