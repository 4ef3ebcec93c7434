"""Decide whether expectations over the posterior need cubature on every group, or only on a sample of them."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from rvgal_kernels.core.batched import Steps
from rvgal_kernels.core.gaussians import apply
from rvgal_kernels.core.rules import cubature
from rvgal_kernels.fit.anchor import MOST_BEND, Anchor, Terms, cubature_offsets
from rvgal_kernels.fit.problem import Problem
from rvgal_kernels.integrate.evaluate import rules_at

# A sample measures cubature's effect to a fifth or so, which is enough once that effect is under this many sds.
SMALL_EFFECT = 0.08
FEWEST_GROUPS_TO_TRUST = 400
LEAST_PRIOR_DOMINANCE = 100.0
LARGEST_SAMPLE_BIAS = 2.0
# A pass over fewer rows times nodes times points than this costs little more than a sample would.
CHEAP_ELEMENTS = 500_000


def choose_points(problem: Problem, anchor: Anchor) -> Steps[tuple[Anchor, Tensor]]:
    """Returns the anchor, moved by cubature's likely effect, and [S, d] gradients to add to the owners' terms.

    Where the anchor is not `spread`, groups are evaluated at the mean alone, and those gradients stand in for
    what cubature would add. That stays about the same as groups accrue: more of them, but a narrower posterior.
    """
    anchor = replace(anchor, spread=torch.ones_like(anchor.spread))
    sample, thinned = problem.sample(fewest=100, share=1 / 8, most=2000)
    rules = rules_at(problem.structure, tuple(anchor.levels.amax(0).tolist()))
    per_row = math.prod(len(rule.weights) for rule in (*rules, cubature(problem.structure.size)))
    if not thinned.any() or int(problem.groups.count.sum()) * per_row < CHEAP_ELEMENTS:
        return anchor, anchor.mean.new_zeros(len(problem.parent), problem.structure.size)
    terms = yield from sample.terms(anchor, thinned)
    measured = measure_bend(problem, anchor, terms)
    by_owner = terms.quadratic.gradient - terms.point_gradients[:, 0]
    effect = apply(anchor.root.mT, problem.pool(by_owner))
    size = effect.norm(dim=-1)

    # A sample misses a column that few rows set, and a direction that the prior holds is bent by its first row.
    ratios = anchor.normal.precision_ratios((problem.pooled(terms, anchor) + problem.held + problem.prior).precision)
    typical = (ratios[:, 0] > 1 / LARGEST_SAMPLE_BIAS) & (ratios[:, -1] < LARGEST_SAMPLE_BIAS)
    informed = anchor.normal.precision_ratios(problem.prior.precision)[:, -1] < 1 / LEAST_PRIOR_DOMINANCE
    small = torch.maximum(size / problem.share, measured.bend) < SMALL_EFFECT
    tight = thinned & typical & informed & small & (sample.group_counts() >= FEWEST_GROUPS_TO_TRUST)
    shift = torch.where((thinned & (size < 1))[:, None], apply(anchor.root, effect), 0)
    anchor = replace(measured.where(tight, anchor), mean=anchor.mean + shift, spread=~tight)
    return anchor, torch.where(tight[problem.parent, None], by_owner, 0)


def measure_bend(problem: Problem, anchor: Anchor, terms: Terms) -> Anchor:
    """Read off the cubature points how far the gradient is from linear."""
    if not anchor.spread.any():
        return anchor
    rule, mean = cubature(problem.structure.size), problem.pooled(terms, anchor)
    offsets = cubature_offsets(problem.structure, anchor.root)[0]
    surplus = problem.pool(terms.point_gradients) - mean.gradient[:, None] + offsets @ mean.precision
    standardised = surplus @ anchor.root / problem.share[:, None, None]  # as if all the groups were at hand
    bend = (standardised.square().sum(-1) @ rule.weights).sqrt().nan_to_num(MOST_BEND, MOST_BEND)
    skew = (rule.weights @ (standardised @ anchor.root.mT).square() / anchor.root.square().sum(-1)).sqrt()
    return replace(
        anchor,
        bend=torch.where(anchor.spread, bend, anchor.bend),
        skew=torch.where(anchor.spread[:, None], skew.nan_to_num(MOST_BEND, MOST_BEND), anchor.skew),
    )
