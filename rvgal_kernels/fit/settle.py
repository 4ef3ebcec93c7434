"""A revisit: recompute all terms until the posterior and its anchor agree.

That fixed point is the Gaussian variational optimum, which depends on the rows and not on their order.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from rvgal_kernels.core.batched import Steps
from rvgal_kernels.core.gaussians import Normal, Quadratic, maximise, root_of
from rvgal_kernels.fit.anchor import Anchor, Terms, central_values, cubature_root, expected_error
from rvgal_kernels.fit.damping import Damper
from rvgal_kernels.fit.first_guess import first_guess
from rvgal_kernels.fit.held import curves_down
from rvgal_kernels.fit.mode_search import find_mode, safe_fraction
from rvgal_kernels.fit.node_choice import choose_nodes, free_fineness
from rvgal_kernels.fit.point_choice import Points, awaits_rows, choose_points, measure_nonlinearity
from rvgal_kernels.fit.problem import Problem
from rvgal_kernels.tuning import (
    BACKLOG_ERROR,
    FEWEST_SEARCH_GROUPS,
    LEAST_NONLINEARITY,
    MOST_PASSES,
    MOST_RATIO,
    MOST_RULE_CHECKS,
    MOST_STAND_INS,
    NEAR_SDS,
    NODE_TOLERANCE,
    OBJECTIVE_SLACK,
    RULE_CHECK_LOG_STEP,
    SEARCH_FRACTION,
    SEARCH_GROUPS,
    SEARCH_ROWS,
    SETTLED_ERROR,
    SMALL_EFFECT,
    SMALL_SKEW,
    STAND_IN_MOVE,
)


class Settled(NamedTuple):
    anchor: Anchor
    terms: Quadratic  # by owner, under the anchor
    values: Tensor  # [S]: their heights at the anchor's mean, less the family's constant
    converged: Tensor  # [B]
    shortened: int  # steps that damping cut short


def settle(problem: Problem, anchor: Anchor, estimate: Normal, trusted: Tensor) -> Steps[Settled]:
    """Start from the current `estimate` where it is `trusted` [B] and near, and otherwise from the old anchor."""
    move = estimate.distance(anchor.mean)
    far = ~trusted | ((move > NEAR_SDS) & (anchor.nonlinearity.clamp_min(LEAST_NONLINEARITY) * move**2 > 1))
    moved = anchor.moved_to(anchor.normal.where(far, estimate))
    enough = SEARCH_ROWS * len(problem.groups) // max(1, int(problem.groups.count.sum()))
    sample, thinned = problem.sample(min(max(enough, FEWEST_SEARCH_GROUPS), SEARCH_GROUPS), SEARCH_FRACTION)
    if far.all():
        moved = first_guess(problem, moved)
    rules = torch.where(far[:, None], moved.rules.clamp_min(free_fineness(sample)), moved.rules)
    rough = torch.full_like(move, NEAR_SDS)  # the check on the nodes brings another step
    moved, shortened = yield from find_mode(sample, replace(moved, rules=rules), far, rough)
    # On many groups the log posterior is so nearly quadratic that one step from a sample's mode is enough.
    close = (problem.group_counts() / SEARCH_GROUPS).clamp(1, 20)
    checking, searching = torch.ones_like(far), far & thinned
    for _ in range(MOST_RULE_CHECKS):
        checked, terms = yield from choose_nodes(sample, moved, checking)
        searching |= (checked.rules > moved.rules).any(-1) & thinned
        if terms is not None and (polishing := checking & far & ~thinned).any():
            newton, valid = maximise(terms + problem.held, problem.prior)  # a step that costs no evaluation
            short = valid & (newton.distance(checked.mean) < 1)
            checked = checked.moved_to(newton.where(polishing & short, checked.normal))
            searching |= polishing & ~short
        # A step from a sample's mode is rough anyway, and the next coarser rule seldom errs by a fifth of an sd.
        rules = torch.where(
            (thinned & (checked.node_error < NODE_TOLERANCE / 3))[:, None],
            (checked.rules - 1).clamp_min(0),
            checked.rules,
        )
        moved, more = yield from find_mode(problem, replace(checked, rules=rules), searching, close)
        moved = replace(moved, rules=checked.rules)
        shortened += more
        checking = ((moved.mean - checked.mean) * problem.structure.is_log).abs().amax(-1) > RULE_CHECK_LOG_STEP
        searching = torch.zeros_like(far)
        if not checking.any():
            break
    at_hand = None if thinned.any() or len(far) > 1 else terms
    if problem.hierarchy and far.any():
        problem, moved, at_hand = yield from _under_own_prior(problem, moved, far, at_hand)
    found = yield from _iterate(problem, (yield from choose_points(problem, moved, at_hand)), torch.ones_like(far))
    if not found.converged.all():
        # With fewer rows than effects, the mode sits in a funnel's neck, far from the mass. Come from outside.
        prior = Normal(problem.prior.centre, problem.prior.precision, root_of(problem.prior.precision)[0])
        again = yield from _iterate(problem, Points.everywhere(problem, moved.moved_to(prior)), ~found.converged)
        anchor = again.anchor.where(again.converged, found.anchor)
        terms = again.terms.where(again.converged[problem.parent], found.terms)
        values = torch.where(again.converged[problem.parent], again.values, found.values)
        found = Settled(anchor, terms, values, found.converged | again.converged, found.shortened + again.shortened)
    return found._replace(shortened=found.shortened + shortened)


def _under_own_prior(
    problem: Problem, anchor: Anchor, active: Tensor, terms: Quadratic | None
) -> Steps[tuple[Problem, Anchor, Quadratic | None]]:
    """The crossed effects' prior follows from the terms. Renewing it at the mode spares a second revisit's cubature."""
    assert problem.hierarchy is not None
    for count in range(MOST_STAND_INS):
        if terms is None or count:
            terms = problem.pooled((yield from problem.terms(anchor.at_mean, active)), anchor)
        likelihood = terms + problem.held
        active = active & maximise(likelihood, problem.prior)[1]
        problem = replace(problem, prior=problem.hierarchy(likelihood, problem.prior).where(active, problem.prior))
        newton, valid = maximise(likelihood, problem.prior)
        move = torch.where(valid, newton.distance(likelihood.centre), torch.inf)
        short = (move <= NEAR_SDS) & (safe_fraction(problem.structure, newton.mean - likelihood.centre) == 1)
        anchor, _ = yield from find_mode(problem, anchor, active & ~short, torch.ones_like(move))
        anchor = anchor.moved_to(newton.where(active & short, anchor.normal))
        if not (active := active & (move > STAND_IN_MOVE)).any():
            break
    return problem, anchor, terms if len(active) == 1 else None


def _iterate(problem: Problem, points: Points, active: Tensor) -> Steps[Settled]:
    """Damped natural-gradient steps: each is an R-VGAL update with all the groups at once."""
    anchor = trial = points.anchor
    kept = Quadratic.zeros(len(problem.parent), problem.structure.size)
    base, start = (problem.prior + problem.held).around(trial.mean), trial.normal
    leashed = ~curves_down(problem.held, problem.prior.precision)
    slight = ~trial.spread & (trial.nonlinearity < SMALL_EFFECT)
    converged, values = torch.zeros_like(active), torch.zeros_like(kept.centre[:, 0])
    best, damper = torch.full_like(trial.nonlinearity, -torch.inf), Damper(problem.structure, len(trial))
    for _ in range(MOST_PASSES):
        terms = yield from points.terms(problem, trial, active)
        objective = _objective(problem, base, trial, terms)
        accepted = active & objective.isfinite() & (~trial.spread | (objective > best - OBJECTIVE_SLACK))
        best = torch.where(accepted, objective, best)
        unstarted = ~best.isfinite()
        anchor = measure_nonlinearity(problem, trial, terms).where(accepted, trial.where(unstarted, anchor))
        kept = terms.quadratic.where(accepted[problem.parent], kept)
        heights = central_values(problem.structure, trial, problem.parent, terms)
        values = torch.where(accepted[problem.parent], heights, values)

        likelihood = kept.pool(problem.parent, anchor.mean) + problem.held
        posterior, valid = maximise(likelihood, problem.prior)
        if (
            slight.any()
        ):  # the anchor's covariance has next to no part in these terms, so it may as well be the result's
            anchor = anchor.moved_to(
                replace(posterior, mean=anchor.mean).where(slight & accepted & valid, anchor.normal)
            )
        error = expected_error(anchor.normal, anchor.nonlinearity, posterior)
        if problem.hierarchy and (renewing := accepted & valid & (error < BACKLOG_ERROR)).any():
            # The crossed effects' prior follows the terms, and may swing to and fro unless it is damped with them.
            problem = replace(
                problem, prior=problem.hierarchy(likelihood, problem.prior).where(renewing, problem.prior)
            )
            base = (problem.prior + problem.held).around(trial.mean)
            best = torch.where(renewing, _objective(problem, base, trial, terms), best)
            posterior, valid = maximise(likelihood, problem.prior)
            error = expected_error(anchor.normal, anchor.nonlinearity, posterior)
        converged |= active & valid & ~unstarted & (error < 0.9 * SETTLED_ERROR)
        if leashed.any():  # held terms that curve upwards hold only nearby; beyond, the caller must judge them afresh
            strayed = torch.maximum(start.distance(anchor.mean), anchor.normal.distance(start.mean)) > NEAR_SDS
            converged |= active & leashed & strayed
        active = active & ~converged & ~damper.stalled
        if not active.any():
            break
        # Where even the first evaluation overflowed, narrow the points and try again.
        narrower = Quadratic(anchor.mean, 0 * anchor.mean, MOST_RATIO * anchor.precision)
        total = narrower.where(unstarted, likelihood + problem.prior)
        trial = anchor.moved_to(damper.step(anchor.normal, total, accepted | unstarted, active))
    if trial is not points.anchor and not anchor.spread.all():
        # A correction is of the covariance that it was measured under. If that matters, another revisit must follow.
        outdated = ~anchor.spread & ~slight & (anchor.nonlinearity * start.growth(anchor.precision) > SETTLED_ERROR)
        anchor = anchor.moved_to(replace(start, mean=anchor.mean).where(outdated, anchor.normal))
    if (
        points.is_coarse.any()
    ):  # later groups get the fine rule, at the mean unless a coefficient is wide enough to bend
        straight = (anchor.skew[:, : len(problem.structure.fixed)] < SMALL_SKEW).all(-1) & ~awaits_rows(problem, anchor)
        anchor = replace(anchor, spread=anchor.spread & ~(points.is_coarse & straight))
    return Settled(anchor, kept.around(anchor.mean[problem.parent]), values, converged, damper.shortened)


def _objective(problem: Problem, base: Quadratic, anchor: Anchor, terms: Terms) -> Tensor:
    """[B]: the evidence lower bound, up to a constant; not finite if any of the terms is not."""
    likelihood = problem.pooled(terms, anchor)
    # What the points left out of the spread, by being drawn in, is made up from the curvature.
    covariance, drawn_in = anchor.normal.covariance, cubature_root(problem.structure, anchor.root)
    left_out = covariance - drawn_in @ drawn_in.mT
    spread = 0.5 * (base.precision * covariance + likelihood.precision * left_out).sum((-1, -2))
    entropy = anchor.root.diagonal(0, -2, -1).log().sum(-1)
    bound = problem.pool(terms.value) + base.value(anchor.mean) - spread + entropy
    return torch.where(likelihood.is_finite(), bound, torch.nan)
